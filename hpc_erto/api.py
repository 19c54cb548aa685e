"""The public functions. Under MPI every rank calls them, and every rank gets the answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from hpc_erto.compute import signals
from hpc_erto.compute.mpi.connect import connect
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import Value
from hpc_erto.errors import InputError, NotFitted
from hpc_erto.formats.folders.inputs import noting_inputs
from hpc_erto.formats.summary import Summary
from hpc_erto.job.longer_baseline import FOLDER, baseline_overrides
from hpc_erto.job.reading import JobSource, load_job
from hpc_erto.job.schema import Job
from hpc_erto.planning.plan import plan_job
from hpc_erto.run.launching import design_job, evaluate_job
from hpc_erto.site.sequences import sequence_file


@contextmanager
def running(
    source: JobSource, overrides: Mapping[str, Any] | None, visible: bool
) -> Iterator[tuple[Ranks, Job, Progress]]:
    """Connect the ranks, read the job, and start the threads and the progress display for one call."""
    ranks = connect()
    with ranks.ending_together(), noting_inputs():
        job = ranks.on_root(lambda: load_job(source, overrides))
        with ranks.working(job.compute.threads), Progress(visible and ranks.rank == 0) as progress:
            yield ranks, job, progress


def computed(
    source: JobSource, overrides: Mapping[str, Any] | None, visible: bool, work: Callable[[Job, Runtime], Value]
) -> Value:
    """Return what `work` makes of a job, on the device and with the solver that the job names."""
    with running(source, overrides, visible) as (ranks, job, progress):
        runtime = Runtime.start(ranks, job.compute.device, job.compute.solver, progress)
        return runtime.on_any_device(partial(work, job))


def design(
    job: JobSource,
    output: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Design a survey, write its files into the folder `output`, and return what summary.json holds.

    `job` is a TOML file or a mapping of the same shape; `overrides` has keys like "design.measurements".
    Raises InputError for bad input, and Interrupted after SIGTERM or SIGUSR1.
    """

    def designed(loaded: Job, runtime: Runtime) -> tuple[Job, Summary]:
        return loaded, design_job(loaded, Path(output), resume, overwrite, runtime)

    with signals.listening():  # one that comes between the two designs stops the second
        loaded, summary = computed(job, overrides, progress, designed)
        if loaded.monitoring.baseline:
            longer = {**(overrides or {}), **baseline_overrides(loaded, summary["measurements"], Path(output))}
            try:
                design(
                    job, Path(output, FOLDER), overrides=longer, resume=resume, overwrite=overwrite, progress=progress
                )
            except InputError as error:
                raise InputError(f"the sequence is in {output}, but monitoring.baseline has none: {error}") from None
    return dict(summary)


def plan(
    job: JobSource,
    *,
    overrides: Mapping[str, Any] | None = None,
    nodes: int | None = None,
    ranks: int | None = None,
    gpus: int | None = None,
    data: str | Path | None = None,
) -> dict[str, Any]:
    """Return a job's sizes, memory and time without running it: here, or on so many nodes, ranks and GPUs in all.

    Its "inversion" is that of the file `data`, of ground.survey, or else of as many readings as the design will have.
    """
    with running(job, overrides, False) as (own, loaded, _):
        return plan_job(own, loaded, nodes, ranks, gpus, Path(data) if data else None)


def evaluate(
    job: JobSource, sequence: str | Path, *, overrides: Mapping[str, Any] | None = None, progress: bool = False
) -> dict[str, Any]:
    """Return the summary's figures for an existing sequence, in any readable format, on the job's model."""

    def evaluated(loaded: Job, runtime: Runtime) -> dict[str, Any]:
        return dict(evaluate_job(loaded, sequence_file(Path(sequence)), runtime))

    return computed(job, overrides, progress, evaluated)


def invert(
    job: JobSource,
    data: str | Path | Sequence[str | Path],
    output: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Invert one survey, or several together, write the image into the folder `output`, and return its summary.

    It raises what `design` does, and NotFitted where no image fits the data.
    """
    from hpc_erto.run.inverting import invert_job

    paths = [Path(data)] if isinstance(data, str | PathLike) else list(map(Path, data))

    def inverted(loaded: Job, runtime: Runtime) -> dict[str, Any]:
        return dict(invert_job(loaded, paths, Path(output), resume, overwrite, runtime))

    summary = computed(job, overrides, progress, inverted)
    if not summary["fitted"]:
        raise NotFitted(
            f"the image in {output} does not fit the data, as {summary['fault']}; check the electrodes' places and "
            "order, the job's [ground] and any [noise]",
            summary,
        )
    return summary


def adapt(
    job: JobSource,
    baseline: str | Path,
    latest: str | Path,
    output: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Write the next cycle's sequence into the folder `output`, from two measured cycles, and return its summary.

    After an InputError the folder is as it was.
    """
    from hpc_erto.monitoring import adapting

    def adapted(loaded: Job, runtime: Runtime) -> dict[str, Any]:
        return dict(adapting.adapt(loaded, Path(baseline), Path(latest), Path(output), runtime))

    return computed(job, overrides, progress, adapted)
