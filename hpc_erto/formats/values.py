"""The one place that turns a file's values into resistances."""

from pathlib import Path
from typing import Literal, get_args

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from hpc_erto.errors import NOTES, InputError, suggestion
from hpc_erto.formats.positions import horizontal, is_level
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.physics.halfspace import flat_factors
from hpc_erto.survey.arrays import four_pairs, geometric_factors
from hpc_erto.survey.layout import nearest_spacing
from hpc_erto.survey.recognise import flat_layout, in_strings, stacked

Factor = Literal["tape", "horizontal", "straight", "mirror", "numerical"]
"""The ways in which programs find the geometric factor of an apparent resistivity."""
VALUES = ("r", "rhoa", "k", "err", "ip", "iperr", "i", "time", "contact")
_ALIKE = 0.01  # geometric factors that differ by less are as good as each other
_CLEAR_SIGN = 0.05  # a resistance of this share of its four terms' sizes keeps its sign in any usual ground
_FEWEST_SIGNS = 3


def _under_flat_ground(survey: SurveyFile) -> np.ndarray | None:
    """Return a flag for each buried electrode, if some are and the file shows a level surface above them."""
    positions = survey.coordinates("a geometric factor")
    z = positions[:, 2]
    tolerance = 0.1 * nearest_spacing(positions)
    if survey.buried is not None:
        buried = survey.buried
    elif not stacked(positions).any():
        return None
    elif z.max() <= tolerance:
        buried = z < -0.01 * tolerance
    elif (free := ~in_strings(positions)).sum() >= 4 and np.ptp(z[free]) <= tolerance:
        buried = z < z[free].min() - tolerance
    else:
        return None
    level = z.max() <= 0 if buried.all() else np.ptp(z[~buried]) <= tolerance
    return buried if buried.any() and level else None


def _along_tape(survey: SurveyFile) -> np.ndarray | None:
    """Return each electrode's metres along the ground, if they are on one line."""
    positions = survey.coordinates("a geometric factor")
    if survey.along_ground:
        return positions[:, 0]
    if (layout := flat_layout(positions)).kind != "line":
        return None
    order = np.argsort(layout.local[:, 0])
    metres = np.zeros(len(positions))
    metres[order[1:]] = np.cumsum(np.linalg.norm(np.diff(positions[order], axis=0), axis=1))
    return metres


def factors_by(survey: SurveyFile, factor: str) -> np.ndarray | None:
    """Return the geometric factors in metres that are found in this way, or None if these electrodes have none such."""
    positions = horizontal(survey, "a geometric factor")
    remotes = survey.remotes if survey.remotes_in_factor else np.full((2, 3), np.inf)
    arrays = survey.sequence().arrays
    if factor == "straight":
        return flat_factors(positions, arrays, None, remotes)
    if factor == "horizontal":
        return flat_factors(positions * [1, 1, 0], arrays, None, np.column_stack([remotes[:, :2], np.zeros(2)]))
    if factor == "mirror" and positions[:, 2].max() <= 0 and (survey.buried is None or survey.buried.all()):
        return flat_factors(positions, arrays, np.ones(len(positions), bool), remotes)
    if factor == "mirror" and (buried := _under_flat_ground(survey)) is not None:
        return flat_factors(positions, arrays, buried, remotes)
    if factor == "tape" and (metres := _along_tape(survey)) is not None:
        points = np.vstack([survey.coordinates("a tape"), remotes])[:, : 2 if survey.along_ground else 3]
        distances = np.nan_to_num(cdist(points, points), posinf=0.0)
        distances[:-2, :-2] = np.abs(metres[:, None] - metres)
        table = np.divide(1, 2 * np.pi * distances, out=np.zeros(distances.shape), where=distances > 0)
        return geometric_factors(table, arrays)
    return None


def half_space_factors(survey: SurveyFile) -> np.ndarray:
    """Return the geometric factors in metres of flat ground, or by straight distances where it is not flat."""
    survey = survey.having(remotes_in_factor=True)
    found = factors_by(survey, "straight" if _under_flat_ground(survey) is None else "mirror")
    assert found is not None
    return found


def _gentle(positions: np.ndarray) -> bool:
    """Return whether the ground is so nearly level that all the ways of finding a geometric factor agree.

    A bend of the surface by an angle changes a factor by up to that angle over π, and a slope by its cosine.
    """
    places = np.unique(positions, axis=0)
    plane = np.column_stack([places[:, :2] - places[0, :2], np.ones(len(places))])
    fit = np.linalg.lstsq(plane, places[:, 2], rcond=1e-6)[0]
    rough = places[:, 2] - plane @ fit
    distances, nearest = cKDTree(places).query(places, min(3, len(places)))
    bend = 2 * (np.abs(rough[nearest[:, 1:]] - rough[:, None]) / distances[:, 1:]).max()
    return bool(bend / np.pi <= _ALIKE and np.hypot(1, np.hypot(*fit[:2])) - 1 <= _ALIKE)


def _usual_factor(survey: SurveyFile) -> str:
    """Return the way of finding a geometric factor on which all programs agree for these electrodes, if any."""
    positions = horizontal(survey, "a geometric factor")
    if _under_flat_ground(survey) is not None:
        return "mirror"
    on_surface = positions[:, 2].max() >= 0 if survey.buried is None else not survey.buried.any()
    return "straight" if on_surface and (is_level(positions) or _gentle(positions)) else ""


