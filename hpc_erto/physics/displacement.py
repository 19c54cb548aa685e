"""What readings gain when electrodes are off their places, by up to about half a spacing.

The first order is the potentials' gradient. Beyond it, a pair's potential is taken to fall off along the line between
them as the ground's potentials do at that distance, with a slope in proportion to r^(−q). In a half-space q is 2.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import boxcox

from hpc_erto.survey.arrays import pole_terms
from hpc_erto.survey.layout import nearest_spacing

MISSED_SHARE = 0.06  # of the effect of half a spacing, over layers
_FITTED_WITHIN = 8.0  # spacings
_EXPONENTS = (1.0, 5.0)  # the least and the most q
_CLOSEST = 0.1  # the share of their distance that two electrodes keep


class Displaced(NamedTuple):
    """The effect of the electrodes' shifts on some readings."""

    gains: np.ndarray  # ohm by reading
    slopes: Any  # the sparse (axes × places, readings) derivatives by the shifts, in ohm per metre


def _exponents(points: np.ndarray, gradients: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return q at these distances, from a parabola through ln slope against ln r over all near pairs."""
    spacing = nearest_spacing(points)
    offsets = points[:, None] - points
    apart = np.linalg.norm(offsets, axis=2) / spacing
    falls = -np.einsum("xya,xya->xy", gradients, offsets)
    near = (falls > 0) & (apart < _FITTED_WITHIN)
    powers = np.vander(np.log(apart[near]), 3) / apart[near, None]
    beyond_half_space = np.log(falls[near] * apart[near])
    square, linear, _ = np.linalg.lstsq(powers, beyond_half_space / apart[near], rcond=1e-3)[0]
    return (2 - linear - 2 * square * np.log(distances / spacing).clip(0, np.log(_FITTED_WITHIN))).clip(*_EXPONENTS)


def displaced(points: np.ndarray, gradients: np.ndarray, shifts: np.ndarray, arrays: np.ndarray) -> Displaced:
    """Return the effect of (places, axes) shifts in metres on (n, 4) arrays of those places, where −1 is at infinity.

    `gradients` holds at [x, y] the derivatives of the pair's resistance by the place of x.
    """
    x, y, signs = pole_terms(arrays)
    readings, terms = np.nonzero((x >= 0) & (y >= 0))
    x = x[readings, terms]
    y = y[readings, terms]
    signs = signs[terms]
    by_x = gradients[x, y]
    by_y = gradients[y, x]
    gains = (by_x * shifts[x] + by_y * shifts[y]).sum(axis=1)
    if shifts.any():
        before = points[x] - points[y]
        after = before + shifts[x] - shifts[y]
        distances = np.linalg.norm(before, axis=1).clip(1e-12)
        ratios = (np.linalg.norm(after, axis=1) / distances).clip(_CLOSEST)
        exponents = _exponents(points, gradients, distances)
        radial = ((by_x - by_y) * before).sum(axis=1) / 2
        gains += radial * (boxcox(ratios, 1 - exponents) - (before * (after - before)).sum(axis=1) / distances**2)
        bend = (radial / distances**2)[:, None] * (after * ratios[:, None] ** (-1 - exponents[:, None]) - before)
        by_x += bend
        by_y -= bend
    entries = (np.append(x, y), np.tile(readings, 2))
    slopes = np.vstack([by_x, by_y]).T * np.tile(signs, 2)
    by_axis = [sparse.csr_matrix((along, entries), (len(points), len(arrays))) for along in slopes]
    return Displaced(np.bincount(readings, signs * gains, len(arrays)), sparse.vstack(by_axis, "csr"))
