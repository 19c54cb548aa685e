"""The one check of a finished design against every rule of its job, before anything is written."""

from collections.abc import Iterator

import numpy as np

from hpc_erto.candidates.space import Candidates, CandidateSpace
from hpc_erto.errors import NOTES, InputError
from hpc_erto.field.instruments import ChannelRules
from hpc_erto.field.packing import as_chains
from hpc_erto.field.schedule import Procedure
from hpc_erto.run.summary import Design
from hpc_erto.search.goal import WELL_USED, Goal
from hpc_erto.survey.arrays import array_keys, four_pairs, rising, to_keys
from hpc_erto.survey.roles import Roles
from hpc_erto.survey.sequence import Sequence

_ROUNDING = 1.01  # K is written for the coordinates as given, and limited for those of the even grid


def _first(sequence: Sequence, flags: np.ndarray, fault: str) -> list[str]:
    return [f"reading {sequence.name(flags.argmax())} {fault}"] if flags.any() else []


def _of_readings(sequence: Sequence, space: CandidateSpace, goal: Goal, base: np.ndarray) -> Iterator[str]:
    """Give the breaches that single readings show. The user's own (n, 4) `base` may be beyond the limits."""
    arrays = sequence.arrays
    own = ~np.isin(sequence.keys, array_keys(base))
    yield from _first(sequence, sequence.using(space.failed), "uses a failed electrode")
    on_cable = Roles(*(flags & (np.arange(len(flags)) < sequence.electrodes) for flags in space.roles))
    yield from _first(sequence, on_cable.broken(arrays), "uses an electrode against its role")
    yield from _first(sequence, space.sharing_cables(arrays), "measures on a cable that carries its current")
    yield from _first(sequence, own & ~four_pairs(space.measurable, arrays).all(axis=1), "is beyond the reach")
    within = np.abs(sequence.values["k"]) <= _ROUNDING * space.options.max_factor
    yield from _first(sequence, own & ~within, "is beyond the limit on K")
    if space.given is not None:
        yield from _first(sequence, own & ~np.isin(sequence.keys, space.given.keys), "is not in candidates.file")
    _, same, counts = np.unique(to_keys(rising(arrays)), return_inverse=True, return_counts=True)
    yield from _first(sequence, counts[same] > 1, "is measured twice")
    if len(sequence.used) > goal.max_electrodes:
        yield f"it uses {len(sequence.used)} electrodes, more than design.max_electrodes"


def _of_commands(sequence: Sequence, rules: ChannelRules) -> Iterator[str]:
    yield from _first(sequence, ~(sequence.values["k"] > 0), "has no positive geometric factor")
    if sequence.sizes.max(initial=0) > 1 and as_chains(sequence, rules).injections > sequence.injections:
        yield "it has a command that the instrument cannot measure in one injection"


def _of_budget(sequence: Sequence, candidates: Candidates, goal: Goal, procedure: Procedure) -> Iterator[str]:
    normals = sequence.without_repeats()
    budget = goal.budget
    if missing := int((~np.isin(array_keys(candidates.base), sequence.keys)).sum()):
        yield f"it lacks {missing:,} readings of the base"
    if len(normals) > budget.measurements:
        yield f"it has {len(normals):,} measurements, more than the budget"
    if not budget.by_seconds and normals.injections > budget.injections:
        yield f"it has {normals.injections:,} injections, more than the budget"
    if (seconds := procedure.seconds(sequence)) > budget.seconds:
        yield f"it takes {seconds / 60:.4g} minutes, more than the budget"
    if len(sequence) - len(normals) > round(procedure.reciprocals * len(normals)):
        yield "it has more reciprocals than instrument.reciprocals"


def _breaches(design: Design) -> Iterator[tuple[str, str]]:
    """Give each survey that breaks a rule, and how."""
    site = design.site
    candidates = design.studies[0].candidates
    sequence = design.sequence
    goal = site.goal
    procedure = site.procedure
    usual = design.assessment.usual.sequence
    base = candidates.base
    for breach in _of_budget(sequence, candidates, goal, procedure):
        yield "the sequence", breach
    for breach in _of_readings(usual, site.space, goal, candidates.base):
        yield "the conventional survey", breach
    later = {f"position {number}": spread.sequence for number, spread in enumerate(design.spreads[1:], 2)}
    for name, survey in ({"the sequence": sequence} | later).items():
        for breach in (
            *_of_readings(survey, site.space, goal, base),
            *_of_commands(survey, procedure.rules),
        ):
            yield name, breach
        if goal.budget.by_commands and procedure.seconds(survey) > procedure.seconds(sequence) * (1 + 1e-9):
            yield name, "it takes longer than the budget"


def check_rules(design: Design) -> None:
    """Raise InputError if the sequence, its conventional survey or any later position breaks a rule of the job.

    A budget that is left unused gets a note.
    """
    for name, breach in _breaches(design):
        raise InputError(
            f"{name} breaks the job's rules, so nothing is written: {breach}. This is a fault of hpc-erto; "
            "please report it with the job"
        )
    budget = design.site.goal.budget
    procedure = design.site.procedure
    seconds = procedure.seconds(design.sequence)
    ran_out = design.search.state.exhausted
    spare = budget.seconds - seconds if budget.by_seconds else 0.0
    if spare > max(procedure.seconds_per_injection, (1 - WELL_USED) * budget.seconds):
        cause = "the candidates ran out" if ran_out else "no more would fit"
        NOTES.warning("the sequence takes %.3g of the %.3g minutes, as %s", seconds / 60, budget.seconds / 60, cause)
    elif ran_out and not budget.by_seconds:
        NOTES.warning("the candidates ran out within the budget, on the electrodes that design.max_electrodes leaves")
