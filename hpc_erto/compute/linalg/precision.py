"""Large systems in float32, which halves their time, memory and traffic, where that leaves enough digits."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace, to_host
from hpc_erto.compute.linalg import dense

Value = TypeVar("Value")

SINGLE_FROM = 1200  # unknowns; a smaller system takes no time that matters
# The most that a diagonal entry times that of the inverse may be in float32. Figures then keep about four digits.
_WORST_IN_SINGLE = 2e3
_WORST_TO_REFINE = 2e4  # one step of refinement then leaves as many digits
_MOST_REFINED = 1 / 8  # of the unknowns; beyond that, float64 is as quick


def is_worth_single(size: int) -> bool:
    """Return whether a system of so many unknowns should be tried in float32."""
    return size >= SINGLE_FROM


def has_digits(diagonal: np.ndarray, of_inverse: np.ndarray) -> bool:
    """Return whether a matrix with this diagonal, and that of its inverse, is far enough from singular for float32."""
    return bool((diagonal * of_inverse <= _WORST_IN_SINGLE).all())


def require_digits(diagonal: np.ndarray, of_inverse: np.ndarray) -> None:
    """Raise LinAlgError unless the matrix `has_digits`."""
    if not has_digits(diagonal, of_inverse):
        raise np.linalg.LinAlgError("the matrix is too ill-conditioned for float32")


def refined(factor: Array, diagonal: np.ndarray, variances: np.ndarray, times: Callable[[Array], Array]) -> np.ndarray:
    """Return the diagonal of P = (LLᵀ)⁻¹ with the digits that a few unknowns H have cost it, or raise LinAlgError.

        P_jj = (the variance of j, were H known) + P_jH P_HH⁻¹ P_Hj

    The first term does not depend on the entries of H, and the second is found again from refined columns of P.
    `times` multiplies by the matrix without having formed it, which keeps the digits.
    """
    xp = namespace(factor)
    losses = diagonal * variances
    worst = np.flatnonzero(losses > _WORST_IN_SINGLE / 4)
    if not (losses <= _WORST_TO_REFINE).all() or len(worst) > _MOST_REFINED * len(losses):
        raise np.linalg.LinAlgError("the matrix is too ill-conditioned for float32")

    def solved(columns: Array) -> Array:
        return dense.solve_lower(factor, dense.solve_lower(factor, columns.copy()), transposed=True)

    def through_worst(columns: Array) -> np.ndarray:
        rows = columns.T.astype(np.float64)
        return to_host((rows * xp.linalg.solve(rows[:, beside(factor, worst)], rows)).sum(axis=0))

    units = beside(factor, np.arange(len(factor))[:, None] == worst, factor.dtype)
    rough = solved(units)
    better = rough
    # cuBLAS sums in longer runs, which leaves a rougher factor and rougher residuals.
    steps, digits = (1, factor.dtype) if xp is np else (2, np.dtype(np.float64))
    for _ in range(steps):
        better = better + solved((units - times(better.astype(digits, copy=False))).astype(factor.dtype, copy=False))
    return variances - through_worst(rough) + through_worst(better)


def in_fewest_digits(size: int, compute: Callable[[type], Value]) -> Value:
    """Return what `compute` gives in float32, unless its system is small or it raises LinAlgError; else in float64."""
    if is_worth_single(size):
        with suppress(np.linalg.LinAlgError):
            return compute(np.float32)
    return compute(np.float64)
