"""Candidates as bit masks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_erto.compute.kernels.jit import kernel
from hpc_erto.compute.kernels.simd import lowest_bit
from hpc_erto.survey.arrays import from_keys, to_keys


@dataclass(frozen=True, eq=False)
class Shard:
    """A shard holds a rank's candidates, one of each mirror group, in words of up to 64 that differ only in N."""

    heads: np.ndarray  # (words, 5) int16: A, B, M, the N of bit 0, the number of distinct mirror images
    masks: np.ndarray  # (words,) int64

    @classmethod
    def from_arrays(cls, arrays: np.ndarray, images: np.ndarray) -> "Shard":
        """Return the shard of (n, 4) canonical arrays, each with its number of mirror images."""
        keys = to_keys(arrays)
        order = np.lexsort((images, keys >> 6))
        keys = keys[order]
        images = images[order]
        first = np.flatnonzero((np.diff(keys >> 6, prepend=-1) != 0) | (np.diff(images, prepend=-1) != 0))
        heads = np.column_stack([from_keys(keys[first] & ~63), images[first]]).astype(np.int16)
        return cls(heads, np.bitwise_or.reduceat(np.int64(1) << (keys & 63), first))

    @classmethod
    def join(cls, parts: list["Shard"]) -> "Shard":
        """Return the candidates of all the parts as one shard."""
        heads = np.concatenate([np.empty((0, 5), np.int16), *(part.heads for part in parts)])
        return cls(heads, np.concatenate([np.empty(0, np.int64), *(part.masks for part in parts)]))

    @cached_property
    def populations(self) -> np.ndarray:
        """Return the number of candidates in each word."""
        bits = np.array([byte.bit_count() for byte in range(256)], np.uint8)
        return bits[self.masks.view(np.uint8)].reshape(-1, 8).sum(axis=1, dtype=np.int64)

    def count(self) -> int:
        """Return the number of candidates, mirror images included."""
        return int(self.populations @ self.heads[:, 4].astype(np.int64))

    def parts(self, words: int = 4096) -> Iterator["Shard"]:
        """Give the shard in pieces of so many words."""
        for start in range(0, len(self.masks), words):
            yield Shard(self.heads[start : start + words], self.masks[start : start + words])

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 4) arrays and their numbers of images. Call it on `parts()`, as a whole shard may not fit."""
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
