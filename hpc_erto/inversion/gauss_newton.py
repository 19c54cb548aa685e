"""The steps of an inversion: Gauss-Newton on the posterior, with the noise and the prior estimated on the way."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Protocol

import numpy as np

from hpc_erto.compute.arrays import Array, beside, to_device, to_host
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.posterior import Posterior, posterior_of
from hpc_erto.estimation.sharp_prior import SparsePrior
from hpc_erto.inversion.appraisal import appraise_sharp
from hpc_erto.inversion.likelihood import SETTLED_LIKELIHOOD, OpenSizes, likelier, split
from hpc_erto.inversion.misfit import Misfit, Observed, stand_out, usual_size, weigh_outliers
from hpc_erto.inversion.steps import Point, Stepper, linear_data
from hpc_erto.inversion.unknowns import Unknowns
from hpc_erto.physics.displacement import MISSED_SHARE

_MOST_ITERATIONS = 25
_USUAL_ITERATIONS = 8  # after these, a reading that has lost weight does not regain it, which ends any cycle
_AIM = 0.15  # a step tries to leave this share of the misfit; beyond that, its straight line is no guide
# An inversion has settled once another noise or prior would gain little, a step no more than this, and the
# step is either short or the second such.
_SETTLED_OBJECTIVE = 0.03  # for each reading
_SETTLED_STEP = 0.025  # RMS in ln ρ, over the zone that counts
_TRIES = 5  # of a step, with more and more damping
_STALLED = 0.1  # the fall for each reading that may be lost in the error of the Jacobian
_SOONEST_STALL = 6  # steps, from which a short one with such a fall ends it, though the sizes may drift on
_NEARLY_THERE = 2.0  # the fall for each reading below which the linearised data can tell the noise and the prior
_FLAT = 0.02  # a difference in ln ρ that counts as none
_FIRST_FLATS = (0.5, 0.17, 0.06)  # the same in a sharp image's first steps
_TURNS = 2  # of weighing the sharp prior, in each step

Manner = Literal["sharp", "smooth", "sparse"]
"""The prior: Laplace's in the differences between neighbours, the job's Gaussian one, or Laplace's in the values."""


