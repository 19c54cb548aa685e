"""Meshes of triangles (in x and z, for 2.5-D) or tetrahedra, with a node at every electrode."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.compute.batches import spans
from hpc_erto.errors import InputError
from hpc_erto.physics.response import distinct_places
from hpc_erto.survey.symmetry import Mirror

_BATCH = 12  # points


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh holds the ground's simplices in metres, and their resistivities in Ωm."""

    nodes: np.ndarray  # (n, 3) local; y is 0 for triangles
    elements: np.ndarray  # (e, 3 or 4)
    resistivities: np.ndarray  # by element
    cells: np.ndarray  # by element: its model cell, or that count plus its outer box, or −1
    sources: np.ndarray  # the node of each electrode and remote; −1 at infinity
    closed: bool  # every boundary insulates
    shaped: bool  # it is no flat half-space, so geometric factors need it too
    shapes: np.ndarray | None = None  # by element, as `Places.shapes` numbers them

    @property
    def axes(self) -> list[int]:
        """Return the coordinates in which the mesh extends."""
        return axes_of(self.elements)

    @cached_property
    def centres(self) -> np.ndarray:
        """Return the (elements, 3) middles."""
        return self.nodes[self.elements].mean(axis=1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Return each element's volume, or a triangle's area."""
        return np.abs(np.linalg.det(edge_matrices(self.nodes, self.elements))) / factorial(len(self.axes))

    def has_mirror(self, mirror: Mirror) -> bool:
        """Return whether the elements and their resistivities are their own mirror image."""
        images = mirror.permutation(self.centres)
        return images is not None and bool(np.array_equal(self.resistivities[images], self.resistivities))


def axes_of(elements: np.ndarray) -> list[int]:
    """Return the coordinates in which these simplices extend: x and z for triangles."""
    return [0, 2] if elements.shape[1] == 3 else [0, 1, 2]


def edge_matrices(nodes: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """Return each element's edges from its first corner as rows, whose determinant is its signed size."""
    corners = nodes[elements][:, :, axes_of(elements)]
    return corners[:, 1:] - corners[:, :1]


def shared_faces(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes of the faces that two elements share, those elements, and the sorted corner that each omits."""
    ordered = np.sort(elements, axis=1)
    faces = np.vstack([np.delete(ordered, corner, axis=1) for corner in range(elements.shape[1])])
    order = np.lexsort(faces.T)
    twice = np.flatnonzero((np.diff(faces[order], axis=0) == 0).all(axis=1))
    corners, sides = np.divmod(order[np.column_stack([twice, twice + 1])], len(elements))
    return faces[order[twice]], sides, corners


def check_elements(nodes: np.ndarray, elements: np.ndarray, source: str) -> None:
    """Refuse flat elements, and inverted ones: those on the same side of a face as its other element."""
    edges = edge_matrices(nodes, elements)
    sizes = np.linalg.det(edges)
    bad = np.abs(sizes) <= 1e-12 * np.abs(edges).max(axis=(1, 2)) ** edges.shape[1]
    order = np.argsort(elements, axis=1)
    swaps = sum(order[:, i] > order[:, j] for i, j in combinations(range(elements.shape[1]), 2))
    _, sides, corners = shared_faces(elements)
    signs = (np.sign(sizes) * (-1) ** swaps)[sides] * (-1) ** corners
    suspects = np.append(np.flatnonzero(bad), sides[signs[:, 0] == signs[:, 1]])
    if suspects.size:
        raise InputError(
            f"{source}: element {np.bincount(suspects).argmax() + 1} is inverted or flat; "
            "repair the mesh, or leave out ground.mesh to have one generated"
        )


def insert_points(
    nodes: np.ndarray, elements: np.ndarray, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give each point a node, and no element two of them.

    Returns the nodes, the elements, each element's parent among the old ones, and each point's node, which is
    −1 for a point more than `tolerance` outside the mesh.
    """
    own, places = distinct_places(points, np.ones(len(points), bool))
    points = points[own]
    tree = cKDTree(nodes)
    distances, found = tree.query(points)
    found[distances > 1e-6 * tolerance] = -1
    nodes = nodes.copy()
    parents = np.arange(len(elements))
    order = cKDTree(points).indices  # neighbours together, so that each batch works on a small part of the mesh
    for span in spans(len(order), _BATCH):
        batch = order[span]
        low = points[batch].min(axis=0) - tolerance
        high = points[batch].max(axis=0) + tolerance
        sides = np.packbits(np.hstack([nodes < low, nodes > high]), axis=1)[:, 0]
        seeds = np.zeros(len(nodes), bool)
        seeds[elements[np.bitwise_and.reduce(sides[elements], axis=1) == 0]] = seeds[tree.query(points[batch])[1]] = (
            True
        )
        part = seeds[elements].any(axis=1)
        nodes, changed, origins = _insert(nodes, elements[part], points, batch, found, tolerance)
        elements = np.vstack([elements[~part], changed])
        parents = np.append(parents[~part], parents[part][origins])
    return nodes, elements, parents, found[places]


def _insert(
    nodes: np.ndarray, elements: np.ndarray, points: np.ndarray, batch: np.ndarray, found: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Insert one batch of the points, and write their nodes into `found`."""
    parents = np.arange(len(elements))

    def split(support: np.ndarray, point: np.ndarray) -> int:
        """Replace the elements that share the corners `support` by a fan about a new node."""
        nonlocal nodes, elements, parents
        hit = np.isin(elements, support).sum(axis=1) == len(support)
        fans = [np.where(elements[hit] == corner, len(nodes), elements[hit]) for corner in support]
        elements = np.vstack([elements[~hit], *fans])
        parents = np.concatenate([parents[~hit], np.tile(parents[hit], len(support))])
        nodes = np.vstack([nodes, point])
        return len(nodes) - 1

    for number in batch[found[batch] < 0]:
        corners, weights = _locate(nodes, elements, points[number])
        inside = weights.clip(0) @ nodes[corners] / weights.clip(0).sum()
        if np.linalg.norm(inside - points[number]) > tolerance:
            continue
        # Close to a face, edge or corner, bend the mesh to the point, since splitting there would leave slivers.
        for threshold in (0.15, 0.05, 1e-9):
            support = corners[weights > threshold]
            if (len(support) > 1 or support[0] not in found) and _keeps_sides(nodes, elements, support, points[number]):
                break
        if len(support) == 1:
            nodes[support[0]] = points[number]
            found[number] = support[0]
        else:
            found[number] = split(support, points[number])
    for node in found[batch]:
        while (others := np.setdiff1d(np.intersect1d(elements[(elements == node).any(axis=1)], found), node)).size:
            ends = np.array([node, others[0]])
            split(ends, nodes[ends].mean(axis=0))
    return nodes, elements, parents


def _locate(nodes: np.ndarray, elements: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the element that holds the point, or most nearly does, and its barycentric weights."""
    corners = nodes[elements]
    near = ((corners.min(axis=1) <= point) & (corners.max(axis=1) >= point)).all(axis=1)
    distances = np.linalg.norm(corners - point, axis=2).min(axis=1)
    near |= distances == distances.min()
    candidates = elements[near]
    offsets = (point - nodes[candidates[:, 0]])[:, axes_of(elements)]
    weights = np.einsum("ej,ejk->ek", offsets, np.linalg.inv(edge_matrices(nodes, candidates)))
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    best = weights.min(axis=1).argmax()
    return candidates[best], weights[best]


def _keeps_sides(nodes: np.ndarray, elements: np.ndarray, support: np.ndarray, point: np.ndarray) -> bool:
    """Return whether every element of the fan would keep its orientation, and some of its size."""
    hit = elements[np.isin(elements, support).sum(axis=1) == len(support)]
    before = np.linalg.det(edge_matrices(nodes, hit))
    extended = np.vstack([nodes, point])
    fans = (np.where(hit == corner, len(nodes), hit) for corner in support)
    return all((np.linalg.det(edge_matrices(extended, fan)) / before > 0.02).all() for fan in fans)
