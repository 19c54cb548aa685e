"""The job's ground: its files, its tank, the choice of physics, and the mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.table import Table, read_table
from hpc_erto.job.schema import Ground, Walls
from hpc_erto.parallel.machine import require_memory
from hpc_erto.physics import meshing
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.mesh import Mesh, axes_of, check_elements, insert_points
from hpc_erto.physics.regions import Places, interfaces
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout

Imported = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # what `formats.meshes.read_mesh` gives


def import_mesh(path: Path) -> Imported:
    from hpc_erto.formats.meshes import read_mesh

    nodes, elements, resistivities = read_mesh(path)
    check_elements(nodes, elements, str(path))
    if resistivities is not None:
        _check_resistivities(resistivities, f"{path}, element")
    used, elements = np.unique(elements, return_inverse=True)
    return nodes[used], elements.reshape(-1, 4 if np.ptp(nodes[:, 1]) else 3), resistivities


def _check_resistivities(values: np.ndarray, source: str) -> None:
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))).size:
        raise InputError(
            f"{source} {bad[0] + 1}: a resistivity must be positive, not {values[bad[0]]:g}; give Ωm, not logarithms"
        )


def surface_points(ground: Ground, imported: Imported | None) -> np.ndarray | None:
    """Points of the ground surface, from the elevation file or from the top of the mesh."""
    if ground.topography:
        return np.unique(read_survey(ground.topography).coordinates("ground.topography"), axis=0)
    if imported is None:
        return None
    import skfem

    nodes, elements, _ = imported
    planar = elements.shape[1] == 3
    coordinates = np.ascontiguousarray(nodes[:, axes_of(elements)].T)
    mesh = (skfem.MeshTri if planar else skfem.MeshTet)(coordinates, np.ascontiguousarray(elements.T))
    boundary = skfem.FacetBasis(mesh, mesh.elem(), intorder=1)
    return nodes[np.unique(mesh.facets[:, boundary.find[np.asarray(boundary.normals)[-1, :, 0] >= 0.05]])]


def in_tank(terrain: Terrain, walls: Walls, layout: Layout) -> Terrain:
    if np.abs(layout.frame.rotation).max(axis=1).min() < 1:
        raise InputError("ground.walls run along x and y, so the electrodes' lines must too; give tank coordinates")
    corners = np.sort(layout.frame.to_local(np.column_stack([walls.x, walls.y, [0, 0]])), axis=0).round(9)
    terrain = replace(terrain, tank=np.column_stack([corners[:, :2], [0.0, walls.depth]]))
    if terrain.surface(np.vstack([corners[:, :2], layout.local[:, :2]])).min() <= terrain.floor:
        raise InputError("the ground dips below the tank's floor; ground.walls.depth counts from the highest ground")
    points = layout.points[np.isfinite(layout.points).all(axis=1)]
    outside = ((points[:, :2] < corners[0, :2]) | (points[:, :2] > corners[1, :2])).any(axis=1)
    if (outside := outside | (points[:, 2] < terrain.floor)).any():
        raise InputError(f"electrode {outside.argmax() + 1} is outside the tank; correct ground.walls")
    return terrain


def needs_mesh(ground: Ground, terrain: Terrain) -> bool:
    reasons = ground.given("layers", "blocks", "circles", "walls", "mesh", "resistivity_file")
    if not terrain.flat:
        reasons.append("topography")
    if reasons and ground.physics == "half-space":
        raise InputError(f"ground.physics = 'half-space' cannot model the ground's {reasons[0]}; use 'auto'")
    return bool(reasons) or ground.physics == "finite-element"


def nearest_values(table: Table, column: str, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the value of the table's nearest point, and whether it lies among the table's points."""
    names = [name for name in ("x", "y", "z", "depth") if table.has(name) and not (name == "depth" and table.has("z"))]
    if places.planar and "y" in names and np.ptp(places.axes["y"]) < 1e-6:
        names.remove("y")
    points, wanted = table.coordinates(*names), np.column_stack([places.axes[name] for name in names])
    tree = cKDTree(points)
    distances, nearest = tree.query(wanted)
    gaps = tree.query(points, 2)[0][:, 1]
    return table.numbers(column)[nearest], distances <= 0.9 * np.maximum(gaps[nearest], np.median(gaps))


