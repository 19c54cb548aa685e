"""How candidates are scored, given the electrodes in use."""

from typing import NamedTuple

import numpy as np

BANNED = 5


class Rule(NamedTuple):
    """score = penalty[Σ status of the four electrodes] · Σ_blocks U / (σ² + saturation · images · V)."""

    status: np.ndarray  # (electrodes,): 0 in use, 1 not yet in use, BANNED
    penalty: np.ndarray  # (5,), by the number of new electrodes
    saturation: float  # 1 for the gain of adding an array, 0 for the gradient of S_r
