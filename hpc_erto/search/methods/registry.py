"""The selection methods by name, and the loop that runs one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from hpc_erto.search.methods import goodness, multistep
from hpc_erto.search.methods.commands import design_commands, share_of_commands
from hpc_erto.search.methods.electrode_cap import Step, capped
from hpc_erto.search.methods.exchange import exchange, most_rounds
from hpc_erto.search.methods.greedy import grow
from hpc_erto.search.methods.published import compare_r, share_of_iterations
from hpc_erto.search.methods.random_sets import draw
from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import ALPHA, BETA, GAMMA


@dataclass(frozen=True)
class Method:
    """A method is a function from one state of the search to the next, and what it needs."""

    step: Step
    by_scans: bool = False  # it can do without a score for every candidate
    published: bool = False  # starts from a dipole-dipole base unless the job gives another

    @property
    def tolerance(self) -> float:
        """Return the usual `Truncation` tolerance.

        The published methods rank by single cells, and need a finer subspace.
        """
        return 1e-4 if self.published else 0.02


METHODS = {
    "exchange": Method(exchange, by_scans=True),
    "greedy": Method(grow, by_scans=True),
    "compare-r": Method(compare_r, published=True),
    "bgs": Method(goodness.bgs, published=True),
    "eth": Method(goodness.eth, published=True),
    "original-gf": Method(goodness.original_gf, published=True),
    "bgs-cr": Method(goodness.bgs_cr, published=True),
    "symmetric": Method(multistep.symmetric, published=True),
    "multi-step": Method(multistep.multi_step, published=True),
    "random": Method(partial(draw, None)),
    "random-alpha": Method(partial(draw, ALPHA)),
    "random-beta": Method(partial(draw, BETA)),
    "random-gamma": Method(partial(draw, GAMMA)),
}


def share_done(search: Search, state: State) -> float:
    """Return roughly how much of the search's time has passed."""
    goal = search.goal
    if goal.budget.by_commands:
        return share_of_commands(search, state)
    grown = min(1.0, search.size(search.design(state)) / search.budget(state))
    if goal.budget.by_quality and len(state.history):
        grown = min(1.0, state.history[-1, 1] / goal.budget.quality) ** 4
    elif METHODS[goal.method].published:
        grown = min(1.0, share_of_iterations(search, state))
    if goal.method != "exchange":
        return grown
    return (grown + state.exchanges / max(1, most_rounds(search))) / 2


def rounds(search: Search, state: State) -> Iterator[State]:
    """Give the state after each round, until the last."""
    goal = search.goal
    step = design_commands if goal.budget.by_commands else METHODS[goal.method].step
    step = capped(step, METHODS[goal.method].by_scans) if goal.capped else step
    while state.phase != DONE:
        state = step(search, state).then(round=state.round + 1)
        yield state
