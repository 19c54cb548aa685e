"""Putting the electrodes in their ground, and saying what was assumed on the way."""

from typing import Any, NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import wired
from hpc_erto.formats.summary import GroundAssumed
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.job.ground_keys import WaterKeys
from hpc_erto.job.schema import Job
from hpc_erto.physics.cells import Cells, CellSizes, build_cells
from hpc_erto.physics.terrain import Terrain
from hpc_erto.site import defaults, enclosures, extent, ground
from hpc_erto.site.electrodes import read_electrodes
from hpc_erto.site.matching import Matcher
from hpc_erto.site.surface import build_layout
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.recognise import ring_order


class Placement(NamedTuple):
    """A placement holds the electrodes in their ground, and what was assumed to put them there."""

    layout: Layout
    terrain: Terrain
    imported: ground.Imported | None
    assumed: GroundAssumed


class LaidOut(NamedTuple):
    """What a design and an inversion both start from."""

    job: Job  # with any water that its electrodes' file states, and a model that holds its target
    matcher: Matcher
    placement: Placement
    sizes: CellSizes
    cells: Cells


def _placed(job: Job, readings_given: bool) -> tuple[Job, SurveyFile, Placement]:
    electrodes = wired(read_electrodes(job.electrodes), job.instrument.addresses)
    if electrodes.unread_elevations and not job.ground.given("surface", "topography", "mesh"):
        raise InputError(
            f"{job.electrodes.file}: {electrodes.unread_elevations}; give ground.topography or ground.surface"
        )
    if electrodes.water and not job.ground.water:
        job = job.changed("ground", water=WaterKeys(level=electrodes.water[0], resistivity=electrodes.water[1]))
    return job, electrodes, place(job, electrodes, readings_given)


def _model_keys(placements: list[tuple[Job, Placement]]) -> dict[str, Any]:
    """Return the keys of [model] that the job leaves open, and that these states of its site need."""
    keys: dict[str, Any] = {}
    for job, placement in placements:
        layout, terrain, imported, _ = placement
        may_change = not (job.model.dimensions or imported) and _cell_sizes(job, placement).planar
        if may_change and extent.changes_across(job, layout, terrain):
            keys["dimensions"] = 3
    grown = dict(keys)
    for job, placement in placements:
        sizes = _cell_sizes(job.changed("model", **keys), placement)
        cells = build_cells(sizes, placement.layout, placement.terrain.tank)
        for key, value in extent.growth(job, placement.layout, placement.terrain, sizes, cells).items():
            grown[key] = max(value, grown.get(key, 0))
    return grown


def with_one_model(job: Job, pole_pole: bool = False) -> Job:
    """Return the job with a model that holds every scenario, and that stays the same without its target and noise.

    `pole_pole` says that a file has such readings, which see farther than the candidates may.
    """
    seeing = job.changed("candidates", arrays=["pole-pole"]) if pole_pole else job
    states = [seeing.in_scenario(scenario) for scenario in job.scenarios] or [seeing]
    return job.changed("model", **_model_keys([_placed(state, True)[::2] for state in states]))


def lay_out(job: Job, readings_given: bool) -> LaidOut:
    """Read the job's electrodes, put them in their ground, and lay the cells under them."""
    job, electrodes, placement = _placed(job, readings_given)
    job = job.changed("model", **_model_keys([(job, placement)]))
    sizes = _cell_sizes(job, placement)
    matcher = Matcher(electrodes, placement.layout, job.electrodes, job.data.match)
    return LaidOut(job, matcher, placement, sizes, build_cells(sizes, placement.layout, placement.terrain.tank))


def _cell_sizes(job: Job, placement: Placement) -> CellSizes:
    model = job.model
    layout, terrain, imported, _ = placement
    planar = (layout.kind == "line" or layout.in_one_plane) and terrain.tank is None
    planar = planar if imported is None else imported[1].shape[1] == 3
    dimensions = model.dimensions or (2 if planar else 3)
    if (dimensions == 2 and not planar) or (imported is not None and dimensions == 3 and planar):
        raise InputError(f"model.dimensions = {dimensions} does not fit these electrodes and this ground; leave it out")
    if dimensions == 2 and layout.kind != "line" and not layout.in_one_plane:
        raise InputError("ground.mesh has triangles, but the electrodes are not on one line; give tetrahedra")
    deepest = float(terrain.unplace(layout.local)[:, 2].max()) if layout.buried.any() else 0.0
    return defaults.cell_sizes(model, dimensions == 2, layout, deepest, terrain.tank)


