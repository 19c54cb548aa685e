"""Strong and weak scaling, as scaling.csv, scaling.md and scaling.png. slurm/scaling.sbatch runs it on a cluster.

Strong scaling designs one job on ever more ranks. Weak scaling lengthens a line with them, and its efficiency is by
candidates, since the work cannot grow in exact proportion. With more ranks than cores, only the critical path tells.
"""

import argparse
import csv
import platform
import shlex
from pathlib import Path
from typing import Any

import numpy as np
from harness import critical_path, design, job, mpiexec, outside_stages, table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpc_erto

Row = dict[str, Any]
SHOWN = {
    "ranks": "d", "nodes": "d", "electrodes": "d", "S_r": ".4f", "collective calls": "d",
    "seconds": ".1f", "speed-up": ".2f", "efficiency": ".2f", "critical path": ".1f", "its speed-up": ".2f",
}  # fmt: skip
LEAST_SHARE = 0.03  # of some run's time, for a stage to be shown by name


def row_of(run: Row, first: Row) -> Row:
    """A run's figures beside those of the first, which had one rank. A larger job's speed-up allows for its size."""
    size = run["candidates"] / first["candidates"]
    path = critical_path(run, first)
    speed_up = size * first["wall"] / run["wall"]
    return {
        **{key: run[key] for key in ("ranks", "nodes", "threads", "electrodes", "cells", "candidates")},
        "S_r": run["relative_resolution"],
        "collective calls": run["by_rank"][0]["collective_calls"],
        "seconds": run["wall"],
        "speed-up": speed_up,
        "efficiency": speed_up / run["ranks"],
        "critical path": path,
        "its speed-up": size * critical_path(first, first) / path,
        "stages": run["seconds"] | {"start-up and exit": outside_stages(run)},
    }


def main_stages(rows: list[Row]) -> dict[str, list[float]]:
    """Each long stage's seconds in each run, and those of all the others together."""
    names = dict.fromkeys(name for row in rows for name in row["stages"])
    seconds = {name: np.array([row["stages"].get(name, 0.0) for row in rows]) for name in names}
    whole = np.array([row["seconds"] for row in rows])
    long = {name: own for name, own in seconds.items() if (own >= LEAST_SHARE * whole).any()}
    return {name: own.tolist() for name, own in (long | {"the rest": whole - sum(long.values())}).items()}


def draw(name: str, rows: list[Row], every_stage: list[str], speed: Axes, stages: Axes) -> None:
    """A stage takes its colour from its place in `every_stage`, so that it looks the same in each study."""
    ranks = np.array([row["ranks"] for row in rows])
    speed.loglog(ranks, ranks, ":", color="grey", label="ideal")
    speed.loglog(ranks, [row["speed-up"] for row in rows], "o-", label="measured")
    speed.loglog(ranks, [row["its speed-up"] for row in rows], "s--", fillstyle="none", label="by the critical path")
    speed.set(title=name, xlabel="ranks", ylabel="speed-up", xticks=ranks, xticklabels=ranks)
    speed.set(yticks=ranks, yticklabels=ranks)
    speed.minorticks_off()
    speed.legend()
    below = np.zeros(len(rows))
    for stage, seconds in main_stages(rows).items():
        number = every_stage.index(stage)
        look = {"facecolor": f"C{number % 10}", "hatch": "//" * (number // 10)}
        stages.bar(ranks.astype(str), seconds, bottom=below, label=stage, **look)
        below += seconds
    stages.set(title=f"{name}, by stage", xlabel="ranks", ylabel="time (s)")
    stages.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True, fontsize="small")


def as_text(name: str, rows: list[Row]) -> str:
    figures = table(list(SHOWN), ([format(row[key], form) for key, form in SHOWN.items()] for row in rows))
    stages = ([stage, *(f"{each:.1f}" for each in seconds)] for stage, seconds in main_stages(rows).items())
    return f"## {name}\n\n{figures}\n\n" + table(["seconds, by ranks", *(str(row["ranks"]) for row in rows)], stages)


def write(folder: Path, studies: dict[str, list[Row]], heading: str) -> None:
    """Write all three files, with the runs so far."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [
        {"study": name}
        | {key: value for key, value in row.items() if key != "stages"}
        | {f"seconds in {stage}": seconds for stage, seconds in row["stages"].items()}
        for name, rows in studies.items()
        for row in rows
    ]
    with (folder / "scaling.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for line in lines for key in line)))
        writer.writeheader()
        writer.writerows(lines)
    sections = [heading, *(as_text(name, rows) for name, rows in studies.items())]
    (folder / "scaling.md").write_text("\n\n".join(sections) + "\n")
    figure = Figure(figsize=(11, 4 * len(studies)), layout="constrained")
    every_stage = list(dict.fromkeys(stage for rows in studies.values() for stage in main_stages(rows)))
    for pair, (name, rows) in zip(figure.subplots(len(studies), 2, squeeze=False), studies.items(), strict=True):
        draw(name, rows, every_stage, *pair)
    figure.savefig(folder / "scaling.png", dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2, help="the most ranks; the study doubles from 1")
    parser.add_argument("--nodes", type=int, default=1, help="that the most ranks fill")
    parser.add_argument(
        "--launcher",
        help="the command that a number of ranks is appended to, with any {nodes} for those that they fill",
    )
    parser.add_argument("--job", type=Path, default=job("grid21x8_syscal"), help="for strong scaling")
    parser.add_argument("--weak-line", type=int, default=96, help="electrodes of the weak-scaling line on one rank")
    parser.add_argument("--output", type=Path, default=Path("results/scaling"))
    options = parser.parse_args()
    counts = sorted({min(2**power, options.ranks) for power in range(options.ranks.bit_length() + 1)})

    def run(ranks: int, path: Path, *settings: str) -> Row:
        if not options.launcher:
            return design(path, "compute.cache=false", *settings, "compute.threads=1", launcher=mpiexec(ranks))
        nodes = -(-ranks * options.nodes // options.ranks)
        launcher = [*shlex.split(options.launcher.replace("{nodes}", str(nodes))), str(ranks)]
        return design(path, "compute.cache=false", *settings, launcher=launcher)

    def strong(ranks: int) -> Row:
        return run(ranks, options.job)

    def weak(ranks: int) -> Row:
        # Candidates and table entries grow as the fourth power of the electrodes.
        electrodes = f"electrodes.line={{ count = {round(options.weak_line * ranks**0.25)} }}"
        size = ["design.method=greedy", f"design.measurements={10 * options.weak_line}", "candidates.set=complete"]
        return run(ranks, job("line30"), electrodes, "model.damping=0.001", *size)

    heading = (
        f"# Scaling of hpc-erto {hpc_erto.__version__}\n\nStrong scaling is of {options.job.name}. Each time is one "
        f"run of the whole process on {platform.machine()}, with kernels cached and no report."
    )
    studies: dict[str, list[Row]] = {}
    for name, study in (("Strong scaling", strong), ("Weak scaling", weak)):
        study(counts[-1])  # this compiles the kernels
        runs = []
        for ranks in counts:
            runs.append(study(ranks))
            studies[name] = [row_of(each, runs[0]) for each in runs]
            write(options.output, studies, heading)
    print((options.output / "scaling.md").read_text())


if __name__ == "__main__":
    main()
