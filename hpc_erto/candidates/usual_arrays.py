"""The conventional arrays that a design is compared with, and that the published methods start from."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.usual_cables import Track
from hpc_erto.survey.arrays import GOLDEN, array_keys, distinct, stack
from hpc_erto.survey.symmetry import Symmetry

# Stations of A, B, M and N in dipole lengths, for separation n. Station −1 is a remote.
SHAPES: dict[str, Callable[[int], tuple[int, int, int, int] | None]] = {
    "wenner": lambda n: (0, 3, 1, 2) if n == 1 else None,
    "wenner-schlumberger": lambda n: (0, 2 * n + 1, n, n + 1),
    "dipole-dipole": lambda n: (1, 0, n + 1, n + 2),
    "pole-dipole": lambda n: (0, -1, n, n + 1),
    "pole-pole": lambda n: (0, -1, 1, -1) if n == 1 else None,
}


def level(tracks: list[Track], remote: int, name: str, a: int, n: int) -> np.ndarray:
    """Return (n, 4) arrays of one kind, with dipoles `a` stations long and separation `n`, all along the tracks.

    `remote` is the index of the current remote.
    """
    shape = SHAPES[name](n)
    if shape is None:
        return stack([])
    near = np.array(shape) >= 0
    if near.sum() == 3:  # pole-dipole is not its own mirror image, so it is measured both ways
        tracks = [*tracks, *(track.reversed() for track in tracks)]
    walked = np.vstack([np.empty((0, near.sum()), np.int32)] + [
        track.walk(a * np.array(shape)[near], np.flatnonzero(near) < 2) for track in tracks
    ])  # fmt: skip
    arrays = np.tile(remote + np.array([0, 0, 1, 1], np.int32), (len(walked), 1))
    arrays[:, near] = np.sort(walked, axis=1) if near.sum() == 2 else walked
    return arrays[(arrays >= 0).all(axis=1)]


def _bipoles(holes: list[np.ndarray], a: int, n: int) -> np.ndarray:
    """Return cross-hole AM-BN arrays: A and M `a` apart in one hole, B and N in the next, n − 1 steps up or down."""
    parts = []
    for one, other in pairwise(holes):
        i, j = np.nonzero(np.abs(np.arange(len(one) - a)[:, None] - np.arange(len(other) - a)) == n - 1)
        parts.append(np.column_stack([one[i], other[j], one[i + a], other[j + a]]))
    return stack(parts)


class Levels:
    """Levels are the usual arrays in the order that a crew would add them: dipole length and n grow together."""

    def __init__(
        self, tracks: list[Track], holes: list[np.ndarray], limits: Limits, symmetry: Symmetry, names: list[str],
        taken: np.ndarray,
    ) -> None:  # fmt: skip
        """Bipole-bipole arrays go between the `holes`. The (n, 4) `taken` arrays are left out."""
        self._tracks = tracks
        self._holes = holes
        self._limits = limits
        self._symmetry = symmetry
        self._names = names
        self._seen = set(array_keys(taken).tolist())
        self._found: list[np.ndarray] = []
        self._remaining = self._levels()

    def _levels(self) -> Iterator[np.ndarray]:
        longest = max([0, *(track.length for track in self._tracks), *map(len, self._holes)])
        for reach in range(1, longest):
            for a, n in [(a, reach) for a in range(1, reach)] + [(reach, n) for n in range(1, reach + 1)]:
                if a * n < longest and len(new := self._level(a, n)):
                    yield new

    def _level(self, a: int, n: int) -> np.ndarray:
        remote = len(self._limits.near) - 2
        symmetry = self._symmetry
        parts = [level(self._tracks, remote, name, a, n) for name in self._names if name in SHAPES]
        parts += [_bipoles(self._holes, a, n)] if "bipole-bipole" in self._names else []
        new = distinct(self._limits.admit(stack(parts)))
        if not symmetry.keeps(new):
            new = symmetry.expand(distinct(symmetry.lead(new)))
        keys = array_keys(new).tolist()
        fresh = np.array([key not in self._seen for key in keys], bool)
        self._seen.update(keys)
        return new[fresh]

    def first(self, budget: int) -> np.ndarray:
        """Return up to so many (n, 4) arrays. The last level is thinned evenly, in whole mirror groups."""
        while sum(map(len, self._found)) < budget and (new := next(self._remaining, None)) is not None:
            self._found.append(new)
        whole = int((np.cumsum(list(map(len, self._found))) <= budget).sum())
        chosen = stack(self._found[:whole])
        last = self._found[whole : whole + 1]
        chosen = stack([chosen, *(_thin(new, self._symmetry, budget - len(chosen)) for new in last)])
        if len(chosen) or not last or not budget:
            return chosen
        further = self.first(100 * len(last[0]))  # the budget is less than most mirror groups
        return self._symmetry.expand(further[self._symmetry.images(further) <= budget][:1])


def _thin(arrays: np.ndarray, symmetry: Symmetry, room: int) -> np.ndarray:
    groups, members = np.unique(array_keys(symmetry.lead(arrays)), return_inverse=True)
    order = np.argsort(np.arange(len(groups)) * GOLDEN % 1)
    return arrays[np.isin(members, order[np.cumsum(np.bincount(members)[order]) <= room])]
