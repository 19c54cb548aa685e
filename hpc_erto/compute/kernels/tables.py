"""Reading and writing the packed pair tables V and U, whose layout `PairIndex` describes."""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, to_device, to_host
from hpc_erto.compute.batches import batch_size, spans
from hpc_erto.compute.kernels.cuda import launch
from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.compute.kernels.noise import RowNoise, variance
from hpc_erto.compute.kernels.pair_index import PairIndex, entry, position
from hpc_erto.compute.kernels.simd import load, lowest_bit, prefetch, splat, store, total
from hpc_erto.compute.mpi.ranked import RANKED, best, ranked_keys
from hpc_erto.compute.threads import side_by_side, thread_count

BANNED = 5
_WORDS = 2048  # that are scored between two checks of the threshold
_DIPOLE_SLOTS = 67


class Scoring(NamedTuple):
    """A candidate's score is its gain in S_r, divided by a penalty for the electrodes that it would add.

        gain = Σ_j w_j ΔR_jj = cᵀUc / (σ² + cᵀVc)      V = S B Sᵀ      U = S B M B Sᵀ      M = λ (WC + CW) / 2
        score = gain / (1 + new electrodes)^β

    The gain is Loke et al. 2014, equations 3 and 4, for a row g = Sᵀc / σ whose c has four entries ±1, with W =
    diag(w). The penalty is that of Uhlemann et al. 2018. With mirror planes the gain is a sum over the blocks, and V
    counts once for each image.
    """

    status: np.ndarray  # (electrodes,): 0 in use, 1 not yet in use, BANNED
    penalty: np.ndarray  # (5,), by the number of new electrodes
    saturation: float  # 1 for the gain of adding an array, 0 for the gradient of S_r


@helper
def _cross(tables: np.ndarray, index: PairIndex, am: int, bm: int, an: int, bn: int) -> tuple[Any, Any]:
    """Return H_MN = (AM − BM)ᵀ T (AN − BN) for these pair codes, with T = V and T = U."""
    v1, u1 = entry(tables, index, am, an)
    v2, u2 = entry(tables, index, bm, bn)
    v3, u3 = entry(tables, index, am, bn)
    v4, u4 = entry(tables, index, bm, an)
    return (v1 - v3) + (v2 - v4), (u1 - u3) + (u2 - u4)


@helper
def _dipole_entry(tables: np.ndarray, index: PairIndex, a: int, b: int, m: int, n: int) -> tuple[Any, Any]:
    return _cross(tables, index, index.codes[a, m], index.codes[b, m], index.codes[a, n], index.codes[b, n])


@helper
def _diagonal(
    tables: np.ndarray, index: PairIndex, a: int, b: int, m: int, values: np.ndarray, owners: np.ndarray
) -> tuple[Any, Any]:
    """Return H_MM, computed once for each current dipole. Mirror images of B take turns, so it has several slots."""
    blocks = len(index.lanes)
    slot = np.intp(b % np.uintp(_DIPOLE_SLOTS)) * len(index.codes) + np.intp(m)
    dipole = np.intp(a) << 16 | np.intp(b)
    offset = slot * 2 * blocks
    if owners[np.uintp(slot)] != dipole:
        owners[np.uintp(slot)] = dipole
        v, u = _dipole_entry(tables, index, a, b, m, m)
        store(values, offset, v)
        store(values, offset + blocks, u)
    return load(values, offset, index.lanes), load(values, offset + blocks, index.lanes)


@helper
def _prefetch_word(tables: np.ndarray, index: PairIndex, head: np.ndarray, mask: int) -> None:
    """Start fetching a word's table entries. Scoring is too long a loop to have many cache misses under way."""
    a = np.uintp(head[0])
    b = np.uintp(head[1])
    m = np.uintp(head[2])
    am = index.codes[a, m]
    bm = index.codes[b, m]
    width = 2 * len(index.lanes)
    while mask:
        n = np.uintp(head[3] + lowest_bit(mask))
        mask &= mask - 1
        an = index.codes[a, n]
        bn = index.codes[b, n]
        prefetch(tables, position(index, am, an) * width)
        prefetch(tables, position(index, am, bn) * width)
        prefetch(tables, position(index, bm, an) * width)


