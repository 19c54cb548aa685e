"""V and U between the arrays of one round's pool, whose rows are already divided by σ."""

import numpy as np

from hpc_erto.resolution.pair_index import PairIndex
from hpc_erto.search.pool import PoolTables


class _AsTables:
    """This lets a `Pool` read the cross terms: each array is one row, and a row of zeros is its other pairs."""

    def __init__(self, tables: np.ndarray) -> None:
        self._tables = tables

    def forms(self, arrays: np.ndarray) -> np.ndarray:
        return np.einsum("kii->ik", self._tables)[:, :, None].copy()

    def column(self, codes: np.ndarray, column: np.ndarray) -> None:
        column[:, : self._tables.shape[1]] = self._tables[:, codes[0] >> 2]


class Gram:
    """This holds V and U between some arrays in each scenario, so that whole commands can be compared exactly."""

    def __init__(self, tables: np.ndarray) -> None:
        self._tables = tables  # (scenarios, 2, arrays, arrays)
        # Each array that has been flipped has a row a, s and h here: V has lost aᵀs, and U has lost sᵀh + hᵀs.
        self._steps, self._flipped = np.empty((3, len(tables), *tables.shape[2:])), 0

    def pooled(self, arrays: np.ndarray) -> list[PoolTables]:
        """Return what a `Pool` of these arrays reads, for each scenario."""
        count = len(arrays)
        codes = np.full((count, 4), 4 * count, np.int32)
        codes[:, 0] = 4 * np.arange(count)
        index = PairIndex(codes, np.arange(count + 1), np.ones((1, 1)), (0,))
        images, variances = np.ones(count, int), np.ones(count)
        return [PoolTables(arrays, images, variances, codes, index, _AsTables(own)) for own in self._tables]

    def _now(self, rows: np.ndarray, columns: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return some entries of V and of U, as (scenarios, rows, columns), after the flips so far."""
        steps, forms = self._steps[:, :, : self._flipped], self._tables[:, :, rows][..., columns]
        (a, s, h), right = steps[..., rows].swapaxes(2, 3), steps[..., columns]
        return forms[:, 0] - a @ right[1], forms[:, 1] - s @ right[2] - h @ right[1]

    def change(self, rows: np.ndarray, signs: np.ndarray) -> float:
        """Return the change in quality, tr (D + V)⁻¹U, if the arrays at these rows join (sign 1) or leave (−1)."""
        v, u = self._now(rows, rows)
        return float(np.einsum("gii->", np.linalg.solve(v + np.diag(signs), u)))

    def flip(self, rows: np.ndarray, signs: np.ndarray) -> None:
        """Let the arrays at these rows join or leave, which each may do once. `pooled` does not see that."""
        v, u = self._now(rows, slice(None))
        shares = np.linalg.inv(v[..., rows] + np.diag(signs)) @ v
        self._steps[:, :, self._flipped : self._flipped + len(rows)] = v, shares, u - u[..., rows] @ shares / 2
        self._flipped += len(rows)
