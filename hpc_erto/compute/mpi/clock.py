"""The critical path: how long a run would take if each rank had a core of its own, measured on any number of cores.

A rank's clock runs with its CPU time, and stands still while it waits for others or sends to them. Where ranks meet,
all their clocks move on to the latest. Memory bandwidth and the network are left out.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class PathClock:
    """One rank's clock. It adds up the rank's threads, so it tells a time only where there is one."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start from zero."""
        self.collective_calls = 0
        self._not_worked = time.process_time()  # CPU seconds before the start, and in waiting since
        self._behind = 0.0  # seconds by which slower ranks have held this one up

    def worked(self) -> float:
        """Return this rank's CPU seconds, without its waiting."""
        return time.process_time() - self._not_worked

    def path(self) -> float:
        """Return the seconds of the longest chain of work, over all ranks, that has led here."""
        return self.worked() + self._behind

    def microseconds(self) -> int:
        """Return the path as a whole number, which travels with every message."""
        return round(1e6 * self.path())

    def move_on(self, microseconds: float) -> None:
        """Move on to the clock of the slowest rank."""
        self._behind += max(0.0, float(microseconds) / 1e6 - self.path())

    @contextmanager
    def in_collective_call(self) -> Iterator[None]:
        """Count the block as one call of MPI, and leave out its time."""
        self.collective_calls += 1
        start = time.process_time()
        try:
            yield
        finally:
            self._not_worked += time.process_time() - start


CLOCK = PathClock()
