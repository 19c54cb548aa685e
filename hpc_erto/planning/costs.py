"""What the rough models of time and memory are given, and what they answer."""

from dataclasses import dataclass, replace
from typing import NamedTuple

PROCESS_BYTES = 200e6  # Python with its libraries
GPU_RATE = 10e12  # flops a second that a GPU is taken to reach; it is not fitted to any
_OF_DGEMM = 0.75  # the share of a core's rate that the dense work reaches


@dataclass(frozen=True)
class Cluster:
    """A cluster is the hardware that a job is planned for."""

    nodes: int
    ranks: int  # in all
    threads: int  # of a rank
    gpus: bool  # each rank has one
    petsc: bool = False  # it makes the dense factorisations

    @property
    def ranks_on_node(self) -> int:
        """Return the ranks on the fullest node."""
        return -(-self.ranks // self.nodes)

    def team(self, teams: int) -> "Cluster":
        """Return the smallest of so many teams of ranks."""
        return replace(self, nodes=max(1, self.nodes // teams), ranks=self.ranks // teams)


class Times(NamedTuple):
    """The seconds of some work, by how it divides."""

    divided: float  # among all the ranks
    repeated: float  # by every node, GPU or rank
    serial: float  # on one core


class Work(NamedTuple):
    """The work of a stage. A flop in float32 counts as half."""

    stage: str
    divided: float = 0.0  # flops that all the ranks divide
    on_node: float = 0.0  # flops that each node's ranks divide, or each GPU repeats
    on_rank: float = 0.0  # flops that each rank repeats
    core_seconds: float = 0.0  # on the host, which all the cores divide
    serial_seconds: float = 0.0
    teams: int = 1  # one of which does this while the others do as much

    def times(self, cluster: Cluster, core_rate: float) -> Times:
        """Return the parts of the time on a cluster whose cores each do dgemm at `core_rate` flops a second."""
        cluster = cluster.team(self.teams)
        rate = GPU_RATE if cluster.gpus else _OF_DGEMM * core_rate * cluster.threads
        divided = (self.divided / rate + self.core_seconds / cluster.threads) / cluster.ranks
        repeated = (self.on_node / (1 if cluster.gpus else cluster.ranks_on_node) + self.on_rank) / rate
        return Times(divided, repeated, self.serial_seconds)

    def seconds(self, cluster: Cluster, core_rate: float) -> float:
        """Return the whole of `times`."""
        return sum(self.times(cluster, core_rate))


class Memory(NamedTuple):
    """A job's bytes at its peak."""

    shared: float  # once on each node
    private: float  # of each rank
    device: float = 0.0  # on each GPU

    def on_node(self, cluster: Cluster) -> float:
        """Return the bytes on the fullest node."""
        return self.shared + cluster.ranks_on_node * (PROCESS_BYTES + self.private)


_ON_GPU = 2.0  # times a rank's own matrices, for the copies that CuPy makes where the host works in place
_GPU_BATCHES = 2e9  # bytes
_PETSC_COPIES = 3.5  # of a matrix in float64, with its buffers on the way to ScaLAPACK and back


def at_peak(phases: list[tuple[float, float]], cluster: Cluster) -> Memory:
    """Return the memory of the fullest of some phases, each given as the bytes that ranks share and that each owns."""
    if cluster.gpus:  # between several, the host holds what they send
        sent = max(private for _, private in phases) * (cluster.ranks > 1)
        return Memory(0.0, sent, max(shared + _ON_GPU * private for shared, private in phases) + _GPU_BATCHES)
    most_shared = max(shared for shared, _ in phases)
    peak = max(shared + cluster.ranks_on_node * private for shared, private in phases)
    return Memory(most_shared, (peak - most_shared) / cluster.ranks_on_node)


def figures_bytes(cells: float, blocks: int, cluster: Cluster) -> float:
    """Return the bytes of a rank that finds a posterior: a system, the prior's precision, and some rows of G."""
    return (7 + 8 * _PETSC_COPIES * cluster.petsc / cluster.ranks) * cells**2 * max(1, blocks / 2) + 16e3 * cells
