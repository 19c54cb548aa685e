"""The site as a whole, with every default filled in and its symmetry detected."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.instruments import rules_for
from hpc_erto.field.roll_along import stride
from hpc_erto.formats.registry import export_name
from hpc_erto.job import Base, Job
from hpc_erto.physics.cells import Cells, build_cells, with_defaults
from hpc_erto.physics.mesh import Mesh
from hpc_erto.physics.regions import Places
from hpc_erto.physics.terrain import Terrain
from hpc_erto.search.methods import METHODS
from hpc_erto.site import goals, ground
from hpc_erto.site.electrodes import build_layout, read_electrodes, read_sequence
from hpc_erto.survey.arrays import distinct, stack
from hpc_erto.survey.candidates import DEFAULT_SETS, within_reach
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.limits import dipole_dipole_factor
from hpc_erto.survey.symmetry import Mirror, Symmetry

_DEFAULT_DIPOLE_N = 8
_ERROR_PER_SPACING = 5.0  # Wilkinson et al. 2008: 5 % in K for a misplacement of 1 % of the spacing


@dataclass(frozen=True, eq=False)
class Site:
    job: Job  # without open keys
    layout: Layout
    terrain: Terrain
    cells: Cells
    mesh: Mesh | None  # None for a half-space
    symmetry: Symmetry
    cell_weights: np.ndarray
    failed: np.ndarray  # bool by electrode
    near: np.ndarray  # see Limits
    measurable: np.ndarray
    kept: np.ndarray  # the arrays of design.base.file that still work
    sequence: np.ndarray  # the arrays to evaluate, if that is the task
    addresses: np.ndarray


def _model_of_ground(job: Job, layout: Layout, terrain: Terrain, imported: ground.Imported | None) -> tuple[Job, Cells]:
    planar = (layout.kind == "line" or layout.in_one_plane) and terrain.tank is None
    planar = planar if imported is None else imported[1].shape[1] == 3
    dimensions = job.model.dimensions or (2 if planar else 3)
    if (dimensions == 2 and not planar) or (imported is not None and dimensions != 3 - planar):
        raise InputError(f"model.dimensions = {dimensions} does not fit these electrodes and this ground; leave it out")
    if dimensions == 2 and layout.kind != "line" and not layout.in_one_plane:
        raise InputError("ground.mesh has triangles, but the electrodes are not on one line; give tetrahedra")
    deepest = float(terrain.unplace(layout.local)[:, 2].max()) if layout.buried.any() else 0.0
    model = with_defaults(job.model.model_copy(update={"dimensions": dimensions}), layout, deepest, terrain.tank)
    return job.model_copy(update={"model": model}), build_cells(model, layout, terrain.tank, job.model.padding is None)


def _with_candidate_defaults(job: Job, layout: Layout) -> Job:
    options = job.candidates
    if (
        job.ground.walls
        and options.arrays != ["four-electrode"]
        and np.isinf(layout.remotes[: 1 + ("pole-pole" in options.arrays)]).any()
    ):
        raise InputError("a tank has no infinity; place electrodes.remote_current and remote_potential inside it")
    gamma_wanted = job.design.method == "random-gamma"
    name = options.set or ("complete" if gamma_wanted or options.gamma else DEFAULT_SETS[layout.kind])
    if (gamma_wanted or options.gamma) and name not in ("complete", "cross-hole"):
        raise InputError(f"candidates.set = '{name}' has no gamma arrays; use 'complete'")
    return job.changed(
        "candidates",
        set=name,
        gamma=options.gamma
        if options.gamma is not None
        else gamma_wanted or options.set == "complete" or name == "cross-hole",
        max_dipole_n=None,
        max_geometric_factor=options.max_geometric_factor
        or dipole_dipole_factor(layout.spacing, options.max_dipole_n or _DEFAULT_DIPOLE_N),
        max_geometric_error=options.max_geometric_error or _ERROR_PER_SPACING / layout.spacing,
    )


def _marked(numbers: list[int], count: int, key: str) -> np.ndarray:
    if max(numbers, default=0) > count:
        raise InputError(f"{key} names electrode {max(numbers)}, but the layout has electrodes 1 to {count}")
    return np.isin(np.arange(1, count + 1), numbers)


def _may_mirror(job: Job, layout: Layout, cells: Cells) -> bool:
    """Commands are not closed under mirroring, nor pole-pole arrays with placed remotes; and a tight cap
    cannot afford electrodes in groups.
    """
    placed_poles = "pole-pole" in job.candidates.arrays and np.isfinite(layout.remotes).any()
    tight = (job.design.max_electrodes or np.inf) < (16 if cells.planar else 32)
    return job.design.symmetry and not (job.design.injections or placed_poles or tight)


def _detect_symmetry(
    layout: Layout,
    cells: Cells,
    mesh: Mesh | None,
    weights: np.ndarray,
    pair_tables: list[np.ndarray],
    kept: np.ndarray,
) -> Symmetry:
    """The mirrors that electrodes, cells, ground, weights, allowed pairs and kept arrays all share."""
    found = []
    for axis in (0,) if cells.planar else (0, 1):
        mirror = Mirror(axis, float(np.ptp(layout.local[:, axis]) / 2), 1e-5 * layout.spacing)
        electrodes, images = mirror.permutation(layout.points), mirror.permutation(cells.centres)
        if electrodes is None or images is None or not np.allclose(weights[images], weights, rtol=1e-9, atol=0):
            continue
        if (
            np.allclose(np.diff(cells.bounds[:, :, axis])[images], np.diff(cells.bounds[:, :, axis]))
            and all(np.array_equal(table[np.ix_(electrodes, electrodes)], table) for table in pair_tables)
            and Symmetry.generated(len(electrodes), cells.count, [(electrodes, images)]).keeps(kept)
            and (mesh is None or mesh.has_mirror(mirror))
        ):
            found.append((electrodes, images))
    return Symmetry.generated(layout.count + 2, cells.count, found)


def survey_site(job: Job, memory: tuple[float, int], sequence_file: Path | None = None) -> Site:
    """Read and check everything that the job names. `memory` is the bytes of a node and the ranks on it."""
    electrodes = read_electrodes(job.electrodes)
    imported = ground.import_mesh(job.ground.mesh) if job.ground.mesh else None
    layout, terrain = build_layout(job, electrodes, ground.surface_points(job.ground, imported))
    terrain = ground.in_tank(terrain, job.ground.walls, layout) if job.ground.walls else terrain
    job, cells = _model_of_ground(_with_candidate_defaults(job, layout), layout, terrain, imported)
    job = job.changed("output", formats=[export_name(name) for name in job.output.formats])
    job = job.changed("instrument", channels=rules_for(job.instrument.model, job.instrument.channels).channels)
    job = job.model_copy(update={"noise": goals.expected_noise(job)})
    if job.roll_along:
        stride(layout, job.roll_along)

    def arrays_in(path: Path | None) -> np.ndarray:
        return layout.from_numbers(read_sequence(path, electrodes, layout).arrays, str(path)) if path else stack([])

    failed = _marked(job.electrodes.failed, layout.count, "electrodes.failed")
    base = job.design.base or Base(dipole_dipole=6 if METHODS[job.design.method].published else 0)
    starting = np.append(_marked(base.electrodes, layout.count, "design.base.electrodes"), [False, False])
    existing = distinct(arrays_in(base.file))
    kept = existing[~np.append(failed, [False, False])[existing].any(axis=1)]
    if len(kept) < len(existing):
        logging.getLogger("hpc_erto").warning(
            "%d kept arrays use failed electrodes, and are left out", len(existing) - len(kept)
        )
        if not job.design.given("measurements", "relative_resolution", "injections"):
            job = job.changed("design", measurements=len(existing))
    job = job.changed("design", base=base)
    near = measurable = within_reach(layout, job.candidates, failed)
    if job.candidates.measured_pairs:
        measurable = near & goals.measured_pairs(job.candidates.measured_pairs, electrodes, layout)
    sequence = arrays_in(sequence_file)
    mesh = None
    if ground.needs_mesh(job.ground, terrain):
        mesh, cells = ground.build_mesh(job.ground, layout, terrain, cells, imported, memory)
    weights = goals.cell_weights(
        job.target, Places.at(terrain.place(cells.centres), layout.frame, terrain, cells.planar)
    )
    symmetry = Symmetry.generated(layout.count + 2, cells.count, [])
    if _may_mirror(job, layout, cells):
        symmetry = _detect_symmetry(layout, cells, mesh, weights, [near, measurable, np.diag(starting)], kept)
    path = job.instrument.addresses
    addresses = goals.addresses(path, layout.count) if path else _file_addresses(electrodes.labels)
    return Site(
        job, layout, terrain, cells, mesh, symmetry, weights, failed, near, measurable, kept, sequence, addresses
    )


def _file_addresses(labels: list[str]) -> np.ndarray:
    """Without a map, the instrument's files call electrodes what the layout's file did, if that was by number."""
    numbered = all(label.isdecimal() and 0 < int(label) < 10**9 for label in labels)
    return np.array([int(label) for label in labels]) if numbered else np.arange(1, len(labels) + 1)
