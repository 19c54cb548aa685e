"""Large systems in float32, which halves their time, memory and traffic, where that leaves enough digits."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from hpc_erto.errors import InputError

Value = TypeVar("Value")

SINGLE_FROM = 1200  # unknowns; a smaller system takes no time that matters


def is_worth_single(size: int) -> bool:
    """Return whether a system of so many unknowns should be tried in float32."""
    return size >= SINGLE_FROM


def in_fewest_digits(size: int, compute: Callable[[type], Value]) -> Value:
    """Return what `compute` gives for a float type, where it factorises a `Triangle` of this size.

    A triangle in float32 refuses a matrix that is too ill-conditioned for it, and then float64 decides.
    """
    if is_worth_single(size):
        with suppress(np.linalg.LinAlgError, InputError):
            return compute(np.float32)
    return compute(np.float64)
