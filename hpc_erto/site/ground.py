"""The job's ground: its files, its tank, the choice of physics, and the mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.compute.machine import require_memory
from hpc_erto.errors import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.text.table import Table, read_table
from hpc_erto.job.ground_keys import GroundKeys, WallKeys
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.finite_elements import meshing
from hpc_erto.physics.finite_elements.mesh import Mesh, axes_of, check_elements, insert_points
from hpc_erto.physics.image import GroundImage
from hpc_erto.physics.regions import Geology, Places, interfaces
from hpc_erto.physics.surroundings import box_containing, outer_boxes
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout

Imported = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # what `formats.meshes.read_mesh` gives
_FAR_REMOTE = 5.0  # spacings from the nearest electrode
# A conductive cover carries current far beyond the layout. The far boundary's error then cancels in a dipole, but not
# in a pole-pole reading, nor for a remote that stands near that boundary.
_MARGIN_FOR_POLES = 30.0  # lengths of the layout


def import_mesh(path: Path) -> Imported:
    """Read a mesh and check its elements and resistivities, leaving out the nodes that no element uses."""
    from hpc_erto.formats.programs.meshes import read_mesh

    nodes, elements, resistivities = read_mesh(path)
    check_elements(nodes, elements, str(path))
    if resistivities is not None:
        check_resistivities(resistivities, f"{path}, element")
    used, elements = np.unique(elements, return_inverse=True)
    return nodes[used], elements.reshape(-1, 4 if np.ptp(nodes[:, 1]) else 3), resistivities


def check_resistivities(values: np.ndarray, source: str) -> None:
    """Raise InputError, naming the `source` and the place in it, unless all are positive."""
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))).size:
        raise InputError(
            f"{source} {bad[0] + 1}: a resistivity must be positive, not {values[bad[0]]:g}; give Ωm, not logarithms"
        )


def surface_points(ground: GroundKeys, imported: Imported | None) -> np.ndarray | None:
    """Return points of the ground surface, from the elevation file or from the top of the mesh."""
    if ground.topography:
        return np.unique(read_survey(ground.topography).coordinates("ground.topography"), axis=0)
    if imported is None:
        return None
    from hpc_erto.physics.finite_elements.boundary import Boundary, skfem_mesh

    boundary = Boundary.of(skfem_mesh(*imported[:2]))
    return imported[0][np.unique(boundary.nodes[boundary.surface()])]


def in_tank(terrain: Terrain, walls: WallKeys, layout: Layout) -> Terrain:
    """Return the terrain within a tank's walls, or refuse electrodes outside them."""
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


def reasons_for_mesh(ground: GroundKeys, terrain: Terrain) -> list[str]:
    """Return what makes the ground other than a flat, uniform half-space."""
    reasons = ground.given("layers", "blocks", "circles", "walls", "water", "mesh", "resistivity_file", "survey")
    if ground.closed:
        reasons.append("closed body")
    if not terrain.flat:
        reasons.append("topography")
    return reasons


def needs_mesh(ground: GroundKeys, terrain: Terrain) -> bool:
    """Return whether the ground needs finite elements, and refuse keys that say otherwise."""
    reasons = reasons_for_mesh(ground, terrain)
    if reasons and ground.physics == "half-space":
        raise InputError(f"ground.physics = 'half-space' cannot model the ground's {reasons[0]}; use 'auto'")
    if not reasons and ground.physics != "finite-element" and ground.refinement > 1:
        raise InputError("ground.refinement has no effect, as this ground is a half-space and has no mesh; remove it")
    return bool(reasons) or ground.physics == "finite-element"


