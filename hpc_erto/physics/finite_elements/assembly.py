"""The finite-element matrix, from the weak form

    a(u, v) = ∫ σ (∇u · ∇v + k² u v) dV + ∮ σ α u v dS

The far boundary has the mixed condition ∂φ/∂n + αφ = 0 of a source at the layout's centre (Dey and Morrison 1979).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
from scipy import sparse, special
from scipy.spatial import cKDTree

from hpc_erto.physics.finite_elements.boundary import Boundary
from hpc_erto.physics.finite_elements.space import Space
from hpc_erto.physics.quadrature import simplex_rule

_GRAZING = {0.12: 24, 0.4: 10}  # the Gauss order on a face whose gap from a source is below this share of its size
_SHARP = 0.2  # a smaller relative jump does not need those orders


def _grazing_orders(space: Space, faces: np.ndarray) -> np.ndarray:
    """Return the Gauss order that each face needs because it passes close by a source, or 0 if it does not."""
    corners = space.mesh.p.T[space.mesh.facets[:, faces].T]
    sources = space.sources[:, space.axes]
    edges = corners[:, 1:] - corners[:, :1]
    centres = corners.mean(axis=1)
    normals = edges[:, 0, ::-1] * [1, -1] if space.planar else np.cross(edges[:, 0], edges[:, 1])
    sizes = np.ptp(corners, axis=1).max(axis=1)
    distances, nearest = cKDTree(sources).query(centres)
    gaps = np.abs(((sources[nearest] - centres) * normals).sum(axis=1)) / np.linalg.norm(normals, axis=1) / sizes
    passing = (distances < sizes) & (gaps > 1e-6)
    return np.select([passing & (gaps < gap) for gap in _GRAZING], list(_GRAZING.values()), 0)


class Faces:
    """A quadrature on the faces where the conductivity jumps, the boundary among them."""

    def __init__(self, space: Space, conductivities: np.ndarray) -> None:
        first, second = space.mesh.f2t
        jumps = conductivities[first] - np.where(second < 0, 0.0, conductivities[second])
        faces = np.flatnonzero(jumps)
        sharp = (second[faces] >= 0) & (np.abs(jumps[faces]) > _SHARP * conductivities[first[faces]])
        orders = _grazing_orders(space, faces) * sharp
        bases = []
        for order in np.unique(orders).tolist():
            rule = simplex_rule(len(space.axes) - 1, order, -1) if order else None
            options = {"intorder": 7 if space.planar else 5, "quadrature": rule, "dofs": space.dofs}
            bases.append(skfem.FacetBasis(space.mesh, space.element, facets=faces[orders == order], **options))
        own = np.concatenate([np.repeat(basis.find, basis.dx.shape[1]) for basis in bases])  # each point's face

        def in_space(vectors: list[Any]) -> np.ndarray:
            spread = np.zeros((len(own), 3))
            spread[:, space.axes] = np.hstack([np.asarray(each).reshape(len(space.axes), -1) for each in vectors]).T
            return spread

        self.points = in_space([basis.global_coordinates() for basis in bases])
        self.normals = in_space([basis.normals for basis in bases])
        self.areas = np.concatenate([basis.dx.ravel() for basis in bases])
        self.jumps = jumps[own]
        self.elements = first[own]
        self.outer = second[own] < 0
        self.far = np.zeros(len(own), bool)
        self._centre = np.append(np.median(space.sources[:, :2], axis=0), space.sources[:, 2].max())
        if not space.closed:
            boundary = Boundary.of(space.mesh)
            self.far = np.isin(own, boundary.faces[boundary.far(space.sources[:, space.axes])])
        values = np.hstack([[np.asarray(function[0]).ravel() for function in basis.basis] for basis in bases])
        functions, columns = np.nonzero(np.abs(values) > 1e-12)
        rows = space.dofs.element_dofs[functions, self.elements[columns]]
        self.shapes = sparse.csc_matrix((values[functions, columns], (rows, columns)), (space.dofs.N, len(own)))

    def leakage(self, k: float) -> np.ndarray:
        """Return α in ∂φ/∂n + αφ = 0 at each point, per metre."""
        offsets = self.points[self.far] - self._centre
        distances = np.linalg.norm(offsets, axis=1)
        decay = k * special.k1e(k * distances) / special.k0e(k * distances) if k else 1 / distances
        alpha = np.zeros(len(self.points))
        alpha[self.far] = decay * (np.einsum("pa,pa->p", offsets, self.normals[self.far]) / distances).clip(0)
        return alpha


class Assembly:
    """The matrix in blocks, one for each part of the ground that changes as a whole, or else one for all.

    A degree of freedom has a row in each part that it touches. Scaling a part's resistivity only scales its block.
    """

    def __init__(self, space: Space, conductivities: np.ndarray, faces: Faces, parts: np.ndarray | None = None) -> None:
        """`faces` include the boundary, and `parts` numbers each element's part."""
        unknowns = space.dofs.N
        rows = space.dofs.element_dofs.T
        keys = np.arange(unknowns)
        if parts is None:
            parts = np.zeros(len(rows), np.int64)
        else:
            keys, rows = np.unique(parts[:, None] * unknowns + rows, return_inverse=True)
        rows = rows.reshape(len(parts), -1).astype(np.int32)
        self.part, self.dof = np.divmod(keys, unknowns)  # of each row
        self.starts = np.searchsorted(self.part, np.arange(parts.max() + 2))

        def summed(by_element: np.ndarray) -> Any:
            places = np.repeat(rows, rows.shape[1], axis=1).ravel(), np.tile(rows, rows.shape[1]).ravel()
            return sparse.csr_matrix((by_element.ravel(), places), (len(keys), len(keys)))

        # The elements are straight, so each one's matrix is a sum of a few that belong to the reference simplex.
        reference, weights = simplex_rule(len(space.axes), 3, -1)
        values, slopes = space.shapes(reference)
        edges = space.edges()
        sizes = conductivities * np.abs(np.linalg.det(edges))
        inverses = np.linalg.inv(edges)
        metrics = sizes[:, None, None] * inverses.transpose(0, 2, 1) @ inverses
        self._stiffness = summed(np.tensordot(metrics, np.einsum("q,qai,qbj->abij", weights, slopes, slopes)))
        self.mass = summed(np.outer(sizes, values.T * weights @ values)) if space.planar else None
        shapes = faces.shapes.tocoo()
        own = np.searchsorted(keys, parts[faces.elements[shapes.col]] * unknowns + shapes.row)
        self._on_faces = sparse.csr_matrix((shapes.data, (own, shapes.col)), (len(keys), shapes.shape[1]))
        self._faces = faces
        self._leaking = conductivities[faces.elements] * faces.areas

    def blocks(self, k: float) -> Any:
        """Return the block-diagonal matrix for one wavenumber."""
        leaking = sparse.diags(self._leaking * self._faces.leakage(k))
        matrix = self._stiffness + self._on_faces @ leaking @ self._on_faces.T
        return matrix if self.mass is None else matrix + k * k * self.mass

    def joining(self, blocks: Any, dofs: np.ndarray) -> Callable[[np.ndarray], Any]:
        """Return what gives the matrix by these degrees of freedom, with each part's resistivity times exp(ground)."""
        places = np.full(self.dof.max() + 1, -1, np.int32)
        places[dofs] = np.arange(len(dofs))
        entries = blocks.tocoo()
        rows, columns = (places[self.dof][each] for each in (entries.row, entries.col))
        kept = (rows >= 0) & (columns >= 0)
        rows, columns, values, parts = (each[kept] for each in (rows, columns, entries.data, self.part[entries.row]))
        pattern = sparse.csr_matrix((np.ones(len(rows), np.int32), (rows, columns)), (len(dofs), len(dofs)))
        pattern.data = np.arange(pattern.nnz, dtype=np.int32)
        by_part = sparse.coo_matrix(
            (values, (np.ravel(pattern[rows, columns]), parts)), (pattern.nnz, len(self.starts) - 1)
        )
        return lambda ground: sparse.csr_matrix(
            (by_part @ np.exp(-ground), pattern.indices, pattern.indptr), pattern.shape
        )


def earthed(matrix: Any) -> Any:
    """Return a closed body's matrix with one node earthed, since only differences of potential are defined there."""
    return matrix + sparse.csr_matrix(([matrix[0, 0]], ([0], [0])), matrix.shape)
