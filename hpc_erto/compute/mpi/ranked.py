"""Scored keys, which ranks merge."""

import numpy as np

RANKED = np.dtype([("score", np.float64), ("key", np.int64)])
"""A scored item. Ties go to the lower key, so that no result depends on how items are dealt out."""


def best(ranked: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` highest of an array of RANKED, best first."""
    if len(ranked) > count:
        ranked = ranked[ranked["score"] >= np.partition(ranked["score"], -count)[-count]]
    return ranked[np.lexsort((ranked["key"], -ranked["score"]))[:count]]


def ranked_keys(scores: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the keys with their scores, as an array of RANKED."""
    return np.rec.fromarrays([scores, keys], RANKED).view(RANKED, np.ndarray)
