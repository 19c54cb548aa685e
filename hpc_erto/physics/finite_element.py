"""The response of ground that needs a mesh: sensitivities ∫ σ ∇φ_x · ∇φ_y from finite-element potentials."""

from functools import cache

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from hpc_erto.linalg.solvers import Solver
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.threads import spans
from hpc_erto.physics import halfspace, stored
from hpc_erto.physics.mesh import Mesh
from hpc_erto.physics.potentials import Potentials, Space, solve_potentials
from hpc_erto.physics.response import Response, widened
from hpc_erto.physics.terrain import Terrain


@cache
def _simplex_rule(dimensions: int, order: int, apex: int) -> tuple[np.ndarray, np.ndarray]:
    """A collapsed Gauss rule on the reference simplex. With an `apex` from 0, it cancels 1/r² at that corner."""
    barycentric, weights = np.ones((1, 1)), np.ones(1)
    for level in range(dimensions):
        power = 0 if apex >= 0 and level == dimensions - 1 else level
        nodes, factors = special.roots_sh_jacobi(order, power + 1, power + 1)
        barycentric = np.vstack([np.column_stack([t * barycentric, np.full(len(weights), 1 - t)]) for t in nodes])
        weights = np.outer(factors * nodes ** (level - power), weights).ravel()
    return np.roll(barycentric, apex + 1, axis=1)[:, 1:].T.copy(), weights


def quadrature_rules(space: Space) -> np.ndarray:
    """By element: the order of its rule, and the corner that is a source or −1."""
    corners = space.mesh.p.T[space.mesh.t.T]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    ratios = cKDTree(space.sources).query(centres)[0] / radii
    rules = np.column_stack([np.select([ratios < 1.5, ratios < 3.0], [4, 3], 2), np.full(len(ratios), -1)])
    elements, apexes, _, _ = space.fans
    rules[elements] = np.column_stack([np.full(len(elements), 5), apexes])
    return rules


def element_sum(potentials: Potentials, rules: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """The sensitivities of all pairs of sources to some elements together."""
    space = potentials.space
    table = np.zeros((len(space.sources),) * 2)
    for order, apex in np.unique(rules[elements], axis=0).tolist():
        reference, weights = _simplex_rule(len(space.mesh.p), order, apex)
        alike = elements[(rules[elements] == (order, apex)).all(axis=1)]
        for span in spans(len(alike), max(1, 512 // len(weights))):
            points, sizes, shapes, slopes = space.shapes(alike[span], reference)
            scales = np.sqrt(np.outer(sizes * potentials.conductivities[alike[span]], weights)).reshape(-1, 1)
            dofs = space.dofs.element_dofs.T[alike[span]]
            for (k, weight), secondary in zip(space.wavenumbers, potentials.secondary, strict=True):
                values, fields = space.singular(points.reshape(len(scales), -1), k)
                fields *= potentials.strengths
                fields += (slopes.reshape(len(dofs), -1, dofs.shape[1]) @ secondary[dofs]).reshape(fields.shape)
                if space.planar:  # the field along strike; Parseval's theorem gives the factor 2
                    values = values * potentials.strengths + (shapes @ secondary[dofs]).reshape(values.shape)
                    fields, weight = np.concatenate([fields, k * values[:, None]], axis=1), 2 * weight
                fields *= scales[:, None]
                flat = fields.reshape(-1, len(table))
                table += weight * (flat.T @ flat)
    return table


def _compute(
    ranks: Ranks, solver: Solver, mesh: Mesh, images: np.ndarray, cells: np.ndarray, shaped: bool
) -> dict[str, np.ndarray]:
    space = Space(mesh, images)
    potentials = solve_potentials(ranks, solver, space, 1 / mesh.resistivities)
    resistances, gradients = potentials.transfer()
    rules, upper = quadrature_rules(space), np.triu_indices(len(space.sources))
    tables = ranks.shared((len(cells), len(upper[0])))
    order = np.argsort(mesh.cells, kind="stable")
    first, last = np.searchsorted(mesh.cells[order], [cells, cells + 1])

    def integrate(span: slice) -> None:
        for row in range(span.start, span.stop):
            tables[row] = element_sum(potentials, rules, order[first[row] : last[row]])[upper]

    ranks.fill(integrate, spans(len(cells), 8), tables.__getitem__)
    ranks.release(potentials.secondary)
    computed = {"resistances": resistances, "tables": tables}
    if np.ptp(mesh.resistivities) == 0:
        return computed | {
            "uniform": resistances / mesh.resistivities[0],
            "gradients": gradients / mesh.resistivities[0],
        }
    if shaped:
        uniform = solve_potentials(ranks, solver, space, np.ones(len(mesh.elements)))
        computed |= dict(zip(("uniform", "gradients"), uniform.transfer(), strict=True))
        ranks.release(uniform.secondary)
    return computed


def finite_element(
    ranks: Ranks, solver: Solver, mesh: Mesh, terrain: Terrain, points: np.ndarray, cells: np.ndarray, cached: bool
) -> Response:
    """The response, with sensitivities for the sorted `cells` only. Collective."""
    placed = mesh.nodes[mesh.sources]
    heights = terrain.surface(placed[:, :2]) - placed[:, 2]
    clearance = 0.1 * np.median(cKDTree(placed).query(placed, 2)[0][:, 1])
    images = np.where((heights > clearance)[:, None], placed + np.outer(2 * heights, [0, 0, 1]), np.nan)
    shaped = mesh.closed or not terrain.flat
    content = [mesh.nodes, mesh.elements, mesh.resistivities, mesh.cells, mesh.sources, images, cells]
    key = stored.key([*content, np.array([mesh.closed, shaped])])
    found = stored.load(key) if cached else None
    if all(ranks.gather(found is not None)) and found is not None:
        computed, name = found, "finite-element (cached)"
    else:
        computed, name = _compute(ranks, solver, mesh, images, cells, shaped), "finite-element"
        if cached and ranks.rank == 0:
            stored.save(key, computed)
    present = np.flatnonzero(mesh.sources >= 0)
    rows, columns = (present[index] for index in np.triu_indices(len(present)))

    def sensitivities(cell: int) -> np.ndarray:
        table = np.zeros((len(points), len(points)))
        table[rows, columns] = table[columns, rows] = computed["tables"][np.searchsorted(cells, cell)]
        return table

    uniform, gradients = halfspace.transfer(points)
    if "uniform" in computed:
        uniform, gradients = widened(computed["uniform"], present, len(points)), np.zeros(gradients.shape)
        gradients[..., mesh.axes] = widened(computed["gradients"], present, len(points))
    name = f"{name}, {'2.5-D' if len(mesh.axes) == 2 else '3-D'}"
    return Response(name, widened(computed["resistances"], present, len(points)), uniform, gradients, sensitivities)
