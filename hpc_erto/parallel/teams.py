"""Teams of whole nodes, for tasks that need nothing of one another, such as scenarios and a trial's models."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_erto.errors import NOTES, InputError, Interrupted, recorded_notes
from hpc_erto.parallel.ranks import Ranks, Value

ELSEWHERE: Any = None
"""Stands for a large array that only another team holds."""


def team_count(tasks: int, nodes: int) -> int:
    """Return the most teams with which no node has over a third more than an even share of the work."""
    counts = range(1, min(tasks, nodes) + 1)
    return max(count for count in counts if 3 * -(-tasks // count) * nodes <= 4 * tasks * (nodes // count))


class Teams:
    """These are a run's nodes in teams, to which some tasks are dealt in turn. Every rank must call the methods."""

    def __init__(self, everyone: Ranks, tasks: int) -> None:
        self._everyone, self.tasks, self.count = everyone, tasks, team_count(tasks, everyone.nodes)
        self.ranks = everyone.team(self.count)  # of this rank's team
        self.own = range(everyone.node % self.count, tasks, self.count)  # the numbers of its tasks

    def map(self, work: Callable[[int], Value], sent: Callable[[Value], Value] = lambda value: value) -> list[Value]:
        """Have each team's ranks do its tasks together, and give every rank all the values, or else a team's error.

        Other teams get only what `sent` makes of a value. Rank 0, which alone prints, repeats their notes.
        """
        if self.count == 1:
            return list(map(work, self.own))
        own, failure = {}, None
        with recorded_notes(printed=True) as notes:
            try:
                own = {number: work(number) for number in self.own}
            except (InputError, Interrupted) as error:
                failure = error
        report = {number: sent(value) for number, value in own.items() if self.ranks.rank == 0}
        unheard = notes if self.ranks.rank == 0 and self._everyone.rank > 0 else []
        values: dict[int, Value] = {}
        for theirs, raised, said in self._everyone.gather((report, failure, unheard)):
            for note in said if self._everyone.rank == 0 else []:
                NOTES.warning("%s", note)
            if raised is not None:
                raise raised
            values |= theirs
        return [(values | own)[number] for number in range(self.tasks)]

    def join(self, by_task: np.ndarray) -> None:
        """Give every node all of a shared (tasks, any) array, of which each team's first node has its own tasks'."""
        if self.count > 1:
            self._everyone.join_nodes([(number % self.count, part) for number, part in enumerate(by_task)])
