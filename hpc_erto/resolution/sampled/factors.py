"""S in factored form: in each cell, the sensitivity of the pair x, y is φ_x · φ_y for short vectors φ.

A cell's table is a Gram matrix of smooth fields, so some tens of columns hold it to seven digits, however many
electrodes there are. Any row of G follows from these on demand. The cells are divided among the nodes.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.linalg.lapack import add_product
from hpc_erto.parallel.jit import helper, kernel
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.simd import load, total
from hpc_erto.parallel.threads import spans
from hpc_erto.physics.response import CellTable
from hpc_erto.resolution.weights import RowNoise
from hpc_erto.runtime.runtime import Runtime

_TOLERANCE = 1e-7  # of an entry, as a share of the geometric mean of its two diagonal entries
_LANES = (0,) * 8
_GROUP, _WAVE = 16, 64  # cells in a task, and a node's tasks between two chances to stop
_PAIRS, _GROUPS_IN_PRODUCT = 1024, 8  # in a task that goes through all the cells
BLOCK_BYTES = 64e6  # of the rows of G that are formed at a time; every node holds them


@kernel
def _factorise(table: np.ndarray, factor: np.ndarray, left: np.ndarray) -> int:
    """Write a table's pivoted Cholesky factor into the rows of `factor`, and return how many it took.

    It stops once what is `left` of each diagonal entry is negligible.
    """
    size = len(table)
    for x in range(size):
        left[x] = table[x, x]
    for rank in range(size):
        pivot, worst = -1, _TOLERANCE
        for x in range(size):
            if left[x] > worst * table[x, x]:
                pivot, worst = x, left[x] / table[x, x]
        if pivot < 0:
            return rank
        row, scale = factor[rank], 1 / np.sqrt(left[pivot])
        for x in range(size):
            row[x] = scale * table[pivot, x]
        for earlier in factor[:rank]:
            share = scale * earlier[pivot]
            for x in range(size):
                row[x] -= share * earlier[x]
        for x in range(size):
            left[x] -= row[x] * row[x]
    return size


@kernel
def _rows(
    values: np.ndarray, widths: np.ndarray, size: int, arrays: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    """Write out[cell, i] = scales[i] · (φ_A − φ_B) · (φ_M − φ_N). A cell's factor is (size, its width)."""
    start = 0
    for cell in range(len(widths)):
        width, row = widths[cell], out[cell]
        for i in range(len(arrays)):
            a, b = start + arrays[i, 0] * width, start + arrays[i, 1] * width
            m, n = start + arrays[i, 2] * width, start + arrays[i, 3] * width
            sums = _term(values, a, b, m, n)
            for j in range(len(_LANES), width, len(_LANES)):
                sums = sums + _term(values, a + j, b + j, m + j, n + j)
            row[i] = scales[i] * total(sums)
        start += size * width


@helper
def _term(values: np.ndarray, a: int, b: int, m: int, n: int) -> Any:
    current = load(values, a, _LANES) - load(values, b, _LANES)
    return current * (load(values, m, _LANES) - load(values, n, _LANES))


class _Group(NamedTuple):
    cells: slice
    widths: np.ndarray
    values: np.ndarray


