"""Repeating a design as its spread is moved along a line, or sideways across a grid."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import stack
from hpc_erto.survey.layout import Layout, nearest_spacing
from hpc_erto.survey.sequence import Sequence

_SAME_PLACE = 0.02  # spacings


class Rolling(NamedTuple):
    """The spread stands at so many positions, and moves by `shift` electrodes, or a grid's lines, between them."""

    positions: int
    shift: int
    remotes_move: bool | None = None  # placed remotes go along with it; None where the job does not say


class Spread(NamedTuple):
    """A spread is the cable at one position, with what is measured there. Places are in the user's metres."""

    offset: np.ndarray  # (3,) from the first position
    remotes: np.ndarray  # (2, 3); inf at infinity
    sequence: Sequence  # on the cable's own electrodes, with its geometric factors


def stride(layout: Layout, options: Rolling) -> np.ndarray:
    """Return the (3,) move from one position to the next, in local metres."""
    axis = int(layout.kind == "grid")
    steps = np.diff(np.unique(layout.local[:, axis]))
    if layout.kind not in ("line", "grid") or np.ptp(steps) > 1e-3 * layout.spacing or np.ptp(layout.local[:, 2]):
        raise InputError("[roll_along] needs an evenly spaced line or grid on flat ground")
    return np.eye(3)[axis] * options.shift * steps.mean()


def spread_places(positions: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (places, 3) that electrodes stand at, the first spread's first, and each spread's indices into them.

    The second is (spreads, electrodes + 2), and ends in the remotes, which come after all the places.
    """
    points = (positions + offsets[:, None]).reshape(-1, 3)
    near = cKDTree(points).query_ball_point(points, _SAME_PLACE * nearest_spacing(positions))
    earliest = np.array([min(group) for group in near])
    earliest[: len(positions)] = np.arange(len(positions))
    first, indices = np.unique(earliest[earliest], return_inverse=True)
    if len(first) >= 2**15 - 1:
        raise InputError(f"[roll_along] would use {len(first):,} electrode places; the limit is {2**15 - 2:,}")
    remotes = np.tile(len(first) + np.arange(2), (len(offsets), 1))
    return points[first], np.hstack([indices.reshape(len(offsets), -1), remotes])


def whole_survey(positions: np.ndarray, spreads: list[Spread]) -> tuple[np.ndarray, Sequence]:
    """Return the (places, 3) of all the spreads, and all the readings on them, with their "position" from 1."""
    places, indices = spread_places(positions, np.array([spread.offset for spread in spreads]))
    sequences = [spread.sequence for spread in spreads]
    arrays = stack([own[sequence.arrays] for own, sequence in zip(indices, sequences, strict=True)])
    numbers = np.repeat(np.arange(1, len(spreads) + 1), list(map(len, sequences)))
    commands = np.concatenate([sequence.commands for sequence in sequences]) + numbers * len(arrays)
    return places, Sequence(arrays, commands, len(places), sequences[0].placed, {"position": numbers})
