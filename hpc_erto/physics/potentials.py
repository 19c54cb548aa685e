"""Every electrode's potential on a mesh, by quadratic finite elements with the singularity removed.

φ = c/r + φ_s, with c = 1 / Σ σΩ over the elements at the source, Ω being their solid angles there. A buried
source adds its image. Since c/r is harmonic in every element, φ_s is driven only by the current that c/r would
send through faces where σ jumps, and no integral is singular. In 2.5-D, 1/r becomes K₀(kr) for each wavenumber k.
The far boundary has the mixed condition of a source at the layout's centre (Dey and Morrison 1979).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse, special
from skfem.helpers import dot, grad

from hpc_erto.linalg.solvers import Solver
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.physics.mesh import Mesh


class Space:
    """The mesh's quadratic elements and its sources. Points have as many coordinates as the mesh has dimensions."""

    def __init__(self, mesh: Mesh, images: np.ndarray) -> None:
        """`images` has each source's image in the surface, or NaN."""
        self.planar, self.closed = len(mesh.axes) == 2, mesh.closed
        kind, self.element = (
            (skfem.MeshTri, skfem.ElementTriP2()) if self.planar else (skfem.MeshTet, skfem.ElementTetP2())
        )
        self.mesh = kind(np.ascontiguousarray(mesh.nodes[:, mesh.axes].T), np.ascontiguousarray(mesh.elements.T))
        self.dofs = skfem.assembly.Dofs(self.mesh, self.element)
        self.nodes = mesh.sources[mesh.sources >= 0]
        self.sources = self.mesh.p.T[self.nodes]
        self.images = images[mesh.sources >= 0][:, mesh.axes]
        self.source_at = np.full(self.mesh.p.shape[1], -1)
        self.source_at[self.nodes] = np.arange(len(self.nodes))

    @cached_property
    def wavenumbers(self) -> list[tuple[float, float]]:
        """k and its weight in (2/π) ∫ dk: the trapezoid rule after a substitution that crowds out the log at 0."""
        if not self.planar:
            return [(0.0, 1.0)]
        distances = np.linalg.norm(self.sources[:, None] - self.sources, axis=2)
        scale, step = 0.5 / distances.max(), 0.55
        t = np.arange(-2.4, np.log(16 / distances[distances > 0].min() / scale), step)
        k = scale * np.exp(t - np.exp(-t))
        return list(zip(k, 2 / np.pi * step * k * (1 + np.exp(-t)), strict=True))

    @cached_property
    def fans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each element at a source: the element, which corner that is, the source, and the solid angle."""
        corners, elements = np.nonzero(self.source_at[self.mesh.t] >= 0)
        others = self.mesh.t[(corners[:, None] + np.arange(1, len(self.mesh.t))) % len(self.mesh.t), elements[:, None]]
        sources = self.source_at[self.mesh.t[corners, elements]]
        rays = self.mesh.p.T[others] - self.sources[sources, None]
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        cosines = np.triu(rays @ rays.transpose(0, 2, 1), 1).sum(axis=(1, 2))
        return elements, corners, sources, 2 * np.arctan2(np.abs(np.linalg.det(rays)), cosines + (not self.planar))

    def singular(self, points: np.ndarray, k: float, which: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """1/r (K₀(kr) if k > 0) with images: values as (points, sources), gradients as (points, axes, sources)."""
        values, gradients = _monopoles(points, self.sources[which], k)
        images = self.images[which]
        if (buried := np.flatnonzero(~np.isnan(images[:, 0]))).size:
            image_values, image_gradients = _monopoles(points, images[buried], k)
            values[:, buried] += image_values
            gradients[:, :, buried] += image_gradients
        return values, gradients

    def shapes(self, elements: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, ...]:
        """At reference points (axes, q) of the elements: the places, |det J|, shape functions and their gradients."""
        corners = self.mesh.p.T[self.mesh.t.T[elements]]
        edges = corners[:, 1:] - corners[:, :1]
        values, slopes = zip(
            *(self.element.lbasis(reference, i) for i in range(len(self.dofs.element_dofs))), strict=True
        )
        gradients = np.linalg.inv(edges)[:, None] @ np.transpose(slopes, (2, 1, 0))
        return corners[:, :1] + reference.T @ edges, np.abs(np.linalg.det(edges)), np.transpose(values), gradients


def _monopoles(points: np.ndarray, sources: np.ndarray, k: float) -> tuple[np.ndarray, np.ndarray]:
    offsets = points[:, :, None] - np.ascontiguousarray(sources.T)
    distances = np.sqrt(np.einsum("pas,pas->ps", offsets, offsets))
    distances[distances == 0] = np.inf
    if k == 0:
        inverse = 1 / distances
        offsets *= -(inverse * inverse * inverse)[:, None]
        return inverse, offsets
    values, slopes, felt = np.zeros(distances.shape), np.zeros(distances.shape), k * distances < 25
    values[felt], slopes[felt] = special.k0(k * distances[felt]), -k * special.k1(k * distances[felt]) / distances[felt]
    return values, offsets * slopes[:, None]


@dataclass(frozen=True, eq=False)
class Potentials:
    space: Space
    conductivities: np.ndarray  # by element
    strengths: np.ndarray  # c, by source
    secondary: np.ndarray  # φ_s as (wavenumbers, unknowns, sources)

    def transfer(self) -> tuple[np.ndarray, np.ndarray]:
        """u between the sources, and [x, y, :], the gradient of y's potential at x."""
        space, weights = self.space, np.array([weight for _, weight in self.space.wavenumbers])
        secondary = np.tensordot(weights, self.secondary, 1) if space.planar else self.secondary[0]
        values, gradients = space.singular(space.sources, 0.0)
        resistances, gradients = values * self.strengths + secondary[space.nodes], gradients * self.strengths
        elements, corners, sources, angles = space.fans
        shares = angles / np.bincount(sources, angles)[sources]
        at_corners = space.shapes(elements, np.eye(len(space.mesh.t))[1:])[3][np.arange(len(elements)), corners]
        np.add.at(
            gradients, sources, shares[:, None, None] * at_corners @ secondary[space.dofs.element_dofs.T[elements]]
        )
        return (resistances + resistances.T) / 2, gradients.transpose(0, 2, 1)


