"""The noise of a reading, a + b |R|, and its fit to the differences between normal and reciprocal readings."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.kernels.noise import reading_noise
from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import polarity
from hpc_erto.survey.sequence import Sequence

MODELLING_ERROR = 0.01  # no inversion fits data better than this fraction, however clean they are
_FEWEST_PAIRS = 20
_FITS = 3
_MEDIAN_DIFFERENCE = 0.6745 * np.sqrt(2)  # of two readings with Gaussian noise, in standard deviations of one


class NoiseModel(NamedTuple):
    """The standard deviation of a measured resistance R is a + b |R|."""

    a: Any  # ohm: one number, or one for each reading
    b: float  # a fraction

    def deviations(self, resistances: np.ndarray) -> np.ndarray:
        """Return the standard deviation of each resistance. Both are in ohm."""
        return reading_noise.py_func(self.a, self.b, resistances)

    def relative(self, resistances: np.ndarray) -> np.ndarray:
        """Return the standard deviation of each resistance as a fraction of it."""
        return self.deviations(resistances) / np.abs(resistances)

    def at_least(self, fraction: float) -> "NoiseModel":
        """Return this model with its b held between that fraction and 1."""
        return NoiseModel(self.a, float(np.clip(self.b, fraction, 1.0)))


USUAL_NOISE = NoiseModel(0.0, 0.02)  # where a noise is needed, and neither the job nor its data give one


class ElectrodeNoise(NamedTuple):
    """The noise to design for. A poor contact carries less current, so a differs between electrodes."""

    model: NoiseModel | None  # with the usual electrode's a; None weighs all readings alike
    floors: np.ndarray  # a in ohm, by electrode and remote
    current: float | None  # the usual one in amperes, where the noise follows from it


def reciprocal_pairs(sequence: Sequence, resistances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (pairs, 4) arrays that were measured both ways, and each pair's mean size and difference in ohm.

    The two remotes count as alike here, since a crew leaves them on their terminals when it measures reciprocals.
    """
    usable = np.isfinite(resistances) & (resistances != 0)
    sequence = replace(sequence.taking(usable), placed=np.zeros(2, bool))
    arrays = sequence.arrays
    values = resistances[usable] * polarity(sequence.arrays)
    one_way = arrays[:, :2].min(axis=1) < arrays[:, 2:].min(axis=1)
    _, first, second = np.intersect1d(sequence.keys[one_way], sequence.keys[~one_way], return_indices=True)
    one = values[one_way][first]
    other = values[~one_way][second]
    return arrays[one_way][first], np.abs(one + other) / 2, np.abs(one - other)


def fit_noise(sequence: Sequence, resistances: np.ndarray, source: str) -> NoiseModel:
    """Return the noise of one reading, fitted to the pairs of normal and reciprocal `resistances` in ohm.

    Pairs are binned by size. Each bin's deviation comes from its median difference, which outliers do not move. That
    median is up to a fifth too low where a bin holds very different sizes, so each fit scales the next's differences.
    """
    from scipy.optimize import nnls

    _, sizes, differences = reciprocal_pairs(sequence, resistances)
    if len(sizes) < _FEWEST_PAIRS:
        raise InputError(
            f"{source} has {len(sizes)} pairs of normal and reciprocal readings, and a fit needs {_FEWEST_PAIRS}; "
            "give noise.a and noise.b instead"
        )
    sizes = sizes.clip(1e-12)  # two readings may cancel
    bins = np.array_split(np.argsort(sizes), int(np.clip(len(sizes) // 30, 2, 20)))
    typical = np.array([np.median(sizes[members]) for members in bins])
    if not all(np.median(differences[members]) > 0 for members in bins):
        raise InputError(f"{source}: normal and reciprocal readings are identical, so they say nothing of the noise")
    noise = NoiseModel(1.0, 0.0)
    for _ in range(_FITS):
        ratios = differences / noise.deviations(sizes) / _MEDIAN_DIFFERENCE
        deviations = noise.deviations(typical) * np.array([np.median(ratios[members]) for members in bins])
        a, b = nnls(np.column_stack([1 / deviations, typical / deviations]), np.ones(len(bins)))[0]
        noise = NoiseModel(float(a), float(b))
    return noise
