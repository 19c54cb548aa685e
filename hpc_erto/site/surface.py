"""The ground surface that the electrodes stand on or lie under. Where a file can mean two grounds, it asks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.job.ground_keys import GroundKeys
from hpc_erto.job.schema import ElectrodeKeys
from hpc_erto.physics.terrain import Terrain
from hpc_erto.survey.layout import Layout, first_at_place, nearest_spacing
from hpc_erto.survey.recognise import in_strings, recognise, ring_order, stacked

_ON_GROUND = 0.1  # spacings by which a surface electrode may miss a stated surface
_STEEPEST_HILLSIDE = np.radians(50)
_STEEP_SHARE = 0.25  # of the electrodes may have a steeper slope to the next
_SAWTOOTH = 0.5  # a slope at which a line that goes up and down at every electrode is rather two lines
_SKIN = 0.2  # spacings; shallower water is stepped to whole elements


def _buried(options: ElectrodeKeys, survey: SurveyFile, level: float | None, tolerance: float, wet: bool) -> np.ndarray:
    """Return a flag for each electrode below the surface, where there is no topography. `level` is flat ground's z."""
    positions = survey.coordinates("a layout")
    said = options.buried
    z = positions[:, 2]
    below_others = stacked(positions)
    if said is False and below_others.any():
        raise InputError(
            f"electrode {survey.labels[below_others.argmax()]} is below another, so it cannot be on the surface; "
            "remove electrodes.buried = false"
        )
    if said is False:
        return np.zeros(len(z), bool)
    if survey.buried is not None and said is None:
        return survey.buried
    if level is not None:
        return z < level - 0.01 * tolerance
    if said is None and np.ptp(positions[:, 1]) < tolerance and ring_order(positions[:, ::2]) is not None:
        raise InputError(
            f"{options.file}: the electrodes form an upright ring; set ground.closed = true if they are round a "
            "body, give ground.mesh for a tunnel, or ground.surface if they are buried in solid ground"
        )
    if said or below_others.any():
        buried = _buried_in_holes(options, positions, tolerance)
        _check_levels(options, positions[~buried])
        return buried
    if np.ptp(z) > 0.01 * tolerance:
        _check_hillside(options, survey, wet)
    return np.zeros(len(z), bool)


def _buried_in_holes(options: ElectrodeKeys, positions: np.ndarray, tolerance: float) -> np.ndarray:
    z = positions[:, 2]
    free = ~in_strings(positions)
    if z.max() <= tolerance:
        return z < -0.01 * tolerance
    if not free.any() or (free.sum() < 4 and z[free].max() < z.max() - tolerance):
        raise InputError(
            f"{options.file}: no electrode shows where the ground is, and the highest is at z = {z.max():g}; "
            "give the ground's elevation as ground.surface, or ground.topography"
        )
    if options.buried is None and np.ptp(z[free]) > tolerance:  # holes among surface electrodes on a slope
        return ~free & (z < Terrain(positions[free]).surface(positions[:, :2]) - tolerance)
    return z < z.max() - 0.01 * tolerance


def _check_hillside(options: ElectrodeKeys, survey: SurveyFile, wet: bool) -> None:
    """Refuse elevations that may be boreholes. Above zero, under water or in a format without holes, none are."""
    places = np.unique(survey.coordinates("a layout"), axis=0)
    steps = places[cKDTree(places).query(places, 2)[1][:, 1]] - places
    z = places[:, 2]
    if survey.format in ("res2dinv", "res3dinv"):
        return
    if z.max() <= 0 and not wet:
        raise InputError(
            f"{options.file}: z goes from {z.min():g} to {z.max():g}, and it is unclear whether the low electrodes "
            "are buried or lie on a slope; set electrodes.buried = true (under flat ground) or false, "
            "or ground.water = { level = 0, resistivity = ... } if they are on the bed of a lake"
        )
    slopes = np.arctan2(np.abs(steps[:, 2]), np.linalg.norm(steps[:, :2], axis=1))
    if (slopes > _STEEPEST_HILLSIDE).mean() > _STEEP_SHARE:
        raise InputError(
            f"{options.file}: the ground through these electrodes would slope at {np.degrees(slopes.max()):.0f}°; "
            "if they are in inclined holes, give the ground's elevation as ground.surface, "
            "and if it is that steep, set electrodes.buried = false"
        )
    _check_levels(options, places)