def _from_inversion(path: Path, places: Places) -> np.ndarray:
    """The nearest cell's resistivity, from a table of cell centres or from a mesh with values."""
    if path.suffix.lower() in (".vtk", ".vtu", ".msh"):
        nodes, elements, values = import_mesh(path)
        if values is None:
            raise InputError(f"{path} has no cell data named 'resistivity'")
        wanted = np.column_stack([places.axes[name] for name in "xyz"])
        return values[cKDTree(nodes[elements].mean(axis=1)).query(wanted)[1]]
    table = read_table(
        path, lambda names: "x" in names and bool(names & {"resistivity", "rho"}), "x, y, z (or depth) and resistivity"
    )
    column = "resistivity" if table.has("resistivity") else "rho"
    _check_resistivities(table.numbers(column), f"{path}, row")
    return nearest_values(table, column, places)[0]


def build_mesh(
    ground: Ground, layout: Layout, terrain: Terrain, cells: Cells, imported: Imported | None, memory: tuple[float, int]
) -> tuple[Mesh, Cells]:
    """The mesh, and the cells that hold some of it. `memory` is the bytes of a node and the ranks on it."""
    stated = np.isfinite(layout.points).all(axis=1)
    points = layout.points[stated]
    if cells.planar:
        if np.abs(layout.remotes[stated[-2:], 1]).max(initial=0.0) > layout.spacing:
            raise InputError(
                "a remote off the line needs a 3-D mesh; set model.dimensions = 3, or leave it at infinity"
            )
        points = points * [1, 0, 1]

    def afford(elements: float, remedy: str) -> None:
        needed = meshing.memory_needed(elements, 2 if cells.planar else 3, len(points), memory[1])
        require_memory(
            needed, memory[0], f"a mesh of {elements:,.0f} elements", f"{remedy}, or run fewer ranks on a node"
        )

    background = None
    if imported is None:
        points = terrain.unplace(points)
        geology = interfaces(ground.geology(), layout.frame, terrain)
        lines = meshing.grid_lines(
            points[: layout.count], points[layout.count :], layout.spacing, cells, terrain, geology
        )
        boxes = np.prod([float(len(axis) - 1) * ground.refinement for axis in lines if len(axis) > 1])
        afford(boxes * (2 if cells.planar else 6), "lower ground.refinement, raise model.cell_size")
        nodes, elements = meshing.simplices([meshing.refined(axis, ground.refinement) for axis in lines])
    else:
        nodes, elements, background = imported
        afford(len(elements), "coarsen ground.mesh")
        nodes = cells.in_section(layout.frame.to_local(nodes))
    nodes, elements, parents, found = insert_points(nodes, elements, points, 0.1 * layout.spacing)
    if (found < 0).any():
        raise InputError(f"electrode {found.argmin() + 1} is outside the mesh; correct it, or extend ground.mesh")
    centres = nodes[elements].mean(axis=1)
    if imported is None:
        nodes, members = terrain.place(nodes), cells.containing(centres)
    else:
        members = cells.containing(terrain.unplace(centres))
    places = Places.at(nodes[elements].mean(axis=1), layout.frame, terrain, cells.planar)
    background = None if background is None else background[parents]
    background = _from_inversion(ground.resistivity_file, places) if ground.resistivity_file else background
    occupied = np.unique(members[members >= 0])
    sources = np.full(len(stated), -1)
    sources[stated] = found
    members = np.where(members >= 0, np.searchsorted(occupied, members), -1)
    mesh = Mesh(
        nodes, elements, places.resistivities(ground.geology(), background), members, sources, terrain.tank is not None
    )
    return mesh, replace(cells, active=cells.active[occupied])
