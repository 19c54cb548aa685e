"""Designing for a budget of injections: whole commands, each one current dipole with its potential dipoles.

The design grows by the best commands of a round's dipole scans. Then the weakest commands are taken out in turn, and
the best one found for each gap takes its place. Each rank scans its own shard, and rank 0 filters the best with exact
cross terms. Mirror symmetry is off, so arrays keep the direction that they are measured in.
"""

from typing import NamedTuple

import numpy as np

from hpc_erto.compute.batches import spans_of
from hpc_erto.compute.kernels.tables import Scoring
from hpc_erto.search.goal import Goal
from hpc_erto.search.methods import field_time
from hpc_erto.search.pairs.chains import ChainRules
from hpc_erto.search.pairs.cross_terms import CrossTerms
from hpc_erto.search.pairs.engine import PairEngine
from hpc_erto.search.pairs.scans import CommandProposal, Lot, LotResult, Scans, ScanSizes
from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import array_keys, stack

_WALKS = 48  # for each command; time grows with them and the scans, and S_r by tenths of a percent
_SCANS = 2
_ELECTRODES = 48  # in a scan, whose cost grows with them
_SMALL = 1000  # readings; a smaller design gets as many walks and scans in all, as it is more easily stuck
_ALIKE = 0.3  # of the walks for a swap, which go to dipoles like the command's own
_MOST_PASSES = 2  # of exchange, each through as many commands as there are
_SORTS_IN_PASS = 4  # after which exchange starts again from the weakest
_FEWEST_SWAPPED = 300  # readings between two sorts
_LEAST_GAIN = 0.0025  # the share of the quality that exchange must gain between two sorts, for it to go on
_STARTS = 16  # first links that a scan tries
# More commands in a round make better use of BLAS, and were chosen without knowing of one another.
_READINGS_IN_ROUND = 160
_ROUNDS_IN_PASS = 24
_SHORTLIST = 3  # proposals that rank 0 compares for each command that it adds


def _engine(search: Search) -> PairEngine:
    assert isinstance(search.engine, PairEngine)
    return search.engine


def _chain_rules(goal: Goal) -> ChainRules:
    rules = goal.rules
    return ChainRules(rules.channels, rules.chained, _STARTS, rules.potential_electrodes, rules.against_remote)


