"""What a file's coordinates mean: distances along a slope, and far-off electrodes that are remotes."""

import numpy as np
from scipy.spatial.distance import cdist

from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.survey.layout import nearest_spacing

_FAR_SPACINGS = 10  # a smaller gap is a few unused take-outs


def horizontal(survey: SurveyFile, purpose: str) -> np.ndarray:
    """Return the file's (electrodes, 3) positions in metres, with distances along a slope made horizontal."""
    positions = survey.coordinates(purpose).copy()
    if survey.along_ground:
        steps = np.diff(positions, axis=0)
        positions[1:, 0] = positions[0, 0] + np.cumsum(np.sqrt((steps[:, 0] ** 2 - steps[:, 2] ** 2).clip(0)))
    return positions


def levelled(survey: SurveyFile) -> SurveyFile:
    """Return the survey with any distances along a slope made horizontal. A remote moves with its nearest electrode."""
    if not survey.along_ground or survey.positions is None:
        return survey
    positions = horizontal(survey, "a slope")
    remotes = survey.remotes.copy()
    remotes[:, 0] += np.interp(remotes[:, 0], survey.positions[:, 0], positions[:, 0] - survey.positions[:, 0])
    return survey.having(positions=positions, remotes=remotes, along_ground=False)


def is_level(positions: np.ndarray) -> bool:
    """Return whether (n, 3) positions are at one elevation, to a thousandth of their spacing."""
    return bool(np.ptp(positions[:, 2]) <= 1e-3 * nearest_spacing(positions))


def without_remotes(survey: SurveyFile, current: int | None, potential: int | None) -> SurveyFile:
    """Return the survey with up to two of its electrodes, given by index, as its placed remotes."""
    positions = survey.coordinates("a remote")
    remotes = survey.remotes.copy()
    kept = np.ones(len(survey.labels), bool)
    labels = {}
    for row, electrode in enumerate((current, potential)):
        if electrode is not None:
            remotes[row] = positions[electrode]
            kept[electrode] = False
            labels[survey.labels[electrode]] = row
    roles = np.repeat([-1 if electrode is None else electrode + 1 for electrode in (potential, current)], 2)
    exchanged = (survey.numbers == roles).any(axis=1) if not kept.all() else survey.exchanged
    return survey.taking(np.flatnonzero(kept)).having(
        exchanged=exchanged,
        remotes=remotes,
        remote_labels={**survey.remote_labels, **labels},
    )


def far_off(positions: np.ndarray, share: float) -> list[int]:
    """Return the one or two electrodes that are farther from all the rest than so many times the rest's extent."""
    order = np.argsort(-np.linalg.norm(positions - np.median(positions, axis=0), axis=1))
    for count in (2, 1):
        rest = positions[order[count:]]
        if len(rest) < 4:
            continue
        least = max(share * np.ptp(rest, axis=0).max(), _FAR_SPACINGS * nearest_spacing(rest))
        if cdist(positions[order[:count]], rest).min() > least:
            return sorted(order[:count].tolist())
    return []
