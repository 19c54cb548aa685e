"""Generating a mesh: a graded grid in x, y and depth that follows the cells and the geology, cut into simplices."""

from itertools import pairwise, permutations, product

import numpy as np

from hpc_erto.physics.cells import Cells
from hpc_erto.physics.terrain import Terrain

# By dimensions: elements per electrode spacing, their growth per metre from the electrodes,
# and the distance to the far boundary in layout lengths.
_GRADING = {2: (4, 0.25, 20.0), 3: (2, 0.6, 5.0)}
_FEW_BREAKS = 12  # a profile with no more points than this has corners, which the mesh must follow


def _axis(
    required: list[np.ndarray], core: tuple[float, float], ends: tuple[float, float], size: float, growth: float
) -> np.ndarray:
    """Grid lines from end to end, `size` apart in the core and growing outside it.

    They take in the `required` positions, list by list, but for those that would leave a sliver.
    """
    lines = np.array(ends)
    for positions in required:
        positions = np.unique(positions[(positions > ends[0]) & (positions < ends[1])].round(9))
        positions = positions[np.abs(positions[:, None] - lines).min(axis=1, initial=np.inf) > 0.08 * size]
        lines = np.union1d(lines, positions[np.diff(positions, prepend=-np.inf) > 0.02 * size])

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
) -> list[np.ndarray]:
    """Lines along x, y and depth, for electrodes and stated remotes given in those coordinates."""
    per_spacing, growth, reach = _GRADING[2 if cells.planar else 3]
    points = np.vstack([electrodes, remotes])
    margin = reach * np.ptp(electrodes, axis=0).max()
    lines = []
    for axis, edges in enumerate((cells.x, cells.y, cells.depth)):
        if axis == 1 and cells.planar:
            lines.append(np.zeros(1))
            continue
        places = np.unique(electrodes[:, axis].round(9))
        core = (0.0 if axis == 2 else places[0], places[-1])
        ends = (min(points[:, axis].min(), edges[0]) - margin, max(points[:, axis].max(), edges[-1]) + margin)
        ends = (0.0, ends[1]) if axis == 2 else ends
        ends = ends if terrain.tank is None else tuple(terrain.tank[:, axis])
        size = spacing / per_spacing
        aligned = len(places) <= 2 + (core[1] - core[0]) / size  # scattered electrodes get nodes, not whole lines
        if aligned and len(places) > 1:
            size = float(np.clip(np.diff(places).min() / per_spacing, size, 2 * size))
        breaks = np.unique(terrain.samples[:, axis]) if axis < 2 and not terrain.flat else np.empty(0)
        middle = np.array([np.mean(core)] if axis < 2 else [])  # a line on the mirror plane keeps the symmetry
        required = [interfaces[axis], edges]
        if aligned:
            required.insert(0, places)
        if len(breaks) <= _FEW_BREAKS:
            required.append(breaks)
        lines.append(_axis([*required, remotes[:, axis], middle], core, ends, size, growth))
    return lines


def refined(lines: np.ndarray, factor: int) -> np.ndarray:
    return np.interp(np.arange((len(lines) - 1) * factor + 1) / factor, np.arange(len(lines)), lines)


def simplices(lines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and elements of the grid. Neighbouring boxes are cut as mirror images, so that faces match."""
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


def memory_needed(elements: float, dimensions: int, sources: int, ranks: int) -> float:
    """Bytes on a node: every rank assembles and factorises, and the potentials are shared."""
    if dimensions == 2:
        return elements * (6000.0 * ranks + 2 * 8 * 20 * sources)
    unknowns = 1.45 * elements
    return ranks * (4000 * elements + 130 * unknowns ** (4 / 3)) + 8 * unknowns * sources
