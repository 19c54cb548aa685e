"""Pair tables on GPUs, through CuPy.

Each rank computes its own bands on its device. The bands meet in the hosts' copy, from which every device gets the
others' for scoring its shard, and from which rank 0 selects without touching a device.
"""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.linalg.lapack import times_lower
from hpc_erto.parallel.devices import copy_to_device, free_bytes, require_agreement, upload
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranked import best, ranked_keys
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.pair_index import PairIndex
from hpc_erto.resolution.sensitivities import combine_pairs
from hpc_erto.resolution.weights import RowNoise
from hpc_erto.search.scoring import Scoring
from hpc_erto.search.tables.cpu import CpuTables, table_bands
from hpc_erto.survey.arrays import four_pairs, from_keys, to_keys

SOURCE = Path(__file__).with_name("score.cu")
KERNELS = ("score_words", "store_band")
_THREADS = 256
_BANNED_SCORE = -1e308
_BYTES_PER_SCORE = 64  # its score and key, and the work space of the sort


def device_bytes(blocks: int, rows: float, rank: float) -> float:
    """Return the bytes that a GPU needs for the tables and their factors."""
    return 8 * (blocks * rows**2 + (blocks + 2) * rows * rank)


class GpuTables(CpuTables):
    """These tables are built and scored on each rank's GPU, and checked once against the CPU."""

    def __init__(self, cupy: Any, ranks: Ranks, pairs: np.ndarray, index: PairIndex, noise: RowNoise) -> None:
        super().__init__(ranks, pairs, index, noise)
        self._cupy = cupy
        self._blocks, self._rows, self._electrodes = len(index.lanes), len(index.row_start), len(index.codes)
        self._bands = table_bands(self._rows, ranks.size)
        module = cupy.RawModule(code=SOURCE.read_text(), options=(f"-DBLOCKS={self._blocks}",))
        self._kernels = {name: module.get_function(name) for name in KERNELS}
        self._own_pairs = {
            (block, span.start): self._upload(pairs[block, span]) for block, span in ranks.mine(self._pieces)
        }
        self._on_device = cupy.empty(len(self._tables), np.float64)
        self._row_start, self._codes = self._upload(index.row_start), self._upload(index.codes)
        self._noise_tables = self._upload(noise.resistances), self._upload(noise.floors)
        self._shards: dict[Shard, tuple[Any, ...]] = {}
        self._unchecked: tuple[np.ndarray, np.ndarray] | None = None
        self._checked = False

    def _upload(self, values: np.ndarray) -> Any:
        return upload(self._cupy, np.ascontiguousarray(values))

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        # CuPy passes scalars as they are, so each needs the width that the kernel declares.
        widths: dict[type, Any] = {int: np.int64, float: np.float64}
        typed = tuple(widths[type(value)](value) if type(value) in widths else value for value in arguments)
        if threads:
            self._kernels[name]((-(-threads // _THREADS),), (_THREADS,), (self._on_device, self._row_start, *typed))

    def _product(self, left: Any, right: Any) -> Any:
        METER.computed(2 * left.size * right.shape[1])
        return left @ right

    def _project(self, matrices: np.ndarray) -> None:
        """Write each block of S times its matrix into the leading columns of the shared work space."""
        on_device, width = self._upload(matrices), matrices.shape[2]
        self._ranks.barrier()
        for block, span in self._ranks.mine(self._pieces):
            product = self._product(self._own_pairs[block, span.start], on_device[block])
            self._projected[block, span, :width] = self._cupy.asnumpy(product)
        self._ranks.publish([self._projected[task] for task in self._pieces])

    def build(self, inverse_factors: np.ndarray, metrics: np.ndarray) -> None:
        self._project(inverse_factors.transpose(0, 2, 1))
        for block in range(self._blocks):
            whitened, metric = self._upload(self._projected[block]), self._upload(metrics[block])
            for band in self._ranks.mine(self._bands):
                self._store(block, band, whitened[band], whitened, add=False)
                self._store(self._blocks + block, band, self._product(whitened[band], metric), whitened, add=False)
        self._share()
        if not self._checked:
            self._unchecked = inverse_factors.copy(), metrics.copy()

    def update(self, directions: np.ndarray, signs: np.ndarray) -> None:
        self._project(directions)
        count = len(signs)
        for block, both in enumerate(self._projected[:, :, : 2 * count]):
            a, h = np.hsplit(both, 2)
            left, right = self._upload(np.hstack([-signs * h, -signs * a])), self._upload(both)
            for band in self._ranks.mine(self._bands):
                self._store(block, band, left[band, count:], right[:, :count], add=True)
                self._store(self._blocks + block, band, left[band], right, add=True)
            del left, right  # the device has room for two such matrices, not for the next block's as well
        self._share()
        self._unchecked = None

    def _store(self, lane: int, band: slice, left: Any, right: Any, add: bool) -> None:
        """Store or add left · rightᵀ in one lane of a band."""
        height, width = band.stop - band.start, self._rows - band.start
        product = self._cupy.ascontiguousarray(self._product(left, right[band.start :].T))
        self._launch("store_band", height * width, product, band.start, height, width, lane, int(add))

    def _share(self) -> None:
        ranks, extents = self._ranks, list(map(self._extent, self._bands))
        for extent in ranks.mine(extents):
            self._tables[extent] = self._cupy.asnumpy(self._on_device[extent])
        ranks.publish([self._tables[extent] for extent in extents])
        for number, extent in enumerate(extents):
            if ranks.owner(number) != ranks.rank:
                copy_to_device(self._cupy, self._on_device[extent], self._tables[extent])

    def top(self, shard: Shard, scoring: Scoring, count: int) -> np.ndarray:
        cupy = self._cupy
        if shard not in self._shards:
            starts = np.append(0, np.cumsum(shard.populations))
            self._shards[shard] = self._upload(shard.heads), self._upload(shard.masks), self._upload(starts), starts
        heads, masks, device_starts, starts = self._shards[shard]
        fixed = self._codes, *self._noise_tables, self._upload(scoring.status), self._upload(scoring.penalty)
        numbers = self._electrodes, float(self._noise.fraction), float(scoring.saturation)
        best_scores, best_keys = cupy.empty(0, np.float64), cupy.empty(0, np.int64)
        for span in spans(len(shard.masks), int(np.clip(free_bytes(cupy) // (2 * 64 * _BYTES_PER_SCORE), 1, 2**20))):
            size, words = int(starts[span.stop] - starts[span.start]), span.stop - span.start
            scores, keys = cupy.empty(size, np.float64), cupy.empty(size, np.int64)
            chunk = heads[span], masks[span], device_starts[span]
            self._launch("score_words", 64 * words, *fixed, *chunk, scores, keys, words, *numbers)
            scores, keys = cupy.concatenate([best_scores, scores]), cupy.concatenate([best_keys, keys])
            order = cupy.argsort(keys)
            order = order[cupy.argsort(-scores[order])[:count]]  # CuPy's sort is stable, so ties go by key
            best_scores, best_keys = scores[order], keys[order]
        ranked = ranked_keys(cupy.asnumpy(best_scores), cupy.asnumpy(best_keys))
        ranked = best(ranked[ranked["score"] > _BANNED_SCORE], count)
        if self._unchecked is not None and len(ranked):
            self._check(shard, scoring, ranked[:: max(1, len(ranked) // 256)], *self._unchecked)
            self._checked, self._unchecked = True, None
        return ranked

    def _check(
        self, shard: Shard, scoring: Scoring, sample: np.ndarray, factors: np.ndarray, metrics: np.ndarray
    ) -> None:
        """Score a sample on the CPU, from rows instead of tables, and stop if the device disagrees."""
        arrays, images = from_keys(sample["key"]), np.zeros(len(sample))
        for part in shard.parts():
            candidates, sizes = part.arrays()
            _, here, there = np.intersect1d(sample["key"], to_keys(candidates), return_indices=True)
            images[here] = sizes[there]
        deviations = self._noise.deviations(arrays)
        expected, rows = np.zeros(len(sample)), np.empty((len(sample), factors.shape[1]))
        for block in range(self._blocks):
            codes, signs = four_pairs(self._index.codes, arrays), self._index.characters[block]
            combine_pairs(self._pairs[block], codes, signs, 1 / deviations, rows)
            whitened = times_lower(rows, factors[block], transposed=True)
            gains = (whitened @ metrics[block] * whitened).sum(axis=1)
            expected += gains / (1 + scoring.saturation * images * (whitened**2).sum(axis=1))
        expected *= scoring.penalty[scoring.status[arrays].sum(axis=1)]
        require_agreement(sample["score"], expected, 1e-5)

    def release(self) -> None:
        super().release()
        del self._on_device, self._own_pairs, self._shards
        self._cupy.get_default_memory_pool().free_all_blocks()