class _Faces:
    """Quadrature on the faces where the conductivity jumps, the boundary among them."""

    def __init__(self, space: Space, conductivities: np.ndarray) -> None:
        first, second = space.mesh.f2t
        jumps = conductivities[first] - np.where(second < 0, 0.0, conductivities[second])
        faces = np.flatnonzero(jumps)
        basis = skfem.FacetBasis(
            space.mesh, space.element, facets=faces, intorder=7 if space.planar else 5, dofs=space.dofs
        )
        per_face = basis.dx.shape[1]
        self.points = np.asarray(basis.global_coordinates()).reshape(len(space.mesh.p), -1).T
        self.normals = np.asarray(basis.normals).reshape(len(space.mesh.p), -1).T
        self.areas, self.jumps = basis.dx.ravel(), np.repeat(jumps[faces], per_face)
        # The surface insulates; the sides and the bottom are far boundary or tank.
        self.outer = np.repeat(second[faces] < 0, per_face) & (self.normals[:, -1] < 0.05)
        values = np.array([np.asarray(function[0]) for function in basis.basis]).ravel()
        rows = np.repeat(basis.element_dofs, per_face, axis=1).ravel()
        columns = np.tile(np.arange(len(self.points)), len(basis.basis))
        kept = np.abs(values) > 1e-12
        self.shapes = sparse.csr_matrix((values[kept], (rows[kept], columns[kept])), (space.dofs.N, len(self.points)))

    def leakage(self, centre: np.ndarray, k: float) -> np.ndarray:
        """α in ∂φ/∂n + αφ = 0."""
        offsets = self.points[self.outer] - centre
        distances = np.linalg.norm(offsets, axis=1)
        decay = k * special.k1e(k * distances) / special.k0e(k * distances) if k else 1 / distances
        alpha = np.zeros(len(self.points))
        alpha[self.outer] = decay * (np.einsum("pa,pa->p", offsets, self.normals[self.outer]) / distances).clip(0)
        return alpha


def solve_potentials(ranks: Ranks, solver: Solver, space: Space, conductivities: np.ndarray) -> Potentials:
    """Each rank factorises, and solves for its share of the electrodes."""
    elements, _, sources, angles = space.fans
    strengths = 1 / np.bincount(sources, conductivities[elements] * angles)
    secondary = ranks.shared((len(space.wavenumbers), space.dofs.N, len(strengths)))

    def solve_share(share: slice) -> None:
        basis = skfem.Basis(space.mesh, space.element, intorder=4 if space.planar else 2, dofs=space.dofs)
        sigma, places = conductivities[:, None], basis.doflocs.T
        stiffness = skfem.BilinearForm(lambda u, v, _: sigma * dot(grad(u), grad(v))).assemble(basis)
        mass = skfem.BilinearForm(lambda u, v, _: sigma * u * v).assemble(basis) if space.planar else 0 * stiffness
        del basis
        faces = _Faces(space, conductivities)
        # A closed tank has no infinity to take the current, so its floor does, evenly. Four-electrode sums cancel that.
        drain = faces.areas * faces.outer * (-faces.normals[:, -1]).clip(0)
        drain /= drain.sum()
        for number, (k, _) in enumerate(space.wavenumbers):
            alpha = faces.leakage(np.append(np.median(space.sources[:, :-1], axis=0), space.sources[:, -1].max()), k)
            if space.closed:
                alpha[:] = 0.0
            matrix = (
                stiffness
                + k * k * mass
                + faces.shapes @ sparse.diags(alpha * faces.jumps * faces.areas) @ faces.shapes.T
            )
            if space.closed:
                matrix += sparse.csr_matrix(([matrix[0, 0]], ([0], [0])), matrix.shape)
            solve = solver.factorise_sparse(matrix, places)
            for span in spans(share.stop - share.start, 32):
                which = slice(share.start + span.start, share.start + span.stop)
                values, gradients = space.singular(faces.points, k, which)
                outflow = np.einsum("pas,pa->ps", gradients, faces.normals) + alpha[:, None] * values
                load = -(faces.jumps * faces.areas)[:, None] * outflow * strengths[which]
                if not space.closed:
                    secondary[number, :, which] = solve(faces.shapes @ load)
                    continue
                solution = solve(faces.shapes @ (load - np.outer(drain, load.sum(axis=0))))
                secondary[number, :, which] = (
                    solution - (faces.shapes @ drain) @ solution - drain @ values * strengths[which]
                )

    shares = spans(len(strengths), -(-len(strengths) // ranks.size))
    ranks.fill(solve_share, shares, lambda share: secondary[:, :, share])
    return Potentials(space, conductivities, strengths, secondary)
