"""A survey's figures in each scenario: its resolution, and the expected error of its image."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.expected_error import CellErrors
from hpc_erto.estimation.study import Study, weighted
from hpc_erto.formats.summary import SurveyFigures
from hpc_erto.search.engine import Rating
from hpc_erto.survey.arrays import distinct
from hpc_erto.survey.sequence import Sequence

EXACT_BELOW = 1200  # cells, for which exact figures take no time that matters


class Scored(NamedTuple):
    """The resolution that one survey gives."""

    sequence: Sequence  # its distinct readings, with their geometric factors
    resolution: np.ndarray  # R_jj by cell of the first scenario
    by_scenario: list[SurveyFigures]
    figures: SurveyFigures  # their weighted mean


class ExpectedErrors(NamedTuple):
    """The expected error of ln ρ after one survey."""

    deviations: np.ndarray  # by cell of the first scenario
    by_scenario: list[float]
    overall: float  # the root of their weighted mean square


def _distinct(study: Study, sequence: Sequence) -> Sequence:
    return study.with_factors(study.candidates.space.sequence(distinct(sequence.arrays)))


def _figures(sequence: Sequence, mean: float, relative: float) -> SurveyFigures:
    factors = np.abs(sequence.values["k"]).clip(max=1e300)
    return {
        "measurements": len(sequence),
        "electrodes_used": len(sequence.used),
        "mean_resolution": mean,
        "relative_resolution": relative,
        "median_geometric_factor": float(np.median(factors)) if len(sequence) else None,
    }


def _scored(studies: list[Study], sequence: Sequence, resolutions: list[np.ndarray]) -> Scored:
    means = [float(resolution.mean()) for resolution in resolutions]
    relatives = list(map(Study.relative, studies, resolutions))
    overall = _figures(sequence, weighted(studies, means), weighted(studies, relatives))
    return Scored(sequence, resolutions[0], list(map(partial(_figures, sequence), means, relatives)), overall)


def _errors(studies: list[Study], deviations: list[np.ndarray]) -> ExpectedErrors:
    each = [study.problem.prior.expected_error(own**2) for study, own in zip(studies, deviations, strict=True)]
    return ExpectedErrors(deviations[0], each, weighted(studies, np.square(each)) ** 0.5)


def figures_of(
    studies: list[Study], to_score: list[Sequence], for_errors: list[Sequence], runtime: Runtime
) -> tuple[list[Scored], list[ExpectedErrors]]:
    """Return the resolution of some surveys and the expected errors after others. Repeats and reciprocals count once.

    Each is a factorisation of its own, so they go to different ranks.
    """
    scored = [_distinct(studies[0], sequence) for sequence in to_score]
    surveys = [survey.arrays for survey in scored] + [distinct(survey.arrays) for survey in reversed(for_errors)]

    def in_scenario(study: Study, runtime: Runtime) -> list[np.ndarray]:
        teams, team = runtime.in_teams(len(surveys))
        errors = CellErrors(study.problem, team)
        return teams.map(lambda n: study.resolution(surveys[n], team) if n < len(scored) else errors.after(surveys[n]))

    by_survey = list(map(list, zip(*runtime.on_teams(in_scenario, studies), strict=True)))
    errors = [_errors(studies, deviations) for deviations in by_survey[len(scored) :]]
    return list(map(partial(_scored, studies), scored, by_survey)), errors[::-1]


def score_in_subspace(study: Study, sequence: Sequence, rating: Rating) -> SurveyFigures:
    """Return a sequence's figures as far as the subspace of a search for S_r sees them."""
    return _figures(_distinct(study, sequence), rating.mean_resolution, rating.quality)


def merits(studies: list[Study], objective: str, runtime: Runtime, surveys: list[Sequence]) -> list[float]:
    """Return each survey's S_r or, if that is the objective, its expected error with the sign turned."""
    if objective == "error":
        return [-errors.overall for errors in figures_of(studies, [], surveys, runtime)[1]]
    return [scored.figures["relative_resolution"] for scored in figures_of(studies, surveys, [], runtime)[0]]
