"""The order in which a sparse matrix's unknowns are eliminated, and the dense fronts that this gives.

It follows from the matrix's pattern alone, by geometric nested dissection, so an inversion's steps all share one.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpc_erto.compute.arrays import Array, ArrayModule, to_device

_LEAF = 160  # unknowns
_LEAF_ON_GPU = 1000  # since a smaller front takes as long to launch


class Front(NamedTuple):
    """A front holds a separator or a leaf, and after those the later unknowns that they touch."""

    own: slice  # the places in the order of elimination, which come after those of its children
    later: Array
    entries: Array  # the numbers of the matrix's entries that it takes
    targets: Array  # their flat places in its lower triangle
    children: list[tuple["Front", Array]]  # each with the places of its later unknowns in this front
    below: int  # unknowns from here down

    def in_order(self) -> list["Front"]:
        """Return the fronts from here down, in the order of elimination."""
        return [*(front for child, _ in self.children for front in child.in_order()), self]

    def branches(self, levels: int) -> list["Front"]:
        """Return the fronts so many levels down, and any leaves above them."""
        if not (levels and self.children):
            return [self]
        return [front for child, _ in self.children for front in child.branches(levels - 1)]


class _Node(NamedTuple):
    members: np.ndarray
    children: list["_Node"]

    def order(self) -> np.ndarray:
        return np.concatenate([*(child.order() for child in self.children), self.members])


def _dissect(points: np.ndarray, reach: np.ndarray, members: np.ndarray, leaf: int) -> _Node:
    """Return the tree of these unknowns. `reach` is the highest coordinate among each one's neighbours."""
    best = None
    for axis in range(points.shape[1]) if len(members) > leaf else []:
        starts = np.sort(points[members, axis])
        ends = np.sort(reach[members, axis])
        cuts = np.unique(starts[len(members) // 3 : 2 * len(members) // 3])
        below = np.searchsorted(starts, cuts, "right")
        clear = np.searchsorted(ends, cuts, "right")
        costs = (below - clear + 1) / np.maximum(1e-9, np.sqrt(clear * (len(members) - below)))
        if costs.min() < 1e6 and (best is None or costs.min() < best[0]):
            best = costs.min(), axis, cuts[costs.argmin()]
    if best is None:
        return _Node(members, [])
    _, axis, cut = best
    on_left = reach[members, axis] <= cut
    on_right = points[members, axis] > cut
    sides = [_dissect(points, reach, members[side], leaf) for side in (on_left, on_right)]
    return _Node(members[~on_left & ~on_right], sides)


def _front(node: _Node, first: int, numbers: Any, xp: ArrayModule) -> tuple[Front, np.ndarray]:
    """Return the front of a node whose unknowns are placed from `first` on, and on the host its later ones.

    `numbers` has the numbers of the matrix's entries, with its unknowns in the order of elimination.
    """
    children = []
    start = first
    for child in node.children:
        children.append(_front(child, start, numbers, xp))
        start = children[-1][0].own.stop
    own = slice(start, start + len(node.members))
    ends = numbers.indptr[own.start : own.stop + 1]
    rows = np.repeat(np.arange(len(node.members)), np.diff(ends))
    columns = numbers.indices[ends[0] : ends[-1]]
    fresh = columns >= own.start
    later = np.unique(np.concatenate([columns[columns >= own.stop], *(touched for _, touched in children)]))
    later = later[later >= own.stop].astype(np.intp)
    unknowns = np.append(np.arange(own.start, own.stop), later)
    entries = numbers.data[ends[0] : ends[-1]][fresh]
    targets = len(unknowns) * unknowns.searchsorted(columns[fresh]) + rows[fresh]
    placed = [(child, to_device(xp, unknowns.searchsorted(touched))) for child, touched in children]
    front = Front(own, to_device(xp, later), to_device(xp, entries), to_device(xp, targets), placed, own.stop - first)
    return front, later


class Dissection:
    """The dissection of a CSR matrix whose unknowns lie at (n, axes) points, for arrays of one module."""

    def __init__(self, matrix: Any, points: np.ndarray, xp: ArrayModule = np) -> None:
        self.xp = xp
        self._pattern = matrix.indptr.copy(), matrix.indices.copy(), points
        reach = np.column_stack([np.maximum.reduceat(axis[matrix.indices], matrix.indptr[:-1]) for axis in points.T])
        tree = _dissect(points, reach, np.arange(len(points)), _LEAF if xp is np else _LEAF_ON_GPU)
        order = tree.order()
        numbers = sparse.csr_matrix((np.arange(matrix.nnz, dtype=matrix.indices.dtype), matrix.indices, matrix.indptr))
        self.root = _front(tree, 0, numbers[order][:, order], xp)[0]
        self.order = to_device(xp, order)

    def serves(self, matrix: Any, points: np.ndarray, xp: ArrayModule) -> bool:
        """Return whether it is also that of another matrix."""
        return xp is self.xp and all(map(np.array_equal, self._pattern, (matrix.indptr, matrix.indices, points)))


_KEPT: deque[Dissection] = deque(maxlen=4)


def kept_dissection(matrix: Any, points: np.ndarray, xp: ArrayModule) -> Dissection:
    """Return the dissection of a CSR matrix whose pattern will come again."""
    for dissection in list(_KEPT):
        if dissection.serves(matrix, points, xp):
            return dissection
    _KEPT.append(dissection := Dissection(matrix, points, xp))
    return dissection
