"""A = GᵀG of a design in the subspace. A design grows at its end, so the sum over its first arrays is kept."""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.batches import spans
from hpc_erto.compute.linalg import dense
from hpc_erto.estimation.sensitivities import Sensitivities

_PART = 512  # arrays in one product


class _Start(NamedTuple):
    """The sum over a design's first parts."""

    arrays: np.ndarray
    amounts: np.ndarray
    normal: Array

    def begins(self, arrays: np.ndarray, amounts: np.ndarray) -> bool:
        """Return whether another design starts in the same way."""
        count = len(self.arrays)
        return np.array_equal(arrays[:count], self.arrays) and np.array_equal(amounts[:count], self.amounts)


class DesignNormals:
    """The sums of one design after another, in parts of a fixed length."""

    def __init__(self, sensitivities: Sensitivities) -> None:
        self._sensitivities = sensitivities
        self._starts: dict[int, _Start] = {}  # by block

    def _rows(self, arrays: np.ndarray, amounts: np.ndarray, span: slice, block: int) -> Array:
        return self._sensitivities.rows(arrays[span], block, amounts[span])

    def of(self, arrays: np.ndarray, amounts: np.ndarray, block: int) -> Array:
        """Return one block of A, for (n, 4) arrays that are each measured `amounts` times, images counted."""
        whole = len(arrays) // _PART * _PART
        normal = dense.gram(self._rows(arrays, amounts, slice(whole, None), block))
        if not whole:
            return normal
        start = self._starts.get(block)
        if start is None or not start.begins(arrays, amounts):
            start = _Start(arrays[:0], amounts[:0], 0 * normal)
        for span in spans(slice(len(start.arrays), whole), _PART):
            dense.add_gram(start.normal, self._rows(arrays, amounts, span, block))
        self._starts[block] = _Start(arrays[:whole].copy(), amounts[:whole].copy(), start.normal)
        normal += start.normal
        return normal
