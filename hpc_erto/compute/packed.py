"""The layouts that the kernels share: packed pair tables, and candidates as bit masks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.jit import helper, kernel
from hpc_erto.compute.simd import load, lowest_bit

RANKED = np.dtype([("score", np.float64), ("key", np.int64)])
"""A scored array. Ties go to the lower key, so that no result depends on how candidates are sharded."""

PAIR_SIGNS = (1.0, -1.0, -1.0, 1.0)
"""The signs of the pairs AM, AN, BM and BN in an array."""


class PairIndex(NamedTuple):
    """Where a pair of electrodes is in the tables.

    One pair of each mirror group has a row. The tables hold the upper triangle, and entry (p, q)
    is the 2·blocks values V, U at ``(row_start[p] + q) * 2 * blocks``: one cache line with four blocks.
    """

    codes: np.ndarray  # (electrodes, electrodes): 4 · row + the mirror that takes the row's pair to this one
    row_start: np.ndarray  # (rows,)
    characters: np.ndarray  # (mirrors, blocks): ±1, the sign that a mirror gives in a block
    lanes: tuple[int, ...]  # as long as there are blocks


class Noise(NamedTuple):
    """An array's row is its pair sum divided by ``floor + fraction · |R|``."""

    resistances: np.ndarray  # (electrodes, electrodes), ohm
    floor: float
    fraction: float


class Rule(NamedTuple):
    """score = penalty[Σ status of the four electrodes] · Σ_blocks U / (σ² + saturation · images · V)."""

    status: np.ndarray  # (electrodes,): 0 in use, 1 not yet in use, BANNED
    penalty: np.ndarray  # (5,), by the number of new electrodes
    saturation: float  # 1 for the gain of adding an array, 0 for the gradient of S_r


BANNED = 5


def table_entries(rows: int) -> int:
    return rows * (rows + 1) // 2


def to_keys(arrays: np.ndarray) -> np.ndarray:
    """One sortable integer for each row A, B, M, N."""
    wide = arrays.astype(np.int64)
    return wide[:, 0] << 48 | wide[:, 1] << 32 | wide[:, 2] << 16 | wide[:, 3]


def from_keys(keys: np.ndarray) -> np.ndarray:
    return (keys[:, None] >> np.array([48, 32, 16, 0]) & 0xFFFF).astype(np.int32)


def best(ranked: np.ndarray, count: int) -> np.ndarray:
    """The `count` highest of an array of RANKED, best first."""
    if len(ranked) > count:
        ranked = ranked[ranked["score"] >= np.partition(ranked["score"], -count)[-count]]
    return ranked[np.lexsort((ranked["key"], -ranked["score"]))[:count]]


@dataclass(frozen=True, eq=False)
class Shard:
    """A rank's candidates, one of each mirror group, in words of up to 64 that differ only in N."""

    heads: np.ndarray  # (words, 5) int16: A, B, M, the N of bit 0, the number of distinct mirror images
    masks: np.ndarray  # (words,) int64

    @classmethod
    def from_arrays(cls, arrays: np.ndarray, images: np.ndarray) -> "Shard":
        keys = to_keys(arrays)
        order = np.lexsort((images, keys >> 6))
        keys, images = keys[order], images[order]
        first = np.flatnonzero((np.diff(keys >> 6, prepend=-1) != 0) | (np.diff(images, prepend=-1) != 0))
        heads = np.column_stack([from_keys(keys[first] & ~63), images[first]]).astype(np.int16)
        return cls(heads, np.bitwise_or.reduceat(np.int64(1) << (keys & 63), first))

    @classmethod
    def join(cls, parts: list["Shard"]) -> "Shard":
        heads = np.concatenate([np.empty((0, 5), np.int16), *(part.heads for part in parts)])
        return cls(heads, np.concatenate([np.empty(0, np.int64), *(part.masks for part in parts)]))

    @cached_property
    def populations(self) -> np.ndarray:
        """The number of candidates in each word."""
        bits = np.array([byte.bit_count() for byte in range(256)], np.uint8)
        return bits[self.masks.view(np.uint8)].reshape(-1, 8).sum(axis=1, dtype=np.int64)

    def count(self) -> int:
        """Candidates, mirror images included."""
        return int(self.populations @ self.heads[:, 4].astype(np.int64))

    def parts(self, words: int = 4096) -> Iterator["Shard"]:
        for start in range(0, len(self.masks), words):
            yield Shard(self.heads[start : start + words], self.masks[start : start + words])

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows A, B, M, N and their numbers of images. Call it on `parts()`: a whole shard may not fit as rows."""
        arrays = np.empty((self.populations.sum(), 4), np.int32)
        _expand(self.heads, self.masks, arrays)
        return arrays, np.repeat(self.heads[:, 4], self.populations).astype(np.int64)


@kernel
def _expand(heads: np.ndarray, masks: np.ndarray, arrays: np.ndarray) -> None:
    row = 0
    for word in range(len(masks)):
        mask = masks[word]
        while mask:
            for column in range(3):
                arrays[row, column] = heads[word, column]
            arrays[row, 3] = heads[word, 3] + lowest_bit(mask)
            mask &= mask - 1
            row += 1


@helper
def position(index: PairIndex, first: int, second: int) -> int:
    """The number of the table entry for two pair codes."""
    p, q = first >> 2, second >> 2
    return index.row_start[np.uintp(min(p, q))] + max(p, q)


@helper
def entry(tables: np.ndarray, index: PairIndex, first: int, second: int) -> tuple[Any, Any]:
    """V and U for two pair codes, in every block."""
    blocks = len(index.lanes)
    offset = position(index, first, second) * 2 * blocks
    sign = load(index.characters, ((first ^ second) & 3) * blocks, index.lanes)
    return sign * load(tables, offset, index.lanes), sign * load(tables, offset + blocks, index.lanes)


@helper
def variance(noise: Noise, a: int, b: int, m: int, n: int) -> float:
    """σ² of an array: the square of what its pair sum is divided by."""
    u = noise.resistances
    return (noise.floor + noise.fraction * abs(u[a, m] - u[a, n] - u[b, m] + u[b, n])) ** 2
