"""The one place that fills in a summary."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_erto.field.roll_along import roll
from hpc_erto.field.schedule import Schedule
from hpc_erto.formats.summary import Assessment, Evaluation, RankCounts, Summary
from hpc_erto.parallel.devices import Devices
from hpc_erto.parallel.machine import peak_resident_size
from hpc_erto.parallel.meter import METER
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.run.comparison import Comparison
from hpc_erto.run.study import Study, beyond_factor_limit
from hpc_erto.search.state import State


class Certificate(NamedTuple):
    bound: float | None
    note: str  # what it holds for, or why there is none


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished search."""

    state: State
    certificate: Certificate
    devices: Devices
    subspace_rank: int
    work: dict[str, float]
    by_rank: list[RankCounts]


def counts_by_rank(ranks: Ranks) -> list[RankCounts]:
    """So far. Collective."""
    own: RankCounts = {
        "node": ranks.node,
        "flops": METER.flops,
        "flops_alone": METER.flops_alone,
        "bytes_sent": METER.bytes_sent,
        "peak_memory_bytes": peak_resident_size(),
    }
    return ranks.gather(own)


def _assessment(
    study: Study, comparison: Comparison, device: str, readings: int, seconds: dict[str, float]
) -> Assessment:
    site, problem = study.site, study.problem
    return {
        "electrodes": site.layout.count,
        "cells": site.cells.count,
        "candidates": problem.candidates,
        "candidates_exact": study.route.listed,
        **comparison.own.figures,
        "mean_resolution_comprehensive": float(problem.comprehensive.mean()),
        "comprehensive": "exact" if study.route.listed else "estimated",
        "relative_resolution_error": problem.error(comparison.own.resolution),
        "relative_resolution_bound": None,
        "conventional": {**comparison.usual.figures, "arrays": comparison.kinds},
        "conventional_by_array": {name: scored.figures for name, scored in comparison.by_kind.items()},
        "layout": site.layout.kind,
        "ground": site.assumed,
        "beyond_factor_limit": beyond_factor_limit(study.limits, comparison.own.arrays),
        "physics": study.response.name,
        "candidate_set": site.candidates.name,
        "damping": problem.constraint.damping,
        "noise": site.noise._asdict() if site.noise else None,
        "mirror_planes": site.symmetry.order // 2,
        "ranks": study.ranks.size,
        "nodes": study.ranks.nodes,
        "threads": study.ranks.threads.count,
        "solver": study.solver.name,
        "device": device,
        "readings": readings,
        "seconds": seconds,
    }


def evaluation(study: Study, comparison: Comparison, seconds: dict[str, float]) -> Evaluation:
    site = study.site
    unusable = int(np.append(site.failed, [False, False])[site.sequence].any(axis=1).sum())
    return {
        **_assessment(study, comparison, "cpu", len(site.sequence), seconds),
        "readings_on_failed_electrodes": unusable,
    }


def summarise(
    study: Study, comparison: Comparison, outcome: Outcome, planned: Schedule, usual_injections: int
) -> Summary:
    """All but the times, which `timed` adds once the outputs are written."""
    site, numbers = study.site, planned.numbers
    device = "cpu" if outcome.devices.cupy is None else "gpu"
    shared, channels = _assessment(study, comparison, device, len(numbers), {}), site.procedure.rules.channels
    summary: Summary = {
        **shared,
        "conventional": {
            **shared["conventional"],
            "injections": usual_injections,
            "survey_seconds": usual_injections * site.procedure.seconds_per_injection,
        },
        "relative_resolution_bound": outcome.certificate.bound,
        "bound_note": outcome.certificate.note,
        "method": site.goal.method,
        "engine": study.route.engine,
        "search_reach": study.route.stated_reach,
        "rounds": outcome.state.round,
        "peak_memory_bytes": max(counts["peak_memory_bytes"] for counts in outcome.by_rank),
        "by_rank": outcome.by_rank,
        "device_note": outcome.devices.note,
        "subspace_rank": outcome.subspace_rank,
        "work": outcome.work,
        "injections": planned.injections,
        "channels": channels,
        "channel_use": len(numbers) / max(1, planned.injections * channels),
        "survey_seconds": planned.seconds,
        "polarisation_exceptions": planned.polarisation_exceptions,
        "electrodes_to_install": np.unique(numbers[numbers > 0]).tolist(),
    }
    if site.deliverables.roll_along:
        electrodes, readings, _ = roll(site.layout, site.deliverables.roll_along, numbers)
        summary["roll_along"] = {"electrodes": len(electrodes), "readings": len(readings)}
    return summary


def timed(summary: Summary, seconds: dict[str, float]) -> Summary:
    return {**summary, "seconds": {stage: round(value, 4) for stage, value in seconds.items()}}
