"""Ranks over MPI. Messages pass through the hosts, so MPI need not know CUDA, and each carries its sender's clock."""

import mmap
import pickle
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_erto.compute.arrays import Array, ArrayModule, beside, namespace, to_host
from hpc_erto.compute.batches import spans
from hpc_erto.compute.machine import SHARED_MEMORY, require_shared_memory, shared_memory_room
from hpc_erto.compute.mpi.clock import CLOCK
from hpc_erto.compute.mpi.ranked import RANKED, best
from hpc_erto.compute.mpi.ranks import ALONE, Ranks
from hpc_erto.compute.threads import Value
from hpc_erto.errors import InputError, Interrupted

_TESTS = 32  # of a request between two sleeps, since each takes a collective call only one step further
_LONG = 2**23  # bytes
_SHORT = 1024  # bytes of a pickle that travel with its length, and so need no second call


def _has_ended(request: Any, patience: float) -> bool:
    """Wait for a request, asleep. A blocking call would spin, and take the core from a rank that has work to do."""
    start = time.monotonic()
    while not any(request.Test() for _ in range(_TESTS)):
        waited = time.monotonic() - start
        if waited > patience:
            return False
        if waited > 1e-4:
            time.sleep(min(waited / 25, 1e-3))
    return True


def _call(begin: Callable[..., Any], *arguments: Any) -> None:
    with CLOCK.in_collective_call():
        _has_ended(begin(*arguments), np.inf)


