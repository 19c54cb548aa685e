"""Which arrays keep their sign across a contact between two grounds.

An array whose four terms nearly cancel by its geometry alone is very sensitive, so linear theory favours it. Real
ground turns it negative, and an inversion in logarithms then stalls. docs/validation.md has the trials of this rule.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.compute.kernels.simd import lowest_bit
from hpc_erto.compute.threads import side_by_side

DEVIATIONS_ACROSS = 2.78  # of the prior, between the two sides of a contact; the usual prior gives a contrast of 7
_HIGHEST_CONTRAST = 20.0
_TIE = 1e-9  # so that rounding does not tell an array from its mirror image or its reciprocal
_DIRECTIONS = 8  # of contacts within a plane
_LEAST_SHARE = 0.5  # of its voltage in a whole space that an array must keep in the ground's real shape


def _normals(points: np.ndarray, planar: bool) -> np.ndarray:
    """Return the (n, 3) directions across the contacts, for electrodes at these x, y and depths."""
    angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    turning = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    buried = np.ptp(points[:, 2]) > 1e-6
    if planar:
        return turning[:, [0, 2, 1]] if buried else turning[:1]
    slanting = np.array([(x, y, 1) for x, y in product((-1, 0, 1), repeat=2) if buried], float).reshape(-1, 3)
    return np.vstack([turning, slanting / np.linalg.norm(slanting, axis=1, keepdims=True)])


class Stability(NamedTuple):
    """What the test of an array needs. Tables are by pair of electrodes, the remotes included."""

    contrast: float  # between the two sides of a contact; at 1 every array passes
    squares: np.ndarray  # of the distances, endless for a remote at infinity
    offsets: np.ndarray  # (electrodes, directions): metres along each direction across the contacts
    uniform: np.ndarray  # transfer resistances in the ground's real shape, at 1 Ωm

    @classmethod
    def of(cls, points: np.ndarray, planar: bool, uniform: np.ndarray, deviation: float) -> "Stability":
        """Return the test for electrodes and remotes at these x, y and depths, under a prior of that deviation."""
        finite = np.isfinite(points).all(axis=1)
        points = np.where(finite[:, None], points, 0.0)
        squares = np.where(np.outer(finite, finite), ((points[:, None] - points) ** 2).sum(axis=2), np.inf)
        contrast = min(float(np.exp(DEVIATIONS_ACROSS * deviation)), _HIGHEST_CONTRAST)
        return cls(contrast, squares, points @ _normals(points[:-2], planar).T, uniform)

    def holds(self, arrays: np.ndarray) -> np.ndarray:
        """Return a flag for each of the (n, 4) arrays that is stable."""
        found = np.empty(len(arrays), bool)
        _test_arrays(self, np.ascontiguousarray(arrays, np.int64), found)
        return found

    def part_of(self, shard: Shard) -> Shard:
        """Return the stable ones of some candidates."""

        def kept(part: Shard) -> Shard:
            masks = part.masks.copy()
            _test_words(self, part.heads, masks)
            return Shard(part.heads[masks != 0], masks[masks != 0])

        return shard if self.contrast == 1 else Shard.join(side_by_side(kept, shard.parts()))


NO_TEST = Stability(1.0, np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)))


@helper
def _excess(square: float, first: float, second: float) -> float:
    """Return 1/r − 1/r′ for two electrodes so far from a contact; r′ is from one to the other's mirror image in it."""
    return 1 / np.sqrt(square) - 1 / np.sqrt(square + 4 * max(first * second, 0.0))


@helper
def _keeps_sign(stability: Stability, on: int, other: int, plus: int, minus: int, whole: float) -> bool:
    """Return whether an array keeps its sign across every contact through the electrode `on`.

    Only the two terms of its dipole's `other` electrode change, of which that with `plus` adds to the `whole` sum.
    """
    resistive = (stability.contrast - 1) / 2
    conductive = (1 / stability.contrast - 1) / 2
    offsets = stability.offsets
    squares = stability.squares
    flips = False
    for k in range(offsets.shape[1]):  # without a branch, so that the directions are vectorised
        own = offsets[other, k] - offsets[on, k]
        excess = _excess(squares[other, plus], own, offsets[plus, k] - offsets[on, k])
        excess -= _excess(squares[other, minus], own, offsets[minus, k] - offsets[on, k])
        share = excess / whole
        flips |= min(resistive * share, conductive * share) <= _TIE - 1
    return not flips


@helper
def is_stable(stability: Stability, a: int, b: int, m: int, n: int) -> bool:
    """Return whether an array keeps its sign across a plane contact through any of its electrodes, in any direction.

        u ∝ 1/r + (ρ_own / ρ_other − 1) (1/r − 1/r′) / 2

    This is the method of images, for two electrodes on one side of the contact. If they are on different sides, or one
    is on it, u ∝ 1/r. It is exact for upright contacts under a flat surface. Elsewhere it judges an array by its
    geometry, and the ground's real shape must not bring it near to zero either.
    """
    if stability.contrast == 1:
        return True
    squares = stability.squares
    u = stability.uniform
    whole = 1 / np.sqrt(squares[a, m]) - 1 / np.sqrt(squares[a, n]) - 1 / np.sqrt(squares[b, m])
    whole += 1 / np.sqrt(squares[b, n])
    null = abs(whole) * np.sqrt(min(squares[a, m], squares[b, n])) < _TIE
    if null or 4 * np.pi * (u[a, m] - u[a, n] - u[b, m] + u[b, n]) / whole < _LEAST_SHARE:
        return False
    return (
        _keeps_sign(stability, a, b, n, m, whole)
        and _keeps_sign(stability, b, a, m, n, whole)
        and _keeps_sign(stability, m, n, b, a, whole)
        and _keeps_sign(stability, n, m, a, b, whole)
    )


@kernel
def _test_arrays(stability: Stability, arrays: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(arrays)):
        found[i] = is_stable(stability, arrays[i, 0], arrays[i, 1], arrays[i, 2], arrays[i, 3])


@kernel
def _test_words(stability: Stability, heads: np.ndarray, masks: np.ndarray) -> None:
    for word in range(len(masks)):
        a = np.int64(heads[word, 0])
        b = np.int64(heads[word, 1])
        m = np.int64(heads[word, 2])
        mask = masks[word]
        while mask:
            bit = lowest_bit(mask)
            mask &= mask - 1
            if not is_stable(stability, a, b, m, heads[word, 3] + bit):
                masks[word] &= ~(1 << bit)
