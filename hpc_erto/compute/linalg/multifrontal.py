"""Sparse Cholesky by geometric nested dissection, with dense BLAS on every front.

SciPy's SuperLU ignores symmetry and runs far below the dgemm rate, which puts 3-D meshes out of its reach.
PARDISO factorises as fast and solves for many sources several times more slowly, so it gains nothing here.
"""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import kernel
from hpc_erto.compute.linalg.dense import add_gram, cholesky, invert_lower, lower_times
from hpc_erto.compute.threads import side_by_side

_LEAF = 160
_SHARED_LEVELS = 2  # of the tree, whose fronts all threads work on; more branches would wait in more memory
_ROOM_FOR_MORE = 300_000  # unknowns, below which one more level is shared, so that the branches balance better


class _Node(NamedTuple):
    """A node of the dissection holds a separator, or the unknowns of a leaf."""

    members: np.ndarray
    own: slice  # their places in the order of elimination, which come after those of its children
    children: list["_Node"]

    def in_order(self) -> list["_Node"]:
        """Return the nodes from here down, in the order of elimination."""
        return [*(node for child in self.children for node in child.in_order()), self]

    def branches(self, levels: int) -> list["_Node"]:
        """Return the nodes so many levels down, and any leaves above them."""
        if not (levels and self.children):
            return [self]
        return [node for child in self.children for node in child.branches(levels - 1)]


class _Update(NamedTuple):
    """An update is what eliminating a node adds to the later unknowns that it touches, in the lower triangle."""

    unknowns: np.ndarray
    matrix: np.ndarray


def _dissect(points: np.ndarray, reach: np.ndarray, members: np.ndarray, first: int) -> _Node:
    """Return the tree of these unknowns, placed from `first` on. `reach` is the highest coordinate among neighbours."""
    best = None
    stop = first + len(members)
    for axis in range(points.shape[1]) if len(members) > _LEAF else []:
        starts = np.sort(points[members, axis])
        ends = np.sort(reach[members, axis])
        cuts = np.unique(starts[len(members) // 3 : 2 * len(members) // 3])
        below = np.searchsorted(starts, cuts, "right")
        clear = np.searchsorted(ends, cuts, "right")
        costs = (below - clear + 1) / np.maximum(1e-9, np.sqrt(clear * (len(members) - below)))
        if costs.min() < 1e6 and (best is None or costs.min() < best[0]):
            best = costs.min(), axis, cuts[costs.argmin()]
    if best is None:
        return _Node(members, slice(first, stop), [])
    _, axis, cut = best
    on_left = reach[members, axis] <= cut
    on_right = points[members, axis] > cut
    left = _dissect(points, reach, members[on_left], first)
    right = _dissect(points, reach, members[on_right], left.own.stop)
    return _Node(members[~on_left & ~on_right], slice(right.own.stop, stop), [left, right])


@kernel
def _extend_add(front: np.ndarray, places: np.ndarray, update: np.ndarray) -> None:
    """Add the update to front[places, places], in the lower triangle."""
    for i in range(len(places)):
        into = front[places[i]]
        added = update[i]
        for j in range(i + 1):
            into[places[j]] += added[j]


def _eliminate(rows: Any, own: slice, updates: list[_Update]) -> tuple[np.ndarray, np.ndarray, _Update]:
    """Factorise one front; return the inverse of its own part of the factor, the part below that, and its update."""
    later = np.unique(np.concatenate([rows.col, *(update.unknowns for update in updates)]))
    later = later[later >= own.stop]
    unknowns = np.append(np.arange(own.start, own.stop), later)
    size = own.stop - own.start
    front = np.zeros((len(unknowns), len(unknowns)), rows.dtype)
    fresh = rows.col >= own.start
    front[np.searchsorted(unknowns, rows.col[fresh]), rows.row[fresh]] = rows.data[fresh]
    while updates:
        touched, update = updates.pop(0)
        if len(touched):
            _extend_add(front, np.searchsorted(unknowns, touched), update)
    inverse = invert_lower(cholesky(front[:size, :size].copy()))
    below = lower_times(inverse, front[size:, :size].T).T
    add_gram(front[size:, size:], below.T, -1.0)
    return inverse, below, _Update(later, front[size:, size:])


class _Elimination:
    """An elimination gathers the fronts of a matrix whose unknowns are in the tree's order, by each node's id."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._finished: dict[int, _Update] = {}
        self.fronts: dict[int, tuple[slice, np.ndarray, np.ndarray, np.ndarray]] = {}

    def update_from(self, node: _Node) -> _Update:
        """Eliminate the node and all below it that is not yet finished, and return its update."""
        if id(node) in self._finished:
            return self._finished.pop(id(node))
        updates = [self.update_from(child) for child in node.children]
        inverse, below, update = _eliminate(self._matrix[node.own].tocoo(), node.own, updates)
        self.fronts[id(node)] = node.own, update.unknowns, inverse, below
        return update

    def finish(self, branch: _Node) -> None:
        """Eliminate a branch, and keep its update for later."""
        unknowns, view = self.update_from(branch)
        self._finished[id(branch)] = _Update(unknowns, view.copy())  # the copy frees the rest of its front


class Multifrontal:
    """The Cholesky factor of a sparse matrix whose unknowns lie at (n, 3) points."""

    def __init__(self, matrix: Any, points: np.ndarray) -> None:
        """The lower fronts are too small for BLAS to divide, so whole branches are eliminated side by side."""
        matrix = matrix.tocsr()
        self._dtype = matrix.dtype
        reach = np.column_stack([np.maximum.reduceat(axis[matrix.indices], matrix.indptr[:-1]) for axis in points.T])
        root = _dissect(points, reach, np.arange(len(points)), 0)
        self._order = np.concatenate([node.members for node in root.in_order()])
        elimination = _Elimination(matrix[self._order][:, self._order])
        branches = root.branches(_SHARED_LEVELS + (len(points) < _ROOM_FOR_MORE))
        side_by_side(elimination.finish, sorted(branches, key=lambda branch: -len(branch.members)))
        elimination.update_from(root)
        self._fronts = [elimination.fronts[id(node)] for node in root.in_order()]

    def solve_lower(self, right: np.ndarray) -> np.ndarray:
        """Return L⁻¹ times the columns of `right`, with its rows in the order of elimination."""
        values = right.astype(self._dtype, copy=False)[self._order]
        for own, later, inverse, below in self._fronts:
            if values[own].any():  # a point source reaches only the fronts above its own
                values[own] = inverse @ values[own]
                values[later] -= below @ values[own]
        return values

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for the columns of `right`."""
        values = self.solve_lower(right)
        for own, later, inverse, below in reversed(self._fronts):
            values[own] = inverse.T @ (values[own] - below.T @ values[later])
        solution = np.empty_like(values)
        solution[self._order] = values
        return solution
