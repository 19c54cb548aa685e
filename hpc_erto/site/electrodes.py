"""The job's electrodes, and the ground surface that they stand on or lie under."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.formats.registry import placed, read_survey
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, check_readings, counting_labels, horizontal
from hpc_erto.job.schema import MAX_ELECTRODES, Electrodes
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout, check_positions
from hpc_erto.survey.recognise import recognise, stacked

_ON_GROUND = 0.1  # spacings by which a surface electrode may miss a stated surface


def _generated(options: Electrodes) -> SurveyFile:
    nx, ny, dx, dy = 0, 1, 0.0, 0.0
    if options.line:
        nx, dx = options.line.count, options.line.spacing
    elif options.grid:
        nx, ny, dx, dy = options.grid.nx, options.grid.ny, options.grid.dx, options.grid.dy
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


def read_electrodes(options: Electrodes) -> SurveyFile:
    """The electrodes with their labels, in metres."""
    survey = read_survey(options.file) if options.file else _generated(options)
    source = str(options.file or "[electrodes]")
    _check_count(len(survey.labels), source)
    positions = horizontal(survey, f"electrodes.file = {source}") * options.scale
    check_positions(positions, source)
    return survey.having(positions=positions, arrays=NO_READINGS, values={})


def _buried(options: Electrodes, survey: SurveyFile, level: float | None, tolerance: float) -> np.ndarray:
    """Which electrodes are below the surface, when the job gives no topography. `level` is flat ground's, if stated."""
    positions, said = survey.coordinates("a layout"), options.buried
    z, below_others = positions[:, 2], stacked(positions)
    if said is False and below_others.any():
        raise InputError(
            f"electrode {survey.labels[below_others.argmax()]} is below another, so it cannot be on the surface; "
            "remove electrodes.buried = false"
        )
    if said is False:
        return np.zeros(len(z), bool)
    if survey.buried is not None and said is None:
        return survey.buried
    if said or level is not None or below_others.any():
        return z < ((0.0 if z.max() <= tolerance else z.max()) if level is None else level) - 0.01 * tolerance
    # Elevations above zero, or in a format that cannot describe boreholes, are topography.
    if np.ptp(z) > 0.01 * tolerance and z.max() <= 0 and survey.format not in ("res2dinv", "res3dinv"):
        raise InputError(
            f"{options.file}: z goes from {z.min():g} to {z.max():g}, and it is unclear whether the low "
            "electrodes are buried or lie on a slope; set electrodes.buried = true (under flat ground) or false"
        )
    return np.zeros(len(z), bool)


def build_layout(
    options: Electrodes, level: float | None, survey: SurveyFile, surface: np.ndarray | None
) -> tuple[Layout, Terrain]:
    """`level` is flat ground's elevation, if stated.

    `surface` holds points of the ground in the user's coordinates, from a topography or a mesh."""
    positions = survey.coordinates("a layout")
    tolerance = _ON_GROUND * float(np.median(cKDTree(positions).query(positions, 2)[0][:, 1]))
    remotes = np.array([point or [np.inf] * 3 for point in (options.remote_current, options.remote_potential)])
    if surface is None:
        layout, terrain = _on_own_ground(options, level, survey, remotes, tolerance)
    else:
        layout, terrain = _on_given_ground(options, survey, surface, remotes, tolerance)
    return _settled(layout, terrain, survey.labels, tolerance), terrain


def _on_own_ground(
    options: Electrodes, level: float | None, survey: SurveyFile, remotes: np.ndarray, tolerance: float
) -> tuple[Layout, Terrain]:
    """The ground is flat, or passes through the surface electrodes."""
    positions = survey.coordinates("a layout")
    if level is not None and not options.file:
        positions = positions + np.array([0, 0, level])
    buried = _buried(options, survey, level, tolerance)
    if level is None and buried.all() and positions[:, 2].max() > 0:
        raise InputError("every electrode is buried, and z is above 0; give the ground's elevation as ground.surface")
    top = level if level is not None else 0.0 if buried.all() else float(positions[~buried, 2].max())
    layout = recognise(positions, buried, top, remotes)
    samples = layout.local[~buried]
    if layout.kind == "line" or layout.in_one_plane:
        samples[:, 1] = 0.0
    flat = np.abs(samples[:, 2]).max(initial=0.0) <= (0.01 * tolerance if level is None else tolerance)
    if not flat and level is not None and samples[:, 2].max() <= tolerance:
        raise InputError("some surface electrodes are below ground.surface; remove it, or set electrodes.buried = true")
    return layout, Terrain(np.zeros((1, 3)) if flat or level is not None else samples)


