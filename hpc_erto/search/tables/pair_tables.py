"""V = S B Sᵀ and U = S B M B Sᵀ for every block. A node's ranks share them, and each GPU has its own."""

from collections.abc import Callable

import numpy as np

from hpc_erto.compute.arrays import Array, beside
from hpc_erto.compute.batches import batch_size, each, in_batches, length, spans
from hpc_erto.compute.kernels.pair_index import table_entries
from hpc_erto.compute.kernels.tables import store_tile
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import thread_count
from hpc_erto.estimation.sensitivities import Sensitivities

_FEWEST_BANDS = 16  # low bands waste little work below the diagonal
_BAND_HEIGHTS = (64, 384)  # tall ones suit dgemm
_TILE_WIDTH = 1024  # at least


class PairTables:
    """The packed tables of the candidates' pairs. Every rank must call the methods."""

    def __init__(self, sensitivities: Sensitivities, runtime: Runtime) -> None:
        self._xp = runtime.xp
        self._near = runtime.ranks.neighbours(runtime.xp)
        self._index = sensitivities.index
        blocks, _, rank = sensitivities.blocks.shape
        rows = len(self._index.row_start)
        self._pairs = sensitivities.blocks[:, :rows]
        self._projected = self._near.shared(self._xp, (blocks, rows, rank))
        self.packed = self._near.shared(self._xp, (table_entries(rows) * 2 * blocks,))

    def build(self, inverse_factors: list[Array], metrics: list[Array]) -> None:
        """Build the tables from each block's L⁻¹, with B = L⁻ᵀL⁻¹, and from its L⁻¹ M L⁻ᵀ."""
        whitened = self._project(lambda block, pairs: dense.lower_times(inverse_factors[block], pairs.T).T)
        stacked = self._xp.stack(metrics)
        self._multiply(lambda band: (whitened[:, band], whitened[:, band] @ stacked), add=False)

    def update(self, directions: list[Array], signs: np.ndarray) -> None:
        """Subtract aDaᵀ from V and aDhᵀ + hDaᵀ from U, for each block's [a h] = S · directions and D = diag(signs)."""
        projected = self._project(lambda block, pairs: pairs @ directions[block])
        count = len(signs)
        turned = beside(projected, -signs)

        def lefts(band: slice) -> tuple[Array, Array]:
            a = turned * projected[:, band, :count]
            h = turned * projected[:, band, count : 2 * count]
            return a, self._xp.concatenate([h, a], axis=2)

        self._multiply(lefts, add=True)

    def _project(self, times: Callable[[int, Array], Array]) -> Array:
        """Return the work space, whose leading columns hold what `times` makes of each block's rows of S."""

        def project(rows: slice) -> None:
            for block, pairs in enumerate(self._pairs):
                product = times(block, pairs[rows])
                self._projected[block, rows, : product.shape[1]] = product

        with self._near.filling(self._projected.transpose(1, 0, 2)) as own:
            in_batches(self._xp, project, own, 8 * self._pairs.shape[2], 512)
        return self._projected

    def _multiply(self, lefts: Callable[[slice], tuple[Array, Array]], add: bool) -> None:
        """Store or add the products of each band's left factors for V and U with the leading projected columns."""
        xp = self._xp
        blocks, rows, _ = self._projected.shape
        own = self._near.share(rows, rows - np.arange(rows) + 0.0)
        usual = min(int(np.clip(rows // _FEWEST_BANDS, *_BAND_HEIGHTS)), -(-length(own) // (2 * thread_count())))
        height = max(8, usual, min(rows // 4, batch_size(xp, 16 * blocks * rows)))

        def multiply(band: slice) -> None:
            factors = lefts(band)
            for columns in spans(slice(band.start, rows), batch_size(xp, 16 * blocks * height, _TILE_WIDTH)):
                right = self._projected[:, columns].transpose(0, 2, 1)
                tile = xp.empty((2, blocks, length(band), length(columns)))
                for left, product in zip(factors, tile, strict=True):
                    dense.product(left, right[:, : left.shape[2]], product)
                store_tile(
                    self.packed, self._index, tile.reshape(2 * blocks, length(band), -1), band.start, columns.start, add
                )

        each(xp, multiply, spans(own, height))
        self._near.barrier()
