"""The sensitivities ∫ σ ∇φ_x · ∇φ_y of all pairs to some elements, as one Gram matrix of weighted fields."""

import numpy as np
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature_tet

from hpc_erto.compute.arrays import Array, ArrayModule, to_device
from hpc_erto.compute.kernels.fields import Points, field_grams
from hpc_erto.physics.finite_elements.space import Space
from hpc_erto.physics.quadrature import Quadrature, simplex_rule

_NEARER_THAN = (4.0, 3.0, 1.5)  # radii of an element from a source, for each finer rule
_AT_SOURCE = 5  # the order of the rule that cancels the singularity
_FADED = 8.0  # k · distance from the nearest source, beyond which a wavenumber adds nothing


def _rules(dimensions: int) -> list[Quadrature]:
    """Return the rules for elements ever nearer to a source, and then for a source at each corner.

    A tetrahedron's are of degree 2, 3, 5 and 7. Symmetric rules need half the points of collapsed ones, but serve only
    where all their weights are positive, since the fields are scaled by the roots.
    """
    if dimensions == 2:
        regular = [simplex_rule(2, order, -1) for order in (2, 2, 3, 4)]
    else:
        regular = [get_quadrature_tet(2), simplex_rule(3, 2, -1), get_quadrature_tet(6), simplex_rule(3, 4, -1)]
    return regular + [simplex_rule(dimensions, _AT_SOURCE, corner) for corner in range(dimensions + 1)]


class Integrator:
    """An integrator forms sensitivities from every source's potential on a mesh, as arrays of the module `xp`."""

    def __init__(self, space: Space, conductivities: np.ndarray, secondary: np.ndarray, xp: ArrayModule) -> None:
        self._xp = xp
        self._poles = space.poles(conductivities).on(xp)
        self._secondary = to_device(xp, np.asarray(secondary))
        self._wavenumbers = to_device(xp, space.wavenumbers * [1, 2 if space.planar else 1])  # by Parseval's theorem
        corners = space.places[space.mesh.t.T]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances = cKDTree(space.sources).query(centres)[0]
        self._unfaded = (np.outer((distances - radii).clip(0), space.wavenumbers[:, 0]) < _FADED).sum(axis=1)
        kinds = (distances[:, None] < np.outer(radii, _NEARER_THAN)).sum(axis=1)
        kinds[space.fans[0]] = len(_NEARER_THAN) + 1 + space.fans[1]
        references, weights = zip(*_rules(len(space.axes)), strict=True)
        sizes = np.array(list(map(len, weights)))
        self._first_point = (np.cumsum(sizes) - sizes)[kinds]
        self._points_in = sizes[kinds]

        # By point of any rule: its barycentric coordinates, and the functions' slopes and then their values.
        reference = np.hstack(references)
        values, slopes = space.shapes(reference)
        self._barycentric = to_device(xp, np.vstack([1 - reference.sum(axis=0), reference]).T[:, None])
        self._weights = to_device(xp, np.concatenate(weights))
        self._shapes = to_device(xp, np.concatenate([slopes, values[:, None]], axis=1)[:, :3])

        # By element: what takes those to the three rows of `Points.shapes`.
        edges = space.edges()
        turns = np.zeros((len(edges), 3, 3))
        turns[:, 1, 2] = 1.0
        turns[:, space.axes, : len(space.axes)] = np.linalg.inv(edges)
        self._turns = to_device(xp, turns)
        self._corners = to_device(xp, corners)
        self._sizes = to_device(xp, conductivities * np.abs(np.linalg.det(edges)))
        self._dofs = to_device(xp, space.dofs.element_dofs.T, np.int64)

    def tables(self, groups: list[np.ndarray], out: Array) -> None:
        """Add ∂u / ∂ ln ρ of each group of elements to its table, in ohm by pair of sources: ∫ σ ∇φ_x · ∇φ_y dV."""
        xp = self._xp
        members = np.concatenate(groups)
        counts = self._points_in[members]
        ends = np.append(0, np.cumsum(counts))
        owners = np.repeat(members, counts)
        starts = np.append(0, np.cumsum(self._unfaded[owners]))
        elements = to_device(xp, owners)
        in_rules = to_device(xp, np.arange(ends[-1]) + np.repeat(self._first_point[members] - ends[:-1], counts))
        points = Points(
            places=(self._barycentric[in_rules] @ self._corners[elements]).reshape(-1, 3),
            scales=xp.sqrt(self._sizes[elements] * self._weights[in_rules]),
            starts=to_device(xp, starts),
            dofs=self._dofs[elements],
            shapes=self._turns[elements] @ self._shapes[in_rules],
        )
        cuts = ends[np.cumsum([0, *map(len, groups)])]
        field_grams(self._poles, points, starts, cuts, self._wavenumbers, self._secondary, out)
