"""The contest between a design and the conventional surveys of its cost, which the design may not lose."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_erto.assessment.conventional import EVERYTHING, Recipe, Recipes
from hpc_erto.assessment.scores import merits
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.estimation.study import Study
from hpc_erto.formats.summary import MOST_REPEATS
from hpc_erto.search.engine import Engine
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.search.selection import Selection, started_from
from hpc_erto.survey.sequence import Sequence

_MOST_TRIES = 5  # for the size at which a conventional survey draws level
_SETTLED = 0.05  # the change in the logarithm of that size at which the tries end
_REPEATS = (1, 8, MOST_REPEATS)  # tried in turn; a few are mostly enough, and cost less to factorise
_CLOSE = 0.01  # a lead in quality that the search's subspace may have misjudged

Rate = Callable[[list[Sequence]], list[float]]
"""Gives a number for each survey, which is higher for a better one."""


class Comparator(NamedTuple):
    """A comparator is one recipe's survey at a design's cost, with the base."""

    recipe: Recipe
    survey: Sequence


class Comparators(NamedTuple):
    """The best comparator, and the best of each single kind of array."""

    recipes: Recipes
    best: Comparator | None  # None where no usual array fits the job
    by_kind: dict[str, Comparator]


def find_comparators(recipes: Recipes, size: int, rate: Rate) -> Comparators:
    """Return the best conventional surveys that cost what a design of so many injections or readings does."""
    every = [Comparator(recipe, recipes.affordable(recipe, size)) for recipe in recipes.all]
    ratings = rate([comparator.survey for comparator in every])
    ranked = [every[number] for number in np.argsort(np.negative(ratings), kind="stable")]
    kinds = [recipe.kinds[0] for recipe in recipes.all if recipe.alone]
    by_kind = {kind: next(one for one in ranked if one.recipe.kinds == [kind]) for kind in kinds}
    fitting = (
        comparator
        for comparator in ranked
        if len(comparator.survey) > len(recipes.base) or len(comparator.recipe.at(64))
    )
    return Comparators(recipes, next(fitting, None), by_kind)


def exact_comparators(recipes: Recipes, size: int, studies: list[Study], runtime: Runtime) -> Comparators:
    """Return the comparators of a sequence that no engine has searched for."""
    exactly = partial(merits, studies, recipes.goal.objective, runtime)
    if recipes.goal.capped:
        return find_comparators(recipes, size, exactly)

    def of_mixtures(surveys: list[Sequence]) -> list[float]:
        """`compare` scores each kind alone, beside the best of these."""
        mixed = [number for number, recipe in enumerate(recipes.all) if not recipe.alone]
        ratings = np.full(len(surveys), -np.inf)
        ratings[mixed] = exactly([surveys[number] for number in mixed]) if len(mixed) > 1 else 0.0
        return ratings.tolist()

    return find_comparators(recipes, size, of_mixtures)


def _standing(
    selection: Selection, recipes: Recipes, studies: list[Study], runtime: Runtime
) -> tuple[Comparators, bool]:
    """Return a design's comparators, and whether it loses to the best. The exact figures settle a close contest."""
    engine = selection.search.engine
    designed = selection.sequence.arrays

    def beside_design(surveys: list[Sequence]) -> list[float]:
        return engine.qualities([designed, *(survey.arrays for survey in surveys)])[1:]

    comparators = find_comparators(recipes, selection.budget, beside_design)
    if not comparators.best or engine.quality(designed) > engine.quality(comparators.best.survey.arrays) + _CLOSE:
        return comparators, False
    exactly = partial(merits, studies, recipes.goal.objective, runtime)
    comparators = find_comparators(recipes, selection.budget, exactly)
    assert comparators.best is not None
    own, usual = exactly([selection.sequence, comparators.best.survey])
    return comparators, own < usual


