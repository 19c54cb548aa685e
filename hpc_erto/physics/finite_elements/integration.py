"""The sensitivities ∫ σ ∇φ_x · ∇φ_y of all pairs to some elements, as one Gram matrix of weighted fields."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.parallel.jit import kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.threads import spans
from hpc_erto.physics.finite_elements.potentials import Space
from hpc_erto.physics.finite_elements.singular import Poles, singular_fields
from hpc_erto.physics.quadrature import simplex_rule

_ORDERS, _AT_SOURCE = (2, 3, 4), 5
_NEARER_THAN = (3.0, 1.5)  # radii of an element from a source, for each higher order
_FADED = 8.0  # k · distance from the nearest source, beyond which a wavenumber adds nothing
_ROWS = 1536  # of the fields in one product


class _Elements(NamedTuple):
    origins: np.ndarray  # (elements, 3)
    edges: np.ndarray  # (elements, axes, 3)
    inverses: np.ndarray  # (elements, 3, axes): from slopes on the reference simplex to gradients
    sizes: np.ndarray  # σ |det J|
    dofs: np.ndarray
    points: np.ndarray  # (elements, 2): the first and the end of its rule's points, in the next four
    reference: np.ndarray  # (points, axes)
    weights: np.ndarray
    values: np.ndarray  # (points, functions)
    slopes: np.ndarray  # (points, axes, functions)


@kernel
def _weighted_fields(
    mesh: _Elements, poles: Poles, secondary: np.ndarray, k: float, weight: float, chosen: np.ndarray,
    fields: np.ndarray, rows: np.ndarray,
) -> int:  # fmt: skip
    """Write three rows for each quadrature point: ∂φ/∂x, ∂φ/∂y and ∂φ/∂z. Return the rows written.

    In a section the second is k φ, the field along strike.
    """
    count, axes = 0, mesh.reference.shape[1]
    for e in chosen:
        for q in range(mesh.points[e, 0], mesh.points[e, 1]):
            x, y, z = mesh.origins[e, 0], mesh.origins[e, 1], mesh.origins[e, 2]
            for a in range(axes):
                share = mesh.reference[q, a]
                x = x + share * mesh.edges[e, a, 0]
                y = y + share * mesh.edges[e, a, 1]
                z = z + share * mesh.edges[e, a, 2]
            singular_fields(poles, x, y, z, k, fields)
            scale = np.sqrt(weight * mesh.sizes[e] * mesh.weights[q])
            for axis in range(3):
                along_strike, row = axes == 2 and axis == 1, rows[count + axis]
                field, factor = fields[3 if along_strike else axis], scale * k if along_strike else scale
                for s in range(len(row)):
                    row[s] = factor * field[s]
                for function in range(mesh.dofs.shape[1]):
                    slope = mesh.values[q, function] if along_strike else 0.0
                    for a in range(axes):
                        slope += mesh.inverses[e, axis, a] * mesh.slopes[q, a, function]
                    nodal = secondary[mesh.dofs[e, function]]
                    for s in range(len(row)):
                        row[s] += factor * slope * nodal[s]
            count += 3
    return count


class Integrator:
    """An integrator forms sensitivities from every source's potential on a mesh."""

    def __init__(self, space: Space, conductivities: np.ndarray, secondary: np.ndarray) -> None:
        self._poles = space.poles(conductivities)
        self._secondary = np.asarray(secondary)
        self._wavenumbers = space.wavenumbers
        self._doubling = 2.0 if space.planar else 1.0  # by Parseval's theorem
        corners, dimensions = space.places[space.mesh.t.T], len(space.axes)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances = cKDTree(space.sources).query(centres)[0]
        self._clearances = (distances - radii).clip(0)
        kinds = (distances[:, None] < np.outer(radii, _NEARER_THAN)).sum(axis=1)
        kinds[space.fans[0]] = len(_ORDERS) + space.fans[1]
        wanted = [*product(_ORDERS, [-1]), *product([_AT_SOURCE], range(dimensions + 1))]
        references, weights = zip(*(simplex_rule(dimensions, *rule) for rule in wanted), strict=True)
        starts, reference, edges = np.cumsum([0, *map(len, weights)]), np.hstack(references), space.edges()
        inverses = np.zeros((len(edges), 3, dimensions))
        inverses[:, space.axes] = np.linalg.inv(edges)
        parts = (
            corners[:, 0], corners[:, 1:] - corners[:, :1], inverses, conductivities * np.abs(np.linalg.det(edges)),
            space.dofs.element_dofs.T, np.column_stack([starts[kinds], starts[kinds + 1]]), reference.T,
            np.concatenate(weights), *space.shapes(reference),
        )  # fmt: skip
        self._mesh = _Elements(*map(np.ascontiguousarray, parts))

    def table(self, elements: np.ndarray) -> np.ndarray:
        """Return ∂u / ∂ ln ρ of some elements together, in ohm by pair of sources: ∫ σ ∇φ_x · ∇φ_y dV."""
        count, most = len(self._poles.strengths), 3 * int(np.diff(self._mesh.points[elements]).max(initial=1))
        table, fields, rows = np.zeros((count, count)), np.empty((4, count)), np.empty((2 * _ROWS, count))
        filled = 0
        for (k, weight), secondary in zip(self._wavenumbers, self._secondary, strict=True):
            felt = elements[k * self._clearances[elements] < _FADED]
            for span in spans(len(felt), _ROWS // most):
                if filled > _ROWS:
                    table, filled = table + _gram(rows[:filled]), 0
                filled += _weighted_fields(
                    self._mesh, self._poles, secondary, k, self._doubling * weight, felt[span], fields, rows[filled:]
                )
        return table + _gram(rows[:filled])


def _gram(rows: np.ndarray) -> np.ndarray:
    METER.computed(rows.size * rows.shape[1])
    return rows.T @ rows
