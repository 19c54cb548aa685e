"""Running the command as a user would, and measuring the machine beside it."""

import compileall
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hpc_erto
from hpc_erto.compute.machine import cores, dgemm_rate, fastest
from hpc_erto.compute.mpi.ranks import Ranks

ROOT = Path(__file__).parents[1]
PROGRAM = [sys.executable, "-m", "hpc_erto"]
STAND_IN = [sys.executable, str(ROOT / "tests/cupy_double.py")]  # the same, with a stand-in for a GPU
REFERENCE_RATE = 90e9  # the targets are for two cores at this dgemm rate


def job(name: str) -> Path:
    return ROOT / "jobs" / f"{name}.toml"


def site_job(name: str, samples: Path | None) -> tuple[Path, list[str]]:
    """The job file and settings that time a site with nothing cached. The slag dump's electrodes are not ours."""
    settings = ["compute.cache=false"]
    if name != "slagdump":
        return job(name), settings
    if samples is None:
        raise SystemExit("slagdump needs --samples")
    electrodes = samples.absolute() / "sites/slagdump3d.ohm"
    return job("huebner"), [*settings, f"electrodes.file={electrodes}", "design.injections=1000"]


def flags(settings: Iterable[str]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def command(*arguments: object, launcher: Sequence[str] = (), program: Sequence[str] = PROGRAM) -> dict[str, Any]:
    """A command's JSON, with the whole process's time under "wall"."""
    compileall.compile_dir(Path(hpc_erto.__file__).parent, quiet=1)  # as pip does on installing
    start = time.perf_counter()
    done = subprocess.run([*launcher, *program, *map(str, arguments), "--json"], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout) | {"wall": time.perf_counter() - start}


def design(path: Path, *settings: str, launcher: Sequence[str] = ()) -> dict[str, Any]:
    # Under the working folder, which on a cluster every node sees.
    with tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as folder:
        return command("design", path, "-o", folder, *flags(["output.report=false", *settings]), launcher=launcher)


def outside_stages(run: dict[str, Any]) -> float:
    """A design's seconds of start-up and exit."""
    return run["wall"] - sum(run["seconds"].values())


def critical_path(run: dict[str, Any], alone: dict[str, Any]) -> float:
    """A whole design's seconds with a core for each rank. Start-up and exit are those of the run on one rank."""
    if "critical_path" not in run:  # its ranks had several threads
        return np.nan
    return sum(run["critical_path"].values()) + outside_stages(alone)


def written(path: Path, numbers: np.ndarray, resistances: np.ndarray) -> Path:
    """A data file of these readings."""
    np.savetxt(path, np.column_stack([numbers, resistances]), "%d,%d,%d,%d,%.8g", header="a,b,m,n,r", comments="")
    return path


def mpiexec(ranks: int) -> list[str]:
    beside = Path(sys.executable).with_name("mpiexec")
    return [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks)]


def warm_up(launcher: Sequence[str] = ()) -> None:
    """Compile the kernels for one, two and four symmetry blocks, for commands of several readings, and for meshes."""
    small = ["electrodes.grid={ nx = 5, ny = 3 }", "design.measurements=40", "model.padding=0"]
    for setting in ("design.symmetry=false", "electrodes.failed=[3]", "candidates.set=complete"):
        design(job("grid21x8"), *small, setting, launcher=launcher)
    design(job("line48_syscal"), launcher=launcher)
    coarse = ["electrodes.grid={ nx = 16, ny = 8 }", "model.cell_size=3", "design.injections=2"]
    design(job("huebner"), *coarse, launcher=launcher)
    layered = ["ground.layers=[{ thickness = 1.0, resistivity = 10.0 }]", "design.injections=2", "compute.cache=false"]
    design(job("line48_syscal"), "electrodes.line={ count = 12 }", *layered, launcher=launcher)
    design(job("grid21x8_syscal"), "electrodes.grid={ nx = 5, ny = 3 }", *layered, launcher=launcher)


def memory_bandwidth() -> float:
    """Bytes read per second over all the threads."""
    data = np.ones((cores(), 2**25))
    return data.nbytes / fastest(lambda i: data[i] @ data[i], 3)


def machine() -> tuple[float, float]:
    """The dgemm rate and the memory bandwidth, per second."""
    with Ranks().working():
        return dgemm_rate(1200, 5), memory_bandwidth()


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