def factors(survey: SurveyFile) -> np.ndarray | None:
    """Return the geometric factors in metres that the file's apparent resistivities have, or None if that is open."""
    if "k" in survey.values:
        return survey.values["k"]
    if survey.positions is None or not survey.in_metres:
        return None
    return factors_by(survey, survey.factor or _usual_factor(survey))


def with_factor(survey: SurveyFile, stated: str | None) -> SurveyFile:
    """Return the survey with the way of finding K that the user has stated, if any. A column of k goes before it."""
    if stated and stated.lower() not in get_args(Factor):
        raise InputError(f"--factor {stated} is not known; {suggestion(stated, get_args(Factor))}")
    return survey.having(factor=stated.lower()) if stated else survey


def with_resistances(survey: SurveyFile) -> SurveyFile:
    """Return the survey with its resistances if they can be known. They stay true on other coordinates."""
    if "r" in survey.values or "rhoa" not in survey.values or (known := factors(survey)) is None:
        return survey
    resistances = np.divide(survey.values["rhoa"], known, out=np.full(len(known), np.nan), where=known != 0)
    return survey.having(values={"r": resistances} | survey.values)


def open_factor(path: Path | str) -> InputError:
    """Return the refusal of apparent resistivities whose geometric factor is not known."""
    return InputError(
        f"{path} has apparent resistivities without resistances or k, and for these electrodes it matters which "
        f"geometric factor made them; set data.factor (--factor of export) to one that fits them, of "
        f"{', '.join(get_args(Factor))}, or add the column r or k"
    )


def resistances(survey: SurveyFile, path: Path) -> np.ndarray:
    """Return the readings in ohm, with the signs that the file gives them."""
    if "r" in (values := with_resistances(survey).values):
        return values["r"]
    if "rhoa" in values and survey.positions is not None and survey.in_metres:
        raise open_factor(path)
    raise InputError(f"{path} holds no resistances, nor apparent resistivities with coordinates or geometric factors")


def rough_resistances(survey: SurveyFile, path: Path) -> np.ndarray:
    """Return the readings in ohm by any geometric factor, which is enough to set each beside its reciprocal."""
    if survey.positions is not None and survey.in_metres and factors(survey) is None:
        survey = survey.having(factor="straight")
    return resistances(survey, path)


def with_signs(survey: SurveyFile, path: Path) -> SurveyFile:
    """Return the survey with the signs of its geometric factors, if its resistances have clearly lost theirs."""
    values = survey.values
    if "r" not in values or survey.positions is None or (values["r"] < 0).any():
        return survey
    known = half_space_factors(survey)
    points = np.vstack([survey.positions, survey.remotes])
    distances = np.nan_to_num(cdist(points, points), posinf=0.0)
    terms = np.divide(1, 2 * np.pi * distances, out=np.zeros(distances.shape), where=distances > 0)
    negative = (known < 0) & (values["r"] > 0)
    clear = negative & (_CLEAR_SIGN * np.abs(known) * four_pairs(terms, survey.sequence().arrays).sum(axis=1) < 1)
    if max(clear.sum(), negative.sum() * (negative.mean() > 0.2)) < _FEWEST_SIGNS:
        return survey
    message = "%s has no negative resistance, so the %d readings whose geometric factor is negative get that sign"
    NOTES.warning(message, path, negative.sum())
    signs = {name: sign for name, sign in {"r": -1, "k": -1, "rhoa": 1}.items() if name in values}
    signed = {name: np.where(negative, sign * np.abs(values[name]), values[name]) for name, sign in signs.items()}
    return survey.having(values=values | signed)


def on_new_coordinates(moved: SurveyFile, before: SurveyFile) -> SurveyFile:
    """Return the `moved` survey with the K and ρa of its new coordinates, and with its resistances as measured."""
    derived = [name for name in ("k", "rhoa") if name in moved.values]
    if not derived or (before.positions is None and derived == ["k"] and "r" not in moved.values):
        return moved  # a design's own K may be that of its topography or tank
    if "r" not in moved.values:
        return moved.having(values={name: column for name, column in moved.values.items() if name != "k"})
    if not moved.in_metres:
        values = {name: column for name, column in moved.values.items() if name not in derived}
        return moved.having(values=values).noting("K and ρa are left out, as the new coordinates are not in metres")
    old = factors(before)
    new = half_space_factors(moved)
    if old is not None and np.allclose(old, new, rtol=1e-4):
        return moved
    renewed = {"k": new, "rhoa": new * moved.values["r"]}
    return moved.having(values=moved.values | {name: renewed[name] for name in derived}).noting(
        "the geometric factors and apparent resistivities are those of the new coordinates in a half-space; the "
        "resistances stay as they were measured"
    )


def relative_errors(errors: np.ndarray, measured: np.ndarray | None, source: str) -> np.ndarray:
    """Return errors as fractions of what was `measured`, which is in the same unit."""
    if measured is None:
        raise InputError(f"{source} has errors in ohm, but no resistances for them to belong to")
    return np.divide(errors, np.abs(measured), out=np.full(len(errors), np.nan), where=measured != 0)


def not_read(headings: list[str]) -> list[str]:
    """Return a note that names them, if there are any."""
    return [f"these columns are not read: {', '.join(heading[:40] for heading in headings[:30])}"] if headings else []
