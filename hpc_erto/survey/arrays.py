"""Four-electrode arrays as rows A, B, M, N of electrode indices."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

PAIR_SIGNS = (1.0, -1.0, -1.0, 1.0)
"""The signs of the pairs AM, AN, BM and BN in an array."""

KINDS = ("four-electrode", "pole-dipole", "pole-pole")
"""The kinds of array, by their number of remotes."""

GOLDEN = 0.6180339887
"""The fractional parts of its multiples spread any leading part of an order evenly."""


def to_keys(arrays: np.ndarray) -> np.ndarray:
    """Return one sortable integer for each row A, B, M, N."""
    wide = arrays.astype(np.int64)
    return wide[:, 0] << 48 | wide[:, 1] << 32 | wide[:, 2] << 16 | wide[:, 3]


def from_keys(keys: np.ndarray) -> np.ndarray:
    """Return the (n, 4) arrays that `to_keys` made these integers from."""
    return (keys[:, None] >> np.array([48, 32, 16, 0]) & 0xFFFF).astype(np.int32)


def rising(arrays: np.ndarray) -> np.ndarray:
    """Return the (n, 4) arrays with A < B and M < N, and with the same dipole carrying the current."""
    return np.sort(arrays.reshape(-1, 2, 2), axis=2).reshape(-1, 4)


def canonical(arrays: np.ndarray) -> np.ndarray:
    """Return the one form of each array under polarity and reciprocity: A < B, M < N and A < M."""
    a, b, m, n = arrays.T
    a, b, m, n = np.minimum(a, b), np.maximum(a, b), np.minimum(m, n), np.maximum(m, n)
    return np.where((a < m)[:, None], np.column_stack([a, b, m, n]), np.column_stack([m, n, a, b])).astype(np.int32)


def array_keys(arrays: np.ndarray) -> np.ndarray:
    """Return integers that are equal for arrays that measure the same thing: the keys of their `canonical` form."""
    a, b, m, n = arrays.T.astype(np.int64)
    current = np.minimum(a, b) << 16 | np.maximum(a, b)
    potential = np.minimum(m, n) << 16 | np.maximum(m, n)
    return np.where(current >> 16 < potential >> 16, current << 32 | potential, potential << 32 | current)


def distinct(arrays: np.ndarray) -> np.ndarray:
    """Return the first of each set of equivalent arrays, in their order."""
    return arrays[np.sort(np.unique(array_keys(arrays), return_index=True)[1])]


def stack(parts: list[np.ndarray]) -> np.ndarray:
    """Return lists of arrays as one (n, 4) list, which may be empty."""
    return np.concatenate([np.empty((0, 4), np.int32), *parts]).astype(np.int32)


def rows_of(sizes: Iterable[int]) -> list[np.ndarray]:
    """Return the rows that parts of these sizes take when they are stacked."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [np.arange(start, end) for start, end in pairwise(ends)]


