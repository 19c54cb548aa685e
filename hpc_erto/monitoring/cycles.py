"""Measured cycles: their readings on the job's electrodes, and whether a file holds the whole of one."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field import health
from hpc_erto.field.health import Suspect
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE, NoiseModel
from hpc_erto.formats.checking import contacts_in, examine
from hpc_erto.formats.registry import read_survey
from hpc_erto.job.schema import Job
from hpc_erto.site.data import measured
from hpc_erto.site.sequences import sequence_in
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.arrays import from_keys, polarity, remotes_last
from hpc_erto.survey.sequence import Sequence

MOST_READINGS = 30_000  # distinct ones
_MOST_MISSING = 0.05  # of a cycle's readings, besides those of suspect electrodes
_MOST_FAILED = 0.25  # of the electrodes
_AS_LIKELY = 0.02  # the difference in their shares of a cycle's readings within which two sequences may be its own


class Cycle(NamedTuple):
    """A cycle is one run of a sequence, with its measured resistances in ohm."""

    path: Path
    keys: np.ndarray  # of its distinct arrays, sorted
    resistances: np.ndarray  # for the canonical form of each, with repeats averaged; NaN without a value
    sequence: Sequence  # as its file has it
    suspects: list[Suspect]
    noise: NoiseModel | None  # from its reciprocals
    judged_by: list[str]  # what it has that can show a failing electrode
    ends_within_a_line: bool = False  # though the instrument's files do not, so it may still be being copied

    @property
    def readings(self) -> Sequence:
        """Return the distinct arrays in canonical form, with their resistances as "r"."""
        commands = np.arange(len(self.keys))
        return replace(self.sequence, arrays=from_keys(self.keys), commands=commands, values={"r": self.resistances})

    @property
    def measured(self) -> np.ndarray:
        """Return the keys of the arrays that have a value."""
        return self.keys[np.isfinite(self.resistances)]

    @property
    def digest(self) -> str:
        """Return text that is the same for the same readings, whatever the file's name and the order of its rows."""
        values = np.nan_to_num(self.resistances).astype(np.float32)
        return hashlib.sha256(self.keys.tobytes() + values.tobytes()).hexdigest()[:16]


def as_in_files(readings: Sequence) -> Sequence:
    """Return the readings with each remote in its own role."""
    return readings.measured_as(remotes_last(readings.arrays, readings.electrodes))


def read_cycle(path: Path, job: Job, site: Site) -> Cycle:
    """Read a data file onto the job's electrodes, and judge its electrodes and its noise."""
    survey = measured(read_survey(path), path, job, site.matcher)
    sequence = sequence_in(survey.having(values={"r": survey.values["r"]}), site.layout)
    values = sequence.values["r"] * polarity(sequence.arrays)
    usable = np.isfinite(values) & (values != 0)
    if not usable.any():
        raise InputError(f"{path} holds no measured values")
    keys, same = np.unique(sequence.keys, return_inverse=True)
    if len(keys) > MOST_READINGS:
        raise InputError(f"{path} holds {len(keys):,} distinct readings; the limit for a cycle is {MOST_READINGS:,}")
    with np.errstate(invalid="ignore"):
        means = np.bincount(same, np.where(usable, values, 0.0)) / np.bincount(same, usable)
    suspects, noise = examine(survey, path)
    signs = {"reciprocals": noise is not None, "contact resistances": np.isfinite(contacts_in(survey)).any()}
    return Cycle(
        path, keys, means, replace(sequence, values={}), suspects, noise, [sign for sign in signs if signs[sign]]
    )


def noise_of(cycle: Cycle, site: Site) -> NoiseModel:
    """Return the noise that the cycle's reciprocals show, or else the job's, or else the usual."""
    return cycle.noise.at_least(MODELLING_ERROR / 2) if cycle.noise else site.scenarios[0].noise.model or USUAL_NOISE


def check_whole(cycle: Cycle, expected: Sequence, failed: list[int]) -> list[Suspect]:
    """Refuse a partial file, and return the electrodes that explain what it lacks of the `expected` readings.

    The readings of electrodes that are known to have `failed` are not expected. Those that are missing at the end of
    the file are no evidence against any electrode, since that is where a copy stops.
    """
    expected = expected.taking(~expected.using(failed))
    if (np.diff(cycle.sequence.numbers[:, 0]) >= 0).all():  # the file has been sorted
        expected = expected.taking(np.lexsort((~np.isin(expected.keys, cycle.measured), expected.numbers[:, 0])))
    missing = ~np.isin(expected.keys, cycle.measured)
    arrays = expected.arrays
    count = expected.electrodes
    end = int(np.flatnonzero(~missing).max(initial=-1)) + 1
    absent = health.blamed(arrays[:end], count, missing[:end], "readings are missing")
    unexplained = missing & ~health.using(arrays, [*absent, *(each for each in cycle.suspects if each.failed)])
    cut_short = unexplained[end:].sum() > 1 or (cycle.ends_within_a_line and unexplained.any())
    if cut_short or unexplained.sum() > _MOST_MISSING * len(expected) or len(absent) > _MOST_FAILED * count:
        raise InputError(
            f"{cycle.path} lacks {missing.sum():,} of the {len(expected):,} readings of the sequence in use, which "
            "failed electrodes do not explain, so it is partial or from another sequence"
        )
    return absent


def sequence_run(cycle: Cycle, known: list[Sequence], failed: list[int]) -> tuple[Sequence, list[Suspect]]:
    """Return the nearest of the `known` sequences that the cycle is a whole run of, and what `check_whole` finds.

    A sequence that has grown holds all of an older one, so a run of the older must not count as failures in the newer.
    An electrode with no reading at all does not decide between them, as it may have been dead in the baseline too.
    """
    shares = [np.isin(cycle.keys, sequence.keys).mean() for sequence in known]
    likely = [sequence for sequence, share in zip(known, shares, strict=True) if share >= max(shares) - _AS_LIKELY]
    runs = []
    refusals = []
    for sequence in likely:
        try:
            runs.append((sequence, check_whole(cycle, sequence, failed)))
        except InputError as refusal:
            refusals.append(refusal)
    if not runs:
        raise refusals[0]

    out = [*failed, *np.setdiff1d(np.arange(cycle.sequence.electrodes), from_keys(cycle.measured))]

    def differing(sequence: Sequence) -> int:
        expected, present = (each.taking(~each.using(out)).keys for each in (sequence, cycle.readings))
        return len(np.setxor1d(expected, present))

    return min(runs, key=lambda run: differing(run[0]))
