"""The one place that fills in a summary."""

import math
from typing import NamedTuple

from hpc_erto.assessment.comparison import Assessment, Searched
from hpc_erto.assessment.trusted_depth import trusted_part
from hpc_erto.compute.machine import peak_resident_size
from hpc_erto.compute.mpi.clock import CLOCK
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import thread_count
from hpc_erto.errors import NOTES
from hpc_erto.estimation.study import Study, weighted
from hpc_erto.field.ordering import breaches
from hpc_erto.field.roll_along import Spread, whole_survey
from hpc_erto.formats.summary import Evaluation, RankCounts, ScenarioFigures, SequenceFigures, Summary
from hpc_erto.report.wording import instability
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.sequence import Sequence


class Design(NamedTuple):
    """A design holds all that the pipeline has found."""

    site: Site
    studies: list[Study]
    search: Searched
    assessment: Assessment
    sequence: Sequence  # as the crew runs it
    spreads: list[Spread]  # of a roll-along


def counts_by_rank(ranks: Ranks) -> list[RankCounts]:
    """Return each rank's CPU time, collective calls and peak memory so far. Every rank must call this."""
    own: RankCounts = {
        "node": ranks.node,
        "cpu_seconds": CLOCK.worked(),
        "collective_calls": CLOCK.collective_calls,
        "peak_memory_bytes": peak_resident_size(),
    }
    return ranks.gather(own)


def _figures(
    site: Site, studies: list[Study], assessment: Assessment, sequence: Sequence, runtime: Runtime
) -> SequenceFigures:
    study = studies[0]
    problem = studies[0].problem
    noise = studies[0].scenario.noise
    scenarios: dict[str, ScenarioFigures] = {
        each.scenario.name: {
            "weight": each.scenario.weight,
            "mean_resolution": assessment.own.by_scenario[n]["mean_resolution"],
            "relative_resolution": assessment.own.by_scenario[n]["relative_resolution"],
            "expected_error": assessment.own_errors.by_scenario[n],
            "conventional_relative_resolution": assessment.usual.by_scenario[n]["relative_resolution"],
            "conventional_expected_error": assessment.usual_errors.by_scenario[n],
        }
        for n, each in enumerate(studies)
        if each.scenario.name
    }
    own_part, usual_part = (
        trusted_part(each.deviations, problem.prior.deviation, study.scenario.ground)
        for each in (assessment.own_errors, assessment.usual_errors)
    )
    figures: SequenceFigures = {
        "electrodes": site.layout.count,
        "cells": study.scenario.model.cells.count,
        "candidates": problem.candidates,
        **assessment.own.figures,
        "mean_resolution_comprehensive": weighted(studies, [each.problem.comprehensive.mean() for each in studies]),
        "comprehensive": "exact" if runtime.algorithms.listed else "estimated",
        "relative_resolution_error": problem.uncertainty(assessment.own.resolution),
        "expected_error": assessment.own_errors.overall,
        **own_part,
        "prior": site.record["prior"],
        "scenarios": scenarios,
        "conventional": {
            **assessment.usual.figures,
            "expected_error": assessment.usual_errors.overall,
            **usual_part,
            "arrays": assessment.kinds,
            "injections": assessment.usual_cost[0],
            "survey_seconds": assessment.usual_cost[1],
            "unstable_readings": study.unstable(assessment.usual.sequence.arrays),
        },
        "conventional_by_array": assessment.by_kind,
        "objective": site.goal.objective,
        "layout": site.layout.kind,
        "ground": site.assumed,
        "beyond_factor_limit": study.candidates.limits.beyond_factor(assessment.own.sequence.arrays),
        "unstable_readings": study.unstable(sequence.arrays),
        "physics": study.response.name,
        "candidate_set": site.space.set_name,
        "damping": problem.constraint.damping,
        "noise": noise.model._asdict() if noise.model else None,
        "current": noise.current,
        "seconds_per_injection": site.procedure.seconds_per_injection,
        "timing_note": site.procedure.timing_note,
        "mirror_planes": site.space.symmetry.order // 2,
        "ranks": runtime.ranks.size,
        "nodes": runtime.ranks.nodes,
        "threads": thread_count(),
        "solver": runtime.solver.name,
        "device": runtime.devices.name,
        "readings": len(sequence),
        "injections": sequence.injections,
        "survey_seconds": site.procedure.seconds(sequence),
        "seconds": runtime.progress.seconds,
    }
    if site.last_survey:
        figures["last_survey"] = site.last_survey
    return figures


