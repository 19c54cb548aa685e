"""Telling a file that counts its electrodes from 0, in which 0 is no remote."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import numeric
from hpc_erto.formats.building import from_numbers
from hpc_erto.formats.survey_file import SurveyFile

_MOST = 0.8  # of the readings with a 0


def _like_the_next_electrode(numbers: np.ndarray) -> bool:
    """Return whether the readings step along the line, and those with a 0 are followed by the same ones with a 1."""
    rows = set(map(tuple, numbers.tolist()))
    movable = numbers[numbers.max(axis=1) < numbers.max()]
    followed = np.array([tuple(row) in rows for row in (movable + 1).tolist()], bool)
    with_zero = (movable == 0).any(axis=1)
    return bool(with_zero.any() and followed[with_zero].mean() >= _MOST and followed.mean() >= 0.5)


def counted_from_one(survey: SurveyFile, path: Path) -> SurveyFile:
    """Return the survey as it is, or with its numbers raised by 1 where its own readings show that they start at 0."""
    zeros = (survey.numbers == 0).sum(axis=1)
    if not survey.numbered or not numeric(survey.labels) or not zeros.any() or zeros.all() or zeros.max() > 1:
        return survey
    numbers = np.array(["0", *survey.labels], int)[survey.numbers]
    listed = survey.positions is not None
    if listed and numbers.max() == len(survey.labels):
        return survey
    as_a = bool((numbers[:, 0] == 0).any())
    in_both_roles = bool((numbers[:, :2] == 0).any() and (numbers[:, 2:] == 0).any())
    if _like_the_next_electrode(numbers) or (listed and as_a):
        raised = survey.having(numbers=numbers + 1) if listed else from_numbers(numbers + 1, values=survey.values)
        return raised.having(from_zero=True, format=survey.format, notes=survey.notes).noting(
            "the electrodes seem to count from 0, so 0 is taken as the first one and not as a remote; "
            "here they count from 1"
        )
    if as_a and in_both_roles:
        raise InputError(
            f"{path}: 0 is A in some readings and measures in others, so it may be a remote, or the electrodes may "
            "count from 0; add 1 to every number, or write each remote as B or N"
        )
    # A remote is in far more readings than an electrode of the cable is.
    ordinary = zeros.sum() <= np.bincount(numbers[numbers > 0]).max()
    if ordinary and (as_a or (listed and in_both_roles and "k" not in survey.values)):
        raise InputError(
            f"{path}: 0 is in as few readings as any electrode, so the electrodes may count from 0; add 1 to every "
            "number or, if it is a remote, write it as B or N and list no unused electrode last"
        )
    return survey
