"""Which pairs get a row of S. On a large layout only near ones do, so that memory grows like the electrodes."""

import numpy as np

from hpc_erto.candidates.sampling import distances_between

# Time and memory grow in proportion to the pairs. Leaving out half of a grid's pairs costs some 4 % of S_r.
ALL_PAIRS = 170_000  # up to this many, every pair has a row
_PER_ELECTRODE = 120  # pairs within the reach, on a larger layout
_SPARSE_SHARE = 0.3  # of the electrodes, evenly spread, whose pairs have rows at any distance
_MOST_SPARSE = 300


def affordable_reach(points: np.ndarray, measurable: np.ndarray) -> float | None:
    """Return the metres within which pairs can have a row of S, or None where every pair can."""
    wanted = _PER_ELECTRODE * (len(points) - 2)
    if measurable.sum() // 2 <= max(ALL_PAIRS, wanted):
        return None
    return float(f"{np.partition(distances_between(points)[np.triu(measurable)], wanted)[wanted]:.3g}")


def searched_pairs(points: np.ndarray, measurable: np.ndarray, reach: float | None) -> np.ndarray:
    """Return a flag for each pair that is within the reach, or is one of some long ones that keep the depth."""
    if reach is None:
        return measurable
    count = len(points) - 2
    distances = distances_between(points)
    sparse = np.zeros(count + 2, bool)
    gaps = np.where(measurable[:count].any(axis=1), np.inf, -np.inf)
    for _ in range(min(_MOST_SPARSE, int(_SPARSE_SHARE * count))):
        farthest = gaps.argmax()
        sparse[farthest] = True
        gaps = np.minimum(gaps, distances[farthest, :count])
    return measurable & ((distances <= reach * 1.000001) | np.outer(sparse, sparse))
