"""A sparse factorisation that one rank makes for itself."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.linalg.sparse_ldl import SparseLdl
from hpc_erto.compute.threads import Value, side_by_side

_FEWEST_FOR_SINGLE = 20_000  # unknowns
_ROUGH = 3e-3  # the error in a uniform solution, at which a four-electrode reading errs by some 0.02 %


def _in_single_precision(matrix: Any, points: np.ndarray) -> Multifrontal | None:
    """Return the factor in float32, unless that would lose too many digits, as over a very conductive sheet."""
    with suppress(np.linalg.LinAlgError):
        factor = Multifrontal(matrix.astype(np.float32), points)
        if np.abs(factor.solve(matrix @ np.ones((len(points), 1))) - 1).max() < _ROUGH:
            return factor
    return None


class SparseFactor:
    """The factor of a sparse definite matrix with unknowns at some points, which each rank makes for itself."""

    def __init__(self, matrix: Any, points: np.ndarray, rough: bool = False) -> None:
        """A `rough` solution need only be good enough for an inversion."""
        self._rough = rough and len(points) >= _FEWEST_FOR_SINGLE
        self._matrix = matrix
        self._points = points

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        matrix = vars(self).pop("_matrix")
        if self._points.shape[1] == 2:
            return SparseLdl(matrix).solve
        single = _in_single_precision(matrix, self._points) if self._rough else None
        return (single or Multifrontal(matrix, self._points)).solve

    def solve_each(
        self, load: Callable[[slice], np.ndarray], use: Callable[[slice, np.ndarray], Value], sources: list[slice]
    ) -> list[Value]:
        """Return what `use` makes of the solution for the (unknowns, any) `load` of each of this rank's spans.

        Every rank of the solver must call this, even with no span.
        """
        if not sources:
            return []
        solve = self._solve
        return side_by_side(lambda span: use(span, solve(load(span))), sources)
