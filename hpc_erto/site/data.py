"""A data file on the job's site: what it adds to the job, and its resistances on the job's electrodes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.compute.machine import available_memory
from hpc_erto.compute.mpi.ranks import ALONE
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.formats.positions import is_level, levelled
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.values import half_space_factors, open_factor, resistances, with_factor, with_signs
from hpc_erto.job.schema import Job
from hpc_erto.site.imaging_site import imaging_site
from hpc_erto.site.matching import Match, Matcher
from hpc_erto.site.placement import lay_out
from hpc_erto.site.sequences import sequence_in
from hpc_erto.survey.arrays import any_pole_pole, geometric_factors
from hpc_erto.survey.layout import Layout

_REMOTE_KEYS = ("remote_current", "remote_potential")
_UNLIKE = 0.01  # geometric factors that differ by more must be told apart


def _on_the_map(theirs: np.ndarray, ours: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return a point's x and y, after the turn, shift and any reflection that bring their places onto ours."""
    theirs, ours, point = (places[..., 0] + 1j * places[..., 1] for places in (theirs, ours, point))
    fits = []
    for turned in (np.asarray, np.conj):
        offsets = turned(theirs - theirs.mean())
        turn = np.vdot(offsets, ours - ours.mean()) / np.vdot(offsets, offsets)
        miss = np.abs(turn * offsets + ours.mean() - ours).mean()
        fits.append((round(float(miss), 6), turn * turned(point - theirs.mean()) + ours.mean()))
    found = min(fits, key=lambda fit: fit[0])[1]
    return np.array([found.real, found.imag])


def with_remotes_of(job: Job, survey: SurveyFile, path: Path) -> Job:
    """Return the job with the places that a file of readings gives to the remotes, where the job gives none."""
    if not np.isfinite(survey.remotes).any():
        return job
    laid_out = lay_out(job.first_scenario(), True)
    layout, terrain, *_ = laid_out.placement
    match = laid_out.matcher.matched(survey, path)
    survey = levelled(laid_out.matcher.as_read(survey))
    positions = survey.coordinates("a remote")
    both = (survey.numbers > 0) & (match.survey.numbers > 0)
    theirs = positions[survey.numbers[both] - 1]
    ours = layout.positions[match.survey.numbers[both] - 1]
    for key, remote, known in zip(_REMOTE_KEYS, survey.remotes, layout.placed, strict=True):
        if known or not np.isfinite(remote).all():
            continue
        if not match.same_coordinates:
            place = np.append(_on_the_map(theirs, ours, remote), remote[2] + np.mean(ours[:, 2] - theirs[:, 2]))
            if is_level(positions):
                place[2] = terrain.top(layout.frame.to_local(place)[None, :2])[0] + layout.frame.origin[2]
            remote = place.round(6)
        job = job.changed("electrodes", **{key: remote.tolist()})
    return job


def _numerical_factors(job: Job, matched: SurveyFile) -> np.ndarray:
    """Return the geometric factors in metres of the job's own shape and remotes, filled with uniform ground."""
    from hpc_erto.physics.finite_elements.solution import transfer_resistances  # which is slow to import

    site = imaging_site(job.first_scenario(), (available_memory(), 1), pole_pole=any_pole_pole(matched.numbers))
    arrays = sequence_in(matched, site.layout).arrays
    if site.closed_form is not None:
        return geometric_factors(site.closed_form / site.ground.resistivity, arrays)
    mesh = site.ground.mesh
    assert mesh is not None
    uniform = replace(mesh, resistivities=np.ones(len(mesh.elements)))
    runtime = Runtime.start(ALONE, "cpu", "scipy", Progress(False))
    return geometric_factors(transfer_resistances(uniform, site.ground.terrain, runtime), arrays)


def _as_laid_out(matched: SurveyFile, layout: Layout) -> SurveyFile:
    """Return the readings with the layout's own coordinates, in which flat ground is at z = 0."""
    return matched.having(positions=layout.local, buried=layout.buried, remotes=layout.remotes, in_metres=True)


