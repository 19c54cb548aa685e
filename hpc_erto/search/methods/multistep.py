"""The methods of Qu et al. 2026: Compare R among symmetric arrays, and then among the others."""

from hpc_erto.candidates.families import subset
from hpc_erto.candidates.shard import Shard
from hpc_erto.search.methods.published import compare_r_ranking, iterate, switched
from hpc_erto.search.search import Search
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import is_symmetric


def _part(search: Search, symmetric: bool) -> tuple[Shard, int]:
    """Return this rank's symmetric or asymmetric candidates, and their number over all ranks."""
    name = f"symmetric={symmetric}"
    if name not in search.memo:
        shard = subset(search.tables.problem.shard, lambda arrays: is_symmetric(arrays, search.points) == symmetric)
        search.memo[name] = shard, sum(search.tables.ranks.gather(shard.count()))
    return search.memo[name]


def _among(search: Search, state: State, shard: Shard) -> State:
    return iterate(search, state, lambda: compare_r_ranking(search, state, shard), 0.97)


def symmetric(search: Search, state: State) -> State:
    """Return the state after one iteration of `compare_r` among the arrays with AM = BN or AN = BM (Qu et al. 2026)."""
    return _among(search, state, _part(search, True)[0])


def multi_step(search: Search, state: State) -> State:
    """Return the state after one iteration of the multi-step Compare R method of Qu et al. 2026.

    It ranks by F_CR of `compare_r`: among the symmetric arrays for three quarters of the iterations, then the others.
    """
    state = switched(search, state, 0.75)
    shard, count = _part(search, True)
    if state.switched or search.size(search.design(state)) >= count:
        shard = _part(search, False)[0]
    return _among(search, state, shard)
