"""Tasks that a node's ranks take as they become free, so that a core which is slow for a while holds no other up."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpc_erto.parallel.jit import kernel
from hpc_erto.parallel.simd import atomic_add
from hpc_erto.parallel.threads import Threads

Task = TypeVar("Task")
Value = TypeVar("Value")


@kernel
def _next_ticket(counters: np.ndarray, which: int) -> int:
    return atomic_add(counters, which, 1)


class Tickets:
    """Tickets number the tasks of one step after another. The ranks must meet at the end of each step."""

    def __init__(self, counters: np.ndarray) -> None:
        """`counters` are two shared zeros of type int64. Steps use them in turn."""
        self._counters, self._steps = counters, 0

    def work_through(self, threads: Threads, work: Callable[[Task], Value], tasks: list[Task]) -> dict[int, Value]:
        """Take tasks until none is left, and return this rank's values by task number."""
        self._steps += 1
        self._counters[(self._steps + 1) % 2] = 0  # for the next step, which cannot begin before this rank ends this
        values = {}

        def take_tasks(_: int) -> None:
            while (number := _next_ticket(self._counters, self._steps % 2)) < len(tasks):
                values[number] = work(tasks[number])

        threads.map(take_tasks, range(threads.count), lend_threads=False)
        return values
