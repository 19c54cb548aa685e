"""The sites, models and surveys that the imaging benchmarks share. All were fixed before any result was seen."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import hpc_erto
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.result import Result, read_result
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.job.ground_keys import GeologyKeys, LayerKeys
from hpc_erto.job.reading import load_job
from hpc_erto.site.imaging_site import ImagingSite, imaging_site
from hpc_erto.survey.sequence import Sequence
from hpc_erto.trial.measures import interval
from hpc_erto.trial.models import random_model

NOISE = NoiseModel(0.001, 0.02)
# The seeds of the models on which methods are chosen, and of those that are reported.
FOR_CHOOSING = 1
FOR_REPORTING = 2
_HOLES = [{"x": x, "top": 1.0, "spacing": 1.0, "count": 16} for x in (0.0, 8.0)]
SITES = {
    "line": ({"line": {"count": 48, "spacing": 1.0}}, 60, 20),
    "grid": ({"grid": {"nx": 12, "ny": 5, "dx": 1.0, "dy": 2.0}}, 60, 10),
    "cross-hole": ({"boreholes": _HOLES}, 30, 10),
}  # electrodes, injections and models


def job_of(name: str, times: float = 1, **design: Any) -> dict[str, Any]:
    """The job that `init` recommends, on a site and for so many times its injections."""
    electrodes, injections, _ = SITES[name]
    return {
        "electrodes": electrodes,
        "noise": NOISE._asdict(),
        "instrument": {"model": "syscal"},
        "candidates": {"set": "complete"},
        "design": {"injections": round(times * injections), "objective": "error"} | design,
        "output": {"report": False},
    }


def designed(job: dict[str, Any]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        hpc_erto.design(job, folder)
        return read_result(Path(folder))


def conventional(result: Result) -> Sequence:
    """A result's conventional survey. If it has run out of arrays, it measures them again for the rest of the time."""
    survey = result.conventional
    summary = result.summary
    readings = round(len(survey) * summary["injections"] / summary["conventional"]["injections"])
    again = np.argsort(np.arange(len(survey)) * 0.618034 % 1)
    return replace(survey.taking(np.resize(again, readings)), commands=np.arange(readings))


@contextmanager
def imaging(job: dict[str, Any], estimating: bool = False) -> Iterator[tuple[Imager, Runtime]]:
    """The job's inversion. Unless it is `estimating`, it has the prior that the design assumed."""
    with Ranks().working() as ranks:
        runtime = Runtime.start(ranks, "cpu", "auto", Progress(False))
        site = imaging_site(load_job(job), (np.inf, 1))
        yield Imager(site if estimating else replace(site, open_prior=()), runtime), runtime


def model(site: ImagingSite, seed: int, number: int) -> GeologyKeys:
    """Three to five blocks in 100 Ωm. Odd numbers have them under two layers, which differ from that by up to 10."""
    layers = []
    random = np.random.default_rng([seed, number, 1])
    deepest = site.ground.cells.centres[site.shares > 0, 2].max()
    for _ in range(2 * (number % 2)):
        thickness = deepest * random.uniform(0.1, 0.4)
        contrast = 10 ** random.uniform(-1, 1)
        layers.append(LayerKeys(thickness=round(float(thickness), 3), resistivity=100 * contrast))
    return random_model(GeologyKeys(layers=layers), site, [seed, number])


def difference(ours: list[float], theirs: list[float]) -> str:
    """The paired difference in an error with its 95 % interval, and whether that leaves out zero."""
    found = interval(np.subtract(ours, theirs))
    verdict = "tie" if found["low"] * found["high"] <= 0 else "win" if found["mean"] < 0 else "**loss**"
    return f"{found['mean']:+.3f} ± {found['high'] - found['mean']:.3f}, {verdict}"


def covered(true: np.ndarray, inverted: Inverted, site: ImagingSite) -> tuple[int, int]:
    """Of the cells under the electrodes and above any trusted depth: those within twice their error, and all."""
    cells = site.ground.cells
    image = inverted.image
    counted = (site.shares > 0) & (cells.centres[:, 2] <= (inverted.trusted(site)["trusted_depth"] or np.inf))
    within = np.abs(np.log(image.resistivities[: cells.count] / true)) <= 2 * image.errors[: cells.count]
    return int(within[counted].sum()), int(counted.sum())
