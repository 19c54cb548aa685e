"""How long the rounds of a search through tables are, and how many."""

import numpy as np

from hpc_erto.search.engine import RoundSizes
from hpc_erto.search.goal import Budget

# A larger pool stays fresh for more steps, and each of its steps costs more.
_POOL_PER_ROOT = 25  # by the square root of the number of mirror groups
_POOL_RANGE = (8192, 32768)
# More rounds of exchange gain a few tenths of a percent, and each costs a new table and a scoring pass.
# Each case has the most rounds, and the least gain of one.
_WIDE_SET = 1e7  # candidates; a round's pool sees little of such a set
_FOR_WIDE_SETS = (30, 3e-4)
_CHEAP_TABLES = 1.5e9  # multiply-adds; rounds then take hundredths of a second
_FOR_CHEAP_TABLES = (20, 5e-5)
_OTHERWISE = (8, 2e-3)
# Longer rounds need fewer tables, and their steps cost more and pick from a staler pool.
_FEWEST_STEPS = 160
_ROUNDS_AIMED_AT = 36
_SHARES_OF_BALANCE = (0.17, 0.35)  # of the length at which a round's steps cost as much as its tables


def steps_per_round(rows: float, rank: float, groups: float) -> int:
    """Return the arrays that one round adds or drops, for a budget of so many mirror groups.

    Each step reads all the round's earlier ones, on rank 0 alone, while new tables are divided among all ranks. So a
    round stops well before its steps cost as much as the tables.
    """
    balanced = np.sqrt(rows * rank)
    fewest, most = (share * balanced for share in _SHARES_OF_BALANCE)
    return max(_FEWEST_STEPS, int(np.clip(groups / _ROUNDS_AIMED_AT, fewest, most)))


def table_round_sizes(blocks: int, rows: float, rank: float, candidates: int, budget: Budget) -> RoundSizes:
    """Return the sizes of the rounds for tables of these sizes."""
    pool = int(np.clip(_POOL_PER_ROOT * np.sqrt(candidates // blocks), *_POOL_RANGE))
    steps = steps_per_round(rows, rank, budget.measurements / blocks if budget.by_measurements else 0)
    if candidates > _WIDE_SET:
        return RoundSizes(pool, steps, *_FOR_WIDE_SETS)
    return RoundSizes(pool, steps, *(_FOR_CHEAP_TABLES if blocks * rows**2 * rank < _CHEAP_TABLES else _OTHERWISE))
