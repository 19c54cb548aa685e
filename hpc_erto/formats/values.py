"""Measured values in the form that a purpose needs."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.physics.halfspace import flat_factors

VALUES = ("r", "rhoa", "k", "err", "ip", "i", "time", "contact")


def factors(survey: SurveyFile) -> np.ndarray | None:
    """Return the file's own geometric factors in metres, or those of flat ground; None without coordinates."""
    if "k" in survey.values:
        return survey.values["k"]
    if survey.positions is None or not survey.in_metres:
        return None
    return flat_factors(survey.positions, survey.sequence().arrays, survey.buried, survey.remotes)


def resistances(survey: SurveyFile, path: Path) -> np.ndarray:
    """Return the readings in ohm, from apparent resistivities if need be."""
    if "r" not in (values := with_resistances(survey).values):
        raise InputError(
            f"{path} holds no resistances, nor apparent resistivities with coordinates or geometric factors"
        )
    return values["r"]


def with_resistances(survey: SurveyFile) -> SurveyFile:
    """Return the survey with its resistances, which stay true when its electrodes get other coordinates."""
    if "r" in survey.values or "rhoa" not in survey.values or (known := factors(survey)) is None:
        return survey
    return survey.having(values={"r": survey.values["rhoa"] / known} | survey.values)


def on_new_coordinates(moved: SurveyFile, before: SurveyFile) -> SurveyFile:
    """Return the `moved` survey with the K and ρa of its new coordinates, and with its resistances as measured."""
    derived = [name for name in ("k", "rhoa") if name in moved.values]
    if not derived or (before.positions is None and derived == ["k"] and "r" not in moved.values):
        return moved  # a design's own K may be that of its topography or tank
    if "r" not in moved.values:
        moved = moved.having(values={name: column for name, column in moved.values.items() if name != "k"})
        note = "the apparent resistivities stay as they are, as the file has nothing to find the resistances from"
        return moved.noting(note) if "rhoa" in derived else moved
    old = factors(before)
    new = factors(moved.having(values={}))
    if new is None:
        values = {name: column for name, column in moved.values.items() if name not in derived}
        return moved.having(values=values).noting("K and ρa are left out, as the new coordinates are not in metres")
    if old is not None and np.allclose(old, new, rtol=1e-4):
        return moved
    renewed = {"k": new, "rhoa": new * moved.values["r"]}
    return moved.having(values=moved.values | {name: renewed[name] for name in derived}).noting(
        "the geometric factors and apparent resistivities are those of the new coordinates, by straight distances in a "
        "half-space; the resistances stay as they were measured"
    )


def relative_errors(ohms: np.ndarray, values: dict[str, np.ndarray], source: str) -> np.ndarray:
    """Return errors in ohm as fractions of the readings' resistances."""
    if "r" not in values:
        raise InputError(f"{source} has errors in ohm, but no resistances for them to belong to")
    return np.divide(ohms, np.abs(values["r"]), out=np.full(len(ohms), np.nan), where=values["r"] != 0)


def not_read(headings: list[str]) -> list[str]:
    """Return a note that names them, if there are any."""
    return [f"these columns are not read: {', '.join(heading[:40] for heading in headings[:30])}"] if headings else []