class Forward(Protocol):
    """What an inversion asks of a `ForwardModel`."""

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        """Return the resistances of (n, 4) arrays in ohm."""

    def jacobian(self, model: np.ndarray, arrays: np.ndarray) -> Array:
        """Return their derivatives by the model, as (model, n)."""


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
    smooth: np.ndarray = np.empty(0)  # if a sharp image's ground is like the job's prior: the first two, by that prior

    @classmethod
    def first(cls, unknowns: int, readings: int, sizes: np.ndarray) -> "Iterate":
        """Return the iterate at the prior's mean."""
        nothing = np.zeros(readings)
        return cls(np.zeros(unknowns), np.zeros(unknowns), nothing, sizes, nothing, nothing > 0, nothing)

    def smoothed(self) -> "Iterate":
        """Return the iterate from which a smooth image goes on."""
        departure, prior_gradient = self.smooth
        return Iterate(departure, prior_gradient, self.modelled, self.sizes, self.excess, self.outliers, self.residuals)


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """What stays fixed while one survey is inverted. Every rank must call its methods."""

    forward: Forward
    unknowns: Unknowns
    observed: Observed
    mean: np.ndarray  # of the prior, by unknown
    shares: np.ndarray  # by cell, of the volume whose error counts
    opened: OpenSizes
    manner: Manner
    runtime: Runtime

    def run(self, now: Iterate | None = None) -> tuple[Iterate, int]:
        """Return the last iterate and the number of steps taken, going on from any that the runtime has kept."""
        runtime = self.runtime
        now = now or Iterate.first(len(self.mean), len(self.observed.measured), self.opened.usual)
        for steps in range(_MOST_ITERATIONS + 1):
            now = Iterate(*runtime.store.keep(f"{self.manner}-{steps}", partial(self._next, now, steps)))
            if len(now.deviations):
                break
            chi_squared = np.mean(now.residuals[~now.outliers] ** 2)
            text = f"inversion: {self.manner} step {steps + 1}, χ² {chi_squared:.3g}, {now.outliers.sum():,} outliers"
            runtime.progress.say(text, (steps + 1) / max(_USUAL_ITERATIONS, steps + 2))
        return now, steps

    def _scales(self, now: Iterate) -> np.ndarray | None:
        """Return each unknown's factor on the prior's deviation, if they differ.

        A sparse prior is Laplace's of the same deviation, which reweighting gives the variance deviation · |m| / √2.
        That stays within the prior's own, or else a body would feed its own growth and overshoot.
        """
        ground = now.departure[self.unknowns.in_ground]
        if self.manner != "sparse":
            return None
        sizes = np.hypot(ground - np.median(self._in_cells(ground)[self.shares > 0]), _FLAT)
        return np.sqrt(sizes / (np.sqrt(2) * split(now.sizes)[1].deviation)).clip(max=1)

    def _in_cells(self, values: np.ndarray) -> np.ndarray:
        return self.unknowns.by_cell(values)[: len(self.shares)]

    def _modelled(self, departure: np.ndarray) -> np.ndarray:
        with self.runtime.stage("forward"):
            return self.forward.resistances(self.mean + departure, self.observed.arrays)

    def _jacobian(self, departure: np.ndarray) -> tuple[Array, np.ndarray]:
        """Return the Jacobian, and each reading's Σ |∂R / ∂ ln ρ|."""
        ranks = self.runtime.ranks
        xp = self.runtime.xp
        units = to_device(xp, self.unknowns.units)
        count = len(self.observed.measured)
        with self.runtime.stage("jacobian"):
            jacobian = self.forward.jacobian(self.mean + departure, self.observed.arrays)
            own = ranks.share(len(jacobian))
            sums = in_batches(xp, lambda rows: to_host(units[rows] @ abs(jacobian[rows])), own, 8 * count)
            return jacobian, ranks.sum(sum(sums, np.zeros(count)))

    def _unmodelled(self, jacobian: Array) -> np.ndarray:
        """Return the deviation in ohm of what the forward model misses of each reading, where electrodes are off."""
        off = np.broadcast_to(self.unknowns.off, self.unknowns.shifts)
        rows = np.flatnonzero(off)
        slopes = to_host(jacobian[beside(jacobian, self.unknowns.parts + rows)])
        return MISSED_SHARE * np.sqrt(off[rows] ** 2 @ slopes**2)

    def _sharp(
        self, here: Point, misfit: Misfit, jacobian: Array, variances: np.ndarray, sizes: np.ndarray, steps: int
    ) -> Posterior:
        """Return the posterior under the sharp prior's bound about where the step leads. `variances` are in ohm²."""
        flat = _FIRST_FLATS[steps] if steps < len(_FIRST_FLATS) else _FLAT
        about = here.departure
        for remaining in reversed(range(_TURNS if steps else 1)):
            linear = posterior_of(jacobian, self.unknowns.sharp_prior(*split(sizes)[1:], about, flat), self.runtime)
            if remaining:
                linear.weigh(variances)
                about = linear.estimate(linear_data(here, misfit, linear, 1.0))[0]
                del linear
        return linear

    def _stepper(self, now: Iterate, steps: int) -> tuple[Iterate, Stepper]:
        """Return the iterate with its readings modelled and its outliers found, and the problem linearised about it.

        While the misfit is large, a share of it counts as noise, so that the first steps are smooth.
        """
        noise, prior, misplacement = split(now.sizes)
        here = Point(now.departure, now.prior_gradient, self._modelled(now.departure))
        jacobian, total_sensitivities = self._jacobian(here.departure)
        misfit = Misfit(self.observed, noise, total_sensitivities, self._unmodelled(jacobian))
        residuals = misfit.residuals(here.modelled)
        stated = misfit.variances(noise)
        unexplained = np.maximum(residuals**2, usual_size(residuals) ** 2) - stated
        variances = stated + _AIM**2 * unexplained.clip(0)
        squared_slopes = misfit.slopes(here.modelled) ** 2
        if self.manner == "sharp":
            linear = self._sharp(here, misfit, jacobian, (variances + now.excess) / squared_slopes, now.sizes, steps)
            assert isinstance(linear.prior, SparsePrior)
            here = here._replace(prior_gradient=linear.prior.matrix @ here.departure)
        else:
            covariance = self.unknowns.covariance(prior, misplacement, self._scales(now))
            linear = posterior_of(jacobian, covariance, self.runtime)
        doubted = self.observed.is_reading
        data = linear_data(here, misfit, linear, 1.0)
        excess, outliers = weigh_outliers(
            linear, data, variances / squared_slopes, now.excess / squared_slopes, steps >= _USUAL_ITERATIONS, doubted
        )
        outliers |= doubted & stand_out(residuals / np.sqrt(stated))
        now = now._replace(modelled=here.modelled, excess=excess * squared_slopes, outliers=outliers)
        return now, Stepper(here, misfit, linear, variances + now.excess, self._modelled, self.unknowns.units)

    def _appraised(self, now: Iterate, stepper: Stepper) -> Iterate:
        """Return the last iterate with its deviations."""
        if self.manner == "sharp":
            return now._replace(**appraise_sharp(stepper, now.sizes, self.opened, self.unknowns)._asdict())
        return now._replace(deviations=np.sqrt(stepper.undamped().variances(self.unknowns.averaging)))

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
        count = len(self.observed.arrays)
        damping = float(now.damping)
        now, stepper = self._stepper(now, steps)
        stated = np.sqrt(stepper.misfit.variances(split(now.sizes)[0]))
        undamped = stepper.proposal(0.0)
        fall = ranks.broadcast(undamped.fall / count)
        nearly_there = fall < _NEARLY_THERE
        opened = self.opened.for_sharp_prior() if self.manner == "sharp" else self.opened
        sizes, gain = self._likelier(now, stepper, opened if nearly_there else opened.rising_noise(now.sizes))
        step = stepper.proposal(damping) if damping else undamped
        sized = nearly_there and gain < SETTLED_LIKELIHOOD
        sharpened = self.manner != "sharp" or steps >= len(_FIRST_FLATS)
        slight = sized and sharpened and step.fall < _SETTLED_OBJECTIVE * count
        short = self.shares @ self._in_cells(step.change) ** 2 < _SETTLED_STEP**2
        stalled = steps >= _SOONEST_STALL and short and fall < _STALLED
        settled = stalled or (slight and (short or now.slight))
        sized, slight, settled = ranks.broadcast((sized, bool(slight), bool(settled)))
        if sized:  # the data tell only the ratio of deviation to length well, and both would drift on for many steps
            sizes = now.sizes
        last = settled or steps == _MOST_ITERATIONS
        if not last and (taken := stepper.taken(step, 1 if slight else _TRIES)):
            point, damping = taken
            now = now._replace(**point._asdict(), damping=np.array(damping), sizes=sizes, slight=np.array(slight))
        else:
            left_out = np.array(stepper.left_out(stated**2))
            now = self._appraised(now._replace(left_out=left_out, settled=np.array(slight or fall < _STALLED)), stepper)
        return list(now._replace(residuals=stepper.misfit.residuals(now.modelled) / stated))
