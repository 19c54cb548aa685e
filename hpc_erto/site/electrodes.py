"""The job's electrodes: generated, or read and brought to metres with z up."""

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.positions import far_off, levelled, without_remotes
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.survey_file import HIGHEST, NO_READINGS, SurveyFile, counting_labels
from hpc_erto.job.kinds import MAX_ELECTRODES
from hpc_erto.job.schema import ElectrodeKeys
from hpc_erto.survey.layout import check_positions, first_at_place, nearest_spacing
from hpc_erto.survey.roles import Roles

_EQUATOR = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999e-3
_WIDEST_IN_DEGREES = 0.1  # a plane then distorts distances by about a thousandth at most
_FAR_OFF = 2.0  # lengths of the layout, beyond which an electrode may be a remote


def _generated(options: ElectrodeKeys) -> SurveyFile:
    nx = 0
    ny = 1
    dx = 0.0
    dy = 0.0
    if options.line:
        nx = options.line.count
        dx = options.line.spacing
    elif options.grid:
        nx = options.grid.nx
        ny = options.grid.ny
        dx = options.grid.dx
        dy = options.grid.dy
    _check_count(nx * ny + sum(hole.count for hole in options.boreholes), "[electrodes]")
    points = [(i * dx, j * dy, 0.0) for j in range(ny) for i in range(nx)]
    for hole in options.boreholes:
        top = hole.spacing if hole.top is None else hole.top
        points += [(hole.x, hole.y, -(top + k * hole.spacing)) for k in range(hole.count)]
    positions = np.array(points) + 0.0
    return SurveyFile(counting_labels(len(points)), NO_READINGS, positions, buried=positions[:, 2] < 0)


def _check_count(count: int, source: str) -> None:
    if count > MAX_ELECTRODES:
        raise InputError(f"{source} has {count:,} electrodes; the limit is {MAX_ELECTRODES:,}")


def read_electrodes(options: ElectrodeKeys) -> SurveyFile:
    """Return the electrodes with their labels, in metres and with z up."""
    survey = read_survey(options.file) if options.file else _generated(options)
    source = str(options.file or "[electrodes]")
    _check_count(len(survey.labels), source)
    survey.coordinates(f"electrodes.file = {source}")
    if not survey.in_metres and "scale" not in options.model_fields_set:
        raise InputError(f"{source} is in electrode spacings; give the metres in one as electrodes.scale")
    survey = _overlaps_joined(levelled(survey))
    positions = survey.coordinates(source)
    check_positions(positions, source)
    survey = survey.having(positions=positions * options.scale, remotes=survey.remotes * options.scale)
    if options.file:
        survey = _remotes_apart(options, _in_metres(options, _with_z_up(options, survey)))
    by_tape = len(survey.numbers) > 0 and not np.ptp(positions[:, 1])  # an instrument knows only its cable
    by_tape = by_tape if options.along_slope is None else options.along_slope
    return survey.having(numbers=NO_READINGS, values={}, commands=None, exchanged=None, by_tape=by_tape)


def _overlaps_joined(survey: SurveyFile) -> SurveyFile:
    """Return the file with each stretch of a line that it lists again, as appended spreads do, only once.

    Cables that cross share single places, and each keeps its take-out there.
    """
    positions = survey.coordinates("a layout")
    if len(positions) < 4 or not np.isfinite(positions).all():
        return survey
    first = first_at_place(positions)
    again = first != np.arange(len(first))
    in_stretch = again[1:] & again[:-1] & (np.abs(np.diff(first)) == 1)
    if not in_stretch.any() or (np.bincount(first)[first] > 1).all():  # if all are repeated, a coordinate is missing
        return survey
    again &= np.append(in_stretch, False) | np.append(False, in_stretch)
    aliases = {survey.labels[row]: survey.labels[first[row]] for row in np.flatnonzero(again)}
    return survey.taking(np.flatnonzero(~again)).having(aliases=aliases)


def in_axes_of(options: ElectrodeKeys, survey: SurveyFile) -> SurveyFile:
    """Return another file with z up and in metres, if it has the job's own upright y or degrees."""
    if (positions := survey.positions) is None:
        return survey
    if options.up == "y" and not positions[:, 2].any() and np.ptp(positions[:, 1]) > 0:
        return _with_z_up(options, survey)
    if options.coordinates == "degrees" and np.ptp(positions[:, :2], axis=0).max() <= _WIDEST_IN_DEGREES:
        return _in_metres(options, survey)
    return survey


def _with_z_up(options: ElectrodeKeys, survey: SurveyFile) -> SurveyFile:
    positions = survey.coordinates("a layout")
    _, y, z = positions.T
    if options.up == "y":
        if np.ptp(z) > 0:
            raise InputError(f"electrodes.up = 'y' is for a section, but z varies in {options.file}; remove the key")
        return survey.having(positions=positions[:, [0, 2, 1]], remotes=survey.remotes[:, [0, 2, 1]])
    if options.up is None and not z.any() and np.ptp(y) > 0 and survey.in_metres and options.coordinates != "degrees":
        _check_y(options, survey)
    return survey


