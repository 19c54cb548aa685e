"""Exact one-at-a-time adding and dropping among a round's best candidates, on rank 0."""

import numpy as np

from hpc_erto.search.engine import Engine
from hpc_erto.search.tables import pool_kernels

# Longer rounds need fewer tables, and their steps cost more and pick from a staler pool.
_FEWEST_STEPS, _ROUNDS_AIMED_AT = 160, 36
_SHARES_OF_BALANCE = (0.17, 0.35)  # of the length at which a round's steps cost as much as its tables


def steps_per_round(rows: float, rank: float, groups: float) -> int:
    """For a budget of so many mirror groups.

    Each step reads all the round's earlier ones, on rank 0 alone, while new tables are divided among all
    ranks. So a round stops well before its steps cost as much as the tables.
    """
    balanced = np.sqrt(rows * rank)
    fewest, most = (share * balanced for share in _SHARES_OF_BALANCE)
    return max(_FEWEST_STEPS, int(np.clip(groups / _ROUNDS_AIMED_AT, fewest, most)))


class Pool:
    """`changes[i]` is what flipping array i, into the design or out of it, would do to S_r."""

    def __init__(self, engine: Engine, members: np.ndarray, outsiders: np.ndarray, steps: int) -> None:
        self._tables, self._index, self._work = engine.tables, engine.sensitivities.index, engine.work
        blocks, rows = engine.blocks, len(self._index.row_start)
        self.arrays = np.concatenate([members, outsiders])
        self.images = engine.symmetry.images(self.arrays)
        self.chosen = np.arange(len(self.arrays)) < len(members)
        self.steps_left, self._step = steps, 0
        self._codes = engine.sensitivities.codes(self.arrays)
        self._offsets = ((self._codes >> 2) * blocks + (self._codes & 3)) * np.int32(2 * blocks)
        self._variances = np.where(self.chosen, -1, 1) * engine.sensitivities.deviations(self.arrays) ** 2 / self.images
        self._forms = self._tables.forms(self.arrays)
        self.changes = (self._forms[:, 1] / (self._variances[:, None] + self._forms[:, 0])).sum(axis=1)
        self._history = np.zeros((steps + 1, 2, -(-rows * blocks // 4) * 4))
        self._alphas, self._factors = np.zeros((steps + 1, blocks)), np.zeros((steps + 1, 12))
        self._by_code = np.zeros(rows * blocks * 2 * blocks)

    def flip(self, i: int) -> float:
        """Add array i, or drop it if it is chosen. Returns the change in S_r."""
        change, step, index, codes = float(self.changes[i]), self._step, self._index, self._codes[i]
        self._tables.column(codes, self._history[step])
        pool_kernels.correct_column(self._history, self._alphas, step, index, codes, self._factors)
        pool_kernels.finish_step(self._history, self._alphas, step, index, codes, self._variances[i], self._by_code)
        self._variances[i] *= -1
        self.chosen[i] = not self.chosen[i]
        pool_kernels.update_pool(
            self._by_code, self._alphas[step], self._offsets, self._variances, self._forms, self.changes, index.lanes
        )
        self._work["selection_bytes"] += self._history[: step + 1].nbytes + self._forms.nbytes + self._offsets.nbytes
        self._step += 1
        self.steps_left -= 1
        return change
