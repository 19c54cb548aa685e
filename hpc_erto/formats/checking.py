"""What a data file says of its own electrodes."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field import health
from hpc_erto.field.calibration import electrode_contacts, fit_timing, injection_starts
from hpc_erto.field.health import Suspect
from hpc_erto.field.noise import NoiseModel
from hpc_erto.field.superposition import PolePole
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.values import rough_resistances

_MOST_PLACED = 600  # electrodes; the search for where each seems to stand grows as their cube
_FEWEST_CUTS = 3


def contacts_in(survey: SurveyFile) -> np.ndarray:
    """Return the contact resistance of each of the file's electrodes in ohm; NaN where it does not say."""
    if survey.contacts is not None:
        return survey.contacts
    loops = survey.values.get("contact", np.full(len(survey.numbers), np.nan))
    return electrode_contacts(len(survey.labels), survey.sequence().arrays, loops)


def timing_in(survey: SurveyFile, channels: int) -> tuple[float, float] | None:
    """Return what `fit_timing` finds in the file's time stamps, or None if it has too few."""
    times = survey.values.get("time", np.full(len(survey.numbers), np.nan))
    return fit_timing(survey.sequence().terminals, survey.commands, times, channels)


def channels_in(survey: SurveyFile) -> int | None:
    """Return the meter's channels, if the file states them, or its injections stop short of a chain that goes on."""
    times = survey.values.get("time", np.full(len(survey.numbers), np.nan))
    if survey.channels or not np.isfinite(times).all() or not len(times):
        return survey.channels
    starts = injection_starts(survey.numbers, survey.commands, times)
    sizes = np.diff(starts, append=len(times))
    before, after = survey.numbers[starts[1:] - 1], survey.numbers[starts[1:]]
    cut = (before[:, [0, 1, 3]] == after[:, :3]).all(axis=1) & (np.diff(times[starts]) > 0)
    full = sizes[:-1] == sizes.max()
    return int(sizes.max()) if cut.sum() >= _FEWEST_CUTS and full[cut].all() else None


def examine(survey: SurveyFile, path: Path) -> tuple[list[Suspect], NoiseModel | None]:
    """Return the suspect electrodes, by their place in the file, and the noise that its reciprocals show."""
    found = [health.by_contact(contacts_in(survey))]
    try:
        values = rough_resistances(survey, path)
    except InputError:  # a sequence has no values to judge
        return health.merged(*found), None
    sequence = survey.sequence()
    empty = ~np.isfinite(values) | (values == 0)
    found.append(health.blamed(sequence.arrays, sequence.electrodes, empty, "readings have no value"))
    disagreeing, noise = health.by_reciprocals(sequence, values)
    if survey.positions is not None and len(survey.labels) <= _MOST_PLACED:
        with suppress(InputError):  # no pole-pole readings
            poles = PolePole.from_readings(sequence, values, np.zeros(len(values)), "")
            found.append(health.out_of_place(survey.positions, poles.resistances[:-2, :-2]))
    return health.merged(*found, disagreeing), noise
