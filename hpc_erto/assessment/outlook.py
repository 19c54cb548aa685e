"""What less or more time in the field would give: the design's figures and the conventional survey's, by time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from hpc_erto.assessment.contest import Comparators, Parity
from hpc_erto.assessment.conventional import EVERYTHING
from hpc_erto.assessment.scores import EXACT_BELOW, figures_of
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.estimation.study import Study
from hpc_erto.formats.summary import MOST_REPEATS
from hpc_erto.search.engine import Engine
from hpc_erto.search.goal import UNLIMITED, Budget
from hpc_erto.search.methods.registry import METHODS, rounds
from hpc_erto.search.search import CandidatesExhausted, Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import rows_of

MORE_SECONDS = 600.0  # that the design is lengthened by
_MOST_ADDED = 250  # injections, or the design's own number if that is more, however quick the instrument
_GROWTH_STEPS = (0.1, 0.25, 0.55, 1.0)  # the shares of what is added at which the design is rated
_GROWTH_EFFORT = 0.25  # of the job's own
_KEPT = 0.8  # the share that each shorter design keeps of the last
_CUTS = 6  # shorter designs
_LONGEST = 4.0  # times the lengthened design's time, to which a conventional survey is followed to see it draw level
_CONVENTIONAL_POINTS = 8
_TIE = 1e-6  # in quality


class Outlook(NamedTuple):
    """An outlook has rows of seconds, S_r and the expected error, by rising time. A figure that is not known is NaN."""

    designed: np.ndarray
    conventional: np.ndarray

    def through(self, own: list[float], usual: list[float], searched_seconds: float) -> "Outlook":
        """Return the curves moved onto these rows, which are the exact figures of the design and of its comparator.

        The objective's figures come from the search's subspace, which is off by much the same all along a curve. The
        design took `searched_seconds` before its schedule was made, which may join some commands.
        """

        def moved(rows: np.ndarray, exact: list[float]) -> np.ndarray:
            rows = rows.copy()
            for column, highest in ((1, 1.0), (2, np.inf)):
                if (known := np.isfinite(rows[:, column])).any():
                    offset = exact[column] - np.interp(exact[0], rows[known, 0], rows[known, column])
                    rows[:, column] = (rows[:, column] + offset).clip(0.0, highest)
            return rows

        return Outlook(moved(self.designed * [own[0] / searched_seconds, 1, 1], own), moved(self.conventional, usual))


class _Point(NamedTuple):
    seconds: float
    quality: float
    arrays: np.ndarray | None  # None where they are measured more than once


def _point(search: Search, state: State) -> _Point:
    design = search.design(state)
    return _Point(search.seconds(state), search.engine.factorise(design), search.engine.symmetry.expand(design))


def _shorter(search: Search, state: State) -> Iterator[State]:
    """Give ever shorter designs, each without the commands or mirror groups that the last one would miss least."""
    engine = search.engine
    by_commands = search.goal.budget.by_commands
    for _ in range(_CUTS):
        count = len(state.command_arrays()) if by_commands else len(state.chosen)
        if (kept := int(_KEPT * count)) < 1:
            return
        engine.factorise(search.design(state))
        engine.prepare_scoring()
        losses = engine.losses(state.chosen)
        if by_commands:
            commands = state.command_arrays()
            worth = [losses[rows].sum() for rows in rows_of(map(len, commands))]
            state = state.holding([commands[number] for number in np.sort(np.argsort(worth, kind="stable")[-kept:])])
        else:
            worth = losses / engine.symmetry.images(state.chosen)
            state = state.then(chosen=state.chosen[np.sort(np.argsort(worth, kind="stable")[-kept:])])
        yield state


def _longer(search: Search, state: State, seconds: float, runtime: Runtime) -> Iterator[State]:
    """Give ever longer designs, grown greedily from this one of so many `seconds` on the electrodes that it may use."""
    goal = search.goal
    design = search.design(state)
    finished = state
    count = len(state.command_arrays()) if goal.budget.by_commands else search.size(design)
    # The base's time counts too, so the commands that are added are reckoned by their readings.
    share = len(state.chosen) / len(design) if goal.budget.by_commands else 1.0
    if not METHODS[goal.method].by_scans or not count:
        return
    most = max(count, _MOST_ADDED * (1 if goal.budget.by_commands else goal.rules.channels))
    added = min(most, MORE_SECONDS * count / (share * seconds))
    if goal.capped:
        state = state.then(banned=~search.used(design))
    quick = replace(goal, method="greedy", max_electrodes=UNLIMITED, effort=_GROWTH_EFFORT * goal.effort)
    for size in sorted({count + max(1, round(step * added)) for step in _GROWTH_STEPS}):
        budget = Budget(injections=size) if goal.budget.by_commands else Budget(measurements=size)
        growing = replace(search, goal=replace(quick, budget=budget), memo={})
        before = len(state.chosen)
        with suppress(CandidatesExhausted):
            for grown in rounds(growing, state.growing_again().then(margin=0.0, swaps=0)):
                state = grown
                runtime.checkpoint(finished)
        if len(state.chosen) > before:
            yield state
        if state.phase != DONE:  # the candidates have run out
            return


def _conventional(comparators: Comparators, times: np.ndarray, engine: Engine) -> list[_Point]:
    """Return the design's comparator, and then conventional surveys that take about each of these seconds.

    They are those that `parity` lengthens, and like those are measured again when they run out of arrays.
    """
    assert comparators.best is not None
    recipes = comparators.recipes
    best, survey = comparators.best
    own = _Point(recipes.cost(survey)[1], engine.quality(survey.arrays), survey.arrays)
    points = [own]
    tried = [recipe for recipe in recipes.all if recipe.fullest or recipe is best]
    sizes = {max(1, round(survey.injections * seconds / own.seconds)) for seconds in times}
    for recipe, size in product(tried, sorted(sizes)):
        if not len(longer := recipes.survey(recipe, size)):
            continue
        points.append(once := _Point(recipes.cost(longer)[1], engine.quality(longer.arrays), longer.arrays))
        if longer.injections < size and len(longer) == len(recipes.survey(recipe, EVERYTHING)):
            repeats = min(size / longer.injections, MOST_REPEATS)
            with suppress(InputError):  # the damping is too small beside so many repeats
                points.append(_Point(repeats * once.seconds, engine.quality(longer.arrays, repeats), None))
    return points


def _unbeaten(designed: list[_Point], conventional: list[_Point], own: _Point) -> list[_Point]:
    """Return the designs without the longer ones that lose to a conventional survey which has no repeats.

    A job of that length would search again from its comparator, so they are not what the time would buy.
    """
    once = [point for point in conventional if point.arrays is not None]
    return [
        point
        for point in designed
        if point.seconds <= own.seconds
        or not any(
            comparator.seconds <= point.seconds and comparator.quality > point.quality - _TIE for comparator in once
        )
    ]


def _improving(points: list[_Point], own: _Point) -> list[_Point]:
    """Return the points by time, without those that a quicker one beats or that contradict the job's `own`."""
    kept: list[_Point] = []
    for point in sorted(points, key=lambda point: (point.seconds, -point.quality)):
        agrees = (point.seconds - own.seconds) * (point.quality - own.quality) > 0
        if point is own or (agrees and (not kept or point.quality > kept[-1].quality)):
            kept.append(point)
    return kept


