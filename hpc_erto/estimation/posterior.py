"""The posterior of linear theory, by the readings or by the unknowns, whichever is the cheaper.

With the Jacobian G, the unknowns' covariance C and the readings' noise N, the data have the covariance

    K = G C Gᵀ + N

and data y give the estimate C Gᵀ K⁻¹ y, whose covariance is P = C − C Gᵀ K⁻¹ G C = (Gᵀ N⁻¹ G + C⁻¹)⁻¹ (Tarantola 2005,
chapter 3). Every rank must call each method. Vectors are on the host, and matrices on the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import Array, to_device, to_host
from hpc_erto.compute.batches import batch_size, in_batches, spans
from hpc_erto.compute.kernels.gathering import sparse_times
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.prior import Covariance
from hpc_erto.estimation.sharp_prior import SparsePrior

DRAWS = 24  # that estimate a trace; they add a fifth to the error that the data leave in a noise or a prior
MANY_READINGS = 1.5  # for each unknown; from here on the space of the unknowns is the cheaper
_ROWS = 2048  # the fewest of G that are formed at a time


def normal_matrix(rows_of: Callable[[slice], Array], shape: tuple[int, int], dtype: type, runtime: Runtime) -> Array:
    """Return GᵀG for a G of this shape, whose rows are formed a span at a time. Each rank sums its share of them."""
    readings, unknowns = shape
    normal = runtime.xp.zeros((unknowns, unknowns), dtype)
    for span in spans(runtime.ranks.share(readings), batch_size(runtime.xp, 8 * unknowns, _ROWS)):
        dense.add_gram(normal, rows_of(span))
    return runtime.ranks.sum(normal)


def normal_times(rows_of: Callable[[slice], Array], readings: int, columns: Array, runtime: Runtime) -> Array:
    """Return Gᵀ(G · columns), for the G of `normal_matrix`."""
    product = runtime.xp.zeros(columns.shape, columns.dtype)
    for span in spans(runtime.ranks.share(readings), batch_size(runtime.xp, 8 * len(columns), _ROWS)):
        rows = rows_of(span)
        product += rows.T @ (rows @ columns)
    return runtime.ranks.sum(product)


class Posterior(ABC):
    """G and C. The other methods are for the noise that `weigh` was last given."""

    def __init__(self, jacobian: Array, prior: Covariance | SparsePrior, runtime: Runtime) -> None:
        """`jacobian` is Gᵀ, as (unknowns, readings)."""
        self.jacobian = jacobian
        self.prior = prior
        self.runtime = runtime
        self._lower: Array = None  # L, for the system's LLᵀ, until `_factor` inverts it

    def weigh(self, variances: np.ndarray) -> None:
        """Factorise the system for these variances of the readings."""
        self._lower = None
        for name in ("_factor", "precisions"):
            vars(self).pop(name, None)
        self._lower = self.runtime.solver.cholesky(self._system(variances))

    @abstractmethod
    def _system(self, variances: np.ndarray) -> Array: ...

    @abstractmethod
    def _precisions(self) -> np.ndarray: ...

    @cached_property
    def _factor(self) -> Array:
        """Return L⁻¹."""
        lower, self._lower = self._lower, None
        return dense.invert_lower(lower)

    @cached_property
    def precisions(self) -> np.ndarray:
        """Return the diagonal of K⁻¹."""
        return self._precisions()

    @property
    def covariance(self) -> Covariance:
        """Return the prior, for what only one with a covariance can tell."""
        assert isinstance(self.prior, Covariance)
        return self.prior

    @abstractmethod
    def _solve(self, data: Array) -> Array: ...

    @abstractmethod
    def draws(self) -> np.ndarray:
        """Return (readings, DRAWS) seeded normal draws whose covariance is K⁻¹."""

    @abstractmethod
    def variances(self, averaging: Any) -> np.ndarray:
        """Return the diagonal of A P Aᵀ, for a sparse A each of whose rows takes the mean of a run of unknowns."""

    def _put(self, values: np.ndarray) -> Array:
        return to_device(self.runtime.xp, values)

    def _product(self, left: Array, right: Array) -> Array:
        """Return left · right, of which each rank finds some rows."""
        return self.runtime.ranks.stack(left[self.runtime.ranks.share(len(left))] @ right, len(left))

    def _times_inverse(self, columns: Array) -> Array:
        if self._lower is not None:
            return dense.solve_lower(self._lower, dense.solve_lower(self._lower, columns.copy()), transposed=True)
        if columns.shape[1] == 1:
            return self._factor.T @ (self._factor @ columns)
        return dense.lower_times(self._factor, dense.lower_times(self._factor, columns), transposed=True)

    def solve(self, data: np.ndarray) -> np.ndarray:
        """Return K⁻¹ · data, for (readings, any) data."""
        return to_host(self._solve(self._put(data)))

    def response(self, change: np.ndarray) -> np.ndarray:
        """Return G · change, by reading."""
        return to_host(self._put(change) @ self.jacobian)

    def estimate(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns' estimate C Gᵀ K⁻¹ y from the data y, and C⁻¹ times it."""
        gradient = self.jacobian @ self._solve(self._put(data[:, None]))
        return to_host(self.prior.times(gradient, self.runtime))[:, 0], to_host(gradient)[:, 0]

    def drawn_estimates(self) -> np.ndarray:
        """Return (unknowns, DRAWS) estimates such as grounds drawn from the prior would give."""
        return to_host(self.prior.times(self._product(self.jacobian, self._put(self.draws())), self.runtime))

    def misses(self, data: np.ndarray) -> np.ndarray:
        """Return how far each reading of the data y is from what all the others predict.

        miss_i = (K⁻¹ y)_i / (K⁻¹)_ii      with the variance 1 / (K⁻¹)_ii
        """
        return self.solve(data[:, None])[:, 0] / self.precisions

    def within(self, basis: Array) -> Array:
        """Return TᵀPT for an (unknowns, any) basis T."""
        spread = self.covariance.times(basis, self.runtime)
        common = self._product(self.jacobian.T, spread)
        return self._product(basis.T, spread) - self._product(common.T, self._solve(common))

    def signal_slopes(self, data: np.ndarray, last: int) -> np.ndarray:
        """Return ∂(G C Gᵀ) / ∂ ln size · data as (4, readings, any).

        The sizes are those of the prior's `slopes_times`, and then the deviation of so many `last` unknowns.
        """
        gradients = self._product(self.jacobian, self._put(data))
        slopes = self.prior.slopes_times(gradients, self.runtime)
        of_ground = to_host(self._product(self.jacobian[: len(slopes)].T, slopes.reshape(len(slopes), -1)))
        rest = slice(len(gradients) - last, len(gradients))
        variances = self.prior.independent[len(self.prior.independent) - last :]
        changes = np.zeros((4, *data.shape))
        changes[: slopes.shape[1]] = of_ground.reshape(len(data), slopes.shape[1], -1).transpose(1, 0, 2)
        changes[3] = to_host(self.jacobian[rest].T @ (self._put(2 * variances[:, None]) * gradients[rest]))
        return changes


