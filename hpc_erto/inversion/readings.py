"""The readings of a data file that an inversion can use."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE, fit_noise, reciprocal_pairs
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.job.schema import Job
from hpc_erto.site.data import measured
from hpc_erto.site.imaging_site import ImagingSite, remotes_aside
from hpc_erto.site.sequences import sequence_in
from hpc_erto.survey.arrays import array_keys, superpose
from hpc_erto.survey.sequence import Sequence

FEWEST_READINGS = 10
MOST_READINGS = 500_000
_AGREEING = 2.0  # standard deviations of one reading, within which it and its reciprocal are as good as any
_LARGEST_FACTOR = 1000.0


def usable_readings(survey: SurveyFile, path: Path, job: Job, site: ImagingSite) -> Sequence:
    """Return a file's readings on the site's electrodes, with their "r" and "err". Those left out get a note."""
    survey = measured(survey, path, job, site.matcher)
    values = {"r": survey.values["r"], "err": survey.values.get("err", np.nan * survey.values["r"])}
    readings = without_faults(sequence_in(survey.having(values=values), site.layout), path, site)
    if site.closed_form is not None and site.ground.cells.planar and not job.model.dimensions:
        _check_remotes(readings, path, site.closed_form, site)
    return readings


def weighed(readings: Sequence) -> Sequence:
    """Return the readings with a "noise factor", by which their own "err" and reciprocals set them apart.

    A file's errors count only against its usual one, since stacking understates them all.
    """
    resistances = readings.values["r"]
    stated = np.abs(readings.values["err"])
    known = np.isfinite(stated) & (stated > 0)
    factors = np.ones(len(stated))
    if known.any():
        errors = np.hypot(stated[known], MODELLING_ERROR)
        factors[known] = errors / np.median(errors)
    with suppress(InputError):  # too few reciprocals
        noise = fit_noise(readings, resistances, "").at_least(MODELLING_ERROR)
        arrays, sizes, differences = reciprocal_pairs(readings, resistances)
        ratios = differences / (_AGREEING * noise.deviations(sizes.clip(1e-12)))
        beyond = dict(zip(array_keys(arrays[ratios > 1]), ratios[ratios > 1], strict=True))
        keys = replace(readings, placed=np.zeros(2, bool)).keys
        factors = np.maximum(factors, [beyond.get(key, 0.0) for key in keys])
    return replace(readings, values={"r": resistances, "noise factor": factors.clip(max=_LARGEST_FACTOR)})


def _check_remotes(readings: Sequence, path: Path, uniform: np.ndarray, site: ImagingSite) -> None:
    """Refuse a section where a remote off the line sees ground so unlike the rest that it spoils many readings."""
    aside = site.layout.count + np.flatnonzero(remotes_aside(site.layout))
    if not readings.using(aside).any():
        return
    without = uniform.copy()
    without[aside] = without[:, aside] = 0.0
    expected = superpose(uniform, readings.arrays)
    apparent = readings.values["r"] / expected
    deep = np.median(apparent[np.abs(expected) <= np.quantile(np.abs(expected), 0.1)])
    errors = np.abs((1 - superpose(without, readings.arrays) / expected) * (deep - np.median(apparent)) / apparent)
    if (error := np.quantile(errors, 0.9)) > (site.noise or USUAL_NOISE).at_least(MODELLING_ERROR).b:
        raise InputError(
            f"a remote is off the line, and a section would miss a tenth of the readings of {path} by "
            f"{100 * error:.0f} % or more, and the deep ground with them; set model.dimensions = 3, or 2 to accept it"
        )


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
