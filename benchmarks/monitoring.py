"""Whether aiming a sequence at a moving plume pays, and how long a baseline should be.

    python benchmarks/monitoring.py [line] [boreholes] [baselines]

The sites, plumes, seeds and measures were fixed before any result was seen. Seeds from 100 on chose the methods.
"""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness import written
from records import record

import hpc_erto
from hpc_erto.api import running
from hpc_erto.compute.runtime import Runtime
from hpc_erto.formats.result import read_result
from hpc_erto.job.reading import load_job
from hpc_erto.monitoring import adapting, next_design
from hpc_erto.monitoring.aiming import believed_deviations
from hpc_erto.physics.cells import Cells
from hpc_erto.site.survey_site import survey_site
from hpc_erto.survey.arrays import array_keys, superpose
from hpc_erto.trial.measures import interval
from hpc_erto.trial.models import simulated_resistances

# Electrodes; the plume's first and last x and depth; the second plume's place.
SITES = {
    "line": ({"line": {"count": 24, "spacing": 1.0}}, [(4.0, 1.4), (11.0, 2.4)], (18.0, 1.6)),
    "boreholes": (
        {"boreholes": [{"x": 0.0, "count": 12}, {"x": 6.0, "count": 12}]},
        [(1.8, 2.5), (4.2, 6.0)],
        (3.0, 10.0),
    ),
}
CYCLES = 8
SECOND_FROM = 5
SEEDS = range(10)
DRAWS = 3
INJECTIONS = 16
BASELINE_TIMES = 4.0
RADIUS = 1.1
CONTRAST = 0.5
CORE = 0.07  # one command; aiming gains less with a larger core
KEPT = "fixed: the job's design"
FOR_ANY_CHANGE = "fixed: designed once for a change anywhere"
AIMED = "aimed"
FORESEEN = "aimed, knowing the next cycle's plumes"
WAYS = KEPT, FOR_ANY_CHANGE, AIMED, FORESEEN


def job_at(electrodes: dict[str, Any], injections: int = INJECTIONS) -> dict[str, Any]:
    return {
        "electrodes": electrodes,
        "noise": {"a": 0.001, "b": 0.01},
        "instrument": {"model": "syscal"},
        "candidates": {"set": "complete"},
        "design": {"injections": injections, "objective": "error"},
        "compute": {"cache": False},
        "output": {"report": False},
    }


def plumes(name: str, cycle: int) -> list[dict[str, float]]:
    _, (start, end), second = SITES[name]
    places = [np.add(start, np.subtract(end, start) * (cycle - 1) / (CYCLES - 1))] if cycle else []
    if cycle >= SECOND_FROM:
        places.append(np.array(second))
    return [
        {"x": float(x), "depth": float(depth), "radius": RADIUS, "resistivity": 100 * CONTRAST} for x, depth in places
    ]


def resistances_over(job: dict[str, Any], ground: dict[str, Any]) -> np.ndarray:
    with running(job | {"ground": ground}, None, False) as (ranks, loaded, progress):
        return simulated_resistances(loaded, loaded.ground, Runtime.start(ranks, "cpu", "auto", progress))


def measure(path: Path, resistances: np.ndarray, folder: Path, seed: list[int]) -> Path:
    """Write what the folder's sequence measures."""
    numbers = read_result(folder).sequence.numbers
    clean = superpose(resistances, numbers - 1)
    values = clean + (0.001 + 0.01 * np.abs(clean)) * np.random.default_rng(seed).standard_normal(len(clean))
    return written(path, numbers, values)


def inside(cells: Cells, plume: dict[str, float]) -> np.ndarray:
    """The share of each cell."""
    low, high = np.moveaxis(cells.bounds[:, :, ::2], 1, 0)
    points = low + (np.argwhere(np.ones((5, 5)))[:, None] + 0.5) / 5 * (high - low)
    return (np.linalg.norm(points - [plume["x"], plume["depth"]], axis=2) <= plume["radius"]).mean(axis=0)


@contextmanager
def believing(deviations: np.ndarray) -> Iterator[None]:
    """Within this context `adapt` aims at a change of these deviations by cell, however little it expects to gain."""
    with (
        mock.patch.object(next_design, "believed_deviations", lambda *_: deviations),
        mock.patch.object(adapting, "_WORTH_CHANGING", -np.inf),
    ):
        yield


