"""The baseline: the papers' formula as dense BLAS-3 products, timed on a sample and extrapolated."""

import time

import numpy as np


def dense_seconds(cells: int, candidates: int, base: int, budget: int, step: float = 0.05) -> float:
    """Time to grow from `base` to `budget` arrays, scoring every candidate by Z = GB and Y = ZA in each iteration.

    Only the scoring is counted: not the sensitivities, the factorisations or the selection.
    """
    random = np.random.default_rng(0)
    sample = min(candidates, int(4e10 / cells**2))
    rows = random.random((sample, cells))
    weights = random.random(cells)
    inverse, normal = random.random((2, cells, cells))
    times = []
    for _ in range(2):
        start = time.perf_counter()
        z = rows @ inverse
        gains = (z * (rows - z @ normal)) @ weights / (1 + np.einsum("ij,ij->i", rows, z))
        times.append(time.perf_counter() - start)
    assert np.isfinite(gains).all()
    return min(times) * candidates / sample * np.ceil(np.log(budget / base) / np.log1p(step))