def contest(
    selection: Selection, recipes: Recipes, studies: list[Study], runtime: Runtime
) -> tuple[Selection, Comparators]:
    """Return the design and its comparators. Where one of those is better, the search starts again from it.

    The published and the random methods give what they are defined to give, even where they lose, and so does a search
    that goes on from a running sequence. One that loses because it spares electrodes meets comparators with as few.
    """
    goal = recipes.goal
    with runtime.stage("evaluation"):
        comparators, loses = _standing(selection, recipes, studies, runtime)
        loses &= METHODS[goal.method].by_scans and not (studies[0].problem.prior.aim or len(recipes.running))
        if loses and goal.electrode_penalty and not runtime.algorithms.reach:
            sparing = replace(recipes, goal=replace(goal, max_electrodes=len(selection.sequence.used)))
            comparators, loses = _standing(selection, sparing, studies, runtime)
    if not loses or comparators.best is None:
        return selection, comparators
    start = comparators.best.survey.taking(np.arange(len(recipes.base), len(comparators.best.survey)))
    tried = started_from(selection, start, comparators.best.recipe.allowed, studies, runtime)
    with runtime.stage("evaluation"):
        found = merits(studies, goal.objective, runtime, [each.sequence for each in tried])
    return tried[int(np.argmax(found))], comparators


class Parity(NamedTuple):
    """Parity is what a conventional survey takes to give as good an image as the design."""

    seconds: float
    repeats: float = 1.0  # times that all its arrays are measured, where once is not enough


def _crossing(quality: Callable[[float], float], low: float, high: float, wanted: float) -> float:
    """Return the size between `low` and `high` at which a rising quality is the wanted one."""
    below = (np.log(low), quality(low))
    above = (np.log(high), quality(high))
    if below[1] >= wanted:
        return low
    before = below
    last = above
    for tries in range(_MOST_TRIES + 1):
        # Quality is nearly linear in the logarithm of the size, so the secant through the last two tries is close.
        place = last[0] + (wanted - last[1]) * (last[0] - before[0]) / (last[1] - before[1] or np.nan)
        if not below[0] < place < above[0]:
            place = np.interp(wanted, [below[1], above[1]], [below[0], above[0]])
        if tries == _MOST_TRIES or (tries and abs(place - last[0]) < _SETTLED):
            break
        before = last if tries else below
        last = place, quality(float(np.exp(place)))
        below, above = (below, last) if last[1] >= wanted else (last, above)
    return float(np.exp(place))


def _size_to_draw_level(
    recipes: Recipes, recipe: Recipe, least: int, most: int, wanted: float, engine: Engine
) -> int | None:
    """Return the size at which a recipe has the wanted quality, or None if it has less at the size `most`."""

    @cache
    def quality(size: int) -> float:
        return engine.quality(recipes.survey(recipe, size).arrays)

    if quality(most := recipes.survey(recipe, most).injections) < wanted:
        return None
    return round(_crossing(lambda size: quality(round(size)), min(least, most), most, wanted))


def _by_repeats(recipes: Recipes, recipe: Recipe, wanted: float, engine: Engine) -> Parity | None:
    whole = recipes.survey(recipe, EVERYTHING)
    quality = cache(partial(engine.quality, whole.arrays))
    for low, high in pairwise(_REPEATS):
        try:
            if quality(high) >= wanted:
                repeats = _crossing(quality, low, high, wanted)
                return Parity(repeats * recipes.cost(whole)[1], repeats)
        except InputError:  # the damping is too small beside so many repeats
            break
    return None


def parity(comparators: Comparators, design: Sequence, engine: Engine) -> Parity | None:
    """Return the least that a conventional survey takes to draw level with the design, or None if none does.

    The best and the fullest recipes are lengthened, and then whichever recipe is best at the length that they need.
    """
    if comparators.best is None:
        return None
    recipes = comparators.recipes
    best, survey = comparators.best
    wanted = engine.quality(design.arrays)
    if engine.quality(survey.arrays) >= wanted - 1e-9:
        return Parity(recipes.cost(survey)[1])
    level = partial(_size_to_draw_level, recipes, least=max(1, survey.injections), wanted=wanted, engine=engine)
    tried = [recipe for recipe in recipes.all if recipe.fullest or recipe is best]
    sizes = [(recipe, size) for recipe in tried if (size := level(recipe, most=EVERYTHING))]
    if not sizes:
        return min(filter(None, (_by_repeats(recipes, recipe, wanted, engine) for recipe in tried)), default=None)
    shortest = min(size for _, size in sizes)
    others = [recipe for recipe in recipes.all if not recipe.fullest and recipe is not best]
    qualities = engine.qualities([recipes.survey(recipe, shortest).arrays for recipe in others])
    if max(qualities, default=-np.inf) > wanted:
        other = others[int(np.argmax(qualities))]
        sizes.append((other, level(other, most=shortest) or shortest))
    return Parity(min(recipes.cost(recipes.survey(recipe, size))[1] for recipe, size in sizes))