def _both_places(table: Table, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's points and the places, in those axes that the table has and that matter."""
    names = [name for name in ("x", "y", "z", "depth") if table.has(name) and not (name == "depth" and table.has("z"))]
    if places.planar and "y" in names and np.ptp(places.axes["y"]) < 1e-6:
        names.remove("y")
    return table.coordinates(*names), np.column_stack([places.axes[name] for name in names])


def nearest_values(table: Table, column: str, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each place, the value of the table's nearest point and whether it lies among its points."""
    points, wanted = _both_places(table, places)
    tree = cKDTree(points)
    distances, nearest = tree.query(wanted)
    gaps = tree.query(points, 2)[0][:, 1]
    return table.numbers(column)[nearest], distances <= 0.9 * np.maximum(gaps[nearest], np.median(gaps))


def _has_resistivities(names: set[str]) -> bool:
    return "x" in names and any("resistivity" in name or "rho" in name for name in names)


def _from_inversion(path: Path, places: Places) -> np.ndarray:
    """Return the nearest cell's resistivity, from a table of cell centres or from a mesh with values."""
    from hpc_erto.formats.programs.meshes import read_cell_resistivities, resistivities_among

    if path.suffix.lower() in (".vtk", ".vtu", ".msh"):
        wanted = np.column_stack([places.axes[name] for name in "xyz"])
        points, values = read_cell_resistivities(path, level=bool(np.ptp(wanted[:, 2]) < 1e-6))
        check_resistivities(values, f"{path}, element")
    else:
        table = read_table(path, _has_resistivities, "x, y, z (or depth) and resistivity")
        points, wanted = _both_places(table, places)
        columns = {heading: values for heading, values in table.unread().items() if values is not None}
        if (found := resistivities_among(columns, str(path))) is None:
            raise InputError(f"{path} has no column 'resistivity' that holds a number in every row")
        check_resistivities(values := found, f"{path}, row")
    distances, nearest = cKDTree(points).query(wanted)
    if distances.min() > max(np.ptp(points, axis=0).max(), np.median(np.abs(wanted - np.median(wanted, axis=0)))) > 0:
        raise InputError(
            f"ground.resistivity_file: {path} is {distances.min():,.1f} m from the job's ground; give both in the same "
            "coordinates"
        )
    return values[nearest]


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """A mesh plan holds all that a mesh is made from, so that its size is known before it is made."""

    ground: GroundKeys
    layout: Layout
    terrain: Terrain
    cells: Cells
    imported: Imported | None
    pole_pole: bool  # some readings have both remotes
    coarse: bool = False  # it is for an inversion
    image: GroundImage | None = None  # of an earlier survey, which is then the background

    @property
    def _grading(self) -> meshing.Grading:
        usual = (meshing.FOR_INVERSION if self.coarse else meshing.FOR_DESIGN)[2 if self.cells.planar else 3]
        if not (self.pole_pole or self.layout.placed.any()):
            return usual
        whole, layout = (np.ptp(points, axis=0).max() for points in (self._points, self.layout.local))
        return usual._replace(margin=max(_MARGIN_FOR_POLES, whole / layout))

    @cached_property
    def _stated(self) -> np.ndarray:
        return np.isfinite(self.layout.points).all(axis=1)

    @cached_property
    def _points(self) -> np.ndarray:
        layout = self.layout
        if self.cells.planar and np.abs(layout.remotes[self._stated[-2:], 1]).max(initial=0.0) > layout.spacing:
            raise InputError(
                "a remote off the line needs a 3-D mesh; set model.dimensions = 3, or leave it at infinity"
            )
        return self.cells.in_section(layout.points[self._stated])

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        layout = self.layout
        points = self.terrain.unplace(self._points)
        geology = interfaces(self.ground.geology(), layout.frame, self.terrain)
        return meshing.grid_lines(
            points[: layout.count],
            points[layout.count :],
            layout.spacing,
            self.cells,
            self.terrain,
            geology,
            self._grading,
        )

    @property
    def elements(self) -> int:
        """Return roughly how many elements the mesh will have."""
        if self.imported:
            return len(self.imported[1])
        return int(meshing.expected_elements(self._lines, self._grading, self.ground.refinement, self.layout.count))

    def require_memory(self, available: float, ranks_on_node: int) -> None:
        """Raise InputError unless solving on the mesh fits the `available` bytes of a node."""
        needed = meshing.solving_bytes(self.elements, 2 if self.cells.planar else 3, self.layout.count, ranks_on_node)
        remedy = "coarsen ground.mesh" if self.ground.mesh else "lower ground.refinement, raise model.cell_size"
        what = f"a mesh of {self.elements:,} elements"
        require_memory(sum(needed), available, what, f"{remedy}, or run fewer ranks on a node")

    def build(self) -> tuple[Mesh, Cells]:
        """Return the mesh, and the cells that hold some of it."""
        ground = self.ground
        layout = self.layout
        terrain = self.terrain
        cells = self.cells
        background = None
        if self.imported is None:
            points = terrain.unplace(self._points)
            cell_size = float(np.diff(cells.x).max())
            # The field is smooth at a far remote, and halving the long elements there would make most of a mesh.
            fine = cKDTree(points[: layout.count]).query(points)[0] < _FAR_REMOTE * layout.spacing
            nodes, elements, centres, found = meshing.generate(
                self._lines, terrain, points, layout.spacing, cell_size, self._grading, ground.refinement, fine
            )
        else:
            nodes, elements, background = self.imported
            nodes = cells.in_section(layout.frame.to_local(nodes))
            nodes, elements, parents, found = insert_points(nodes, elements, self._points, 0.1 * layout.spacing)
            centres = terrain.unplace(nodes[elements].mean(axis=1))
            background = None if background is None else background[parents]
        if (found < 0).any():
            raise InputError(f"electrode {found.argmin() + 1} is outside the mesh; correct it, or extend ground.mesh")
        # Layers follow the mesh's own depths, which it keeps to exactly where the terrain is only sampled.
        places = Places.at(terrain.place(centres), layout.frame, terrain, cells.planar)
        if ground.resistivity_file:
            background = _from_inversion(ground.resistivity_file, places)
        if self.image:
            background = self.image.at(layout.frame.to_world(terrain.place(centres)))
        _check_shapes(ground, places)
        resistivities = places.resistivities(ground.geology(), background)
        if ground.water:
            wet = places.axes["depth"] < 0
            resistivities[wet] = ground.water.resistivity
            centres[~wet, 2] = centres[~wet, 2].clip(1e-9)
        members = cells.containing(centres)
        occupied = np.unique(members[members >= 0])
        sources = np.full(len(self._stated), -1)
        sources[self._stated] = found
        outer = np.full(len(members), -1)
        outer[members < 0] = box_containing(outer_boxes(cells), centres[members < 0])
        members = np.select([members >= 0, outer >= 0], [np.searchsorted(occupied, members), len(occupied) + outer], -1)
        closed = terrain.tank is not None
        shaped = closed or not terrain.flat or (self.imported is not None and _has_cavity(self.imported, layout))
        mesh = Mesh(nodes, elements, resistivities, members, sources, closed, shaped, places.shapes(ground.geology()))
        return mesh, replace(cells, active=cells.active[occupied])


def _has_cavity(imported: Imported, layout: Layout) -> bool:
    from hpc_erto.physics.finite_elements.boundary import Boundary, skfem_mesh

    boundary = Boundary.of(skfem_mesh(*imported[:2]))
    return not (boundary.surface() | boundary.far(layout.positions[:, axes_of(imported[1])])).all()


def _check_shapes(ground: GroundKeys, places: Places) -> None:
    for key in ("blocks", "circles"):
        for number in range(len(getattr(ground, key))):
            geology = ground.geology()
            alone = Geology(np.nan, [], [], [])._replace(**{key: getattr(geology, key)[number : number + 1]})
            if np.isnan(places.resistivities(alone)).all():
                raise InputError(
                    f"ground.{key}[{number + 1}] has no effect, as it holds none of the ground; correct or remove it"
                )
