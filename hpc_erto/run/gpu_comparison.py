"""Both engines' searches on the GPUs beside the CPUs: whether they agree, and what the GPUs gain."""

import time
from dataclasses import replace
from typing import Any

from hpc_erto.errors import InputError
from hpc_erto.job.reading import load_job
from hpc_erto.parallel.devices import Devices
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.resolution.study import Study
from hpc_erto.run import pipeline
from hpc_erto.run.launching import load_site
from hpc_erto.runtime.progress import Progress
from hpc_erto.runtime.runtime import Runtime
from hpc_erto.search.selection import select
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.arrays import stack

_GRID = {"electrodes": {"grid": {"nx": 16, "ny": 7, "dx": 1.0, "dy": 2.0}}, "candidates": {"set": "complete"}}
JOBS = (
    _GRID | {"design": {"measurements": 1000}},
    _GRID | {"instrument": {"model": "syscal"}, "design": {"injections": 100}},
)  # for the tables, and for the pairs engine
_SAME_QUALITY = 0.02  # rounding may lead a search elsewhere, but not to an S_r that differs by this share


def _search(site: Site, study: Study, runtime: Runtime) -> tuple[float, float]:
    """Return the S_r of a search, and its seconds in the quicker of two runs, since the first compiles kernels."""
    goal, seconds = replace(site.goal, bound=True), []  # a search that expects a bound leaves the subspace for the next
    for _ in range(2):
        start = time.perf_counter()
        selection = select([study], goal, site.procedure, lambda: stack([]), runtime)
        selection.search.engine.release()
        seconds.append(time.perf_counter() - start)
    return study.relative(study.resolution(selection.sequence.arrays, runtime)), min(seconds)


def compare_gpus(ranks: Ranks, progress: Progress) -> dict[str, Any]:
    """Return each engine's figures, or raise InputError if the GPUs are missing or wrong. Every rank must call this.

    A search on a GPU checks its own scores, as in any design. Here its result is held to the CPU's as well.
    """
    gpus, figures = Devices("gpu", ranks), {}
    for job in JOBS:
        site, runtime = load_site(load_job(job), Runtime.start(ranks, "cpu", "scipy", Progress(False)))
        engine = runtime.algorithms.engine
        progress.say(f"comparing the GPU with the CPU: {engine}")
        study = pipeline.study(site, site.scenarios[0], runtime)
        on_gpu, gpu_seconds = _search(site, study, replace(runtime, devices=gpus))
        on_cpu, cpu_seconds = _search(site, study, runtime)
        ranks.release_all()
        if not abs(on_gpu - on_cpu) <= _SAME_QUALITY * on_cpu:
            raise InputError(
                f"with the {engine} engine the GPU reaches an S_r of {on_gpu:.4f}, and the CPU {on_cpu:.4f}; "
                "set compute.device = 'cpu', and report this"
            )
        figures[f"GPU with {engine}"] = {
            "agrees": True,
            "relative_resolution": round(on_gpu, 4),
            "on_the_cpu": round(on_cpu, 4),
            "search_seconds": round(gpu_seconds, 2),
            "cpu_seconds": round(cpu_seconds, 2),
            "times_as_fast": round(cpu_seconds / gpu_seconds, 2),
        }
    return figures