def _check_levels(options: ElectrodeKeys, surface: np.ndarray) -> None:
    """Refuse (n, 3) positions as the ground's surface if some seem to lie under the others."""
    places = np.unique(surface, axis=0)
    if len(places) > 3 and _on_two_levels(places):
        raise InputError(
            f"{options.file}: the ground through these electrodes would jump up and down by as much as "
            f"{np.ptp(places[:, 2]):.3g} m; if the lower ones are in a gallery or a trench, give the ground's "
            "elevation as ground.surface or ground.topography, and if it is that rough, set electrodes.buried = false"
        )


def _on_two_levels(places: np.ndarray) -> bool:
    """Return whether (n, 3) places that follow one another on the map are on different levels, as over a gallery."""
    plan = places[:, :2] - places[:, :2].mean(axis=0)
    z = places[:, 2]
    distances, nearest = cKDTree(plan).query(plan, 2)
    rises = np.abs(z[nearest] - z[:, None]).max(axis=1)
    # No cable climbs much more than its spacing from one take-out to the next.
    if ((rises > 1.5 * nearest_spacing(places)) & (rises > np.tan(_STEEPEST_HILLSIDE) * distances[:, 1])).sum() > 2:
        return True
    along, across = np.linalg.svd(plan, full_matrices=False)[2] @ plan.T
    order = np.argsort(along)
    steps = np.diff(z[order])
    steep = np.abs(steps) > _SAWTOOTH * np.diff(along[order])
    teeth = (steps[1:] * steps[:-1] < 0) & steep[1:] & steep[:-1]
    return bool(np.ptp(across) < nearest_spacing(places) and teeth.sum() >= max(6, len(places) // 3))


def build_layout(
    options: ElectrodeKeys, ground: GroundKeys, survey: SurveyFile, surface: np.ndarray | None, remotes: np.ndarray
) -> tuple[Layout, Terrain]:
    """Return the layout and its terrain. `surface` holds (n, 3) points of the ground in the user's coordinates."""
    tolerance = _ON_GROUND * nearest_spacing(survey.coordinates("a layout"))
    water = ground.water
    if options.along_slope is not None and not ground.topography:
        raise InputError("electrodes.along_slope has no effect without ground.topography; remove it")
    if surface is None:
        layout, terrain = _on_own_ground(options, ground.surface, survey, remotes, tolerance, water is not None)
    else:
        layout, terrain = _on_given_ground(options, ground, survey, surface, remotes, tolerance)
    if water:
        terrain = replace(terrain, water=water.level - layout.frame.origin[2], skin=_SKIN * layout.spacing)
        if water.level <= terrain.samples[:, 2].min() + layout.frame.origin[2] + 0.01 * tolerance:
            raise InputError(
                f"ground.water has no effect, as its level of {water.level:g} is above none of the ground; if the "
                "electrodes float, give the bed as ground.surface or ground.topography"
            )
    z = layout.positions[:, 2]
    layout = _settled(layout, terrain, survey.labels, tolerance)
    if options.buried and not layout.buried.any():
        raise InputError(
            "electrodes.buried = true has no effect, as no electrode is below the surface; remove it, give the "
            "ground's elevation as ground.surface, or set electrodes.up = 'y' if y is the vertical"
        )
    undecided = surface is None and ground.surface is None and options.buried is None and not water
    if undecided and ground.layers and terrain.flat and not layout.buried.any() and z.max() < -tolerance:
        raise InputError(
            f"the electrodes are all at z = {z.max():g}, and it is unclear whether ground.layers start there or at 0; "
            f"set ground.surface = 0 if the electrodes lie under them, as on a lake bed, and otherwise = {z.max():g}"
        )
    return layout, terrain


def _on_own_ground(
    options: ElectrodeKeys, level: float | None, survey: SurveyFile, remotes: np.ndarray, tolerance: float, wet: bool
) -> tuple[Layout, Terrain]:
    """Return the layout on a ground that is flat, or that passes through the surface electrodes."""
    positions = survey.coordinates("a layout")
    if level is not None and not options.file:
        positions = positions + np.array([0, 0, level])
    buried = _buried(options, survey, level, tolerance, wet)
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


def _along_the_slope(positions: np.ndarray, terrain: Terrain) -> np.ndarray:
    """Return the places of electrodes whose x is measured along the ground, from the first of their line."""
    placed = positions.copy()
    for y in np.unique(positions[:, 1]):
        rows = positions[:, 1] == y
        x = np.linspace(positions[:, 0].min(), positions[:, 0].max(), 50 * len(positions))
        z = terrain.surface(np.column_stack([x, np.full(len(x), y)]))
        tape = x[0] + np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(z))))
        placed[rows, 0] = np.interp(positions[rows, 0], tape, x).round(9)
    return placed


