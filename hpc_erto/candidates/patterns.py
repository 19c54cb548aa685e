"""Candidate families that are patterns on a line or a grid (Loke et al. 2010 and 2014).

A pattern places four electrodes at increasing stations, each on a line given relative to the first one's.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import helper
from hpc_erto.survey.arrays import stack

Offsets = tuple[int, int, int, int]
_ALPHA_ORDER = [0, 3, 1, 2]  # stations as A M N B
_BETA_ORDER = [0, 1, 2, 3]  # as A B M N
_QUADRUPLE = (0, 1, 2, 3)


def _both_ways(shapes: Iterable[Offsets], distances: range) -> list[tuple[int, ...]]:
    steps = [sign * distance for distance in distances for sign in (1, -1)]
    return sorted({(0, 0, 0, 0)} | {tuple(step * line for line in shape) for shape in shapes for step in steps})


@lru_cache(maxsize=2)
def _stations(first: int, count: int) -> np.ndarray:
    later = np.arange(first + 1, count, dtype=np.int32)
    rising = later[:, None] < later
    rest = later[np.argwhere(rising[:, :, None] & rising)]
    return np.column_stack([np.full(len(rest), first, np.int32), rest])


def _chunk(
    lattice: np.ndarray, alpha: list, beta: list, tallest: int, turned: bool, first: int, line: int
) -> np.ndarray:
    """Return the arrays whose first electrode is at one station of one line."""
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


class Patterns(NamedTuple):
    """Shapes that are taken to either side of each line, beside the alpha and beta arrays along it."""

    alpha: tuple[Offsets, ...] = ()
    beta: tuple[Offsets, ...] = ()
    widest: int = 1  # shapes are also stretched across the lines, up to this many times
    tallest: int = 0  # lines that an equatorial dipole may cross
    turned: bool = False  # all of it along y as well


_ANY = 4096
INLINE = Patterns()
RESTRICTED = Patterns(((0, 1, 1, 0), (0, 2, 2, 0), (0, 1, 1, 2)), ((0, 0, 1, 1), (0, 0, 2, 2), (0, 1, 1, 2)), tallest=2)
EXTENDED = Patterns(
    ((0, 1, 1, 0), (0, 1, 1, 2), _QUADRUPLE), ((0, 0, 1, 1), (0, 1, 1, 2), _QUADRUPLE), _ANY, _ANY, True
)


def chunks(patterns: Patterns, lattice: np.ndarray) -> Iterator[Callable[[], np.ndarray]]:
    """Give functions that between them list every array of the patterns once, in pieces by their first electrode."""
    for turned in (False, True) if patterns.turned else (False,):
        grid = lattice.T if turned else lattice
        lines, count = grid.shape
        distances = range(1, min(patterns.widest + 1, lines))
        alpha, beta = (_both_ways(shapes, distances) for shapes in (patterns.alpha, patterns.beta))
        chunk = partial(_chunk, grid, alpha, beta, patterns.tallest, turned)
        yield from (partial(chunk, first, line) for first in range(count - 1) for line in range(lines))


class Stencil(NamedTuple):
    """A stencil holds patterns on a lattice, as kernels read them."""

    places: np.ndarray  # (electrodes, 2): station and line
    shapes: np.ndarray  # (shapes, 5): 0 for alpha or 1 for beta, and the four lines
    widest: int
    tallest: int
    directions: int  # 0 admits any four electrodes

    @classmethod
    def of(cls, patterns: Patterns | None, lattice: np.ndarray | None, count: int) -> "Stencil":
        """Return the stencil of patterns on a (lines, stations) lattice of `count` electrodes."""
        places = np.zeros((count, 2), np.int64)
        if patterns is None or lattice is None:
            return cls(places, np.empty((0, 5), np.int64), 0, 0, 0)
        places[lattice[lattice >= 0]] = np.argwhere(lattice >= 0)[:, ::-1]
        shapes = [(0, *shape) for shape in patterns.alpha] + [(1, *shape) for shape in patterns.beta]
        directions = 2 if patterns.turned else 1
        return cls(places, np.array(shapes, np.int64).reshape(-1, 5), patterns.widest, patterns.tallest, directions)


@helper
def _fits_along(stencil: Stencil, along: int, a: int, b: int, m: int, n: int) -> bool:
    at = stencil.places
    across = 1 - along
    if at[a, along] == at[b, along] and at[m, along] == at[n, along]:
        height = abs(at[a, across] - at[b, across])
        level = at[a, across] + at[b, across] == at[m, across] + at[n, across]
        return level and height == abs(at[m, across] - at[n, across]) and height <= stencil.tallest
    if at[a, along] > at[b, along]:
        a, b = b, a
    if at[m, along] > at[n, along]:
        m, n = n, m
    if at[a, along] > at[m, along]:
        a, b, m, n = m, n, a, b
    if at[a, along] < at[m, along] < at[n, along] < at[b, along]:
        kind = 0
        second = m
        third = n
        fourth = b
    elif at[a, along] < at[b, along] < at[m, along] < at[n, along]:
        kind = 1
        second = b
        third = m
        fourth = n
    else:
        return False
    first = at[a, across]
    p = at[second, across] - first
    q = at[third, across] - first
    r = at[fourth, across] - first
    if p == 0 and q == 0 and r == 0:
        return True
    for shape in stencil.shapes:
        step = q // shape[3]  # the third electrode is off the line in every shape
        stretched = step * shape[2], step * shape[3], step * shape[4]
        if shape[0] == kind and abs(step) <= stencil.widest and (p, q, r) == stretched:
            return True
    return False


@helper
def fits(stencil: Stencil, a: int, b: int, m: int, n: int) -> bool:
    """Return whether this array is one that `chunks` lists."""
    found = stencil.directions == 0
    for along in range(stencil.directions):
        found = found or _fits_along(stencil, along, a, b, m, n)
    return found
