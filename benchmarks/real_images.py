"""`invert` on four public field surveys, beside pyGIMLi, with docs/pictures/real_images.png.

    python benchmarks/real_images.py FOLDER

The folder holds sites/lake.ohm, sites/limetree.ohm (hollow_limetree.ohm) and sites/huebner_000.dat (000.dat of
Huebner2017) from gimli-org/example-data, and unified/crosshole2d_00.dat (timelapse/2dxh/00.dat) from
gimli-org/notebooks. pyGIMLi gets errors of 3 %, and is given up after a quarter of an hour.
"""

import contextlib
import multiprocessing
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pygimli
import second_opinion
from harness import ROOT, machine
from matplotlib.figure import Figure
from pygimli import meshtools
from records import record
from scipy.spatial import cKDTree
from versions import TODAY, Version, release

from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.values import resistances
from hpc_erto.physics.halfspace import flat_factors

sys.path.append(str(ROOT / "tests"))
from support import write_job

PATIENCE = 900  # seconds
WATER = 22.5  # Ωm, as measured in the lake


def _lake(positions: np.ndarray) -> tuple[Any, Any]:
    outline = meshtools.createParaMeshPLC(positions[:, ::2], paraDepth=20, boundary=4)
    shores = [outline.findNearestNode(positions[number, ::2]) for number in (1, -2)]
    outline.createEdge(*map(outline.node, shores), marker=-1)
    for edge in outline.boundaries():
        if edge.marker() == -1 and edge.center().y() < -1e-6:
            edge.setMarker(0)
    outline.addRegionMarker([positions[:, 0].mean(), -1.0], marker=3)
    return meshtools.createMesh(outline, quality=34), lambda manager: manager.inv.setRegularization(3, fix=WATER)


def _trunk(positions: np.ndarray) -> tuple[Any, Any]:
    outline = meshtools.createPolygon(positions[:, ::2], isClosed=True, addNodes=3, interpolate="spline", marker=2)
    return meshtools.createMesh(outline, quality=33.5, area=3e-4), None


def _boxes(positions: np.ndarray, size: float, depth: float) -> tuple[Any, Any]:
    """Boxes of this size round the electrodes, within ever larger ones that are background."""
    low = positions.min(axis=0) - 2 * size
    high = positions.max(axis=0) + 2 * size
    low[2] = -depth
    high[2] = 0.0
    outer = size * np.cumsum(2.5 ** np.arange(1, 6))
    axes = []
    for axis in (0, 1, 2) if positions[:, 1].any() else (0, 2):
        inner = np.linspace(low[axis], high[axis], round((high[axis] - low[axis]) / size) + 1)
        axes.append(np.concatenate([inner[0] - outer[::-1], inner, inner[-1] + outer if axis < 2 else []]))
    mesh = pygimli.createGrid(*axes, worldBoundaryMarker=True)
    used = [0, 1, 2] if len(axes) == 3 else [0, 2]
    centres = np.array(mesh.cellCenters())[:, : len(axes)]
    mesh.setCellMarkers(1 + ((centres > low[used]) & (centres < high[used])).all(axis=1))
    return mesh, None


SURVEYS = {
    "sites/lake.ohm": ({"water": {"level": 0.0, "resistivity": WATER}}, _lake),
    "unified/crosshole2d_00.dat": ({}, partial(_boxes, size=0.1, depth=2.0)),
    "sites/limetree.ohm": ({"closed": True}, _trunk),
    "sites/huebner_000.dat": ({}, partial(_boxes, size=0.2, depth=1.4)),
}  # with the job's [ground], and pyGIMLi's mesh


def _upright(points: np.ndarray, ground: dict[str, Any]) -> np.ndarray:
    return points[:, [0, 2, 1]] if "closed" in ground else points


