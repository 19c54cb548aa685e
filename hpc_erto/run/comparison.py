"""A sequence's figures, and those of the conventional surveys that cost the same."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_erto.field.packing import pack
from hpc_erto.formats.summary import SurveyFigures
from hpc_erto.run.study import Study
from hpc_erto.site.survey_site import Site
from hpc_erto.survey import conventional
from hpc_erto.survey.arrays import distinct, remotes_last


@dataclass(frozen=True, eq=False)
class Scored:
    arrays: np.ndarray
    resolution: np.ndarray
    figures: SurveyFigures


def score(study: Study, arrays: np.ndarray) -> Scored:
    arrays = distinct(arrays)
    resolution, factors = study.resolution(arrays), np.abs(study.geometric_factors(arrays))
    figures: SurveyFigures = {
        "measurements": len(arrays),
        "electrodes_used": len(np.unique(arrays[arrays < study.site.layout.count])),
        "mean_resolution": float(resolution.mean()),
        "relative_resolution": study.relative(resolution),
        "median_geometric_factor": float(np.median(factors.clip(max=1e300))) if len(arrays) else None,
    }
    return Scored(arrays, resolution, figures)


def _usual_arrays(site: Site) -> list[str]:
    names = []
    if "four-electrode" in site.candidates.arrays:
        names += ["wenner-schlumberger", "dipole-dipole"]
        if site.layout.kind == "boreholes":
            names.append("bipole-bipole")
    return names + [kind for kind in site.candidates.arrays if kind != "four-electrode"]


def conventional_arrays(study: Study, names: list[str], measurements: int) -> np.ndarray:
    """Arrays of those kinds at the design's cost: as many readings or, if that is the budget, as many injections."""
    site = study.site
    crossline = site.layout.kind == "grid" and site.candidates.name in ("extended", "complete")
    survey = partial(conventional.survey, site.layout, study.limits, site.symmetry, names, crossline)
    if not site.goal.budget.by_commands:
        return survey(measurements)
    rules, injections = site.procedure.rules, site.goal.budget.injections
    arrays = survey(4 * injections * rules.channels)
    commands = pack(site.layout.to_numbers(remotes_last(arrays, site.layout.count)), rules)
    commands.sort(key=lambda command: (-len(command), min(command)))
    return arrays[[reading[0] for command in commands[:injections] for reading in command]]


@dataclass(frozen=True, eq=False)
class Comparison:
    own: Scored
    usual: Scored  # the conventional kinds combined
    kinds: list[str]
    by_kind: dict[str, Scored]


def compare(study: Study, arrays: np.ndarray) -> Comparison:
    own = score(study, arrays)
    names, size = _usual_arrays(study.site), len(own.arrays)
    usual = score(study, conventional_arrays(study, names, size))
    singles = ["wenner", *names] if "dipole-dipole" in names else names
    return Comparison(
        own, usual, names, {name: score(study, conventional_arrays(study, [name], size)) for name in singles}
    )
