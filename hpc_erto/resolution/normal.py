"""A = GᵀG of the whole candidate set, as Sᵀ (Σ ccᵀ) S."""

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.parallel.jit import kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.simd import atomic_add, lowest_bit
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.pair_index import PairIndex, position, table_entries
from hpc_erto.resolution.sensitivities import Sensitivities
from hpc_erto.resolution.weights import RowNoise, variance
from hpc_erto.survey.arrays import PAIR_SIGNS

_TILE = 128  # rows and columns that are transposed within the cache


@kernel
def _total_weight(noise: RowNoise, heads: np.ndarray, masks: np.ndarray) -> float:
    """Return the sum of images / σ² over a shard's words."""
    total = 0.0
    for word in range(len(masks)):
        a, b, m, mask = heads[word, 0], heads[word, 1], heads[word, 2], masks[word]
        while mask:
            total += heads[word, 4] / variance(noise, a, b, m, heads[word, 3] + lowest_bit(mask))
            mask &= mask - 1
    return total


@kernel
def _count_pairs(
    counts: np.ndarray, index: PairIndex, noise: RowNoise, heads: np.ndarray, masks: np.ndarray, unit: float,
    diagonal: np.ndarray,
) -> None:  # fmt: skip
    """Add Σ weight · ccᵀ of a shard's words to the triangle, by relative mirror, and the diagonal's half to `diagonal`.

    Weights are whole units, so the sum is exact whatever the order in which threads and ranks arrive.
    """
    blocks = len(index.lanes)
    for word in range(len(masks)):
        a, b, m, mask = heads[word, 0], heads[word, 1], heads[word, 2], masks[word]
        while mask:
            n = heads[word, 3] + lowest_bit(mask)
            mask &= mask - 1
            half = np.int64(np.rint(heads[word, 4] / variance(noise, a, b, m, n) / (2 * unit)))
            codes = (index.codes[a, m], index.codes[a, n], index.codes[b, m], index.codes[b, n])
            for j in range(4):
                diagonal[codes[j] >> 2] += half
                for k in range(j):
                    offset = position(index, codes[j], codes[k]) * blocks + ((codes[j] ^ codes[k]) & 3)
                    atomic_add(counts, offset, 2 * half if PAIR_SIGNS[j] == PAIR_SIGNS[k] else -2 * half)


@kernel
def _unpack_counts(counts: np.ndarray, index: PairIndex, block: int, top: int, band: np.ndarray) -> None:
    """Write one block's rows of the counted triangle into the band, from row `top` and from the diagonal on."""
    blocks = len(index.lanes)
    for row in range(band.shape[0]):
        start = index.row_start[top + row] + top
        for column in range(band.shape[1]):
            value = 0
            if column >= row:
                for mirror in range(blocks):
                    count = counts[np.uintp((start + column) * blocks + mirror)]
                    value += count if index.characters[mirror, block] > 0 else -count
            band[row, column] = value


def _summed_pairs(ranks: Ranks, sensitivities: Sensitivities, shard: Shard) -> tuple[np.ndarray, np.ndarray, float]:
    """Return Σ ccᵀ in fixed point: its packed upper triangle, half its diagonal, and the value of one unit."""
    index, noise, parts = sensitivities.index, sensitivities.noise, list(shard.parts(4096))
    rows = len(index.row_start)
    total = sum(ranks.gather(sum(ranks.threads.map(lambda part: _total_weight(noise, part.heads, part.masks), parts))))
    unit = 2.0 ** (np.ceil(np.log2(8 * total)) - 62)  # no entry can exceed 8 · total
    counts = ranks.shared((table_entries(rows) * len(index.lanes),), np.int64)
    queue = iter(parts)

    def add(_: int) -> np.ndarray:
        diagonal = np.zeros(rows, np.int64)
        for part in queue:
            _count_pairs(counts, index, noise, part.heads, part.masks, unit, diagonal)
        return diagonal

    diagonal = np.sum(ranks.gather(np.sum(ranks.threads.map(add, range(ranks.threads.count)), axis=0)), axis=0)
    ranks.sum_nodes(counts)
    return counts, diagonal, unit


def _half_product(ranks: Ranks, sensitivities: Sensitivities, shard: Shard) -> np.ndarray:
    """Return HS, with H the upper half of Σ ccᵀ."""
    counts, diagonal, unit = _summed_pairs(ranks, sensitivities, shard)
    index = sensitivities.index
    pairs = sensitivities.blocks[:, : len(index.row_start)]
    blocks, rows, _ = pairs.shape
    half = ranks.shared(pairs.shape)

    def multiply(task: tuple[int, slice]) -> None:
        block, span = task
        band = np.empty((span.stop - span.start, rows - span.start))
        _unpack_counts(counts, index, block, span.start, band)
        band[np.diag_indices(len(band))] += diagonal[span]
        # Where arrays keep to a few adjacent lines, most of the band is empty.
        used = np.flatnonzero(band.any(axis=0))
        width = used[-1] + 1 if len(used) else 0
        METER.computed(2 * half[task].size * width)
        half[task] = unit * (band[:, :width] @ pairs[block, span.start : span.start + width])

    ranks.fill(multiply, [(block, span) for span in spans(rows, 256) for block in range(blocks)], half.__getitem__)
    ranks.release(counts)
    return half


def normal_matrices(ranks: Ranks, sensitivities: Sensitivities, shard: Shard) -> np.ndarray:
    """Return A = GᵀG of all the ranks' candidates, as a shared (blocks, columns, columns).

        A = Sᵀ (Σ ccᵀ) S

    Each array's c has four entries ±1/σ, so G is never formed. A is that of Loke et al. 2014, equation 2.
    """
    half = _half_product(ranks, sensitivities, shard)
    blocks, rows, columns = half.shape
    normal = ranks.shared((blocks, columns, columns))

    def multiply(task: tuple[int, slice]) -> None:
        block, span = task
        METER.computed(2 * normal[task].size * rows)
        np.matmul(sensitivities.blocks[block, :rows, span].T, half[block], out=normal[task])

    ranks.fill(multiply, [(block, span) for span in spans(columns, 384) for block in range(blocks)], normal.__getitem__)
    ranks.release(half)

    def symmetrise(task: tuple[int, slice]) -> None:
        block, span = task
        for other in spans(span.stop, _TILE):
            tile = normal[block, span, other] + normal[block, other, span].T
            normal[block, span, other], normal[block, other, span] = tile, tile.T

    ranks.on_node(symmetrise, [(block, span) for span in spans(columns, _TILE)[::-1] for block in range(blocks)])
    return normal