def four_pairs(table: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return a table's entries for AM, AN, BM and BN, as (arrays, 4)."""
    return np.ascontiguousarray(table[arrays[:, [0, 0, 1, 1]], arrays[:, [2, 3, 2, 3]]])


def pairs_of(arrays: np.ndarray, size: int) -> np.ndarray:
    """Return a (size, size) table that flags the pairs AM, AN, BM and BN of any of the arrays."""
    table = np.zeros((size, size), bool)
    table[arrays[:, [0, 0, 1, 1]], arrays[:, [2, 3, 2, 3]]] = True
    return table


def pole_terms(arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (n, 4) current and potential electrodes of AM − AN − BM + BN, and those four signs."""
    return arrays[:, [0, 0, 1, 1]], arrays[:, [2, 3, 2, 3]], np.array([1.0, -1.0, -1.0, 1.0])


def superpose(table: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return AM − AN − BM + BN of a table by pair, such as the transfer resistances, for (n, 4) arrays."""
    am, an, bm, bn = np.moveaxis(four_pairs(table, arrays), 1, 0)
    return am - an - bm + bn


def geometric_factors(uniform: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return each array's geometric factor in metres, so that ρa = K R; it is infinite where there is no voltage.

        K = 1 / (u_AM − u_AN − u_BM + u_BN)

    `uniform` holds u, the transfer resistance of each pair of electrodes in ground of 1 Ωm. On a flat surface
    u = 1 / 2πr, which gives the usual formula (Loke et al. 2014, equation 5).
    """
    with np.errstate(divide="ignore"):
        return 1 / superpose(uniform, arrays)


def polarity(arrays: np.ndarray) -> np.ndarray:
    """Return ±1 for each array: its resistance over that of its canonical form."""
    return np.sign(arrays[:, 0] - arrays[:, 1]) * np.sign(arrays[:, 2] - arrays[:, 3])


def remotes_last(arrays: np.ndarray, count: int) -> np.ndarray:
    """Return the same arrays with the remote current electrode as B, and the remote potential electrode as N."""
    arrays = np.where((arrays[:, 2:] == count).any(axis=1)[:, None], arrays[:, [2, 3, 0, 1]], arrays)
    arrays = np.where((arrays[:, 0] >= count)[:, None], arrays[:, [1, 0, 2, 3]], arrays)
    return np.where((arrays[:, 2] >= count)[:, None], arrays[:, [0, 1, 3, 2]], arrays)


ALPHA, BETA, GAMMA = range(3)


def kinds(arrays: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each array's kind: ALPHA (one dipole within the other), BETA (apart) or GAMMA (interleaved).

    It is judged along the array's longest span. Arrays with a remote at infinity are BETA, or ALPHA where A lies
    between M and N.
    """
    places = np.where(np.isfinite(points), points, 1e9)[arrays]
    spans = (places[:, :, None] - places[:, None]).reshape(len(arrays), 16, 3)
    axis = spans[np.arange(len(arrays)), np.einsum("isk,isk->is", spans, spans).argmax(axis=1)]
    a, b, m, n = np.einsum("iek,ik->ei", places, axis)
    inside = ((m - a) * (m - b) < 0).astype(int) + ((n - a) * (n - b) < 0)
    return np.select([inside == 1, (inside == 2) | ((a - m) * (a - n) < 0)], [GAMMA, ALPHA], BETA)


def is_symmetric(arrays: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a flag for each array whose outer gaps are equal (Qu et al. 2026): AM = BN, or AN = BM."""
    places = np.where(np.isfinite(points), points, np.nan)
    offsets = places[arrays[:, [0, 0, 1, 1]]] - places[arrays[:, [2, 3, 2, 3]]]
    am, an, bm, bn = np.linalg.norm(offsets, axis=2).T
    return np.isclose(am, bn, rtol=1e-6, atol=0) | np.isclose(an, bm, rtol=1e-6, atol=0)


def median_depths(arrays: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the metres above which half of each surface array's signal arises in uniform ground (Edwards 1977)."""
    with np.errstate(invalid="ignore"):
        offsets = points[arrays[:, [0, 0, 1, 1]]] - points[arrays[:, [2, 3, 2, 3]]]
    distances = np.nan_to_num(np.linalg.norm(offsets, axis=2), nan=np.inf, posinf=np.inf)

    def from_below(depths: np.ndarray) -> np.ndarray:
        return (1 / np.hypot(distances, 2 * depths[:, None])) @ PAIR_SIGNS

    low = np.zeros(len(arrays))
    high = 2 * np.where(np.isfinite(distances), distances, 0.0).max(axis=1)
    whole = from_below(low)
    for _ in range(30):
        middle = (low + high) / 2
        deeper = from_below(middle) * whole > 0.5 * whole**2
        low = np.where(deeper, middle, low)
        high = np.where(deeper, high, middle)
    return low


def any_pole_pole(numbers: np.ndarray) -> bool:
    """Return whether any of the (n, 4) readings, numbered from 1 and with 0 for a remote, has both remotes."""
    return bool(((numbers == 0).sum(axis=1) == 2).any())