class Plumes:
    """One site, with its first design, that design's baseline, and the ground in each cycle."""

    def __init__(self, name: str, folder: Path, job: dict[str, Any]) -> None:
        self.name = name
        self.folder = folder
        self.job = job
        hpc_erto.design(job, folder / "first", overrides={"monitoring.baseline": BASELINE_TIMES})
        self.tables = [resistances_over(job, {"circles": plumes(name, cycle)}) for cycle in range(CYCLES + 1)]
        self.model = survey_site(load_job(job), (1e11, 1)).scenarios[0].model

    def true_change(self, cycle: int) -> np.ndarray:
        return np.log(CONTRAST) * np.max([inside(self.model.cells, plume) for plume in plumes(self.name, cycle)], 0)

    def steering(self, way: str, cycle: int) -> tuple[bool, AbstractContextManager[Any]]:
        """Whether to aim after this cycle, and the context that gives the aim its belief."""
        cells = self.model.cells
        if way == FOR_ANY_CHANGE:
            return cycle == 1, believing(np.full(cells.count, 0.2))
        if way == FORESEEN:
            coming = cells.on_grid(self.true_change(cycle + 1))
            return cycle < CYCLES, believing(believed_deviations(cells, [coming], 0.3))
        return way == AIMED and cycle < CYCLES, nullcontext()

    def follow(self, seed: int, way: str) -> tuple[float, float]:
        """The mean error of the imaged change, and the cycles until the second plume shows."""
        own = shutil.copytree(self.folder / "first", self.folder / f"{seed}-{way}")
        cells = self.model.cells
        for inverted in list(self.folder.glob(f"{seed}-*/season/baseline.h5"))[:1]:
            (own / "season").mkdir()
            shutil.copy(inverted, own / "season")
        baseline = measure(own / "baseline.csv", self.tables[0], own / "baseline", [seed, 0])
        errors = []
        seen = []
        for cycle in range(1, CYCLES + 1):
            latest = measure(own / "latest.csv", self.tables[cycle], own, [seed, cycle])
            aim, belief = self.steering(way, cycle)
            with belief:
                overrides = {"monitoring.aim": aim, "monitoring.core": CORE}
                found = hpc_erto.adapt(self.job, baseline, latest, own, overrides=overrides)["adaptation"]
            image = read_result(own).change.ravel() + found["uniform_change"]
            errors.append(np.sqrt(self.model.prior.shares[: cells.count] @ (image - self.true_change(cycle)) ** 2))
            if cycle >= SECOND_FROM:  # seen once a quarter of its contrast shows
                second = inside(cells, plumes(self.name, cycle)[1])
                seen.append(np.average(image, weights=second) < 0.25 * np.log(CONTRAST))
        # The first cycle is the same sequence in all.
        return float(np.mean(errors[1:])), seen.index(True) + 1 if any(seen) else np.inf


def aiming(name: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        site = Plumes(name, Path(scratch), job_at(SITES[name][0]))
        found = {way: np.transpose([site.follow(seed, way) for seed in SEEDS]) for way in WAYS}
    best = min((found[way][0] for way in (KEPT, FOR_ANY_CHANGE)), key=np.mean)
    rows = []
    for way, (errors, delays) in found.items():
        percent = {key: 100 * value / best.mean() for key, value in interval(errors - best).items()}
        against = "" if errors.mean() == best.mean() else "{mean:+.1f} ({low:+.1f} to {high:+.1f})".format(**percent)
        rows.append([way, f"{errors.mean():.4f}", against, f"{delays.max():g}"])
    headings = [name, "error", "% over the best fixed (95 % interval)", "most cycles until the second plume shows"]
    record(f"plumes-{name}", headings, rows)


def _references(job: dict[str, Any], folder: Path, first: Path, resistances: np.ndarray, seed: int) -> np.ndarray:
    """The rows of references.csv for the folder's sequence, with the sequence in `first` as the baseline."""
    with tempfile.TemporaryDirectory() as scratch:
        own = shutil.copytree(folder, Path(scratch, "own"))
        baseline = measure(own / "baseline.csv", resistances, first, [seed, 0])
        hpc_erto.adapt(job, baseline, measure(own / "latest.csv", resistances, own, [seed, 1]), own)
        return np.loadtxt(own / "references.csv", delimiter=",", skiprows=1)


def baselines() -> None:
    """The predicted references of a design without the middle electrode, against what it would measure without noise.

    Every baseline is judged on the same readings: those that none of them holds.
    """
    blocks = [
        {"x": [5.0, 9.0], "depth": [0.5, 2.5], "resistivity": 30.0},
        {"x": [14.0, 19.0], "depth": [0.0, 1.5], "resistivity": 400.0},
    ]
    ground = {"layers": [{"thickness": 1.0, "resistivity": 200.0}], "blocks": blocks}
    rows = []
    lengths = (1, 2, 4, 8)
    for count in (24, 48):
        job = job_at({"line": {"count": count, "spacing": 1.0}})
        row = [f"{count} electrodes"]
        resistances = resistances_over(job, ground)
        repaired = job | {"electrodes": job["electrodes"] | {"failed": [count // 2]}}
        with tempfile.TemporaryDirectory() as scratch:
            later = Path(scratch, "later")
            firsts = []
            hpc_erto.design(repaired, later)
            for times in lengths:
                own = Path(scratch, str(times))
                hpc_erto.design(job, own, overrides={"monitoring.baseline": float(times) if times > 1 else None})
                firsts.append(own / "baseline" if times > 1 else own)
            held = np.concatenate([read_result(first).sequence.keys for first in firsts])
            for first in firsts:
                stated = np.vstack([_references(repaired, later, first, resistances, seed) for seed in range(DRAWS)])
                arrays = stated[:, :4].astype(int) - 1
                new = ~np.isin(array_keys(arrays), held)
                true = superpose(resistances, arrays)
                misses = (np.abs(stated[:, 4] - true) / (0.001 + 0.01 * np.abs(true)))[new]
                row.append(f"{np.median(misses):.2f}; {np.quantile(misses, 0.95):.2f}")
        rows.append(row)
    headings = ["miss over the noise: median; 95 %", *(f"{10 * INJECTIONS * times:,} readings" for times in lengths)]
    record("baselines", headings, rows)


PARTS = {**{name: partial(aiming, name) for name in SITES}, "baselines": baselines}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
