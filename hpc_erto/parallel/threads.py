"""One thread pool for kernels and BLAS alike.

BLAS runs single-threaded inside the pool's tasks. Pools that each keep their own spinning threads
slow one another severalfold.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Value = TypeVar("Value")


def own_cpus() -> set[int]:
    """Return the CPUs that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def pin(cpus: set[int]) -> None:
    """Keep this thread to those CPUs. Left alone, Linux wakes short tasks on one CPU while others idle."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cpus)


def fair_share(cpus: set[int], neighbours: list[set[int]]) -> int:
    """Return a rank's threads: its CPUs, split with the ranks (itself included) that may run on them."""
    share = len(cpus) // sum(bool(cpus & other) for other in neighbours)
    limits = [os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS")]
    return max(1, min([share, *(int(limit) for limit in limits if limit.isdigit())]))


def spans(count: int, size: int) -> list[slice]:
    """Return consecutive slices of at most `size` that cover range(count)."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _next_of(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


class Threads:
    """This is a rank's pool of threads, which holds BLAS to one thread in each task."""

    def __init__(self, count: int) -> None:
        self.count = count
        cpus = own_cpus()
        # Pinning is safe only where the threads fill every CPU that we have.
        pinning = (lambda: pin({cpus.pop()})) if count == len(cpus) else None
        self._helpers = ThreadPoolExecutor(max(1, count - 1), initializer=pinning)
        self._blas = ThreadpoolController().select(user_api="blas")
        self._limit = self._blas.limit(limits=1)

    def map(self, work: Callable[[Task], Value], tasks: Iterable[Task], lend_threads: bool = True) -> list[Value]:
        """Run the tasks side by side. A lone task may be lent the threads for its BLAS calls instead."""
        tasks = list(tasks)
        if len(tasks) > 1 and self.count > 1:
            return self._side_by_side(work, tasks)
        if not lend_threads or self.count == 1:
            return [work(task) for task in tasks]
        with self.in_blas():
            return [work(task) for task in tasks]

    def _side_by_side(self, work: Callable[[Task], Value], tasks: list[Task]) -> list[Value]:
        """Take tasks on this thread too, so that a few short ones need not wait for a helper to wake."""
        waiting, values = deque(enumerate(tasks)), {}

        def take_tasks() -> None:
            try:
                while task := _next_of(waiting):
                    values[task[0]] = work(task[1])
            finally:
                waiting.clear()  # after an exception, the others stop too

        helping = [self._helpers.submit(take_tasks) for _ in range(min(self.count, len(tasks)) - 1)]
        try:
            take_tasks()
        finally:
            for helper in helping:
                if not helper.cancel():
                    helper.result()
        return [values[number] for number in range(len(tasks))]

    @contextmanager
    def in_blas(self) -> Iterator[Any]:
        """Lend BLAS the threads within the block."""
        with self._blas.limit(limits=self.count) as limit:
            yield limit

    def close(self) -> None:
        """End the threads, and give BLAS its own limits back."""
        self._helpers.shutdown(cancel_futures=True)
        self._limit.restore_original_limits()