def theirs(folder: Path, name: str) -> second_opinion.Opinion:
    survey = read_survey(folder / name)
    (ground, meshed) = SURVEYS[name]
    positions = _upright(survey.positions, ground)
    values = {"r": resistances(survey, folder / name)}
    if not ground:
        values["k"] = flat_factors(positions, survey.sequence().arrays, positions[:, 2] < 0)
    readings = replace(survey.sequence(), values=values)
    return second_opinion.invert(positions, readings, np.full(len(readings), 0.03), *meshed(positions))


def ours(version: Version, folder: Path, name: str) -> tuple[dict[str, Any], np.ndarray]:
    job = {"electrodes": {"file": str(folder / name)}, "ground": SURVEYS[name][0]}
    with tempfile.TemporaryDirectory() as scratch:
        return version.invert(write_job(Path(scratch, "job.toml"), job), folder / name)


def draw(figure: Figure, pair: Any, name: str, centres: np.ndarray, images: list[np.ndarray]) -> None:
    """Draw the cells nearest to the middle of y, whose (n, 3) centres have z up."""
    middle = np.unique(centres[:, 1])[len(np.unique(centres[:, 1])) // 2]
    cut = np.abs(centres[:, 1] - middle) < 1e-6
    points = centres[cut][:, ::2]
    tree = cKDTree(centres[cut][:, ::2])
    pixels = np.stack(np.meshgrid(*np.linspace(points.min(axis=0), points.max(axis=0), 240).T), axis=-1)
    distances, nearest = tree.query(pixels)
    outside = distances > 0.8 * tree.query(points, 5)[0][:, -1][nearest]
    low, high = np.quantile(images[0][cut], [0.02, 0.98])
    for axes, image, program in zip(pair, images, ("hpc-erto", "pyGIMLi"), strict=False):
        values = np.where(outside, np.nan, image[cut][nearest])
        drawn = axes.pcolormesh(*np.moveaxis(pixels, 2, 0), values, norm="log", vmin=low, vmax=high)
        axes.set(title=f"{Path(name).name}: {program}", aspect=1)
    figure.colorbar(drawn, ax=pair, label="Ωm", shrink=0.8)


def main(folder: Path) -> None:
    figure = Figure(figsize=(10, 8), layout="constrained")
    rows = []
    TODAY.prepare()
    for name, pair in zip(SURVEYS, figure.subplots(len(SURVEYS), 2), strict=True):
        rate = machine()[0]
        earlier = ours(release(), folder, name)[0]["wall"]
        summary, cells = ours(TODAY, folder, name)
        centres = _upright(cells[:, :3], SURVEYS[name][0])
        images = [cells[:, 3]]
        other = ["did not finish", "", ""]
        with multiprocessing.get_context("spawn").Pool(1) as pool, contextlib.suppress(multiprocessing.TimeoutError):
            opinion = pool.apply_async(theirs, (folder, name)).get(PATIENCE)
            images.append(opinion.at(centres))
            seen = cells[:, 4] < np.median(cells[:, 4])
            other = [
                f"{opinion.chi_squared:.2f}",
                f"{opinion.seconds:.0f}",
                f"{np.corrcoef(np.log(images)[:, seen])[0, 1]:.2f}",
            ]
        draw(figure, pair, name, centres, images)
        noise = f"{summary['noise']['a']:.1g} Ω + {100 * summary['noise']['b']:.1f} %"
        own = (
            f"{summary['chi_squared']:.2f}",
            f"{summary['outliers']} of {summary['readings']:,}",
            f"{summary['wall']:.0f}, at {rate / 1e9:.0f} GFLOP/s",
            f"{earlier:.0f}",
        )
        rows.append([Path(name).name, noise, *own, f"{summary['peak_memory_bytes'] / 1e9:.1f}", *other])
        print(rows[-1], flush=True)
    figure.savefig(ROOT / "docs/pictures/real_images.png", dpi=80)
    headings = [
        "",
        "estimated noise",
        "χ²",
        "outliers",
        "s",
        "the last release's s",
        "GB",
        "pyGIMLi's χ² at 3 %",
        "its s",
        "correlation",
    ]
    record("real-images", headings, rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
