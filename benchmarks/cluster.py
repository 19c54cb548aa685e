"""How the work divides among ranks.

    python benchmarks/cluster.py [check] [path[=JOB]] [calls] [cases[=NAME]]

`path` runs the last release too. A missed target gives status 1.
"""

import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from harness import command, critical_path, design, flags, job, mpiexec, outside_stages, table
from records import exit_with_misses, record, verdict
from versions import TODAY, Version, release

from hpc_erto.compute.threads import own_cpus

# Ranks that share cores take longer, and would write more checkpoints than they would with a core each.
ONE_THREAD = ["compute.threads=1", "compute.checkpoint_seconds=86400", "compute.cache=false"]
TINY = ["electrodes.line={ count = 12 }", "design.injections=2"]
REPEATS = 3
SHORTER_ON_16 = {"grid21x8_syscal": 5.5, "huebner": 8}
CASES_SHORTER = 12
MOST_CALLS = 800

Summary = dict[str, Any]


def on_ranks(version: Version, name: str, ranks: int, *settings: str) -> Summary:
    return design(job(name), *ONE_THREAD, *settings, launcher=[*version.launcher, *mpiexec(ranks)])


@cache
def mpi_start_up() -> float:
    """The seconds by which a tiny job's start-up and exit are longer on two ranks than on one, which loads no MPI."""

    def on(ranks: int) -> float:
        return outside_stages(on_ranks(TODAY, "line48_syscal", ranks, *TINY))

    return float(np.median([on(2) - on(1) for _ in range(REPEATS)]))


def whole_path(run: Summary, alone: Summary) -> float:
    return critical_path(run, alone) + (0.0 if run is alone else mpi_start_up())


def print_stages(one: Summary, many: Summary) -> None:
    paths = one["critical_path"], many["critical_path"]
    rows = ([stage, *(f"{path.get(stage, 0):.2f}" for path in paths)] for stage in paths[1])
    print(table(["stage", "path on 1 rank (s)", "on 16"], rows), end="\n\n", flush=True)


def check() -> None:
    """Two ranks that share one core predict two that have one each. The runs take turns, and their medians count."""
    on_one_core = ["taskset", "-c", str(min(own_cpus())), *mpiexec(2)]
    for name in ("grid21x8", "grid21x8_syscal"):
        turns = []
        for _ in range(REPEATS):
            one, two, shared = (
                design(job(name), *ONE_THREAD, launcher=[*TODAY.launcher, *way])
                for way in (mpiexec(1), mpiexec(2), on_one_core)
            )
            turns.append([one["wall"], two["wall"], whole_path(shared, one)])
        medians = np.median(turns, axis=0)
        row = [f"`{name}`", *(f"{seconds:.1f}" for seconds in medians), f"{100 * (medians[2] / medians[1] - 1):+.0f}"]
        record("check", ["job", "1 rank (s)", "2 ranks", "their path, on one core", "off by (%)"], [row], keys=1)


def path(*names: str) -> None:
    for name in names or SHORTER_ON_16:
        paths = []
        for version in (TODAY, release()):
            one, many = (on_ranks(version, name, ranks, "design.stable=false") for ranks in (1, 16))
            print_stages(one, many)
            paths.append([whole_path(one, one), whole_path(many, one)])
        (alone, on_16), (released_alone, released) = paths
        met = alone / on_16 >= max(SHORTER_ON_16[name], released_alone / released) and on_16 <= released
        figures = (f"{value:.1f}" for value in (alone, on_16, alone / on_16, released_alone, released))
        headings = ["job", "1 rank (s)", "16 ranks (s)", "times shorter", "released, 1 rank", "released, 16 ranks"]
        row = [f"`{name}`", *figures, SHORTER_ON_16[name], verdict(name, met)]
        record("path", [*headings, "asked", "verdict"], [row], keys=1)


def calls() -> None:
    run = on_ranks(TODAY, "grid21x8_syscal", 16)
    most = max(own["collective_calls"] for own in run["by_rank"])
    row = ["`grid21x8_syscal`", 16, run["rounds"], most, MOST_CALLS, verdict("calls", most <= MOST_CALLS)]
    record("calls", ["job", "ranks", "rounds", "collective calls", "asked", "verdict"], [row])


def scenarios(ranks: int) -> Summary:
    """`grid21x8_syscal` on a grid of half as many electrodes, over ground of 10 to 1,000 Ωm."""
    text = job("grid21x8_syscal").read_text()
    for rho in np.geomspace(10, 1000, 16):
        text += f'\n[[scenarios]]\nname = "{rho:.0f}"\nground = {{ resistivity = {rho} }}\n'
    grid = "electrodes.grid={ nx = 14, ny = 6, dx = 1.0, dy = 2.0 }"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.toml")
        path.write_text(text)
        return design(path, *ONE_THREAD, grid, launcher=[*TODAY.launcher, *mpiexec(ranks)])


def trial_models(ranks: int) -> Summary:
    """A trial of `line48_syscal`. On one rank its path is all the time that it has stages for."""
    arguments = [job("line48_syscal"), *flags([*ONE_THREAD, "trial.models=16"])]
    with tempfile.TemporaryDirectory() as folder:
        command("design", *arguments, "-o", folder, launcher=TODAY.launcher)
        run = command("trial", *arguments, folder, launcher=[*TODAY.launcher, *mpiexec(ranks)])
    return run | {"seconds": run["critical_path"]}


def cases(*names: str) -> None:
    kinds = {"scenarios": scenarios, "models": trial_models}
    for name in names or kinds:
        one = TODAY.without_compiling(kinds[name], 1)
        many = kinds[name](16)
        print_stages(one, many)
        alone = whole_path(one, one)
        on_16 = whole_path(many, one)
        figures = (f"{value:.1f}" for value in (alone, on_16, alone / on_16))
        row = [f"16 {name}", *figures, CASES_SHORTER, verdict(name, alone / on_16 >= CASES_SHORTER)]
        record("cases", ["job", "1 rank (s)", "16 ranks (s)", "times shorter", "asked", "verdict"], [row], keys=1)


SECTIONS = {"check": check, "path": path, "calls": calls, "cases": cases}

if __name__ == "__main__":
    TODAY.prepare()
    for section in sys.argv[1:] or SECTIONS:
        name, *chosen = section.split("=")
        SECTIONS[name](*chosen)
    exit_with_misses()
