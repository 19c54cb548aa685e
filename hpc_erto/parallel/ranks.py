"""The communicator that everything else is handed. This class is its one-process case."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.parallel.clock import CLOCK
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.threads import Threads, fair_share, own_cpus, pin

Task = TypeVar("Task")
Value = TypeVar("Value")
NodeParts = list[tuple[int, np.ndarray]]
"""Views of shared arrays of one type, each with the number of a node."""


class Ranks:
    """These are the processes of a run. Every rank must call each method but those that only tell whose a task is."""

    rank, size = 0, 1
    local_rank, local_size = 0, 1
    node, nodes = 0, 1
    library = "none"
    communicator: Any = None  # mpi4py's, for libraries that use MPI themselves
    threads: Threads
    has_own_cores = False  # the node has a core for each thread of each rank
    _dealt = 0

    @contextmanager
    def working(self, threads: int | None = None) -> Iterator["Ranks"]:
        """Start the threads for one run; afterwards, end them and free the shared arrays."""
        cpus = own_cpus()
        neighbours = self.gather_node(cpus)
        threads = threads or fair_share(cpus, neighbours)
        if threads * self.local_size == len(cpus) and all(other == cpus for other in neighbours):
            pin(set(sorted(cpus)[self.local_rank * threads :][:threads]))  # unbound ranks that fill their CPUs
        self.threads = Threads(threads)
        self.has_own_cores = sum(self.gather_node(threads)) <= len(set().union(*neighbours))
        METER.reset()
        CLOCK.reset()
        try:
            yield self
            self.release_all()  # collective, so not after an exception, which may be this rank's alone
        finally:
            self.threads.close()
            pin(cpus)

    def mine(self, tasks: Collection[Task]) -> list[Task]:
        """Return the tasks that are dealt to this rank."""
        return [task for number, task in enumerate(tasks) if self.owner(number) == self.rank]

    def owner(self, number: int) -> int:
        """Return the rank to which the task of that number is dealt."""
        return deal(number, self.size)

    def owning_node(self, number: int) -> int:
        """Return the node of the rank to which the task of that number is dealt."""
        return 0

    def node_shares(self, count: int) -> list[slice]:
        """Return each node's part of so many items."""
        return [slice(count * node // self.nodes, count * (node + 1) // self.nodes) for node in range(self.nodes)]

    def node_share(self, count: int) -> slice:
        """Return this node's part of so many items."""
        return self.node_shares(count)[self.node]

    def on_node(self, work: Callable[[Task], Value], tasks: Collection[Task], wait: bool = True) -> dict[int, Value]:
        """Divide a node's own tasks among its ranks and threads. Returns this rank's values, by task number.

        The ranks `wait` for one another first, which they need not if none can still be using what the tasks write.
        Which rank runs a task may differ from run to run.
        """
        if wait:
            self.node_barrier()
        values = self._work_through(work, list(tasks))
        self.node_barrier()
        return values

    def _work_through(self, work: Callable[[Task], Value], tasks: list[Task]) -> dict[int, Value]:
        """Each deal starts where the last one ended, so that no rank always gets the odd task."""
        seat = (self.local_rank - self._dealt) % self.local_size
        self._dealt += len(tasks)
        own = [number for number in range(len(tasks)) if deal(number, self.local_size) == seat]
        values = self.threads.map(work, [tasks[number] for number in own], lend_threads=False)
        return dict(zip(own, values, strict=True))

    def apart(self) -> "Ranks":
        """Return the same ranks, each as a node of its own: for what they cannot share, such as a GPU's memory."""
        return self

    def team(self, count: int) -> "Ranks":
        """Return the ranks of this rank's team, when the nodes are dealt to so many teams in turn."""
        return self

    def map(self, work: Callable[[Task], Value], tasks: Collection[Task]) -> list[Value]:
        """Divide tasks among ranks and threads, and give every rank all the values."""
        values = [iter(done) for done in self.gather(self.threads.map(work, self.mine(tasks)))]
        return [next(values[self.owner(number)]) for number in range(len(tasks))]

    def fill(self, work: Callable[[Task], Any], tasks: Collection[Task], region: Callable[[Task], np.ndarray]) -> None:
        """Divide tasks among ranks and threads. Each writes its `region` of a shared array, which all then see."""
        self.barrier()
        self.threads.map(work, self.mine(tasks))
        self.publish([region(task) for task in tasks])

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Run `work` on rank 0, and give every rank its value or its InputError."""
        value: Any = None
        error = None
        if self.rank == 0:
            before = METER.flops
            try:
                value = work()
            except InputError as raised:
                error = raised
            METER.flops_alone += METER.flops - before
        value, error = self.broadcast((value, error))
        if error is not None:
            raise error
        return value

    def barrier(self) -> None:
        """Wait for the other ranks."""

    def node_barrier(self) -> None:
        """Wait for the other ranks of this node."""

    def publish(self, regions: list[np.ndarray]) -> None:
        """Show every node the regions of shared arrays, each written by its `owner`."""

    def sum_nodes(self, array: np.ndarray) -> None:
        """Add up, in place, the copies of a shared array that the nodes hold."""

    def join_nodes(self, parts: NodeParts) -> None:
        """Give every node each part as its own node has written it. That sends half of what a sum would."""

    def sum_for_nodes(self, parts: NodeParts) -> None:
        """Add up the nodes' copies of each part on its own node alone. That sends half of what a sum for all would."""

    def broadcast(self, value: Value) -> Value:
        """Return rank 0's value on every rank."""
        return value

    def gather(self, value: Value) -> list[Value]:
        """Return every rank's value, on every rank."""
        return [value]

    def gather_node(self, value: Value) -> list[Value]:
        """Return the values of this node's ranks."""
        return [value]

    def best(self, ranked: np.ndarray, count: int) -> np.ndarray:
        """Merge each rank's `count` best arrays."""
        return ranked

    def shared(self, shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
        """Return zeros that the ranks of a node hold once between them."""
        return aligned(np.zeros(int(np.prod(shape)) * np.dtype(dtype).itemsize + 64, np.uint8), shape, dtype)

    def release(self, array: np.ndarray) -> None:
        """Free a shared array, which no rank may touch again."""

    def release_all(self) -> None:
        """Free every shared array."""

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """Make an exception on one rank end them all, instead of leaving the others waiting."""
        yield


class OneThread(Ranks):
    """This stands in for the ranks within one thread's task, whose work is too small to divide further."""

    def on_node(self, work: Callable[[Task], Value], tasks: Collection[Task], wait: bool = True) -> dict[int, Value]:
        """Run the tasks in turn, and return their values by task number."""
        return dict(enumerate(map(work, tasks)))


def deal(number: int, players: int) -> int:
    """Return the player of a task. Dealing back and forth balances tasks whose cost falls, like a triangle's rows."""
    lap, seat = divmod(number, players)
    return players - 1 - seat if lap % 2 else seat


def aligned(memory: np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return an array within `memory`, starting on a cache line."""
    start = -memory.ctypes.data % 64
    return memory[start : start + int(np.prod(shape)) * np.dtype(dtype).itemsize].view(dtype).reshape(shape)