class ByReadings(Posterior):
    """The posterior from a factor of K itself."""

    def __init__(self, jacobian: Array, prior: Covariance | SparsePrior, runtime: Runtime) -> None:
        super().__init__(jacobian, prior, runtime)
        self._signal = prior.form(jacobian, runtime)

    def _system(self, variances: np.ndarray) -> Array:
        return dense.plus_diagonal(self._signal.copy(), variances)

    def _precisions(self) -> np.ndarray:
        return to_host(dense.squared_norms(self._factor))

    def _solve(self, data: Array) -> Array:
        return self._times_inverse(data)

    def draws(self) -> np.ndarray:
        return to_host(self._factor.T @ self._put(np.random.default_rng(0).standard_normal((len(self._factor), DRAWS))))

    def variances(self, averaging: Any) -> np.ndarray:
        xp = self.runtime.xp
        placed = len(self.covariance.places)
        factor = self._factor

        def left(rows: slice) -> np.ndarray:
            run = slice(averaging[rows].indices.min(), averaging[rows].indices.max() + 1)
            means = averaging[rows, run]
            spread = sparse_times(means, self.covariance.between(xp, run, slice(None)))
            before = (spread[:, run] * self._put(means.toarray())).sum(axis=1)
            return to_host(before - dense.squared_norms(dense.lower_times(factor, (spread @ self.jacobian[:placed]).T)))

        count = averaging.shape[0]
        own = in_batches(xp, left, self.runtime.ranks.share(count), 64 * placed, 128)
        return self.runtime.ranks.stack(np.concatenate([[], *own]), count).clip(0)

    def variances_without(self, losses: list[np.ndarray]) -> list[np.ndarray]:
        """Return the diagonal of P without each set of readings in `losses`, which are masks by reading.

        Losing the readings L adds X_Lᵀ (K⁻¹)_LL⁻¹ X_L to P, with X = K⁻¹ G C. So one inverse serves all the losses.
        """
        spread = self.covariance.times(self.jacobian, self.runtime).T
        inverse = dense.mirrored(dense.gram(self._factor))
        solved = inverse @ spread
        variances = self.covariance.variances - to_host((solved * spread).sum(axis=0))

        def without(lost: np.ndarray) -> np.ndarray:
            rows = self._put(np.flatnonzero(lost))
            if not len(rows):
                return variances
            factor = dense.cholesky(inverse[rows[:, None], rows])
            return variances + to_host(dense.squared_norms(dense.solve_lower(factor, solved[rows])))

        return self.runtime.ranks.map(without, losses, self.runtime.xp)


