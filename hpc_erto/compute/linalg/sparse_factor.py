"""A sparse factorisation that one rank makes for itself."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.linalg.sparse_ldl import SparseLdl
from hpc_erto.compute.threads import Value, side_by_side


class SparseFactor:
    """The factor of a sparse definite matrix with unknowns at some points, which each rank makes for itself."""

    def __init__(self, matrix: Any, points: np.ndarray) -> None:
        self._matrix = matrix
        self._points = points

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        matrix = vars(self).pop("_matrix")
        return (SparseLdl(matrix) if self._points.shape[1] == 2 else Multifrontal(matrix, self._points)).solve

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
