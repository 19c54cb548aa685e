"""Designing from the last survey: its image becomes the job's ground, and its noise and prior the job's."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.inversion.imaging import Inverted
from hpc_erto.job.schema import ElectrodeKeys, Job, ModelKeys, NoiseKeys
from hpc_erto.site.placement import lay_out

_NEAR_ENOUGH = 0.25  # lengths of the survey, between its nearest electrode and the job's


def job_to_invert(job: Job, path: Path) -> Job:
    """Return the job under which the survey at `path` is inverted. The job's own noise is that of the survey to come.

    A survey that stood elsewhere than on the job's electrodes, such as a reconnaissance, is inverted on its own.
    """
    job = job.model_copy(update={"noise": None, "target": None})
    survey = read_survey(path)
    laid_out = lay_out(job, True)
    placed = survey.positions is not None and survey.in_metres and job.electrodes.file != path
    if not placed or job.data.match or laid_out.matcher.places(survey, survey.sequence().used) is not None:
        return job
    reading = {key: getattr(job.electrodes, key) for key in ("buried", "up", "remote_current", "remote_potential")}
    own = job.model_copy(update={"electrodes": ElectrodeKeys(file=path, **reading), "model": ModelKeys()})
    own = own.changed("instrument", addresses=None)
    theirs = lay_out(own, True).placement.layout
    ours = laid_out.placement.layout
    if cKDTree(theirs.positions).query(ours.positions)[0].min() <= _NEAR_ENOUGH * np.ptp(theirs.local, axis=0).max():
        return own
    if len(survey.labels) == ours.count:  # the job's own electrodes, in an instrument's coordinates
        with suppress(InputError):
            laid_out.matcher.matched(survey, path, measured=True)
            return job
    raise InputError(
        f"ground.survey: the electrodes of {path} are nowhere near the job's, so it says nothing of the job's "
        "ground; give both in the same coordinates"
    )


def job_after(job: Job, inverted: Inverted) -> Job:
    """Return the job with the image's noise and prior where it states none, and without the shapes that it replaces."""
    if inverted.fault:
        raise InputError(
            f"ground.survey: no image fits {job.ground.survey}, as {inverted.fault}; look at it with "
            "`hpc-erto invert`, or remove the key and state ground.resistivity"
        )
    image = inverted.image
    usual = float(np.median(image.resistivities[: image.cells.count]))
    job = job.changed("ground", resistivity=usual, layers=[], blocks=[], circles=[], resistivity_file=None)
    return job.model_copy(
        update={"noise": job.noise or NoiseKeys(**inverted.noise._asdict()), "prior": inverted.prior.as_keys()}
    )
