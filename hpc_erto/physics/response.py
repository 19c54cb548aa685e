"""What the search needs from any kind of ground."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Response:
    """Tables are by pair of electrodes, the two remotes included; their diagonals mean nothing."""

    name: str
    resistances: np.ndarray  # pole-pole transfer resistance u, ohm
    uniform: np.ndarray  # the same for this shape of ground at 1 Ωm, which defines geometric factors
    gradients: np.ndarray  # [x, y, :]: the derivative of `uniform` by the position of x, per metre
    sensitivities: Callable[[int], np.ndarray]  # for a cell, the table of ∂u / ∂ ln ρ: a Gram matrix


def widened(values: np.ndarray, present: np.ndarray, count: int) -> np.ndarray:
    """A table among some electrodes as one among all, with zeros for those at infinity."""
    table = np.zeros((count, count, *values.shape[2:]))
    if present[-1] < len(present):  # no gap in the numbers, and slices are far quicker
        table[: len(present), : len(present)] = values
    else:
        table[np.ix_(present, present)] = values
    return table
