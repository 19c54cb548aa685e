"""A section's sparse system, factorised by SuperLU and solved for many sources at once.

SuperLU solves for one column after another, far below what a core can do. A kernel takes each entry of the factor to a
whole row of sources.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from hpc_erto.compute.kernels.jit import kernel

_MANY_ENTRIES = 1e6  # of the right-hand sides; for fewer, fetching the factor from SuperLU takes what the kernel saves


@kernel
def _substitute(
    starts: np.ndarray, rows: np.ndarray, lower: np.ndarray, pivots: np.ndarray, values: np.ndarray
) -> None:
    """Overwrite the (unknowns, sources) values with (LDLᵀ)⁻¹ times them, for a unit lower L given by columns."""
    sources = values.shape[1]
    for j in range(len(pivots)):
        own = values[j]
        for entry in range(starts[j], starts[j + 1]):
            if rows[entry] != j:
                other = values[np.uintp(rows[entry])]
                share = lower[entry]
                for s in range(sources):
                    other[s] -= share * own[s]
    for j in range(len(pivots) - 1, -1, -1):
        own = values[j]
        scale = 1 / pivots[j]
        for s in range(sources):
            own[s] *= scale
        for entry in range(starts[j], starts[j + 1]):
            if rows[entry] != j:
                other = values[np.uintp(rows[entry])]
                share = lower[entry]
                for s in range(sources):
                    own[s] -= share * other[s]


class SparseLdl:
    """The factor LDLᵀ of a sparse symmetric definite matrix."""

    def __init__(self, matrix: Any) -> None:
        # A section's supernodes are small, and SuperLU's usual merging of them costs half as much time again.
        options = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 2, "options": {"SymmetricMode": True}}
        self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for the columns of `right`."""
        factor = self._factor
        if right.size < _MANY_ENTRIES or not np.array_equal(factor.perm_r, factor.perm_c):
            return factor.solve(right)
        lower = factor.L
        values = np.empty(right.shape)
        values[factor.perm_r] = right
        _substitute(lower.indptr, lower.indices, lower.data, factor.U.diagonal(), values)
        return values[factor.perm_c]
