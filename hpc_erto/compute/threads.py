"""A rank's threads. BLAS has them all, except while they run tasks side by side, each with a BLAS of one thread."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import ThreadpoolController, threadpool_info

from hpc_erto.compute.mpi.launcher import bound_by_default

Task = TypeVar("Task")
Value = TypeVar("Value")


def own_cpus() -> set[int]:
    """Return the CPUs that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def usable_cpus() -> set[int]:
    """Return the CPUs that this rank's threads may take: its launcher's, where that has bound it to a core unasked."""
    return os.sched_getaffinity(os.getppid()) if bound_by_default() and hasattr(os, "sched_getaffinity") else own_cpus()


def pin(cpus: set[int]) -> None:
    """Keep this thread to those CPUs. Left alone, Linux wakes short tasks on one CPU while others idle."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cpus)


def fair_share(cpus: set[int], neighbours: list[set[int]]) -> int:
    """Return a rank's threads: its CPUs, split with the ranks (itself included) that may run on them."""
    share = len(cpus) // sum(bool(cpus & other) for other in neighbours)
    limits = [os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS")]
    return max(1, min([share, *(int(limit) for limit in limits if limit.isdigit())]))


class _Pool:
    def __init__(self, count: int) -> None:
        self.count = count
        cpus = own_cpus()
        # Pinning is safe only where the threads fill every CPU that we have.
        pinning = (lambda: pin({cpus.pop()})) if count == len(cpus) else None
        self.helpers = ThreadPoolExecutor(max(1, count - 1), initializer=pinning)
        self.blas = ThreadpoolController().select(user_api="blas")

    def map(self, work: Callable[[Task], Value], tasks: list[Task]) -> list[Value]:
        """Take tasks on this thread too, so that a few short ones need not wait for a helper to wake."""
        waiting = deque(enumerate(tasks))
        values = {}

        def take_tasks() -> None:
            try:
                while task := _next_of(waiting):
                    values[task[0]] = work(task[1])
            finally:
                waiting.clear()  # after an exception, the others stop too

        helping = [self.helpers.submit(take_tasks) for _ in range(min(self.count, len(tasks)) - 1)]
        try:
            take_tasks()
        finally:
            for helper in helping:
                if not helper.cancel():
                    helper.result()
        return [values[number] for number in range(len(tasks))]

    def lend_blas(self, count: int) -> None:
        for library in self.blas.lib_controllers:
            library.set_num_threads(count)


def _next_of(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


_IDLE: ContextVar[_Pool | None] = ContextVar("idle threads", default=None)  # None within a task


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Give the block so many threads, for BLAS and for `side_by_side`."""
    pool = _Pool(count)
    token = _IDLE.set(pool)
    try:
        with pool.blas.limit(limits=count):
            yield
    finally:
        _IDLE.reset(token)
        pool.helpers.shutdown(cancel_futures=True)


def blas_libraries() -> list[str]:
    """Return the name, version and architecture of each BLAS that is loaded."""
    loaded = [found for found in threadpool_info() if found["user_api"] == "blas"]
    return sorted({f"{one['internal_api']} {one['version']} {one.get('architecture', '')}".strip() for one in loaded})


def kept_for_all(make: Callable[[Task], Value], count: int) -> Callable[[Task], Value]:
    """Return `make` with its last `count` values kept. A thread waits for one that another is making."""
    kept = lru_cache(count)(make)
    lock = threading.Lock()

    def value(task: Task) -> Value:
        with lock:
            return kept(task)

    return value


def thread_count() -> int:
    """Return the threads that are at hand, which within a task is one."""
    pool = _IDLE.get()
    return pool.count if pool else 1


def side_by_side(work: Callable[[Task], Value], tasks: Iterable[Task]) -> list[Value]:
    """Run the tasks on the threads, and return their values in order. A lone task keeps all the threads."""
    tasks = list(tasks)
    pool = _IDLE.get()
    if pool is None or min(pool.count, len(tasks)) < 2:
        return [work(task) for task in tasks]
    token = _IDLE.set(None)
    pool.lend_blas(1)
    try:
        return pool.map(work, tasks)
    finally:
        pool.lend_blas(pool.count)
        _IDLE.reset(token)
