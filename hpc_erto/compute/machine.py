"""What this machine offers: memory, and the speeds that estimates and benchmarks are scaled by."""

import ctypes
import os
import re
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from hpc_erto.compute.threads import own_cpus, side_by_side, thread_count
from hpc_erto.errors import InputError

SHARED_MEMORY = Path("/dev/shm")


def _control_group_limits() -> list[float]:
    """Return the bytes that this process's control groups allow, as Slurm and containers set them."""
    limits: list[float] = []
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        root, name = ("memory", "memory.limit_in_bytes") if "memory" in controllers else ("", "memory.max")
        for folder in (Path(group), *Path(group).parents):
            file = Path("/sys/fs/cgroup", root, *folder.parts[1:], name)
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                limits.append(int(text))
    return limits


def available_memory() -> float:
    """Return the bytes that a run may use on this node."""
    limits = [psutil.virtual_memory().available, *_control_group_limits()]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - psutil.Process().memory_info().vms)
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return float(min(limits))


def shared_memory_room() -> float:
    """Return the free bytes where a node's ranks keep what they share. Going beyond them is a bus error."""
    return shutil.disk_usage(SHARED_MEMORY).free if SHARED_MEMORY.is_dir() else np.inf


def require_shared_memory(needed: float, room: float) -> None:
    """Raise InputError unless the `needed` bytes fit the `room` for shared memory."""
    if needed > room:
        raise InputError(
            f"a node's ranks need {needed / 1e9:,.2f} GB in {SHARED_MEMORY}, which has {room / 1e9:,.2f} GB free; "
            "enlarge it (--shm-size in Docker), or run one rank on each node, with threads"
        )


def peak_resident_size() -> int:
    """Return this process's peak memory in bytes. On Linux, getrusage might give its launcher's."""
    status = Path("/proc/self/status")
    if found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text() if status.exists() else ""):
        return int(found[1]) * 1024
    if sys.platform == "darwin":  # psutil has no peak there
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory = psutil.Process().memory_info()
    return getattr(memory, "peak_wset", memory.rss)


def return_freed_memory() -> None:
    """Make glibc give back the small freed blocks that the large arrays to come could not use."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def require_memory(needed: float, available: float, what: str, remedy: str) -> None:
    """Raise InputError with a remedy unless the `needed` bytes are `available`."""
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory on a node, and {available / 1e9:,.1f} GB "
            f"is available; {remedy}"
        )


def cores() -> int:
    """Return how many of the threads can run at once. A login node may have fewer cores than a job has threads."""
    return min(thread_count(), len(own_cpus()))


def fastest(work: Callable[[int], object], repeats: int) -> float:
    """Return the least seconds that the threads take to run the work once on each of their cores."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        side_by_side(work, range(cores()))
        times.append(time.perf_counter() - start)
    return min(times)


def dgemm_rate(size: int = 800, repeats: int = 15) -> float:
    """Return the floating-point operations a second of a matrix product, over all the threads.

    The repeats take some tenths of a second, since a shared machine can be slow for the whole of a shorter sample.
    """
    left = np.ones((size, size))
    right = np.ones((size, size))
    products = np.ones((cores(), size, size))
    return 2 * size**3 * len(products) / fastest(lambda core: np.matmul(left, right, out=products[core]), repeats)
