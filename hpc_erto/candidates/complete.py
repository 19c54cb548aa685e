"""Every array of any layout, written straight into bit masks so that the rows never exist."""

from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.limits import Limits, within
from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.kernels.jit import helper, kernel


class Scope(NamedTuple):
    """What the kernels need to list the complete set of a layout."""

    points: np.ndarray  # (electrodes, 3), without the remotes
    mirrors: np.ndarray  # Symmetry.electrodes
    cables: np.ndarray  # a label for each electrode; an array may use two different ones
    gamma: bool  # keep interleaved arrays


@helper
def _images(mirrors: np.ndarray, a: int, b: int, m: int, n: int) -> int:
    """Return the size of the array's mirror group, or 0 if it is not the group's first."""
    key = a << 48 | b << 32 | m << 16 | n
    same = 1
    for g in range(1, len(mirrors)):
        p = np.int64(mirrors[g, a])
        q = np.int64(mirrors[g, b])
        r = np.int64(mirrors[g, m])
        s = np.int64(mirrors[g, n])
        one = min(p, q) << 16 | max(p, q)
        other = min(r, s) << 16 | max(r, s)
        image = min(one, other) << 32 | max(one, other)
        if image < key:
            return 0
        same += image == key
    return len(mirrors) // same


@helper
def _along(points: np.ndarray, start: int, end: int, first: int, second: int) -> float:
    product = 0.0
    for k in range(3):
        product += (points[start, k] - points[end, k]) * (points[first, k] - points[second, k])
    return product


@helper
def interleaved(points: np.ndarray, a: int, b: int, m: int, n: int) -> bool:
    """Return whether an array's two dipoles interleave along its longest span, which makes it a gamma array."""
    longest = 0.0
    p = a
    q = b
    for start, end in ((a, b), (a, m), (a, n), (b, m), (b, n), (m, n)):
        length = _along(points, start, end, start, end)
        if length > longest:
            longest = length
            p = start
            q = end
    m_inside = _along(points, p, q, m, a) * _along(points, p, q, m, b) < 0
    return m_inside != (_along(points, p, q, n, a) * _along(points, p, q, n, b) < 0)


@kernel
def _dipole_words(limits: Limits, scope: Scope, a: int, b: int, heads: np.ndarray, masks: np.ndarray) -> int:
    count = len(scope.points)
    cables = scope.cables
    words = 0
    for m in range(a + 1, count):
        if m == b or not (limits.near[a, m] and limits.near[b, m]):
            continue
        second = cables[b] if cables[b] != cables[a] else cables[m]
        if cables[m] != cables[a] and cables[m] != second:
            continue
        first = words
        for n in range(m + 1, count):
            if n == b or (second != cables[a] and cables[n] != cables[a] and cables[n] != second):
                continue
            images = _images(scope.mirrors, a, b, m, n)
            if not images or not within(limits, a, b, m, n):
                continue
            if not scope.gamma and interleaved(scope.points, a, b, m, n):
                continue
            word = first
            while word < words and (heads[word, 3] + 64 <= n or heads[word, 4] != images):
                word += 1
            if word == words:
                heads[word, 0] = a
                heads[word, 1] = b
                heads[word, 2] = m
                heads[word, 3] = n
                heads[word, 4] = images
                masks[word] = 0
                words += 1
            masks[word] |= 1 << (n - heads[word, 3])
    return words


def dipole_groups(limits: Limits, scope: Scope) -> list[np.ndarray]:
    """Return the pairs A < B that can begin a mirror group's first array, with the mirror images of B together."""
    lowest = scope.mirrors.min(axis=0)
    a, b = np.nonzero(np.triu(limits.near[: len(scope.points), : len(scope.points)], 1))
    pairs = np.column_stack([a, b])[(lowest[a] == a) & (lowest[b] >= a)]
    groups = lowest[pairs[:, 1]].astype(np.int64) * len(lowest) + pairs[:, 0]
    order = np.argsort(groups, kind="stable")
    return np.split(pairs[order], np.flatnonzero(np.diff(groups[order])) + 1)


def with_dipoles(limits: Limits, scope: Scope, pairs: np.ndarray) -> Shard:
    """Return all candidates that begin with one of these dipoles.

    Words whose B and M are mirror images read the same table entries, so they come together, while those are cached.
    """
    room = 3 * len(scope.points) * (len(scope.points) // 64 + 1)
    heads = np.empty((room, 5), np.int16)
    masks = np.empty(room, np.int64)
    parts = []
    for a, b in pairs.tolist():
        words = _dipole_words(limits, scope, a, b, heads, masks)
        parts.append(Shard(heads[:words].copy(), masks[:words].copy()))
    shard = Shard.join(parts)
    order = np.argsort(scope.mirrors.min(axis=0)[shard.heads[:, 2]], kind="stable")
    return Shard(shard.heads[order], shard.masks[order])
