"""The site as a whole, with every default filled in and its symmetry detected."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.candidates.families import cable_numbers, within_reach
from hpc_erto.candidates.space import Base, CandidateSpace
from hpc_erto.errors import NOTES, InputError
from hpc_erto.estimation.damping import USUAL_AUTOMATIC_DAMPING, lowest_cells
from hpc_erto.estimation.problem import Model
from hpc_erto.estimation.study import Scenario
from hpc_erto.field.instruments import rules_for
from hpc_erto.field.packing import surviving
from hpc_erto.field.roll_along import Rolling, spread_places, stride
from hpc_erto.field.schedule import Procedure
from hpc_erto.field.superposition import PolePole
from hpc_erto.formats.registry import export_name
from hpc_erto.formats.summary import FitFigures, GroundAssumed
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.job.reading import plain
from hpc_erto.job.schema import BaseKeys, Job, ModelKeys
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.image import GroundImage
from hpc_erto.physics.regions import Places
from hpc_erto.search.goal import Goal
from hpc_erto.site import beliefs, defaults, targets
from hpc_erto.site.electrodes import electrode_roles, indices_of
from hpc_erto.site.ground import MeshPlan, needs_mesh
from hpc_erto.site.matching import Matcher
from hpc_erto.site.measuring import measuring, with_own_channels
from hpc_erto.site.mirrors import detect_symmetry, may_mirror
from hpc_erto.site.placement import lay_out, with_one_model
from hpc_erto.site.sequences import read_sequence
from hpc_erto.survey.arrays import pairs_of, stack
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Symmetry


@dataclass(frozen=True)
class Deliverables:
    """What a design writes besides the files that every design has."""

    report: bool
    formats: list[str]
    roll_along: Rolling | None


@dataclass(frozen=True, eq=False)
class Site:
    """A site is a job with no key left open and every file read. Each step of a run takes the parts that it uses."""

    matcher: Matcher
    space: CandidateSpace
    scenarios: list[Scenario]
    base: Base
    goal: Goal
    procedure: Procedure
    deliverables: Deliverables
    assumed: GroundAssumed
    record: dict[str, Any]  # the job with its defaults, for the result
    last_survey: FitFigures | None = None  # how well ground.survey was inverted

    @property
    def electrodes(self) -> SurveyFile:
        """Return the electrodes' names and wiring."""
        return self.matcher.electrodes

    @property
    def layout(self) -> Layout:
        """Return where the electrodes are."""
        return self.space.layout

    @property
    def remotes(self) -> np.ndarray:
        """Return the (2, 3) remotes as the user gave them. The layout's own are rounded, and set down on the ground."""
        stated = self.assumed["remote_current"], self.assumed["remote_potential"]
        return np.array([point or [np.inf] * 3 for point in stated])

    def without_symmetry(self) -> "Site":
        """Return the same site as one symmetry block."""
        scenarios = [replace(scenario, model=scenario.model.without_symmetry()) for scenario in self.scenarios]
        return replace(self, space=replace(self.space, symmetry=scenarios[0].model.symmetry), scenarios=scenarios)


def _damping(keys: ModelKeys, cells: Cells, layout: Layout) -> tuple[float, np.ndarray | None]:
    return (USUAL_AUTOMATIC_DAMPING, lowest_cells(cells, layout)) if keys.damping == "auto" else (keys.damping, None)


def survey_site(
    job: Job,
    memory: tuple[float, int],
    most_elements: float = np.inf,
    data_given: bool = False,
    image: GroundImage | None = None,
) -> Site:
    """Read and check everything that the job names. `memory` is the bytes of a node and the ranks on it.

    A mesh of more than `most_elements` is not made, which leaves a site that can only be planned for.
    `data_given` says that a file of readings will follow, which may use the remotes. An `image` is the
    ground's background.
    """
    job = with_own_channels(job)
    if not job.scenarios:
        return _one_scenario(job, memory, most_elements, data_given, image)
    total = sum(keys.weight for keys in job.scenarios)
    sites = []
    scenarios = []
    alone = job.changed("design", symmetry=job.design.symmetry and len(job.scenarios) == 1)
    with suppress(InputError):  # it comes again below, with its scenario's name
        alone = with_one_model(alone)
    for keys in job.scenarios:
        try:
            sites.append(
                site := _one_scenario(
                    alone.in_scenario(keys), memory, most_elements / len(job.scenarios), data_given, image
                )
            )
        except InputError as error:
            raise InputError(f"scenario '{keys.name}': {error}") from None
        if not np.array_equal(site.layout.local, sites[0].layout.local) or site.space.options != sites[0].space.options:
            raise InputError(f"scenario '{keys.name}' moves the electrodes; all scenarios need the same surface")
        scenarios.append(replace(site.scenarios[0], name=keys.name, weight=keys.weight / total))
    resolved = {key: value for key, value in sites[0].record.items() if key not in ("ground", "target", "noise")}
    return replace(sites[0], scenarios=scenarios, record=plain(job) | resolved)


