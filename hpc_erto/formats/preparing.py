"""Bringing a survey into the shape that a format needs, and saying what the format cannot hold."""

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import local_origin, numeric
from hpc_erto.formats.survey_file import SurveyFile, Wiring, Writer
from hpc_erto.formats.values import factors

_NAMES = {"r": "resistances", "rhoa": "apparent resistivities", "err": "errors", "ip": "IP values", "i": "currents",
          "time": "times", "contact": "contact resistances"}  # fmt: skip


EXCHANGED_REMOTES = (
    "some reciprocals use a placed remote in the other role, which electrode 0 cannot show; they are taken to use the "
    "same remotes as their normals, so switch those to the other terminal for them"
)


def with_values(survey: SurveyFile, writer: Writer, name: str) -> SurveyFile:
    """Return the survey with the values that the writer holds, and with notes on those that it cannot."""
    values = dict(survey.values)
    known = factors(survey)
    if writer.holds and "rhoa" not in writer.holds and "r" not in values and "rhoa" in values:
        if known is None:
            raise InputError(
                f"'{name}' holds resistances, and these apparent resistivities come without geometric factors"
            )
        values["r"] = values["rhoa"] / known
    measured = {"r", "rhoa"} & values.keys() & set(writer.holds)
    lost = [
        words
        for key, words in _NAMES.items()
        if key in values and key not in writer.holds and not (measured and key in ("r", "rhoa"))
    ]
    survey = survey.having(values={key: column for key, column in values.items() if key in writer.holds})
    if lost:
        survey = survey.noting(f"'{name}' cannot hold the {', '.join(lost)}")
    if "k" in writer.holds or not writer.holds:
        return survey
    if not measured:
        return survey.noting(f"'{name}' needs values, so every reading has the placeholder 1")
    usable = np.isfinite([values[key] for key in measured]).all(axis=0)
    if usable.all():
        return survey
    return survey.readings(np.flatnonzero(usable)).noting(
        f"{(~usable).sum():,} readings have no value, and are left out"
    )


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
