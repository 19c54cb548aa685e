"""The numbers of ranks and of nodes beyond which a design gains little, by the cost model, and why."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

import numpy as np

from hpc_erto.planning.costs import Cluster, Times, Work

WORTH_DOUBLING = 1.3  # times as fast, that twice the hardware must be
_MOST = 1024  # ranks on a node, or nodes

WorkOn = Callable[[Cluster], list[Work]]


class UsefulSize(TypedDict):
    """The size at which doubling stops paying."""

    count: int
    seconds: float
    seconds_if_doubled: float
    limited_by: str  # the field of `Times` that is then the largest of those that do not divide


def _useful(work_on: WorkOn, cluster_of: Callable[[int], Cluster], count: int, core_rate: float) -> UsefulSize:
    def times(cluster: Cluster) -> Times:
        return Times(*np.sum([part.times(cluster, core_rate) for part in work_on(cluster)], axis=0).tolist())

    now = times(cluster_of(count))
    doubled = times(cluster_of(2 * count))
    while sum(now) >= WORTH_DOUBLING * sum(doubled) and count < _MOST:
        count *= 2
        now = doubled
        doubled = times(cluster_of(2 * count))
    limit = max(("serial", "repeated"), key=doubled._asdict().__getitem__)
    return {"count": count, "seconds": sum(now), "seconds_if_doubled": sum(doubled), "limited_by": limit}


def useful_ranks(work_on: WorkOn, planned: Cluster, core_rate: float) -> UsefulSize:
    """Return the ranks worth having on one node, however large: each with one core, or with a GPU if so planned."""
    threads = planned.threads if planned.gpus else 1
    return _useful(work_on, lambda ranks: replace(planned, nodes=1, ranks=ranks, threads=threads), 1, core_rate)


def useful_nodes(work_on: WorkOn, planned: Cluster, core_rate: float, fewest: int) -> UsefulSize:
    """Return the nodes worth having, of the planned kind, from the `fewest` on which the job fits."""
    return _useful(
        work_on, lambda nodes: replace(planned, nodes=nodes, ranks=nodes * planned.ranks_on_node), fewest, core_rate
    )
