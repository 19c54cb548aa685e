"""A sharp image's errors, and whether the job's Gaussian prior would have suited its ground better."""

from typing import NamedTuple

import numpy as np

from hpc_erto.assessment.trusted_depth import TRUSTED_SHARE
from hpc_erto.compute.arrays import beside
from hpc_erto.estimation.posterior import Posterior, posterior_of
from hpc_erto.inversion.likelihood import INDEPENDENT, SETTLED_LIKELIHOOD, OpenSizes, likelier, split
from hpc_erto.inversion.steps import Stepper, linear_data
from hpc_erto.inversion.unknowns import Unknowns
from hpc_erto.site.imaging_site import PriorSizes

_UNLIKE = 2.5  # standard deviations of the drawn grounds' figures
_MOST_STEPS = 6
_NO_CONTRAST = 0.1  # the range of ln ρ in an image that is all but uniform
_OF_BODY = 0.6  # of its contrast
_AT_INTERFACE = 0.7  # of the largest contrast nearby, which a sharp image may have misplaced


class Appraisal(NamedTuple):
    """An appraisal holds the last fields of a sharp image's `Iterate`."""

    deviations: np.ndarray  # that the job's prior would leave
    sizes: np.ndarray
    smooth: np.ndarray = np.empty(0)


def _standing(figures: np.ndarray) -> float:
    """Return by how many of the others' standard deviations the first figure is above their mean."""
    return float((figures[0] - figures[1:].mean()) / (figures[1:].std(ddof=1) + 1e-12))


def _scaled(values: np.ndarray, axis: int) -> np.ndarray:
    return values / (np.sqrt(np.mean(values**2, axis, keepdims=True)) + 1e-100)


def is_like_prior(estimate: np.ndarray, linear: Posterior, unknowns: Unknowns) -> bool:
    """Return whether a linear estimate cannot be told from those that grounds drawn from its prior would give.

    They are compared by the differences between neighbours, each pair's scaled to the same size over all of them: by
    their strength across and downward, and by their mean size over their RMS, which interfaces lower.
    """
    images = np.column_stack([estimate, linear.drawn_estimates()])
    first, second = unknowns.neighbours.pairs.T
    differences = _scaled(images[first] - images[second], 1)
    downward = np.abs(unknowns.centres[first] - unknowns.centres[second]).argmax(axis=1) == 2
    strengths = [_standing(np.log(np.sum(differences[own] ** 2, axis=0) + 1e-100)) for own in (downward, ~downward)]
    for axis in (0, 1, 0, 1, 0):
        differences = _scaled(differences, axis)
    return max(*np.abs(strengths), -_standing(np.abs(differences).mean(axis=0))) < _UNLIKE


def likeliest_prior(
    linear: Posterior, data: np.ndarray, variances: np.ndarray, sizes: np.ndarray, opened: OpenSizes, unknowns: Unknowns
) -> np.ndarray:
    """Return the sizes with the prior's open ones at their likeliest, for linear data with these variances.

    So few sizes need only some of the readings.
    """
    runtime = linear.runtime
    opened = opened.only_prior()
    rows = np.sort(np.random.default_rng(0).permutation(len(data))[:INDEPENDENT])
    jacobian = runtime.xp.ascontiguousarray(linear.jacobian[:, beside(linear.jacobian, rows)])
    data, variances = data[rows], variances[rows]
    for _ in range(_MOST_STEPS if opened.groups else 0):
        some = posterior_of(jacobian, unknowns.covariance(*split(sizes)[1:]), runtime)
        some.weigh(variances)
        stepped = likelier(sizes, opened, some, unknowns.shifts, data, lambda noise: variances)
        sizes, gain = runtime.ranks.broadcast(stepped)
        if gain < SETTLED_LIKELIHOOD:
            break
    return sizes


def appraise_sharp(stepper: Stepper, sizes: np.ndarray, opened: OpenSizes, unknowns: Unknowns) -> Appraisal:
    """Return the appraisal of the image where a stepper stands. The stepper's posterior is given up, to save memory.

    It gets a smooth start if its ground is like the job's prior, or has no contrast to keep sharp.
    """
    jacobian = stepper.linear.jacobian
    runtime = stepper.linear.runtime
    del stepper.linear
    variances = stepper.variances / stepper.misfit.slopes(stepper.start.modelled) ** 2

    def weighed(sizes: np.ndarray) -> Posterior:
        linear = posterior_of(jacobian, unknowns.covariance(*split(sizes)[1:]), runtime)
        linear.weigh(variances)
        return linear

    sizes = opened.with_usual_prior(sizes)
    linear = weighed(sizes)
    deviations = np.sqrt(linear.variances(unknowns.averaging))
    data = linear_data(stepper.start, stepper.misfit, linear, 1.0)
    smooth = linear.estimate(data)
    if runtime.ranks.broadcast(is_like_prior(smooth[0], linear, unknowns)):
        return Appraisal(deviations, sizes, np.array(smooth))
    sizes = likeliest_prior(linear, data, variances, sizes, opened, unknowns)
    if runtime.ranks.broadcast(np.ptp(unknowns.by_cell(stepper.start.departure)) > _NO_CONTRAST):
        return Appraisal(deviations, sizes)
    del linear
    return Appraisal(deviations, sizes, np.array(weighed(sizes).estimate(data)))


def beside_interfaces(
    deviations: np.ndarray, departure: np.ndarray, unknowns: Unknowns, prior: PriorSizes
) -> np.ndarray:
    """Return a sharp image's deviations by cell and box, widened where an interface may be misplaced."""
    contrasts = _AT_INTERFACE * unknowns.by_cell(unknowns.neighbours.contrasts(departure))
    return deviations * np.hypot(1, contrasts / prior.deviation)


def beside_electrodes(
    deviations: np.ndarray, departure: np.ndarray, unknowns: Unknowns, near: np.ndarray
) -> np.ndarray:
    """Return deviations by cell and box, widened in small bodies `near` electrodes, which may be misplaced instead."""
    bodies = np.abs(departure - unknowns.evened(departure))[: len(near)] * near
    return np.hypot(deviations, _OF_BODY * unknowns.by_cell(bodies))


def kept_where_unseen(estimated: np.ndarray, stated: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the deviations of an `estimated` prior, but no lower than the job's in cells that are hardly `seen`."""
    unseen = np.pad(seen < TRUSTED_SHARE, (0, len(stated) - len(seen)))
    return np.maximum(estimated, unseen * stated)