@kernel
def _score_words(
    tables: np.ndarray,
    index: PairIndex,
    noise: RowNoise,
    scoring: Scoring,
    heads: np.ndarray,
    masks: np.ndarray,
    threshold: float,
    diagonal: np.ndarray,
    owners: np.ndarray,
    ranked: np.ndarray,
) -> int:
    """Score a shard's words, store those that reach the threshold in `ranked`, and return their number.

        gain = cᵀUc / (σ² + cᵀVc)      cᵀTc = H_MM + H_NN − 2 H_MN

    This is Loke et al. 2014, equations 3 and 4, by pairs; `Scoring` defines the terms.
    """
    lanes = index.lanes
    found = 0
    for word in range(len(masks)):
        a = np.uintp(heads[word, 0])
        b = np.uintp(heads[word, 1])
        m = np.uintp(heads[word, 2])
        status = scoring.status[a] + scoring.status[b] + scoring.status[m]
        if status >= BANNED:
            continue
        following = min(word + 1, len(masks) - 1)
        _prefetch_word(tables, index, heads[following], masks[following])
        saturation = splat(scoring.saturation * heads[word, 4], lanes)
        v_mm, u_mm = _diagonal(tables, index, a, b, m, diagonal, owners)
        mask = masks[word]
        while mask:
            n = np.uintp(heads[word, 3] + lowest_bit(mask))
            mask &= mask - 1
            new = status + scoring.status[n]
            if new >= BANNED:
                continue
            v_nn, u_nn = _diagonal(tables, index, a, b, n, diagonal, owners)
            v_mn, u_mn = _dipole_entry(tables, index, a, b, m, n)
            v = (v_mm - v_mn) + (v_nn - v_mn)
            u = (u_mm - u_mn) + (u_nn - u_mn)
            score = scoring.penalty[new] * total(u / (splat(variance(noise, a, b, m, n), lanes) + saturation * v))
            if score >= threshold:
                ranked[found].score = score
                ranked[found].key = np.int64(a) << 48 | np.int64(b) << 32 | np.int64(m) << 16 | np.int64(n)
                found += 1
    return found


def _best_on_host(
    tables: np.ndarray, index: PairIndex, noise: RowNoise, scoring: Scoring, heads: np.ndarray, masks: np.ndarray,
    count: int,
) -> np.ndarray:  # fmt: skip
    """Each thread keeps only the candidates that reach its `count`-th best so far."""
    waiting = iter(spans(len(masks), _WORDS))

    def work(_: int) -> np.ndarray:
        owners = np.full(_DIPOLE_SLOTS * len(index.codes), -1)
        diagonal = np.empty(len(owners) * 2 * len(index.lanes))
        ranked = np.empty(2 * min(count, 64 * len(masks)) + 64 * _WORDS, RANKED)
        threshold = -np.inf
        found = 0
        for words in waiting:
            found += _score_words(
                tables, index, noise, scoring, heads[words], masks[words], threshold, diagonal, owners, ranked[found:]
            )
            if found > 2 * count:
                threshold = np.partition(ranked["score"][:found], -count)[-count]
                kept = ranked[:found][ranked["score"][:found] >= threshold]
                kept = best(kept, count) if len(kept) > 2 * count else kept
                found = len(kept)
                ranked[:found] = kept
        return ranked[:found]

    return np.concatenate(side_by_side(work, range(thread_count())))


