"""The response of ground that needs a mesh. A cell's table is made from the potentials when it is asked for."""

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.runtime import Runtime
from hpc_erto.physics import halfspace
from hpc_erto.physics.finite_elements import stored
from hpc_erto.physics.finite_elements.integration import Integrator
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.finite_elements.potentials import solve_potentials
from hpc_erto.physics.finite_elements.space import Space
from hpc_erto.physics.response import Response, among_electrodes, distinct_places, widened
from hpc_erto.physics.terrain import Terrain


def _images(mesh: Mesh, terrain: Terrain) -> np.ndarray:
    """Return the z of the image of each electrode that is clear of the surface, and NaN for the others."""
    placed = mesh.nodes[mesh.sources]
    heights = terrain.top(placed[:, :2]) - placed[:, 2]
    places = np.unique(placed, axis=0)
    clearance = 0.1 * np.median(cKDTree(places).query(places, 2)[0][:, 1])
    return np.where(heights > clearance, placed[:, 2] + 2 * heights, np.nan)


def _solved(space: Space, mesh: Mesh, runtime: Runtime) -> dict[str, np.ndarray]:
    actual = solve_potentials(space, 1 / mesh.resistivities, runtime, runtime.store)
    solved = {"resistances": actual.resistances, "secondary": actual.secondary}
    if np.ptp(mesh.resistivities) == 0:
        resistivity = mesh.resistivities[0]
        return solved | {"uniform": actual.resistances / resistivity, "gradients": actual.gradients / resistivity}

    def of_uniform_ground() -> list[np.ndarray]:
        uniform = solve_potentials(space, np.ones(len(mesh.elements)), runtime)
        return [uniform.resistances, uniform.gradients]

    if mesh.shaped:
        solved["uniform"], solved["gradients"] = runtime.store.keep("uniform", of_uniform_ground)
    return solved


def transfer_resistances(mesh: Mesh, terrain: Terrain, runtime: Runtime) -> np.ndarray:
    """Return a mesh's pole-pole resistances alone, in ohm by pair of electrodes and remotes."""
    space = Space(mesh, _images(mesh, terrain))
    solved = solve_potentials(space, 1 / mesh.resistivities, runtime)
    return widened(solved.resistances, distinct_places(mesh.sources, mesh.sources >= 0)[1])


def finite_element(mesh: Mesh, terrain: Terrain, points: np.ndarray, cached: bool, runtime: Runtime) -> Response:
    """Return a mesh's response to electrodes at (electrodes + 2, 3) points, from the cache if it is there."""
    ranks = runtime.ranks
    images = _images(mesh, terrain)
    space = Space(mesh, images)
    shape = np.array([mesh.closed, mesh.shaped])
    key = stored.key([mesh.nodes, mesh.elements, mesh.resistivities, mesh.sources, images, shape])
    found = stored.load(key) if cached else None
    if all(ranks.gather(found is not None)) and found is not None:
        solved = found
        name = "finite-element (cached)"
    else:
        solved = _solved(space, mesh, runtime)
        name = "finite-element"
        if cached and ranks.rank == 0:
            stored.save(key, solved)
    integrator = Integrator(space, 1 / mesh.resistivities, solved["secondary"], runtime.xp)
    places = distinct_places(mesh.sources, mesh.sources >= 0)[1]
    order = np.argsort(mesh.cells, kind="stable")
    ordered_cells = mesh.cells[order]

    def sensitivities(cells: np.ndarray) -> Array:
        count = len(space.nodes)
        groups = [order[slice(*ends)] for ends in ordered_cells.searchsorted(np.column_stack([cells, cells + 1]))]
        tables = runtime.xp.zeros((len(cells), count + 2, count + 2))
        integrator.tables(groups, tables[:, :count, :count])
        return among_electrodes(tables, places)

    if "uniform" in solved:
        uniform = widened(solved["uniform"], places)
        gradients = widened(solved["gradients"], places)
    else:
        uniform, gradients = halfspace.transfer(points)
    name = f"{name}, {'2.5-D' if space.planar else '3-D'}"
    return Response(name, widened(solved["resistances"], places), uniform, gradients, sensitivities)