def commands_in_round(injections: int, channels: int) -> int:
    """Return how many commands one round adds or swaps."""
    return max(1, min(injections // _ROUNDS_IN_PASS, _READINGS_IN_ROUND // channels))


def scan_sizes(goal: Goal, commands: int, budget: int) -> ScanSizes:
    """Return how widely to look for so many of a budget's commands."""
    effort = goal.effort * commands * max(1.0, _SMALL / (budget * goal.rules.channels))
    walks, scans = (max(1, round(effort * each)) for each in (_WALKS, _SCANS))
    return ScanSizes(walks, goal.rules.channels, scans, _ELECTRODES)


def swaps_between_sorts(commands: int, channels: int) -> float:
    """Return how many of the weakest commands exchange goes through at a time."""
    return min(commands, max(commands / _SORTS_IN_PASS, _FEWEST_SWAPPED / channels))


def passes(goal: Goal) -> int:
    """Return how many times, at most, exchange goes through as many commands as there are."""
    if goal.method == "greedy":
        return 0
    return _MOST_PASSES if goal.exchange_rounds == "by size" else goal.exchange_rounds


def share_of_commands(search: Search, state: State) -> float:
    """Return roughly the share of the search that is done."""
    budget = max(1, search.injections(state))
    return (len(state.command_arrays()) + state.swaps) / budget / (1 + passes(search.goal))


def _with_commands(search: Search, state: State, commands: list[np.ndarray]) -> State:
    state = state.holding(commands)
    design = search.design(state)
    return state.then(history=np.vstack([state.history, search.point(design, search.engine.factorise(design))]))


def design_commands(search: Search, state: State) -> State:
    """Return the state after one more round, which adds whole commands until the budget is full, then swaps."""
    commands = state.command_arrays()
    budget = search.injections(state)
    timed = search.goal.budget.more_may_fit
    quality = search.engine.factorise(search.design(state))
    if state.phase == "fit":
        return _fit(search, state)
    if len(commands) < budget:
        if added := _add(search, state, budget, search.scoring(state)):
            return _with_commands(search, state, commands + added)
        if not (search.goal.budget.by_seconds or state.banned.any()):
            raise search.exhausted(state)
        return state.then(injections=len(commands), exhausted=True)
    may_grow = timed and state.phase == "grow" and not state.exhausted
    if may_grow and (room := field_time.room(search, state)) > 0:
        return state.then(injections=len(commands) + room)
    swaps = state.swaps
    count = len(commands)
    if swaps < passes(search.goal) * count:
        if state.phase == "grow":  # a cap gives up electrodes at this step
            return state.then(phase="exchange")
        if exchanged := _exchange(search, state, quality):
            return exchanged
    return state.then(phase="fit" if timed else DONE)


def _exchange(search: Search, state: State, quality: float) -> State | None:
    """Return the state after one round of swaps among the weakest commands, or None once they gain too little."""
    commands = state.command_arrays()
    swaps = state.swaps
    sizes = len(commands), search.goal.rules.channels
    in_round = commands_in_round(*sizes)
    first = swaps % (in_round * max(1, round(swaps_between_sorts(*sizes) / in_round)))
    if first < in_round:
        gain = quality - state.sorted_at if swaps else np.inf
        if gain < _LEAST_GAIN * abs(quality) and search.goal.exchange_rounds == "by size":
            return None
        commands = [commands[number] for number in np.argsort(_engine(search).command_losses(commands), kind="stable")]
        state = state.then(sorted_at=quality)
    numbers = (first + np.arange(in_round)) % len(commands)
    for number, command in _swap(search, state, {int(number): commands[number] for number in numbers}).items():
        commands[number] = command
    return _with_commands(search, state, commands).then(swaps=swaps + len(numbers))


def _fit(search: Search, state: State) -> State:
    """Return the state one step nearer to the budget of minutes, which the reciprocals' packing has left or passed."""
    commands = state.command_arrays()
    room = field_time.room(search, state)
    if room < 0:
        worth = np.bincount(state.commands, search.engine.losses(state.chosen))
        kept = np.sort(np.argsort(worth, kind="stable")[-room:])
        return _with_commands(search, state, [commands[number] for number in kept])
    added = _add(search, state, len(commands) + max(1, room), _settled_scoring(search, state))
    if not added:
        return state.then(phase=DONE, exhausted=True)
    if field_time.fits(search, commands + added):
        return _with_commands(search, state, commands + added)
    return _with_commands(search, state, field_time.shortened(search, commands + added)).then(phase=DONE)


def _settled_scoring(search: Search, state: State) -> Scoring:
    """Return the scoring once the design has grown: under a cap or a penalty it then takes no new electrodes."""
    return search.scoring(state, settled=search.goal.electrode_penalty > 0 or search.goal.capped)


def _add(search: Search, state: State, budget: int, scoring: Scoring) -> list[np.ndarray]:
    """Return one round's new commands towards so many in all; there are none if no candidate is left."""
    engine = _engine(search)
    done = len(state.command_arrays())
    in_round = commands_in_round(budget, search.goal.rules.channels)
    # A design's first commands change every gain, and with β each one changes what the next may cost.
    count = min(budget - done, in_round, 2 + done // 2)
    proposals = engine.explore(scan_sizes(search.goal, in_round, budget), scoring, _chain_rules(search.goal))
    if not proposals:
        return []
    proposals = sorted(proposals, key=lambda proposal: -proposal.scores.sum())[: _SHORTLIST * count]
    arrays = stack([proposal.arrays for proposal in proposals])
    picks = engine.picks(arrays, lambda cross_terms: _best_together(proposals, cross_terms, count))
    added = [proposals[number].arrays for number in picks]
    engine.sampler.used(added)
    return added


def _best_together(proposals: list[CommandProposal], cross_terms: CrossTerms, count: int) -> list[int]:
    """Return the numbers of so many proposals, each the best beside those before it."""
    places = spans_of(len(proposal.arrays) for proposal in proposals)
    gains = {number: proposal.scores.sum() for number, proposal in enumerate(proposals)}
    picks: list[int] = []
    taken: set[int] = set()
    # Gains only fall, so one that is still the best when renewed is the best.
    while gains and len(picks) < count:
        best = max(gains, key=gains.__getitem__)
        proposal = proposals[best]
        joining = np.ones(len(proposal.arrays))
        gains[best] = cross_terms.change(places[best], joining) * proposal.scores.sum() / (proposal.gains.sum() or 1.0)
        if not gains[best] < max(gains.values()):  # which ends the loop whatever rounding has done
            del gains[best]
            if taken.isdisjoint(keys := array_keys(proposal.arrays).tolist()):
                cross_terms.flip(places[best], joining)
                picks.append(best)
                taken.update(keys)
    return picks


def _replacements(scans: Scans, chain_rules: ChainRules, sizes: ScanSizes) -> list[LotResult]:
    """Return what a lot of these sizes gives for each removed command: its own dipole, some like it, and others."""
    sampler = scans.sampler
    removed = scans.removal.commands
    alike = [sampler.like(command, 1 + int(_ALIKE * sizes.walks), scans.odds.shares == 0) for command in removed]
    others = sampler.choose(max(1, sizes.walks * len(removed) - sum(map(len, alike))), scans.odds)
    dealt = [others[number :: len(removed)] for number in range(len(removed))]
    lots = [
        Lot(np.append(own, more), max(2, sizes.scans), min(1, len(own))) for own, more in zip(alike, dealt, strict=True)
    ]
    results = scans.results(lots, chain_rules, sizes)
    scores = [result.rough_scores[len(own) :] for own, result in zip(alike, results, strict=True)]
    sampler.saw(np.concatenate(dealt), np.concatenate(scores))
    return results


class _Swap(NamedTuple):
    gain: float
    number: int  # of the command
    old: np.ndarray
    new: np.ndarray


def _gaining_together(swaps: list[_Swap], cross_terms: CrossTerms) -> list[int]:
    """Return the places in the list of those swaps that still gain beside the ones before."""
    picks = []
    taken: set[int] = set()
    all_places = spans_of(len(swap.old) + len(swap.new) for swap in swaps)
    for number, (swap, places) in enumerate(zip(swaps, all_places, strict=True)):
        signs = np.repeat([-1.0, 1.0], [len(swap.old), len(swap.new)])
        keys = array_keys(swap.new).tolist()
        if taken.isdisjoint(keys) and cross_terms.change(places, signs) > 0:
            cross_terms.flip(places, signs)
            picks.append(number)
            taken.update(keys)
    return picks


def _swap(search: Search, state: State, members: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Return better commands for some of these, by their number."""
    engine = _engine(search)
    scans = engine.scans(list(members.values()), _settled_scoring(search, state))
    sizes = scan_sizes(search.goal, 1, len(state.command_arrays()))
    with engine.timer("looks"):
        engine.work["looks"] += max(2, sizes.scans) * len(members)
        results = _replacements(scans, _chain_rules(search.goal), sizes)
    swaps = []
    for (number, old), (_, proposals, loss) in zip(members.items(), results, strict=True):
        best = max(proposals, key=lambda proposal: proposal.gains.sum(), default=None)
        if best and (gain := best.gains.sum() - loss) > 1e-4 * abs(loss):
            swaps.append(_Swap(gain, number, old, best.arrays))
    if not swaps:
        return {}
    swaps.sort(key=lambda swap: -swap.gain)
    arrays = stack([part for swap in swaps for part in (swap.old, swap.new)])
    picks = engine.picks(arrays, lambda cross_terms: _gaining_together(swaps, cross_terms))
    engine.sampler.used([swaps[pick].new for pick in picks])
    return {swaps[pick].number: swaps[pick].new for pick in picks}
