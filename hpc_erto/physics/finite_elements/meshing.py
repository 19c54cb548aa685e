"""Generating a mesh: a grid in x, y and depth that follows the cells and the geology, cut into simplices,
halved near the electrodes, and laid onto the terrain.
"""

from itertools import pairwise, permutations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.finite_elements.bisection import bisected
from hpc_erto.physics.finite_elements.mesh import edge_matrices, insert_points
from hpc_erto.physics.terrain import Terrain

_Ends = tuple[float, float]


class Grading(NamedTuple):
    """A grading says how fine a mesh is. Time and memory grow with its elements; docs/validation.md has the errors."""

    finest: float  # an element's longest side at an electrode, in spacings
    growth: float  # of that, for each metre from the electrodes
    outer_growth: float  # of the grid beyond the electrodes
    margin: float  # to the far boundary, in lengths of the layout
    added: int  # elements that halving adds for each electrode, roughly
    halved_depth: float = 0.0  # in spacings; layers of cells whose middle is above it get two layers of elements


# By the number of dimensions. An inversion solves its mesh many times, and corrects the readings for its coarseness.
FOR_DESIGN = {2: Grading(0.25, 0.4, 0.25, 20.0, 120), 3: Grading(0.5, 0.8, 0.5, 5.0, 350)}
FOR_INVERSION = {2: Grading(0.25, 2.0, 0.6, 8.0, 25), 3: Grading(0.5, 3.0, 0.7, 3.0, 100, 2.5)}
_FEW_BREAKS = 12  # a profile with no more points than this has corners, which the mesh must follow
_HALVED_WITHIN = 2.5  # spacings or cells, whichever are larger, from an electrode
_LEAST_VOLUME = 0.1  # of an element on the terrain, over that which it would have on level ground
_SURFACE_FREEDOM = 0.05  # the surface gives way less readily than the ground under it
_MOST_MOVES = 500


def _axis(
    required: list[np.ndarray], core: _Ends, ends: _Ends, size: float, growth: float, sliver: float
) -> np.ndarray:
    """Return grid lines from end to end, `size` apart in the core and growing outside it.

    They take in the `required` positions, list by list, but for those that would leave a sliver.
    """
    lines = np.array(ends)
    for positions in required:
        positions = np.unique(positions[(positions > ends[0]) & (positions < ends[1])].round(9))
        positions = positions[np.abs(positions[:, None] - lines).min(axis=1, initial=np.inf) > sliver]
        lines = np.union1d(lines, positions[np.diff(positions, prepend=-np.inf) > sliver / 4])

    def stretched(x: np.ndarray) -> np.ndarray:
        beyond = x - x.clip(*core)
        return x.clip(*core) / size + np.sign(beyond) * np.log1p(growth * np.abs(beyond) / size) / growth

    def unstretched(s: np.ndarray) -> np.ndarray:
        within = s.clip(core[0] / size, core[1] / size)
        return within * size + np.sign(s - within) * np.expm1(growth * np.abs(s - within)) * size / growth

    steps = pairwise(stretched(lines))
    return np.union1d(
        lines, np.concatenate([unstretched(np.linspace(a, b, int(np.ceil(b - a - 0.15)) + 1)[1:-1]) for a, b in steps])
    )


def grid_lines(
    electrodes: np.ndarray,
    remotes: np.ndarray,
    spacing: float,
    cells: Cells,
    terrain: Terrain,
    interfaces: list[np.ndarray],
    grading: Grading,
) -> list[np.ndarray]:
    """Return the grid's lines along x, y and depth in metres, for electrodes and remotes in those coordinates."""
    points = np.vstack([electrodes, remotes])
    size = max(spacing, float(np.diff(cells.x).max()))
    margin = grading.margin * np.ptp(electrodes, axis=0).max()
    lines = []
    for axis, edges in enumerate((cells.x, cells.y, cells.depth)):
        if axis == 1 and cells.planar:
            lines.append(np.zeros(1))
            continue
        places = np.unique(electrodes[:, axis].round(9))
        core = (places[0], places[-1])
        ends = (min(points[:, axis].min(), edges[0]) - margin, max(points[:, axis].max(), edges[-1]) + margin)
        required = [interfaces[axis], edges]
        if axis == 2:
            core = (-terrain.water_depth, max(0.0, places[-1]))
            ends = (-terrain.water_depth, ends[1])
            middles = (edges[1:] + edges[:-1]) / 2
            required = [np.zeros(1), *required, middles[middles < grading.halved_depth * spacing]]
        elif not terrain.flat and len(breaks := np.unique(terrain.samples[:, axis])) <= _FEW_BREAKS:
            required.append(breaks)
        if terrain.tank is not None:
            ends = tuple(terrain.tank[:, axis])
        # Scattered electrodes get nodes, not whole lines; so do those in water, whose depths are stretched.
        closest = (grading.finest if cells.planar or axis == 2 else 0.9) * spacing
        if len(places) <= 2 + (core[1] - core[0]) / closest and not (axis == 2 and terrain.water_depth):
            required.insert(0, places)
        required.append(remotes[:, axis])
        if axis < 2:  # a line on the mirror plane keeps the symmetry
            required.append(np.array([np.mean(core)]))
        lines.append(_axis(required, core, ends, size, grading.outer_growth, 0.08 * grading.finest * spacing))
    return lines