def _one_scenario(
    job: Job, memory: tuple[float, int], most_elements: float, data_given: bool, image: GroundImage | None
) -> Site:
    readings_given = bool(data_given or defaults.base_of(job.design).file or job.candidates.file)
    job, matcher, placement, sizes, cells = lay_out(job, readings_given)
    layout, terrain, imported, assumed = placement
    deliverables = _deliverables(job, layout)
    space = _candidate_space(job, matcher, cells.count)
    procedure, noise = measuring(job, matcher, space.roles)
    goal = defaults.goal(job, space.options, procedure)
    base, size = _base(defaults.base_of(job.design), matcher, space, goal)
    if len(base.kept) < size and not goal.budget.stated:  # replace what failed electrodes have cost
        job = job.changed("design", measurements=size)
        goal = defaults.goal(job, space.options, procedure)

    mesh = None
    elements = 0
    if needs_mesh(job.ground, terrain):
        planned = MeshPlan(
            job.ground, layout, terrain, cells, imported, "pole-pole" in space.options.arrays, image=image
        )
        if (elements := planned.elements) <= most_elements:
            planned.require_memory(*memory)
            mesh, cells = planned.build()
            elements = len(mesh.elements)
    weights = targets.cell_weights(
        job.target, Places.at(terrain.place(cells.centres), layout.frame, terrain, cells.planar)
    )
    symmetry = Symmetry.generated(layout.count + 2, cells.count, [])
    lopsided = job.candidates.file or job.ground.survey or (elements and not mesh)
    if job.design.symmetry and not lopsided and may_mirror(goal, space.options, layout, cells.planar):
        starting = np.isin(np.arange(layout.count + 2), base.electrodes)
        tables = [space.near, space.measurable, *map(np.diag, (starting, noise.floors, *space.roles))]
        symmetry = detect_symmetry(layout, cells, mesh, weights, tables, base.kept.arrays)
    job = job.model_copy(update={"prior": beliefs.with_lengths(job.prior, layout)})
    zone = weights if job.target else beliefs.zone_under(layout, terrain, cells)
    prior = beliefs.prior_of(job.prior, layout, cells, zone, symmetry)
    roughness = job.model.constraint == "roughness"
    model = Model(cells, symmetry, *_damping(job.model, cells, layout), roughness, weights, prior)
    ground = Ground(layout, terrain, cells, mesh, elements, job.ground.resistivity, job.compute.cache)
    record = defaults.record(job, sizes, space.options, noise.model, procedure)
    space = replace(space, symmetry=symmetry)
    return Site(matcher, space, [Scenario(ground, model, noise)], base, goal, procedure, deliverables, assumed, record)


def _measured_pairs(path: Path, matcher: Matcher) -> np.ndarray:
    """Return a flag for each pair of electrodes that has a pole-pole reading. Pairs with a remote need none."""
    sequence = read_sequence(path, matcher)
    values = sequence.values.get("r", sequence.values.get("rhoa", np.ones(len(sequence))))
    return ~np.isnan(PolePole.from_readings(sequence, values, np.zeros(len(values)), str(path)).resistances)


def _candidate_space(job: Job, matcher: Matcher, cells: int) -> CandidateSpace:
    """Return what the job allows, with no symmetry yet."""
    path = job.candidates.file
    electrodes = matcher.electrodes
    layout = matcher.layout
    count = layout.count
    given = read_sequence(path, matcher, rules_for(dict(job.instrument))).without_repeats() if path else None
    options = defaults.candidate_set(job.candidates, job.design.method, layout, given)
    roles, failed = electrode_roles(job.electrodes, electrodes)
    near = within_reach(layout, options, failed)
    measurable = roles.measurable(near)
    separate = _cables(layout, electrodes) if job.electrodes.separate_cables else None
    if separate is not None:
        measurable[:count, :count] &= separate[:, None] != separate
    if job.candidates.measured_pairs:
        measurable &= _measured_pairs(job.candidates.measured_pairs, matcher)
    if given is not None:
        pairs = pairs_of(given.arrays, count + 2)
        measurable &= pairs | pairs.T
    symmetry = Symmetry.generated(count + 2, cells, [])
    return CandidateSpace(layout, symmetry, options, roles, failed, near, measurable, separate, given)


def _base(keys: BaseKeys, matcher: Matcher, space: CandidateSpace, goal: Goal) -> tuple[Base, int]:
    """Return the base, and the number of distinct arrays in its file, some of which failed electrodes may have cost."""
    given = space.sequence(stack([]))
    if keys.file:
        given = read_sequence(keys.file, matcher, goal.rules).without_repeats()
    if space.roles.broken(space.roles.oriented(given.arrays)).any():
        raise InputError(f"{keys.file} has a reading that electrodes.current_only and potential_only forbid")
    if (shared := space.sharing_cables(given.arrays)).any():
        raise InputError(
            f"{keys.file}: reading {given.name(shared.argmax())} measures on a cable that carries its current, which "
            "electrodes.separate_cables forbids; remove the reading, or the key"
        )
    kept = given.taking(~given.using(space.failed))
    if goal.budget.by_commands:
        kept = surviving(given, given.using(space.failed), goal.rules)
    if lost := len(given) - len(kept):
        message = "%d kept arrays use failed electrodes, or were chained to one that does, and are left out"
        NOTES.warning(message, lost)
    starting = indices_of(keys.electrodes, space.layout.count, "design.base.electrodes")
    return Base(kept, keys.dipole_dipole or 0, tuple(starting.tolist())), len(given)


def _cables(layout: Layout, electrodes: SurveyFile) -> np.ndarray:
    """Return the number of each electrode's cable: the file's, or else its line's or hole's."""
    cables = cable_numbers(layout) if electrodes.cables is None else electrodes.cables
    if len(np.unique(cables)) < 2:
        raise InputError("electrodes.separate_cables needs two cables; give the electrodes' file a column 'cable'")
    return cables


def _deliverables(job: Job, layout: Layout) -> Deliverables:
    rolling = Rolling(**dict(job.roll_along)) if job.roll_along else None
    if rolling:
        spread_places(layout.local, np.outer(np.arange(rolling.positions), stride(layout, rolling)))
    return Deliverables(job.output.report, [export_name(name) for name in job.output.formats], rolling)
