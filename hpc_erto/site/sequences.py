"""A file's readings on the job's electrodes."""

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.formats.registry import placed, read_survey
from hpc_erto.formats.survey_file import SurveyFile, check_readings, counting_labels, horizontal
from hpc_erto.survey.layout import Layout


def read_sequence(path: Path, electrodes: SurveyFile, layout: Layout) -> SurveyFile:
    """A file's readings with the layout's electrode numbers: matched by position if they can be, or else by label."""
    survey = read_survey(path)
    if not len(survey.arrays):
        raise InputError(f"{path} holds no readings")
    used = np.unique(survey.arrays[survey.arrays > 0]) - 1
    matched = None
    if survey.positions is not None and survey.in_metres:
        positions = horizontal(survey, "a sequence")
        # Formats without y or z give the distance along the line, or the place in the grid.
        for these, those in ((positions, layout.positions), (positions[:, :2], layout.local[:, :2])):
            distances, nearest = cKDTree(those).query(these)
            if (
                matched is None
                and distances[used].max() <= 0.2 * layout.spacing
                and len(set(nearest[used])) == len(used)
            ):
                matched = survey.having(labels=electrodes.labels, arrays=np.append(0, nearest + 1)[survey.arrays])
        if matched is None and not survey.numbered:
            stray = positions[used[cKDTree(layout.positions).query(positions[used])[0].argmax()]]
            raise InputError(
                f"{path} has an electrode at {tuple(stray.tolist())}, which is unknown: the layout has none there"
            )
    if matched is None:
        ours = path.with_name("electrodes.csv").is_file() and path.name == "sequence.csv"
        numbered = electrodes.having(labels=counting_labels(layout.count), remote_labels=frozenset())
        matched = placed(survey, numbered if ours else electrodes, path)
    check_readings(matched.arrays, path)
    return matched
