"""V and U between the arrays of one round's pool, whose rows are already divided by σ."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hpc_erto.compute.kernels.pair_index import PairIndex
from hpc_erto.compute.linalg.dense import mirrored
from hpc_erto.search.pool import Pool
from hpc_erto.survey.symmetry import Symmetry


class CrossTerms:
    """V and U between some arrays in each scenario, so that whole commands can be compared exactly."""

    def __init__(self, tables: np.ndarray, total: Callable[[float], float] = float) -> None:
        """`tables` are the lower triangles, as (scenarios, 2, arrays, arrays). `total` adds other scenarios' change."""
        self._total = total
        self._lower = tables
        # Each array that has been flipped has a row a, s and h here: V has lost aᵀs, and U has lost sᵀh + hᵀs.
        self._steps = np.empty((3, len(tables), *tables.shape[2:]))
        self._flipped = 0

    @cached_property
    def _tables(self) -> np.ndarray:
        for table in self._lower.reshape(-1, *self._lower.shape[2:]):
            mirrored(table)
        return self._lower

    def pooled(self, arrays: np.ndarray, symmetry: Symmetry) -> Pool:
        """Return the pool of these arrays. Each is one row of its tables, and a row of zeros is its other pairs."""
        count = len(arrays)
        tables = np.zeros((len(self._lower), count + 1, count + 1, 2))
        for side in range(2):  # a pool reads the upper triangles
            tables[:, :count, :count, side] = self._lower[:, side].transpose(0, 2, 1)
        codes = np.full((count, 4), 4 * count, np.int32)
        codes[:, 0] = 4 * np.arange(count)
        index = PairIndex(codes, (count + 1) * np.arange(count + 1), np.ones((1, 1)), (0,))
        return Pool(arrays, symmetry, tables.reshape(len(tables), -1), index, codes, np.ones((len(tables), count)))

    def _now(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return some entries of V and of U, as (scenarios, rows, columns), after the flips so far."""
        steps = self._steps[:, :, : self._flipped]
        forms = self._tables[:, :, rows, columns]
        a, s, h = steps[..., rows].swapaxes(2, 3)
        right = steps[..., columns]
        return forms[:, 0] - a @ right[1], forms[:, 1] - s @ right[2] - h @ right[1]

    def change(self, rows: slice, signs: np.ndarray) -> float:
        """Return the change in quality, tr (D + V)⁻¹U, if the arrays at these rows join (sign 1) or leave (−1)."""
        v, u = self._now(rows, rows)
        return self._total(np.einsum("gii->", np.linalg.solve(v + np.diag(signs), u)))

    def flip(self, rows: slice, signs: np.ndarray) -> None:
        """Let the arrays at these rows join or leave, which each may do once. `pooled` does not see that."""
        v, u = self._now(rows, slice(None))
        shares = np.linalg.inv(v[..., rows] + np.diag(signs)) @ v
        self._steps[:, :, self._flipped : self._flipped + len(signs)] = v, shares, u - u[..., rows] @ shares / 2
        self._flipped += len(signs)