def place(job: Job, electrodes: SurveyFile, readings_given: bool) -> Placement:
    """Return the job's electrodes in their ground.

    `readings_given` says that a file brings arrays, which may use remotes that the candidates do not.
    """
    options = job.electrodes
    positions = electrodes.coordinates("a layout")
    stated = [options.remote_current, options.remote_potential]
    remotes = np.array([point or listed for point, listed in zip(stated, electrodes.remotes, strict=True)])
    used = remotes
    if job.candidates.arrays == ["four-electrode"] and not readings_given:  # the file's own would only cost symmetry
        used = np.array([point or [np.inf] * 3 for point in stated])
    imported = ground.import_mesh(job.ground.mesh) if job.ground.mesh else None
    if job.ground.closed:
        if options.buried is not None:
            raise InputError("electrodes.buried has no effect on a closed body; remove it")
        layout, terrain, imported = enclosures.closed_body(job.ground, positions, imported, used)
    else:
        surface = ground.surface_points(job.ground, imported)
        if imported and surface is not None and options.up is None and options.file:
            enclosures.check_section(positions, imported, surface)
        layout, terrain = build_layout(options, job.ground, electrodes, surface, used)
        if imported:
            layout = enclosures.on_walls(job.ground, layout, imported)
        if job.ground.walls:
            terrain = ground.in_tank(terrain, job.ground.walls, layout)
        elif (
            job.ground.closed is None
            and not (imported or surface is not None or job.ground.water)
            and layout.kind == "scattered"
            and ring_order(positions[:, :2]) is not None
        ):
            raise InputError(
                "the electrodes form a ring; set ground.closed = true if they are round a trunk or a column, or false "
                "if they are on open ground, as round a building"
            )
    if terrain.tank is not None and job.candidates.arrays != ["four-electrode"]:
        needed = layout.remotes if "pole-pole" in job.candidates.arrays else layout.remotes[:1]
        if np.isinf(needed).any():
            raise InputError("a tank has no infinity; place electrodes.remote_current and remote_potential inside it")
    return Placement(layout, terrain, imported, _assumed(job, layout, terrain, remotes))


def _surface(job: Job, layout: Layout, terrain: Terrain) -> str:
    elevations = terrain.surface(layout.local[:, :2]) + layout.frame.origin[2]
    low, high = (f"{value:.6g}" for value in (elevations.min(), elevations.max()))
    if job.ground.closed and job.ground.mesh:
        return "the outside of ground.mesh"
    if job.ground.closed:
        length = "from z = {:g} to {:g}".format(*job.ground.ends) if job.ground.ends else "endlessly long"
        return f"an outline through the electrodes, {length}"
    if not np.ptp(terrain.samples[:, 2]) or (low == high and not job.ground.given("topography", "mesh")):
        return f"flat at z = {high}"
    source = next((f"from ground.{key}" for key in job.ground.given("topography", "mesh")), "through the electrodes")
    span = f"z = {low}" if low == high else f"z = {low} to {high}"
    return f"{source}, with {span} at the electrodes" if source.startswith("from") else f"{source}, from {span}"


def _assumed(job: Job, layout: Layout, terrain: Terrain, remotes: np.ndarray) -> GroundAssumed:
    local = layout.local
    water = job.ground.water
    submerged = ~layout.buried & (local[:, 2] < terrain.top(local[:, :2]))
    current, potential = (point.tolist() if np.isfinite(point).all() else None for point in remotes)
    return {
        "surface": _surface(job, layout, terrain),
        "buried": int(layout.buried.sum()),
        "spacing": layout.spacing,
        "closed": terrain.tank is not None,
        "up": job.electrodes.up or "z",
        "remote_current": current,
        "remote_potential": potential,
        "water_level": water.level if water else None,
        "submerged": int(submerged.sum()) if water else 0,
        "shared_places": int((layout.places != np.arange(layout.count + 2)).sum()),
    }
