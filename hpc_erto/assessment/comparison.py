"""A sequence's figures in each scenario, beside those of the conventional surveys that cost the same."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpc_erto.assessment.certificate import Certificate, Relaxation, certify, relaxation_of
from hpc_erto.assessment.contest import Comparators, Parity, parity
from hpc_erto.assessment.outlook import Outlook, outlook
from hpc_erto.assessment.scores import EXACT_BELOW, ExpectedErrors, Scored, figures_of, score_in_subspace
from hpc_erto.candidates.stability import NO_TEST
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.prior import Prior
from hpc_erto.estimation.study import Study
from hpc_erto.formats.summary import KindFigures
from hpc_erto.search.engine import Engine, Rating
from hpc_erto.search.selection import Selection
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import stack
from hpc_erto.survey.sequence import Sequence

_CLOSE_COMPARATOR = 0.002  # a lead in quality among conventional surveys, which the subspace misjudges much alike


@dataclass(frozen=True, eq=False)
class Assessment:
    """An assessment sets a sequence beside the conventional survey. Only a design's has the last four fields."""

    own: Scored
    usual: Scored  # of no readings, where no usual array fits the job
    own_errors: ExpectedErrors
    usual_errors: ExpectedErrors
    kinds: list[str]  # of the usual survey's arrays
    usual_cost: tuple[int, float]  # injections and seconds
    by_kind: dict[str, KindFigures]  # each kind of conventional array alone
    parity: Parity | None = None
    certificate: Certificate | None = None
    saving: float = 0.0  # the share of a change's expected error that an aimed design saves on the sequence in use
    outlook: Outlook | None = None


def _outclassed(comparators: Comparators, study: Study, engine: Engine) -> dict[str, Rating]:
    """Return the ratings of the kinds that are so far behind in the subspace that they need no exact figures."""
    if comparators.best is None or study.scenario.model.cells.count < EXACT_BELOW or study.problem.prior.aim:
        return {}
    least = engine.quality(comparators.best.survey.arrays) - _CLOSE_COMPARATOR
    surveys = {kind: comparator.survey.arrays for kind, comparator in comparators.by_kind.items()}
    surveys = {kind: arrays for kind, arrays in surveys.items() if engine.symmetry.keeps(arrays)}
    ratings = zip(surveys, engine.ratings(list(surveys.values())), strict=True)
    return {kind: rating for kind, rating in ratings if rating.quality < least}


def compare(
    sequence: Sequence, comparators: Comparators, outclassed: dict[str, Rating], studies: list[Study], runtime: Runtime
) -> Assessment:
    """Return the sequence's figures beside those of its comparators, of which the exact figures pick the best.

    The kinds that are `outclassed` keep those ratings.
    """
    recipes = comparators.recipes
    by_error = recipes.goal.objective == "error"
    if comparators.best is None:
        surveys = [sequence, studies[0].candidates.space.sequence(stack([]))]
        (own, nothing), (own_errors, prior) = figures_of(studies, surveys, surveys, runtime)
        return Assessment(own, nothing, own_errors, prior, [], (0, 0.0), {})
    behind = {
        id(comparators.by_kind[kind]): (comparators.by_kind[kind].survey, rating) for kind, rating in outclassed.items()
    }
    others = (
        comparator
        for comparator in comparators.by_kind.values()
        if comparator is not comparators.best and id(comparator) not in behind
    )
    entrants = [comparators.best, *others]
    surveys = [sequence, *(comparator.survey for comparator in entrants)]
    to_score = surveys + [survey for survey, _ in behind.values() if by_error]
    (own, *scores), (own_errors, *errors) = figures_of(studies, to_score, surveys if by_error else surveys[:2], runtime)
    figures: list[KindFigures] = [{**scored.figures} for scored in scores[: len(entrants)]]
    if by_error:
        for row, found in zip(figures, errors, strict=True):
            row["expected_error"] = found.overall
        best = min(range(len(entrants)), key=lambda number: errors[number].overall)
        usual_errors = errors[best]
    else:
        best = max(range(len(entrants)), key=lambda number: figures[number]["relative_resolution"])
        usual_errors = figures_of(studies, [], [entrants[best].survey], runtime)[1][0] if best else errors[0]
    rows = {id(comparator): row for comparator, row in zip(entrants, figures, strict=True)}
    for number, (comparator_id, (survey, rating)) in enumerate(behind.items(), len(entrants)):
        if by_error:
            error = studies[0].problem.prior.error_at(rating.quality)
            rows[comparator_id] = {**scores[number].figures, "expected_error": error, "from_subspace": True}
        else:
            rows[comparator_id] = {**score_in_subspace(studies[0], survey, rating), "from_subspace": True}
    costs = {
        id(comparator): recipes.cost(comparator.survey)
        for comparator in [*entrants, *(comparators.by_kind[kind] for kind in outclassed)]
    }
    for comparator_id, row in rows.items():
        row["injections"], row["survey_seconds"] = costs[comparator_id]
    by_kind = {kind: rows[id(comparator)] for kind, comparator in comparators.by_kind.items()}
    kinds = [*(["the base"] if len(recipes.base) else []), *entrants[best].recipe.kinds]
    return Assessment(own, scores[best], own_errors, usual_errors, kinds, costs[id(entrants[best])], by_kind)


