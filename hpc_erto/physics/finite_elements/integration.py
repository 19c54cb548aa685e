"""The sensitivities ∫ σ ∇φ_x · ∇φ_y of all pairs to some elements, as one Gram matrix of weighted fields."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature_tet

from hpc_erto.parallel.jit import helper, kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.physics.finite_elements.potentials import Space
from hpc_erto.physics.finite_elements.singular import Poles, section_fields, section_offsets, singular_fields
from hpc_erto.physics.quadrature import Quadrature, simplex_rule

_NEARER_THAN = (4.0, 3.0, 1.5)  # radii of an element from a source, for each finer rule
_AT_SOURCE = 5  # the order of the rule that cancels the singularity
_FADED = 8.0  # k · distance from the nearest source, beyond which a wavenumber adds nothing
_ROWS = 512  # of the fields in one product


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


class _Elements(NamedTuple):
    origins: np.ndarray  # (elements, 3)
    edges: np.ndarray  # (elements, axes, 3)
    inverses: np.ndarray  # (elements, 3, axes): from slopes on the reference simplex to gradients
    sizes: np.ndarray  # σ |det J|
    clearances: np.ndarray  # from the nearest source
    dofs: np.ndarray
    points: np.ndarray  # (elements, 2): the first and the end of its rule's points, in the next four
    reference: np.ndarray  # (points, axes)
    weights: np.ndarray
    values: np.ndarray  # (points, functions)
    slopes: np.ndarray  # (points, axes, functions)


@helper
def _slopes(
    mesh: _Elements, e: int, q: int, function: int, scale: float, second_scale: float
) -> tuple[float, float, float]:
    """Return a shape function's scaled gradient at a point of an element. In a section the second is its value."""
    axes = mesh.reference.shape[1]
    x, y, z = 0.0, mesh.values[q, function] if axes == 2 else 0.0, 0.0
    for a in range(axes):
        slope = mesh.slopes[q, a, function]
        x, y, z = (
            x + mesh.inverses[e, 0, a] * slope,
            y + mesh.inverses[e, 1, a] * slope,
            z + mesh.inverses[e, 2, a] * slope,
        )
    return scale * x, second_scale * y, scale * z


@helper
def _add_secondary(
    mesh: _Elements, secondary: np.ndarray, e: int, q: int, scale: float, second_scale: float, rows: np.ndarray
) -> None:
    along_x, along_y, along_z = rows[0], rows[1], rows[2]
    for function in range(0, mesh.dofs.shape[1], 2):  # two at a time, which halves the passes through the rows
        one, other = secondary[mesh.dofs[e, function]], secondary[mesh.dofs[e, function + 1]]
        x1, y1, z1 = _slopes(mesh, e, q, function, scale, second_scale)
        x2, y2, z2 = _slopes(mesh, e, q, function + 1, scale, second_scale)
        for s in range(len(along_x)):
            first_value, second_value = one[s], other[s]
            along_x[s] = along_x[s] + x1 * first_value + x2 * second_value
            along_y[s] = along_y[s] + y1 * first_value + y2 * second_value
            along_z[s] = along_z[s] + z1 * first_value + z2 * second_value


@kernel
def _weighted_fields(
    mesh: _Elements, poles: Poles, secondary: np.ndarray, wavenumbers: np.ndarray, chosen: np.ndarray,
    fields: np.ndarray, offsets: np.ndarray, rows: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Write three rows for each quadrature point and wavenumber: ∂φ/∂x, ∂φ/∂y and ∂φ/∂z.

    In a section the second is k φ, the field along strike. Return the elements that were done before _ROWS were passed,
    and the rows written.
    """
    count, axes = 0, mesh.reference.shape[1]
    plain_section = axes == 2 and not poles.any_image
    for done, e in enumerate(chosen):
        if count >= _ROWS:
            return done, count
        for q in range(mesh.points[e, 0], mesh.points[e, 1]):
            x, y, z = mesh.origins[e, 0], mesh.origins[e, 1], mesh.origins[e, 2]
            for a in range(axes):
                share = mesh.reference[q, a]
                x = x + share * mesh.edges[e, a, 0]
                y = y + share * mesh.edges[e, a, 1]
                z = z + share * mesh.edges[e, a, 2]
            if plain_section:
                section_offsets(poles, x, y, z, offsets)
            for number in range(len(wavenumbers)):
                k, weight = wavenumbers[number, 0], wavenumbers[number, 1]
                if k * mesh.clearances[e] >= _FADED:
                    continue
                if plain_section:
                    section_fields(poles, offsets, k, fields)
                else:
                    singular_fields(poles, x, y, z, k, fields)
                scale = np.sqrt(weight * mesh.sizes[e] * mesh.weights[q])
                second, second_scale = (fields[3], scale * k) if axes == 2 else (fields[1], scale)
                along_x, along_y, along_z = rows[count], rows[count + 1], rows[count + 2]
                for s in range(len(along_x)):
                    along_x[s], along_y[s] = scale * fields[0, s], second_scale * second[s]
                    along_z[s] = scale * fields[2, s]
                _add_secondary(mesh, secondary[number], e, q, scale, second_scale, rows[count:])
                count += 3
    return len(chosen), count


class Integrator:
    """An integrator forms sensitivities from every source's potential on a mesh."""

    def __init__(self, space: Space, conductivities: np.ndarray, secondary: np.ndarray) -> None:
        self._poles = space.poles(conductivities)
        self._secondary = np.asarray(secondary)
        self._wavenumbers = space.wavenumbers * [1, 2 if space.planar else 1]  # doubled by Parseval's theorem
        corners, dimensions = space.places[space.mesh.t.T], len(space.axes)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances = cKDTree(space.sources).query(centres)[0]
        kinds = (distances[:, None] < np.outer(radii, _NEARER_THAN)).sum(axis=1)
        kinds[space.fans[0]] = len(_NEARER_THAN) + 1 + space.fans[1]
        references, weights = zip(*_rules(dimensions), strict=True)
        starts, reference, edges = np.cumsum([0, *map(len, weights)]), np.hstack(references), space.edges()
        inverses = np.zeros((len(edges), 3, dimensions))
        inverses[:, space.axes] = np.linalg.inv(edges)
        parts = (
            corners[:, 0], corners[:, 1:] - corners[:, :1], inverses, conductivities * np.abs(np.linalg.det(edges)),
            (distances - radii).clip(0), space.dofs.element_dofs.T, np.column_stack([starts[kinds], starts[kinds + 1]]),
            reference.T, np.concatenate(weights), *space.shapes(reference),
        )  # fmt: skip
        self._mesh = _Elements(*map(np.ascontiguousarray, parts))

    def table(self, elements: np.ndarray) -> np.ndarray:
        """Return ∂u / ∂ ln ρ of some elements together, in ohm by pair of sources: ∫ σ ∇φ_x · ∇φ_y dV."""
        count, most = len(self._poles.strengths), 3 * int(np.diff(self._mesh.points[elements]).max(initial=1))
        table, rows = np.zeros((count, count)), np.empty((_ROWS + most * len(self._wavenumbers), count))
        fields, offsets = np.empty((4, count)), np.empty((3, count))
        while len(elements):
            done, filled = _weighted_fields(
                self._mesh, self._poles, self._secondary, self._wavenumbers, elements, fields, offsets, rows
            )
            table += _gram(rows[:filled])
            elements = elements[done:]
        return table


def _gram(rows: np.ndarray) -> np.ndarray:
    METER.computed(rows.size * rows.shape[1])
    return rows.T @ rows
