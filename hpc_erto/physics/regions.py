"""Boxes, polygons and geology, evaluated at points. Shapes are in the user's coordinates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Frame

_EDGE = 1e-7  # metres; a centre on a shape's edge is inside it


Box = Mapping[str, Collection[float]]
"""Low and high by axis: x, y, z or depth. It is endless along the others."""


class Layer(NamedTuple):
    thickness: float
    resistivity: float


class Block(NamedTuple):
    box: Box
    resistivity: float


class Circle(NamedTuple):
    x: float
    y: float | None  # None for a cylinder along y
    depth: float
    radius: float
    resistivity: float


class Geology(NamedTuple):
    """A geology lays shapes over a background. Lengths are in metres, and resistivities in Ωm."""

    resistivity: float  # of the background
    layers: list[Layer]
    blocks: list[Block]
    circles: list[Circle]


@dataclass(frozen=True, eq=False)
class Places:
    """Places hold points by the names that a job gives ranges for."""

    axes: dict[str, np.ndarray]  # x, y, z, and depth below the surface
    planar: bool  # in a section, y is ignored unless the section runs along it

    @classmethod
    def at(cls, local: np.ndarray, frame: Frame, terrain: Terrain, planar: bool) -> "Places":
        """Return the places of (n, 3) local points."""
        axes = dict(zip("xyz", frame.to_world(local).T, strict=True))
        return cls(axes | {"depth": terrain.surface(local[:, :2]) - local[:, 2]}, planar)

    def _varies(self, name: str) -> bool:
        return not self.planar or name not in "xy" or np.ptp(self.axes[name]) > _EDGE

    def in_box(self, box: Box) -> np.ndarray:
        """Return a flag for each place that is in the box."""
        inside = np.ones(len(self.axes["x"]), bool)
        for name, (low, high) in box.items():
            if self._varies(name):
                inside &= (self.axes[name] >= low - _EDGE) & (self.axes[name] <= high + _EDGE)
        return inside

    def in_polygon(self, vertices: list[list[float]], plane: str) -> np.ndarray:
        """Return a flag for each place that is in a polygon drawn in a `plane` such as "x-depth"."""
        from matplotlib.path import Path

        points = np.column_stack([self.axes[name] for name in plane.split("-")])
        outline = Path(vertices)
        return outline.contains_points(points, radius=_EDGE) | outline.contains_points(points, radius=-_EDGE)

    def shapes(self, geology: Geology) -> np.ndarray:
        """Return each place's shape: 0 for the background, and then the layers, blocks and circles in turn.

        Layers lie over the background, blocks over layers, and circles over blocks.
        """
        depth = self.axes["depth"]
        bases = np.cumsum([layer.thickness for layer in geology.layers])
        numbers = (np.searchsorted(bases, depth, "right") + 1) % (len(bases) + 1)
        for number, block in enumerate(geology.blocks, len(bases) + 1):
            numbers[self.in_box(block.box)] = number
        for number, circle in enumerate(geology.circles, len(bases) + len(geology.blocks) + 1):
            across = 0.0 if circle.y is None else self.axes["y"] - circle.y
            inside = (self.axes["x"] - circle.x) ** 2 + across**2 + (depth - circle.depth) ** 2 <= circle.radius**2
            numbers[inside] = number
        return numbers

    def resistivities(self, geology: Geology, background: np.ndarray | None = None) -> np.ndarray:
        """Return each place's Ωm. A `background` by place stands in for the geology's own."""
        shapes: list[Geology | Layer | Block | Circle] = [geology, *geology.layers, *geology.blocks, *geology.circles]
        numbers = self.shapes(geology)
        values = np.array([shape.resistivity for shape in shapes], float)[numbers]
        return values if background is None else np.where(numbers, values, background)


def interfaces(geology: Geology, frame: Frame, terrain: Terrain) -> list[np.ndarray]:
    """Return the local x, y and depths at which the geology changes, for a mesh to follow."""
    found: list[list[float]] = [[], [], list(np.cumsum([layer.thickness for layer in geology.layers]))]
    for block in geology.blocks:
        for world, bounds in enumerate((block.box.get("x", []), block.box.get("y", []))):
            for axis in np.flatnonzero(np.abs(frame.rotation[:2, world]) == 1).tolist():
                found[axis] += [(bound - frame.origin[world]) * frame.rotation[axis, world] for bound in bounds]
        found[2] += block.box.get("depth", [])
        found[2] += [frame.origin[2] - bound for bound in block.box.get("z", []) if terrain.flat]
    for circle in geology.circles:  # elements small enough to draw it
        centre = frame.to_local(np.array([circle.x, frame.origin[1] if circle.y is None else circle.y, 0.0]))
        across = circle.radius * np.linspace(-1, 1, 13 if circle.y is None else 7)
        found[0] += list(centre[0] + across)
        found[2] += list(circle.depth + across)
        if circle.y is not None:
            found[1] += list(centre[1] + across)
    return [np.array(values) for values in found]
