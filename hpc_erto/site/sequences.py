"""A file's readings on the job's electrodes."""

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.field.instruments import ChannelRules
from hpc_erto.field.packing import in_given_order
from hpc_erto.formats.addresses import by_own_labels, local_origin
from hpc_erto.formats.positions import horizontal, without_remotes
from hpc_erto.formats.registry import placed, read_survey
from hpc_erto.formats.survey_file import SurveyFile, check_readings, counting_labels
from hpc_erto.formats.values import with_resistances
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence


def by_position(survey: SurveyFile, layout: Layout, used: np.ndarray) -> np.ndarray | None:
    """Return the layout's electrode or remote at each of the file's electrodes, if all the `used` ones are at one."""
    if survey.positions is None or not survey.in_metres:
        return None
    positions = horizontal(survey, "a sequence")
    known = np.flatnonzero(np.isfinite(layout.points).all(axis=1))
    world = np.vstack([layout.positions, layout.frame.to_world(layout.remotes[layout.placed])])
    # Formats without y or z give the distance along the line, or the place in the grid. Exports may be local.
    for these, those in (
        (positions, world),
        (positions + local_origin(layout.positions), world),
        (positions[:, :2], layout.points[known, :2]),
    ):
        distances, nearest = cKDTree(those).query(these)
        if distances[used].max() <= 0.2 * layout.spacing and len(set(nearest[used])) == len(used):
            return known[nearest]
    return None


def matching(survey: SurveyFile, electrodes: SurveyFile, layout: Layout, used: np.ndarray) -> np.ndarray | None:
    """Return the layout's index for each of the file's electrodes, or None unless all the `used` ones have one."""
    if (indices := by_position(survey, layout, used)) is not None:
        return indices
    by_label = {label: index for index, label in enumerate(electrodes.labels)}
    indices = np.array([by_label.get(label, -1) for label in survey.labels])
    return indices if survey.numbered and (indices[used] >= 0).all() else None


def on_layout(survey: SurveyFile, path: Path, electrodes: SurveyFile, layout: Layout) -> SurveyFile:
    """Return the file at `path` on the job's electrodes: matched by position if it can be, or else by label."""
    if not len(survey.numbers):
        raise InputError(f"{path} holds no readings")
    used = survey.sequence().used
    if (indices := by_position(survey, layout, used)) is not None:
        current, potential = (next(iter(used[indices[used] == layout.count + role]), None) for role in (0, 1))
        others = np.delete(indices, [place for place in (current, potential) if place is not None])
        matched = without_remotes(with_resistances(survey), current, potential).renumbered(electrodes, others + 1)
    elif survey.positions is not None and survey.in_metres and not survey.numbered:
        positions = horizontal(survey, "a sequence")
        stray = positions[used[cKDTree(layout.positions).query(positions[used])[0].argmax()]]
        raise InputError(
            f"{path} has an electrode at {tuple(stray.tolist())}, which is unknown: the layout has none there"
        )
    else:
        if path.with_name("electrodes.csv").is_file() and path.name == "sequence.csv":  # ours, which counts from 1
            electrodes = electrodes.having(labels=counting_labels(layout.count), remote_labels=frozenset(), wiring=None)
        matched = placed(by_own_labels(survey, path), electrodes, path)
    check_readings(matched.numbers, path)
    return matched


def sequence_in(survey: SurveyFile, layout: Layout, rules: ChannelRules | None = None) -> Sequence:
    """Return the readings of a file that is on the layout.

    They are in the file's own commands. If it marks none, they are in those that they form under the `rules`.
    """
    sequence = survey.sequence(layout.placed)
    return in_given_order(sequence, rules) if rules and survey.commands is None else sequence


def read_sequence(path: Path, electrodes: SurveyFile, layout: Layout, rules: ChannelRules | None = None) -> Sequence:
    """Return the readings of a survey file, or of a result's folder, on the job's electrodes."""
    path = sequence_file(path)
    return sequence_in(on_layout(read_survey(path), path, electrodes, layout), layout, rules)


def sequence_file(path: Path) -> Path:
    """Return the path itself, or its sequence.csv if it is a folder."""
    return path / "sequence.csv" if path.is_dir() else path
