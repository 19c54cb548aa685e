"""The speed, memory and quality targets. Name sections to run only those."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from baseline import dense_seconds
from harness import PROGRAM, REFERENCE_RATE, command, design, flags, job, machine, mpiexec, warm_up
from records import exit_with_misses, record, verdict

from hpc_erto.compute.machine import dgemm_rate
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.field.instruments import ChannelRules
from hpc_erto.field.ordering import order_commands
from hpc_erto.field.packing import pack
from hpc_erto.survey.sequence import Sequence

# Name, job, settings, seconds, least S_r, GB, and the size of the papers' base set where there is a baseline.
CASES = [
    ("30-electrode line, 4,618", "line30", [], 4, 0.955, None, 147),
    ("48-electrode line, 4,092", "line48", [], 6, 0.772, None, 405),
    ("60-electrode line, 10,272", "line60", [], 12, 0.858, None, 327),
    ("21 × 8 grid, 3,152", "grid21x8", [], 7, 0.548, 2, 744),
    ("the same with the bound", "grid21x8", ["design.bound=true"], 70, 0.548, None, None),
    ("the same, 40,000", "grid21x8", ["design.measurements=40000"], 30, 0.838, None, 744),
    ("one electrode moved, 3,152", "grid21x8_moved", [], 30, 0.548, None, None),
    ("embankment, 1,591", "embankment", ["compute.cache=false"], 300, None, 6, None),
]
LARGE_CASES = [
    ("21 × 8, complete set, 3,152", "grid21x8_complete", [], 240, None, 8, None),
    ("32 × 16 grid, 20,000", "grid32x16", [], 900, None, 12, None),
]


def whole_runs(section: str, cases: list[Any]) -> list[dict[str, Any]]:
    rows = []
    runs = []
    for name, file, settings, seconds, quality, gigabytes, base in cases:
        before = machine()[0]
        run = design(job(file), *settings)
        rate = (before + machine()[0]) / 2
        peak = run["peak_memory_bytes"] / 1e9
        scaled = run["wall"] * rate / REFERENCE_RATE
        planned = command("plan", job(file), *flags(["output.report=false", *settings]))
        dense = base and dense_seconds(run["cells"], run["candidates"], base, run["measurements"])
        met = scaled <= seconds and run["relative_resolution"] >= (quality or 0) and peak <= (gigabytes or np.inf)
        rows.append([
            name, f"{run['relative_resolution']:.3f}", f"{run['mean_resolution']:.3f}", f"{run['wall']:.1f}",
            f"{rate / 1e9:.0f}", f"{scaled:.1f}", seconds, f"{peak:.2f}", f"{planned['memory_bytes'] / 1e9:.2f}",
            f"{dense:,.0f} ({dense / run['wall']:,.0f} ×)" if dense else "", verdict(name, met),
        ])  # fmt: skip
        runs.append(run | {"rate": rate})
    headings = ["job", "S_r", "mean R", "time (s)", "GFLOP/s", "scaled (s)", "target (s)", "GB", "planned GB"]
    record(section, [*headings, "dense baseline (s), extrapolated", "verdict"], rows)
    return runs


def scoring_nanoseconds(run: dict[str, Any]) -> float:
    return 1e9 * run["seconds"]["scoring"] / run["work"]["scoring_passes"] / run["candidates"]


def published_cases() -> None:
    whole_runs("papers", CASES)


def large() -> None:
    run = whole_runs("large", LARGE_CASES)[0]
    nanoseconds = scoring_nanoseconds(run) * run["rate"] / REFERENCE_RATE
    print(f"Scoring takes {nanoseconds:.1f} ns a candidate, scaled: {verdict('scoring pass', nanoseconds <= 5)}.")


def dgemm_gain() -> float:
    """Two cores' rate over one's. Each is the best of several taken in turn, as a busy host can halve a single one."""
    rates: dict[int, list[float]] = {1: [], 2: []}
    for threads in 5 * [1, 2]:
        with Ranks().working(threads):
            rates[threads].append(dgemm_rate(1200, 5))
    return max(rates[2]) / max(rates[1])


def two_ranks() -> None:
    rows = []
    gain = dgemm_gain()
    for name, target, repeats in (("grid21x8", 1.5, 3), ("grid21x8_syscal", round(0.92 * gain, 2), 1)):
        runs = [
            [design(job(name), "compute.threads=1", launcher=mpiexec(n))["wall"] for n in (1, 2)]
            for _ in range(repeats)
        ]
        one, two = np.min(runs, axis=0)
        met = verdict(f"{name} on two ranks", one / two >= target)
        rows.append([f"`{name}`", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{gain:.2f}", target, met])
    record("ranks", ["job", "1 rank (s)", "2 ranks (s)", "speed-up", "dgemm's speed-up", "target", "verdict"], rows)


def timed(*arguments: object) -> float:
    start = time.perf_counter()
    subprocess.run([*PROGRAM, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


def small_things() -> None:
    scale = machine()[0] / REFERENCE_RATE
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        usual = design(job("line30"))["wall"]
        with mock.patch.dict(os.environ, HPC_ERTO_CACHE=folder):
            compiling = design(job("line30"))["wall"] - usual
        reported = command("design", job("grid21x8"), "-o", Path(folder, "grid"))["seconds"]["report"]
        megabytes = (
            sum(file.stat().st_size for file in Path(folder, "grid").rglob("*") if file.suffix in (".html", ".png"))
            / 1e6
        )
        numbers = np.argsort(random.random((40_000, 168)))[:, :4] + 1
        sequence = Sequence.from_numbers(numbers, 168, np.zeros(2, bool))
        start = time.perf_counter()
        order_commands(pack(sequence, ChannelRules(1)), 3)
        ordering = time.perf_counter() - start
        million = np.column_stack([np.tile(numbers, (25, 1)), random.random(10**6)])
        np.savetxt(Path(folder, "rows.csv"), million, "%d,%d,%d,%d,%.6f", header="a,b,m,n,r", comments="")
        figures = {
            "`--help`": (min(timed("--help") for _ in range(3)), 0.3),
            "compiling the kernels on a first run": (compiling, 20),
            f"the 21 × 8 grid's report ({megabytes:.1f} MB with its figures)": (reported, 5),
            "ordering 40,000 readings": (ordering, 10),
            "`inspect` on a million rows": (timed("inspect", Path(folder, "rows.csv")), 10),
        }
    verdict("the report's size", megabytes <= 5)
    rows = [
        [name, f"{value:.2f}", f"{value * scale:.2f}", target, verdict(name, value * scale <= target)]
        for name, (value, target) in figures.items()
    ]
    record("small", ["task", "time (s)", "scaled (s)", "target (s)", "verdict"], rows)


def growth() -> None:
    start = [
        "electrodes.line={ count = 45 }",
        "model.layers=10",
        "model.layer_growth=1.25",
        "design.measurements=1000",
        "design.method=greedy",
        "model.damping=0.001",
    ]
    changes = {
        "a line of 45 electrodes": [],
        "× 10 candidates (83 electrodes)": ["electrodes.line={ count = 83 }"],
        "× 10 cells": ["model.cell_size=0.2", "model.layers=20", "model.first_layer=0.14", "model.layer_growth=1.118"],
        "× 10 budget": ["design.measurements=10000"],
    }
    runs = {name: design(job("line30"), *start, *settings) for name, settings in changes.items()}
    rows = [
        [
            name,
            *(f"{run[key]:,}" for key in ("candidates", "cells", "measurements")),
            f"{sum(run['seconds'].values()):.1f}",
            f"{run['peak_memory_bytes'] / 1e6:.0f}",
        ]
        for name, run in runs.items()
    ]
    record("growth", ["job", "candidates", "cells", "budget", "time without start-up (s)", "MB"], rows)


SECTIONS = {"targets": published_cases, "small": small_things, "growth": growth, "ranks": two_ranks, "large": large}

if __name__ == "__main__":
    warm_up()
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
    exit_with_misses()
