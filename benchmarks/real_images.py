"""`invert` on four public field surveys, beside pyGIMLi, into docs/validation.md and docs/real_images.png.

    python benchmarks/real_images.py FOLDER [NAME ...]

The folder holds sites/lake.ohm, sites/limetree.ohm (hollow_limetree.ohm) and sites/huebner_000.dat (Huebner2017/000.dat)
from gimli-org/example-data, and unified/crosshole2d_00.dat (ERT/timelapse/2dxh/00.dat) from gimli-org/notebooks.
"""

from typing import Any

import numpy as np
import pygimli
from pygimli import meshtools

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
    low, high = positions.min(axis=0) - 2 * size, positions.max(axis=0) + 2 * size
    low[2], high[2], outer = -depth, 0.0, size * np.cumsum(2.5 ** np.arange(1, 6))
    axes = []
    for axis in (0, 1, 2) if positions[:, 1].any() else (0, 2):
        inner = np.linspace(low[axis], high[axis], round((high[axis] - low[axis]) / size) + 1)
        axes.append(np.concatenate([inner[0] - outer[::-1], inner, inner[-1] + outer if axis < 2 else []]))
    mesh, used = pygimli.createGrid(*axes, worldBoundaryMarker=True), [0, 1, 2] if len(axes) == 3 else [0, 2]
    centres = np.array(mesh.cellCenters())[:, : len(axes)]
    mesh.setCellMarkers(1 + ((centres > low[used]) & (centres < high[used])).all(axis=1))
    return mesh, None
