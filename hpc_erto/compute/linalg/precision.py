"""Large systems in float32, which halves their time, memory and traffic, where that leaves enough digits."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

Value = TypeVar("Value")

SINGLE_FROM = 1200  # unknowns; a smaller system takes no time that matters
# The most that a diagonal entry times that of the inverse may be in float32. Figures then keep about four digits.
_WORST_IN_SINGLE = 2e3


def is_worth_single(size: int) -> bool:
    """Return whether a system of so many unknowns should be tried in float32."""
    return size >= SINGLE_FROM


def require_digits(diagonal: np.ndarray, of_inverse: np.ndarray) -> None:
    """Raise LinAlgError if a matrix with this diagonal, and that of its inverse, is too near singular for float32."""
    if not (diagonal * of_inverse <= _WORST_IN_SINGLE).all():
        raise np.linalg.LinAlgError("the matrix is too ill-conditioned for float32")


def in_fewest_digits(size: int, compute: Callable[[type], Value]) -> Value:
    """Return what `compute` gives in float32, unless its system is small or it raises LinAlgError; else in float64."""
    if is_worth_single(size):
        with suppress(np.linalg.LinAlgError):
            return compute(np.float32)
    return compute(np.float64)
