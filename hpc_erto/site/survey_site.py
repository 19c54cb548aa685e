"""The site as a whole, with every default filled in and its symmetry detected."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.noise import NoiseModel
from hpc_erto.field.roll_along import Rolling, stride
from hpc_erto.field.schedule import Procedure
from hpc_erto.formats.addresses import read_addresses
from hpc_erto.formats.registry import export_name
from hpc_erto.formats.summary import GroundAssumed
from hpc_erto.job.schema import Base, Job, Model, Water
from hpc_erto.physics.cells import Cells, CellSizes, build_cells
from hpc_erto.physics.mesh import Mesh
from hpc_erto.physics.regions import Places
from hpc_erto.physics.terrain import Terrain
from hpc_erto.search.goal import Goal
from hpc_erto.site import defaults, goals, ground
from hpc_erto.site.electrodes import read_electrodes
from hpc_erto.site.mirrors import detect_symmetry, may_mirror
from hpc_erto.site.placement import place
from hpc_erto.site.sequences import read_sequence
from hpc_erto.survey.arrays import distinct, stack
from hpc_erto.survey.candidates import CandidateSet, within_reach
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class BaseSet:
    """What stays in the design."""

    kept: np.ndarray  # the arrays of design.base.file that still work
    dipole_dipole: int  # up to this n
    electrodes: np.ndarray  # bool by electrode and remote: all candidates on these


@dataclass(frozen=True)
class Deliverables:
    report: bool
    formats: list[str]
    roll_along: Rolling | None


@dataclass(frozen=True, eq=False)
class Site:
    """A job resolved: no key is open, and every file has been read."""

    layout: Layout
    terrain: Terrain
    cells: Cells
    mesh: Mesh | None  # None for a half-space
    elements: int  # 0 for a half-space
    assumed: GroundAssumed
    resistivity: float  # of a half-space
    cached: bool  # finite-element responses are kept between runs
    symmetry: Symmetry
    damping: float | Literal["auto"]
    roughness: bool
    cell_weights: np.ndarray
    noise: NoiseModel | None  # None weighs all readings alike
    candidates: CandidateSet
    failed: np.ndarray  # bool by electrode
    near: np.ndarray  # see Limits
    measurable: np.ndarray
    base: BaseSet
    goal: Goal
    sequence: np.ndarray  # the arrays to evaluate, if that is the task
    procedure: Procedure
    addresses: np.ndarray
    deliverables: Deliverables
    record: dict[str, Any]  # the job with its defaults, for the result


def _cell_sizes(model: Model, layout: Layout, terrain: Terrain, imported: ground.Imported | None) -> CellSizes:
    planar = (layout.kind == "line" or layout.in_one_plane) and terrain.tank is None
    planar = planar if imported is None else imported[1].shape[1] == 3
    dimensions = model.dimensions or (2 if planar else 3)
    if (dimensions == 2 and not planar) or (imported is not None and dimensions == 3 and planar):
        raise InputError(f"model.dimensions = {dimensions} does not fit these electrodes and this ground; leave it out")
    if dimensions == 2 and layout.kind != "line" and not layout.in_one_plane:
        raise InputError("ground.mesh has triangles, but the electrodes are not on one line; give tetrahedra")
    deepest = float(terrain.unplace(layout.local)[:, 2].max()) if layout.buried.any() else 0.0
    return defaults.cell_sizes(model, dimensions == 2, layout, deepest, terrain.tank)


def _marked(numbers: list[int], count: int, key: str) -> np.ndarray:
    if max(numbers, default=0) > count:
        raise InputError(f"{key} names electrode {max(numbers)}, but the layout has electrodes 1 to {count}")
    return np.isin(np.arange(1, count + 1), numbers)


def survey_site(
    job: Job, memory: tuple[float, int], sequence_file: Path | None = None, most_elements: float = np.inf
) -> Site:
    """Read and check everything that the job names. `memory` is the bytes of a node and the ranks on it.

    A mesh of more than `most_elements` is not made, which leaves a site that can only be planned for.
    """
    electrodes = read_electrodes(job.electrodes)
    if electrodes.water and not job.ground.water:
        job = job.changed("ground", water=Water(level=electrodes.water[0], resistivity=electrodes.water[1]))
    readings_given = bool(sequence_file or defaults.base_of(job.design).file)
    layout, terrain, imported, assumed = place(job, electrodes, readings_given)
    candidates = defaults.candidate_set(job.candidates, job.design.method, layout)
    sizes = _cell_sizes(job.model, layout, terrain, imported)
    cells = build_cells(sizes, layout, terrain.tank)
    deliverables = _deliverables(job, layout)
    procedure, noise = defaults.procedure(job.instrument), goals.expected_noise(job.noise, job.trial)

    def arrays_in(path: Path | None) -> np.ndarray:
        return layout.from_numbers(read_sequence(path, electrodes, layout).arrays, str(path)) if path else stack([])

    failed = _marked(job.electrodes.failed, layout.count, "electrodes.failed")
    stated_base = defaults.base_of(job.design)
    existing = distinct(arrays_in(stated_base.file))
    base = _base_set(stated_base, existing, failed)
    if len(base.kept) < len(existing) and not defaults.goal(job.design).budget.stated:
        job = job.changed("design", measurements=len(existing))
    goal = defaults.goal(job.design)
    near = measurable = within_reach(layout, candidates, failed)
    if job.candidates.measured_pairs:
        measurable = near & goals.measured_pairs(job.candidates.measured_pairs, electrodes, layout)
    sequence = arrays_in(sequence_file)
    mesh, elements = None, 0
    if ground.needs_mesh(job.ground, terrain):
        planned = ground.MeshPlan(job.ground, layout, terrain, cells, imported)
        if (elements := planned.elements) <= most_elements:
            planned.require_memory(*memory)
            mesh, cells = planned.build()
            elements = len(mesh.elements)
    centres = Places.at(terrain.place(cells.centres), layout.frame, terrain, cells.planar)
    weights = goals.cell_weights(job.target, centres)
    symmetry = Symmetry.generated(layout.count + 2, cells.count, [])
    if job.design.symmetry and (mesh or not elements) and may_mirror(goal, candidates, layout, cells.planar):
        symmetry = detect_symmetry(
            layout, cells, mesh, weights, [near, measurable, np.diag(base.electrodes)], base.kept
        )
    path = job.instrument.addresses
    return Site(
        layout=layout,
        terrain=terrain,
        cells=cells,
        mesh=mesh,
        elements=elements,
        assumed=assumed,
        resistivity=job.ground.resistivity,
        cached=job.compute.cache,
        symmetry=symmetry,
        damping=job.model.damping,
        roughness=job.model.constraint == "roughness",
        cell_weights=weights,
        noise=noise,
        candidates=candidates,
        failed=failed,
        near=near,
        measurable=measurable,
        base=base,
        goal=goal,
        sequence=sequence,
        procedure=procedure,
        addresses=read_addresses(path, layout.count) if path else _file_addresses(electrodes.labels),
        deliverables=deliverables,
        record=defaults.record(job, sizes, candidates, noise),
    )


def _base_set(stated: Base, existing: np.ndarray, failed: np.ndarray) -> BaseSet:
    kept = existing[~np.append(failed, [False, False])[existing].any(axis=1)]
    if lost := len(existing) - len(kept):
        logging.getLogger("hpc_erto").warning("%d kept arrays use failed electrodes, and are left out", lost)
    starting = _marked(stated.electrodes, len(failed), "design.base.electrodes")
    return BaseSet(kept, stated.dipole_dipole or 0, np.append(starting, [False, False]))


def _deliverables(job: Job, layout: Layout) -> Deliverables:
    rolling = Rolling(job.roll_along.positions, job.roll_along.shift) if job.roll_along else None
    if rolling:
        stride(layout, rolling)
    return Deliverables(job.output.report, [export_name(name) for name in job.output.formats], rolling)


def _file_addresses(labels: list[str]) -> np.ndarray:
    """Without a map, the instrument's files call electrodes what the layout's file did, if that was by number."""
    numbered = all(label.isdecimal() and 0 < int(label) < 10**9 for label in labels)
    return np.array([int(label) for label in labels]) if numbered else np.arange(1, len(labels) + 1)
