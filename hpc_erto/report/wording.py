"""Figures as sentences, which the terminal and the report share."""

from collections.abc import Mapping
from typing import Any

from hpc_erto.compute.progress import duration
from hpc_erto.formats.summary import MOST_REPEATS
from hpc_erto.report.tables import objective_key


def number_ranges(numbers: list[int]) -> str:
    """Return rising numbers as ranges: [1, 2, 3, 7] gives "1–3, 7"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(str(first) if first == last else f"{first}–{last}" for first, last in runs)


def installation(summary: Mapping[str, Any]) -> str:
    """Return a sentence that says which electrodes to install."""
    used = summary["electrodes_used"]
    offered = summary["electrodes"]
    if used == offered:
        return f"Install all {used:,} electrodes."
    return f"Install {used:,} of the {offered:,} electrodes: {number_ranges(summary['electrodes_to_install'])}."


def nearness(summary: Mapping[str, Any]) -> str:
    """Return how near the design is to the best possible, as a sentence."""
    bound = summary["relative_resolution_bound"]
    least = summary.get("expected_error_bound")
    if least is not None:
        gap = 100 * max(0.0, 1 - least / summary["expected_error"])
        return (
            f"Within {gap:.2f} % of the best possible design: "
            f"the expected error is at least {least:.4f} for {summary['bound_note']}."
        )
    if bound is None:
        return f"There is no bound on the distance from the best possible design: {summary['bound_note']}."
    gap = 100 * max(0.0, 1 - summary["relative_resolution"] / bound)
    return f"Within {gap:.2f} % of the best possible design: S_r cannot exceed {bound:.4f} for {summary['bound_note']}."


def headline(summary: Mapping[str, Any]) -> list[str]:
    """Return the design's worth, as the conventional survey's time. Nothing for a result of format version 1."""
    if "seconds_for_same_image" not in (usual := summary["conventional"]):
        return []
    measure = "expected error" if summary["objective"] == "error" else "resolution"
    ours = duration(summary["survey_seconds"])
    theirs = usual["seconds_for_same_image"]
    ahead = summary["relative_resolution"] - usual["relative_resolution"]
    if summary["objective"] == "error":
        ahead = usual["expected_error"] - summary["expected_error"]
    repeats = usual.get("repeats_for_same_image") or 1
    if not usual["measurements"]:
        verdict = "no usual array fits the layout and the job's rules, so no conventional survey is compared"
    elif ahead < -1e-6:
        verdict = f"a conventional survey of {duration(usual['survey_seconds'])} has a better {measure}"
    elif theirs is None:
        often = f", measured {MOST_REPEATS} times" if "repeats_for_same_image" in usual else ""
        verdict = f"a conventional survey does not reach its {measure}, even with all its arrays{often}"
    elif theirs <= usual["survey_seconds"]:
        verdict = f"a conventional survey of {duration(theirs)} matches its {measure}"
    else:
        verdict = f"a conventional survey needs about {duration(theirs)} for the same {measure}"
        verdict += f", measuring all its arrays {repeats:.1f} times" if repeats >= 1.05 else ""
    lines = [f"This design takes {ours}; {verdict}."]
    if "positions" in (rolled := summary.get("roll_along", {})):
        lines.append(
            f"Rolled along, its {rolled['positions']:,} positions have {rolled['readings']:,} readings and take "
            f"{duration(rolled['survey_seconds'])} in all, without the time to move the cables."
        )
    if by_time := summary.get("by_time"):
        lines.append(
            f"These readings fill {100 * summary['channel_use']:.0f} % of the channels. In the same time, "
            f"design.minutes = {by_time['minutes']:.3g} would give up to {by_time['measurements']:,} measurements, "
            f"not {summary['measurements']:,}."
        )
    return lines


def expected_errors(summary: Mapping[str, Any]) -> list[str]:
    """Return sentences on the expected error, overall and in each scenario."""
    if "expected_error" not in summary:
        return []
    usual = summary["conventional"]
    beside = f"{usual['expected_error']:.3f} for the conventional survey and " if usual["measurements"] else ""
    lines = [
        f"The expected RMS error of ln ρ is {summary['expected_error']:.3f}, against {beside}"
        f"{summary['prior']['deviation']:.3g} before any survey."
    ]
    for name, figures in summary["scenarios"].items():
        lines.append(
            f"In scenario '{printable(name)}', of weight {figures['weight']:.2g}, "
            f"the expected error is {figures['expected_error']:.3f} and S_r is {figures['relative_resolution']:.3f}."
        )
    return lines


def costs_as_much(summary: Mapping[str, Any]) -> bool:
    """Return whether there are enough conventional arrays for a survey of about the sequence's own cost."""
    usual = summary["conventional"]
    return usual["measurements"] >= 0.97 * summary["measurements"] or usual["injections"] >= 0.9 * summary["injections"]


