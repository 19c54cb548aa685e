"""The `inspect` and `doctor` commands: what was understood of a file, and what was found on this machine."""

import platform
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto import __version__
from hpc_erto.formats.registry import read_survey


def inspect(path: Path) -> dict[str, Any]:
    survey = read_survey(path)
    first = survey.arrays[0].tolist() if len(survey.arrays) else None
    names: list[Any] = [0, *(int(label) if label.isdecimal() else label for label in survey.labels)]
    found = {
        "format": survey.format,
        "title": survey.title,
        "electrodes": len(survey.labels),
        "readings": len(survey.arrays),
        "injections": None if survey.commands is None else len(np.unique(survey.commands)),
        "readings_with_remotes": int((survey.arrays == 0).any(axis=1).sum()),
        "values": {
            name: float(np.nanmedian(values)) for name, values in survey.values.items() if np.isfinite(values).any()
        },
        "first_array": first and [names[place] for place in first],
        "has_coordinates": survey.positions is not None,
    }
    if survey.positions is not None and len(survey.positions):
        places = [None, *survey.positions.tolist()]
        found["first_array_positions"] = first and [places[place] for place in first]
        found["extent"] = {
            axis: [values.min().item(), values.max().item()]
            for axis, values in zip("xyz", survey.positions.T, strict=True)
        }
        found["buried"] = None if survey.buried is None else int(survey.buried.sum())
    return found | {"notes": survey.notes}


def _version(package: str, extra: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return f"not found; install the '{extra}' extra"


def doctor() -> dict[str, Any]:
    from threadpoolctl import threadpool_info

    from hpc_erto.compute.gpu import find_gpus
    from hpc_erto.compute.jit import cache_folder
    from hpc_erto.compute.machine import available_memory, dgemm_rate
    from hpc_erto.compute.ranks import connect

    ranks = connect()
    with ranks.working():
        rate = dgemm_rate(ranks.threads)
    try:
        mpi = import_module("hpc_erto.compute.mpi").library_name()
    except (ImportError, RuntimeError):
        mpi = "not found, so one process only; load an MPI module, or install the 'mpich' extra"
    try:
        petsc = import_module("hpc_erto.compute.petsc").describe()
    except ImportError as error:
        petsc = f"not found ({error}); SciPy factorises instead"
    _, devices, reason = find_gpus()
    libraries = [found for found in threadpool_info() if found["user_api"] == "blas"]
    return {
        "hpc-erto": __version__,
        "Python": platform.python_version(),
        "MPI": mpi,
        "ranks": ranks.size,
        "threads": ranks.threads.count,
        "BLAS": sorted(
            {
                f"{found['internal_api']} {found['version']} {found.get('architecture', '')}".strip()
                for found in libraries
            }
        ),
        "dgemm": f"{rate / 1e9:.0f} GFLOP/s",
        "memory": f"{available_memory() / 1e9:.1f} GB available",
        "PETSc": petsc,
        "GPU": f"{devices} device(s)" if devices else f"none: {reason}",
        "pyGIMLi": _version("pygimli", "invert"),
        "cache": str(cache_folder()),
    }
