"""Candidate families that are patterns on a line or a grid (Loke et al. 2010 and 2014).

A pattern places four electrodes at increasing stations, each on a line given relative to the first one's.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import combinations

import numpy as np

from hpc_erto.survey.arrays import stack

Offsets = tuple[int, int, int, int]
_ALPHA_ORDER, _BETA_ORDER = [0, 3, 1, 2], [0, 1, 2, 3]  # stations as A M N B, and as A B M N
_QUADRUPLE = (0, 1, 2, 3)


def _both_ways(shapes: list[Offsets], distances: range) -> list[tuple[int, ...]]:
    steps = [sign * distance for distance in distances for sign in (1, -1)]
    return sorted({(0, 0, 0, 0)} | {tuple(step * line for line in shape) for shape in shapes for step in steps})


@lru_cache(maxsize=2)
def _stations(first: int, count: int) -> np.ndarray:
    rest = np.array(list(combinations(range(first + 1, count), 3)), np.int32).reshape(-1, 3)
    return np.column_stack([np.full(len(rest), first, np.int32), rest])


def _chunk(
    lattice: np.ndarray, alpha: list, beta: list, tallest: int, turned: bool, first: int, line: int
) -> np.ndarray:
    """The arrays whose first electrode is at one station of one line."""
    lines, count = lattice.shape
    stations = _stations(first, count)
    parts = []
    for patterns, order in ((alpha, _ALPHA_ORDER), (beta, _BETA_ORDER)):
        for offsets in patterns:
            if not 0 <= line + min(offsets) <= line + max(offsets) < lines:
                continue
            chosen = stations
            if turned and len(set(offsets)) == 4:  # evenly spaced diagonals belong to both directions
                chosen = stations[np.ptp(np.diff(stations), axis=1) > 0]
            parts.append(lattice[line + np.array(offsets), chosen][:, order])
    for top in range(line + 1, min(line + tallest + 1, lines)):  # equatorial dipoles, across the lines
        ends = np.broadcast_arrays(lattice[line, first], lattice[top, first], *lattice[[line, top], first + 1 :])
        parts.append(np.column_stack(ends))
    arrays = stack(parts)
    return arrays[(arrays >= 0).all(axis=1)]


def _chunks(
    lattice: np.ndarray, alpha: list, beta: list, tallest: int, turned: bool
) -> Iterator[Callable[[], np.ndarray]]:
    lines, count = lattice.shape
    chunk = partial(_chunk, lattice, alpha, beta, tallest, turned)
    return (partial(chunk, first, line) for first in range(count - 1) for line in range(lines))


def inline(lattice: np.ndarray) -> Iterator[Callable[[], np.ndarray]]:
    """Alpha and beta arrays along each line."""
    return _chunks(lattice, [(0, 0, 0, 0)], [(0, 0, 0, 0)], 0, False)


def restricted(lattice: np.ndarray) -> Iterator[Callable[[], np.ndarray]]:
    """Arrays within three adjacent lines: inline, offset by one or two, triple-line and equatorial."""
    alpha = _both_ways([(0, 1, 1, 0), (0, 2, 2, 0), (0, 1, 1, 2)], range(1, 2))
    beta = _both_ways([(0, 0, 1, 1), (0, 0, 2, 2), (0, 1, 1, 2)], range(1, 2))
    return _chunks(lattice, alpha, beta, 2, False)


def extended(lattice: np.ndarray) -> Iterator[Callable[[], np.ndarray]]:
    """Offset, triple-line, quadruple-line and equatorial arrays at any line distance, along x and along y."""
    for turned, grid in ((False, lattice), (True, lattice.T)):
        alpha = _both_ways([(0, 1, 1, 0), (0, 1, 1, 2), _QUADRUPLE], range(1, len(grid)))
        beta = _both_ways([(0, 0, 1, 1), (0, 1, 1, 2), _QUADRUPLE], range(1, len(grid)))
        yield from _chunks(grid, alpha, beta, len(grid), turned)