def relative_resolutions(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on S_r, beside the conventional survey's."""
    usual = summary["conventional"]
    verdict = (
        f"These {summary['measurements']:,} arrays reach S_r = {summary['relative_resolution']:.3f} of the resolution "
        "that all candidates together would give"
    )
    if not usual["measurements"]:
        return [f"{verdict}. No conventional array fits this layout and its limits."]
    beside = f"all {usual['measurements']:,} conventional arrays within the same limits"
    if costs_as_much(summary):
        same_time = abs(usual.get("survey_seconds", 0) - summary["survey_seconds"]) <= 0.1 * summary["survey_seconds"]
        beside = f"a conventional survey of {'the same cost' if same_time else 'as many arrays'}"
    return [f"{verdict}, against {usual['relative_resolution']:.3f} for {beside}."]


def objectives(summary: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Return the sentences on the job's own objective, and those on the other one."""
    errors = expected_errors(summary)
    resolutions = relative_resolutions(summary)
    return (errors, resolutions) if objective_key(summary) == "expected_error" else (resolutions, errors)


def more_time(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on what a longer design would give, where that has been worked out."""
    if not (longer := summary.get("lengthened")):
        return []
    key = objective_key(summary)
    change = "lower the expected error" if key == "expected_error" else "raise S_r"
    return [
        f"Another {duration(longer['survey_seconds'] - summary['survey_seconds'])} in the field would {change} "
        f"to about {longer[key]:.3f}."
    ]


def _metres(depth: float) -> str:
    return f"{depth:.2g} m" if depth < 10 else f"{depth:.1f} m"


def has_trusted_depth(summary: Mapping[str, Any]) -> bool:
    """Return whether it has a depth that means something. Format version 3 has one between boreholes too."""
    return summary.get("trusted_depth") is not None and summary["layout"] not in ("boreholes", "cavity")


def depth_trusted(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on how deep a design's or an inversion's image can be trusted, or how much of it."""
    if (share := summary.get("trusted_share")) is not None:
        where = "of the body" if summary["ground"]["closed"] else "among the electrodes"
        usual = summary.get("conventional", {})
        beside = (
            f", and the conventional survey's in {100 * usual['trusted_share']:.0f} %"
            if usual.get("measurements")
            else ""
        )
        return [f"The image can be trusted in {100 * share:.0f} % of the volume {where}{beside}."]
    if not has_trusted_depth(summary):
        return []
    if not (depth := summary["trusted_depth"]):
        return ["Under most of the layout, the image will show more of what was assumed than of what was measured."]
    usual = summary.get("conventional", {}).get("trusted_depth")
    beside = f", and the conventional survey's to {_metres(usual)}" if usual else ""
    return [f"The image can be trusted to a depth of about {_metres(depth)}{beside}."]


def timing(summary: Mapping[str, Any]) -> str:
    """Return a sentence on how long the sequence takes, and on any readings that polarisation may disturb."""
    text = (
        f"Its {summary['readings']:,} readings in {summary['injections']:,} injections take about "
        f"{duration(summary['survey_seconds'])}."
    )
    if exceptions := summary.get("polarisation_exceptions"):
        text += f" In {exceptions:,} of them an electrode measures soon after carrying current."
    return text


def for_the_crew(summary: Mapping[str, Any]) -> list[str]:
    """Return what a crew needs to know of a design or an evaluation, with the job's own objective first."""
    lines = [*longer_baseline(summary), *headline(summary), *objectives(summary)[0]]
    lines += [*more_time(summary), *depth_trusted(summary), *instability(summary)]
    if "electrodes_to_install" in summary:
        lines.append(installation(summary))
    return [*lines, timing(summary)]


def details(summary: Mapping[str, Any]) -> list[str]:
    """Return sentences on the other objective, the bound, the model and the computation."""
    return [
        *objectives(summary)[1],
        *([nearness(summary)] if "bound_note" in summary else []),
        f"{set_up(summary)}.",
        *approximations(summary),
        f"Computed in {duration(sum(summary['seconds'].values()))} on {summary['ranks']} rank(s) of "
        f"{summary['threads']} thread(s); device {summary['device']}, solver {summary['solver']}.",
    ]


def instability(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on the readings that real ground may turn negative, if there are any."""
    if not (count := summary.get("unstable_readings")):
        return []
    remedy = "" if summary.get("stable") else "; design.stable = true avoids such arrays"
    return [
        f"{count:,} of the {summary['readings']:,} readings are unstable: a contact between two grounds can turn them "
        f"negative, and an inversion in logarithms may stall on them{remedy}."
    ]


def fit_lines(fit: Mapping[str, Any]) -> list[str]:
    """Return sentences on how well an image fits its data, and on the noise and the prior that it took."""
    noise = fit["noise"]
    prior = fit["prior"]
    lengths = fit["prior"]["correlation"]

    def source(*keys: str) -> str:
        estimated = sum(key in fit["estimated"] for key in keys)
        return "estimated" if estimated == len(keys) else "partly estimated" if estimated else "the job's"

    verdict = "The image fits its data" if fit["fitted"] else f"The image does NOT fit its data, as {fit['fault']}"
    lines = [
        f"{verdict}: χ² is {fit['chi_squared']:.2f} after {fit['iterations']} iterations, and the median misfit "
        f"{100 * fit['median_misfit']:.2g} %. Of {fit['readings']:,} readings, {fit['outliers']:,} are outliers.",
        f"The noise is {noise['a']:.2g} Ω + {100 * noise['b']:.2g} % ({source('a', 'b')}). The prior has a deviation "
        f"of {prior['deviation']:.2g} in ln ρ, correlated over {lengths['horizontal']:.3g} m across and "
        f"{lengths['vertical']:.3g} m down ({source('deviation', 'horizontal', 'vertical')}).",
        f"The electrodes read as if about {fit['misplacement']:.2g} m off their places; that is allowed for.",
    ]
    if not fit["settled"]:
        lines.append("The iterations ended before the image had settled.")
    by_reason: dict[str, list[str]] = {}
    for number, reason in fit["suspects"].items():
        by_reason.setdefault(reason, []).append(number)
    for reason, numbers in by_reason.items():
        who = f"Electrodes {', '.join(numbers)} are" if len(numbers) > 1 else f"Electrode {numbers[0]} is"
        lines.append(f"{who} suspect: {reason}.")
    return lines


def describe_inversion(summary: Mapping[str, Any]) -> list[str]:
    """Return what `invert` has found, as sentences."""
    ohm_metres = summary["resistivity"]
    return [
        *fit_lines(summary),
        *(
            ["The ground is unlike the job's prior, so the image allows sharp contrasts."]
            if summary.get("sharp")
            else []
        ),
        f"Under the electrodes the resistivity is from {ohm_metres['lowest']:.4g} to {ohm_metres['highest']:.4g} Ωm, "
        f"and the expected RMS error of ln ρ is {summary['expected_error']:.3f}.",
        *depth_trusted(summary),
        assumed(summary["ground"]),
    ]


def longer_baseline(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on the sequence that monitoring.baseline asks for, if it does."""
    if not (times := summary.get("baseline_times")):
        return []
    return [f"Measure the sequence in the folder 'baseline' once, as the baseline. It is {times:g} times as long."]


def printable(text: str) -> str:
    """Return a user's text without the characters that would disturb a terminal."""
    return "".join(filter(str.isprintable, text))


def set_up(figures: Mapping[str, Any]) -> str:
    """Return a line on the electrodes, cells, physics and candidates."""
    about = "about " if figures.get("comprehensive") == "estimated" else ""
    return (
        f"{figures['electrodes']:,} electrodes ({figures['layout']}), {figures['cells']:,} cells, "
        f"{figures['physics']}; {about}{figures['candidates']:,} {figures['candidate_set']} candidates; "
        f"mirror planes: {figures['mirror_planes']}"
    )


def assumed(ground: Mapping[str, Any]) -> str:
    """Return what was taken for granted of the site, as a sentence."""
    parts = [
        "a closed body, which insulates all round" if ground["closed"] else "open ground",
        f"its surface {ground['surface']}",
        f"the file's {ground['up']} up" if ground["up"] != "z" else "z up",
        f"{ground['buried'] or 'no'} electrodes buried",
        f"a spacing of {ground['spacing']:.4g} m",
    ]
    if ground["water_level"] is not None:
        parts.append(f"water up to z = {ground['water_level']:g}, over {ground['submerged']} electrodes")
    if ground["shared_places"]:
        parts.append(f"{ground['shared_places']} electrodes at the place of another")
    placed = {role: point for role in ("current", "potential") if (point := ground[f"remote_{role}"])}
    for role, point in placed.items():
        parts.append(f"the {role} remote at ({', '.join(f'{value:.10g}' for value in point)})")
    if not ground["closed"] and len(placed) < 2:
        parts.append("any other remote at infinity" if placed else "any remotes at infinity")
    return f"Assumed: {'; '.join(parts)}."


def ground_lines(figures: Mapping[str, Any]) -> list[str]:
    """Return sentences on what was assumed; none for a result of format version 1, which did not record it."""
    lines = [assumed(figures["ground"])] if "ground" in figures else []
    if fit := figures.get("last_survey"):
        lines.append(" ".join(["The ground is the image of ground.survey.", *fit_lines(fit)]))
    return lines


def assumptions(figures: Mapping[str, Any]) -> list[str]:
    """Return sentences on what was assumed of the ground and of the instrument's speed."""
    lines = ground_lines(figures)
    if note := figures.get("timing_note"):
        lines.append(f"The times assume {note}; instrument.calibration or seconds_per_injection gives your own.")
    return lines


def approximations(figures: Mapping[str, Any]) -> list[str]:
    """Return what the reader should know of how a job is computed, where that is not all exact."""
    lines = []
    if error := figures.get("relative_resolution_error"):
        lines.append(f"Rc is estimated from a sample of the candidates, which leaves S_r uncertain by {error:.4f}.")
    if reach := figures.get("search_reach"):
        lines.append(
            f"The search pairs current and potential electrodes up to {reach:g} m apart, and some farther ones; "
            "design.search_reach changes that."
        )
    return lines