def _best_on_gpu(
    tables: Array, index: PairIndex, noise: RowNoise, scoring: Scoring, heads: np.ndarray, masks: np.ndarray, count: int
) -> np.ndarray:
    """The best candidates lie in the words with the best leaders, so only those words' scores are sorted."""
    xp = namespace(tables)
    arrays = (
        index.row_start,
        index.codes,
        noise.resistances,
        noise.floors,
        scoring.status,
        scoring.penalty,
        heads,
        masks,
    )
    fixed = [to_device(xp, array) for array in arrays]
    numbers = len(index.lanes), len(index.codes), float(noise.fraction), float(scoring.saturation)

    def scores_of(words: Array) -> Array:
        scores = xp.empty((len(words), 64))
        launch(xp, "score_words", scores.size, tables, *fixed, *numbers, words, scores)
        return scores

    batches = spans(len(masks), batch_size(xp, 64 * 8))
    leaders = xp.concatenate([scores_of(xp.arange(words.start, words.stop)).max(axis=1) for words in batches])
    words = xp.argsort(-leaders)[:count]
    scores = scores_of(words).ravel()
    places = xp.argsort(-scores)[:count]
    scores, places = to_host(xp.stack([scores[places], (64 * words[places // 64] + places % 64).astype(np.float64)]))
    words, bits = np.divmod(places.astype(np.int64), 64)
    keys = heads[words, :4].astype(np.int64) @ (1 << np.array([48, 32, 16, 0])) + bits
    return ranked_keys(scores, keys)[scores > -1e300]


def best_candidates(
    tables: Array, index: PairIndex, noise: RowNoise, scoring: Scoring, heads: np.ndarray, masks: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` best candidates of a shard's words, as RANKED."""
    find = _best_on_host if namespace(tables) is np or not len(masks) else _best_on_gpu
    return best(find(tables, index, noise, scoring, heads, masks, count), count)


@kernel
def _forms(tables: np.ndarray, index: PairIndex, codes: np.ndarray, forms: np.ndarray) -> None:
    blocks = len(index.lanes)
    for i in range(len(codes)):
        am = codes[i, 0]
        an = codes[i, 1]
        bm = codes[i, 2]
        bn = codes[i, 3]
        v_mm, u_mm = _cross(tables, index, am, bm, am, bm)
        v_nn, u_nn = _cross(tables, index, an, bn, an, bn)
        v_mn, u_mn = _cross(tables, index, am, bm, an, bn)
        store(forms, 2 * i * blocks, (v_mm - v_mn) + (v_nn - v_mn))
        store(forms, (2 * i + 1) * blocks, (u_mm - u_mn) + (u_nn - u_mn))


def quadratic_forms(tables: Array, index: PairIndex, codes: np.ndarray) -> Array:
    """Return cᵀVc and cᵀUc as (arrays, 2, blocks), for the (arrays, 4) codes of their pairs."""
    xp = namespace(tables)
    codes = np.ascontiguousarray(codes, np.int32)
    forms = xp.empty((len(codes), 2, len(index.lanes)))
    if xp is np:
        _forms(tables, index, codes, forms)
    else:
        launch(xp, "quadratic_forms", len(codes), tables, index.row_start, len(index.lanes), codes, forms)
    return forms


@kernel
def _store(tables: np.ndarray, index: PairIndex, tile: np.ndarray, top: int, left: int, add: bool) -> None:
    width = 2 * len(index.lanes)
    for row in range(tile.shape[1]):
        start = index.row_start[top + row] + left
        for column in range(max(0, top + row - left), tile.shape[2]):
            for lane in range(width):
                at = np.uintp((start + column) * width + lane)
                value = tile[lane, np.uintp(row), np.uintp(column)]
                tables[at] = tables[at] + value if add else value


def store_tile(tables: Array, index: PairIndex, tile: Array, top: int, left: int, add: bool) -> None:
    """Interleave a tile, given as (2·blocks, rows, columns), into the upper triangle, or add it there."""
    xp = namespace(tables)
    if xp is np:
        _store(tables, index, tile, top, left, add)
    else:
        launch(xp, "store_tile", tile.size, tables, index.row_start, tile, *tile.shape, top, left, add)
