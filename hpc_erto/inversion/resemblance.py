"""What the readings say of the job's Gaussian prior: whether the ground is like it, and which sizes would suit it."""

import numpy as np

from hpc_erto.compute.arrays import beside
from hpc_erto.estimation.posterior import Posterior, posterior_of
from hpc_erto.inversion.likelihood import INDEPENDENT, SETTLED_LIKELIHOOD, OpenSizes, likelier, split
from hpc_erto.inversion.unknowns import Unknowns

_UNLIKE = 2.5  # standard deviations of the drawn grounds' figures
_MOST_STEPS = 6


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