class MpiRanks(Ranks):
    """The ranks of an MPI communicator. `Ranks` describes the methods."""

    message_bytes = 2**25  # far below MPI's limit of 2³¹ items, so that a message's copy costs little memory

    def __init__(self, communicator: Any, nodes: list[int]) -> None:
        """`nodes` numbers each rank's node, in rising order."""
        self.communicator = communicator
        self.rank = communicator.rank
        self.size = communicator.size
        self.library = library_name()
        self._nodes = np.unique(nodes, return_inverse=True)[1]
        self.node = int(self._nodes[self.rank])
        self.nodes = int(self._nodes[-1]) + 1
        self.local_rank = self.rank - int(self._nodes.searchsorted(self.node))
        self.local_size = int((self._nodes == self.node).sum())
        self._groups: dict[bytes, Ranks] = {}  # kept, as MPI has only so many communicators

    @classmethod
    def of(cls, communicator: Any, host: int) -> "MpiRanks":
        """Return a communicator's ranks, numbered node by node. Those that give the same `host` share memory."""
        hosts = communicator.allgather(host)
        nodes = [hosts.index(each) for each in hosts]
        return cls(communicator.Split(0, nodes[communicator.rank]), sorted(nodes))

    def _group(self, colours: np.ndarray) -> Ranks:
        """Return the ranks that have this one's colour."""
        if colours.tobytes() not in self._groups:
            self.barrier()
            with CLOCK.in_collective_call():
                part = self.communicator.Split(int(colours[self.rank]))
            nodes = self._nodes[colours == colours[self.rank]].tolist()
            self._groups[colours.tobytes()] = MpiRanks(part, nodes) if len(nodes) > 1 else ALONE
        return self._groups[colours.tobytes()]

    def neighbours(self, xp: ArrayModule) -> Ranks:
        if xp is not np:
            return ALONE
        return self if self.nodes == 1 else self._group(self._nodes)

    def team(self, count: int) -> Ranks:
        if count in (1, self.size):
            return self if count == 1 else ALONE
        return self._group(np.arange(self.size) * count // self.size)

    def largest(self, *numbers: int) -> list[int]:
        message = np.array([CLOCK.microseconds(), *numbers], np.int64)
        _call(self.communicator.Iallreduce, MPI.IN_PLACE, message, MPI.MAX)
        CLOCK.move_on(message[0])
        return message[1:].tolist()

    def barrier(self) -> None:
        self.largest()

    def sum(self, array: Array) -> Array:
        values = np.ascontiguousarray(to_host(array))
        flat = values.reshape(-1)
        head = min(flat.size, self.message_bytes // 8 // flat.itemsize)  # which is copied, to travel with the clocks
        message = np.concatenate([np.zeros(self.size, flat.dtype), flat[:head]])
        message[self.rank] = CLOCK.microseconds()
        _call(self.communicator.Iallreduce, MPI.IN_PLACE, message, MPI.SUM)
        CLOCK.move_on(message[: self.size].max())
        flat[:head] = message[self.size :]
        for span in spans(slice(head, flat.size), self.message_bytes // flat.itemsize):
            _call(self.communicator.Iallreduce, MPI.IN_PLACE, flat[span], MPI.SUM)
        return beside(array, values)

    def sum_shared(self, array: np.ndarray) -> None:
        self.barrier()
        if self.nodes > 1:
            firsts = self._group(np.diff(self._nodes, prepend=-1) > 0)
            if self.local_rank == 0:
                firsts.sum(array)
            self.barrier()

    def _all_bytes(self, own: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
        """Return every rank's bytes, of which each has a known number."""
        pieces = []
        for start in range(0, max(1, sizes.max()), self.message_bytes):
            counts = 8 + (sizes - start).clip(0, self.message_bytes)
            starts = np.cumsum(counts) - counts
            message = np.empty(counts.sum(), np.uint8)
            parts = np.split(message, starts[1:])
            parts[self.rank][8:] = own[start : start + self.message_bytes]
            parts[self.rank][:8] = np.array([CLOCK.microseconds()], np.int64).view(np.uint8)
            _call(self.communicator.Iallgatherv, MPI.IN_PLACE, [message, (counts, starts), MPI.BYTE])
            CLOCK.move_on(message[starts[:, None] + np.arange(8)].view(np.int64).max())
            pieces.append([part[8:] for part in parts])
        return pieces[0] if len(pieces) == 1 else [np.concatenate(parts) for parts in zip(*pieces, strict=True)]

    def stack(self, own: Array, cuts: np.ndarray | int) -> Array:
        cuts = cuts if isinstance(cuts, np.ndarray) else self.cuts(cuts)
        values = np.ascontiguousarray(to_host(own))
        row_bytes = int(np.prod(values.shape[1:])) * values.itemsize
        sizes = np.diff(cuts) * row_bytes
        if _LONG < sizes.sum() < 2**31:  # received in place, as a copy would cost more than a call for the clocks
            whole = np.empty(sizes.sum(), np.uint8)
            self.barrier()
            _call(self.communicator.Iallgatherv, [values, MPI.BYTE], [whole, (sizes, cuts[:-1] * row_bytes), MPI.BYTE])
        else:
            whole = np.concatenate(self._all_bytes(values.reshape(-1).view(np.uint8), sizes))
        return beside(own, whole.view(values.dtype).reshape(cuts[-1], *values.shape[1:]))

    def _pickles(self, value: Any) -> list[np.ndarray]:
        """Return every rank's value as the bytes of its pickle. A GPU's arrays unpickle on the reader's own."""
        own = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
        head = np.concatenate([np.array([len(own)], np.int64).view(np.uint8), np.resize(own[:_SHORT], _SHORT)])
        heads = self._all_bytes(head, np.full(self.size, len(head)))
        sizes = np.concatenate([each[:8] for each in heads]).view(np.int64)
        return self._all_bytes(own, sizes) if sizes.max() > _SHORT else [each[8:] for each in heads]

    def gather(self, value: Value) -> list[Value]:
        pickles = self._pickles(value)
        return [value if rank == self.rank else pickle.loads(each.data) for rank, each in enumerate(pickles)]

    def broadcast(self, value: Value) -> Value:
        pickles = self._pickles(value if self.rank == 0 else None)
        return value if self.rank == 0 else pickle.loads(pickles[0].data)

    def best(self, ranked: np.ndarray, count: int) -> np.ndarray:
        message = np.full(1 + count, np.array((-np.inf, -1), RANKED))
        message[0] = CLOCK.microseconds(), 0
        message[1 : 1 + len(ranked)] = ranked

        def merge(incoming: Any, outgoing: Any, datatype: Any) -> None:
            theirs = np.frombuffer(incoming, RANKED)
            merged = np.frombuffer(outgoing, RANKED)
            merged["score"][0] = max(merged["score"][0], theirs["score"][0])
            merged[1:] = best(np.concatenate([theirs[1:], merged[1:]]), count)

        # One item holds the whole list, since MPI may split a message between items.
        whole = MPI.INT64_T.Create_contiguous(2 * len(message)).Commit()
        operation = MPI.Op.Create(merge, commute=True)
        _call(self.communicator.Iallreduce, MPI.IN_PLACE, [message.view(np.int64), 1, whole], operation)
        operation.Free()
        whole.Free()
        CLOCK.move_on(message["score"][0])
        return message[1:][message["key"][1:] >= 0]

    def shared(self, xp: ArrayModule, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
        """The ranks map one file, which loses its name before it is written, so that a killed run leaves nothing."""
        near = self.neighbours(xp)
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if near.size == 1 or not size:
            return super().shared(xp, shape, dtype)
        with ExitStack() as named:

            def create() -> str:
                require_shared_memory(size, shared_memory_room())
                folder = SHARED_MEMORY if SHARED_MEMORY.is_dir() else None
                file = named.enter_context(tempfile.NamedTemporaryFile(prefix="hpc-erto-", dir=folder))
                file.truncate(size)
                return file.name

            with open(near.on_root(create), "r+b") as file:
                memory = mmap.mmap(file.fileno(), size)
            near.barrier()
        return np.frombuffer(memory, dtype).reshape(shape)

    def _join(self, array: Array, cuts: np.ndarray) -> None:
        xp = namespace(array)
        near = self.neighbours(xp)
        near.barrier()
        if near.size == self.size or not array.size:
            return
        memories = self._nodes if xp is np else np.arange(self.size)
        firsts = np.diff(memories, prepend=-1) > 0
        senders = self._group(firsts)
        ends = [*cuts[:-1][firsts].tolist(), int(cuts[-1])]
        rows_in_message = max(1, self.message_bytes * len(array) // array.nbytes)
        for sender in range(senders.size) if firsts[self.rank] else []:
            for rows in spans(slice(*ends[sender : sender + 2]), rows_in_message):
                sending = sender == senders.rank
                message = to_host(array[rows].copy()) if sending else np.empty(array[rows].shape, array.dtype)
                _call(senders.communicator.Ibcast, message, sender)
                if not sending:
                    array[rows] = beside(array, message)
        self.barrier()

    @cached_property
    def _failures(self) -> Any:
        return self.communicator.Dup()

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        failures = self._failures
        try:
            yield
        except (InputError, Interrupted) as error:
            # These normally reach every rank together, and then each returns in good order.
            if _has_ended(failures.Ibarrier(), patience=20.0):
                raise
            _abort(f"error on rank {self.rank}: {error}\n", 2)
        except BaseException:
            _abort(traceback.format_exc(), 1)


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
        node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
        return MpiRanks.of(MPI.COMM_WORLD, node.bcast(MPI.COMM_WORLD.rank))
    except BaseException:  # the other ranks would wait for this one for ever
        _abort(traceback.format_exc(), 1)
        raise
