"""A sparse factorisation that one rank makes for itself."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import ArrayModule, to_device, to_host
from hpc_erto.compute.batches import length, spans, spans_of
from hpc_erto.compute.linalg.dissection import Dissection, kept_dissection
from hpc_erto.compute.linalg.multifrontal import Multifrontal
from hpc_erto.compute.linalg.sparse_ldl import SparseLdl
from hpc_erto.compute.threads import Value, side_by_side, thread_count

_FEWEST_FOR_SINGLE = 20_000  # unknowns
_ROUGH = 3e-3  # the error in a uniform solution, at which a four-electrode reading errs by some 0.02 %
_ENTRIES_ON_GPU = 1e8  # of the loads that are solved for at once


def _in_single_precision(matrix: Any, dissection: Dissection) -> Multifrontal | None:
    """Return the factor in float32, unless that would lose too many digits, as over a very conductive sheet."""
    with suppress(np.linalg.LinAlgError):
        factor = Multifrontal(matrix, dissection, np.float32)
        if np.abs(to_host(factor.solve(matrix @ np.ones((matrix.shape[0], 1)))) - 1).max() < _ROUGH:
            return factor
    return None


class SparseFactor:
    """The factor of a sparse definite matrix with unknowns at some points, which each rank makes for itself."""

    def __init__(self, matrix: Any, points: np.ndarray, rough: bool = False, xp: ArrayModule = np) -> None:
        """A `rough` solution need only be good enough for an inversion. One in 3-D is found with arrays of `xp`."""
        self._rough = rough
        self._matrix = matrix
        self._points = points
        self._xp = xp

    def _in_space(self, matrix: Any, xp: ArrayModule) -> Multifrontal:
        dissection = (kept_dissection if self._rough else Dissection)(matrix, self._points, xp)
        in_single = self._rough and len(self._points) >= _FEWEST_FOR_SINGLE
        single = _in_single_precision(matrix, dissection) if in_single else None
        return single or Multifrontal(matrix, dissection)

    @cached_property
    def _factor(self) -> SparseLdl | Multifrontal:
        matrix = vars(self).pop("_matrix")
        if self._points.shape[1] == 2:
            return SparseLdl(matrix)
        if self._xp is not np:
            with suppress(self._xp.cuda.memory.OutOfMemoryError):  # only the host's memory is planned for it
                return self._in_space(matrix.tocsr(), self._xp)
        return self._in_space(matrix.tocsr(), np)

    def solve_each(
        self, load: Callable[[slice], np.ndarray], use: Callable[[slice, np.ndarray], Value], sources: list[slice]
    ) -> list[Value]:
        """Return what `use` makes of the solution for the (unknowns, any) `load` of each of this rank's spans.

        Every rank of the solver must call this, even with no span.
        """
        if not sources:
            return []
        factor = self._factor
        if isinstance(factor, SparseLdl) or factor.xp is np:
            return side_by_side(lambda span: use(span, factor.solve(load(span))), sources)
        xp = factor.xp

        def together(some: list[slice]) -> list[Value]:
            loads = [to_device(xp, each) for each in side_by_side(load, some)]
            solved = factor.solve(xp.concatenate(loads, axis=1))
            solutions = [to_host(solved[:, columns].copy()) for columns in spans_of(map(length, some))]
            return side_by_side(lambda pair: use(*pair), zip(some, solutions, strict=True))

        at_once = int(np.clip(_ENTRIES_ON_GPU / len(self._points) / length(sources[0]), 1, thread_count()))
        return [value for span in spans(len(sources), at_once) for value in together(sources[span])]
