"""Whole jobs on the GPUs beside the CPUs: whether their figures agree, and what the GPUs gain."""

import time
from typing import Any

from hpc_erto.assessment.scores import figures_of
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.job.reading import load_job
from hpc_erto.job.schema import Job
from hpc_erto.run import pipeline
from hpc_erto.run.launching import load_site
from hpc_erto.run.summary import Design

_GRID = {"electrodes": {"grid": {"nx": 16, "ny": 8, "dx": 1.0, "dy": 2.0}}, "candidates": {"set": "complete"}}
JOBS = (
    _GRID | {"design": {"measurements": 1000}},
    _GRID | {"instrument": {"model": "syscal"}, "design": {"injections": 100, "objective": "error"}},
)  # for the tables, and for the pairs engine
_NAMES = {"relative_resolution": "a relative resolution", "expected_error": "an expected error"}
_SAME_DESIGN = 0.02  # rounding may lead a search elsewhere, but not to figures that differ by this share
_SAME_SURVEY = 1e-3  # the share by which the two devices' figures for one survey may differ


def _designed(job: Job, runtime: Runtime) -> tuple[Design, float]:
    """Return a design, and its seconds in the quicker of two runs, since the first compiles kernels."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        design = pipeline.design(*load_site(job, runtime))
        seconds.append(time.perf_counter() - start)
    return design, min(seconds)


def _figures(design: Design) -> dict[str, float]:
    return {
        "relative_resolution": design.assessment.own.figures["relative_resolution"],
        "expected_error": design.assessment.own_errors.overall,
    }


def _require_close(on_gpu: dict[str, float], on_cpu: dict[str, float], share: float, what: str) -> None:
    for name, value in on_gpu.items():
        if not abs(value - on_cpu[name]) <= share * on_cpu[name]:
            raise InputError(
                f"{what} has {_NAMES[name]} of {value:.4f} on the GPU, and {on_cpu[name]:.4f} on the CPU; "
                "set compute.device = 'cpu', and report this"
            )


def compare_gpus(ranks: Ranks, progress: Progress) -> dict[str, Any]:
    """Return each job's figures, or raise InputError if the GPUs are missing or wrong. Every rank must call this.

    The GPU's design must be as good as the CPU's, and its figures must be those that the CPU finds for it.
    """
    gpus, cpus = (Runtime.start(ranks, device, "scipy", Progress(False)) for device in ("gpu", "cpu"))
    compared = {}
    for number, keys in enumerate(JOBS, 1):
        progress.say(f"comparing the GPU with the CPU: job {number} of {len(JOBS)}")
        job = load_job(keys, {"output.report": False})
        on_gpu, gpu_seconds = _designed(job, gpus)
        on_cpu, cpu_seconds = _designed(job, cpus)
        engine = on_gpu.search.state.engine
        (scored,), (errors,) = figures_of(on_cpu.studies, [on_gpu.sequence], [on_gpu.sequence], cpus)
        checked = {"relative_resolution": scored.figures["relative_resolution"], "expected_error": errors.overall}
        _require_close(_figures(on_gpu), checked, _SAME_SURVEY, "the same survey")
        objective = "expected_error" if job.design.objective == "error" else "relative_resolution"
        _require_close({objective: checked[objective]}, _figures(on_cpu), _SAME_DESIGN, f"the {engine} engine's design")
        compared[f"GPU with {engine}"] = {
            "agrees": True,
            "relative_resolution": round(checked["relative_resolution"], 4),
            "on_the_cpu": round(_figures(on_cpu)["relative_resolution"], 4),
            "gpu_seconds": round(gpu_seconds, 2),
            "cpu_seconds": round(cpu_seconds, 2),
            "times_as_fast": round(cpu_seconds / gpu_seconds, 2),
        }
    return compared
