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
    engine: str = "tables"  # that has led here
    phase: str = "grow"
    round: int = 0
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # measurements, S_r, electrodes used
    commands: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # by chosen array, in multichannel designs
    unstable: bool = False  # too few candidates were stable, so the search has begun again with all
    # What the search has settled on, where the budget is a wanted S_r or a time.
    budget: int = 0  # readings
    margin: float = 0.0  # by which the subspace's S_r must exceed the wanted one
    injections: int | None = None
    exhausted: bool = False  # no candidate is left for more
    # How far the method has come.
    exchanges: int = 0  # rounds of exchanging single arrays
    swaps: int = 0  # commands whose places have been offered to better ones
    sorted_at: float = 0.0  # the quality at which they were last sorted by worth
    switched: bool = False  # a method of two stages is in its second
    sweeps: int = 0  # in which a cap's electrodes have moved
    placed: bool = False  # a cap's electrodes are chosen
    # What the pairs engine's sampler has learnt; in checkpoints only.
    turn: int = 0
    dipole_scores: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))

    def then(self, **changes: Any) -> "State":
        """Return the state with these fields changed."""
        return replace(self, **changes)

    def growing_again(self) -> "State":
        """Return the state about to grow towards a budget that is not yet settled."""
        return self.then(phase="grow", budget=0, injections=None, exhausted=False)

    def command_arrays(self) -> list[np.ndarray]:
        """Return the (links, 4) arrays of each chosen command."""
        starts = np.flatnonzero(np.diff(self.commands, prepend=-1)).tolist()
        return [self.chosen[start:stop] for start, stop in pairwise([*starts, len(self.chosen)])]

    def holding(self, commands: list[np.ndarray]) -> "State":
        """Return the state with these commands as the chosen ones."""
        numbers = np.repeat(np.arange(len(commands)), np.array(list(map(len, commands)), int))
        return replace(self, chosen=stack(commands), commands=numbers)
