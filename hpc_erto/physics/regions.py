"""Boxes, polygons and geology, evaluated at points. Shapes are in the user's coordinates."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.job import Box, Geology, Polygon
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Frame

_EDGE = 1e-7  # metres; a centre on a shape's edge is inside it


@dataclass(frozen=True, eq=False)
class Places:
    """Points, by the names that a job gives ranges for."""

    axes: dict[str, np.ndarray]  # x, y, z, and depth below the surface
    planar: bool  # in a section, y is ignored unless the section runs along it

    @classmethod
    def at(cls, local: np.ndarray, frame: Frame, terrain: Terrain, planar: bool) -> "Places":
        axes = dict(zip("xyz", frame.to_world(local).T, strict=True))
        return cls(axes | {"depth": terrain.surface(local[:, :2]) - local[:, 2]}, planar)

    def _varies(self, name: str) -> bool:
        return not self.planar or name not in "xy" or np.ptp(self.axes[name]) > _EDGE

    def in_box(self, box: Box) -> np.ndarray:
        inside = np.ones(len(self.axes["x"]), bool)
        for name, values in self.axes.items():
            if (bounds := getattr(box, name)) and self._varies(name):
                inside &= (values >= bounds[0] - _EDGE) & (values <= bounds[1] + _EDGE)
        return inside

    def in_polygon(self, polygon: Polygon) -> np.ndarray:
        from matplotlib.path import Path

        plane = polygon.plane or ("x-depth" if self.planar else "x-y")
        points, outline = np.column_stack([self.axes[name] for name in plane.split("-")]), Path(polygon.vertices)
        inside = outline.contains_points(points, radius=_EDGE) | outline.contains_points(points, radius=-_EDGE)
        return inside & self.in_box(Box(depth=polygon.depth))

    def resistivities(self, geology: Geology, background: np.ndarray | None = None) -> np.ndarray:
        """Layers lie over the background, blocks over layers, and circles over blocks."""
        depth = self.axes["depth"]
        values = np.full(len(depth), geology.resistivity) if background is None else background.copy()
        bases = np.cumsum([layer.thickness for layer in geology.layers])
        for layer, base in reversed(list(zip(geology.layers, bases, strict=True))):
            values[depth < base] = layer.resistivity
        for block in geology.blocks:
            values[self.in_box(block)] = block.resistivity
        for circle in geology.circles:
            across = 0.0 if circle.y is None else self.axes["y"] - circle.y
            inside = (self.axes["x"] - circle.x) ** 2 + across**2 + (depth - circle.depth) ** 2 <= circle.radius**2
            values[inside] = circle.resistivity
        return values


def interfaces(geology: Geology, frame: Frame, terrain: Terrain) -> list[np.ndarray]:
    """Local x, y and depths at which the geology changes, for a mesh to follow."""
    found: list[list[float]] = [[], [], list(np.cumsum([layer.thickness for layer in geology.layers]))]
    for block in geology.blocks:
        for world, bounds in enumerate((block.x, block.y)):
            for axis in np.flatnonzero(np.abs(frame.rotation[:2, world]) == 1).tolist():
                found[axis] += [(bound - frame.origin[world]) * frame.rotation[axis, world] for bound in bounds or []]
        found[2] += block.depth or []
        found[2] += [frame.origin[2] - bound for bound in block.z or [] if terrain.flat]
    for circle in geology.circles:  # elements small enough to draw it
        centre = frame.to_local(np.array([circle.x, frame.origin[1] if circle.y is None else circle.y, 0.0]))
        across = circle.radius * np.linspace(-1, 1, 13 if circle.y is None else 7)
        for axis, middle in ((0, centre[0]), (2, circle.depth), *([] if circle.y is None else [(1, centre[1])])):
            found[axis] += list(middle + across)
    return [np.array(values) for values in found]
