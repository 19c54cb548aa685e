"""A survey's exact figures in each scenario: its resolution, and the expected error of its image."""

from typing import NamedTuple

import numpy as np

from hpc_erto.formats.summary import SurveyFigures
from hpc_erto.resolution.posterior import expected_error, posterior_deviations
from hpc_erto.resolution.study import Study, weighted
from hpc_erto.runtime.runtime import Runtime
from hpc_erto.survey.arrays import distinct
from hpc_erto.survey.sequence import Sequence


class Scored(NamedTuple):
    """This holds the resolution that one survey gives."""

    sequence: Sequence  # its distinct readings, with their geometric factors
    resolution: np.ndarray  # R_jj by cell of the first scenario
    by_scenario: list[SurveyFigures]
    figures: SurveyFigures  # their weighted mean


class ExpectedErrors(NamedTuple):
    """This holds the expected error of ln ρ after one survey."""

    deviations: np.ndarray  # by cell of the first scenario
    by_scenario: list[float]
    overall: float  # the root of their weighted mean square


def score(studies: list[Study], sequence: Sequence, runtime: Runtime) -> Scored:
    """Return the resolution of a sequence, in which repeats and reciprocals count once."""
    sequence = studies[0].with_factors(studies[0].candidates.space.sequence(distinct(sequence.arrays)))
    resolutions = [study.resolution(sequence.arrays, runtime) for study in studies]
    factors = np.abs(sequence.values["k"]).clip(max=1e300)

    def figures(mean: float, relative: float) -> SurveyFigures:
        return {
            "measurements": len(sequence),
            "electrodes_used": len(sequence.used),
            "mean_resolution": mean,
            "relative_resolution": relative,
            "median_geometric_factor": float(np.median(factors)) if len(sequence) else None,
        }

    means = [float(resolution.mean()) for resolution in resolutions]
    relatives = [study.relative(resolution) for study, resolution in zip(studies, resolutions, strict=True)]
    overall = figures(weighted(studies, means), weighted(studies, relatives))
    return Scored(sequence, resolutions[0], list(map(figures, means, relatives)), overall)


def expected_errors(studies: list[Study], surveys: list[Sequence], runtime: Runtime) -> list[ExpectedErrors]:
    """Return the expected errors after each of the surveys, in which repeats and reciprocals count once."""
    arrays, priors = [distinct(survey.arrays) for survey in surveys], [study.problem.prior for study in studies]
    deviations = [posterior_deviations(study.problem, arrays, runtime) for study in studies]

    def errors(row: int) -> ExpectedErrors:
        each = list(map(expected_error, priors, (values[row] ** 2 for values in deviations)))
        return ExpectedErrors(deviations[0][row], each, weighted(studies, np.square(each)) ** 0.5)

    return list(map(errors, range(len(surveys))))


def merits(studies: list[Study], objective: str, runtime: Runtime, surveys: list[Sequence]) -> list[float]:
    """Return each survey's S_r or, if that is the objective, its expected error with the sign turned."""
    if objective == "error":
        return [-errors.overall for errors in expected_errors(studies, surveys, runtime)]
    return [score(studies, survey, runtime).figures["relative_resolution"] for survey in surveys]
