"""What `adapt` and `health` have found, as sentences."""

import math
from collections.abc import Mapping
from typing import Any

from hpc_erto.report.wording import printable


def _noise(noise: Mapping[str, float]) -> str:
    return f"{noise['a']:.2g} Ω + {100 * noise['b']:.2g} %"


def state_of_health(health: Mapping[str, Any]) -> list[str]:
    """Return sentences on the suspect electrodes, the noise, and the costliest losses."""
    lines = [
        f"Electrode {number} {verb}: {reason}."
        for key, verb in (("failed", "has failed"), ("failing", "is failing"))
        for number, reason in health[key].items()
    ]
    if health.get("judged_by") == []:
        lines.append(
            "The file has no reciprocals and no contact resistances, so there is nothing to judge its electrodes by, "
            "unless their readings are wild or empty."
        )
    elif not lines:
        signs = f", to judge by the cycle's {' and '.join(health['judged_by'])}" if "judged_by" in health else ""
        lines.append(f"No electrode has failed or is failing{signs}.")
    if "noise_of_change" in health:
        lines.append(
            f"The change has a noise of {_noise(health['noise_of_change'])}, at χ² = {health['chi_squared']:.2f}."
        )
    if "reciprocals" in health.get("judged_by", []):
        lines.append(f"The reciprocals show a noise of {_noise(health['noise'])}.")
    elif "noise_of_change" not in health:
        lines.append(f"The noise is taken as {_noise(health['noise'])}.")
    for kind in ("electrode", "cable"):
        worst = sorted(health[f"loss_of_{kind}"].items(), key=lambda item: -item[1]["expected_error"])[:3]
        costs = ", ".join(f"{printable(name)} (to {loss['expected_error']:.3f})" for name, loss in worst)
        lines.append(
            f"The {kind}s whose loss would raise the expected error of {health['expected_error']:.3f} most: {costs}."
        )
    return lines


def _percent(logarithm: float) -> str:
    return f"{100 * math.expm1(logarithm):+.0f} %"


def _cycle_lines(found: Mapping[str, Any]) -> list[str]:
    """Return sentences on the change and the bad readings. A result of format version 2 has few of their keys."""
    lines = ["No significant change was found in any part of the ground since the baseline."]
    if found.get("fault"):
        lines = [f"No change in the ground fits this cycle, as {found['fault']}; nothing is concluded from it."]
    elif found["changed"]:
        # Format version 3 has the largest change beyond the uniform one.
        largest = found["largest_change"] + ("change_range" not in found) * found.get("uniform_change", 0.0)
        lines = [f"The ground has changed since the baseline, by up to {_percent(largest)} in resistivity."]
    if found.get("fitted") and abs(found["uniform_change"]) >= 0.005:
        median = _percent(found["uniform_change"])
        lines.append(
            f"The median change under the electrodes is {median}."
            if found["changed"]
            else f"Apart from that, all of it has changed by {median}."
        )
    if found.get("repeated"):
        lines.insert(0, f"These readings are already in the record, which ends with cycle {found['cycle']}.")
    faults = {"wrong_sign": "have the wrong sign", "missing": "are missing", "outliers": "are outliers"}
    for key, fault in faults.items():
        if names := found.get(key):
            more = f", and {len(names) - 3:,} more" if len(names) > 3 else ""
            lines.append(f"Readings that {fault}: {', '.join(names[:3])}{more}.")
    if count := found.get("baseline_outliers"):
        lines.append(f"Baseline readings that fit no image or have the wrong sign are not references: {count:,}.")
    return lines


def adaptation(summary: Mapping[str, Any]) -> list[str]:
    """Return sentences on what `adapt` found and did; none for any other summary."""
    if not (found := summary.get("adaptation")):
        return []
    lines = [*_cycle_lines(found), "The sequence stays as it is."]
    if found["sequence_changed"]:
        purpose = "is aimed at the change, and " if found.get("aimed") else ""
        lines[-1] = f"The new sequence {purpose}keeps a core of {found['core_readings']:,} readings."
    if found["new_readings"]:
        lines.append(
            f"{found['new_readings']:,} readings have no baseline. references.csv has the values that an inversion of "
            f"the baseline predicts for them, with a median error of {100 * found['reference_error']:.1f} %."
        )
    return [*lines, *state_of_health(found)]
