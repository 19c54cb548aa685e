"""Exact updates within a pool, while the tables stay as they were at the start of the round.

Adding an array of variance d (or dropping one, with −d) changes the tables by

    V ← V − α a aᵀ      U ← U − a hᵀ − h aᵀ

where a = Vc, α = 1 / (d + cᵀVc) and h = α (Uc − α (cᵀUc) a / 2). The round's a, h and α are kept,
and correct each later column.
"""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, to_device, to_host
from hpc_erto.compute.kernels.cuda import launch
from hpc_erto.compute.kernels.jit import helper, kernel, subroutine
from hpc_erto.compute.kernels.pair_index import PairIndex, entry, position
from hpc_erto.compute.kernels.simd import load, prefetch, splat, store, total

WIDE = (0, 0, 0, 0)
"""Columns are streamed four values at a time, whatever the number of blocks."""


class PoolArrays(NamedTuple):
    """A pool's arrays, and what the steps change. The first two may be on a GPU, and then have one scenario."""

    tables: Array  # (scenarios, any)
    forms: Array  # (scenarios, arrays, 2, blocks): cᵀVc and cᵀUc
    variances: np.ndarray  # (scenarios, arrays): d = σ² / images, and −d for an array that is chosen
    codes: np.ndarray  # (arrays, 4) int32: of their pairs in the tables
    electrodes: np.ndarray  # (arrays, 4) int32
    images: np.ndarray  # the readings of each
    status: np.ndarray  # by electrode, as in `Scoring`
    penalty: np.ndarray
    mirrors: np.ndarray  # (blocks, electrodes) int32


class Steps(NamedTuple):
    """A round's steps, which are fixed beforehand so that a GPU takes them without waiting for the host.

    One that adds takes the best gain per reading, after the penalty, that leaves the design within its limit. One that
    drops takes the least loss per reading, if the design is beyond its limit. A step may so find nothing to do.
    """

    adding: np.ndarray  # bool
    limits: np.ndarray  # readings
    least: np.ndarray  # the score that a step must exceed


class _Scratch(NamedTuple):
    history: np.ndarray  # (scenarios, steps + 1, 2, rows × blocks in fours): a and h
    alphas: np.ndarray  # (scenarios, steps + 1, blocks)
    factors: np.ndarray  # (steps + 1, 12)
    by_code: np.ndarray
    offsets: np.ndarray  # (arrays, 4), in `by_code`
    changes: np.ndarray  # by array: what adding it, or dropping it, would do to the quality
    weights: np.ndarray  # by array: from its change to its score


@subroutine
def _table_column(tables: np.ndarray, index: PairIndex, codes: np.ndarray, column: np.ndarray) -> None:
    """Write Vc into column[0] and Uc into column[1], as (rows, blocks), for the array with these pair codes."""
    blocks = len(index.lanes)
    for row in range(len(index.row_start)):
        ahead = 4 * min(row + 12, len(index.row_start) - 1)  # above the diagonal, each entry is on another page
        for j in range(4):
            prefetch(tables, position(index, codes[j], ahead) * 2 * blocks)
        v1, u1 = entry(tables, index, codes[0], 4 * row)
        v2, u2 = entry(tables, index, codes[1], 4 * row)
        v3, u3 = entry(tables, index, codes[2], 4 * row)
        v4, u4 = entry(tables, index, codes[3], 4 * row)
        store(column, row * blocks, (v1 - v2) + (v4 - v3))
        store(column, column.shape[1] + row * blocks, (u1 - u2) + (u4 - u3))


@helper
def _dot(vectors: np.ndarray, offset: int, index: PairIndex, codes: np.ndarray) -> Any:
    """Return cᵀx in each block, for the x of (rows, blocks) at an offset."""
    lanes = index.lanes
    blocks = len(index.lanes)
    result = splat(0.0, lanes)
    for j in range(4):
        sign = load(index.characters, (codes[j] & 3) * blocks, lanes)
        term = sign * load(vectors, offset + (codes[j] >> 2) * blocks, lanes)
        result = result + term if j == 0 or j == 3 else result - term
    return result


