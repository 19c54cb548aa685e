"""Electrodes on a closed body or in a cavity, and what an imported mesh says of where they are."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.job.ground_keys import GroundKeys
from hpc_erto.physics.finite_elements import bodies
from hpc_erto.physics.finite_elements.mesh import axes_of
from hpc_erto.physics.terrain import Terrain
from hpc_erto.site.ground import Imported
from hpc_erto.survey.layout import Frame, Layout, first_at_place, nearest_spacing
from hpc_erto.survey.recognise import ring_order

_LAID_FLAT = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])  # a level section is worked on as if y were up
_ALIKE = 0.05  # spacings by which electrodes may differ and be in one plane, on one outline or on a face


def _rings(points: np.ndarray, planar: bool, tolerance: float) -> list[np.ndarray]:
    """Return the electrodes in rings, each in order round its centre; or all as one cable, if they form none."""
    if planar:
        groups = [np.arange(len(points))]
        plane = points[:, ::2]
    else:
        order = np.argsort(points[:, 2], kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(points[order, 2]) > tolerance) + 1)
        plane = points[:, :2]
    orders = [ring_order(plane[group]) for group in groups]
    return [group if order is None else group[order] for group, order in zip(groups, orders, strict=True)]


def _generated(ground: GroundKeys, points: np.ndarray, planar: bool, spacing: float) -> Imported:
    """Return a mesh of the body that the points go round, in the body's own axes, where a section is in x and z."""
    plane = points[:, ::2] if planar else points[:, :2]
    around = np.arange(len(plane))
    if not planar:  # one electrode of each upright row
        around = np.unique([min(near) for near in cKDTree(plane).query_ball_point(plane, _ALIKE * spacing)])
    order = ring_order(plane[around])
    if order is None:
        raise InputError(
            "ground.closed = true, but the electrodes do not go once round a trunk or an upright column; "
            "give the body's shape as ground.mesh"
        )
    if planar:
        nodes, elements = bodies.section(plane[around[order]], spacing, True, ground.refinement)
        return np.insert(nodes, 1, points[:, 1].mean(), axis=1), elements, None
    z = points[:, 2]
    if not ground.ends or z.min() < ground.ends[0] or z.max() > ground.ends[1]:
        raise InputError(
            f"the electrodes are from z = {z.min():g} to {z.max():g}, and cannot tell where the body ends; give "
            "ground.ends = [bottom, top] beyond them, or ground.mesh"
        )
    levels = np.unique(np.append(z, ground.ends))
    levels = np.union1d(levels[np.diff(levels, prepend=-np.inf) > _ALIKE * spacing][:-1], ground.ends)
    return *bodies.column(plane[around[order]], levels, spacing, ground.refinement), None


def closed_body(
    ground: GroundKeys, positions: np.ndarray, imported: Imported | None, remotes: np.ndarray
) -> tuple[Layout, Terrain, Imported]:
    """Return the layout, a tank that just holds the body, and its mesh in the user's coordinates."""
    spacing = nearest_spacing(positions)
    level, upright = np.ptp(positions[:, [2, 1]], axis=0) <= _ALIKE * spacing
    planar = imported[1].shape[1] == 3 if imported else bool(level or upright) and not ground.ends
    if planar and not (level or upright):
        raise InputError("ground.mesh has triangles, but the electrodes are not in one plane; give tetrahedra")
    rotation = _LAID_FLAT if planar and level and not upright else np.eye(3)
    turned = positions[first_at_place(positions)] @ rotation.T
    nodes, elements, values = imported or _generated(ground, turned, planar, spacing)
    if planar:
        turned[:, 1] = turned[0, 1]
        nodes = nodes * [1, 0, 1] + [0, turned[0, 1], 0]
    corner = np.append(turned[:, :2].min(axis=0), nodes[:, 2].max())
    frame = Frame(corner @ rotation, rotation)
    local = turned - corner
    tank = np.array([nodes.min(axis=0), nodes.max(axis=0)]) - corner
    tank[:, 2] = 0.0, np.ptp(nodes[:, 2])
    placed = np.isfinite(remotes).all(axis=1, keepdims=True)
    remotes = np.where(placed, frame.to_local(np.where(placed, remotes, 0.0)), np.inf)
    cables = _rings(local, planar, _ALIKE * spacing)
    exposed = np.zeros(len(local), bool)
    layout = Layout(positions, local, frame, float(f"{spacing:.7g}"), exposed, None, cables, remotes, "body")
    return layout, Terrain(np.zeros((1, 3)), tank), (nodes @ rotation, elements, values)


def check_section(positions: np.ndarray, imported: Imported, surface: np.ndarray) -> None:
    """Refuse electrodes whose y may be meant as up, as the second axis of a 2-D mesh is."""
    nodes = imported[0]
    _, y, z = positions.T
    tolerance = 0.1 * nearest_spacing(positions)
    inside = nodes[:, 2].min() - tolerance <= y.min() and y.max() <= nodes[:, 2].max() + tolerance
    off_surface = np.abs(Terrain(surface).surface(positions[:, :2] * [1, 0])).max() > tolerance
    if imported[1].shape[1] == 3 and not z.any() and inside and (np.ptp(y) > tolerance or (y.any() and off_surface)):
        raise InputError(
            f"the electrodes' z is 0, and their y of {y.min():g} to {y.max():g} fits the elevations of ground.mesh; "
            "set electrodes.up = 'y' if y is the vertical, or else 'z'"
        )


def on_walls(ground: GroundKeys, layout: Layout, imported: Imported) -> Layout:
    """Refuse electrodes on an open mesh's far boundary. Those on a cavity's wall are no boreholes."""
    from hpc_erto.physics.finite_elements.boundary import Boundary, skfem_mesh

    nodes, elements, _ = imported
    boundary = Boundary.of(skfem_mesh(nodes, elements))
    points = layout.positions[:, axes_of(elements)]
    holding = boundary.holding(points, _ALIKE * layout.spacing)
    far = boundary.far(points)
    if not ground.walls and (outermost := holding[:, far].any(axis=1)).any():
        raise InputError(
            f"electrode {outermost.argmax() + 1} is on a side or the bottom of ground.mesh, through which current "
            "would leave; set ground.closed = true if the mesh is a whole body, and otherwise extend it"
        )
    if not (layout.buried & holding.any(axis=1)).any():
        return layout
    members = np.flatnonzero(layout.buried)
    rings = [members[ring] for ring in _rings(layout.local[members], True, 0.0)]
    return replace(
        layout, form="cavity", cables=[cable for cable in layout.cables if not layout.buried[cable].any()] + rings
    )
