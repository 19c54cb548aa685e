"""On an even grid, a cell sees the electrodes as its neighbour sees them shifted.

So one table over a larger, imagined grid serves every cell of a layer that lies alike between the electrodes.
"""

from collections.abc import Callable
from itertools import groupby

import numpy as np

from hpc_erto.compute.arrays import Array, ArrayModule
from hpc_erto.compute.kernels.gathering import subtables
from hpc_erto.compute.threads import kept_for_all
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.response import CellTables

_MOST_IMAGINED = 2600  # electrodes; their table takes 54 MB
_HELD = 6  # tables


def _steps(values: np.ndarray, size: float) -> np.ndarray | None:
    """Return the values' distances from the least in whole cells, if they all are whole."""
    steps = (values - values.min()) / size
    return steps.round().astype(int) if np.abs(steps - steps.round()).max() < 1e-7 else None


def shifted_tables(
    points: np.ndarray,
    cells: Cells,
    wanted: np.ndarray,
    integrated: Callable[[np.ndarray], CellTables],
    xp: ArrayModule,
) -> CellTables | None:
    """Return tables that are quick for the `wanted` cells; None if the grid is uneven or sharing would not pay.

    `integrated` gives the tables of sources at any points.
    """
    finite = np.isfinite(points).all(axis=1)
    sources = points[finite]
    size = float(cells.x[1] - cells.x[0])
    places = [_steps(each[:, axis], size) for each in (sources, cells.centres) for axis in (0, 1)]
    whole = [steps for steps in places if steps is not None]
    if len(whole) < len(places) or sources[:, 2].any():
        return None
    stations = np.column_stack(whole[:2])
    columns = np.column_stack(whole[2:])
    strides = np.gcd.reduce(stations, axis=0).clip(1)
    stations = stations // strides
    shifts, phases = np.divmod(columns, strides)
    farthest = shifts[wanted].max(axis=0)
    shape = stations.max(axis=0) + farthest + 1
    _, kinds = np.unique(np.column_stack([cells.centres[:, 2], phases]), axis=0, return_inverse=True)
    kinds = kinds.ravel()
    if shape.prod() > _MOST_IMAGINED or shape.prod() ** 2 * (kinds.max() + 1) > len(sources) ** 2 * len(wanted) / 2:
        return None
    singly = integrated(points)
    own_kinds = np.where((shifts > farthest).any(axis=1), -1, kinds)

    def imagined_table(kind: int) -> Array:
        """Return the table of the imagined grid, and of one more source at infinity."""
        cell = np.flatnonzero(kinds == kind)[:1]
        plan = (np.argwhere(np.ones(shape)) - farthest + shifts[cell]) * strides * size + sources[:, :2].min(axis=0)
        return integrated(np.vstack([np.pad(plan, [(0, 0), (0, 1)]), np.full(3, np.inf)]))(cell)[0]

    imagined = kept_for_all(imagined_table, _HELD)

    def tables(numbers: np.ndarray) -> Array:
        out = xp.empty((len(numbers), len(points), len(points)))
        done = 0
        for kind, run in groupby(numbers.tolist(), lambda cell: own_kinds[cell] if cell < cells.count else -1):
            alike = np.array(list(run))
            rows = slice(done, done + len(alike))
            done += len(alike)
            if kind < 0:
                out[rows] = singly(alike)
                continue
            seen = np.full((len(alike), len(points)), shape.prod())
            seen[:, finite] = (stations + farthest - shifts[alike, None]) @ [shape[1], 1]
            subtables(imagined(kind), seen, out[rows])
        return out

    return tables
