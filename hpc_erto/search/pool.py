"""A round's best candidates, among which rank 0 adds and drops one at a time with exact updates."""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.arrays import Array, namespace, to_host
from hpc_erto.compute.kernels.pair_index import PairIndex
from hpc_erto.compute.kernels.pool import PoolArrays, Steps, changes_in, take_steps
from hpc_erto.compute.kernels.tables import Scoring, quadratic_forms
from hpc_erto.survey.symmetry import Symmetry


class Flips(NamedTuple):
    """The arrays of a pool that have joined the design or left it, in turn."""

    picks: np.ndarray  # their places in the pool
    sizes: np.ndarray  # the design's readings after each
    gains: np.ndarray  # in quality, from the start of the round


class Pool(NamedTuple):
    """Some arrays, and the tables V and U in which their forms are found."""

    arrays: np.ndarray
    symmetry: Symmetry
    tables: Array  # (scenarios, any)
    layout: PairIndex
    codes: np.ndarray  # (arrays, 4): their places in the tables
    variances: np.ndarray  # (scenarios, arrays): σ²

    def _started(self, members: int, scoring: Scoring) -> PoolArrays:
        forms = namespace(self.tables).stack([quadratic_forms(own, self.layout, self.codes) for own in self.tables])
        images = self.symmetry.images(self.arrays)
        variances = np.where(np.arange(len(images)) < members, -1, 1) * self.variances / images
        electrodes = np.ascontiguousarray(self.arrays, np.int32)
        rules = scoring.status.copy(), scoring.penalty, self.symmetry.electrodes
        return PoolArrays(self.tables, forms, variances, self.codes, electrodes, images, *rules)

    def losses(self) -> np.ndarray:
        """Return what the quality would lose without each array, all of which are in the design."""
        return -to_host(changes_in(self._started(len(self.arrays), Scoring(np.empty(0), np.empty(0), 1.0))))

    def flips(self, members: int, size: int, scoring: Scoring, steps: Steps, work: dict[str, float]) -> Flips:
        """Take the steps from a design of so many readings, which holds the first `members` of the arrays."""
        started = self._started(members, scoring)
        picks, changes = take_steps(started, self.layout, steps, size)
        chosen = np.arange(len(self.arrays)) < members
        sizes = np.empty(len(picks), np.int64)
        for step, pick in enumerate(picks.tolist()):
            chosen[pick] = not chosen[pick]
            size += started.images[pick] if chosen[pick] else -started.images[pick]
            sizes[step] = size
        history = 8 * len(picks) * len(self.layout.row_start) * len(self.layout.lanes)
        work["selection_bytes"] += len(picks) * (len(self.tables) * history + started.forms.nbytes)
        return Flips(picks, sizes, np.cumsum(changes))

    def chosen(self, members: int, picks: np.ndarray) -> np.ndarray:
        """Return the arrays that are in the design after these flips."""
        flipped = np.bincount(picks, minlength=len(self.arrays)) % 2 == 1
        return self.arrays[(np.arange(len(self.arrays)) < members) != flipped]
