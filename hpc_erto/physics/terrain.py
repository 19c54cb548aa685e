"""The shape of the ground: its surface, and the walls and floor of a tank. Coordinates are local."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Terrain:
    """A terrain holds the ground's surface, any water on it and any tank round it, in local metres."""

    samples: np.ndarray  # (n, 3) points of the surface; if they are in line, a profile that extends sideways
    tank: np.ndarray | None = None  # (2, 3): low and high x, y and depth; the depth is below the highest ground
    water: float | None = None  # its level
    skin: float = 0.0  # the least thickness of the mesh's layers of water, which on dry land are ground

    @property
    def flat(self) -> bool:
        """Return whether the surface is level and dry."""
        return not self.samples[:, 2].any() and self.water is None

    @property
    def water_depth(self) -> float:
        """Return the water's greatest depth. Negative depths run from the bed up to minus this."""
        return 0.0 if self.water is None else max(self.skin, self.water - self.samples[:, 2].min())

    def top(self, plan: np.ndarray) -> np.ndarray:
        """Return the elevation at which the air begins."""
        return self.surface(plan) if self.water is None else np.maximum(self.surface(plan), self.water)

    @cached_property
    def _profile(self) -> np.ndarray | None:
        """Return the direction of the samples in plan, if they are in line."""
        offsets = self.samples[:, :2] - self.samples[0, :2]
        along = offsets[np.abs(offsets).sum(axis=1).argmax()]
        return along if np.ptp(offsets @ [-along[1], along[0]]) <= 1e-6 * (along @ along) else None

    def beyond(self, plan: np.ndarray) -> np.ndarray:
        """Return roughly how far (n, 2) places are outside the samples; for a profile, beyond its ends."""
        from scipy.spatial import ConvexHull

        offsets = self.samples[:, :2] - self.samples[0, :2]
        plan = plan - self.samples[0, :2]
        if (along := self._profile) is None:
            sides = ConvexHull(offsets).equations
            return (plan @ sides[:, :2].T + sides[:, 2]).max(axis=1).clip(0)
        along = along / (np.linalg.norm(along) or 1.0)
        return np.maximum((offsets @ along).min() - plan @ along, plan @ along - (offsets @ along).max()).clip(0)

    def surface(self, plan: np.ndarray) -> np.ndarray:
        """Return the elevation at (n, 2) places: linear between samples, and level beyond the outermost."""
        x, y, z = self.samples.T
        if not z.any():
            return np.zeros(len(plan))
        if (along := self._profile) is not None:
            distances = (self.samples[:, :2] - self.samples[0, :2]) @ along
            order = np.argsort(distances)
            return np.interp((plan - self.samples[0, :2]) @ along, distances[order], z[order])
        from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

        axes = np.unique(x), np.unique(y)
        if len(axes[0]) * len(axes[1]) == len(z):  # bilinear keeps a grid's mirror symmetry; triangles would not
            grid = z[np.lexsort((y, x))].reshape(len(axes[0]), -1)
            return RegularGridInterpolator(axes, grid)(plan.clip([x.min(), y.min()], [x.max(), y.max()]))
        interpolator = LinearNDInterpolator(self.samples[:, :2], z)
        elevations = interpolator(plan)
        outside = np.flatnonzero(np.isnan(elevations))
        nearest = np.full(len(outside), np.inf)
        for start, end in self.samples[interpolator.tri.convex_hull]:
            edge = end - start
            feet = start + ((plan[outside] - start[:2]) @ edge[:2] / (edge[:2] @ edge[:2])).clip(0, 1)[:, None] * edge
            distances = np.linalg.norm(feet[:, :2] - plan[outside], axis=1)
            elevations[outside[distances < nearest]] = feet[distances < nearest, 2]
            nearest = np.minimum(nearest, distances)
        return elevations

    @cached_property
    def floor(self) -> float:
        """Return the elevation of a tank's floor."""
        assert self.tank is not None
        plan = np.vstack([self.samples[:, :2].clip(self.tank[0, :2], self.tank[1, :2]), self.tank[:, :2]])
        return float(self.surface(plan).max() - self.tank[1, 2])

    def _stretch(self, surface: np.ndarray) -> np.ndarray | float:
        """Return the metres in a unit of depth. Above a tank's level floor, layers thin where the surface is low."""
        return 1.0 if self.tank is None else (surface - self.floor) / self.tank[1, 2]

    def _bed(self, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the elevation of depth 0, and the metres in a unit of negative depth."""
        surface = self.surface(plan)
        if self.water is None:
            return surface, self._stretch(surface)
        top = np.maximum(surface, self.water)
        bed = np.minimum(surface, top - self.skin)
        return bed, (top - bed) / self.water_depth

    def place(self, points: np.ndarray) -> np.ndarray:
        """Return the x, y and z of (n, 3) points in x, y and the depth that cells are given in."""
        bed, above = self._bed(points[:, :2])
        depth = points[:, 2]
        return np.column_stack([points[:, :2], bed - depth * np.where(depth < 0, above, self._stretch(bed))])

    def unplace(self, points: np.ndarray) -> np.ndarray:
        """Return the x, y and depth of (n, 3) points in x, y and z."""
        bed, above = self._bed(points[:, :2])
        z = points[:, 2]
        return np.column_stack([points[:, :2], (bed - z) / np.where(z > bed, above, self._stretch(bed))])
