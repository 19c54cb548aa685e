"""What is measured at each position of a roll-along, within the job's limits and budget."""

from dataclasses import replace

import numpy as np

from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.errors import NOTES
from hpc_erto.field.packing import pack
from hpc_erto.field.roll_along import Rolling, Spread, spread_places, stride
from hpc_erto.field.schedule import Procedure, in_measuring_order
from hpc_erto.physics.halfspace import transfer
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.arrays import array_keys, geometric_factors
from hpc_erto.survey.sequence import Sequence


def _factors_beside(space: CandidateSpace, remotes: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return K in metres for arrays whose remotes stand at these local places, and NaN for those beyond the limits."""
    layout = space.layout
    uniform, gradients = transfer(np.vstack([space.layout.local, remotes]))
    limits = replace(space, symmetry=space.symmetry.unused()).limits(uniform, gradients, uniform)
    gaps = np.linalg.norm(layout.local[:, None] - remotes, axis=2)
    on_cable = np.isin(arrays, np.flatnonzero(gaps.min(axis=1) < 0.01 * layout.spacing)).any(axis=1)
    return np.where(limits.fit(arrays) & ~on_cable, geometric_factors(uniform, arrays), np.nan)


def _within(sequence: Sequence, seconds: float, base: Sequence, procedure: Procedure) -> Sequence:
    """Return the commands that fit the time. The shortest go first, and those with readings of the base last."""
    held = np.bincount(sequence.commands, np.isin(sequence.keys, base.keys)) > 0
    order = np.lexsort((-sequence.sizes, ~held))
    idle = (procedure.rules.channels - sequence.sizes[order]) * procedure.saved_per_idle_channel
    fitting = np.cumsum(procedure.seconds_per_injection - idle) <= seconds * (1 + 1e-9)
    return sequence.taking_commands(np.sort(order[fitting]))


def roll(site: Site, sequence: Sequence) -> list[Spread]:
    """Return the spread at each position; there are none unless the job rolls along.

    A later position leaves out what an earlier one has measured, and what a remote that stays behind puts beyond the
    limits. Under a budget of minutes or injections, none takes longer than the first.
    """
    options = site.deliverables.roll_along
    layout = site.layout
    procedure = site.procedure
    if options is None:
        return []
    moves = np.outer(np.arange(options.positions), stride(layout, options))
    offsets = moves @ layout.frame.rotation
    stated = site.remotes
    with_remote = sequence.using(layout.count + np.flatnonzero(layout.placed))
    made: set[int] = set()
    spreads: list[Spread] = []
    beyond = overrunning = 0
    for move, offset, places in zip(moves, offsets, spread_places(layout.local, moves)[1], strict=True):
        keys = array_keys(places[sequence.arrays])
        factors = sequence.values["k"].copy()
        new = np.array([key not in made for key in keys.tolist()]) | (with_remote & bool(options.remotes_move))
        if spreads and with_remote.any() and not options.remotes_move:
            factors[with_remote] = _factors_beside(site.space, layout.remotes - move, sequence.arrays[with_remote])
        beyond += int((new & np.isnan(factors)).sum())
        here = replace(sequence, values={"k": factors}).taking(new & ~np.isnan(factors))
        if spreads and len(here):
            here = packed = pack(here, procedure.rules, reciprocity=False)
            if site.goal.budget.by_commands:  # a chain that has lost a link takes two injections
                here = _within(packed, procedure.seconds(sequence), site.base.kept, procedure)
            overrunning += len(packed) - len(here)
            here = in_measuring_order(here, procedure)
        made.update(array_keys(places[here.arrays]).tolist())
        spreads.append(Spread(offset, stated + offset if options.remotes_move else stated, here))
    _tell(options, bool(with_remote.any()), beyond, overrunning)
    return spreads


def _tell(options: Rolling, placed_remotes: bool, beyond: int, overrunning: int) -> None:
    if placed_remotes and options.remotes_move is None and options.positions > 1:
        NOTES.warning(
            "the placed remotes are taken to stay where they are as the spread rolls along; set "
            "roll_along.remotes_move = true if they move with it, or false"
        )
    if beyond:
        NOTES.warning(
            "%d readings of later positions are left out, as a remote that stays behind puts them beyond the limits on "
            "K; a remote that moves with the spread (roll_along.remotes_move) would keep them", beyond,
        )  # fmt: skip
    if overrunning:
        NOTES.warning("%d readings of later positions are left out to keep each within the budget", overrunning)
