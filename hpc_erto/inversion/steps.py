"""Moving from one model to a better one: damped Gauss-Newton steps, bent back where the readings curve.

The objective is Σ weight · residual² + (m − m₀)ᵀ C⁻¹ (m − m₀), with m₀ the prior's mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_erto.estimation.posterior import Posterior
from hpc_erto.inversion.misfit import Misfit

_LARGEST_STEP = 3.0  # in any ln ρ
_ENOUGH = 0.25  # the share of its predicted fall with which a step is taken
_GOOD = 0.6  # and with which it lowers the next one's damping
_FIRST_DAMPING = 1.0
_DAMPING_FACTOR = 4.0


class Point(NamedTuple):
    """A point is a model with what follows from it."""

    departure: np.ndarray  # m − m₀, by unknown
    prior_gradient: np.ndarray  # C⁻¹ (m − m₀); only roughly, just after the prior has changed
    modelled: np.ndarray  # ohm by reading


class Proposal(NamedTuple):
    """A proposal is a step from a point, and what it should do if the readings were linear in the model."""

    damping: float
    change: np.ndarray  # by unknown
    prior_gradient: np.ndarray  # C⁻¹ times that
    explained: np.ndarray  # what it takes from each residual
    fall: float  # in the objective


class LeftOut(NamedTuple):
    """How well each reading is predicted by all the others."""

    misses: np.ndarray  # ohm
    expected: np.ndarray  # the misses' variances in ohm², if no reading were an outlier
    weighed: np.ndarray  # the variances in ohm² that the inversion gave the readings, which are large for outliers


def linear_data(point: Point, misfit: Misfit, linear: Posterior, share: float) -> np.ndarray:
    """Return d − f(m) + share · G (m − m₀) in ohm, which is what a linear inversion about the point has to explain."""
    return misfit.residuals(point.modelled) / misfit.slopes(point.modelled) + share * linear.response(point.departure)


@dataclass(eq=False)
class Stepper:
    """A stepper proposes and tries steps from one point. Every rank must call its methods."""

    start: Point
    misfit: Misfit
    linear: Posterior  # about that point, and weighed with these variances
    variances: np.ndarray  # of the residuals
    forward: Callable[[np.ndarray], np.ndarray]  # from a departure to its readings
    units: np.ndarray  # of the unknowns
    _weighed_for: float = 0.0  # the damping

    def _weigh(self, damping: float) -> None:
        """Bring the linear algebra to this damping."""
        if damping != self._weighed_for:
            self.linear.weigh((1 + damping) * self.variances / self.misfit.slopes(self.start.modelled) ** 2)
            self._weighed_for = damping

    def _size(self, change: np.ndarray) -> float:
        return float(np.abs(change / self.units).max())

    def undamped(self) -> Posterior:
        """Return the linear posterior."""
        self._weigh(0.0)
        return self.linear

    def left_out(self, stated: np.ndarray) -> LeftOut:
        """Return how well the readings predict each other. `stated` are the variances of the noise alone."""
        linear = self.undamped()
        squared_slopes = self.misfit.slopes(self.start.modelled) ** 2
        misses = linear.misses(linear_data(self.start, self.misfit, linear, 1.0))
        weighed = self.variances / squared_slopes
        of_the_model = (1 / linear.precisions - weighed).clip(0)
        return LeftOut(misses, of_the_model + stated / squared_slopes, weighed)

    def _towards(self, data: np.ndarray, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate from linear data in ohm under the prior C / (1 + damping), and C⁻¹ times it."""
        self._weigh(damping)
        return self.linear.estimate(data)

    def proposal(self, damping: float) -> Proposal:
        """Return the step δ that is best in linear theory, with μ δᵀC⁻¹δ added to the objective.

            δ = C Gᵀ (G C Gᵀ + (1 + μ) N)⁻¹ (d − f(m) + G s) − s      s = (m − m₀) / (1 + μ)

        Without the damping μ, this is the quasi-Newton step of Tarantola 2005, chapter 3.
        """
        departure, prior_gradient, modelled = self.start
        share = 1 / (1 + damping)
        found, its_gradient = self._towards(linear_data(self.start, self.misfit, self.linear, share), damping)
        change = found - share * departure
        prior_gradient = its_gradient - share * prior_gradient
        explained = self.misfit.slopes(modelled) * self.linear.response(change)
        fall = (explained**2 / self.variances).sum() + (1 + 2 * damping) * max(0.0, change @ prior_gradient)
        return Proposal(damping, change, prior_gradient, explained, float(fall))

    def _tried(self, step: Proposal) -> tuple[Point, float]:
        """Return the point after a step, and the share of the predicted fall that it has reached.

        Where the readings curve away from their straight lines, a second solution takes out what they have missed by.
        """
        start = self.start
        misfit = self.misfit
        expected = misfit.residuals(start.modelled) - step.explained
        departure = start.departure + step.change
        prior_gradient = start.prior_gradient + step.prior_gradient

        def judged(bend: np.ndarray, its_gradient: np.ndarray) -> tuple[Point, float]:
            modelled = self.forward(departure + bend)
            shortfall = ((misfit.residuals(modelled) ** 2 - expected**2) / self.variances).sum()
            shortfall += (2 * departure + bend) @ its_gradient
            reached = self.linear.runtime.ranks.broadcast(1 - shortfall / max(step.fall, 1e-12))
            return Point(departure + bend, prior_gradient + its_gradient, modelled), reached

        point, reached = judged(0 * departure, 0 * prior_gradient)
        if reached >= _ENOUGH:
            return point, reached
        missed = (misfit.residuals(point.modelled) - expected) / misfit.slopes(start.modelled)
        bend, its_gradient = self._towards(missed, step.damping)
        if self.linear.runtime.ranks.broadcast(self._size(bend) > self._size(step.change)):
            return point, reached
        return judged(bend, its_gradient)

    def taken(self, step: Proposal, most_tries: int) -> tuple[Point, float] | None:
        """Return a better point and the damping for the step after it, or None if no damping leads to one.

        The given step is tried first, and then ever more damped ones.
        """
        tries = 0
        while True:
            if self.linear.runtime.ranks.broadcast(not self._size(step.change) > _LARGEST_STEP):
                point, reached = self._tried(step)
                tries = tries + 1
                if reached >= _GOOD:
                    return point, step.damping / _DAMPING_FACTOR if step.damping > _FIRST_DAMPING else 0.0
                if reached >= _ENOUGH:
                    return point, step.damping
                if tries == most_tries:
                    return None
            step = self.proposal(max(_FIRST_DAMPING, _DAMPING_FACTOR * step.damping))