class FactoredSensitivities:
    """This holds S as a short vector φ for each cell and electrode. Every rank must call its methods.

    Index `nothing`, after the remotes, has φ = 0: the array x, nothing, y, nothing is the pair x, y.
    """

    def __init__(self, table: CellTable, cells: int, outer: int, noise: RowNoise, runtime: Runtime) -> None:
        ranks = runtime.ranks
        self._ranks, self.cells, self.noise = ranks, cells, noise
        self.nothing = len(noise.resistances)
        self._groups: list[_Group] = []
        self._holders: list[tuple[int, slice]] = []  # every group's node and cells
        self._outer = outer
        groups = spans(cells, _GROUP) + [slice(cells + span.start, cells + span.stop) for span in spans(outer, _GROUP)]
        for wave in spans(len(groups), _WAVE * ranks.nodes):
            self._holders += [(number % ranks.nodes, group) for number, group in enumerate(groups[wave])]
            own = groups[wave][ranks.node :: ranks.nodes]
            widths, values = runtime.store.keep(f"factors-{wave.start}", partial(self._computed, table, own))
            for group in own:
                here, widths = np.split(widths, [group.stop - group.start])
                held, values = np.split(values, [here.sum() * (self.nothing + 1)])
                self._groups.append(_Group(group, here, held))

    def with_outer_boxes(self) -> "FactoredSensitivities":
        """Return the same factors, with the outer boxes counted as cells."""
        wider = copy.copy(self)
        wider.cells += self._outer
        return wider

    def _computed(self, table: CellTable, groups: list[slice]) -> list[np.ndarray]:
        size = self.nothing

        def factorise(group: slice) -> list[np.ndarray]:
            factors, work, left = [], np.empty((size, size)), np.empty(size)
            for cell in range(group.start, group.stop):
                rank = _factorise(table(cell), work, left)
                factor = np.zeros((size + 1, len(_LANES) * max(1, -(-rank // len(_LANES)))), np.float32)
                factor[:size, :rank] = work[:rank].T
                factors.append(factor)
            return factors

        done = self._ranks.on_node(factorise, groups)
        widths: dict[int, list[int]] = {}
        for part in self._ranks.gather_node({number: [factor.shape[1] for factor in done[number]] for number in done}):
            widths |= part
        starts = np.cumsum([0, *(sum(widths[number]) * (size + 1) for number in range(len(groups)))])
        values = self._ranks.shared((int(starts[-1]),), np.float32)
        for number, factors in done.items():
            values[starts[number] : starts[number + 1]] = np.concatenate([factor.ravel() for factor in factors])
        self._ranks.node_barrier()
        return [np.array([width for number in sorted(widths) for width in widths[number]], np.int64), values]

    def _fill(self, block: np.ndarray, arrays: np.ndarray, scales: np.ndarray, cells: slice) -> None:
        arrays = np.ascontiguousarray(arrays, np.int64)

        def work(group: _Group) -> None:
            METER.computed(4.0 * len(arrays) * group.widths.sum())
            out = block[group.cells.start - cells.start : group.cells.stop - cells.start]
            _rows(group.values, group.widths, self.nothing + 1, arrays, scales, out)

        self._ranks.on_node(work, [group for group in self._groups if cells.start <= group.cells.start < cells.stop])
        self._join(block, cells)

    def _join(self, block: np.ndarray, cells: slice) -> None:
        """Give every node all the rows of a (these cells, any), of which each has written those of its own groups."""
        within = [(node, group) for node, group in self._holders if cells.start <= group.start < cells.stop]
        self._ranks.join_nodes(
            [(node, block[group.start - cells.start : group.stop - cells.start]) for node, group in within]
        )

    def _blocks(
        self, arrays: np.ndarray, scales: np.ndarray, tasks: list[tuple[slice, slice]], dtype: type
    ) -> Iterator[np.ndarray]:
        shapes = [(cells.stop - cells.start, rows.stop - rows.start) for cells, rows in tasks]
        memory = self._ranks.shared((max((height * width for height, width in shapes), default=0),), dtype)
        for (cells, rows), (height, width) in zip(tasks, shapes, strict=True):
            block = memory[: height * width].reshape(height, width)
            self._fill(block, arrays[rows], scales[rows], cells)
            yield block
        self._ranks.release(memory)

    def _inner_groups(self) -> list[_Group]:
        """Return this node's groups, without those of outer boxes that do not count as cells."""
        return [group for group in self._groups if group.cells.start < self.cells]

    def _columns(self, group: _Group, arrays: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the scaled pair sums of (n, 4) int64 arrays, as (the group's cells, n)."""
        METER.computed(4.0 * len(arrays) * group.widths.sum())
        columns = np.empty((len(group.widths), len(arrays)))
        _rows(group.values, group.widths, self.nothing + 1, arrays, scales, columns)
        return columns

    def _as_arrays(self, pairs: np.ndarray) -> np.ndarray:
        arrays = np.full((len(pairs), 4), self.nothing, np.int64)
        arrays[:, ::2] = pairs
        return arrays

    def add_in_turn(self, sums: np.ndarray, arrays: np.ndarray, multiples: np.ndarray) -> None:
        """Add multiples of the arrays' columns of Gᵀ to the columns of a shared (cells, any), one to each in turn."""
        arrays, scales = np.ascontiguousarray(arrays, np.int64), multiples / self.noise.deviations(arrays)

        def work(group: _Group) -> None:
            for turn in spans(len(arrays), sums.shape[1]):
                sums[group.cells, : turn.stop - turn.start] += self._columns(group, arrays[turn], scales[turn])

        self._ranks.on_node(work, self._inner_groups())
        self._join(sums, slice(0, self.cells))

    def along(self, pairs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return S times some (cells, any) directions for (n, 2) pairs of electrodes, as a shared (n, any)."""
        arrays, products = self._as_arrays(pairs), self._ranks.shared((len(pairs), directions.shape[1]))

        def work(span: slice) -> None:
            ones, groups = np.ones(span.stop - span.start), self._inner_groups()
            for some in (groups[part] for part in spans(len(groups), _GROUPS_IN_PRODUCT)):
                columns = np.vstack([self._columns(group, arrays[span], ones) for group in some])
                add_product(products[span], columns.T, np.vstack([directions[group.cells] for group in some]))

        self._ranks.on_node(work, spans(len(pairs), _PAIRS))
        self._ranks.sum_nodes(products)
        return products

    def by_arrays(
        self, arrays: np.ndarray, amounts: np.ndarray | float = 1.0, dtype: type = np.float64
    ) -> Iterator[np.ndarray]:
        """Give Gᵀ as shared (cells, some arrays) blocks, for arrays measured `amounts` times."""
        tasks = [(slice(0, self.cells), rows) for rows in spans(len(arrays), block_length(self.cells, 8))]
        return self._blocks(arrays, np.sqrt(amounts) / self.noise.deviations(arrays), tasks, dtype)

    def by_cells(self, arrays: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        """Give Gᵀ as shared (some cells, arrays) blocks."""
        tasks = [(cells, slice(0, len(arrays))) for cells in spans(self.cells, block_length(len(arrays), 8))]
        return self._blocks(arrays, 1 / self.noise.deviations(arrays), tasks, dtype)

    def by_pairs(self, pairs: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        """Give Sᵀ as shared (cells, some pairs) blocks, in ohm."""
        length = block_length(self.cells, np.dtype(dtype).itemsize)
        tasks = [(slice(0, self.cells), rows) for rows in spans(len(pairs), length)]
        return self._blocks(self._as_arrays(pairs), np.ones(len(pairs)), tasks, dtype)


def block_length(other_side: int, itemsize: int) -> int:
    """Return the rows in a block of about BLOCK_BYTES, whose rows each have `other_side` entries."""
    return 256 * int(np.clip(BLOCK_BYTES // (256 * itemsize * other_side), 2, 16))
