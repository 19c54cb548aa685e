"""Refining a mesh where it is needed, by the bisection of Maubach (1995).

On the simplices of `meshing.simplices` it keeps the mesh conforming, its mirror symmetry, and a few shapes of element.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np


def _edge_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def bisected(
    nodes: np.ndarray, elements: np.ndarray, too_large: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Halve elements until none is `too_large`, given their corners. Every column of `nodes` is interpolated."""
    dimensions = elements.shape[1] - 1
    tags = np.full(len(elements), dimensions)
    edges = np.empty(0, np.int64)  # those that have been halved, sorted
    middles = np.empty(0, int)
    marked = too_large(nodes[elements])
    while marked.any():
        old = elements[marked]
        tag = tags[marked]
        keys = _edge_keys(old[:, 0], old[np.arange(len(old)), tag])
        new = np.setdiff1d(keys, edges)
        edges = np.append(edges, new)
        middles = np.append(middles, len(nodes) + np.arange(len(new)))
        edges, middles = np.sort(edges), middles[np.argsort(edges)]
        nodes = np.vstack([nodes, (nodes[new >> 32] + nodes[new & 0xFFFFFFFF]) / 2])
        column = np.arange(dimensions + 1)
        middle = middles[np.searchsorted(edges, keys), None]
        first = np.where(column == tag[:, None], middle, old)
        second = np.where(column < tag[:, None], np.roll(old, -1, axis=1), first)
        children = np.vstack([first, second])
        elements = np.vstack([elements[~marked], children])
        tags = np.concatenate([tags[~marked], np.tile(np.where(tag > 1, tag - 1, dimensions), 2)])
        marked = np.append(np.zeros(len(elements) - len(children), bool), too_large(nodes[children]))
        touched = np.zeros(len(nodes), bool)
        touched[new >> 32] = touched[new & 0xFFFFFFFF] = True
        suspects = touched[elements].sum(axis=1) > 1
        suspects[-len(children) :] = True
        for one, other in combinations(elements[suspects].T, 2):
            keys = _edge_keys(one, other)
            marked[suspects] |= edges[np.searchsorted(edges, keys).clip(max=len(edges) - 1)] == keys
    return nodes, elements
