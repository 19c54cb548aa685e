"""A sequence's figures, and those of the conventional surveys that cost the same."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_erto.field.instruments import rules_for
from hpc_erto.field.packing import pack
from hpc_erto.site.survey_site import Site
from hpc_erto.study import Study
from hpc_erto.survey import conventional
from hpc_erto.survey.arrays import distinct, remotes_last


@dataclass(frozen=True, eq=False)
class Scored:
    arrays: np.ndarray
    resolution: np.ndarray
    figures: dict[str, Any]


def score(study: Study, arrays: np.ndarray) -> Scored:
    arrays = distinct(arrays)
    resolution, factors = study.resolution(arrays), np.abs(study.geometric_factors(arrays))
    figures = {
        "measurements": len(arrays),
        "electrodes_used": len(np.unique(arrays[arrays < study.site.layout.count])),
        "mean_resolution": float(resolution.mean()),
        "relative_resolution": study.relative(resolution),
        "median_geometric_factor": float(np.median(factors.clip(max=1e300))) if len(arrays) else None,
    }
    return Scored(arrays, resolution, figures)


def _usual_arrays(site: Site) -> list[str]:
    kinds = site.job.candidates.arrays
    names = ["wenner-schlumberger", "dipole-dipole"] * ("four-electrode" in kinds)
    names += ["bipole-bipole"] * ("four-electrode" in kinds and site.layout.kind == "boreholes")
    return names + [kind for kind in kinds if kind != "four-electrode"]


def conventional_arrays(study: Study, names: list[str], measurements: int) -> np.ndarray:
    """Arrays of those kinds at the design's cost: as many readings or, if that is the budget, as many injections."""
    site = study.site
    crossline = site.layout.kind == "grid" and site.job.candidates.set in ("extended", "complete")
    arrays = conventional.survey(site.layout, study.limits, site.symmetry, names, crossline, measurements)
    if injections := site.job.design.injections:
        rules = rules_for(site.job.instrument.model, site.job.instrument.channels)
        arrays = conventional.survey(
            site.layout, study.limits, site.symmetry, names, crossline, 4 * injections * rules.channels
        )
        commands = pack(site.layout.to_numbers(remotes_last(arrays, site.layout.count)), rules)
        commands.sort(key=lambda command: (-len(command), min(command)))
        arrays = arrays[[reading[0] for command in commands[:injections] for reading in command]]
    return arrays


def compare(study: Study, arrays: np.ndarray) -> tuple[Scored, Scored, dict[str, Any]]:
    """The sequence, the combined conventional survey, and the summary's figures for them."""
    site, problem = study.site, study.problem
    own = score(study, arrays)
    names, size = _usual_arrays(site), len(own.arrays)
    usual = score(study, conventional_arrays(study, names, size))
    singles = ["wenner", *names] if "dipole-dipole" in names else names
    by_kind = {name: score(study, conventional_arrays(study, [name], size)).figures for name in singles}
    figures = {
        "electrodes": site.layout.count,
        "cells": site.cells.count,
        "candidates": problem.candidates,
        **own.figures,
        "mean_resolution_comprehensive": float(problem.comprehensive.mean()),
        "relative_resolution_bound": None,
        "conventional": usual.figures | {"arrays": names},
        "conventional_by_array": by_kind,
        "layout": site.layout.kind,
        "physics": study.response.name,
        "candidate_set": site.job.candidates.set,
        "damping": problem.constraint.damping,
        "noise": site.job.noise and {"a": site.job.noise.a, "b": site.job.noise.b},
        "mirror_planes": site.symmetry.order // 2,
        "ranks": study.ranks.size,
        "threads": study.ranks.threads.count,
        "solver": study.solver.name,
    }
    return own, usual, figures