def expected_elements(lines: list[np.ndarray], grading: Grading, refinement: int, electrodes: int) -> float:
    """Return roughly how many elements `generate` will make."""
    sides = [len(axis) - 1.0 for axis in lines if len(axis) > 1]
    in_box = 2 if len(sides) == 2 else 6
    return (in_box * np.prod(sides) + grading.added * electrodes) * refinement ** len(sides)


def generate(
    lines: list[np.ndarray], terrain: Terrain, points: np.ndarray, spacing: float, cell_size: float, grading: Grading,
    refinement: int, fine: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Return a mesh with a node at each of the `points`, which are in x, y and depth.

    Elements are halved near the points that `fine` flags. The answer is the nodes in x, y and z, the elements, their
    centres in x, y and depth, and each point's node.
    """
    grid, boxes = simplices([refined(axis, refinement) for axis in lines])
    electrodes = cKDTree(terrain.place(points[fine]))

    def too_large(corners: np.ndarray) -> np.ndarray:
        sides = np.ptp(corners[:, :, :3], axis=1).max(axis=1)
        low = corners[:, :, 3:].min(axis=1)
        high = corners[:, :, 3:].max(axis=1)
        nearest = electrodes.data[electrodes.query((low + high) / 2)[1]]
        distances = np.linalg.norm(nearest - nearest.clip(low, high), axis=1).round(9)
        wanted = (grading.finest * spacing + grading.growth * distances) / refinement
        return (sides > 1.1 * wanted) & (distances < _HALVED_WITHIN * max(spacing, cell_size) * 1.001)

    nodes, elements = bisected(np.hstack([grid, terrain.place(grid)]), boxes, too_large)
    nodes, elements, _, found = insert_points(nodes[:, :3], elements, points, 0.1 * spacing)
    return _draped(nodes, elements, found, terrain), elements, nodes[elements].mean(axis=1), found


def _draped(nodes: np.ndarray, elements: np.ndarray, fixed: np.ndarray, terrain: Terrain) -> np.ndarray:
    """Return the nodes on the terrain.

    Where a kink in it would crush an element, they give way vertically, but the `fixed`.

    An element's volume is linear in its corners' z, so each crushed one knows the least move that mends it.
    """
    placed = terrain.place(nodes)
    centres = nodes[elements].mean(axis=1)
    stretch = (terrain.place(centres + np.array([0, 0, 1e-6])) - terrain.place(centres))[:, 2] / 1e-6
    edges = edge_matrices(nodes, elements)
    slopes = np.linalg.inv(edges)[:, -1] / stretch[:, None]  # of the volume by z, over the volume that it should have
    slopes = np.column_stack([-slopes.sum(axis=1), slopes])
    freedom = np.where(nodes[:, 2] == nodes[:, 2].min(), _SURFACE_FREEDOM, 1.0)
    freedom[fixed] = 0.0
    suspects = np.arange(len(elements))
    z = placed[:, 2]
    for _ in range(_MOST_MOVES):
        volumes = (slopes[suspects] * z[elements[suspects]]).sum(axis=1)
        crushed = suspects[volumes < _LEAST_VOLUME]
        lacking = 2 * _LEAST_VOLUME - volumes[volumes < _LEAST_VOLUME]
        if not len(crushed):
            return placed
        moves = freedom[elements[crushed]] * slopes[crushed]
        moves *= (lacking / (moves * slopes[crushed]).sum(axis=1))[:, None]
        counts = np.bincount(elements[crushed].ravel(), minlength=len(z))
        z += np.bincount(elements[crushed].ravel(), moves.ravel(), len(z)) / counts.clip(1)
        suspects = np.flatnonzero((counts > 0)[elements].any(axis=1))
    nearest = cKDTree(placed[fixed]).query(placed[elements[crushed[0]]].mean(axis=0))[1]
    raise InputError(f"the ground is too rough for a mesh near electrode {nearest + 1}; check the elevations there")


def refined(lines: np.ndarray, factor: int) -> np.ndarray:
    """Return the grid lines with each gap cut into `factor` equal ones."""
    return np.interp(np.arange((len(lines) - 1) * factor + 1) / factor, np.arange(len(lines)), lines)


def simplices(lines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and elements of the grid. Neighbouring boxes are cut as mirror images, so that faces match."""
    shape = tuple(map(len, lines))
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    axes = [axis for axis in range(3) if shape[axis] > 1]
    boxes = np.array(list(product(*(range(max(1, count - 1)) for count in shape))))
    elements = []
    for path in permutations(axes):
        corner = boxes + boxes % 2
        corners = [np.ravel_multi_index(corner.T, shape)]
        for axis in path:
            corner[:, axis] += 1 - 2 * (boxes[:, axis] % 2)
            corners.append(np.ravel_multi_index(corner.T, shape))
        elements.append(np.column_stack(corners))
    return nodes, np.vstack(elements)


def solving_bytes(elements: float, dimensions: int, sources: int, ranks: int) -> tuple[float, float]:
    """Return the bytes that a node's ranks need while they each factorise, and those of their shared potentials."""
    if dimensions == 2:
        unknowns = 2.0 * elements
        wavenumbers = 19
        return 8000.0 * elements * ranks, 4 * unknowns * wavenumbers * sources
    unknowns = 1.4 * elements
    return ranks * (2500 * elements + 80 * unknowns ** (4 / 3)), 4 * unknowns * sources
