"""The normal matrix of many arrays as a few rows, each the sum of some arrays' rows with random signs.

The rows Z have ZᵀZ = A on average. Their inverse is too large by a known factor (Marchenko and Pastur 1967): with n
rows, and d the trace of R,

    (ZᵀZ + γλI)⁻¹ ZᵀZ ≈ (A + λI)⁻¹ A      γ = 1 − d / n

That holds cell by cell once n is well above d, which is far below the number of cells. So every system is n × n.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_erto.linalg.lapack import multiply
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.resolution.sampled.factors import FactoredSensitivities
from hpc_erto.resolution.subspace_iteration import leading_directions, orthonormalise

_ROUNDING = 1e-13  # of the trace over √n: some hundred times the error that rounding leaves in an eigenvalue of ZZᵀ


class Sketch:
    """A sketch holds the rows Z, and their Gram matrix ZZᵀ. Every rank must call its methods."""

    def __init__(self, ranks: Ranks, factors: FactoredSensitivities, rows: int) -> None:
        self._ranks, self._factors, self.rows = ranks, factors, rows
        self._transposed = ranks.shared((factors.cells, rows))
        self._gram = Triangle(ranks, 0)
        self._added = 0

    def release(self) -> None:
        """Free the rows."""
        self._gram.release()
        self._ranks.release(self._transposed)
        del self._transposed

    def add(self, arrays: np.ndarray, amounts: np.ndarray | float = 1.0) -> None:
        """Add (n, 4) arrays, each measured `amounts` times."""
        if not len(arrays):
            return
        signs = np.random.default_rng(self._added).choice([-1.0, 1.0], len(arrays))
        self._added += len(arrays)
        self._factors.add_in_turn(self._transposed, arrays, signs * np.sqrt(amounts))
        self._gram.release()
        self._gram = Triangle(self._ranks, self.rows)
        self._gram.add_gram(self._transposed.T)

    def least_damping(self) -> float:
        """Return the least λ that rounding leaves intact."""
        return _ROUNDING * float(self._gram.diagonal().sum()) / self.rows**0.5

    def factorised(self, damping: float) -> "DampedSketch":
        """Return the sketch with its system factorised at this damping. The caller releases it."""
        system = self._gram.copy()
        system.add_sparse(damping * sparse.identity(self.rows, format="csr"))
        system.invert_factor()
        return DampedSketch(self._ranks, self._transposed, system, damping)

    def leading_directions(self, rank: int) -> list[np.ndarray]:
        """Return the basis of `Subspace` for the largest eigenvalues of ZᵀZ, from the eigenvectors of ZZᵀ."""
        ranks, cells = self._ranks, self._factors.cells
        (by_rows,) = leading_directions(ranks, self._gram, None, rank)
        basis = ranks.shared((cells, rank))
        ranks.fill(
            lambda span: multiply(basis[span], self._transposed[span], by_rows[0]), spans(cells, 256), basis.__getitem__
        )
        ranks.release(by_rows)
        orthonormalise(ranks, basis, basis)  # the columns are nearly orthogonal, so one pass is enough
        return [basis[None]]


class DampedSketch:
    """This is a sketch with L⁻¹ for LLᵀ = ZZᵀ + λI. Every rank must call its methods."""

    def __init__(self, ranks: Ranks, transposed: np.ndarray, inverse_factor: Triangle, damping: float) -> None:
        self._ranks, self._transposed, self._inverse_factor, self.damping = ranks, transposed, inverse_factor, damping

    def release(self) -> None:
        """Free the factor."""
        self._inverse_factor.release()

    @cached_property
    def dimension(self) -> float:
        """Return the trace of R."""
        return self._inverse_factor.size - self.damping * float(self._inverse_factor.gram_diagonal().sum())

    def resolution(self) -> np.ndarray:
        """Return R_jj for each cell, with R = Zᵀ (ZZᵀ + λI)⁻¹ Z."""
        return self._inverse_factor.squared_norms(self._transposed.T)

    def random_directions(self, count: int) -> np.ndarray:
        """Return seeded (cells, count) directions whose covariance is (ZᵀZ + λI)⁻¹.

            x = η + Zᵀ (ZZᵀ + λI)⁻¹ (ξ − Zη)

        ξ is standard normal by row, and η is normal by cell with a variance of 1 / λ.
        """
        (cells, rows), random = self._transposed.shape, np.random.default_rng(0)
        by_cell, by_row = (
            random.standard_normal((cells, count)) / self.damping**0.5,
            random.standard_normal((rows, count)),
        )
        inverse = self._inverse_factor.dense()
        directions = self._ranks.on_root(
            lambda: by_cell + self._transposed @ (inverse.T @ (inverse @ (by_row - self._transposed.T @ by_cell)))
        )
        self._ranks.release(inverse)
        return directions
