"""The layout of the packed pair tables, which the kernels share."""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.kernels.jit import helper
from hpc_erto.compute.kernels.simd import load


class PairIndex(NamedTuple):
    """Where a pair of electrodes is in S and in the tables.

    One pair of each mirror group has a row. The tables hold the upper triangle, and entry (p, q) is the 2·blocks values
    V, U at ``(row_start[p] + q) * 2 * blocks``: one cache line with four blocks.
    """

    codes: np.ndarray  # (electrodes, electrodes): 4 · row + the mirror that takes the row's pair to this one
    row_start: np.ndarray  # (rows,)
    characters: np.ndarray  # (mirrors, blocks): ±1, the sign that a mirror gives in a block
    lanes: tuple[int, ...]  # as long as there are blocks


def packed_index(codes: np.ndarray, rows: int, characters: np.ndarray) -> PairIndex:
    """Return the index of tables that hold the upper triangle of so many rows, one after another."""
    numbers = np.arange(rows)
    return PairIndex(codes, numbers * rows - numbers * (numbers + 1) // 2, characters, (0,) * len(characters))


def table_entries(rows: int) -> int:
    """Return the entries in the upper triangle of a table with so many rows."""
    return rows * (rows + 1) // 2


@helper
def position(index: PairIndex, first: int, second: int) -> int:
    """Return the number of the table entry for two pair codes."""
    p = first >> 2
    q = second >> 2
    return index.row_start[np.uintp(min(p, q))] + max(p, q)


@helper
def entry(tables: np.ndarray, index: PairIndex, first: int, second: int) -> tuple[Any, Any]:
    """Return V and U for two pair codes, in every block."""
    blocks = len(index.lanes)
    offset = position(index, first, second) * 2 * blocks
    sign = load(index.characters, ((first ^ second) & 3) * blocks, index.lanes)
    return sign * load(tables, offset, index.lanes), sign * load(tables, offset + blocks, index.lanes)
