"""The normal matrix of many arrays as a few rows, each the sum of some arrays' rows with random signs.

The rows Z have ZᵀZ = A on average. Their inverse is too large by a known factor (Marchenko and Pastur 1967): with n
rows, and d the trace of R,

    (ZᵀZ + γλI)⁻¹ ZᵀZ ≈ (A + λI)⁻¹ A      γ = 1 − d / n

That holds cell by cell once n is well above d, which is far below the number of cells. So every system is n × n.
"""

import numpy as np

from hpc_erto.compute.arrays import Array, to_device
from hpc_erto.compute.batches import length
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.resolution import resolution_by_readings
from hpc_erto.estimation.sampled.factors import FactoredSensitivities
from hpc_erto.estimation.sampled.subspace_iteration import leading_directions, orthonormalised

_ROUNDING = 1e-13  # of the trace over √n: some hundred times the error that rounding leaves in an eigenvalue of ZZᵀ


class Sketch:
    """The rows Z over this rank's cells, and their Gram matrix ZZᵀ over all. Every rank must call the methods."""

    def __init__(self, factors: FactoredSensitivities, rows: int, runtime: Runtime) -> None:
        self.rows = rows
        self.cells = runtime.ranks.share(factors.cells)
        self._factors = factors
        self._runtime = runtime
        self._transposed = runtime.xp.zeros((length(self.cells), rows))
        self._gram: Array = None
        self._added = 0

    def add(self, arrays: np.ndarray, amounts: np.ndarray | float = 1.0) -> None:
        """Add (n, 4) arrays, each measured `amounts` times."""
        if not len(arrays) and self._gram is not None:
            return
        signs = np.random.default_rng(self._added).choice([-1.0, 1.0], len(arrays))
        self._added += len(arrays)
        scales = signs * np.sqrt(amounts) / self._factors.noise.deviations(arrays)
        self._factors.add_columns(arrays, scales, self.cells, self._transposed)
        self._gram = None
        self._gram = self._runtime.ranks.sum(dense.gram(self._transposed))

    def least_damping(self) -> float:
        """Return the least λ that rounding leaves intact."""
        return _ROUNDING * float(self._runtime.xp.trace(self._gram)) / self.rows**0.5

    def factor(self, damping: float) -> Array:
        """Return L with LLᵀ = ZZᵀ + λI."""
        return self._runtime.solver.cholesky(dense.plus_diagonal(self._gram.copy(), damping))

    def dimension(self, factor: Array, damping: float) -> float:
        """Return the trace of R from the `factor` at this damping, which this overwrites."""
        return self.rows - damping * float(self._runtime.solver.inverse_diagonal(factor).sum())

    def resolution(self, factor: Array) -> np.ndarray:
        """Return R_jj for each cell, from the `factor` at its damping."""
        return resolution_by_readings(self._transposed.copy().T, factor, self._factors.cells, self._runtime)

    def random_directions(self, damping: float, count: int) -> tuple[Array, float]:
        """Return this rank's cells of seeded directions whose covariance is (ZᵀZ + λI)⁻¹, and the trace of R.

            x = η + Zᵀ (ZZᵀ + λI)⁻¹ (ξ − Zη)

        ξ is standard normal by row, and η is normal by cell with a variance of 1 / λ.
        """
        xp = self._runtime.xp
        random = np.random.default_rng(0)
        by_cell = to_device(xp, random.standard_normal((self._factors.cells, count))[self.cells] / damping**0.5)
        by_row = to_device(xp, random.standard_normal((self.rows, count)))
        factor = self.factor(damping)
        solved = dense.solve_lower(factor, by_row - self._runtime.ranks.sum(self._transposed.T @ by_cell))
        directions = by_cell + self._transposed @ dense.solve_lower(factor, solved, transposed=True)
        return directions, self.dimension(factor, damping)

    def leading_directions(self, rank: int) -> Array:
        """Return the basis of `Subspace` for the largest eigenvalues of ZᵀZ, from the eigenvectors of ZZᵀ."""
        own = self._transposed @ leading_directions(dense.mirrored(self._gram), rank, self._runtime)
        own = orthonormalised(own, self._runtime)  # the columns are nearly orthogonal, so one pass is enough
        return self._runtime.ranks.concatenate(own)
