"""Quadrature over a box or a simplex, for products of fields that fall as 1/r² from electrodes in or near it.

A box that holds an electrode is cut there, so that the electrode is a corner; a Duffy rule cancels the
singularity in it. Other boxes are halved until they are no larger than their distance from the nearest
electrode, and get a Gauss rule whose order along each axis follows from that distance.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from math import ceil, dist, log, sqrt

import numpy as np
from scipy import special

Point = tuple[float, ...]
Quadrature = tuple[np.ndarray, np.ndarray]  # points (3, n) and weights (n,)
_LOG_ACCURACY = log(3e4)
_DUFFY_ORDER = 6


@cache
def gauss(*orders: int) -> Quadrature:
    """Return the product Gauss-Legendre rule on the unit cube of as many dimensions as orders."""
    nodes, weights = zip(*(np.polynomial.legendre.leggauss(order) for order in orders), strict=True)
    points = np.array([axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij")])
    return (points + 1) / 2, np.prod(np.meshgrid(*weights, indexing="ij"), axis=0).ravel() / 2 ** len(orders)


@cache
def _duffy() -> Quadrature:
    """Return the unit cube as three pyramids with their apex at the origin."""
    (t, u, v), weights = gauss(_DUFFY_ORDER, _DUFFY_ORDER, _DUFFY_ORDER)
    pyramid = np.array([t, t * u, t * v])
    return np.hstack([np.roll(pyramid, shift, axis=0) for shift in range(3)]), np.tile(weights * t * t, 3)


@cache
def simplex_rule(dimensions: int, order: int, apex: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a collapsed Gauss rule on the reference simplex. With an `apex` from 0, it cancels 1/r² at that corner."""
    barycentric = np.ones((1, 1))
    weights = np.ones(1)
    for level in range(dimensions):
        power = 0 if apex >= 0 and level == dimensions - 1 else level
        nodes, factors = special.roots_sh_jacobi(order, power + 1, power + 1)
        barycentric = np.vstack([np.column_stack([t * barycentric, np.full(len(weights), 1 - t)]) for t in nodes])
        weights = np.outer(factors * nodes ** (level - power), weights).ravel()
    return np.roll(barycentric, apex + 1, axis=1)[:, 1:].T.copy(), weights


def _order(distance: float, size: float) -> int:
    ratio = 2 * distance / size
    return max(2 if ratio > 60 else 3, ceil(_LOG_ACCURACY / (2 * log(ratio + sqrt(ratio * ratio + 1)))))


def _boxes(
    low: Point, high: Point, electrodes: list[Point], far: float, strip: Point
) -> Iterator[tuple[Point, Point, Quadrature]]:
    """Give the pieces of a box as a corner, the signed sides from it, and a rule on the unit cube.

    The electrodes not listed are at least `far` away, and have their y within `strip`.
    """
    far = max(far, low[1] - strip[1], strip[0] - high[1])
    size = tuple(b - a for a, b in zip(low, high, strict=True))
    longest = max(size)
    distances = [dist(point, tuple(map(min, map(max, point, low), high))) for point in electrodes]
    nearest = min([far, *distances])
    if nearest >= 0.45 * longest:
        yield low, size, gauss(*(_order(nearest, side) for side in size))
        return
    axis = size.index(longest)
    cut = low[axis] + longest / 2
    if nearest == 0:
        apex = electrodes[distances.index(0)]
        if inner := [k for k in range(3) if low[k] < apex[k] < high[k]]:
            axis = inner[0]
            cut = apex[axis]
        elif longest <= 2.01 * min(size) and sorted([far, *distances])[1] >= 0.45 * longest:
            yield apex, tuple(size[k] if apex[k] == low[k] else -size[k] for k in range(3)), _duffy()
            return
    close = [point for point, distance in zip(electrodes, distances, strict=True) if distance <= nearest + 2 * longest]
    far = min(far, nearest + 2 * longest)
    yield from _boxes(low, (*high[:axis], cut, *high[axis + 1 :]), close, far, strip)
    yield from _boxes((*low[:axis], cut, *low[axis + 1 :]), high, close, far, strip)


@lru_cache(maxsize=512)
def _rule(size: Point, electrodes: tuple[Point, ...], far: float, strip: Point) -> Quadrature:
    points = []
    weights = []
    for corner, sides, (unit_points, unit_weights) in _boxes((0.0, 0.0, 0.0), size, list(electrodes), far, strip):
        points.append(np.array(corner)[:, None] + np.array(sides)[:, None] * unit_points)
        weights.append(abs(sides[0] * sides[1] * sides[2]) * unit_weights)
    return np.hstack(points), np.concatenate(weights)


def box_rule(low: np.ndarray, high: np.ndarray, electrodes: np.ndarray) -> Quadrature:
    """Return (3, n) points and (n,) weights for a box. Boxes that lie alike among the electrodes share the work."""
    unit = float((high - low).min())
    size = np.round((high - low) / unit, 9)
    offsets = (electrodes - low) / unit
    # An electrode a hair from a face counts as on it; resolving the gap would take endless halving.
    offsets = np.where(np.abs(offsets) < 1e-6, 0.0, np.where(np.abs(offsets - size) < 1e-6, size, offsets.round(9)))
    distances = np.linalg.norm(offsets - offsets.clip(0, size), axis=1)
    far = float(np.round(distances.min() + np.median(size), 6))
    along_strike = size[1] > 20 * max(size[0], size[2])
    strip = (offsets[:, 1].min(), offsets[:, 1].max()) if along_strike else (-np.inf, np.inf)
    points, weights = _rule(tuple(size.tolist()), tuple(map(tuple, offsets[distances < far].tolist())), far, strip)
    return low[:, None] + unit * points, unit**3 * weights