def _check_y(options: ElectrodeKeys, survey: SurveyFile) -> None:
    """Refuse a file without z whose y may be the vertical, unless that is an even slope from the origin."""
    positions = survey.coordinates("a layout")
    x, y, _ = positions.T
    spacing = nearest_spacing(positions)
    profile = np.diff(np.sort(x)).min() > 0.2 * spacing and np.abs(y).max() < HIGHEST and np.ptp(y) > 0.2 * spacing
    bent = profile and np.ptp(y - np.polyval(np.polyfit(x, y, 1), x)) > 0.2 * spacing
    # A profile's x starts near 0 and its elevations do not, whereas a map has both from one origin.
    elevated = profile and np.abs(x).min() <= spacing and np.abs(y).min() > max(np.ptp(y), 2 * spacing)
    may_be_section = survey.lacks_z or survey.format == "unified"
    if (bent and elevated) or (may_be_section and (bent or elevated or y.max() <= 0)):
        raise InputError(
            f"{options.file}: z is 0 and y goes from {y.min():g} to {y.max():g}, which in a section is the vertical; "
            "set electrodes.up = 'y' for a section, or 'z' if this is a plan"
        )


def _in_metres(options: ElectrodeKeys, survey: SurveyFile) -> SurveyFile:
    positions = survey.coordinates("a layout")
    plan = positions[:, :2]
    could_be_degrees = bool((np.abs(plan) <= [360, 90]).all())
    if options.coordinates == "degrees":
        too_wide = np.ptp(plan, axis=0).max() > _WIDEST_IN_DEGREES
        if not could_be_degrees or too_wide or options.scale != 1 or options.up == "y":
            raise InputError(
                f"{options.file}: with electrodes.coordinates = 'degrees', x is the longitude and y the latitude, "
                f"within {_WIDEST_IN_DEGREES} degrees of each other, and without electrodes.scale or up"
            )
        return survey.having(positions=_projected(positions, plan[0]), remotes=_projected(survey.remotes, plan[0]))
    spacing = nearest_spacing(plan)
    extent = np.ptp(plan, axis=0).max()
    if options.coordinates is None and could_be_degrees and spacing < 0.002 and np.abs(plan).max() > 10 * extent:
        raise InputError(
            f"{options.file}: the electrodes are {spacing:.2g} apart near ({plan[0, 0]:g}, {plan[0, 1]:g}), which "
            "looks like degrees; set electrodes.coordinates = 'degrees' (x the longitude, y the latitude) or 'metres'"
        )
    return survey


def _projected(points: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return metres east and north of the origin, on the WGS 84 ellipsoid."""
    latitude = np.radians(origin[1])
    flattened = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    radii = _EQUATOR / np.sqrt(flattened) * np.array([np.cos(latitude), (1 - _ECCENTRICITY_SQUARED) / flattened])
    return np.column_stack([np.radians(points[:, :2] - origin) * radii, points[:, 2]])


def _remotes_apart(options: ElectrodeKeys, survey: SurveyFile) -> SurveyFile:
    if options.listed_remotes is None:
        if far := far_off(survey.coordinates("a layout"), _FAR_OFF):
            raise InputError(
                f"{options.file}: electrode {survey.labels[far[0]]} is far from the others; if it is a remote, set "
                f"electrodes.listed_remotes = {[n + 1 for n in far]} (the current one first), and otherwise = []"
            )
        return survey
    if max(options.listed_remotes, default=0) > len(survey.labels):
        raise InputError(
            f"electrodes.listed_remotes names an electrode beyond the {len(survey.labels)} of {options.file}"
        )
    current, potential = [*(number - 1 for number in options.listed_remotes), None, None][:2]
    return without_remotes(survey, current, potential)


def indices_of(numbers: list[int], count: int, key: str) -> np.ndarray:
    """Return the electrodes that a job's key names, in rising order."""
    if max(numbers, default=0) > count:
        raise InputError(f"{key} names electrode {max(numbers)}, but the layout has electrodes 1 to {count}")
    return np.unique(np.array(numbers, int)) - 1


def electrode_roles(options: ElectrodeKeys, electrodes: SurveyFile) -> tuple[Roles, np.ndarray]:
    """Return the electrodes' roles, and the indices of those that have failed or are not connected."""
    count = len(electrodes.labels)
    *fixed, failed = (
        indices_of(getattr(options, key), count, f"electrodes.{key}") for key in (*Roles._fields, "failed")
    )
    roles = Roles.of(*(np.isin(np.arange(count), members) for members in fixed))
    return roles, np.union1d(failed, np.flatnonzero(electrodes.unconnected))
