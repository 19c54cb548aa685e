"""Holding a GPU's slices to the CPU, on some of the job's own rows, before the search relies on them."""

from collections.abc import Iterator

import numpy as np

from hpc_erto.parallel.devices import require_agreement
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.search.pairs.basis import Basis
from hpc_erto.search.pairs.slices import ScanRows, Slices

_PAIRS = 128  # that the CPU projects too, evenly spread over S
_CHANGES = 64  # rows of the trial update
_TOLERANCES: dict[type, float] = {np.float32: 1e-3, np.float64: 1e-7}  # of the largest value


class CpuCheck:
    """This keeps some rows of S on the host, and repeats with them each kind of step that the search takes."""

    def __init__(self, pairs: int, basis: Basis) -> None:
        self._basis, self._pairs = basis, np.linspace(0, pairs - 1, _PAIRS).astype(np.int64)
        self._s = np.empty((_PAIRS, len(basis.damping)))

    def watching(self, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass on the blocks of Sᵀ over the cells, and project the check's own pairs on the way."""
        start = 0
        for block in blocks:
            inside = (self._pairs >= start) & (self._pairs < start + block.shape[1])
            self._s[inside] = block[:, self._pairs[inside] - start].T @ self._basis.right
            start += block.shape[1]
            yield block

    def verify(self, slices: Slices, ranks: Ranks) -> None:
        """Raise InputError unless the slices agree after an update of the empty design. Every rank must call this.

        The slices must adopt a design anew afterwards.
        """
        damping, rank, tolerance = self._basis.damping, slices.rank, _TOLERANCES[slices.dtype]
        directions = np.random.default_rng(0).standard_normal((_CHANGES, rank)) / np.sqrt(_CHANGES * damping)
        signs = np.resize([1.0, -1.0], _CHANGES)
        slices.adopt(np.empty((0, 4), np.int64), np.empty(0))
        slices.update(directions, signs)
        x = self._s / damping - (self._s @ directions.T * signs) @ directions

        codes = self._pairs.reshape(4, -1).T
        expected = [am - an - bm + bn for am, an, bm, bn in (np.split(self._s, 4), np.split(x, 4))]
        for found, rows in zip(slices.rows(codes, np.ones(len(codes))), expected, strict=True):
            require_agreement(found, rows, tolerance)
        require_agreement(slices.along(directions)[self._pairs], self._s @ directions.T, tolerance)
        sums = slices.summed_in_turn(codes, np.ones(len(codes)), len(codes) // 2)
        require_agreement(sums, np.add(*np.split(expected[0], 2)), tolerance)

        one_for_each_rank = [ScanRows(self._pairs.reshape(2, -1), slice(0, 0))] * ranks.size
        [products] = ranks.mine(slices.scan(one_for_each_rank, np.empty((0, rank))))
        d, y = np.subtract(*np.split(self._s, 2)), np.subtract(*np.split(x, 2))
        require_agreement(products[0], d @ y.T, tolerance)
        require_agreement(products[1], y * self._basis.signs @ y.T, tolerance)
