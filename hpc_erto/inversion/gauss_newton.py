"""The steps of an inversion: Gauss-Newton on the posterior, with the noise and the prior estimated on the way."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from hpc_erto.compute.arrays import Array, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.posterior import posterior_of
from hpc_erto.inversion.likelihood import OpenSizes, likelier, split
from hpc_erto.inversion.misfit import Misfit, stand_out, usual_size, weigh_outliers
from hpc_erto.inversion.steps import Point, Stepper, linear_data
from hpc_erto.inversion.unknowns import Unknowns

_USUAL_ITERATIONS = 8  # after these, a reading that has lost weight does not regain it, which ends any cycle
_AIM = 0.15  # a step tries to leave this share of the misfit; beyond that, its straight line is no guide
# An inversion has settled once neither a step nor another noise or prior would gain more than the first two, and the
# step is either short or the second such.
_SETTLED_OBJECTIVE = 0.03  # for each reading
_SETTLED_LIKELIHOOD = 2.0  # in its logarithm
_SETTLED_STEP = 0.025  # RMS in ln ρ, over the zone that counts
_TRIES = 5  # of a step, with more and more damping
_STALLED = 0.1  # the fall for each reading that may be lost in the error of the Jacobian
_NEARLY_THERE = 2.0  # the fall for each reading below which the linearised data can tell the noise and the prior


class Forward(Protocol):
    """What an inversion asks of a `ForwardModel`."""

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        """Return the resistances of (n, 4) arrays in ohm."""

    def jacobian(self, model: np.ndarray, arrays: np.ndarray) -> Array:
        """Return their derivatives by the model, as (model, n)."""


class InversionOptions(NamedTuple):
    """How an inversion goes about it. `invert` keeps to these defaults."""

    iterations: int = 25  # at most
    robust: bool = True  # outliers lose their weight
    blocky: bool = False  # the prior's variance follows the image's own departures, which acts as an L1 norm
    flat: float = 0.2  # the departure in ln ρ below which a blocky prior takes the ground as background


class Iterate(NamedTuple):
    """An iterate is the state between two steps, which a checkpoint holds."""

    departure: np.ndarray  # this and the next two are those of a `Point`
    prior_gradient: np.ndarray
    modelled: np.ndarray
    sizes: np.ndarray  # of the noise and the prior, in the order of `likelihood.NAMES`
    excess: np.ndarray  # by reading: the variance that an outlier has beyond its noise
    outliers: np.ndarray  # bool by reading
    residuals: np.ndarray  # by reading, in standard deviations of its noise
    damping: np.ndarray = np.array(0.0)  # for the next step
    slight: np.ndarray = np.array(False)  # the step that led here gained next to nothing
    deviations: np.ndarray = np.empty(0)  # of the posterior, by cell and box; only the last iterate has them
    settled: np.ndarray = np.array(False)
    left_out: np.ndarray = np.empty((3, 0))  # the rows of a `LeftOut`; only the last iterate has them

    @property
    def chi_squared(self) -> float:
        """Return the mean square of the residuals, without the outliers'."""
        return float(np.mean(self.residuals[~self.outliers] ** 2))


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """What stays fixed while one survey is inverted. Every rank must call its methods."""

    forward: Forward
    unknowns: Unknowns
    arrays: np.ndarray
    measured: np.ndarray  # ohm
    mean: np.ndarray  # of the prior, by unknown
    shares: np.ndarray  # by cell, of the volume whose error counts
    opened: OpenSizes
    options: InversionOptions
    runtime: Runtime

    def run(self) -> tuple[Iterate, int]:
        """Return the last iterate and the number of steps taken, going on from any that the runtime has kept."""
        nothing = np.zeros(len(self.arrays))
        runtime = self.runtime
        now = Iterate(0 * self.mean, 0 * self.mean, nothing, self.opened.usual, nothing, nothing > 0, nothing)
        for steps in range(self.options.iterations + 1):
            now = Iterate(*runtime.store.keep(f"iterate-{steps}", partial(self._next, now, steps)))
            if len(now.deviations):
                break
            text = f"inversion: step {steps + 1}, χ² {now.chi_squared:.3g}, {now.outliers.sum():,} outliers"
            runtime.progress.say(text, (steps + 1) / max(_USUAL_ITERATIONS, steps + 2))
        return now, steps

    def _scales(self, now: Iterate) -> np.ndarray | None:
        """Return each unknown's factor on the prior's deviation, if they differ.

        A blocky prior is Laplace's of the same deviation, which reweighting gives the variance deviation · |m| / √2.
        That stays within the prior's own, or else a body would feed its own growth and overshoot.
        """
        ground = now.departure[self.unknowns.in_ground]
        if not self.options.blocky:
            return None
        sizes = np.hypot(ground - np.median(self._in_cells(ground)[self.shares > 0]), self.options.flat)
        return np.sqrt(sizes / (np.sqrt(2) * split(now.sizes)[1].deviation)).clip(max=1)

    def _in_cells(self, values: np.ndarray) -> np.ndarray:
        return self.unknowns.by_cell(values)[: len(self.shares)]

    def _modelled(self, departure: np.ndarray) -> np.ndarray:
        with self.runtime.stage("forward"):
            return self.forward.resistances(self.mean + departure, self.arrays)

    def _jacobian(self, departure: np.ndarray) -> tuple[Array, np.ndarray]:
        """Return the Jacobian, and each reading's Σ |∂R / ∂ ln ρ|."""
        ranks = self.runtime.ranks
        with self.runtime.stage("jacobian"):
            jacobian = self.forward.jacobian(self.mean + departure, self.arrays)
            own = ranks.share(len(jacobian))
            sums = in_batches(
                self.runtime.xp, lambda rows: to_host(abs(jacobian[rows]).sum(axis=0)), own, 8 * len(self.arrays)
            )
            return jacobian, ranks.sum(sum(sums, np.zeros(len(self.arrays))))

    def _stepper(self, now: Iterate, lasting: bool) -> tuple[Iterate, Stepper]:
        """Return the iterate with its readings modelled and its outliers found, and the problem linearised about it.

        While the misfit is large, a share of it counts as noise, so that the first steps are smooth.
        """
        noise, prior, misplacement = split(now.sizes)
        here = Point(now.departure, now.prior_gradient, self._modelled(now.departure))
        jacobian, total_sensitivities = self._jacobian(here.departure)
        misfit = Misfit(self.measured, noise, total_sensitivities)
        residuals = misfit.residuals(here.modelled)
        stated = misfit.variances(noise)
        unexplained = np.maximum(self.options.robust * residuals**2, usual_size(residuals) ** 2) - stated
        variances = stated + _AIM**2 * unexplained.clip(0)
        squared_slopes = misfit.slopes(here.modelled) ** 2
        covariance = self.unknowns.covariance(prior, misplacement, self._scales(now))
        linear = posterior_of(jacobian, covariance, self.runtime)
        now = now._replace(modelled=here.modelled)
        if self.options.robust:
            data = linear_data(here, misfit, linear, 1.0)
            excess, outliers = weigh_outliers(
                linear, data, variances / squared_slopes, now.excess / squared_slopes, lasting
            )
            now = now._replace(
                excess=excess * squared_slopes, outliers=outliers | stand_out(residuals / np.sqrt(stated))
            )
        else:
            linear.weigh(variances / squared_slopes)
        return now, Stepper(here, misfit, linear, variances + now.excess, self._modelled)

    def _likelier(self, now: Iterate, stepper: Stepper, opened: OpenSizes) -> tuple[np.ndarray, float]:
        misfit = stepper.misfit
        linear = stepper.linear
        data = linear_data(stepper.start, misfit, linear, 1.0)
        squared_slopes = misfit.slopes(now.modelled) ** 2
        return likelier(
            now.sizes,
            opened,
            linear,
            self.unknowns.shifts,
            data,
            lambda noise: misfit.variances(noise) / squared_slopes,
        )

    def _next(self, now: Iterate, steps: int) -> list[np.ndarray]:
        """Return the iterate after one more step or, if that would change nothing, this one with its deviations."""
        ranks = self.runtime.ranks
        count = len(self.arrays)
        damping = float(now.damping)
        now, stepper = self._stepper(now, steps >= _USUAL_ITERATIONS)
        stated = np.sqrt(stepper.misfit.variances(split(now.sizes)[0]))
        undamped = stepper.proposal(0.0)
        fall = ranks.broadcast(undamped.fall / count)
        nearly_there = fall < _NEARLY_THERE
        sizes, gain = self._likelier(now, stepper, self.opened if nearly_there else self.opened.rising_noise(now.sizes))
        step = stepper.proposal(damping) if damping else undamped
        sized = nearly_there and gain < _SETTLED_LIKELIHOOD
        slight = sized and step.fall < _SETTLED_OBJECTIVE * count
        short = self.shares @ self._in_cells(step.change) ** 2 < _SETTLED_STEP**2
        sized, slight, settled = ranks.broadcast((sized, bool(slight), bool(slight and (short or now.slight))))
        if sized:  # the data tell only the ratio of deviation to length well, and both would drift on for many steps
            sizes = now.sizes
        last = settled or steps == self.options.iterations
        if not last and (taken := stepper.taken(step, 1 if slight else _TRIES)):
            point, damping = taken
            now = now._replace(**point._asdict(), damping=np.array(damping), sizes=sizes, slight=np.array(slight))
        else:
            now = now._replace(
                deviations=stepper.deviations(self.unknowns.averaging),
                left_out=np.array(stepper.left_out(stated**2)),
                settled=np.array(slight or fall < _STALLED),
            )
        return list(now._replace(residuals=stepper.misfit.residuals(now.modelled) / stated))
