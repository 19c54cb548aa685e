"""Everything that changes while a search runs."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hpc_erto.survey.arrays import stack

DONE = "done"


@dataclass(frozen=True, eq=False)
class State:
    """A state is what a checkpoint holds. A method is a function from one state to the next."""

    chosen: np.ndarray  # the first array of each chosen mirror group, without the base
    banned: np.ndarray  # bool by electrode: given up to meet a cap
    phase: str = "grow"
    round: int = 0
    counters: dict[str, float] = field(default_factory=dict)  # the method's own
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # measurements, S_r, electrodes used
    commands: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # by chosen array, in multichannel designs
    trail: np.ndarray = field(default_factory=lambda: stack([]))  # the engine's, end to end; in checkpoints only
    trail_sizes: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    dipole_scores: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))  # the sampler's; likewise

    @property
    def by_tables(self) -> bool:
        """Return whether the state was reached through pair tables, as every state of format version 1 was."""
        return "turn" not in self.counters

    def then(self, **changes: Any) -> "State":
        """Return the state with these fields changed."""
        return replace(self, **changes)

    def counting(self, **counters: float) -> "State":
        """Return the state with these counters set."""
        return replace(self, counters=self.counters | counters)

    def command_arrays(self) -> list[np.ndarray]:
        """Return the (links, 4) arrays of each chosen command."""
        starts = np.flatnonzero(np.diff(self.commands, prepend=-1)).tolist()
        return [self.chosen[start:stop] for start, stop in pairwise([*starts, len(self.chosen)])]

    def holding(self, commands: list[np.ndarray]) -> "State":
        """Return the state with these commands as the chosen ones."""
        numbers = np.repeat(np.arange(len(commands)), np.array(list(map(len, commands)), int))
        return replace(self, chosen=stack(commands), commands=numbers)

    def with_trail(self, designs: list[np.ndarray]) -> "State":
        """Return the state with the lists of arrays that its engine has gone through."""
        return replace(self, trail=stack(designs), trail_sizes=np.array([len(design) for design in designs], int))

    def trail_designs(self) -> list[np.ndarray]:
        """Return the lists of arrays that `with_trail` was given."""
        return np.split(self.trail, np.cumsum(self.trail_sizes))[:-1]