def _rows(points: list[_Point], objective: str, studies: list[Study], runtime: Runtime) -> np.ndarray:
    rows = np.array([[point.seconds, point.quality, np.nan] for point in points]).reshape(-1, 3)
    if objective == "error":
        rows[:, 2] = list(map(studies[0].problem.prior.error_at, rows[:, 1]))
        rows[:, 1] = np.nan
    elif points and studies[0].scenario.model.cells.count < EXACT_BELOW:
        once = {number: point.arrays for number, point in enumerate(points) if point.arrays is not None}
        surveys = [studies[0].candidates.space.sequence(arrays) for arrays in once.values()]
        rows[list(once), 2] = [errors.overall for errors in figures_of(studies, [], surveys, runtime)[1]]
    return rows


def outlook(
    search: Search, state: State, comparators: Comparators, level: Parity | None, studies: list[Study], runtime: Runtime
) -> Outlook:
    """Return the figures of the finished `state`, cut down and lengthened, and of conventional surveys as long.

    Each point is a survey that could be measured. A design that is made for its time is usually a little better.
    """
    own = _point(search, state)
    designed = [own, *(_point(search, each) for each in _longer(search, state, own.seconds, runtime))]
    designed = _improving(designed + [_point(search, each) for each in _shorter(search, state)], own)
    conventional = []
    if comparators.best is not None:
        first = min(designed[0].seconds, own.seconds / 2)
        last = max(designed[-1].seconds, 1.25 * own.seconds)
        if level:
            last = float(np.clip(1.1 * level.seconds, last, _LONGEST * last))
        conventional = _conventional(comparators, np.geomspace(first, last, _CONVENTIONAL_POINTS), search.engine)
        designed = _unbeaten(designed, conventional, own)
        conventional = _improving(conventional, conventional[0])
    return Outlook(*(_rows(points, search.goal.objective, studies, runtime) for points in (designed, conventional)))
