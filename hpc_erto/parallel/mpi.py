"""Ranks over MPI: the only module that imports mpi4py."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import accumulate, groupby
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from hpc_erto.errors import InputError, Interrupted
from hpc_erto.parallel.clock import CLOCK
from hpc_erto.parallel.machine import require_shared_memory, shared_memory_room
from hpc_erto.parallel.meter import METER, allreduce_bytes
from hpc_erto.parallel.ranked import RANKED, best
from hpc_erto.parallel.ranks import NodeParts, Ranks, Task, Value, aligned
from hpc_erto.parallel.tickets import Tickets

_TESTS = 8  # of a request between two sleeps, since each takes a collective call only one step further


class MpiRanks(Ranks):
    """These are the ranks of an MPI communicator. `Ranks` describes the methods."""

    message_items = 2**27  # 1 GiB of float64, well under MPI's count limit of 2³¹

    def __init__(self, communicator: Any, node: Any = None) -> None:
        """`node` groups the ranks that share memory; by default, all that can."""
        self.communicator = communicator.Dup()
        self._failures = communicator.Dup()
        self._node = node if node is not None else communicator.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank, self.size = communicator.rank, communicator.size
        self.local_rank, self.local_size = self._node.rank, self._node.size
        self.library = library_name()
        self._leaders = communicator.Split(0 if self.local_rank == 0 else MPI.UNDEFINED)
        self._node_of = self.gather(self._node.bcast(self._leaders.rank if self.local_rank == 0 else None))
        self.node, self.nodes = self._node_of[self.rank], max(self._node_of) + 1
        self._windows: dict[int, Any] = {}
        self._tickets: Tickets | None = None
        self._teams: dict[int, MpiRanks] = {}  # by their count; MPI has only so many communicators

    def _wait(self, request: Any, patience: float = np.inf) -> bool:
        # A blocking MPI call spins, and takes the core from a rank or thread that has work to do.
        start = time.monotonic()
        while not any(request.Test() for _ in range(_TESTS)):
            waited = time.monotonic() - start
            if waited > patience:
                return False
            if waited > 1e-4:
                time.sleep(min(waited / 25, 1e-3))
        return True

    def _meet(self, communicator: Any) -> None:
        """Wait for the communicator's ranks, and take the latest of their clocks."""

        def latest(own: float) -> float:
            paths = np.array([own])
            self._wait(communicator.Iallreduce(MPI.IN_PLACE, paths, MPI.MAX))
            return float(paths[0])

        CLOCK.meet(latest)

    @contextmanager
    def _together(self) -> Iterator[None]:
        """Wait for the other ranks, and keep the block's blocking calls off the clock."""
        self.barrier()
        with CLOCK.stopped():
            yield

    def barrier(self) -> None:
        self._meet(self.communicator)

    def node_barrier(self) -> None:
        if self.local_size > 1:
            self._meet(self._node)

    def _work_through(self, work: Callable[[Task], Value], tasks: list[Task]) -> dict[int, Value]:
        # Of ranks that share cores, the first to run would take every task, and leave no critical path to measure.
        if self.local_size == 1 or not self.has_own_cores:
            return super()._work_through(work, tasks)
        self._tickets = self._tickets or Tickets(self._shared_on_node((2,), np.int64))
        return self._tickets.work_through(self.threads, work, tasks)

    def owning_node(self, number: int) -> int:
        return self._node_of[self.owner(number)]

    def apart(self) -> Ranks:
        alone = MpiRanks(self.communicator, MPI.COMM_SELF)
        alone.threads = self.threads
        return alone

    def team(self, count: int) -> Ranks:
        if count == 1:
            return self
        if count not in self._teams:
            self._teams[count] = MpiRanks(self.communicator.Split(self.node % count), self._node)
        team = self._teams[count]
        team.threads, team.has_own_cores, team._windows = self.threads, self.has_own_cores, self._windows
        return team

    def _pieces(self, array: np.ndarray) -> Iterator[np.ndarray]:
        flat = array.reshape(-1)
        for start in range(0, flat.size, self.message_items):
            yield flat[start : start + self.message_items]

    def publish(self, regions: list[np.ndarray]) -> None:
        if self.nodes == 1:
            return self.barrier()
        with self._together():
            for number, region in enumerate(regions if self.local_rank == 0 else []):
                message = np.ascontiguousarray(region)
                for piece in self._pieces(message):
                    self._leaders.Bcast(piece, root=self.owning_node(number))
                region[...] = message
                if self.owning_node(number) == self.node:
                    METER.bytes_sent += message.nbytes * (self.nodes - 1)
        self.barrier()

    def sum_nodes(self, array: np.ndarray) -> None:
        if self.nodes == 1:
            return self.barrier()
        with self._together():
            if self.local_rank == 0:
                for piece in self._pieces(array):
                    self._leaders.Allreduce(MPI.IN_PLACE, piece)
                METER.bytes_sent += allreduce_bytes(array.nbytes, self.nodes)
        self.barrier()

    def _exchange(self, parts: NodeParts, send: Callable[["_Message"], None]) -> None:
        """Have each node's first rank `send` the parts, in messages that keep to the count limit."""
        if self.nodes == 1:
            return
        with self._together():
            if self.local_rank == 0:
                numbers = np.cumsum([part.size for _, part in parts]) // self.message_items
                for _, group in groupby(zip(numbers, parts, strict=True), lambda numbered: numbered[0]):
                    send(_Message([part for _, part in group], self.nodes))
        self.barrier()

    def join_nodes(self, parts: NodeParts) -> None:
        def send(message: _Message) -> None:
            message.pack({self.node})
            self._leaders.Allgatherv(MPI.IN_PLACE, [message.values, (message.counts, message.starts)])
            message.unpack(set(range(self.nodes)) - {self.node})
            METER.bytes_sent += message.of_node(self.node).nbytes * (self.nodes - 1)

        self._exchange(parts, send)

    def sum_for_nodes(self, parts: NodeParts) -> None:
        def send(message: _Message) -> None:
            message.pack(set(range(self.nodes)))
            own = np.empty_like(message.of_node(self.node))
            self._leaders.Reduce_scatter(message.values, own, message.counts)
            message.of_node(self.node)[:] = own
            message.unpack({self.node})
            METER.bytes_sent += message.values.nbytes - own.nbytes

        self._exchange(parts, send)

    def broadcast(self, value: Value) -> Value:
        with self._together():
            return pkl5.Intracomm(self.communicator).bcast(value)  # pkl5 splits messages beyond the count limit

    def gather(self, value: Value) -> list[Value]:
        packed = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)  # here, so that packing and unpacking count as work
        with self._together():
            parts = self.communicator.allgather(packed)
        if self.nodes > 1 and self.local_rank == 0:
            from_here = (part for part, node in zip(parts, self._node_of, strict=True) if node == self.node)
            METER.bytes_sent += sum(map(len, from_here)) * (self.nodes - 1)
        return list(map(pickle.loads, parts))

    def gather_node(self, value: Value) -> list[Value]:
        self.node_barrier()
        with CLOCK.stopped():
            return self._node.allgather(value)

    def best(self, ranked: np.ndarray, count: int) -> np.ndarray:
        count = min(count, sum(self.gather(len(ranked))))
        if count == 0:
            return ranked
        padded = np.full(count, np.array((-np.inf, -1), RANKED))
        padded[: len(ranked)] = ranked

        def merge(incoming: Any, outgoing: Any, datatype: Any) -> None:
            merged = np.frombuffer(outgoing, RANKED)
            merged[:] = best(np.concatenate([np.frombuffer(incoming, RANKED), merged]), count)

        # One item holds the whole list, since MPI may split a message between items.
        whole = MPI.INT64_T.Create_contiguous(2 * count).Commit()
        operation = MPI.Op.Create(merge, commute=True)
        with CLOCK.stopped():
            self.communicator.Allreduce(MPI.IN_PLACE, [padded.view(np.int64), 1, whole], operation)
        operation.Free()
        whole.Free()
        return padded

    def shared(self, shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
        self.barrier()
        if self.local_size == 1:
            return super().shared(shape, dtype)
        return self._shared_on_node(shape, dtype)

    def _shared_on_node(self, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize + 64
        require_shared_memory(size, min(self.gather_node(shared_memory_room())))
        try:
            with CLOCK.stopped():
                window = MPI.Win.Allocate_shared(size if self.local_rank == 0 else 0, 1, comm=self._node)
        except MPI.Exception as error:
            raise InputError(
                f"MPI cannot share memory between a node's ranks ({error}); with Open MPI, set OMPI_MCA_osc=sm, "
                "or else run one rank on each node, with threads"
            ) from None
        array = aligned(np.frombuffer(window.Shared_query(0)[0], np.uint8), shape, dtype)
        np.array_split(array.reshape(-1), self.local_size)[self.local_rank][:] = 0
        self._windows[array.ctypes.data] = window
        self.node_barrier()
        return array

    def release(self, array: np.ndarray) -> None:
        with self._together():
            if self.local_size > 1:
                self._windows.pop(array.ctypes.data).Free()

    def release_all(self) -> None:
        with self._together():
            while self._windows:
                self._windows.popitem()[1].Free()
        for ranks in (self, *self._teams.values()):
            ranks._tickets = None

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        try:
            yield
        except (InputError, Interrupted) as error:
            # These normally reach every rank together, and then each returns in good order.
            if self._wait(self._failures.Ibarrier(), patience=20.0):
                self.release_all()
                raise
            _abort(f"error on rank {self.rank}: {error}\n", 2)
        except BaseException:
            _abort(traceback.format_exc(), 1)


class _Message:
    """A message has room for some parts of arrays, one node's after another's."""

    def __init__(self, parts: NodeParts, nodes: int) -> None:
        self._parts = sorted(parts, key=lambda part: part[0])
        self.counts = [sum(part.size for node, part in parts if node == own) for own in range(nodes)]
        self.starts = [0, *accumulate(self.counts[:-1])]
        self.values = np.empty(sum(self.counts), parts[0][1].dtype)

    def of_node(self, node: int) -> np.ndarray:
        """Return the room of one node's parts."""
        return self.values[self.starts[node] :][: self.counts[node]]

    def _rooms(self, nodes: set[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        ends = accumulate(part.size for _, part in self._parts)
        for (node, part), end in zip(self._parts, ends, strict=True):
            if node in nodes:
                yield part, self.values[end - part.size : end].reshape(part.shape)

    def pack(self, nodes: set[int]) -> None:
        """Copy these nodes' parts into the message."""
        for part, room in self._rooms(nodes):
            room[...] = part

    def unpack(self, nodes: set[int]) -> None:
        """Copy these nodes' parts out of the message."""
        for part, room in self._rooms(nodes):
            part[...] = room


def _abort(reason: str, status: int) -> None:
    """End every rank. The launcher needs a moment to pass the reason on, or it is lost with the rank."""
    print(reason, end="", file=sys.stderr, flush=True)
    time.sleep(0.5)
    MPI.COMM_WORLD.Abort(status)


def library_name() -> str:
    """Return the MPI library's name and version."""
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())


@cache
def world() -> MpiRanks:
    """Return the ranks of MPI_COMM_WORLD."""
    try:
        return MpiRanks(MPI.COMM_WORLD)
    except BaseException:  # the other ranks would wait for this one for ever
        _abort(traceback.format_exc(), 1)
        raise
