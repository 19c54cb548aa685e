"""What `adapt` is given: the job's site, the two files, and the folder as the last cycle left it."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field import health
from hpc_erto.field.health import Suspect
from hpc_erto.field.unshuffling import unshuffled
from hpc_erto.formats import result
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import Result, read_result
from hpc_erto.formats.text.files import read_text
from hpc_erto.job.schema import Job
from hpc_erto.monitoring.baseline import baseline_identity
from hpc_erto.monitoring.carrying import choose_core
from hpc_erto.monitoring.cycles import Cycle, read_cycle, sequence_run
from hpc_erto.monitoring.season import Season
from hpc_erto.run import checkpoint
from hpc_erto.site.data import with_remotes_of
from hpc_erto.site.measuring import with_own_channels
from hpc_erto.site.placement import with_one_model
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.survey.arrays import any_pole_pole
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence


def as_lists(sequence: Sequence) -> list[list[list[int]]]:
    """Return the commands as a result's `monitoring` stores them."""
    numbers = sequence.numbers
    return [numbers[rows].tolist() for rows in sequence.command_rows]


def _from_lists(commands: list[list[list[int]]], layout: Layout) -> Sequence:
    numbers = np.array([reading for command in commands for reading in command], int).reshape(-1, 4)
    injections = np.repeat(np.arange(len(commands)), list(map(len, commands)))
    return replace(Sequence.from_numbers(numbers, layout.count, layout.placed), commands=injections)


def for_baseline(job: Job, first: Path) -> Job:
    """Return the job with any remotes that the baseline's file places, and with one model for images and designs."""
    survey = read_survey(first)
    return with_one_model(with_own_channels(with_remotes_of(job, survey, first)), any_pole_pole(survey.numbers))


def to_invert(job: Job) -> Job:
    """Return the job under which its baseline is inverted. That survey gives its own noise, and has no target."""
    job = job.in_scenario(job.scenarios[0]) if job.scenarios else job
    return job.changed("ground", survey=None).model_copy(update={"noise": None, "target": None})


@dataclass(frozen=True, eq=False)
class Installation:
    """An installation is all that is known before the latest cycle is inverted."""

    site: Site  # without a mesh, and without symmetry
    earlier: Result | None  # in the folder
    season: Season
    baseline: Cycle
    baseline_identity: str
    baseline_file: str  # a digest of its bytes
    latest: Cycle
    repeated: bool  # the season has it already
    measured: Sequence  # the one that the season's newest cycle ran
    suspects: list[Suspect]  # from earlier cycles, and from the latest file as it stands
    in_use: Sequence  # without its repeats
    core: Sequence


def _earlier_result(folder: Path, layout: Layout) -> Result | None:
    if (folder / checkpoint.FILE_NAME).exists():
        raise InputError(
            f"{folder} holds an unfinished design; finish it with `design --resume`, or choose another folder"
        )
    if not (folder / result.FILE_NAME).exists():
        if (folder / "fit.csv").exists():
            raise InputError(f"{folder} holds an image, whose summary and report would be lost; choose another folder")
        return None
    earlier = read_result(folder)
    if not np.array_equal(earlier.electrodes, layout.positions):
        raise InputError(f"{folder} holds a result for other electrodes; choose another folder")
    return earlier


def _failed_before(season: Season, noted: dict[str, Any], baseline: Cycle, baseline_file: str) -> list[Suspect]:
    """Return the electrodes that earlier cycles have lost, but for those that a new baseline has measured again."""
    if season.entries:
        numbers = season.entries[-1]["failed"]
        same = season.entries[-1]["baseline"].startswith(baseline.digest)
    else:  # a folder of format version 2 has no season
        numbers = [] if "cycles" in noted else noted.get("failed", [])
        same = noted.get("baseline") == baseline_file
    reasons = season.last.findings["failed"] if season.last else {}
    failed = [Suspect(n - 1, True, reasons.get(str(n), "it had failed in an earlier cycle")) for n in numbers]
    if same:
        return failed
    readings = baseline.readings
    sound = readings.taking(np.isfinite(baseline.resistances) & ~health.using(readings.arrays, baseline.suspects))
    return [suspect for suspect in failed if suspect.electrode not in sound.used]


def read_installation(job: Job, first: Path, newest: Path, folder: Path, memory: tuple[float, int]) -> Installation:
    """Read the two cycles and the folder, and refuse a latest cycle that is not a whole run of a known sequence."""
    site = survey_site(job.changed("design", symmetry=False), memory, 0, data_given=True)
    cut = not read_text(newest).endswith("\n") and read_text(first).endswith("\n")  # first, since the file may grow
    baseline = read_cycle(first, job, site)
    latest = read_cycle(newest, job, site)._replace(ends_within_a_line=cut)
    earlier = _earlier_result(folder, site.layout)
    noted = (earlier.monitoring if earlier else None) or {}
    own = baseline_identity(to_invert(job), baseline)
    digest = hashlib.sha256(first.read_bytes()).hexdigest()[:16]
    season = Season.read(folder, noted.get("cycles", []))
    if not (repeated := season.has(latest, own)) and season.last and season.last.completed_by(latest):
        season = season.without_last()
    # The instrument may not have been given the folder's sequence yet.
    known = [replace(earlier.sequence, values={})] if earlier else []
    known += [_from_lists(noted[name], site.layout) for name in ("measured", "previous") if name in noted]
    known.append(baseline.sequence)
    suspects = _failed_before(season, noted, baseline, digest)
    out = [*site.space.failed.tolist(), *(suspect.electrode for suspect in suspects)]
    if repeated:
        measured = known[1 if noted else 0]
    else:
        measured, absent = sequence_run(latest, known, out)
        suspects += [suspect for suspect in health.merged(latest.suspects, absent) if suspect.electrode not in out]
    in_use = known[0].without_repeats()
    if not earlier:  # the file's rows may be in any order
        in_use = unshuffled(in_use, site.procedure.rules)
    if noted.get("baseline") == digest:
        core = _from_lists(noted["core"], site.layout)
    else:
        core = choose_core(in_use, baseline.keys, job.monitoring.core, site.goal.budget)
    return Installation(
        site, earlier, season, baseline, own, digest, latest, repeated, measured, suspects, in_use, core
    )
