"""Holding a GPU to the CPU before a job relies on it: every kernel and dense operation, on small seeded arrays."""

from itertools import combinations, product

import numpy as np

from hpc_erto.compute.arrays import Array, ArrayModule, to_device, to_host
from hpc_erto.compute.kernels import factors, fields, gathering, pool, tables
from hpc_erto.compute.kernels.noise import RowNoise
from hpc_erto.compute.kernels.pair_index import packed_index, table_entries
from hpc_erto.compute.linalg import dense

_SIZE = 40
_TOLERANCES = {"d": 1e-9, "f": 1e-4}  # of the largest value, by precision


def _dense(xp: ArrayModule, random: np.random.Generator) -> dict[str, Array]:
    found = {}
    for dtype in (np.float32, np.float64):
        rows = to_device(xp, random.standard_normal((2 * _SIZE, _SIZE)), dtype)
        factor = dense.cholesky(dense.plus_diagonal(dense.gram(rows), 1.0))
        found[f"a product in {dtype.__name__}"] = rows @ rows.T
        found[f"a factorisation in {dtype.__name__}"] = dense.solve_lower(factor, rows.T.copy())
        found[f"eigenvalues in {dtype.__name__}"] = dense.eigh(dense.gram(rows))[0]
        terms = random.integers(_SIZE, size=(5, 4))
        for out in (np.float32, np.float64):
            found[f"sums of rows, from {dtype.__name__} to {out.__name__}"] = gathering.sum_rows(
                rows, terms, terms / 7, out
            )
    return found


def _sensitivities(xp: ArrayModule, random: np.random.Generator) -> dict[str, Array]:
    found = {}
    for planar in (False, True):
        places = random.random((2, _SIZE, 3)) * [1, not planar, 1]
        poles = fields.Poles.of(places[0], 2 - places[0, :, 2], random.random(_SIZE), planar).on(xp)
        wavenumbers = random.random((2, 2)) if planar else fields.IN_SPACE
        starts = len(wavenumbers) * np.arange(_SIZE + 1)
        elements = random.integers(_SIZE, size=(_SIZE, 6)), random.random((_SIZE, 3, 6))
        arrays = places[1] - [0, 0, 2], random.random(_SIZE), starts, *elements
        points = fields.Points(*(to_device(xp, array) for array in arrays))
        secondary = to_device(xp, random.random((len(wavenumbers), _SIZE, _SIZE)), np.float32)
        grams = xp.zeros((2, _SIZE, _SIZE))
        fields.field_grams(poles, points, starts, np.array([0, 5, _SIZE]), to_device(xp, wavenumbers), secondary, grams)
        found["fields in a section" if planar else "fields in space"] = grams
    for dtype in (np.float32, np.float64):
        forms = xp.zeros((2, 8), dtype)
        readings = random.integers(_SIZE + 1, size=(20, 4))
        factors.add_forms(factors.factorised(grams), slice(0, 2), readings, random.random(20), forms)
        found[f"rows from factors in {dtype.__name__}"] = forms.astype(np.float32)
    return found


def _scores(xp: ArrayModule, random: np.random.Generator) -> dict[str, Array]:
    """Score and select among the arrays of eight electrodes, in tables of one block."""
    codes = np.zeros((8, 8), np.int32)
    codes[np.triu_indices(8, 1)] = 4 * np.arange(28)
    index = packed_index(codes + codes.T, 28, np.ones((1, 1)))
    sides = random.standard_normal((2, 28, _SIZE))
    packed = xp.zeros(2 * table_entries(28))
    tables.store_tile(packed, index, to_device(xp, sides @ sides.transpose(0, 2, 1)), 0, 0, True)
    arrays = np.array(
        [(*ab, *mn) for ab, mn in product(combinations(range(4), 2), combinations(range(4, 8), 2))], np.int32
    )
    heads = np.column_stack([arrays[:, :3], 0 * arrays[:, 0], 1 + 0 * arrays[:, 0]]).astype(np.int16)
    noise = RowNoise(random.random((8, 8)), random.random(8), 1.0)
    scoring = tables.Scoring(np.arange(8) % 2, 0.9 ** np.arange(5), 1.0)
    best = tables.best_candidates(packed, index, noise, scoring, heads, 1 << arrays[:, 3].astype(np.int64), 10)
    own = np.ascontiguousarray(index.codes[arrays[:, [0, 0, 1, 1]], arrays[:, [2, 3, 2, 3]]])
    forms = tables.quadratic_forms(packed, index, own)
    rules = np.ones(len(arrays), np.int64), scoring.status.copy(), scoring.penalty, np.arange(8, dtype=np.int32)[None]
    pooled = pool.PoolArrays(packed[None], forms[None], noise.deviations(arrays)[None] ** 2, own, arrays, *rules)
    steps = pool.Steps(np.arange(6) < 5, np.array([4, 4, 4, 4, 4, 0]), np.full(6, -np.inf))
    return {"scores": best["score"], "a selection": np.concatenate(pool.take_steps(pooled, index, steps, 0))}


def trial(xp: ArrayModule) -> dict[str, np.ndarray]:
    """Return what each operation gives with arrays of this module."""
    found: dict[str, Array] = {}
    for operations in (_dense, _sensitivities, _scores):
        found |= operations(xp, np.random.default_rng(0))
    return {name: to_host(values) for name, values in found.items()}


def require_agreement(cupy: ArrayModule) -> None:
    """Raise ArithmeticError unless the GPU's trial is the CPU's. Whatever CuPy raises meanwhile is passed on."""
    found = trial(cupy)
    for name, expected in trial(np).items():
        tolerance = _TOLERANCES[expected.dtype.char] * np.abs(expected).max()
        if found[name].shape != expected.shape or not np.abs(found[name] - expected).max() <= tolerance:
            raise ArithmeticError(f"it disagrees with the CPU in {name}")
