"""The communicator that everything else is handed. This class is its one-process case."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.parallel.threads import Threads, fair_share, own_cpus, pin

Task = TypeVar("Task")
Value = TypeVar("Value")


class Ranks:
    """Every method but `mine` and `owner` is collective."""

    rank, size = 0, 1
    local_rank, local_size = 0, 1
    library = "none"
    threads: Threads

    @contextmanager
    def working(self, threads: int | None = None) -> Iterator["Ranks"]:
        """Start the threads for one run; afterwards, end them and free the shared arrays."""
        cpus = own_cpus()
        neighbours = self.gather_node(cpus)
        threads = threads or fair_share(cpus, neighbours)
        if threads * self.local_size == len(cpus) and all(other == cpus for other in neighbours):
            pin(set(sorted(cpus)[self.local_rank * threads :][:threads]))  # unbound ranks that fill their CPUs
        self.threads = Threads(threads)
        try:
            yield self
            self.release_all()  # collective, so not after an exception, which may be this rank's alone
        finally:
            self.threads.close()
            pin(cpus)

    def mine(self, tasks: Sequence[Task]) -> list[Task]:
        return [task for number, task in enumerate(tasks) if self.owner(number) == self.rank]

    def owner(self, number: int) -> int:
        # Dealt back and forth, which balances tasks whose cost falls steadily, like the rows of a triangle.
        lap, seat = divmod(number, self.size)
        return self.size - 1 - seat if lap % 2 else seat

    def map(self, work: Callable[[Task], Value], tasks: Sequence[Task]) -> list[Value]:
        """Divide tasks among ranks and threads, and give every rank all the values."""
        values = [iter(done) for done in self.gather(self.threads.map(work, self.mine(tasks)))]
        return [next(values[self.owner(number)]) for number in range(len(tasks))]

    def fill(self, work: Callable[[Task], Any], tasks: Sequence[Task], region: Callable[[Task], np.ndarray]) -> None:
        """Divide tasks among ranks and threads. Each writes its `region` of a shared array, which all then see."""
        self.barrier()
        self.threads.map(work, self.mine(tasks))
        self.publish([region(task) for task in tasks])

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Run `work` on rank 0, and give every rank its value or its InputError."""
        value: Any = None
        error = None
        if self.rank == 0:
            try:
                value = work()
            except InputError as raised:
                error = raised
        value, error = self.broadcast((value, error))
        if error is not None:
            raise error
        return value

    def barrier(self) -> None:
        """Wait for the other ranks."""

    def publish(self, regions: list[np.ndarray]) -> None:
        """Show every node the regions of shared arrays, each written by its `owner`."""

    def sum_nodes(self, array: np.ndarray) -> None:
        """Add up, in place, the copies of a shared array that the nodes hold."""

    def broadcast(self, value: Value) -> Value:
        return value

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        return [value]

    def gather_node(self, value: Value) -> list[Value]:
        return [value]

    def best(self, ranked: np.ndarray, count: int) -> np.ndarray:
        """Merge each rank's `count` best arrays."""
        return ranked

    def shared(self, shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
        """Zeros that the ranks of a node hold once between them."""
        return aligned(np.zeros(int(np.prod(shape)) * 8 + 64, np.uint8), shape, dtype)

    def release(self, array: np.ndarray) -> None:
        """Free a shared array, which no rank may touch again."""

    def release_all(self) -> None:
        """Free every shared array."""

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """Make an exception on one rank end them all, instead of leaving the others waiting."""
        yield


def aligned(memory: np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array of 8-byte items within `memory`, starting on a cache line."""
    start = -memory.ctypes.data % 64
    return memory[start : start + int(np.prod(shape)) * 8].view(dtype).reshape(shape)
