"""The ranks that the mathematics is handed. This class is their one-process case, and says what each method does."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpc_erto.compute.arrays import Array, ArrayModule, namespace
from hpc_erto.compute.batches import each
from hpc_erto.compute.mpi.clock import CLOCK
from hpc_erto.compute.threads import Task, Value, fair_share, own_cpus, pin, usable_cpus, using_threads
from hpc_erto.errors import InputError


class Ranks:
    """The processes of a run, numbered node by node. All must call a method, unless it only tells whose a task is."""

    rank = 0
    size = 1
    local_rank = 0
    local_size = 1
    node = 0
    nodes = 1
    library = "none"
    communicator: Any = None  # mpi4py's, for libraries that use MPI themselves

    @contextmanager
    def working(self, threads: int | None = None) -> Iterator["Ranks"]:
        """Start each rank's threads for one run."""
        given = own_cpus()
        cpus = usable_cpus()
        neighbours = self.neighbours(np).gather(cpus)
        threads = threads or fair_share(cpus, neighbours)
        if threads * self.local_size == len(cpus) and all(other == cpus for other in neighbours):
            cpus = set(sorted(cpus)[self.local_rank * threads :][:threads])  # unbound ranks that fill their CPUs
        pin(cpus)
        CLOCK.reset()
        try:
            with using_threads(threads):
                yield self
        finally:
            pin(given)

    def cuts(self, count: int, costs: np.ndarray | None = None) -> np.ndarray:
        """Return where each rank's run of so many items starts, and the end. Runs cost alike."""
        if costs is None or not count:
            return count * np.arange(self.size + 1) // self.size
        middles = (np.cumsum(costs) - costs / 2) / costs.sum()
        return np.append(middles.searchsorted(np.arange(self.size) / self.size), count)

    def share(self, count: int, costs: np.ndarray | None = None) -> slice:
        """Return this rank's run of so many items."""
        return slice(*self.cuts(count, costs)[self.rank : self.rank + 2].tolist())

    def mine(self, tasks: Collection[Task]) -> list[Task]:
        """Return the tasks that are dealt to this rank."""
        return [task for number, task in enumerate(tasks) if _dealt_to(number, self.size) == self.rank]

    def map(self, work: Callable[[Task], Value], tasks: Collection[Task], xp: ArrayModule = np) -> list[Value]:
        """Deal out tasks on arrays of this module, and give every rank all the values, or else one's InputError."""
        values = [iter(_unless_failed(done)) for done in self.gather(_tried(lambda: each(xp, work, self.mine(tasks))))]
        return [next(values[_dealt_to(number, self.size)]) for number in range(len(tasks))]

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Run `work` on rank 0, and give every rank its value or its InputError."""
        return _unless_failed(self.broadcast(_tried(work) if self.rank == 0 else None))

    def sum(self, array: Array) -> Array:
        """Return the sum of the ranks' arrays, which may overwrite them."""
        return array

    def sum_shared(self, array: np.ndarray) -> None:
        """Wait until all have added to a `shared` array on the host, and then add up the nodes' copies in place."""

    def largest(self, *numbers: int) -> list[int]:
        """Return the largest of the ranks' values for each of these whole numbers."""
        return list(numbers)

    def stack(self, own: Array, cuts: np.ndarray | int) -> Array:
        """Return all the rows of an array, from each rank's `share`. `cuts` is their number, or the ranks' `cuts`."""
        return own

    def best(self, ranked: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` best of all ranks' RANKED items, from the best of each."""
        return ranked

    def broadcast(self, value: Value) -> Value:
        """Return rank 0's value on every rank."""
        return value

    def gather(self, value: Value) -> list[Value]:
        """Return every rank's value, on every rank."""
        return [value]

    def barrier(self) -> None:
        """Wait for the other ranks."""

    def neighbours(self, xp: ArrayModule) -> "Ranks":
        """Return the ranks that share this one's memory for arrays of that module: its node's, or for a GPU none."""
        return self

    def team(self, count: int) -> "Ranks":
        """Return this rank's team, when the ranks split into so many even runs."""
        return self

    def shared(self, xp: ArrayModule, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
        """Return zeros that `neighbours` hold once between them. They are freed as any array is."""
        if xp is not np:
            return xp.zeros(shape, dtype)
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        memory = np.zeros(size + 64, np.uint8)
        return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)  # from the start of a cache line

    @contextmanager
    def filling(self, array: Array, costs: np.ndarray | None = None) -> Iterator[slice]:
        """Give the rows of a `shared` array that this rank is to write. After the block, every rank sees them all.

        No rank may still be reading what the rows held.
        """
        yield self.share(len(array), costs)
        self._join(array, self.cuts(len(array), costs))

    def concatenate(self, own: Array) -> Array:
        """Return the ranks' arrays one after another, as a `shared` array."""
        if self.size == 1:
            return own
        cuts = np.cumsum([0, *self.gather(len(own))])
        whole = self.shared(namespace(own), (int(cuts[-1]), *own.shape[1:]), own.dtype)
        whole[int(cuts[self.rank]) : int(cuts[self.rank + 1])] = own
        self._join(whole, cuts)
        return whole

    def _join(self, array: Array, cuts: np.ndarray) -> None:
        """Show every rank the rows that each has written, from its cut to the next."""

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """Make an exception on one rank end them all, instead of leaving the others waiting."""
        yield


ALONE = Ranks()
"""One rank by itself, for work that it does without a word to any other."""


def _tried(work: Callable[[], Value]) -> Value | InputError:
    try:
        return work()
    except InputError as error:
        return error


def _unless_failed(value: Any) -> Any:
    if isinstance(value, InputError):
        raise value
    return value


def _dealt_to(number: int, ranks: int) -> int:
    """Return the rank of a task. Dealing back and forth balances tasks whose cost falls."""
    lap, seat = divmod(number, ranks)
    return ranks - 1 - seat if lap % 2 else seat