def _check_covered(positions: np.ndarray, labels: list[str], terrain: Terrain, path: Path) -> None:
    """Refuse electrodes that are more than a spacing beyond a terrain's points."""
    beyond = terrain.beyond(positions[:, :2])
    if beyond.max() > nearest_spacing(positions) and np.ptp(terrain.samples[:, 2]) > 0:
        x, y, _ = terrain.samples.T
        raise InputError(
            f"electrode {labels[beyond.argmax()]} is {beyond.max():,.1f} m outside ground.topography, as {path} has x "
            f"from {x.min():.10g} to {x.max():.10g} and y from {y.min():.10g} to {y.max():.10g}; extend it, or give "
            "the electrodes in its coordinates as electrodes.file"
        )


def _on_given_ground(
    options: ElectrodeKeys,
    keys: GroundKeys,
    survey: SurveyFile,
    surface: np.ndarray,
    remotes: np.ndarray,
    tolerance: float,
) -> tuple[Layout, Terrain]:
    positions = survey.coordinates("a layout")
    given = Terrain(surface)
    flat_file = keys.topography and not (positions[:, 2].any() or options.buried or keys.water)
    if laid := not options.file or flat_file:
        positions = _along_the_slope(positions, given) if survey.by_tape else positions
    if keys.topography:
        _check_covered(positions, survey.labels, given, keys.topography)
    ground = given.surface(positions[:, :2])
    if laid:
        positions = positions + np.outer(ground, [0, 0, 1])
    depths = ground - positions[:, 2]
    if (
        not options.buried
        and positions[:, 2].max() <= 0 < ground.min()
        and depths.min() > np.ptp(positions, axis=0).max()
    ):
        raise InputError(
            f"the electrodes would all be over {depths.min():.3g} m below the ground, so their z may count from the "
            "surface; give their elevations, or set electrodes.buried = true if they are that deep"
        )
    buried = depths > tolerance
    flagged = survey.buried is not None and survey.buried[buried].all()
    if buried.any() and not (
        options.buried or flagged or stacked(positions).any() or ring_order(positions[:, ::2]) is not None
    ):
        raise InputError(
            f"electrode {survey.labels[buried.argmax()]} is {depths[buried.argmax()]:.3g} m below the ground; if it "
            "is buried, set electrodes.buried = true; otherwise correct its z or the ground's"
        )
    layout = recognise(positions, buried, float(surface[:, 2].max()), remotes)
    samples = np.round(layout.frame.to_local(surface), 9)
    if np.ptp(surface[:, 1]) == 0 and layout.kind == "line" and abs(layout.frame.rotation[0, 0]) == 1:
        samples[:, 1] = 0.0
    return layout, Terrain(samples)


def _settled(layout: Layout, terrain: Terrain, labels: list[str], tolerance: float) -> Layout:
    """Refuse electrodes in the air, and put those on the surface exactly on it."""
    ground = terrain.surface(layout.local[:, :2])
    top = terrain.top(layout.local[:, :2])
    z = layout.local[:, 2]
    heights = z - top
    if heights.max() > tolerance:
        raise InputError(
            f"electrode {labels[heights.argmax()]} is {heights.max():.3g} m above the ground; correct its z, "
            "or give the ground's real elevation as ground.surface or ground.topography"
        )
    local = layout.local.copy()
    remotes = layout.remotes.copy()
    local[:, 2] = np.select(
        [layout.buried & (z < ground), z <= ground + tolerance, z >= top - tolerance], [z, ground, top], z
    )
    for remote in remotes:
        if np.isfinite(remote).all():
            remote[2] = min(remote[2], terrain.top(remote[None, :2])[0])
    placed = remotes[np.isfinite(remotes).all(axis=1)]
    if (first_at_place(np.vstack([local, placed]))[len(local) :] != len(local) + np.arange(len(placed))).any():
        raise InputError(
            "a remote is coincident with another electrode; move electrodes.remote_current or remote_potential"
        )
    return replace(layout, local=local, remotes=remotes)
