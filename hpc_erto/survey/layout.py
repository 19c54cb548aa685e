"""Where the electrodes are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates: x along the lines, from the layout's corner; z up, from the (highest) ground."""

    origin: np.ndarray  # (3,), in the user's coordinates
    rotation: np.ndarray  # (3, 3), whose rows are the local axes

    def to_local(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.rotation.T

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return points @ self.rotation + self.origin


@dataclass(frozen=True, eq=False)
class Layout:
    """Electrodes, indexed from 0. Index `count` is the remote current electrode, `count + 1` the remote potential."""

    positions: np.ndarray  # (count, 3) metres, as the user gave them
    local: np.ndarray  # (count, 3) in the frame, rounded so that a shift or a turn changes nothing
    frame: Frame
    spacing: float  # metres between neighbours on a cable
    buried: np.ndarray  # (count,) bool
    lattice: np.ndarray | None  # (lines, stations) of the surface electrodes, −1 in gaps; None if they are scattered
    cables: list[np.ndarray]  # the surface lines and then the boreholes, each in order along its length
    remotes: np.ndarray  # (2, 3) local positions, inf for a remote at infinity

    @property
    def count(self) -> int:
        return len(self.positions)

    @cached_property
    def points(self) -> np.ndarray:
        """Local positions of the electrodes and the two remotes."""
        return np.vstack([self.local, self.remotes])

    @property
    def in_one_plane(self) -> bool:
        return bool(np.ptp(self.local[:, 1]) <= 0.5 * self.spacing)

    @property
    def kind(self) -> str:
        if self.buried.any():
            return "boreholes"
        return "scattered" if self.lattice is None else "line" if len(self.lattice) == 1 else "grid"

    def to_numbers(self, arrays: np.ndarray) -> np.ndarray:
        """Indices as files have them: from 1, with 0 for a remote."""
        return np.where(arrays < self.count, arrays + 1, 0).astype(np.int32)

    def from_numbers(self, numbers: np.ndarray, source: str) -> np.ndarray:
        if (unknown := np.argwhere(numbers > self.count)).size:
            row, column = unknown[0]
            raise InputError(
                f"{source}: reading {row + 1} names electrode {numbers[row, column]}, "
                f"but the layout has electrodes 1 to {self.count}"
            )
        arrays = np.where(numbers > 0, numbers - 1, self.count + np.array([0, 0, 1, 1])).astype(np.int32)
        if np.isinf(self.remotes).all():  # then reciprocity holds whichever remote an array uses
            poles = np.flatnonzero((numbers[:, 1::2] == 0).all(axis=1))
            arrays[poles, ::2] = np.sort(arrays[poles, ::2], axis=1)
            arrays[(arrays > self.count) & ((numbers == 0).sum(axis=1) == 1)[:, None]] = self.count
        return arrays


def check_positions(positions: np.ndarray, source: str) -> None:
    if len(positions) < 4:
        raise InputError(f"{source}: a survey needs at least 4 electrodes, not {len(positions)}")
    if (bad := np.flatnonzero(~(np.abs(positions) < 1e9).all(axis=1))).size:
        raise InputError(f"{source}: electrode {bad[0] + 1} has NaN or an endless coordinate: {positions[bad[0]]}")
    distances, neighbours = cKDTree(positions).query(positions, 2)
    if (close := np.flatnonzero(distances[:, 1] <= max(1e-6, 1e-3 * np.median(distances[:, 1])))).size:
        first, second = sorted(neighbours[close[0]] + 1)
        place = ", ".join(f"{value:.10g}" for value in positions[close[0]])
        raise InputError(f"{source}: electrodes {first} and {second} are coincident, at ({place}); remove or move one")
