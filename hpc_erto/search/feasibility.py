"""Refusing a goal that a site's candidates and base cannot meet, before the costly stages begin."""

import numpy as np

from hpc_erto.candidates.families import CandidateSet
from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.space import Candidates
from hpc_erto.errors import NOTES, InputError
from hpc_erto.field.noise import ElectrodeNoise
from hpc_erto.search.goal import Budget, Goal
from hpc_erto.survey.arrays import four_pairs, geometric_factors, superpose
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence


def check_count(count: int, options: CandidateSet, budget: Budget, kept: int) -> None:
    """Raise InputError if so many candidates, with so many `kept` arrays, cannot fill the budget."""
    if not count:
        raise InputError(
            f"the limits leave no candidates of the '{options.name}' set (|K| ≤ {options.max_factor:.6g} m, "
            f"its error ≤ {options.max_error:.6g} per m); raise candidates.max_geometric_factor, "
            "max_dipole_n, max_geometric_error or the reach"
        )
    if budget.fewest_readings > count + kept and not budget.by_seconds:  # spare minutes only get a note
        raise InputError(
            f"the budget of {budget.fewest_readings:,} is more than the {count:,} candidates; lower "
            "design.measurements, or widen [candidates]"
        )


def _check_given(kept: Sequence, layout: Layout, limits: Limits, floors: np.ndarray) -> None:
    """Refuse the user's own arrays where they measure nothing, and warn of those beyond the limit on K."""
    if (doubled := (np.diff(np.sort(layout.places[kept.arrays], axis=1), axis=1) == 0).any(axis=1)).any():
        raise InputError(f"array {kept.name(doubled.argmax())} has two electrodes at one place; remove it")
    sizes = np.abs(four_pairs(limits.actual[0], kept.arrays)).sum(axis=1)
    if (null := np.abs(superpose(limits.actual[0], kept.arrays)) <= 1e-9 * sizes).any() and not floors.any():
        raise InputError(
            f"array {kept.name(null.argmax())} measures no voltage in this ground, so it has no geometric factor; "
            "remove it"
        )
    if count := limits.beyond_factor(kept.arrays):
        message = "%d of the %d given arrays are beyond the limit on K of %.6g m, up to %.3g m; expect noise from them"
        largest = np.abs(geometric_factors(limits.uniform, kept.arrays)).max()
        NOTES.warning(message, count, len(kept), limits.max_factor, largest)


def check_feasible(goal: Goal, candidates: Candidates, noise: ElectrodeNoise) -> None:
    """Raise InputError unless the candidates can fill the goal's budget, and the base is sound and fits it."""
    layout = candidates.space.layout
    base = Sequence.on(candidates.space.layout, candidates.base)
    _check_given(Sequence.on(layout, candidates.kept), layout, candidates.limits, noise.floors)
    check_count(candidates.count, candidates.space.options, goal.budget, len(candidates.kept))
    if len(base) > goal.budget.measurements:
        raise InputError(
            f"the base has {len(base):,} arrays, more than the whole budget of {goal.budget.measurements:,}; "
            "raise design.measurements, or give a smaller design.base"
        )
    if goal.budget.stated and len(base.used) > goal.max_electrodes:
        raise InputError(
            f"the base uses {len(base.used)} electrodes, more than design.max_electrodes = {goal.max_electrodes}; "
            "give a smaller design.base, such as { electrodes = [...] }"
        )
