"""The job's open keys, settled for a layout. Each stage is handed only its own part."""

from typing import Any

import numpy as np

from hpc_erto.candidates.families import FAMILIES, CandidateSet, default_set
from hpc_erto.candidates.limits import dipole_dipole_factor
from hpc_erto.errors import InputError
from hpc_erto.estimation.subspace import Truncation
from hpc_erto.field.noise import NoiseModel
from hpc_erto.field.schedule import Procedure
from hpc_erto.formats.registry import export_name
from hpc_erto.job.kinds import MAX_MEASUREMENTS
from hpc_erto.job.reading import plain
from hpc_erto.job.schema import BaseKeys, CandidateKeys, DesignKeys, Job, ModelKeys
from hpc_erto.physics.cells import CellSizes
from hpc_erto.physics.finite_elements.bodies import body_cell
from hpc_erto.search.goal import UNLIMITED, Budget, Goal
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.survey.arrays import KINDS
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence

_USUAL_CELLS = 6000  # default cells grow beyond the electrode spacing rather than exceed this number
_DEFAULT_DIPOLE_N = 8
_ERROR_PER_SPACING = 5.0  # Wilkinson et al. 2008: 5 % in K for a misplacement of 1 % of the spacing
_NULL_FACTOR = 1e7  # in spacings; an array with a larger K measures nothing
_PUBLISHED_BASE = 6  # the papers start from dipole-dipole arrays up to this n


def layers_to(depth: float, first: float, growth: float) -> int:
    """Return how many layers reach a depth, if the first has this thickness and each is so many times the last."""
    count = depth / first if growth == 1 else np.log1p(depth * (growth - 1) / first) / np.log(growth)
    return int(np.ceil(count - 1e-9))


def cell_sizes(model: ModelKeys, planar: bool, layout: Layout, deepest: float, tank: np.ndarray | None) -> CellSizes:
    """Return the model's geometry, in proportion to the layout. `deepest` is the lowest electrode's depth in metres."""
    spacing = layout.spacing
    extent = np.ptp(layout.local[:, :2], axis=0)
    if layout.form == "body" and tank is not None:
        spacing = body_cell(spacing, tank[1, 0] - tank[0, 0], planar)
        deepest = tank[1, 2]
    depth = max(deepest + 2 * spacing if deepest else 0.0, (0.3 if planar else 0.25) * extent.max(), 1.5 * spacing)
    if deepest:
        usual_growth = 1.0
        first_share = 1.0
        padding_cells = 2
    elif planar:
        usual_growth = 1.1
        first_share = 0.3
        padding_cells = 0
    else:
        usual_growth = 1.1
        first_share = 0.5
        padding_cells = 4
    growth = model.layer_growth or usual_growth
    size = spacing
    while True:
        cell = model.cell_size or size
        first = model.first_layer or size * first_share
        layers = model.layers or layers_to(depth, first, growth)
        if model.padding is not None:
            padding = model.padding
        elif tank is None:
            padding = cell * padding_cells
        else:
            padding = cell * np.ceil(np.abs(tank[:, :2] - [[0, 0], extent]).max() / cell - 1e-9)
        columns = np.ceil((extent + 2 * padding) / cell)[: 1 if planar else 2].prod()
        if model.cell_size or columns * layers <= _USUAL_CELLS * (1 + layout.count / 256) or size > extent.max():
            return CellSizes(planar, cell, float(padding), layers, first, growth, centred=model.padding is None)
        size += spacing


def _for_file(options: CandidateKeys, given: Sequence, layout: Layout) -> CandidateKeys:
    """Return the keys that admit every array of a user's own survey, but where the job says otherwise."""
    remotes = np.unique((given.arrays >= layout.count).sum(axis=1))
    wide = {
        "set": "complete",
        "arrays": [KINDS[count] for count in remotes],
        "max_geometric_factor": None if options.max_dipole_n else _NULL_FACTOR * layout.spacing,
        "max_geometric_error": np.inf,
    }
    return options.model_copy(update={key: value for key, value in wide.items() if key not in options.model_fields_set})


