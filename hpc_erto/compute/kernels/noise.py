"""The noise of a reading, which weighs its row of G."""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import helper

REFERENCE_NOISE = 0.01  # rows weigh 1 at this relative error, so that λ keeps its meaning


@helper
def reading_noise(a: Any, b: float, resistance: Any) -> Any:
    """Return the standard deviation a + b |R| of a resistance R, in ohm. Python calls its `py_func`."""
    return a + b * abs(resistance)


class RowNoise(NamedTuple):
    """An array's row of G is its pair sum divided by floor + fraction · |R|, with its worst electrode's floor."""

    resistances: np.ndarray  # (electrodes, electrodes), ohm
    floors: np.ndarray  # by electrode
    fraction: float

    def deviations(self, arrays: np.ndarray) -> np.ndarray:
        """Return σ in ohm for (n, 4) arrays: |R| without a noise model, and with one their noise over 1 %."""
        u = self.resistances
        a, b, m, n = arrays.T
        return reading_noise.py_func(
            self.floors[arrays].max(axis=1), self.fraction, u[a, m] - u[a, n] - u[b, m] + u[b, n]
        )


@helper
def variance(noise: RowNoise, a: int, b: int, m: int, n: int) -> float:
    """Return σ² of one array within a kernel."""
    u = noise.resistances
    floor = max(max(noise.floors[a], noise.floors[b]), max(noise.floors[m], noise.floors[n]))
    return reading_noise(floor, noise.fraction, u[a, m] - u[a, n] - u[b, m] + u[b, n]) ** 2