def _saving(selection: Selection, prior: Prior) -> float:
    if prior.aim is None:
        return 0.0
    engine = selection.search.engine
    in_use = prior.aim.in_use
    new, old = map(engine.quality, (selection.sequence.arrays, in_use[engine.can_score(in_use)]))
    return 1 - prior.error_at(new) / prior.error_at(old)


class Searched(NamedTuple):
    """All that is asked of a search's engine, whose memory the exact figures can then have."""

    state: State
    sequence: Sequence
    seconds: float  # in the field before its schedule is made, where there is an outlook
    subspace_rank: int
    stable: bool
    work: dict[str, float]
    comparators: Comparators
    outclassed: dict[str, Rating]
    parity: Parity | None
    saving: float
    outlook: Outlook | None
    relaxation: Relaxation | Certificate


def rate(
    selection: Selection, comparators: Comparators, reported: bool, studies: list[Study], runtime: Runtime
) -> Searched:
    """Return what the search's subspace says of a design and its comparators.

    A design that is `reported` gets its outlook too, unless it is aimed at a change.
    """
    search, state, _, sequence, _ = selection
    engine = search.engine
    with runtime.stage("evaluation"):
        level = parity(comparators, sequence, engine)
        saving = _saving(selection, studies[0].problem.prior)
        outclassed = _outclassed(comparators, studies[0], engine)
    by_time = None
    if reported and not studies[0].problem.prior.aim:
        with runtime.stage("outlook"):
            by_time = outlook(search, state, comparators, level, studies, runtime)
    with runtime.stage("bound"):
        relaxation = relaxation_of(selection, studies[0])
    return Searched(
        state=state,
        sequence=sequence,
        seconds=search.seconds(state) if by_time else np.nan,
        subspace_rank=engine.rank,
        stable=engine.stability is not NO_TEST,
        work=engine.work,
        comparators=comparators,
        outclassed=outclassed,
        parity=level,
        saving=saving,
        outlook=by_time,
        relaxation=relaxation,
    )


def assess(searched: Searched, seconds: float, studies: list[Study], runtime: Runtime) -> Assessment:
    """Return the figures of a design of so many seconds, those of its best comparator, and its certificate."""
    with runtime.stage("bound"):
        certificate = certify(searched.relaxation, studies[0], runtime)
    with runtime.stage("evaluation"):
        compared = compare(searched.sequence, searched.comparators, searched.outclassed, studies, runtime)
    by_time = searched.outlook
    if by_time:
        own = [seconds, compared.own.figures["relative_resolution"], compared.own_errors.overall]
        usual = [compared.usual_cost[1], compared.usual.figures["relative_resolution"], compared.usual_errors.overall]
        by_time = by_time.through(own, usual, searched.seconds)
    return replace(compared, parity=searched.parity, certificate=certificate, saving=searched.saving, outlook=by_time)
