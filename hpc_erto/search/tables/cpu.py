"""Pair tables in memory that a node's ranks share, and scoring on a rank's threads."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hpc_erto.linalg.lapack import times_lower
from hpc_erto.parallel.ranked import RANKED, best
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.search.rule import Rule
from hpc_erto.search.tables import kernels
from hpc_erto.search.tables.packed import PairIndex, RowNoise, table_entries
from hpc_erto.survey.shard import Shard

_WORDS = 2048  # words scored between looks at the threshold


class Tables(Protocol):
    """V = S B Sᵀ and U = S B M B Sᵀ for every block, wherever they are held."""

    def build(self, inverse_factors: np.ndarray, metrics: np.ndarray) -> None:
        """From L⁻¹ with B = L⁻ᵀL⁻¹, and L⁻¹ M L⁻ᵀ. Collective."""

    def update(self, directions: np.ndarray, signs: np.ndarray) -> None:
        """V −= aDaᵀ and U −= aDhᵀ + hDaᵀ, for [a h] = S · directions (no wider than S) and D = diag(signs).

        Collective.
        """

    def top(self, shard: Shard, rule: Rule, count: int) -> np.ndarray:
        """The shard's best candidates, as RANKED."""

    def forms(self, arrays: np.ndarray) -> np.ndarray:
        """(arrays, 2, blocks): cᵀVc and cᵀUc."""

    def column(self, codes: np.ndarray, column: np.ndarray) -> None:
        """Write Vc and Uc for one array."""

    def release(self) -> None:
        """Give the memory back. Collective."""


MakeTables = Callable[[Ranks, np.ndarray, PairIndex, RowNoise], Tables]


class CpuTables:
    def __init__(self, ranks: Ranks, pairs: np.ndarray, index: PairIndex, noise: RowNoise) -> None:
        """`pairs` is S: (blocks, at least the index's rows, rank)."""
        self._ranks, self._pairs, self._index, self._noise = ranks, pairs, index, noise
        blocks, rows = len(index.lanes), len(index.row_start)
        self._tables = ranks.shared((table_entries(rows) * 2 * blocks,))
        self._projected = ranks.shared((blocks, rows, pairs.shape[2]))
        self._pieces = [(block, span) for block in range(blocks) for span in spans(rows, 1024)]
        # Low bands waste little work below the diagonal; tall ones suit dgemm.
        self._bands = spans(rows, int(np.clip(rows // 16, 64, 384)))

    def build(self, inverse_factors: np.ndarray, metrics: np.ndarray) -> None:
        whitened = self._projected

        def whiten(task: tuple[int, slice]) -> None:
            whitened[task] = times_lower(self._pairs[task], inverse_factors[task[0]], transposed=True)

        self._ranks.fill(whiten, self._pieces, whitened.__getitem__)
        self._multiply(lambda band: (whitened[:, band], whitened[:, band] @ metrics), add=False)

    def update(self, directions: np.ndarray, signs: np.ndarray) -> None:
        projected, count = self._projected, len(signs)

        def project(task: tuple[int, slice]) -> None:
            np.matmul(self._pairs[task], directions[task[0]], out=projected[task][:, : 2 * count])

        def lefts(band: slice) -> tuple[np.ndarray, np.ndarray]:
            a, h = -signs * projected[:, band, :count], -signs * projected[:, band, count : 2 * count]
            return a, np.concatenate([h, a], axis=2)

        self._ranks.fill(project, self._pieces, projected.__getitem__)
        self._multiply(lefts, add=True)

    def _multiply(self, lefts: Callable[[slice], tuple[np.ndarray, np.ndarray]], add: bool) -> None:
        """Store or add the products of each band's left factors for V and U with the leading projected columns."""
        index, (blocks, rows, _) = self._index, self._projected.shape

        def multiply(band: slice) -> None:
            factors, height = lefts(band), band.stop - band.start
            for start in range(band.start, rows, 1024):
                right = self._projected[:, start : start + 1024].transpose(0, 2, 1)
                tile = np.empty((2, blocks, height, right.shape[2]))
                for left, product in zip(factors, tile, strict=True):
                    np.matmul(left, right[:, : left.shape[2]], out=product)
                kernels.store_tile(self._tables, index, tile.reshape(2 * blocks, height, -1), band.start, start, add)

        def region(band: slice) -> np.ndarray:
            first, last = index.row_start[band.start] + band.start, index.row_start[band.stop - 1] + rows
            return self._tables[first * 2 * blocks : last * 2 * blocks]

        self._ranks.fill(multiply, self._bands, region)

    def top(self, shard: Shard, rule: Rule, count: int) -> np.ndarray:
        index, parts = self._index, shard.parts(_WORDS)
        queue = iter(list(parts))

        def work(_: int) -> np.ndarray:
            owners = np.full(kernels.DIPOLE_SLOTS * len(index.codes), -1)
            diagonal = np.empty(len(owners) * 2 * len(index.lanes))
            ranked = np.empty(2 * min(count, 64 * len(shard.masks)) + 64 * _WORDS, RANKED)
            threshold, found = -np.inf, 0
            for part in queue:
                found += kernels.score_words(
                    self._tables, index, self._noise, rule, part.heads, part.masks, threshold, diagonal, owners,
                    ranked[found:],
                )  # fmt: skip
                if found > 2 * count:
                    threshold = np.partition(ranked["score"][:found], -count)[-count]
                    kept = ranked[:found][ranked["score"][:found] >= threshold]
                    kept = best(kept, count) if len(kept) > 2 * count else kept
                    found = len(kept)
                    ranked[:found] = kept
            return ranked[:found]

        threads = self._ranks.threads
        return best(np.concatenate(threads.map(work, range(threads.count))), count)

    def forms(self, arrays: np.ndarray) -> np.ndarray:
        forms = np.empty((len(arrays), 2, len(self._index.lanes)))
        kernels.quadratic_forms(self._tables, self._index, np.ascontiguousarray(arrays, np.int32), forms)
        return forms

    def column(self, codes: np.ndarray, column: np.ndarray) -> None:
        kernels.table_column(self._tables, self._index, codes, column)

    def release(self) -> None:
        self._ranks.release(self._tables)
        self._ranks.release(self._projected)
        del self._tables, self._projected
