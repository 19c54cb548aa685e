"""A candidate set as a test of single arrays, so that it never has to be listed."""

from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.complete import Scope, interleaved
from hpc_erto.candidates.limits import Limits, is_among, within
from hpc_erto.candidates.patterns import Stencil, fits
from hpc_erto.candidates.stability import NO_TEST, Stability, is_stable
from hpc_erto.compute.kernels.jit import helper, kernel
from hpc_erto.survey.arrays import stack


class Membership(NamedTuple):
    """A membership tells whether any given array is a candidate."""

    limits: Limits
    scope: Scope
    stencil: Stencil
    kinds: np.ndarray  # bool by the number of remotes in an array
    stability: Stability = NO_TEST

    def holds(self, arrays: np.ndarray) -> np.ndarray:
        """Return a flag for each of the (n, 4) arrays that is a candidate."""
        found = np.empty(len(arrays), bool)
        _test(self, np.ascontiguousarray(arrays, np.int64), found)
        return found

    def free_links(self, a: int, b: int, electrodes: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Return a flag for each pair of the electrodes that `is_free` with the current dipole A, B."""
        free = np.zeros((len(electrodes), len(electrodes)), bool)
        _test_links(self, taken, a, b, electrodes, free)
        return free

    def among(self, electrodes: np.ndarray) -> np.ndarray:
        """Return every candidate on these electrodes, in canonical form."""
        dipoles = electrodes[np.column_stack(np.triu_indices(len(electrodes), 1))]
        parts = []
        for dipole in dipoles:
            others = dipoles[dipoles[:, 0] > dipole[0]]
            arrays = np.column_stack([np.broadcast_to(dipole, others.shape), others])
            parts.append(arrays[self.holds(arrays)])
        return stack(parts)


@helper
def is_candidate(members: Membership, a: int, b: int, m: int, n: int) -> bool:
    """Return whether an array is a candidate, in any polarity and either way round."""
    count = len(members.scope.points)
    a, b, m, n = min(a, b), max(a, b), min(m, n), max(m, n)
    if a > m:
        a, b, m, n = m, n, a, b
    if a in (b, m) or b in (m, n) or m == n or m >= count:
        return False
    remotes = (b >= count) + (n >= count)
    if not members.kinds[remotes] or b > count or (n > count and remotes == 1):
        return False
    if remotes == 0:
        if not fits(members.stencil, a, b, m, n) or not _on_two_cables(members.scope.cables, a, b, m, n):
            return False
        without_gamma = members.stencil.directions == 0 and not members.scope.gamma
        if without_gamma and interleaved(members.scope.points, a, b, m, n):
            return False
    return within(members.limits, a, b, m, n) and is_stable(members.stability, a, b, m, n)


@helper
def is_free(members: Membership, taken: np.ndarray, a: int, b: int, m: int, n: int) -> bool:
    """Return whether an array is a candidate whose key is not among the sorted ones that are `taken`."""
    return is_candidate(members, a, b, m, n) and not is_among(taken, a, b, m, n)


@helper
def _on_two_cables(cables: np.ndarray, a: int, b: int, m: int, n: int) -> bool:
    first = second = cables[a]
    for electrode in (b, m, n):
        if second == first:
            second = cables[electrode]
        elif cables[electrode] != first and cables[electrode] != second:
            return False
    return True


@kernel
def _test(members: Membership, arrays: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(arrays)):
        found[i] = is_candidate(members, arrays[i, 0], arrays[i, 1], arrays[i, 2], arrays[i, 3])


@kernel
def _test_links(
    members: Membership, taken: np.ndarray, a: int, b: int, electrodes: np.ndarray, free: np.ndarray
) -> None:
    for m in range(len(electrodes)):
        for n in range(m):
            free[m, n] = free[n, m] = is_free(members, taken, a, b, electrodes[m], electrodes[n])
