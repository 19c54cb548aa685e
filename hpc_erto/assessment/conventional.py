"""The conventional surveys that obey a job's rules, at any cost."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates import usual_electrodes
from hpc_erto.candidates.families import membership
from hpc_erto.candidates.usual_arrays import Levels
from hpc_erto.candidates.usual_cables import Cabling
from hpc_erto.candidates.usual_commands import (
    CROSS_HOLE,
    CROSS_LINE,
    DIPOLE_DIPOLE,
    GRADIENT,
    POLE_DIPOLE,
    WENNER_SCHLUMBERGER,
    RankedCommands,
    commands_of,
)
from hpc_erto.estimation.study import Study
from hpc_erto.field.packing import as_chains, in_given_order, pack
from hpc_erto.field.schedule import Procedure, packed_base, with_reciprocals
from hpc_erto.search.goal import Goal
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.survey.arrays import GOLDEN, array_keys, from_keys, stack
from hpc_erto.survey.sequence import Sequence

THINNED = "evenly thinned file"
EVERYTHING = 10**7  # as a size
_NEAR_ENOUGH = 0.005  # of the readings that fit a time


class Recipe(NamedTuple):
    """A recipe gives a conventional survey of any length, without the base."""

    kinds: list[str]
    at: Callable[[int], Sequence]  # for so many injections or, if that is the job's budget, readings
    allowed: np.ndarray  # bool by electrode: those that it may use
    fullest: bool = False  # no other recipe on these electrodes holds more

    @property
    def alone(self) -> bool:
        """Return whether it has one kind of array, and so a row of the summary."""
        return len(self.kinds) == 1


@dataclass(frozen=True, eq=False)
class Recipes:
    """The conventional surveys that suit a site's layout, limits, roles, cables, cap and instrument."""

    study: Study
    procedure: Procedure
    goal: Goal
    running: np.ndarray = field(
        default_factory=lambda: np.empty(0, np.int64)
    )  # keys of the base that only a design holds

    @cached_property
    def base(self) -> Sequence:
        """Return what every survey of the job must hold. A published method's base is only where it starts."""
        candidates = self.study.candidates
        held = self.goal.budget.stated and not METHODS[self.goal.method].published
        arrays = candidates.base if held else stack([])
        base = candidates.space.sequence(arrays[~np.isin(array_keys(arrays), self.running)])
        return packed_base(base, self.procedure) if self.goal.budget.by_commands else base

    @property
    def _in_commands(self) -> bool:
        return self.goal.budget.by_commands and self.procedure.rules.channels > 1

    @cached_property
    def all(self) -> list[Recipe]:
        """Return the recipes to choose from."""
        return [recipe for cabling in self._cablings() for recipe in self._recipes(cabling)]

    def _kinds(self) -> tuple[list[str], list[str]]:
        """Return the kinds of array that are added level by level, and those that fill the channels as chains."""
        space = self.study.candidates.space
        classic = [kind for kind in space.options.arrays if kind != "four-electrode"]
        chained = [kind for kind in classic if kind == POLE_DIPOLE]
        if "four-electrode" in space.options.arrays:
            holes = ["bipole-bipole"] if space.layout.kind == "boreholes" else []
            classic = [WENNER_SCHLUMBERGER, DIPOLE_DIPOLE, *holes, *classic]
            chained = [WENNER_SCHLUMBERGER, DIPOLE_DIPOLE, GRADIENT, *[CROSS_HOLE] * len(holes), *chained]
        return classic, chained if self._in_commands else []

    def _cablings(self) -> list[Cabling]:
        """Return the whole layout or, under a cap, the layout thinned evenly and its part nearest to the target."""
        space = self.study.candidates.space
        cap = self.goal.max_electrodes
        fixed = self.base.used
        whole = Cabling(space.layout, space.roles, space.separate, np.ones(space.layout.count, bool))
        if cap >= space.layout.count - len(space.failed):
            return [whole]
        model = self.study.scenario.model
        arrays = self._levels(whole, self._kinds()[0]).first(50 * space.layout.count)
        centre = np.average(self.study.scenario.ground.terrain.place(model.cells.centres), 0, model.cell_weights)
        choices = (
            usual_electrodes.spread_out(space.layout, space.failed, fixed, cap, space.symmetry),
            usual_electrodes.close_together(space.layout, arrays, centre, fixed, cap, space.symmetry),
        )
        return [whole._replace(allowed=allowed) for allowed in choices]

    def _recipes(self, cabling: Cabling) -> list[Recipe]:
        classic, chained = self._kinds()
        singles = ["wenner", *classic] if DIPOLE_DIPOLE in classic else classic
        chains = cache(
            partial(commands_of, cabling, self.study.candidates.limits, channels=self.procedure.rules.channels)
        )
        recipes = [self._by_levels(cabling, classic)]
        recipes += [self._by_levels(cabling, [name]) for name in singles if name not in chained and [name] != classic]
        mixtures = [[name] for name in chained]
        if len(chained) > 1:
            mixtures += [chained[1:], chained]
        for across in (False, True) if cabling.layout.kind == "grid" else (False,):
            recipes += [self._by_chains(cabling, chains, names, across) for names in mixtures]
        fullest = len(recipes) - 1 if chained else 0
        if (given := self.study.candidates.space.given) is not None:
            recipes = [self._by_thinning(cabling, given), *recipes]
            fullest = 0
        return [recipe._replace(fullest=number == fullest) for number, recipe in enumerate(recipes)]

    def _levels(self, cabling: Cabling, names: list[str]) -> Levels:
        candidates = self.study.candidates
        layout = cabling.layout
        tracks = cabling.lengthwise()
        if layout.kind == "grid" and candidates.space.options.name in ("extended", "complete"):
            tracks += cabling.crosswise()
        if cabling.restricted:
            tracks += [track.reversed() for track in tracks]
        return Levels(tracks, cabling.holes(), candidates.limits, candidates.space.symmetry, names, self.base.arrays)

    def _by_levels(self, cabling: Cabling, names: list[str]) -> Recipe:
        """Return the recipe of growing dipole length and n; for a budget of injections, of their fullest commands."""
        space = self.study.candidates.space
        rules = self.procedure.rules
        levels = self._levels(cabling, names)

        @cache
        def fullest_first(count: int) -> tuple[Sequence, np.ndarray]:
            readings = space.sequence(levels.first(count))
            packed = pack(replace(readings, values={"order": np.arange(len(readings))}), rules)
            firsts = [packed.values["order"][rows].min() for rows in packed.command_rows]
            return replace(packed, values={}), np.lexsort((firsts, -packed.sizes))

        def at(size: int) -> Sequence:
            if not self._in_commands:
                return space.sequence(levels.first(size))
            packed, order = fullest_first(len(levels.first(4 * size * rules.channels)))
            return packed.taking_commands(order[:size])

        return Recipe(names, cache(at), cabling.allowed)

    def _by_chains(
        self, cabling: Cabling, chains: Callable[[str, bool], RankedCommands], names: list[str], across: bool
    ) -> Recipe:
        commands = RankedCommands.joined([chains(name, side) for name in names for side in {False, across}])
        commands = commands.without_repeats(self.base.arrays)
        space = self.study.candidates.space
        kinds = [*names, CROSS_LINE] if across else names
        return Recipe(kinds, lambda size: space.sequence(*commands.first(size)), cabling.allowed)

    def _by_thinning(self, cabling: Cabling, given: Sequence) -> Recipe:
        """Return the recipe that takes commands, or readings, evenly from all through the user's own survey."""
        space = self.study.candidates.space
        usable = membership(space.layout, space.options, self.study.candidates.limits).holds(given.arrays)
        given = given.taking(
            usable & ~given.using(np.flatnonzero(~cabling.allowed)) & ~np.isin(given.keys, self.base.keys)
        )
        whole = space.sequence(given.arrays)
        if self._in_commands:
            whole = min(
                in_given_order(whole, self.procedure.rules),
                pack(whole, self.procedure.rules),
                key=lambda each: each.injections,
            )
        order = np.argsort(np.arange(whole.injections) * GOLDEN % 1)
        return Recipe([THINNED], lambda size: whole.taking_commands(order[:size]), cabling.allowed)

    def arrays(self) -> np.ndarray:
        """Return (n, 4) arrays that hold the pairs of every survey that may be tried."""
        classic, chained = self._kinds()
        limits = self.study.candidates.limits
        parts = [from_keys(limits.listed)]
        for cabling in self._cablings():
            parts.append(self._levels(cabling, classic).first(EVERYTHING))
            for name, across in product(chained, {False, cabling.layout.kind == "grid"}):
                parts.append(commands_of(cabling, limits, name, across, self.goal.rules.channels).first(EVERYTHING)[0])
        return stack(parts)

    def survey(self, recipe: Recipe, size: int) -> Sequence:
        """Return the base and the recipe's arrays, in so many injections or readings in all."""
        return self.base.followed_by(recipe.at(max(0, size - self.base.injections)))

    def affordable(self, recipe: Recipe, size: int) -> Sequence:
        """Return the survey that costs what a design of this size does. Under a budget of minutes, that is the time."""
        seconds = self.goal.budget.seconds
        procedure = self.procedure
        if not self.goal.budget.more_may_fit:
            return self.survey(recipe, size)
        longest = self.survey(recipe, int(seconds / procedure.quickest_injection))

        def leading(readings: int) -> Sequence:
            return longest.taking(np.arange(readings)) if self._in_commands else self.survey(recipe, readings)

        low = len(self.base)
        high = len(longest) + 1
        while high - low > max(1, _NEAR_ENOUGH * low):
            middle = (low + high) // 2
            low, high = (middle, high) if procedure.field_seconds(leading(middle)) <= seconds else (low, middle)
        return leading(low if high <= len(longest) or procedure.field_seconds(longest) > seconds else len(longest))

    def cost(self, survey: Sequence) -> tuple[int, float]:
        """Return a survey's injections and seconds, with the job's reciprocals."""
        rules = self.procedure.rules
        whole = with_reciprocals(as_chains(survey, rules) if self._in_commands else pack(survey, rules), self.procedure)
        return whole.injections, self.procedure.seconds(whole)
