"""Pair tables on a GPU, through CuPy. Each rank holds the whole tables, and its shard, on its own device."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.linalg.lapack import times_lower
from hpc_erto.parallel.devices import find_gpus
from hpc_erto.parallel.ranked import RANKED, best
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.search.rule import Rule
from hpc_erto.search.tables import kernels
from hpc_erto.search.tables.cpu import CpuTables, MakeTables
from hpc_erto.search.tables.packed import PairIndex, RowNoise, table_entries
from hpc_erto.survey.arrays import from_keys, to_keys
from hpc_erto.survey.shard import Shard

SOURCE = Path(__file__).with_name("score.cu")
KERNELS = ("score_words", "quadratic_forms", "table_column", "store_band")
_THREADS = 256
_BANNED_SCORE = -1e308
_BYTES_PER_SCORE = 64  # its score and key, and the work space of the sort


def choose_device(name: str, ranks: Ranks) -> tuple[str, MakeTables]:
    """Where the tables go; "auto" is the GPU if every rank has one."""
    if name != "cpu":
        cupy, devices, reason = find_gpus()
        lacking = [why for count, why in ranks.gather((devices, reason)) if not count]
        if not lacking:
            # Slurm's binding narrows CUDA_VISIBLE_DEVICES, so this picks among the devices that the rank was given.
            cupy.cuda.Device(ranks.local_rank % devices).use()
            return "gpu", partial(GpuTables, cupy)
        if name == "gpu":
            raise InputError(f"compute.device is 'gpu', but {lacking[0]}")
    return "cpu", CpuTables


class GpuTables:
    def __init__(self, cupy: Any, ranks: Ranks, pairs: np.ndarray, index: PairIndex, noise: RowNoise) -> None:
        self._cupy, self._host_pairs, self._index, self._noise = cupy, pairs, index, noise
        self._blocks, self._rows, self._electrodes = len(index.lanes), len(index.row_start), len(index.codes)
        entries = table_entries(self._rows) * 2 * self._blocks
        needed, free = 8 * (entries + (self._blocks + 2) * self._rows * pairs.shape[2]), min(ranks.gather(self._free()))
        if needed > 0.9 * free:
            raise InputError(
                f"the tables need {needed / 1e9:.1f} GB of GPU memory, and {free / 1e9:.1f} GB is free; "
                "set compute.device = 'cpu', or limit candidates.reach"
            )
        module = cupy.RawModule(code=SOURCE.read_text(), options=(f"-DBLOCKS={self._blocks}",))
        self._kernels = {name: module.get_function(name) for name in KERNELS}
        self._pairs = cupy.asarray(np.ascontiguousarray(pairs[:, : self._rows]))
        self._tables = cupy.empty(entries, np.float64)
        self._row_start, self._codes = cupy.asarray(index.row_start), cupy.asarray(index.codes)
        self._resistances = cupy.asarray(np.ascontiguousarray(noise.resistances))
        self._shards: dict[Shard, tuple[Any, ...]] = {}
        self._unchecked: tuple[np.ndarray, np.ndarray] | None = None
        self._checked = False

    def _free(self) -> int:
        return self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        # CuPy passes scalars as they are, so each needs the width that the kernel declares.
        widths: dict[type, Any] = {int: np.int64, float: np.float64}
        typed = tuple(widths[type(value)](value) if type(value) in widths else value for value in arguments)
        if threads:
            self._kernels[name]((-(-threads // _THREADS),), (_THREADS,), (self._tables, self._row_start, *typed))

    def build(self, inverse_factors: np.ndarray, metrics: np.ndarray) -> None:
        cupy = self._cupy
        for block in range(self._blocks):
            whitened = self._pairs[block] @ cupy.asarray(inverse_factors[block]).T
            self._multiply(block, whitened, whitened, add=False)
            self._multiply(self._blocks + block, whitened @ cupy.asarray(metrics[block]), whitened, add=False)
        if not self._checked:
            self._unchecked = inverse_factors.copy(), metrics.copy()

    def update(self, directions: np.ndarray, signs: np.ndarray) -> None:
        count, upload = len(signs), self._cupy.asarray
        for block, both in enumerate(directions):
            p, q = np.hsplit(both, 2)
            left = self._pairs[block] @ upload(np.hstack([-signs * q, -signs * p]))
            right = self._pairs[block] @ upload(both)
            self._multiply(block, left[:, count:], right[:, :count], add=True)
            self._multiply(self._blocks + block, left, right, add=True)
            del left, right  # the device has room for two such matrices, not for the next block's as well
        self._unchecked = None

    def _multiply(self, lane: int, left: Any, right: Any, add: bool) -> None:
        """Store or add left · rightᵀ in one lane of the tables, in bands that fit the free memory."""
        rows = self._rows
        for band in spans(rows, int(np.clip(self._free() // (32 * rows), 1, 1024))):
            height, width = band.stop - band.start, rows - band.start
            product = self._cupy.ascontiguousarray(left[band] @ right[band.start :].T)
            self._launch("store_band", height * width, product, band.start, height, width, lane, int(add))

    def top(self, shard: Shard, rule: Rule, count: int) -> np.ndarray:
        cupy = self._cupy
        if shard not in self._shards:
            starts = np.append(0, np.cumsum(shard.populations))
            self._shards[shard] = cupy.asarray(shard.heads), cupy.asarray(shard.masks), cupy.asarray(starts), starts
        heads, masks, device_starts, starts = self._shards[shard]
        fixed = self._codes, self._resistances, cupy.asarray(rule.status), cupy.asarray(rule.penalty)
        numbers = self._electrodes, float(self._noise.floor), float(self._noise.fraction), float(rule.saturation)
        best_scores, best_keys = cupy.empty(0, np.float64), cupy.empty(0, np.int64)
        for span in spans(len(shard.masks), int(np.clip(self._free() // (2 * 64 * _BYTES_PER_SCORE), 1, 2**20))):
            size, words = int(starts[span.stop] - starts[span.start]), span.stop - span.start
            scores, keys = cupy.empty(size, np.float64), cupy.empty(size, np.int64)
            chunk = heads[span], masks[span], device_starts[span]
            self._launch("score_words", 64 * words, *fixed, *chunk, scores, keys, words, *numbers)
            scores, keys = cupy.concatenate([best_scores, scores]), cupy.concatenate([best_keys, keys])
            order = cupy.argsort(keys)
            order = order[cupy.argsort(-scores[order])[:count]]  # CuPy's sort is stable, so ties go by key
            best_scores, best_keys = scores[order], keys[order]
        ranked = np.empty(len(best_keys), RANKED)
        ranked["score"], ranked["key"] = cupy.asnumpy(best_scores), cupy.asnumpy(best_keys)
        ranked = best(ranked[ranked["score"] > _BANNED_SCORE], count)
        if self._unchecked is not None and len(ranked):
            self._check(shard, rule, ranked[:: max(1, len(ranked) // 256)], *self._unchecked)
            self._checked, self._unchecked = True, None
        return ranked

    def _check(self, shard: Shard, rule: Rule, sample: np.ndarray, factors: np.ndarray, metrics: np.ndarray) -> None:
        """Score a sample on the CPU, from rows instead of tables, and stop if the device disagrees."""
        arrays, images = from_keys(sample["key"]), np.zeros(len(sample))
        for part in shard.parts():
            candidates, sizes = part.arrays()
            _, here, there = np.intersect1d(sample["key"], to_keys(candidates), return_indices=True)
            images[here] = sizes[there]
        pairs = arrays[:, [0, 0, 1, 1]], arrays[:, [2, 3, 2, 3]]
        deviations = self._noise.floor + self._noise.fraction * np.abs(self._noise.resistances[pairs] @ [1, -1, -1, 1])
        expected, rows = np.zeros(len(sample)), np.empty((len(sample), factors.shape[1]))
        for block in range(self._blocks):
            codes, signs = np.ascontiguousarray(self._index.codes[pairs]), self._index.characters[block]
            kernels.combine_pairs(self._host_pairs[block], codes, signs, 1 / deviations, rows)
            whitened = times_lower(rows, factors[block], transposed=True)
            gains = (whitened @ metrics[block] * whitened).sum(axis=1)
            expected += gains / (1 + rule.saturation * images * (whitened**2).sum(axis=1))
        expected *= rule.penalty[rule.status[arrays].sum(axis=1)]
        if not np.abs(sample["score"] - expected).max() <= 1e-5 * np.abs(expected).max():
            raise InputError("the GPU's scores disagree with the CPU's; set compute.device = 'cpu', and report this")

    def forms(self, arrays: np.ndarray) -> np.ndarray:
        forms = self._cupy.empty((len(arrays), 2, self._blocks), np.float64)
        on_device = self._cupy.asarray(np.ascontiguousarray(arrays, np.int32))
        self._launch("quadratic_forms", len(arrays), self._codes, on_device, forms, len(arrays), self._electrodes)
        return self._cupy.asnumpy(forms)

    def column(self, codes: np.ndarray, column: np.ndarray) -> None:
        on_device = self._cupy.zeros(column.shape, np.float64)
        self._launch("table_column", self._rows, on_device, self._rows, column.shape[1], *codes.tolist())
        column[:] = self._cupy.asnumpy(on_device)

    def release(self) -> None:
        del self._tables, self._pairs, self._host_pairs, self._shards
        self._cupy.get_default_memory_pool().free_all_blocks()
