"""A flat, uniform half-space, with electrodes on or below its surface at z = 0.

The potential of a unit current is φ = ρ (1/r + 1/r′) / 4π, r′ being the distance from the source's image,
and the sensitivity of a pair to a cell is ∫ ∇φ_x · ∇φ_y dV / ρ.
"""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from hpc_erto.compute.arrays import Array, ArrayModule, to_device
from hpc_erto.compute.kernels.fields import IN_SPACE, Points, Poles, field_grams
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.quadrature import Quadrature, box_rule
from hpc_erto.physics.response import CellTables, Response
from hpc_erto.physics.shifted import shifted_tables
from hpc_erto.physics.surroundings import outer_boxes
from hpc_erto.survey.arrays import geometric_factors

_STRIKE = 32.0  # a 2.5-D cell is integrated to this many model widths; the integrand falls as y⁻⁴, a dipole's as y⁻⁶


def transfer(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the transfer resistances of (n, 3) points at 1 Ωm, and their derivatives by the first one's place.

        u = (1/r + 1/r′) / 4π      r′ being the distance from the source's image

    They are (n, n) in ohm and (n, n, 3) in ohm per metre, and zero for a point at infinity.
    """
    finite = np.isfinite(points).all(axis=1)
    points = np.where(finite[:, None], points, 0.0)
    counted = np.outer(finite, finite) & (points[:, None] != points).any(axis=2)
    resistances = np.zeros(counted.shape)
    gradients = np.zeros((*counted.shape, 3))
    for sources in (points, points * [1, 1, -1]):
        offsets = points[:, None] - sources
        inverse = np.divide(1.0, np.linalg.norm(offsets, axis=2), where=counted, out=np.zeros(counted.shape))
        resistances += inverse / (4 * np.pi)
        gradients -= offsets * inverse[..., None] ** 3 / (4 * np.pi)
    return resistances, gradients


def _cell_rule(cells: Cells, bounds: np.ndarray, sources: np.ndarray) -> Quadrature:
    """Return the quadrature for the cell within these bounds. Sources in its section need only one side of that."""
    (west, south, top), (east, north, bottom) = bounds
    copies = 1
    if cells.planar:
        north = _STRIKE * 2 ** np.ceil(np.log2(max(np.ptp(cells.x), cells.depth[-1]) / (east - west))) * (east - west)
        south, copies = (-north, 1) if sources[:, 1].any() else (0.0, 2)
    nodes, weights = box_rule(np.array([west, south, -bottom]), np.array([east, north, -top]), sources)
    return nodes, copies * weights


def _integrated(
    cells: Cells, bounds: np.ndarray, resistivity: float, xp: ArrayModule, points: np.ndarray
) -> CellTables:
    """Return the tables of sources at these points, each by its own quadrature. One at infinity has no field."""
    finite = np.isfinite(points).all(axis=1)
    places = np.where(finite[:, None], points, 0.0)
    buried = places[:, 2] != 0
    strengths = finite * np.where(buried, 1, 2) * np.sqrt(resistivity) / (4 * np.pi)
    poles = Poles.of(places, np.where(buried, -places[:, 2], np.nan), strengths, False).on(xp)
    sources = np.unique(points[finite], axis=0)
    without_elements = to_device(xp, IN_SPACE), xp.zeros((1, 0, 0), np.float32)

    def tables(numbers: np.ndarray) -> Array:
        nodes, weights = zip(*(_cell_rule(cells, own, sources) for own in bounds[numbers]), strict=True)
        cuts = np.cumsum([0, *map(len, weights)])
        quadrature = Points.without_elements(xp, np.hstack(nodes).T, np.sqrt(np.concatenate(weights)))
        out = xp.zeros((len(numbers), len(points), len(points)))
        field_grams(poles, quadrature, np.arange(cuts[-1] + 1), cuts, *without_elements, out)
        return out

    return tables


def half_space(
    points: np.ndarray, cells: Cells, resistivity: float, wanted: np.ndarray | None = None, xp: ArrayModule = np
) -> Response:
    """Return the response of a half-space of so many Ωm to electrodes at (electrodes + 2, 3) local points.

    `wanted` are the cells whose sensitivities will be asked for, if not all.
    """
    wanted = np.arange(cells.count) if wanted is None else wanted
    uniform, gradients = transfer(points)
    integrated = partial(_integrated, cells, np.vstack([cells.bounds, outer_boxes(cells)]), resistivity, xp)
    tables = shifted_tables(points, cells, wanted, integrated, xp) or integrated(points)
    return Response(f"half-space, {cells.dimensions}", resistivity * uniform, uniform, gradients, tables)


def flat_factors(
    positions: np.ndarray, arrays: np.ndarray, buried: np.ndarray | None = None, remotes: np.ndarray | None = None
) -> np.ndarray:
    """Return the arrays' geometric factors in metres, for electrodes at (electrodes, 3) positions in a half-space.

    The remotes are at infinity unless their (2, 3) positions are given. Unless some electrodes are `buried`, straight
    distances stand in for any topography, as they do in instruments.
    """
    points = np.vstack([positions, np.full((2, 3), np.inf) if remotes is None else remotes])
    if buried is not None and buried.any():
        table = transfer(points - [0, 0, 0.0 if buried.all() else positions[~buried, 2].max()])[0]
    else:
        distances = np.nan_to_num(cdist(points, points), posinf=0.0)
        table = np.divide(1, 2 * np.pi * distances, out=np.zeros(distances.shape), where=distances > 0)
    return geometric_factors(table, arrays)
