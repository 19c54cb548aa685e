"""The readings of a data file that an inversion can use."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.job.schema import Job
from hpc_erto.site.data import measured
from hpc_erto.site.imaging_site import ImagingSite
from hpc_erto.site.sequences import sequence_in
from hpc_erto.survey.sequence import Sequence

FEWEST_READINGS = 10
MOST_READINGS = 500_000


def usable_readings(survey: SurveyFile, path: Path, job: Job, site: ImagingSite) -> Sequence:
    """Return a file's readings on the site's electrodes, with their resistances as "r". Those left out get a note."""
    survey = measured(survey, path, job, site.matcher)
    return without_faults(sequence_in(survey.having(values={"r": survey.values["r"]}), site.layout), path, site)


def without_faults(sequence: Sequence, path: Path, site: ImagingSite) -> Sequence:
    """Return those readings of the file at `path` that can be inverted, each as a command of its own."""
    values = sequence.values["r"]
    places = np.sort(site.layout.places[sequence.arrays], axis=1)
    at_infinity = site.layout.count + np.flatnonzero(~site.layout.placed)
    if site.ground.terrain.tank is not None and sequence.using(at_infinity).any():
        raise InputError(
            f"{path} has readings with a remote, and a closed body has no infinity; place electrodes.remote_current "
            "and remote_potential inside it"
        )
    faults = {
        "have no value": ~np.isfinite(values) | (values == 0),
        "use a failed electrode": sequence.using(site.failed),
        "have two electrodes at one place": (np.diff(places, axis=1) == 0).any(axis=1),
    }
    kept = np.ones(len(sequence), bool)
    for fault, flags in faults.items():
        if count := int((flags & kept).sum()):
            NOTES.warning("%s: %d of the %d readings %s, and are left out", path, count, len(sequence), fault)
        kept &= ~flags
    if not FEWEST_READINGS <= kept.sum() <= MOST_READINGS:
        raise InputError(
            f"{path} has {kept.sum():,} usable readings, and an inversion takes {FEWEST_READINGS} to {MOST_READINGS:,}"
        )
    return replace(sequence, commands=np.arange(len(sequence))).taking(kept)
