"""What the search needs from any kind of ground."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace
from hpc_erto.compute.batches import in_batches
from hpc_erto.compute.runtime import Runtime

CellTables = Callable[[np.ndarray], Array]
"""Gives the sensitivities ∂u / ∂ ln ρ of the cells of these numbers in ohm, as (cells, electrodes, electrodes)."""


@dataclass(frozen=True, eq=False)
class Response:
    """A response holds tables by pair of electrodes, the two remotes included. Their diagonals mean nothing."""

    name: str
    resistances: np.ndarray  # pole-pole transfer resistance u, ohm
    uniform: np.ndarray  # the same for this shape of ground at 1 Ωm, which defines geometric factors
    gradients: np.ndarray  # [x, y, :]: the derivative of `uniform` by the position of x, per metre
    sensitivities: CellTables  # by cell and then outer box: ∂u / ∂ ln ρ, a Gram matrix


def widened(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return a table among distinct places as one among electrodes. Those whose place is −1, at infinity, get 0."""
    table = np.zeros((len(places), len(places), *values.shape[2:]))
    present = np.flatnonzero(places >= 0)
    if len(present) == len(values) and (places[: len(values)] == np.arange(len(values))).all():
        table[: len(values), : len(values)] = values  # far quicker
    else:
        table[np.ix_(present, present)] = values[np.ix_(places[present], places[present])]
    return table


def among_electrodes(tables: Array, places: np.ndarray) -> Array:
    """Return tables among distinct places, and two more of zeros, as tables among electrodes. −1 is at infinity."""
    rows = np.where(places < 0, places.max() + np.cumsum(places < 0).clip(max=2), places)
    if np.array_equal(rows, np.arange(tables.shape[1])):
        return tables
    rows = beside(tables, rows)
    return tables[:, rows[:, None], rows]


def superposed(tables: Array, arrays: np.ndarray) -> Array:
    """Return AM − AN − BM + BN of each table, as (tables, n) for (n, 4) arrays."""
    pairs = beside(tables, arrays.T[[0, 0, 1, 1]].astype(np.int64) * tables.shape[1] + arrays.T[[2, 3, 2, 3]])
    am, an, bm, bn = (namespace(tables).take(tables.reshape(len(tables), -1), pair, axis=1) for pair in pairs)
    return am - an - bm + bn


def weighted_jacobian(
    sensitivities: CellTables, cells: int, arrays: np.ndarray, deviations: np.ndarray, runtime: Runtime
) -> Array:
    """Return Gᵀ over the noise for (n, 4) arrays with these deviations in ohm."""
    jacobian = runtime.ranks.shared(runtime.xp, (cells, len(arrays)))
    noise = beside(jacobian, deviations)

    def fill(rows: slice) -> None:
        jacobian[rows] = superposed(sensitivities(np.arange(cells)[rows]), arrays) / noise

    with runtime.ranks.filling(jacobian) as own:
        in_batches(runtime.xp, fill, own, 16 * (int(arrays.max(initial=0)) + 3) ** 2, 4)
    return jacobian


def distinct_places(keys: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first electrode at each place, in order, and each electrode's place for `widened`."""
    _, first, same = np.unique(keys[present], axis=0, return_index=True, return_inverse=True)
    places = np.full(len(keys), -1)
    places[present] = np.argsort(np.argsort(first))[same.ravel()]
    return np.flatnonzero(present)[np.sort(first)], places
