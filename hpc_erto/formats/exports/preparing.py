"""Bringing a survey into the shape that a format needs, and saying what the format cannot hold."""

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import local_origin, numeric
from hpc_erto.formats.polarisation import IP_COLUMN, in_milliradians
from hpc_erto.formats.survey_file import SurveyFile, Wiring, Writer
from hpc_erto.formats.values import open_factor, with_resistances

_NAMES = {"r": "resistances", "rhoa": "apparent resistivities", "err": "errors", "ip": "IP values", "i": "currents",
          "time": "times", "contact": "contact resistances"}  # fmt: skip


EXCHANGED_REMOTES = (
    "some reciprocals use a placed remote in the other role, which electrode 0 cannot show; they are taken to use the "
    "same remotes as their normals, so switch those to the other terminal for them"
)


def _held(survey: SurveyFile, writer: Writer, name: str) -> SurveyFile:
    """Return the survey with the values that the writer holds, and with notes on those that it cannot."""
    holds = set(writer.holds)
    phases = in_milliradians(survey) if name != "csv" else None
    if writer.phase_only and phases is None:
        holds -= {"ip", "iperr"}
    elif "iperr" in holds and not writer.phase_only:
        holds |= set(filter(IP_COLUMN.fullmatch, survey.values))
    if name == "unified" and "ip" in survey.values and phases is None and survey.ip_unit:
        survey = survey.noting(f"the IP values are in {survey.ip_unit}, which '{name}' does not state")
    values = (survey := phases or survey).values
    measured = {"r", "rhoa"} & values.keys() & holds
    lost = [
        words for key, words in _NAMES.items() if key in values.keys() - holds - ({"r", "rhoa"} if measured else set())
    ]
    survey = survey.having(values={key: column for key, column in values.items() if key in holds})
    return survey.noting(f"'{name}' cannot hold the {', '.join(lost)}") if lost else survey


def _without_gaps(survey: SurveyFile) -> SurveyFile:
    """Return the survey without the NaN and the errors of 0 at which other programs stop, or lose a reading."""
    if measured := [survey.values[key] for key in ("r", "rhoa") if key in survey.values]:
        usable = (np.isfinite(measured) & (np.array(measured) != 0)).all(axis=0)
        if not usable.any():
            raise InputError("no reading has a value")
        if not usable.all():
            survey = survey.readings(np.flatnonzero(usable))
            survey = survey.noting(f"{(~usable).sum():,} readings have no value, and are left out")
    values = {key: np.where(np.isfinite(column), column, 0.0) for key, column in survey.values.items()}
    for key in values.keys() & {"err", "iperr"}:
        errors = np.abs(values[key])
        if not errors.any():
            del values[key]
            continue
        # An instrument rounds a small error to 0. A missing one may be large.
        values[key] = np.where(np.isnan(survey.values[key]), errors.max(), errors.clip(errors[errors > 0].min()))
        if count := (errors == 0).sum():
            survey = survey.noting(
                f"{count:,} errors are 0 or missing, and get the smallest or the largest of the rest"
            )
    return survey.having(values=values)


def with_values(survey: SurveyFile, writer: Writer, name: str) -> SurveyFile:
    """Return the survey with its values as the writer's format and its readers need them."""
    survey = with_resistances(survey)
    values = survey.values
    if writer.holds and "rhoa" not in writer.holds and "r" not in values and "rhoa" in values:
        raise open_factor(f"'{name}' holds resistances, and the source")
    if (
        name == "unified"
        and {"r", "rhoa"} <= values.keys()
        and "k" not in values
        and np.ptp(survey.coordinates(name)[:, 2])
    ):
        with np.errstate(divide="ignore", invalid="ignore"):  # or its readers would find a K of their own
            survey = survey.having(values=values | {"k": values["rhoa"] / values["r"]})
    survey = _held(survey, writer, name)
    if name == "csv" or not writer.holds:
        return survey
    if "k" not in writer.holds and not {"r", "rhoa"} & survey.values.keys():
        survey = survey.noting(f"'{name}' needs values, so every reading has the placeholder 1")
    return _without_gaps(survey)


