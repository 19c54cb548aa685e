"""A prior that allows sharp contrasts: it is Laplace's in the differences of ln ρ between neighbours.

Its penalty Σ strength · |difference| is the same for one jump as for a gradual rise, and grows with every reversal, so
an interface has no echoes. About any model it is bounded by a Gaussian prior, whose precision is sparse:

    Q = Dᵀ W D + diagonal      W = strength / √(difference² + δ²)

D takes the differences. Steps under one such bound after another lead to the likeliest model.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hpc_erto.compute.arrays import Array, ArrayModule, to_device, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.linalg.dissection import kept_dissection
from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.runtime import Runtime

_FEWEST_COLUMNS = 256  # that are solved for at a time


@dataclass(frozen=True, eq=False)
class SparsePrior:
    """A Gaussian prior that is given by its sparse precision."""

    differences: Any  # D, as a sparse (pairs, unknowns)
    weights: np.ndarray  # by pair
    diagonal: np.ndarray  # by unknown
    points: np.ndarray  # where the unknowns lie, for the order of elimination
    _factors: list[Multifrontal] = field(default_factory=list, init=False)  # the one, once it is made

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

    def _factor(self, xp: ArrayModule) -> Multifrontal:
        if not self._factors:
            self._factors.append(Multifrontal(self.matrix, kept_dissection(self.matrix, self.points, xp)))
        return self._factors[0]

    def times(self, matrix: Array, runtime: Runtime) -> Array:
        """Return Q⁻¹ · matrix."""
        return self._factor(runtime.xp).solve(matrix)

    def form(self, matrix: Array, runtime: Runtime) -> Array:
        """Return the lower triangle of matrixᵀ · Q⁻¹ · matrix, which is the square of L⁻¹ · matrix for Q = LLᵀ."""
        ranks = runtime.ranks
        xp = runtime.xp
        factor = self._factor(xp)
        halves = ranks.shared(xp, matrix.shape[::-1])

        def solve(span: slice) -> None:
            halves[span] = factor.solve_lower(matrix[:, span]).T

        with ranks.filling(halves) as own:
            in_batches(xp, solve, own, 8 * len(matrix), _FEWEST_COLUMNS)
        return ranks.sum(dense.gram(to_device(xp, halves[:, ranks.share(len(matrix))]).T))

    def slopes_times(self, matrix: Array, runtime: Runtime) -> Array:
        """Return ∂Q⁻¹ / ∂ ln size · matrix as (unknowns, 1, columns), for the deviation alone. W falls as it rises."""
        differences = self.differences @ to_host(self.times(matrix, runtime))
        return self.times(self.differences.T @ (self.weights[:, None] * differences), runtime)[:, None]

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
