"""Repeating a design as its spread is moved along a line, or sideways across a grid."""

from typing import NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import array_keys
from hpc_erto.survey.layout import Layout


class Rolling(NamedTuple):
    positions: int
    shift: int


def stride(layout: Layout, options: Rolling) -> np.ndarray:
    """The move from one position to the next, in local coordinates: `shift` electrodes, or `shift` lines."""
    axis = int(layout.kind == "grid")
    steps = np.diff(np.unique(layout.local[:, axis]))
    if layout.kind not in ("line", "grid") or np.ptp(steps) > 1e-3 * layout.spacing or np.ptp(layout.local[:, 2]):
        raise InputError("[roll_along] needs an evenly spaced line or grid on flat ground")
    return np.eye(3)[axis] * options.shift * steps.mean()


def roll(layout: Layout, options: Rolling, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All electrodes, numbered on from the first spread's; the readings; and each reading's position from 1.

    A reading that an earlier position has already made is left out.
    """
    points = (layout.local + np.arange(options.positions)[:, None, None] * stride(layout, options)).reshape(-1, 3)
    _, first, group = np.unique(
        (points / layout.spacing).round(3) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    renumbered = (np.argsort(np.argsort(first))[group.ravel()] + 1).reshape(options.positions, -1)
    if len(first) >= 2**15:
        raise InputError(f"[roll_along] would use {len(first):,} electrode places; the limit is {2**15 - 1:,}")
    readings = np.concatenate([np.append(0, spread)[numbers] for spread in renumbered])
    positions = np.repeat(np.arange(1, options.positions + 1), len(numbers))
    _, earliest, same = np.unique(array_keys(readings), return_index=True, return_inverse=True)
    new = positions == positions[earliest][same]
    return layout.frame.to_world(points[np.sort(first)]), readings[new], positions[new]
