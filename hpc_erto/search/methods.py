"""The selection methods by name, and the loop that runs one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from hpc_erto.job import Design
from hpc_erto.search import goodness, multistep
from hpc_erto.search.electrode_cap import Step, capped
from hpc_erto.search.exchange import exchange, most_rounds
from hpc_erto.search.greedy import grow
from hpc_erto.search.multichannel import add_commands
from hpc_erto.search.published import compare_r, share_of_iterations
from hpc_erto.search.random_sets import draw
from hpc_erto.search.state import DONE, Search, State
from hpc_erto.survey.arrays import ALPHA, BETA, GAMMA


@dataclass(frozen=True)
class Method:
    step: Step
    published: bool = False  # starts from a dipole-dipole base unless the job gives another


METHODS = {
    "exchange": Method(exchange),
    "greedy": Method(grow),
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


def rank_tolerance(options: Design) -> float:
    """The published methods look at cells one by one, the worst resolved too, and need the finer subspace."""
    if options.rank_tolerance is not None:
        return options.rank_tolerance
    return 1e-4 if METHODS[options.method].published else 0.02


def share_done(search: Search, state: State) -> float:
    """Roughly how much of the search's time has passed."""
    options = search.options
    if options.injections:
        return len(set(state.commands.tolist())) / options.injections
    grown = min(1.0, search.size(search.design(state)) / search.budget(state))
    if options.relative_resolution and len(state.history):
        grown = min(1.0, state.history[-1, 1] / options.relative_resolution) ** 4
    elif METHODS[options.method].published:
        grown = min(1.0, share_of_iterations(search, state))
    if options.method != "exchange":
        return grown
    return (grown + state.counters.get("exchanges", 0) / max(1, most_rounds(search))) / 2


def rounds(search: Search, state: State) -> Iterator[State]:
    """The state after each round, until the last."""
    options = search.options
    step = add_commands if options.injections is not None else METHODS[options.method].step
    step = capped(step) if options.max_electrodes else step
    while state.phase != DONE:
        state = step(search, state).then(round=state.round + 1)
        yield state
