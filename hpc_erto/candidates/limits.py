"""Which arrays are fit to measure: limits on the geometric factor and on its relative error."""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.survey.arrays import geometric_factors

_TIE = 1 + 1e-9


class Limits(NamedTuple):
    """The limits say which arrays are fit to measure. Tables are by pair of electrodes, the remotes included."""

    uniform: np.ndarray  # transfer resistance in uniform ground of 1 Ωm, so that K = 1 / (AM − AN − BM + BN)
    gradients: np.ndarray  # [x, y, :]: the derivative of `uniform` by the position of x
    actual: np.ndarray  # (scenarios, ·, ·): transfer resistance in each one's ground
    paired: np.ndarray  # bool: may form a dipole
    near: np.ndarray  # bool: may share an array
    measurable: np.ndarray  # bool: may be a current and a potential electrode of one array
    max_factor: float
    max_error: float  # per metre (Wilkinson et al. 2008)
    min_resistivity: float  # an apparent resistivity below this is a near-null reading, whose logarithm is unstable
    listed: np.ndarray = np.empty(0, np.int64)  # the sorted keys of the only arrays allowed, if there are any

    def admit(self, arrays: np.ndarray) -> np.ndarray:
        """Return those of the (n, 4) arrays that are within the limits."""
        return arrays[self.fit(arrays)]

    def fit(self, arrays: np.ndarray) -> np.ndarray:
        """Return a flag for each of the (n, 4) arrays that is within the limits."""
        fit = np.empty(len(arrays), bool)
        _admit(self, np.ascontiguousarray(arrays, np.int32), fit)
        return fit

    def beyond_factor(self, arrays: np.ndarray) -> int:
        """Return how many of the arrays have a geometric factor beyond its limit."""
        return int((np.abs(geometric_factors(self.uniform, arrays)) > self.max_factor * _TIE).sum())


def dipole_dipole_factor(spacing: float, n: float) -> float:
    """Return K = π a n (n + 1) (n + 2) in metres, for a dipole-dipole array whose dipoles are `spacing` long."""
    return np.pi * spacing * n * (n + 1) * (n + 2)


@helper
def within(limits: Limits, a: int, b: int, m: int, n: int) -> bool:
    """Return whether one array's geometric factor K, and the relative error of K, are within the limits.

        K = 1 / (u_AM − u_AN − u_BM + u_BN)
        R_E = s / |K|      s² = |∂K/∂A|² + |∂K/∂B|² + |∂K/∂M|² + |∂K/∂N|²

    These are Loke et al. 2014, equations 5, 6 and 9, after Wilkinson et al. 2008. K is in metres, and R_E is per metre
    that the electrodes are misplaced. The array's pairs must be allowed too, and its apparent resistivity not nearly
    null.
    """
    u = limits.uniform
    g = limits.gradients
    pairs = limits.measurable
    resistance = u[a, m] - u[a, n] - u[b, m] + u[b, n]
    if abs(resistance) * limits.max_factor * _TIE < 1.0:
        return False
    if not (
        limits.paired[a, b] and limits.paired[m, n] and pairs[a, m] and pairs[a, n] and pairs[b, m] and pairs[b, n]
    ):
        return False
    real = limits.actual
    for k in range(len(real)):
        if (real[k, a, m] - real[k, a, n] - real[k, b, m] + real[k, b, n]) / resistance < limits.min_resistivity:
            return False
    square = 0.0
    for k in range(3):
        square += (g[a, m, k] - g[a, n, k]) ** 2 + (g[b, m, k] - g[b, n, k]) ** 2
        square += (g[m, a, k] - g[m, b, k]) ** 2 + (g[n, a, k] - g[n, b, k]) ** 2
    is_steady = square <= (limits.max_error * _TIE * resistance) ** 2
    return is_steady and (not len(limits.listed) or is_among(limits.listed, a, b, m, n))


@helper
def is_among(keys: np.ndarray, a: int, b: int, m: int, n: int) -> bool:
    """Return whether an array, in any polarity and either way round, has one of these sorted keys."""
    if not len(keys):
        return False
    one = np.int64(min(a, b)) << 16 | max(a, b)
    other = np.int64(min(m, n)) << 16 | max(m, n)
    key = min(one, other) << 32 | max(one, other)
    low = 0
    high = len(keys) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return keys[low] == key


@kernel
def _admit(limits: Limits, arrays: np.ndarray, fit: np.ndarray) -> None:
    for i in range(len(arrays)):
        fit[i] = within(limits, arrays[i, 0], arrays[i, 1], arrays[i, 2], arrays[i, 3])
