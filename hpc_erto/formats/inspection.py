"""What was understood of a survey file."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import recorded_notes
from hpc_erto.formats.checking import examine
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.survey_file import SurveyFile


def _read_with_notes(path: Path) -> tuple[SurveyFile, list[str]]:
    """Return the file and all that reading it has to say, which is then not printed as well."""
    with recorded_notes(printed=False) as notes:
        survey = read_survey(path)
    return survey, [note.removeprefix(f"{path}: ") for note in notes]


def inspect(path: Path) -> dict[str, Any]:
    """Return what is understood of a survey file, as `inspect --json` prints it."""
    survey, notes = _read_with_notes(path)
    first = survey.numbers[0].tolist() if len(survey.numbers) else None
    names: list[Any] = [0, *(int(label) if label.isdecimal() else label for label in survey.labels)]
    times = survey.values.get("time", np.full(1, np.nan))
    found: dict[str, Any] = {
        "format": survey.format,
        "title": survey.title,
        "electrodes": len(survey.labels),
        "readings": len(survey.numbers),
        "injections": None if survey.commands is None else len(np.unique(survey.commands)),
        "readings_with_remotes": int((survey.numbers == 0).any(axis=1).sum()),
        "values": {
            name: float(np.nanmedian(values))
            for name, values in survey.values.items()
            if np.isfinite(values).any() and name != "time"
        },
        "ip_unit": survey.ip_unit,
        "length_unit": "m" if survey.in_metres else "spacings",
        "first_array": first and [names[place] for place in first],
        "minutes": float(np.nanmax(times) - np.nanmin(times)) / 60 if np.isfinite(times).any() else None,
        "addresses": None if survey.wiring is None else "guessed" if survey.wiring.guessed else "in the file",
        "unconnected": int(survey.unconnected.sum()),
        "remotes": [point for point in survey.remotes.tolist() if np.isfinite(point).all()],
        "has_coordinates": survey.positions is not None,
    }
    if survey.positions is not None and len(survey.positions):
        places = [None, *survey.positions.tolist()]
        found["first_array_positions"] = first and [places[place] for place in first]
        found["extent"] = {
            axis: [values.min().item(), values.max().item()]
            for axis, values in zip("xyz", survey.positions.T, strict=True)
        }
        found["buried"] = None if survey.buried is None else int(survey.buried.sum())
    if survey.contacts is not None and np.isfinite(survey.contacts).any():
        found["values"]["electrode_contact"] = float(np.nanmedian(survey.contacts))
    suspects, noise = examine(survey, path)
    found["noise"] = noise and noise._asdict()
    found["suspect_electrodes"] = {survey.labels[suspect.electrode]: suspect.reason for suspect in suspects}
    return found | {"notes": notes}