@subroutine
def _correct_column(
    history: np.ndarray, alphas: np.ndarray, step: int, index: PairIndex, codes: np.ndarray, factors: np.ndarray
) -> None:
    """Bring history[step], a column of the round's first tables, up to date with the earlier steps."""
    lanes = index.lanes
    blocks = len(index.lanes)
    length = history.shape[2]
    for past in range(step + step % 2):
        along_a = along_h = splat(0.0, lanes)
        if past < step:
            along_a = _dot(history, 2 * past * length, index, codes)
            along_h = _dot(history, (2 * past + 1) * length, index, codes)
        for lane in range(0, 4, blocks):
            store(factors, 12 * past + lane, along_a * load(alphas, past * blocks, lanes))
            store(factors, 12 * past + 4 + lane, along_a)
            store(factors, 12 * past + 8 + lane, along_h)
    own = 2 * step * length
    # Two steps at a time, and back and forth, so that the cache still holds the first ones read.
    couples = (step + 1) // 2
    for turn in range(couples):
        past = 2 * (turn if step % 2 else couples - 1 - turn)
        first = 2 * past * length
        second = 2 * (past + 1) * length
        at = 12 * past
        f1 = load(factors, at, WIDE)
        g1 = load(factors, at + 4, WIDE)
        k1 = load(factors, at + 8, WIDE)
        f2 = load(factors, at + 12, WIDE)
        g2 = load(factors, at + 16, WIDE)
        k2 = load(factors, at + 20, WIDE)
        for i in range(0, length, 4):
            a1 = load(history, first + i, WIDE)
            h1 = load(history, first + length + i, WIDE)
            a2 = load(history, second + i, WIDE)
            h2 = load(history, second + length + i, WIDE)
            v = load(history, own + i, WIDE)
            u = load(history, own + length + i, WIDE)
            store(history, own + i, v - f1 * a1 - f2 * a2)
            store(history, own + length + i, u - (k1 * a1 + g1 * h1) - (k2 * a2 + g2 * h2))


@subroutine
def _finish_step(
    history: np.ndarray,
    alphas: np.ndarray,
    step: int,
    index: PairIndex,
    codes: np.ndarray,
    signed_variance: float,
    by_code: np.ndarray,
) -> None:
    """Turn the columns Vc and Uc into a and h, and list both by pair code with their mirror signs."""
    lanes = index.lanes
    blocks = len(index.lanes)
    length = history.shape[2]
    own = 2 * step * length
    alpha = splat(1.0, lanes) / (splat(signed_variance, lanes) + _dot(history, own, index, codes))
    half = splat(0.5, lanes) * alpha * _dot(history, own + length, index, codes)
    store(alphas, step * blocks, alpha)
    for row in range(len(index.row_start)):
        a = load(history, own + row * blocks, lanes)
        h = alpha * (load(history, own + length + row * blocks, lanes) - half * a)
        store(history, own + length + row * blocks, h)
        for mirror in range(blocks):
            sign = load(index.characters, mirror * blocks, lanes)
            store(by_code, (row * blocks + mirror) * 2 * blocks, sign * a)
            store(by_code, (row * blocks + mirror) * 2 * blocks + blocks, sign * h)


@subroutine
def _update_forms(
    by_code: np.ndarray,
    alpha: np.ndarray,
    offsets: np.ndarray,
    signed_variances: np.ndarray,
    forms: np.ndarray,
    changes: np.ndarray,
    lanes: tuple[int, ...],
    kept: float,
) -> None:
    """Apply one step to a scenario's forms, and add their changes to the share of the others' that is `kept`."""
    blocks = len(lanes)
    scale = load(alpha, 0, lanes)
    for i in range(len(changes)):
        am = offsets[i, 0]
        an = offsets[i, 1]
        bm = offsets[i, 2]
        bn = offsets[i, 3]
        x = load(by_code, am, lanes) - load(by_code, an, lanes) + (load(by_code, bn, lanes) - load(by_code, bm, lanes))
        am = am + blocks
        an = an + blocks
        bm = bm + blocks
        bn = bn + blocks
        y = load(by_code, am, lanes) - load(by_code, an, lanes) + (load(by_code, bn, lanes) - load(by_code, bm, lanes))
        v = load(forms, 2 * i * blocks, lanes) - scale * x * x
        u = load(forms, (2 * i + 1) * blocks, lanes) - (x + x) * y
        store(forms, 2 * i * blocks, v)
        store(forms, (2 * i + 1) * blocks, u)
        changes[i] = kept * changes[i] + total(u / (splat(signed_variances[i], lanes) + v))


@subroutine
def _weigh(pool: PoolArrays, weights: np.ndarray) -> None:
    for i in range(len(weights)):
        new = 0
        for electrode in pool.electrodes[i]:
            new += pool.status[electrode]
        weights[i] = pool.penalty[new] / pool.images[i]


@subroutine
def _pick(pool: PoolArrays, work: _Scratch, adding: bool, room: int, least: float) -> int:
    """Return the array that a step takes, or −1."""
    pick = -1
    variances = pool.variances[0]
    if adding:
        for i in range(len(variances)):
            if work.changes[i] * work.weights[i] > least and variances[i] > 0 and pool.images[i] <= room:
                pick = i
                least = work.changes[i] * work.weights[i]
    elif room < 0:
        for i in range(len(variances)):
            if variances[i] < 0 and work.changes[i] > least * pool.images[i]:
                pick = i
                least = work.changes[i] / pool.images[i]
    return pick