def for_instrument(survey: SurveyFile, name: str) -> SurveyFile:
    """Return the survey with only its connected take-outs, and with each remote as B or N."""
    assert survey.wiring is not None
    if (dead := np.append(False, survey.unconnected)[survey.numbers]).any():
        label = survey.labels[survey.numbers[dead][0] - 1]
        raise InputError(
            f"reading {dead.any(axis=1).argmax() + 1} uses electrode {label}, whose take-out is not connected"
        )
    if survey.wiring.guessed:
        survey = survey.noting(
            "the switch addresses are a guess from the electrodes' order; check them against the wiring table, "
            "or give a table of number and address (--addresses, or instrument.addresses)"
        )
    readings = survey.numbers.copy()
    for first in (0, 2):
        turned = readings[:, first] == 0
        readings[turned, first : first + 2] = readings[turned, first : first + 2][:, ::-1]
    survey = survey.having(numbers=readings)
    return survey if name == "abem" else survey.taking(np.flatnonzero(~survey.unconnected))


def with_gaps_filled(survey: SurveyFile) -> SurveyFile:
    """Return the survey with a row for each unused take-out, for formats that number electrodes by row."""
    if not numeric(survey.labels) or survey.positions is None:
        return survey
    numbers = np.array(survey.labels, int)
    if numbers[0] != 1 or (np.diff(numbers) < 1).any() or not len(numbers) < numbers[-1] <= 4 * len(numbers):
        return survey
    every = np.arange(1, numbers[-1] + 1)
    nearest = np.searchsorted(numbers, every)
    filled = survey.taking(nearest).having(
        labels=list(map(str, every)),
        numbers=np.append(0, numbers)[survey.numbers],
        positions=np.column_stack([np.interp(every, numbers, axis) for axis in survey.positions.T]),
    )
    if filled.wiring is not None:
        addresses = np.where(numbers[nearest] == every, filled.wiring.addresses, 0)
        filled = filled.having(wiring=Wiring(addresses, *filled.wiring[1:]))
    return filled.noting(
        f"{len(every) - len(numbers)} unused electrodes are written between their neighbours, to keep the numbers"
    )


def in_local_coordinates(survey: SurveyFile) -> SurveyFile:
    """Return the survey measured from a near origin if its coordinates are large, with a note."""
    if survey.positions is None or not (origin := local_origin(survey.positions)).any():
        return survey
    note = f"coordinates are written from the origin x = {origin[0]:.0f}, y = {origin[1]:.0f}"
    return survey.having(positions=survey.positions - origin, remotes=survey.remotes - origin, origin=origin).noting(
        note
    )


def remotes_listed(survey: SurveyFile) -> SurveyFile:
    """Return the survey with each placed remote that a reading uses as one more electrode."""
    sequence = survey.sequence()
    for remote, position in enumerate(survey.remotes, sequence.electrodes):
        if np.isfinite(position).all() and (used := sequence.arrays == remote).any():
            last = max(map(int, survey.labels)) if numeric(survey.labels) else len(survey.labels)
            survey = survey.having(
                labels=[*survey.labels, str(last + 1)],
                numbers=np.where(used, len(survey.labels) + 1, survey.numbers),
                positions=np.vstack([survey.coordinates("a placed remote"), position]),
                buried=None if survey.buried is None else np.append(survey.buried, False),
                wiring=None,
                contacts=None,
            )
    return survey


def placed_remotes(survey: SurveyFile) -> np.ndarray:
    """Return the (0 to 2, 3) positions of the placed remotes that a reading uses."""
    sequence = survey.sequence()
    return survey.remotes[sequence.placed & np.isin(sequence.electrodes + np.arange(2), sequence.arrays)]
