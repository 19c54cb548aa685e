"""A prior that allows sharp contrasts: it is Laplace's in the differences of ln ρ between neighbours.

Its penalty Σ strength · |difference| is the same for one jump as for a gradual rise, and grows with every reversal, so
an interface has no echoes. About any model it is bounded by a Gaussian prior, whose precision is sparse:

    Q = Dᵀ W D + diagonal      W = strength / √(difference² + δ²)

D takes the differences. Steps under one such bound after another lead to the likeliest model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hpc_erto.compute.arrays import Array, to_device, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.runtime import Runtime

_FEWEST_COLUMNS = 256  # that are solved for at a time


@dataclass(frozen=True, eq=False)
class SparsePrior:
    """A Gaussian prior that is given by its sparse precision, which is factorised on the host."""

    differences: Any  # D, as a sparse (pairs, unknowns)
    weights: np.ndarray  # by pair
    diagonal: np.ndarray  # by unknown
    points: np.ndarray  # where the unknowns lie, for the order of elimination

    @cached_property
    def matrix(self) -> Any:
        """Return Q."""
        return (
            self.differences.T @ sparse.diags(self.weights) @ self.differences + sparse.diags(self.diagonal)
        ).tocsr()

    @property
    def independent(self) -> np.ndarray:
        """Return a variance for each unknown, which holds for those without neighbours."""
        return 1 / self.diagonal

    @cached_property
    def _factor(self) -> Multifrontal:
        return Multifrontal(self.matrix, self.points)

    def times(self, matrix: Array, runtime: Runtime) -> Array:
        """Return Q⁻¹ · matrix."""
        return to_device(runtime.xp, self._factor.solve(to_host(matrix)))

    def form(self, matrix: Array, runtime: Runtime) -> Array:
        """Return the lower triangle of matrixᵀ · Q⁻¹ · matrix, which is the square of L⁻¹ · matrix for Q = LLᵀ."""
        ranks = runtime.ranks
        factor = self._factor
        columns = to_host(matrix)
        halves = ranks.shared(np, matrix.shape[::-1])

        def solve(span: slice) -> None:
            halves[span] = factor.solve_lower(columns[:, span]).T

        with ranks.filling(halves) as own:
            in_batches(np, solve, own, 8 * len(matrix), _FEWEST_COLUMNS)
        return ranks.sum(dense.gram(to_device(runtime.xp, halves[:, ranks.share(len(matrix))]).T))

    def slopes_times(self, matrix: Array, runtime: Runtime) -> Array:
        """Return ∂Q⁻¹ / ∂ ln size · matrix as (unknowns, 1, columns), for the deviation alone. W falls as it rises."""
        differences = self.differences @ self._factor.solve(to_host(matrix))
        slopes = self._factor.solve(self.differences.T @ (self.weights[:, None] * differences))
        return to_device(runtime.xp, slopes[:, None])

    def precision(self, draws: int, runtime: Runtime) -> tuple[Array, Array]:
        """Return Q as a dense matrix, and so many seeded normal draws whose covariance it is."""
        random = np.random.default_rng(1)
        by_pair, by_unknown = (
            np.sqrt(each[:, None]) * random.standard_normal((len(each), draws))
            for each in (self.weights, self.diagonal)
        )
        return to_device(runtime.xp, self.matrix.toarray()), to_device(
            runtime.xp, self.differences.T @ by_pair + by_unknown
        )
