"""One linearised step's algebra, in the space of the readings or of the unknowns, whichever is the cheaper.

With the Jacobian G, the unknowns' covariance C and the readings' noise N, the data have the covariance

    K = G C Gᵀ + N

and data y give the estimate C Gᵀ K⁻¹ y, whose covariance is P = C − C Gᵀ K⁻¹ G C = (Gᵀ N⁻¹ G + C⁻¹)⁻¹ (Tarantola 2005,
chapter 3). Every rank must call each method.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from hpc_erto.inversion.unknowns import Covariance, by_rows
from hpc_erto.linalg.lapack import times_lower
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans

DRAWS = 24  # that estimate a trace; they add a fifth to the error that the data leave in a noise or a prior
MANY_READINGS = 1.5  # for each unknown; from here on the space of the unknowns is the cheaper
_BLOCK = 1024  # readings that are weighted at a time


class Linearised(ABC):
    """This holds G and C. Its other methods are for the noise that `weigh` was last given."""

    def __init__(self, jacobian: np.ndarray, covariance: Covariance, ranks: Ranks) -> None:
        """`jacobian` is Gᵀ, as a shared (unknowns, readings)."""
        self.jacobian, self.covariance, self.ranks = jacobian, covariance, ranks
        self._factor = ranks.shared((0, 0))  # L⁻¹ of the system's LLᵀ
        self.precisions = np.empty(0)  # the diagonal of K⁻¹

    @abstractmethod
    def weigh(self, variances: np.ndarray) -> None:
        """Factorise the system for these variances of the readings."""

    @abstractmethod
    def solve(self, data: np.ndarray) -> np.ndarray:
        """Return K⁻¹ · data, for (readings, any) data."""

    @abstractmethod
    def draws(self) -> np.ndarray:
        """Return (readings, DRAWS) seeded normal draws whose covariance is K⁻¹."""

    @abstractmethod
    def variances(self, averaging: Any) -> np.ndarray:
        """Return the diagonal of A P Aᵀ, for a sparse A each of whose rows takes the mean of a run of unknowns."""

    def estimate(self, pull: np.ndarray) -> np.ndarray:
        """Return the unknowns' estimate C · pull, for the pull Gᵀ K⁻¹ y of some data."""
        return self._own(self.covariance.times(pull[:, None], self.ranks))[:, 0]

    def misses(self, data: np.ndarray) -> np.ndarray:
        """Return how far each reading of the data y is from what all the others predict.

        miss_i = (K⁻¹ y)_i / (K⁻¹)_ii      with the variance 1 / (K⁻¹)_ii
        """
        return self.solve(data[:, None])[:, 0] / self.precisions

    def release(self) -> None:
        """Free all but the Jacobian."""
        self.ranks.release(self._factor)

    def _adopt(self, system: Triangle) -> None:
        self.ranks.release(self._factor)
        self._factor = system.dense()
        system.release()

    def _own(self, shared: np.ndarray) -> np.ndarray:
        copy = shared.copy()
        self.ranks.release(shared)
        return copy

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left · right, with the work divided among the ranks."""
        return self._own(by_rows(self.ranks, (len(left), right.shape[1]), left.__getitem__, right))

    def signal_slopes(self, data: np.ndarray) -> np.ndarray:
        """Return ∂(G C Gᵀ) / ∂ ln size · data as (4, readings, any), for the sizes of `Covariance.slopes_times`."""
        slopes = self._own(self.covariance.slopes_times(self.product(self.jacobian, data), self.ranks))
        signals = self.product(self.jacobian.T, slopes.reshape(len(slopes), -1))
        return signals.reshape(len(signals), 4, -1).transpose(1, 0, 2)


class ByReadings(Linearised):
    """This factorises K itself."""

    def __init__(self, jacobian: np.ndarray, covariance: Covariance, ranks: Ranks) -> None:
        super().__init__(jacobian, covariance, ranks)
        half, self._signal = covariance.half_times(jacobian, ranks), Triangle(ranks, jacobian.shape[1])
        self._signal.fill(
            lambda rows, columns: jacobian[:, rows].T @ half[:, columns] + half[:, rows].T @ jacobian[:, columns]
        )
        ranks.release(half)

    def weigh(self, variances: np.ndarray) -> None:
        system = self._signal.copy()
        system.add_sparse(sparse.diags(variances, format="csr"))
        system.invert_factor()
        self.precisions = system.gram_diagonal()
        self._adopt(system)

    def solve(self, data: np.ndarray) -> np.ndarray:
        return self._factor.T @ (self._factor @ data)

    def draws(self) -> np.ndarray:
        return self._factor.T @ np.random.default_rng(0).standard_normal((len(self._factor), DRAWS))

    def variances(self, averaging: Any) -> np.ndarray:
        def left(rows: slice) -> np.ndarray:
            run = slice(averaging[rows].indices.min(), averaging[rows].indices.max() + 1)
            means = averaging[rows, run]
            spread = means @ self.covariance.entries(run, slice(None))
            before = (spread[:, run] * means.toarray()).sum(axis=1)
            return before - (times_lower(spread @ self.jacobian, self._factor, transposed=True) ** 2).sum(axis=1)

        return np.concatenate(self.ranks.map(left, spans(averaging.shape[0], 128))).clip(0)

    def release(self) -> None:
        super().release()
        self._signal.release()


class ByUnknowns(Linearised):
    """This factorises P⁻¹, and has K⁻¹ = N⁻¹ − N⁻¹ G P Gᵀ N⁻¹."""

    def __init__(self, jacobian: np.ndarray, covariance: Covariance, ranks: Ranks) -> None:
        super().__init__(jacobian, covariance, ranks)
        self._precision, self._weights = Triangle(ranks, len(jacobian)), np.empty((0, 1))
        self._precision.fill(covariance.entries)
        self._precision.invert_factor()
        drawn = ranks.shared((len(jacobian), DRAWS))
        self._precision.times(np.random.default_rng(1).standard_normal(drawn.shape), drawn, symmetric=False)
        self._drawn = self._own(drawn)  # of covariance C⁻¹
        self._precision.square(1.0)

    def weigh(self, variances: np.ndarray) -> None:
        system, blocks = self._precision.copy(), spans(len(variances), _BLOCK)
        for block in blocks:
            system.add_gram(self.jacobian[:, block] / np.sqrt(variances[block]))
        system.invert_factor()
        explained = np.concatenate([system.squared_norms(self.jacobian[:, block]) for block in blocks])
        self._weights, self.precisions = 1 / variances[:, None], (1 - explained / variances).clip(1e-9) / variances
        self._adopt(system)

    def _explained(self, pulls: np.ndarray) -> np.ndarray:
        return self._weights * self.product(self.jacobian.T, self._factor.T @ (self._factor @ pulls))

    def solve(self, data: np.ndarray) -> np.ndarray:
        return self._weights * data - self._explained(self.product(self.jacobian, self._weights * data))

    def draws(self) -> np.ndarray:
        drawn = np.sqrt(self._weights) * np.random.default_rng(0).standard_normal((len(self._weights), DRAWS))
        return drawn - self._explained(self.product(self.jacobian, drawn) + self._drawn)

    def variances(self, averaging: Any) -> np.ndarray:
        def left(rows: slice) -> np.ndarray:
            return ((averaging @ self._factor[rows, : averaging.shape[1]].T) ** 2).sum(axis=1)

        return np.sum(self.ranks.map(left, spans(len(self._factor), 256)), axis=0)

    def release(self) -> None:
        super().release()
        self._precision.release()


def linearised(jacobian: np.ndarray, covariance: Covariance, ranks: Ranks) -> Linearised:
    """Return the algebra for a shared (unknowns, readings) Gᵀ, in the cheaper of its two forms."""
    unknowns, readings = jacobian.shape
    return (ByUnknowns if readings > MANY_READINGS * unknowns else ByReadings)(jacobian, covariance, ranks)
