"""What the subcommands print: a summary, a plan, or any mapping."""

from collections.abc import Mapping
from typing import Any

from hpc_erto.compute.progress import duration
from hpc_erto.report.season_wording import adaptation
from hpc_erto.report.tables import as_lines, detail_table, main_table, objective_key, surveys_in
from hpc_erto.report.wording import approximations, assumptions, details, for_the_crew, printable, set_up


def describe_summary(summary: Mapping[str, Any]) -> str:
    """Return a design's or an evaluation's figures as text for the terminal."""
    surveys = surveys_in(summary, "this sequence")
    objective = objective_key(summary)
    lines = [
        *adaptation(summary),
        *for_the_crew(summary),
        "",
        *as_lines(main_table(surveys, objective)),
        "",
        *assumptions(summary),
    ]
    return "\n".join([*lines, "", "Details:", *details(summary), "", *as_lines(detail_table(surveys, objective))])


_LIMITS = {
    "serial": "start-up and the steps that one rank takes alone do not divide",
    "repeated": "each would repeat the factorisations and the updates",
}


def _useful_size(size: Mapping[str, Any], unit: str) -> str:
    saved = max(0.0, 100 * (1 - size["seconds_if_doubled"] / size["seconds"]))
    return (
        f"More than {size['count']} {unit} gain little: twice as many would save {saved:.0f} % of "
        f"{duration(size['seconds'])}, since {_LIMITS[size['limited_by']]}."
    )


def describe_plan(plan: Mapping[str, Any]) -> str:
    """Return a plan as text for the terminal."""
    verdict = "it fits" if plan["fits"] else "it does NOT fit"
    lines = [
        f"{set_up(plan)}; engine: {plan['engine']}",
        *assumptions(plan),
        *approximations(plan),
        f"Memory: about {plan['memory_bytes'] / 1e9:,.2f} GB on a node, of "
        f"{plan['available_memory_bytes'] / 1e9:,.1f} GB available here; {verdict}.",
    ]
    if plan["shared_memory_bytes"]:
        lines.append(f"Of that, {plan['shared_memory_bytes'] / 1e9:,.2f} GB must fit in /dev/shm.")
    if not plan["fits"] and plan["fewest_nodes"]:
        lines.append(f"It would fit on {plan['fewest_nodes']} such node(s), with one rank on each.")
    if plan["gpus"]:
        lines.append(f"Each GPU needs about {plan['device_memory_bytes'] / 1e9:,.2f} GB; its speed is a guess.")
    lines += [
        f"Time: roughly {duration(plan['estimated_seconds'])} on {plan['ranks']} rank(s) of {plan['threads']} "
        f"thread(s), on {plan['nodes']} node(s) like this one.",
        _useful_size(plan["useful_ranks"], "rank(s) on one node"),
        _useful_size(plan["useful_nodes"], f"node(s) of {plan['ranks'] * plan['threads'] // plan['nodes']} core(s)"),
        f"Under Slurm: sbatch {plan['sbatch']} slurm/{'gpu' if plan['gpus'] else 'cpu'}.sbatch JOB DIR",
    ]
    inversion = plan["inversion"]
    lines.append(
        f"Inverting {inversion['readings']:,} readings{'' if inversion['data'] else ', as such a design would have,'} "
        f"takes roughly {duration(inversion['estimated_seconds'])} and {inversion['memory_bytes'] / 1e9:,.2f} GB"
        f"{'' if inversion['fits'] else ', which does NOT fit'}"
        f"{'; the figures above include that' if 'inversion' in plan['seconds'] else ''}."
    )
    return "\n".join(lines)


def describe_items(items: Mapping[str, Any]) -> str:
    """Return any mapping as lines of name and value, without the empty ones."""

    def text(value: Any) -> str:
        if value is None or isinstance(value, bool):
            return {None: "none", True: "yes", False: "no"}[value]
        if isinstance(value, list):
            return ", ".join(f"({text(item)})" if isinstance(item, list) else text(item) for item in value)
        if isinstance(value, dict):
            return "; ".join(f"{key.replace('_', ' ')} {text(item)}" for key, item in value.items())
        return f"{value:.10g}" if isinstance(value, float) else printable(str(value))

    return "\n".join(
        f"{key.replace('_', ' ')}: {text(value)}" for key, value in items.items() if value not in (None, [], {}, "")
    )


def describe_survey(found: Mapping[str, Any]) -> str:
    """Return what `inspect` has found, with units."""
    units = {"r": " Ω", "rhoa": " Ωm", "k": " m", "i": " A", "contact": " Ω", "electrode_contact": " Ω"}
    units |= dict.fromkeys(("ip", "iperr"), f" {found['ip_unit']}".rstrip())
    length = found["length_unit"]
    items = {key: value for key, value in found.items() if not key.endswith("_unit")}
    items["values"] = {
        name: f"{100 * value:.3g} %" if name == "err" else f"{value:.5g}{units.get(name, '')}"
        for name, value in found["values"].items()
    }
    if found["noise"]:
        items["noise"] = f"{found['noise']['a']:.3g} Ω + {100 * found['noise']['b']:.3g} %"
    if "extent" in found:
        items["extent"] = {axis: f"{low:.10g} to {high:.10g} {length}" for axis, (low, high) in found["extent"].items()}
    names = {"values": "median values", "remotes": f"remotes ({length})"}
    names["first_array_positions"] = f"first array positions ({length})"
    return describe_items({names.get(key, key): value for key, value in items.items()})
