"""What the outer faces of a mesh are: the ground's surface, the walls of a cavity, or the far boundary."""

from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy.spatial import ConvexHull, cKDTree

from hpc_erto.compute.batches import spans
from hpc_erto.physics.finite_elements.mesh import axes_of

_UPWARD = 0.05  # the least z of the normal of a face of the surface
_DISTANT = 2.0  # lengths of the layout, beyond which any side or bottom is far boundary


class _Tetrahedra(skfem.MeshTet):
    """A mesh that finds its faces and edges in the same order as scikit-fem, whose sorting of columns takes seconds."""

    @staticmethod
    def build_entities(t: np.ndarray, indices: Any, sort: bool = True) -> tuple[np.ndarray, np.ndarray]:
        given = np.hstack([t[corners] for corners in indices])
        nodes = np.sort(given, axis=0)
        order = np.lexsort(nodes[::-1])
        is_new = np.append(True, np.diff(nodes[:, order]).any(axis=0))
        numbers = np.empty(len(order), np.intp)
        numbers[order] = np.cumsum(is_new) - 1
        return np.ascontiguousarray((nodes if sort else given)[:, order[is_new]]), numbers.reshape(len(indices), -1)


def skfem_mesh(nodes: np.ndarray, elements: np.ndarray) -> Any:
    """Return (n, 3) nodes and their simplices as scikit-fem's mesh, in two dimensions for triangles."""
    kind = skfem.MeshTri if elements.shape[1] == 3 else _Tetrahedra
    return kind(np.ascontiguousarray(nodes[:, axes_of(elements)].T), np.ascontiguousarray(elements.T))


class Boundary(NamedTuple):
    """A boundary holds a mesh's outer faces. Its points have as many coordinates as the mesh has dimensions."""

    faces: np.ndarray  # their numbers in the mesh
    nodes: np.ndarray  # (faces, corners)
    corners: np.ndarray  # (faces, corners, axes)
    normals: np.ndarray  # outward

    @classmethod
    def of(cls, mesh: Any) -> "Boundary":
        """Return the boundary of a scikit-fem mesh."""
        faces = mesh.boundary_facets()
        nodes = mesh.facets[:, faces].T
        corners = mesh.p.T[nodes]
        edges = corners[:, 1:] - corners[:, :1]
        normals = np.cross(edges[:, 0], edges[:, 1]) if len(mesh.p) == 3 else edges[:, 0, ::-1] * [1, -1]
        inward = mesh.p.T[mesh.t.T[mesh.f2t[0, faces]]].mean(axis=1) - corners[:, 0]
        normals *= -np.sign((normals * inward).sum(axis=1, keepdims=True)) / np.linalg.norm(
            normals, axis=1, keepdims=True
        )
        return cls(faces, nodes, corners, normals)

    def _on_hull(self, chosen: np.ndarray) -> np.ndarray:
        """Return a flag for each of the chosen faces that has the whole mesh behind it."""
        points = self.corners.reshape(-1, self.corners.shape[2])
        extremes = points[ConvexHull(points).vertices]
        on_hull = np.zeros(len(chosen), bool)
        rows = np.flatnonzero(chosen)
        for span in spans(len(rows), 2048):
            normals = self.normals[rows[span]]
            places = self.corners[rows[span], 0]
            beyond = (normals @ extremes.T).max(axis=1) - (normals * places).sum(axis=1)
            on_hull[rows[span]] = beyond <= 1e-3 * np.ptp(points, axis=0).min()
        return on_hull

    def far(self, electrodes: np.ndarray) -> np.ndarray:
        """Return a flag for each face that current leaves through, unless the body is closed."""
        distant = cKDTree(electrodes).query(self.corners.mean(axis=1))[0] > _DISTANT * np.ptp(electrodes, axis=0).max()
        not_upward = self.normals[:, -1] < _UPWARD
        return not_upward & (distant | self._on_hull(not_upward & ~distant))

    def surface(self) -> np.ndarray:
        """Return a flag for each face that looks at the sky: upward, and under no roof."""
        upward = self.normals[:, -1] >= _UPWARD
        centres = self.corners.mean(axis=1)
        downward = self.normals[:, -1] <= -1e-6
        roofs = self.corners[downward & ~self._on_hull(downward)]
        inverses = np.linalg.inv((roofs[:, 1:] - roofs[:, :1])[:, :, :-1])
        rows = np.flatnonzero(upward)
        for span in spans(len(rows), max(1, 2**20 // max(1, len(roofs)))):
            offsets = centres[rows[span], None] - roofs[:, 0]
            shares = np.einsum("frj,rjk->frk", offsets[..., :-1], inverses)
            above = np.einsum("frk,rk->fr", shares, roofs[:, 1:, -1] - roofs[:, :1, -1]) > offsets[..., -1]
            upward[rows[span]] = ~((shares.min(axis=2) >= -1e-9) & (shares.sum(axis=2) <= 1 + 1e-9) & above).any(axis=1)
        return upward

    def holding(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Return a (points, faces) flag for each point that lies on a face, within so many metres."""
        found = np.zeros((len(points), len(self.faces)), bool)
        low = self.corners.min(axis=1) - tolerance
        high = self.corners.max(axis=1) + tolerance
        for row, point in zip(found, points, strict=True):
            near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
            row[near] = np.abs(((point - self.corners[near, 0]) * self.normals[near]).sum(axis=1)) <= tolerance
        return found
