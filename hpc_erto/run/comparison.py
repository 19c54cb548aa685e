"""A sequence's figures in each ground, and those of the conventional surveys that cost the same."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.formats.summary import SurveyFigures
from hpc_erto.run.conventional import Recipes, Survey
from hpc_erto.run.study import Study
from hpc_erto.search.posterior import posterior_deviations
from hpc_erto.survey.arrays import distinct


@dataclass(frozen=True, eq=False)
class Scored:
    arrays: np.ndarray
    resolution: np.ndarray  # in the first ground
    by_ground: list[SurveyFigures]
    figures: SurveyFigures  # their weighted mean


def weighted(studies: list[Study], values: list[float]) -> float:
    return float(np.dot([study.site.weight for study in studies], values))


def score(studies: list[Study], arrays: np.ndarray) -> Scored:
    arrays = distinct(arrays)
    resolutions, factors = [study.resolution(arrays) for study in studies], np.abs(studies[0].geometric_factors(arrays))

    def figures(mean: float, relative: float) -> SurveyFigures:
        return {
            "measurements": len(arrays),
            "electrodes_used": len(np.unique(arrays[arrays < studies[0].site.layout.count])),
            "mean_resolution": mean,
            "relative_resolution": relative,
            "median_geometric_factor": float(np.median(factors.clip(max=1e300))) if len(arrays) else None,
        }

    means = [float(resolution.mean()) for resolution in resolutions]
    relatives = [study.relative(resolution) for study, resolution in zip(studies, resolutions, strict=True)]
    overall = figures(weighted(studies, means), weighted(studies, relatives))
    return Scored(arrays, resolutions[0], list(map(figures, means, relatives)), overall)


@dataclass(frozen=True, eq=False)
class Errors:
    deviations: np.ndarray  # by cell of the first ground
    by_ground: list[float]
    overall: float  # the root of their weighted mean square


@dataclass(frozen=True, eq=False)
class Comparison:
    own: Scored
    usual: Scored
    own_errors: Errors
    usual_errors: Errors
    kinds: list[str]  # of the usual survey
    usual_cost: tuple[int, float]  # injections and seconds
    by_kind: dict[str, Scored]


def compare(
    studies: list[Study], arrays: np.ndarray, recipes: Recipes, kinds: list[str], usual: Survey, budget: int
) -> Comparison:
    own, combined = score(studies, arrays), score(studies, usual.arrays)
    deviations = [
        posterior_deviations(study.ranks, study.solver, study.problem, [own.arrays, combined.arrays])
        for study in studies
    ]

    def errors(row: int) -> Errors:
        each = [study.problem.prior.error(values[row]) for study, values in zip(studies, deviations, strict=True)]
        return Errors(deviations[0][row], each, weighted(studies, [error**2 for error in each]) ** 0.5)

    by_kind = {
        name: combined if [name] == kinds else score(studies, survey.arrays)
        for name, survey in recipes.alone(budget).items()
    }
    return Comparison(own, combined, errors(0), errors(1), kinds, recipes.cost(usual), by_kind)