def _from_apparent(survey: SurveyFile, path: Path, match: Match, job: Job, layout: Layout) -> np.ndarray:
    """Return the resistances of a file that has apparent resistivities, and neither resistances nor k.

    Its K is that of its own coordinates. Where those are the job's, or it has none, the job says what is buried.
    """
    survey = with_factor(survey, job.data.factor)
    apparent = survey.values["rhoa"]
    if survey.factor == "numerical":
        return apparent / _numerical_factors(job, match.survey)
    has_places = survey.positions is not None and survey.in_metres
    if has_places and (survey.factor or not match.same_coordinates):
        return resistances(survey, path)
    ground = job.first_scenario().ground
    shaped = ground.closed or ground.given("walls", "mesh") or (layout.buried.any() and ground.topography)
    if shaped and not survey.factor:
        raise open_factor(path)
    if has_places:
        buried = np.zeros(len(survey.labels) + 1, bool)
        buried[survey.numbers] = np.append(False, layout.buried)[match.survey.numbers]
        drop = np.array([0, 0, layout.frame.origin[2]])
        positions = survey.coordinates("a factor") - drop
        return resistances(survey.having(positions=positions, remotes=survey.remotes - drop, buried=buried[1:]), path)
    own = _as_laid_out(match.survey, layout).having(factor=survey.factor, remotes_in_factor=False)
    at_infinity = half_space_factors(own.having(remotes=np.full((2, 3), np.inf)))
    if not survey.factor and not np.allclose(half_space_factors(own), at_infinity, rtol=_UNLIKE):
        raise open_factor(path)
    return resistances(own, path)


def _check_usable(survey: SurveyFile, path: Path, job: Job, matcher: Matcher) -> None:
    """Refuse a data file if an inversion would set a part of it aside."""
    if survey.time_steps > 1:
        raise InputError(
            f"{path} holds {survey.time_steps} time steps; save the one that you mean as a file of its own"
        )
    ground = job.first_scenario().ground
    if survey.water and not (ground.water or matcher.electrodes.water):
        level, resistivity = survey.water
        raise InputError(
            f"{path} is under water; set ground.water = {{ level = {level:g}, resistivity = {resistivity:g} }}"
        )
    if (
        survey.unread_elevations
        and not ground.given("surface", "topography", "mesh")
        and is_level(matcher.layout.local)
    ):
        raise InputError(f"{path}: {survey.unread_elevations}; give ground.topography or ground.surface")


def _check_resistances(survey: SurveyFile, path: Path) -> None:
    """Refuse values without a heading that vary less as they stand than as apparent resistivities would."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = np.log(np.abs([survey.values["r"], survey.values["r"] * half_space_factors(survey)]))
    as_given, as_apparent = logarithms[:, np.isfinite(logarithms).all(axis=0)].std(axis=1)
    if as_given < 0.8 * as_apparent:
        raise InputError(
            f"{path} has no header, and its values look like apparent resistivities; add a header row that names them "
            "r or rhoa"
        )


def measured(survey: SurveyFile, path: Path, job: Job, matcher: Matcher) -> SurveyFile:
    """Return a data file on the job's electrodes, with its signed resistances in ohm as "r"."""
    _check_usable(survey, path, job, matcher)
    match = matcher.matched(survey, path, measured=True)
    if survey.values.keys() & {"r", "k", "rhoa"} == {"rhoa"}:
        ohms = _from_apparent(matcher.as_read(survey), path, match, job, matcher.layout)
    else:
        ohms = resistances(survey, path)
    laid_out = _as_laid_out(match.survey, matcher.layout).having(values={"r": ohms})
    if survey.unnamed_values:
        _check_resistances(laid_out, path)
    return match.survey.having(values=survey.values | with_signs(laid_out, path).values)
