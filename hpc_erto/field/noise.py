"""The error model a + b|R|, fitted to the differences between normal and reciprocal readings."""

from typing import NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import array_keys

_FEWEST_PAIRS = 20


class NoiseModel(NamedTuple):
    """The standard deviation of a resistance R is a + b |R|."""

    a: float  # ohm
    b: float


def polarity(numbers: np.ndarray) -> np.ndarray:
    """±1, which makes the resistances of all forms of one array alike."""
    return np.sign(numbers[:, 0] - numbers[:, 1]) * np.sign(numbers[:, 2] - numbers[:, 3])


def reciprocal_pairs(numbers: np.ndarray, resistances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays that were measured both ways, their mean size, and their difference."""
    usable = np.isfinite(resistances) & (resistances != 0)
    numbers, values = numbers[usable], resistances[usable] * polarity(numbers[usable])
    keys, normal = array_keys(numbers), numbers[:, :2].max(axis=1) < numbers[:, 2:].max(axis=1)
    _, first, second = np.intersect1d(keys[normal], keys[~normal], return_indices=True)
    one, other = values[normal][first], values[~normal][second]
    return numbers[normal][first], np.abs(one + other) / 2, np.abs(one - other)


def fit_noise(numbers: np.ndarray, resistances: np.ndarray, source: str) -> tuple[float, float]:
    """a in ohm and b as a fraction, for the standard deviation of one reading.

    Pairs are binned by size. Each bin's deviation comes from its median difference, which outliers do not move.
    """
    from scipy.optimize import nnls

    _, sizes, differences = reciprocal_pairs(numbers, resistances)
    if len(sizes) < _FEWEST_PAIRS:
        raise InputError(
            f"{source} has {len(sizes)} pairs of normal and reciprocal readings, and a fit needs {_FEWEST_PAIRS}; "
            "give noise.a and noise.b instead"
        )
    bins = np.array_split(np.argsort(sizes), int(np.clip(len(sizes) // 30, 2, 20)))
    typical = np.array([np.median(sizes[members]) for members in bins])
    deviations = np.array([np.median(differences[members]) for members in bins]) / (0.6745 * np.sqrt(2))
    if not (deviations > 0).all():
        raise InputError(f"{source}: normal and reciprocal readings are identical, so they say nothing of the noise")
    a, b = nnls(np.column_stack([1 / deviations, typical / deviations]), np.ones(len(bins)))[0]
    return float(a), float(b)
