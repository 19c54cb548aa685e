"""A search: its engine, its goal, and what follows from a state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_erto.compute.kernels.tables import BANNED, Scoring
from hpc_erto.errors import InputError
from hpc_erto.search.engine import Engine
from hpc_erto.search.goal import Goal
from hpc_erto.search.state import State
from hpc_erto.search.tables.engine import TableEngine
from hpc_erto.survey.arrays import stack


class CandidatesExhausted(InputError):
    """A search has no candidate left to fill its budget with."""


@dataclass(frozen=True, eq=False)
class Search:
    """A search holds what stays fixed while a method runs. Its arrays are (n, 4), one of each mirror group."""

    engine: Engine
    goal: Goal
    base: np.ndarray  # first arrays of the mirror groups that stay in the design
    points: np.ndarray  # Layout.points
    seconds: Callable[[State], float]  # that the base and a state's commands take, with their reciprocals
    admits: Callable[[np.ndarray], np.ndarray]  # flags the (n, 4) arrays that are candidates which the engine can score
    memo: dict[str, Any] = field(default_factory=dict)  # costly things that follow from the above

    @property
    def tables(self) -> TableEngine:
        """Return the engine, for the methods that rank every candidate."""
        assert isinstance(self.engine, TableEngine)
        return self.engine

    def start(self) -> State:
        """Return the state before the first round."""
        return State(stack([]), np.zeros(len(self.points), bool), self.engine.name)

    def design(self, state: State) -> np.ndarray:
        """Return the base and the chosen arrays."""
        return stack([self.base, state.chosen])

    def size(self, arrays: np.ndarray) -> int:
        """Return the readings in these arrays, mirror images included."""
        return int(self.engine.symmetry.images(arrays).sum())

    def budget(self, state: State) -> int:
        """Return the readings allowed; for a wanted S_r, all candidates until a size has been settled on."""
        if state.budget:
            return state.budget
        return self.goal.budget.measurements if self.goal.budget.by_measurements else self.engine.problem.candidates

    def injections(self, state: State) -> int:
        """Return the commands to design besides the base. Under a budget of minutes, the search settles on them."""
        return self.goal.budget.injections if state.injections is None else state.injections

    def wanted(self, state: State) -> float:
        """Return the S_r to reach in the subspace; it is infinite for any other budget."""
        return self.goal.budget.quality + state.margin

    def used(self, arrays: np.ndarray) -> np.ndarray:
        """Return a flag for each electrode that the arrays or their images use. The remotes always count as used."""
        used = np.zeros(len(self.points), bool)
        used[self.engine.symmetry.electrodes[:, np.unique(arrays)]] = used[-2:] = True
        return used

    def scoring(self, state: State, settled: bool = False) -> Scoring:
        """Return the scoring for the electrodes that are in use. If `settled`, no new ones are allowed at all."""
        new = ~self.used(self.design(state))
        status = np.where(state.banned | (new & settled), BANNED, new).astype(np.int64)
        return Scoring(status, (1.0 + np.arange(5)) ** -self.goal.electrode_penalty, 1.0)

    def point(self, arrays: np.ndarray, quality: float) -> list[float]:
        """Return a row of the history: the readings, the quality and the electrodes used."""
        return [self.size(arrays), quality, self.used(arrays).sum() - 2]

    def exhausted(self, state: State) -> CandidatesExhausted:
        """Return the error for a search that has run out of candidates."""
        limited = " on the electrodes that design.max_electrodes leaves" if state.banned.any() else ""
        return CandidatesExhausted(
            f"method '{self.goal.method}' ran out of candidates{limited} at "
            f"{self.size(self.design(state)):,} measurements; lower the budget, or widen the candidates"
        )
