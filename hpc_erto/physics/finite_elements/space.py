"""A mesh's quadratic elements, its sources and, in a section, its wavenumbers."""

from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from hpc_erto.compute.kernels.fields import IN_SPACE, Poles
from hpc_erto.physics.finite_elements.boundary import skfem_mesh
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.response import distinct_places

_WAVENUMBER_STEP = 0.6  # the rule's error falls as exp(−π² / step), and the time as 1 / step


class Space:
    """A space holds the mesh's quadratic elements, and its sources: one for each place with an electrode."""

    def __init__(self, mesh: Mesh, images: np.ndarray) -> None:
        """`images` has the z of each electrode's image in the surface, or NaN."""
        self.axes = mesh.axes
        self.planar = len(mesh.axes) == 2
        self.closed = mesh.closed
        self.element = skfem.ElementTriP2() if self.planar else skfem.ElementTetP2()
        self.mesh = skfem_mesh(mesh.nodes, mesh.elements)
        self.places = mesh.nodes
        self.dofs = skfem.assembly.Dofs(self.mesh, self.element)
        own = distinct_places(mesh.sources, mesh.sources >= 0)[0]
        self.nodes = mesh.sources[own]
        # On a wall an image is of no use, and might lie so near it as to spoil the quadrature.
        self.images = np.where(np.isin(self.nodes, self.mesh.boundary_nodes()), np.nan, images[own])
        self.sources = mesh.nodes[self.nodes]
        self.source_at = np.full(len(mesh.nodes), -1)
        self.source_at[self.nodes] = np.arange(len(self.nodes))

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """Return the `wavenumber_rule` that keeps seven digits."""
        return self.wavenumber_rule(_WAVENUMBER_STEP, -2.4, 16.0)

    def wavenumber_rule(self, step: float, first: float, highest: float) -> np.ndarray:
        """Return rows of k, per metre, and its weight in (2/π) ∫ dk.

        This is the trapezoid rule in t from the `first` on, with k ∝ exp(t − exp(−t)), which crowds out ln k. It ends
        where k times the distance between neighbouring sources is the `highest`.
        """
        if not self.planar:
            return IN_SPACE
        distances = np.linalg.norm(self.sources[:, None] - self.sources, axis=2)
        scale = 0.5 / distances.max()
        nearest = np.sort(distances, axis=1)[:, 1]
        t = np.arange(first, np.log(highest / max(nearest.min(), 0.1 * np.median(nearest)) / scale), step)
        k = scale * np.exp(t - np.exp(-t))
        weights = 2 / np.pi * step * k * (1 + np.exp(-t))
        if self.closed:  # its system turns singular at k = 0, while differences of potential have long settled
            k = k.clip(1e-3 / np.ptp(self.places, axis=0).max())
        return np.column_stack([k, weights])

    @cached_property
    def fans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each element at a source, the element, which corner that is, the source, and the solid angle."""
        corners, elements = np.nonzero(self.source_at[self.mesh.t] >= 0)
        others = self.mesh.t[(corners[:, None] + np.arange(1, len(self.mesh.t))) % len(self.mesh.t), elements[:, None]]
        sources = self.source_at[self.mesh.t[corners, elements]]
        rays = (self.places[others] - self.sources[sources, None])[:, :, self.axes]
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        cosines = np.triu(rays @ rays.transpose(0, 2, 1), 1).sum(axis=(1, 2))
        return elements, corners, sources, 2 * np.arctan2(np.abs(np.linalg.det(rays)), cosines + (not self.planar))

    @cached_property
    def along_surface(self) -> np.ndarray:
        """Return (sources, axes, axes) projections onto the boundary at each source; inside the mesh, identities.

        The normal is ∫ ∇λ dV, for the linear function λ that is 1 at the source.
        """
        elements, corners, sources, _ = self.fans
        edges = self.edges(elements)
        inverses = np.linalg.inv(edges)
        slopes = np.concatenate([-inverses.sum(axis=2, keepdims=True), inverses], axis=2)
        normals = np.zeros((len(self.nodes), len(self.axes)))
        np.add.at(normals, sources, slopes[np.arange(len(corners)), :, corners] * np.abs(np.linalg.det(edges))[:, None])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        normals *= np.isin(self.nodes, self.mesh.boundary_nodes())[:, None]
        return np.eye(len(self.axes)) - normals[:, :, None] * normals[:, None]

    def poles(self, conductivities: np.ndarray) -> Poles:
        """Return the singular part of each source's potential, for conductivities in S/m by element."""
        elements, _, sources, angles = self.fans
        strengths = 1 / np.bincount(sources, conductivities[elements] * angles)
        return Poles.of(self.sources, self.images, strengths, self.planar)

    def edges(self, elements: Any = slice(None)) -> np.ndarray:
        """Return each element's edges from its first corner, as (elements, axes, axes) metres."""
        corners = self.mesh.p.T[self.mesh.t.T[elements]]
        return corners[:, 1:] - corners[:, :1]

    def shapes(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (q, functions) shape functions and their (q, axes, functions) slopes at (axes, q) points."""
        values, slopes = zip(
            *(self.element.lbasis(reference, i) for i in range(len(self.dofs.element_dofs))), strict=True
        )
        return np.transpose(values), np.transpose(slopes, (2, 1, 0))

    def unknowns_at(self) -> np.ndarray:
        """Return where the unknowns lie, as (unknowns, axes) metres."""
        places = np.empty((self.dofs.N, len(self.axes)))
        origins = self.mesh.p.T[self.mesh.t[0], None]
        places[self.dofs.element_dofs.T] = origins + self.element.doflocs @ self.edges()
        return places

    @cached_property
    def probes(self) -> Any:
        """Return the sparse matrix from the unknowns to the gradient and value at each source, as in `Poles.at`."""
        elements, corners, sources, angles = self.fans
        slopes = np.linalg.inv(self.edges(elements)) @ self.shapes(np.eye(len(self.mesh.t))[1:])[1][corners]
        slopes *= (angles / np.bincount(sources, angles)[sources])[:, None, None]
        rows, columns = np.broadcast_arrays(
            4 * sources[:, None, None] + np.array(self.axes)[:, None], self.dofs.element_dofs.T[elements, None]
        )
        count = len(self.nodes)
        rows = np.append(rows, 4 * np.arange(count) + 3)
        columns = np.append(columns, self.nodes)
        return sparse.csr_matrix((np.append(slopes, np.ones(count)), (rows, columns)), (4 * count, self.dofs.N))
