"""Sparse Cholesky with dense BLAS on every front, on the host or on a GPU.

SciPy's SuperLU ignores symmetry and runs far below the dgemm rate, which puts 3-D meshes out of its reach.
PARDISO factorises as fast and solves for many sources several times more slowly, so it gains nothing here.
"""

from typing import Any

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, on_host, to_device
from hpc_erto.compute.batches import each, length
from hpc_erto.compute.kernels.jit import kernel
from hpc_erto.compute.linalg.dense import add_gram, cholesky, invert_lower, lower_times
from hpc_erto.compute.linalg.dissection import Dissection, Front

_SHARED_LEVELS = 2  # of the tree, whose fronts all threads work on; more branches would wait in more memory
_ROOM_FOR_MORE = 300_000  # unknowns, below which one more level is shared, so that the branches balance better


@kernel
def _extend_add(front: np.ndarray, places: np.ndarray, update: np.ndarray) -> None:
    """Add the update to front[places, places], in the lower triangle."""
    for i in range(len(places)):
        into = front[places[i]]
        added = update[i]
        for j in range(i + 1):
            into[places[j]] += added[j]


def _eliminate(front: Front, entries: Array, updates: list[Array]) -> tuple[Array, Array, Array]:
    """Factorise one front; return the inverse of its own part of the factor, the part below that, and its update.

    An update is what that adds to the later unknowns, in the lower triangle.
    """
    size = length(front.own)
    whole = size + len(front.later)
    matrix = namespace(entries).zeros(whole * whole, entries.dtype)
    matrix[front.targets] = entries[front.entries]
    matrix = matrix.reshape(whole, whole)
    for _, places in front.children:
        if on_host(matrix):
            _extend_add(matrix, places, updates.pop(0))
        else:
            matrix[places[:, None], places] += updates.pop(0)
    inverse = invert_lower(cholesky(matrix[:size, :size].copy()))
    below = lower_times(inverse, matrix[size:, :size].T).T
    add_gram(matrix[size:, size:], below.T, -1.0)
    return inverse, below, matrix[size:, size:]


class _Elimination:
    """An elimination gathers the parts of a factor, by each front's id."""

    def __init__(self, entries: Array) -> None:
        self._entries = entries
        self._finished: dict[int, Array] = {}
        self.parts: dict[int, tuple[slice, Array, Array, Array]] = {}

    def update_from(self, front: Front) -> Array:
        """Eliminate the front and all below it that is not yet finished, and return its update."""
        if id(front) in self._finished:
            return self._finished.pop(id(front))
        updates = [self.update_from(child) for child, _ in front.children]
        inverse, below, update = _eliminate(front, self._entries, updates)
        self.parts[id(front)] = front.own, front.later, inverse, below
        return update

    def finish(self, branch: Front) -> None:
        """Eliminate a branch, and keep its update for later."""
        self._finished[id(branch)] = self.update_from(branch).copy()  # the copy frees the rest of its front


class Multifrontal:
    """The Cholesky factor of a CSR matrix. It takes arrays of either kind, and gives those of its dissection."""

    def __init__(self, matrix: Any, dissection: Dissection, dtype: type = np.float64) -> None:
        """The lower fronts are too small for BLAS to divide, so whole branches are eliminated side by side."""
        self.xp = dissection.xp
        self._dtype = dtype
        self._order = dissection.order
        root = dissection.root
        elimination = _Elimination(to_device(self.xp, matrix.data, dtype))
        branches = root.branches(_SHARED_LEVELS + (root.below < _ROOM_FOR_MORE))
        each(self.xp, elimination.finish, sorted(branches, key=lambda branch: -length(branch.own)))
        elimination.update_from(root)
        self._parts = [elimination.parts[id(front)] for front in root.in_order()]

    def solve_lower(self, right: Array) -> Array:
        """Return L⁻¹ times the columns of `right`, with its rows in the order of elimination."""
        right = right if self.xp is np else to_device(self.xp, right)
        values = right.astype(self._dtype, copy=False)[self._order]
        for own, later, inverse, below in self._parts:
            if self.xp is not np or values[own].any():  # a point source reaches only the fronts above its own
                values[own] = inverse @ values[own]
                values[later] -= below @ values[own]
        return values

    def solve(self, right: Array) -> Array:
        """Solve for the columns of `right`."""
        values = self.solve_lower(right)
        for own, later, inverse, below in reversed(self._parts):
            values[own] = inverse.T @ (values[own] - below.T @ values[later])
        solution = self.xp.empty(values.shape, values.dtype)
        solution[self._order] = values
        return solution