class ByUnknowns(Posterior):
    """The posterior from a factor of P⁻¹, with K⁻¹ = N⁻¹ − N⁻¹ G P Gᵀ N⁻¹."""

    def __init__(self, jacobian: Array, prior: Covariance | SparsePrior, runtime: Runtime) -> None:
        super().__init__(jacobian, prior, runtime)
        self._precision, self._drawn = prior.precision(DRAWS, runtime)
        self._weights: Array = None

    def _system(self, variances: np.ndarray) -> Array:
        self._weights = self._put(1 / variances[:, None])
        roots = self.runtime.xp.sqrt(self._weights)
        system = normal_matrix(
            lambda rows: roots[rows] * self.jacobian.T[rows], self.jacobian.T.shape, np.float64, self.runtime
        )
        system += self._precision
        return system

    def _precisions(self) -> np.ndarray:
        ranks = self.runtime.ranks
        weights = to_host(self._weights)[:, 0]
        factor = self._factor
        parts = spans(ranks.share(len(weights)), batch_size(self.runtime.xp, 8 * len(factor), _ROWS))
        own = [to_host(dense.squared_norms(dense.lower_times(factor, self.jacobian[:, part]))) for part in parts]
        return (1 - ranks.stack(np.concatenate([[], *own]), len(weights)) * weights).clip(1e-9) * weights

    def _explained(self, gradients: Array) -> Array:
        return self._weights * self._product(self.jacobian.T, self._times_inverse(gradients))

    def _solve(self, data: Array) -> Array:
        return self._weights * data - self._explained(self._product(self.jacobian, self._weights * data))

    def draws(self) -> np.ndarray:
        drawn = self._weights**0.5 * self._put(np.random.default_rng(0).standard_normal((len(self._weights), DRAWS)))
        return to_host(drawn - self._explained(self._product(self.jacobian, drawn) + self._drawn))

    def variances(self, averaging: Any) -> np.ndarray:
        def left(rows: slice) -> np.ndarray:
            return to_host(dense.squared_norms(sparse_times(averaging, self._factor[rows, : averaging.shape[1]].T).T))

        own = in_batches(
            self.runtime.xp, left, self.runtime.ranks.share(len(self._factor)), 16 * len(self._factor), 256
        )
        return self.runtime.ranks.sum(sum(own, np.zeros(averaging.shape[0])))


def posterior_of(jacobian: Array, prior: Covariance | SparsePrior, runtime: Runtime) -> Posterior:
    """Return the posterior for an (unknowns, readings) Gᵀ, in the cheaper of its two forms."""
    unknowns, readings = jacobian.shape
    return (ByUnknowns if readings > MANY_READINGS * unknowns else ByReadings)(jacobian, prior, runtime)
