"""Work in batches: small ones that stay in a core's cache on the host's threads, and large ones in turn on a GPU."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise

import numpy as np

from hpc_erto.compute.arrays import ArrayModule
from hpc_erto.compute.threads import Task, Value, side_by_side, thread_count

_HOST_BYTES = 2**20
GPU_BYTES = 2**29


def spans(items: int | slice, size: int) -> list[slice]:
    """Return consecutive slices of at most `size` that cover so many items, or a slice of them."""
    items = items if isinstance(items, slice) else slice(0, items)
    return [slice(start, min(start + size, items.stop)) for start in range(items.start, items.stop, size)]


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """Return the rows that parts of these sizes take when they are stacked."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def length(span: slice) -> int:
    """Return the items in a slice."""
    return span.stop - span.start


def each(xp: ArrayModule, work: Callable[[Task], Value], tasks: Iterable[Task]) -> list[Value]:
    """Return the values of some independent tasks on arrays of this module."""
    return side_by_side(work, tasks) if xp is np else [work(task) for task in tasks]


def batch_size(xp: ArrayModule, item_bytes: float, least: int = 1) -> int:
    """Return the items in a batch, if each takes so many bytes. BLAS may need the `least` to reach its rate."""
    return max(least, int((_HOST_BYTES if xp is np else GPU_BYTES) // max(1, item_bytes)))


def in_batches(
    xp: ArrayModule, work: Callable[[slice], Value], items: int | slice, item_bytes: float, least: int = 1
) -> list[Value]:
    """Return the values of `work` for even spans of the items, which are as long as `batch_size` says or shorter."""
    count = length(items) if isinstance(items, slice) else items
    batches = -(-count // batch_size(xp, item_bytes, least))
    if xp is np and count * item_bytes > _HOST_BYTES / 4:
        batches += -batches % thread_count()
    return each(xp, work, spans(items, max(1, -(-count // max(1, batches)))))
