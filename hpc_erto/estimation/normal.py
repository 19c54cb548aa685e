"""A = GᵀG of the whole candidate set, as Sᵀ (Σ ccᵀ) S. The host counts the sum, and the device multiplies."""

import numpy as np
from scipy import sparse

from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.arrays import Array, to_device
from hpc_erto.compute.batches import batch_size, each, length, spans
from hpc_erto.compute.kernels.gathering import sparse_times
from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.compute.kernels.noise import RowNoise, variance
from hpc_erto.compute.kernels.pair_index import PairIndex, position, table_entries
from hpc_erto.compute.kernels.simd import atomic_add, lowest_bit
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import side_by_side, thread_count
from hpc_erto.estimation.sensitivities import Sensitivities
from hpc_erto.survey.arrays import PAIR_SIGNS

_SPARSE = 0.2  # the share of entries that are not zero, below which the sparse product is the quicker
_BAND = 256  # the fewest rows of the sum that are unpacked at a time


@kernel
def _total_weight(noise: RowNoise, heads: np.ndarray, masks: np.ndarray) -> float:
    """Return the sum of images / σ² over a shard's words."""
    total = 0.0
    for word in range(len(masks)):
        a = heads[word, 0]
        b = heads[word, 1]
        m = heads[word, 2]
        mask = masks[word]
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
        a = heads[word, 0]
        b = heads[word, 1]
        m = heads[word, 2]
        mask = masks[word]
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
    blocks = len(index.lanes)
    value = 0
    for mirror in range(blocks):
        count = counts[np.uintp((index.row_start[first] + second) * blocks + mirror)]
        value += count if index.characters[mirror, block] > 0 else -count
    return value


@kernel
def _unpack_counts(counts: np.ndarray, index: PairIndex, block: int, top: int, whole: bool, band: np.ndarray) -> None:
    """Add one block's rows of the counted triangle H to the band, from row `top` on; if `whole`, those of H + Hᵀ."""
    for row in range(len(band)):
        for column in range(top + row, band.shape[1]):
            band[row, column] += _counted(counts, index, block, top + row, column)
    for column in range(top + len(band) if whole else 0):
        for row in range(max(0, column - top), len(band)):
            band[row, column] += _counted(counts, index, block, column, top + row)


def _summed_pairs(ranks: Ranks, sensitivities: Sensitivities, shard: Shard) -> tuple[np.ndarray, np.ndarray, float]:
    """Return Σ ccᵀ in fixed point: its packed upper triangle, half its diagonal, and the value of one unit."""
    index = sensitivities.index
    noise = sensitivities.noise
    parts = list(shard.parts(4096))
    rows = len(index.row_start)
    total = sum(ranks.gather(sum(side_by_side(lambda part: _total_weight(noise, part.heads, part.masks), parts))))
    unit = 2.0 ** (np.ceil(np.log2(8 * total)) - 62)  # no entry can exceed 8 · total
    counts = ranks.shared(np, (table_entries(rows) * len(index.lanes),), np.int64)
    queue = iter(parts)

    def add(_: int) -> np.ndarray:
        diagonal = np.zeros(rows, np.int64)
        for part in queue:
            _count_pairs(counts, index, noise, part.heads, part.masks, unit, diagonal)
        return diagonal

    diagonal = ranks.sum(np.sum(side_by_side(add, range(thread_count())), axis=0))
    ranks.sum_shared(counts)
    return counts, diagonal, unit


def normal_matrices(sensitivities: Sensitivities, shard: Shard, runtime: Runtime) -> list[Array]:
    """Return A = GᵀG of all the ranks' candidates, in each symmetry block.

        A = Sᵀ (Σ ccᵀ) S = SᵀHS + (SᵀHS)ᵀ

    Each array's c has four entries ±1/σ, so G is never formed. H is the upper half of the sum, which halves the
    work unless the sum is sparse. Each rank takes some of its rows. A is that of Loke et al. 2014, equation 2.
    """
    xp = runtime.xp
    index = sensitivities.index
    rows = len(index.row_start)
    counts, diagonal, unit = _summed_pairs(runtime.ranks, sensitivities, shard)
    is_sparse = np.count_nonzero(counts) < _SPARSE * table_entries(rows)
    own = runtime.ranks.share(rows, (not is_sparse) * (rows - np.arange(rows)) + 2.0 * sensitivities.blocks.shape[2])

    def in_block(block: int) -> Array:
        pairs = sensitivities.blocks[block]
        products = xp.empty((length(own), pairs.shape[1]))

        def multiply(span: slice) -> None:
            band = np.zeros((length(span), rows))
            _unpack_counts(counts, index, block, span.start, is_sparse, band)
            band[:, span][np.diag_indices(len(band))] += (1 + is_sparse) * diagonal[span]
            out = products[span.start - own.start : span.stop - own.start]
            if is_sparse:
                places = np.flatnonzero(band != 0)
                starts = places.searchsorted(rows * np.arange(len(band) + 1))
                out[...] = sparse_times(
                    sparse.csr_matrix((unit * band.ravel()[places], places % rows, starts), band.shape), pairs
                )
            else:
                # Where arrays keep to a few adjacent lines, most of the band is empty.
                used = slice(span.start, int(np.flatnonzero(band.any(axis=0)).max(initial=span.start)) + 1)
                dense.product(to_device(xp, unit * band[:, used]), pairs[used], out)

        each(xp, multiply, spans(own, min(4 * _BAND, batch_size(xp, 8 * rows, _BAND))))
        if is_sparse:
            return dense.mirrored(runtime.ranks.sum(dense.lower_product(pairs[own].T, products)))
        return dense.mirrored(dense.plus_transpose(runtime.ranks.sum(pairs[own].T @ products)))

    return list(map(in_block, range(len(index.lanes))))