def _on_given_ground(
    options: Electrodes, survey: SurveyFile, surface: np.ndarray, remotes: np.ndarray, tolerance: float
) -> tuple[Layout, Terrain]:
    positions = survey.coordinates("a layout")
    ground = Terrain(surface).surface(positions[:, :2])
    if not options.file:  # generated electrodes are laid onto the ground
        positions = positions + np.outer(ground, [0, 0, 1])
    depths = ground - positions[:, 2]
    buried = depths > tolerance
    flagged = survey.buried is not None and survey.buried[buried].all()
    if buried.any() and not (options.buried or flagged or stacked(positions).any()):
        raise InputError(
            f"electrode {survey.labels[buried.argmax()]} is {depths[buried.argmax()]:.3g} m below the ground; if it "
            "is buried, set electrodes.buried = true; otherwise correct its z or the ground's"
        )
    layout = recognise(positions, buried, float(surface[:, 2].max()), remotes)
    samples = np.round(layout.frame.to_local(surface), 9)
    if np.ptp(surface[:, 1]) == 0 and layout.kind == "line":
        samples[:, 1] = 0.0
    return layout, Terrain(samples)


def _settled(layout: Layout, terrain: Terrain, labels: list[str], tolerance: float) -> Layout:
    """Refuse electrodes in the air, and put those on the surface exactly on it."""
    ground = terrain.surface(layout.local[:, :2])
    heights = layout.local[:, 2] - ground
    if heights.max() > tolerance:
        raise InputError(
            f"electrode {labels[heights.argmax()]} is {heights.max():.3g} m above the ground; correct its z, "
            "or give the ground's real elevation as ground.surface or ground.topography"
        )
    local, remotes = layout.local.copy(), layout.remotes.copy()
    local[:, 2] = np.where(layout.buried & (heights < 0), local[:, 2], ground)
    for remote in remotes:
        if np.isfinite(remote).all():
            remote[2] = min(remote[2], terrain.surface(remote[None, :2])[0])
    points = np.vstack([local, remotes])
    check_positions(points[np.isfinite(points).all(axis=1)], "the layout with its remotes")
    return replace(layout, local=local, remotes=remotes)


def read_sequence(path: Path, electrodes: SurveyFile, layout: Layout) -> SurveyFile:
    """A file's readings with the layout's electrode numbers: matched by position if they can be, or else by label."""
    survey = read_survey(path)
    if not len(survey.arrays):
        raise InputError(f"{path} holds no readings")
    used = np.unique(survey.arrays[survey.arrays > 0]) - 1
    matched = None
    if survey.positions is not None and survey.in_metres:
        positions = horizontal(survey, "a sequence")
        # Formats without y or z give the distance along the line, or the place in the grid.
        for these, those in ((positions, layout.positions), (positions[:, :2], layout.local[:, :2])):
            distances, nearest = cKDTree(those).query(these)
            if (
                matched is None
                and distances[used].max() <= 0.2 * layout.spacing
                and len(set(nearest[used])) == len(used)
            ):
                matched = survey.having(labels=electrodes.labels, arrays=np.append(0, nearest + 1)[survey.arrays])
        if matched is None and not survey.numbered:
            stray = positions[used[cKDTree(layout.positions).query(positions[used])[0].argmax()]]
            raise InputError(
                f"{path} has an electrode at {tuple(stray.tolist())}, which is unknown: the layout has none there"
            )
    if matched is None:
        ours = path.with_name("electrodes.csv").is_file() and path.name == "sequence.csv"
        numbered = electrodes.having(labels=counting_labels(layout.count), remote_labels=frozenset())
        matched = placed(survey, numbered if ours else electrodes, path)
    check_readings(matched.arrays, path)
    return matched
