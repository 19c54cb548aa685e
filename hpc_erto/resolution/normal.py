"""A = GᵀG of the whole candidate set, as Sᵀ (Σ ccᵀ) S."""

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.parallel.jit import helper, kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.simd import atomic_add, load, lowest_bit, splat, store
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.pair_index import PairIndex, position, table_entries
from hpc_erto.resolution.sensitivities import Sensitivities
from hpc_erto.resolution.weights import RowNoise, variance
from hpc_erto.survey.arrays import PAIR_SIGNS

_TILE = 128  # rows and columns that are transposed within the cache
_LANES = (0,) * 32
SPARSE = 0.2  # the share of entries that are not zero, below which the sparse product is the quicker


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


@helper
def _counted(counts: np.ndarray, index: PairIndex, block: int, first: int, second: int) -> int:
    """Return one block's entry of the counted triangle, for a row and a column from there on."""
    blocks, value = len(index.lanes), 0
    for mirror in range(blocks):
        count = counts[np.uintp((index.row_start[first] + second) * blocks + mirror)]
        value += count if index.characters[mirror, block] > 0 else -count
    return value


@kernel
def _unpack_counts(
    counts: np.ndarray, index: PairIndex, block: int, top: int, mirrored: bool, band: np.ndarray
) -> None:
    """Add one block's rows of the counted triangle H to the band, from row `top` on; if `mirrored`, those of H + Hᵀ."""
    for row in range(len(band)):
        for column in range(top + row, band.shape[1]):
            band[row, column] += _counted(counts, index, block, top + row, column)
    for column in range(top + len(band) if mirrored else 0):
        for row in range(max(0, column - top), len(band)):
            band[row, column] += _counted(counts, index, block, column, top + row)


@kernel
def _times_sparse(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    """Write the product of a matrix in compressed rows with S, for as many cells at a time as the registers hold."""
    cells = pairs.shape[1]
    for panel in range(0, cells, len(_LANES)):
        first = min(panel, cells - len(_LANES))
        for row in range(len(out)):
            sums = splat(0.0, _LANES)
            for entry in range(starts[row], starts[row + 1]):
                sums = sums + splat(values[entry], _LANES) * load(pairs, columns[entry] * cells + first, _LANES)
            store(out, row * cells + first, sums)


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


def _counts_times_pairs(ranks: Ranks, sensitivities: Sensitivities, shard: Shard) -> tuple[np.ndarray, bool]:
    """Return (Σ ccᵀ) S and True where that sum is sparse, and otherwise HS for its upper half H, and False."""
    counts, diagonal, unit = _summed_pairs(ranks, sensitivities, shard)
    index = sensitivities.index
    pairs = sensitivities.blocks[:, : len(index.row_start)]
    blocks, rows, cells = pairs.shape
    filled = sum(ranks.map(lambda span: np.count_nonzero(counts[span]), spans(len(counts), 2**20)))
    is_sparse = cells >= len(_LANES) and int(filled) < SPARSE * table_entries(rows)
    product = ranks.shared(pairs.shape)

    def multiply(task: tuple[int, slice]) -> None:
        block, span = task
        band = np.zeros((span.stop - span.start, rows))
        _unpack_counts(counts, index, block, span.start, is_sparse, band)
        band[:, span][np.diag_indices(len(band))] += (1 + is_sparse) * diagonal[span]
        if is_sparse:
            places = np.flatnonzero(band != 0)
            starts = places.searchsorted(rows * np.arange(len(band) + 1))
            METER.computed(2 * len(places) * cells)
            _times_sparse(starts, places % rows, unit * band.ravel()[places], pairs[block], product[task])
        else:
            # Where arrays keep to a few adjacent lines, most of the band is empty.
            used = slice(span.start, np.flatnonzero(band.any(axis=0)).max(initial=span.start) + 1)
            METER.computed(2 * product[task].size * (used.stop - used.start))
            np.matmul(unit * band[:, used], pairs[block, used], out=product[task])

    ranks.fill(multiply, [(block, span) for span in spans(rows, 256) for block in range(blocks)], product.__getitem__)
    ranks.release(counts)
    return product, is_sparse


def normal_matrices(ranks: Ranks, sensitivities: Sensitivities, shard: Shard) -> np.ndarray:
    """Return A = GᵀG of all the ranks' candidates, as a shared (blocks, columns, columns).

        A = Sᵀ (Σ ccᵀ) S

    Each array's c has four entries ±1/σ, so G is never formed. A is that of Loke et al. 2014, equation 2.
    """
    product, is_whole = _counts_times_pairs(ranks, sensitivities, shard)
    blocks, rows, columns = product.shape
    normal = ranks.shared((blocks, columns, columns))

    def multiply(task: tuple[int, slice, slice]) -> None:
        block, span, other = task
        METER.computed(2 * normal[task].size * rows)
        np.matmul(sensitivities.blocks[block, :rows, span].T, product[block, :, other], out=normal[task])

    def symmetrise(task: tuple[int, slice]) -> None:
        block, span = task
        for other in spans(span.stop, _TILE):
            if is_whole:
                tile = normal[block, span, other]
                tile = (tile + tile.T) / 2 if other == span else tile.copy()
            else:
                tile = normal[block, span, other] + normal[block, other, span].T
            normal[block, span, other], normal[block, other, span] = tile, tile.T

    tiles = [
        (block, span, other)
        for span in spans(columns, 3 * _TILE)[::-1]
        for other in spans(span.stop if is_whole else columns, 16 * _TILE)
        for block in range(blocks)
    ]
    ranks.fill(multiply, sorted(tiles, key=lambda task: -normal[task].size), normal.__getitem__)
    ranks.release(product)
    ranks.on_node(symmetrise, [(block, span) for span in spans(columns, _TILE)[::-1] for block in range(blocks)])
    return normal