def evaluation(
    site: Site, studies: list[Study], assessment: Assessment, sequence: Sequence, runtime: Runtime
) -> Evaluation:
    """Return what `evaluate` says of a sequence."""
    unusable = int(sequence.using(site.space.failed).sum())
    figures = _figures(site, studies, assessment, sequence, runtime)
    if figures["unstable_readings"]:
        NOTES.warning("%s", instability(figures)[0])
    return {**figures, "readings_on_failed_electrodes": unusable}


def summarise(design: Design, by_rank: list[RankCounts], runtime: Runtime) -> Summary:
    """Return a design's summary, but for its final times, which `timed` adds once the files are written."""
    site, studies, search, assessment, sequence, spreads = design
    shared = _figures(site, studies, assessment, sequence, runtime)
    channels = site.procedure.rules.channels
    assert assessment.certificate is not None
    summary: Summary = {
        **shared,
        "conventional": {
            **shared["conventional"],
            "seconds_for_same_image": assessment.parity.seconds if assessment.parity else None,
            "repeats_for_same_image": assessment.parity.repeats if assessment.parity else None,
        },
        "stable": search.stable,
        "relative_resolution_bound": assessment.certificate.resolution,
        "expected_error_bound": assessment.certificate.error,
        "bound_note": assessment.certificate.note,
        "method": site.goal.method,
        "engine": runtime.algorithms.engine,
        "search_reach": runtime.algorithms.reach,
        "rounds": search.state.round,
        "peak_memory_bytes": max(counts["peak_memory_bytes"] for counts in by_rank),
        "by_rank": by_rank,
        "device_note": runtime.devices.note,
        "subspace_rank": search.subspace_rank,
        "work": search.work,
        "channels": channels,
        "channel_use": len(sequence) / max(1, sequence.injections * channels),
        "polarisation_exceptions": breaches(sequence, site.procedure.polarisation_gap),
        "electrodes_to_install": (sequence.used + 1).tolist(),
    }
    if assessment.outlook and (longest := assessment.outlook.designed[-1])[0] > shared["survey_seconds"] + 1e-6:
        figures = zip(("survey_seconds", "relative_resolution", "expected_error"), longest.tolist(), strict=True)
        summary["lengthened"] = {key: value for key, value in figures if not math.isnan(value)}
    if channels > 1 and not site.goal.budget.by_commands:
        minutes = shared["survey_seconds"] / 60
        summary["by_time"] = {"minutes": minutes, "measurements": site.procedure.injections_in(minutes) * channels}
    if times := site.record["monitoring"].get("baseline"):
        summary["baseline_times"] = times
    if spreads:
        electrodes, rolled = whole_survey(site.layout.positions, spreads)
        summary["roll_along"] = {
            "electrodes": len(electrodes),
            "readings": len(rolled),
            "positions": len(spreads),
            "injections": rolled.injections,
            "survey_seconds": site.procedure.seconds(rolled),
            "seconds_by_position": [site.procedure.seconds(spread.sequence) for spread in spreads],
        }
    return summary


def _rounded(seconds: dict[str, float]) -> dict[str, float]:
    return {stage: round(value, 4) for stage, value in seconds.items()}


def timed(summary: Summary, progress: Progress) -> Summary:
    """Return the summary with the seconds of each stage so far, and any critical path."""
    summary = {**summary, "seconds": _rounded(progress.seconds)}
    if summary["threads"] == 1 and summary["device"] == "cpu":  # a rank's CPU time is then the time that it takes
        summary["critical_path"] = _rounded(progress.critical_path)
    return summary