@kernel
def _take_steps(pool: PoolArrays, index: PairIndex, steps: Steps, size: int, work: _Scratch, taken: np.ndarray) -> None:
    _weigh(pool, work.weights)
    flips = 0
    for step in range(len(steps.limits)):
        i = _pick(pool, work, steps.adding[step], steps.limits[step] - size, steps.least[step])
        if i < 0:
            continue
        taken[0, step] = i
        taken[1, step] = work.changes[i]
        size += pool.images[i] if steps.adding[step] else -pool.images[i]
        for scenario in range(len(pool.tables)):
            history = work.history[scenario]
            alphas = work.alphas[scenario]
            variances = pool.variances[scenario]
            _table_column(pool.tables[scenario], index, pool.codes[i], history[flips])
            _correct_column(history, alphas, flips, index, pool.codes[i], work.factors)
            _finish_step(history, alphas, flips, index, pool.codes[i], variances[i], work.by_code)
            variances[i] *= -1
            forms = pool.forms[scenario]
            kept = 1.0 if scenario else 0.0
            _update_forms(work.by_code, alphas[flips], work.offsets, variances, forms, work.changes, index.lanes, kept)
        flips += 1
        new = 0
        for electrode in pool.electrodes[i]:
            new += pool.status[electrode]
            for mirror in pool.mirrors:
                pool.status[mirror[electrode]] = 0
        if new and pool.penalty[1] < 1:
            _weigh(pool, work.weights)


def changes_in(pool: PoolArrays) -> Array:
    """Return what adding each array, or dropping it if it is chosen, would do to the quality."""
    variances = to_device(namespace(pool.forms), pool.variances)
    return (pool.forms[:, :, 1] / (variances[:, :, None] + pool.forms[:, :, 0])).sum(axis=(0, 2))


def _on_host(pool: PoolArrays, index: PairIndex, steps: Steps, size: int, taken: np.ndarray) -> None:
    blocks = len(index.lanes)
    entries = len(index.row_start) * blocks
    shape = len(pool.tables), len(steps.limits) + 1
    work = _Scratch(
        history=np.zeros((*shape, 2, -(-entries // 4) * 4)),
        alphas=np.zeros((*shape, blocks)),
        factors=np.zeros((shape[1], 12)),
        by_code=np.zeros(entries * 2 * blocks),
        offsets=((pool.codes >> 2) * blocks + (pool.codes & 3)) * np.int32(2 * blocks),
        changes=changes_in(pool),
        weights=np.empty(len(pool.codes)),
    )
    _take_steps(pool, index, steps, size, work, taken)


def _on_gpu(pool: PoolArrays, index: PairIndex, steps: Steps, size: int, taken: Array) -> None:
    xp = namespace(pool.tables)
    changes = changes_in(pool)
    tables, forms, variances, codes, electrodes, images, status, penalty, mirrors = (to_device(xp, a) for a in pool)
    row_start, readings = (to_device(xp, values, np.int64) for values in (index.row_start, np.array([size])))
    count = len(codes)
    blocks = len(index.lanes)
    total_steps = len(steps.limits)
    entries = len(row_start) * blocks
    history = xp.zeros((total_steps, 2, entries))
    alphas = xp.zeros((total_steps, blocks))
    along = xp.zeros((total_steps, 2, blocks))
    column = xp.empty((2, entries))
    scores = xp.empty(count)
    for step, (adding, limit, least) in enumerate(zip(*(values.tolist() for values in steps), strict=True)):
        state = changes, variances, electrodes, images, status, penalty, readings
        launch(xp, "pool_scores", count, *state, adding, limit, least, scores)
        choice = scores, scores.argmax(), codes, blocks, entries, step, history
        launch(xp, "pool_overlaps", 2 * blocks * step, *choice, along)
        launch(xp, "pool_column", entries, *choice, tables, row_start, alphas, along, column)
        launch(xp, "pool_step", entries, *choice, column, variances, alphas)
        launch(xp, "pool_update", count, *choice, alphas, forms, *state, mirrors, len(status), total_steps, taken)


def take_steps(pool: PoolArrays, index: PairIndex, steps: Steps, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the arrays that the steps add or drop in turn, from a design of so many readings, and each one's change.

    This uses up the pool.
    """
    xp = namespace(pool.tables)
    taken = xp.full((2, len(steps.limits)), -1.0)
    if len(pool.codes):
        (_on_host if xp is np else _on_gpu)(pool, index, steps, size, taken)
    picks, changes = to_host(taken)
    return picks[picks >= 0].astype(np.int64), changes[picks >= 0]
