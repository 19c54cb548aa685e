"""Teams of ranks, for tasks that need nothing of one another: scenarios, a trial's models and factorisations."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.threads import Value
from hpc_erto.errors import NOTES, InputError, Interrupted, recorded_notes

ELSEWHERE: Any = None
"""Stands for a large array that only another team holds."""


def team_count(tasks: int, ranks: int) -> int:
    """Return the most teams with which no rank has over a third more than an even share of the work."""
    counts = range(1, min(max(1, tasks), ranks) + 1)
    return max(count for count in counts if 3 * -(-tasks // count) * ranks <= 4 * tasks * (ranks // count))


class Teams:
    """A run's ranks in teams, to which some tasks are dealt in turn. Every rank must call the methods."""

    def __init__(self, everyone: Ranks, tasks: int) -> None:
        self.everyone = everyone
        self.tasks = tasks
        self.count = team_count(tasks, everyone.size)
        self.ranks = everyone.team(self.count)  # of this rank's team
        self.own = range(everyone.rank * self.count // everyone.size, tasks, self.count)  # the numbers of its tasks

    def map(self, work: Callable[[int], Value], sent: Callable[[Value], Value] = lambda value: value) -> list[Value]:
        """Have each team's ranks do its tasks together, and give every rank all the values, or else a team's error.

        Other teams get only what `sent` makes of a value. Rank 0, which alone prints, repeats their notes.
        """
        if self.count == 1:
            return list(map(work, self.own))
        own = {}
        failure = None
        with recorded_notes(printed=True) as notes:
            try:
                own = {number: work(number) for number in self.own}
            except (InputError, Interrupted) as error:
                failure = error
        report = {number: sent(value) for number, value in own.items() if self.ranks.rank == 0}
        unheard = notes if self.ranks.rank == 0 and self.everyone.rank > 0 else []
        values: dict[int, Value] = {}
        for theirs, raised, said in self.everyone.gather((report, failure, unheard)):
            for note in said if self.everyone.rank == 0 else []:
                NOTES.warning("%s", note)
            if raised is not None:
                raise raised
            values |= theirs
        return [(values | own)[number] for number in range(self.tasks)]

    def total(self, own: float) -> float:
        """Return the sum of each team's number, with the same digits on every rank."""
        numbers = np.zeros(self.everyone.size)
        numbers[self.everyone.rank] = own if self.ranks.rank == 0 else 0.0
        return float(self.everyone.sum(numbers).sum())

    def stack(self, own: np.ndarray) -> np.ndarray:
        """Return a (tasks, any) array, from each team's rows for its own tasks."""
        if self.count == 1:
            return own
        teams = np.arange(self.everyone.size) * self.count // self.everyone.size
        dealt = np.arange(self.tasks) % self.count
        rows = np.where(np.diff(teams, prepend=-1), np.bincount(dealt)[teams], 0)  # a team's first rank sends them
        stacked = self.everyone.stack(own[: rows[self.everyone.rank]], np.cumsum([0, *rows]))
        return stacked if self.count == self.tasks else stacked[np.argsort(np.argsort(dealt, kind="stable"))]