def candidate_set(options: CandidateKeys, method: str, layout: Layout, given: Sequence | None) -> CandidateSet:
    """Return the job's [candidates] with the layout's default family and limits. `given` is what its file holds."""
    options = options if given is None else _for_file(options, given, layout)
    gamma_wanted = method == "random-gamma" or options.gamma is True
    name = options.set or ("complete" if gamma_wanted else default_set(layout))
    if gamma_wanted and FAMILIES[name].patterns:
        raise InputError(f"candidates.set = '{name}' has no gamma arrays; use 'complete'")
    gamma = options.gamma
    if gamma is None:
        gamma = gamma_wanted or options.set == "complete" or name == "cross-hole" or bool(layout.form)
    usual_factor = dipole_dipole_factor(layout.spacing, options.max_dipole_n or _DEFAULT_DIPOLE_N)
    return CandidateSet(
        name=name,
        arrays=tuple(options.arrays),
        gamma=gamma,
        max_factor=float(options.max_geometric_factor or usual_factor),
        max_error=float(options.max_geometric_error or _ERROR_PER_SPACING / layout.spacing),
        reach=options.reach or np.inf,
        reach_lines=options.reach_lines or np.inf,
    )


def base_of(options: DesignKeys) -> BaseKeys:
    """Return the job's base; by default that is the papers' for a published method, and otherwise empty."""
    return options.base or BaseKeys(dipole_dipole=_PUBLISHED_BASE if METHODS[options.method].published else 0)


def budget_of(minutes: float, candidates: CandidateSet, procedure: Procedure) -> Budget:
    """Return the budget of so many minutes."""
    may_join = candidates.arrays != ("four-electrode",) and procedure.rules.channels > 1
    uneven = bool(procedure.reciprocals or procedure.saved_per_idle_channel or may_join)
    return Budget(injections=procedure.injections_in(minutes), seconds=60 * minutes * (1 + 1e-9), more_may_fit=uneven)


def goal(job: Job, candidates: CandidateSet, procedure: Procedure) -> Goal:
    """Return the job's [design] with a budget of minutes turned into injections."""
    options = job.design
    for_the_field = job.instrument.model or job.design.objective == "error"
    injections = procedure.injections_in(options.minutes) if options.minutes else options.injections or UNLIMITED
    if not injections or MAX_MEASUREMENTS < injections < UNLIMITED:
        raise InputError(
            f"design.minutes = {options.minutes:g} holds {injections:,} injections of "
            f"{procedure.seconds_per_injection:.3g} s with their reciprocals; it must hold 1 to {MAX_MEASUREMENTS:,}"
        )
    budget = Budget(options.measurements or UNLIMITED, options.relative_resolution or np.inf, injections)
    if options.minutes:
        budget = budget_of(options.minutes, candidates, procedure)
    return Goal(
        budget=budget,
        objective=options.objective,
        method=options.method,
        bound=options.bound,
        stable="by default" if options.stable is None and for_the_field else bool(options.stable),
        electrode_penalty=options.electrode_penalty,
        max_electrodes=options.max_electrodes or UNLIMITED,
        step=options.step,
        cosine_limit=options.cosine_limit or "the method's own",
        normalisation=options.normalisation,
        switch="the method's own" if options.switch is None else options.switch,
        seed=options.seed,
        exchange_rounds="by size" if options.exchange_rounds is None else options.exchange_rounds,
        truncation=Truncation(options.rank_tolerance, METHODS[options.method].tolerance, options.objective == "error"),
        effort=options.effort,
        search_reach=options.search_reach or "by size",
        rules=procedure.rules,
    )


def record(
    job: Job, sizes: CellSizes, candidates: CandidateSet, noise: NoiseModel | None, procedure: Procedure
) -> dict[str, Any]:
    """Return the job with these defaults written into it, as a result stores it."""
    geometry = {key: getattr(sizes, key) for key in ("cell_size", "padding", "layers", "first_layer", "layer_growth")}
    job = job.changed("model", dimensions=2 if sizes.planar else 3, **geometry)
    job = job.changed("candidates", set=candidates.name, gamma=candidates.gamma, max_dipole_n=None)
    job = job.changed("candidates", arrays=list(candidates.arrays))
    job = job.changed(
        "candidates", max_geometric_factor=candidates.max_factor, max_geometric_error=candidates.max_error
    )
    job = job.changed("design", base=base_of(job.design))
    job = job.changed("instrument", channels=procedure.rules.channels)
    if job.instrument.stacks == 1:
        job = job.changed("instrument", seconds_per_injection=procedure.seconds_per_injection)
    job = job.changed("output", formats=[export_name(name) for name in job.output.formats])
    return plain(job) if noise is None else plain(job) | {"noise": noise._asdict()}
