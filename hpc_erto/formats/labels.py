"""Putting a file's readings on another file's electrodes, by what both call them."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.survey_file import SurveyFile


def placed(survey: SurveyFile, electrodes: SurveyFile, path: Path) -> SurveyFile:
    """Return the survey's readings on another file's electrodes, matched by label, or else by their number from 1."""
    count = len(electrodes.labels)
    indices = {label: index for index, label in enumerate(electrodes.labels)}
    indices |= {label: count + role for label, role in electrodes.remote_labels.items()}
    indices |= {label: indices[first] for label, first in electrodes.aliases.items()}
    if "0" in electrodes.labels and survey.from_zero:  # both files count from 0
        survey = survey.having(labels=[str(int(label) - 1) for label in survey.labels])
    elif "0" in electrodes.labels and not survey.numbers.all():
        survey = survey.having(labels=["0", *survey.labels], numbers=survey.numbers + 1, exchanged=None)
    if not all(label.isdecimal() for label in indices) and all(label.isdecimal() for label in survey.labels):
        indices = {str(index + 1): index for index in range(count)}
    found = np.array([indices.get(label, -1) for label in survey.labels], int)
    if (unknown := np.argwhere(np.append(0, found)[survey.numbers] < 0)).size:
        row, column = unknown[0]
        raise InputError(
            f"{path}: reading {row + 1} names electrode {survey.labels[survey.numbers[row, column] - 1]}, which is "
            f"unknown: the layout has {count} electrodes, from {electrodes.labels[0]} to {electrodes.labels[-1]}"
        )
    matched = survey.renumbered(electrodes, found)
    if electrodes.wiring is None and survey.wiring is not None and electrodes.labels == survey.labels:
        return matched.having(wiring=survey.wiring)
    return matched
