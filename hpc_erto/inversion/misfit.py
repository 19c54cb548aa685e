"""How far modelled readings are from the measured ones, and which of those are outliers."""

from typing import NamedTuple

import numpy as np

from hpc_erto.estimation.posterior import Posterior
from hpc_erto.field.health import OUTLIER
from hpc_erto.field.noise import NoiseModel

_NEAR_NULL = 0.02  # a reading counts as no smaller than its change if every unknown erred by this much
_DOUBTED = 3.5  # standard deviations from what the other readings predict, beyond which a reading loses weight
_MEDIAN_SIZE = 0.6745  # of a normal draw
_PASSES = 3  # of weighing outliers; at first they make their neighbours look like outliers too


class Observed(NamedTuple):
    """What an image has to explain: the readings, and after them any resistivities that were logged."""

    arrays: np.ndarray  # of the readings
    measured: np.ndarray  # ohm by reading, and then Ωm
    factors: np.ndarray | float = 1.0  # on each reading's noise
    log_errors: np.ndarray = np.empty(0)  # the deviations of the logged ln ρ

    @property
    def is_reading(self) -> np.ndarray:
        """Return a flag for each measured value that is a resistance."""
        return np.arange(len(self.measured)) < len(self.arrays)


class Misfit:
    """A misfit compares resistances as asinh(R / floor): as ln R where they are large, and as R itself near zero.

    So a reading of either sign is data like any other. The floor is where the noise stops falling with R.
    """

    def __init__(
        self,
        observed: Observed,
        noise: NoiseModel,
        total_sensitivities: np.ndarray,
        unmodelled: np.ndarray | float = 0.0,
    ) -> None:
        """These are each reading's Σ |∂R / ∂ ln ρ|, and the deviation of what the model misses of it, in ohm."""
        self._unmodelled = unmodelled
        smallest = _NEAR_NULL * total_sensitivities
        self._observed = observed
        self._measured = observed.measured
        self._sizes = np.hypot(observed.measured, smallest)
        self._floors = np.hypot(smallest, observed.is_reading * noise.a / noise.b)

    def residuals(self, modelled: np.ndarray) -> np.ndarray:
        """Return measured less modelled."""
        return np.arcsinh(self._measured / self._floors) - np.arcsinh(modelled / self._floors)

    def variances(self, noise: NoiseModel) -> np.ndarray:
        """Return the variances that this noise gives the residuals."""
        arrays, _, factors, log_errors = self._observed
        scales = np.hypot(self._measured, self._floors)
        deviations = noise.deviations(self._sizes) / scales
        return np.append(factors * deviations[: len(arrays)], log_errors) ** 2 + (self._unmodelled / scales) ** 2

    def slopes(self, modelled: np.ndarray) -> np.ndarray:
        """Return how a residual falls as the modelled resistance rises, per ohm.

        A reading that has yet to change its sign will get there in a straight line, so its slope is the secant's.
        """
        slopes = 1 / np.hypot(modelled, self._floors)
        crossing = modelled * self._measured < 0
        return np.divide(self.residuals(modelled), self._measured - modelled, where=crossing, out=slopes)


def usual_size(values: np.ndarray) -> float:
    """Return the standard deviation of values about 0, in a way that outliers do not move."""
    return float(np.median(np.abs(values))) / _MEDIAN_SIZE


def stand_out(residuals: np.ndarray) -> np.ndarray:
    """Return a flag for each residual, in standard deviations, that is far beyond both its noise and the others."""
    return np.abs(residuals) > OUTLIER * max(1.0, usual_size(residuals))


def weigh_outliers(
    linear: Posterior, data: np.ndarray, variances: np.ndarray, excess: np.ndarray, lasting: bool, doubted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance that each reading gets beyond its noise, and a flag for each outlier. `excess` is a guess.

    A reading is judged by how far it is from what all the others predict, so one that the image bends to cannot hide.
    Only the `doubted` are judged. A `lasting` excess never falls. The step is left weighed with the one returned.
    """
    for remaining in reversed(range(_PASSES)):
        linear.weigh(variances + excess)
        misses = doubted * linear.misses(data)
        expected = np.maximum(1 / linear.precisions - excess, variances)
        expected *= max(1.0, usual_size(misses / np.sqrt(expected))) ** 2
        renewed = (misses**2 - _DOUBTED**2 * expected).clip(lasting * excess)
        settled = np.abs(np.log((expected + renewed) / (expected + excess))).max() < 0.5
        if linear.runtime.ranks.broadcast(settled) or not remaining:
            break
        excess = renewed
    return excess, stand_out(misses / np.sqrt(expected))
