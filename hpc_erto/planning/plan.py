"""Sizes, memory and time of a job before it runs, and the refusal of one that cannot fit."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.candidates.families import FAMILIES, membership, shard_tasks
from hpc_erto.candidates.sampling import ArraySampler, estimated_count
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.compute import machine
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.mpi.teams import team_count
from hpc_erto.compute.runtime import Algorithms, Runtime
from hpc_erto.compute.threads import thread_count
from hpc_erto.errors import InputError
from hpc_erto.estimation.study import Scenario
from hpc_erto.formats.registry import read_survey
from hpc_erto.job.longer_baseline import baseline_budget
from hpc_erto.job.schema import Job
from hpc_erto.physics.finite_elements import meshing
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.halfspace import transfer
from hpc_erto.planning.algorithms import algebra_work, choose_algorithms
from hpc_erto.planning.costs import Cluster, Memory, Work, at_peak
from hpc_erto.planning.inversion_costs import InversionSizes
from hpc_erto.planning.pair_costs import PairSizes
from hpc_erto.planning.report_costs import DRAWING, gets_trial
from hpc_erto.planning.table_costs import USUAL_READINGS, TableSizes
from hpc_erto.planning.useful_sizes import useful_nodes, useful_ranks
from hpc_erto.search.feasibility import check_count
from hpc_erto.search.goal import Goal
from hpc_erto.site.imaging_site import imaging_site
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.survey.arrays import any_pole_pole

_COUNTED_EXACTLY = {True: 1.2e6, False: 3e7}  # mirror groups of a patterned set, and of another: about two seconds
_MOST_COUNTED_ELECTRODES = 200
_BATCHES = 16
_MOST_NODES = 1024
_MOST_ELEMENTS = 60_000  # a larger mesh takes too long to make for a plan
_BYTES_PER_ELEMENT = 600
_SPARE_MEMORY = 1.3  # what to ask for, over the estimate
_SPARE_TIME = 2.0
_LONG_JOB_SECONDS = 30.0
_LONG_SAMPLE = 60  # the sample's products take a second or two
# Seconds on one core.
_START_UP = 1.1  # with the loading of kernels
_PER_CELL = 4e-4
_PER_CELL_AND_PAIR = 2e-8
_PER_TRIANGLE_AND_SOURCE = 3e-6
_PER_TETRAHEDRON_AND_SOURCE = 0.45e-6
_SERIAL_PER_ELEMENT = 2.5e-5  # to make the mesh and assemble its system
_FACTOR_PER_TETRAHEDRON = 3e-5  # which every rank makes for itself


def node_memory(ranks: Ranks, stated: float | None) -> float:
    """Return the bytes that a run may use on a node: the `stated` gigabytes, or the least that any rank has."""
    return stated * 1e9 if stated else min(ranks.gather(machine.available_memory()))


def _cluster_of(ranks: Ranks, gpus: bool, petsc: bool) -> Cluster:
    return Cluster(ranks.nodes, ranks.size, -ranks.largest(-thread_count())[0], gpus, petsc)


def own_cluster(runtime: Runtime) -> Cluster:
    """Return the cluster that this run is on."""
    return _cluster_of(runtime.ranks, runtime.xp is not np, runtime.solver.name == "petsc")


def memory_needed(site: Site, algorithms: Algorithms, cluster: Cluster) -> Memory:
    """Return the bytes that the job needs at its peak. A team holds all its scenarios at once, and works on one."""
    teams = team_count(len(site.scenarios), cluster.ranks)
    each = [_memory(site.space, scenario, site.goal, algorithms, cluster.team(teams)) for scenario in site.scenarios]
    shared, private, device = np.max(each, axis=0).tolist()
    in_team = -(-len(each) // teams)
    return Memory(shared * min(len(each), in_team * -(-teams // cluster.nodes)), private, in_team * device)


def _memory(space: CandidateSpace, scenario: Scenario, goal: Goal, algorithms: Algorithms, cluster: Cluster) -> Memory:
    model = scenario.model
    if algorithms.listed:
        tables = TableSizes.of(space, model, goal)
        phases = tables.listing_phases(cluster)
        phases += [tables.search_phase(cluster, goal.bound)] * (algorithms.tables or goal.bound)
    if not algorithms.tables:
        pairs = PairSizes.of(space, model, goal, algorithms)
        phases = phases if algorithms.listed else pairs.sampling_phases(cluster)
        phases.append(pairs.search_phase((tables if algorithms.listed else pairs).held_bytes()))
    ground = scenario.ground
    if not ground.elements:
        return at_peak(phases, cluster)
    solving, potentials = meshing.solving_bytes(ground.elements, 2 if ground.cells.planar else 3, space.layout.count, 1)
    dense = at_peak([(shared + potentials, private) for shared, private in phases], cluster)
    shared = max(dense.shared, potentials)
    private = max(dense.private, solving - (shared - potentials) / cluster.ranks_on_node)
    return Memory(shared, private + _BYTES_PER_ELEMENT * ground.elements, dense.device)


def _fewest_nodes(site: Site, algorithms: Algorithms, cluster: Cluster, available: float) -> int | None:
    """Return about the fewest nodes, with one rank on each, on which the job fits; None if none do."""
    nodes = cluster.nodes
    while nodes <= _MOST_NODES:
        wider = replace(cluster, nodes=nodes, ranks=nodes)
        if memory_needed(site, algorithms, wider).on_node(wider) <= available:
            return nodes
        nodes += max(1, nodes // 3)
    return None


def require_room(ranks: Ranks, site: Site, algorithms: Algorithms, cluster: Cluster, available: float) -> None:
    """Raise InputError with a remedy unless the job fits the `available` bytes of a node."""
    needed = memory_needed(site, algorithms, cluster)
    if needed.on_node(cluster) > available:
        remedy = "raise model.cell_size, narrow candidates.set or candidates.reach, or use a larger node"
        if nodes := _fewest_nodes(site, algorithms, cluster, available):
            remedy = f"run one rank, with threads, on each of {nodes} such node(s), {remedy}"
        if site.goal.bound:
            remedy = f"set design.bound = false, {remedy}"
        cells = site.scenarios[0].model.cells.count
        what = f"this job, with {site.layout.count:,} electrodes and {cells:,} cells,"
        machine.require_memory(needed.on_node(cluster), available, what, remedy)
    if cluster.ranks_on_node > 1:
        machine.require_shared_memory(needed.shared, min(ranks.gather(machine.shared_memory_room())))


def work_needed(site: Site, algorithms: Algorithms, candidates: int, cluster: Cluster) -> list[Work]:
    """Return the work of every stage for the busiest team of ranks."""
    teams = team_count(len(site.scenarios), cluster.ranks)
    work = [Work("start-up", serial_seconds=_START_UP)]
    for scenario in site.scenarios[::teams]:
        own = algebra_work(site.space, scenario.model, site.goal, algorithms, candidates)
        work += [part._replace(teams=teams) for part in (_ground_work(scenario, site.layout.count), *own)]
    return work


def _ground_work(scenario: Scenario, electrodes: int) -> Work:
    elements = scenario.ground.elements
    planar = scenario.ground.cells.planar
    solving = elements * electrodes * (_PER_TRIANGLE_AND_SOURCE if planar else _PER_TETRAHEDRON_AND_SOURCE)
    integrating = len(scenario.model.symmetry.first_cells) * (_PER_CELL + _PER_CELL_AND_PAIR * electrodes**2)
    alone = elements * (_SERIAL_PER_ELEMENT + (0.0 if planar else _FACTOR_PER_TETRAHEDRON))
    return Work("sensitivities", core_seconds=integrating + solving, serial_seconds=alone)


def _count_candidates(ranks: Ranks, space: CandidateSpace, ground: Ground) -> tuple[int, bool]:
    """Return the count, and whether it is exact. Ground that needs a mesh is taken as a half-space."""
    layout = space.layout
    levelled = layout.local - np.outer(ground.terrain.top(layout.local[:, :2]), [0, 0, 1])
    uniform, gradients = transfer(np.vstack([levelled, layout.remotes]))
    limits = space.limits(uniform, gradients, uniform)
    members = membership(layout, space.options, limits)
    count = estimated_count(ranks, ArraySampler.of(layout.points, space.near), members, _BATCHES)
    affordable = _COUNTED_EXACTLY[FAMILIES[space.options.name].patterns is not None] * space.symmetry.order
    if space.given is None and (count > affordable or layout.count > _MOST_COUNTED_ELECTRODES):
        return count, False
    tasks = shard_tasks(layout, space.options, limits, space.symmetry)
    return sum(ranks.map(lambda task: task().count(), tasks)), not ground.elements


def _asked_for(own: Cluster, nodes: int | None, ranks: int | None, gpus: int | None, threads: int | None) -> Cluster:
    if not (nodes or ranks or gpus):
        return own
    if min(count for count in (nodes, ranks, gpus) if count is not None) < 0:
        raise InputError("the numbers of nodes, ranks and GPUs cannot be negative")
    nodes = nodes or 1
    ranks = ranks or gpus or nodes
    if ranks % nodes or gpus not in (None, 0, ranks):
        raise InputError(
            f"{ranks} ranks do not suit {nodes} node(s) and {gpus or 0} GPU(s); all three are totals, "
            "each node takes as many ranks, and each rank takes one GPU or none"
        )
    return Cluster(nodes, ranks, threads or max(1, own.threads * nodes // ranks), bool(gpus), own.petsc)


def _sbatch_options(cluster: Cluster, memory: float, seconds: float) -> str:
    options = [
        f"--nodes={cluster.nodes} --ntasks-per-node={cluster.ranks_on_node} --cpus-per-task={cluster.threads}",
        f"--mem={int(np.ceil(_SPARE_MEMORY * memory / 2**30))}G",
        f"--time={15 + int(np.ceil(_SPARE_TIME * seconds / 60))}",  # the scripts stop ten minutes before the limit
    ]
    if cluster.gpus:
        options.append(f"--ntasks={cluster.ranks} --gpus-per-task=1")
    return " ".join(options)


def _readings(site: Site) -> int:
    """Return about as many readings as the site's design will have."""
    budget = site.goal.budget
    readings = budget.fewest_readings * (site.goal.rules.channels if budget.by_commands else 1)
    return readings or USUAL_READINGS * site.layout.count


def _baseline_site(job: Job, site: Site, memory: tuple[float, int]) -> Site:
    """Return the site of the longer sequence that monitoring.baseline asks for."""
    longer = job.changed("design", relative_resolution=None, bound=False, **baseline_budget(job, _readings(site)))
    return survey_site(longer, memory, _MOST_ELEMENTS)


def _inversion_sizes(job: Job, site: Site, data: Path | None, memory: tuple[float, int]) -> InversionSizes:
    """Return the sizes of the inversion of some data, or else of as many readings as the design will have."""
    readings = _readings(site)
    pole_pole = "pole-pole" in site.space.options.arrays
    if data:
        numbers = read_survey(data).numbers
        readings = len(numbers)
        pole_pole = any_pole_pole(numbers)
    imaged = imaging_site(job, memory, 0, pole_pole)
    return InversionSizes.of(imaged, readings)


def _core_rate(ranks: Ranks, work: list[Work], cluster: Cluster) -> float:
    """Return the dgemm rate of one core. A long job is worth a sample that outlasts a neighbour's burst of work."""
    cores = machine.cores()
    rate = min(ranks.gather(machine.dgemm_rate() / cores))
    if sum(part.seconds(cluster, rate) for part in work) > _LONG_JOB_SECONDS:
        rate = max(rate, min(ranks.gather(machine.dgemm_rate(repeats=_LONG_SAMPLE) / cores)))
    return rate


def plan_job(
    ranks: Ranks, job: Job, nodes: int | None, processes: int | None, gpus: int | None, data: Path | None
) -> dict[str, Any]:
    """Return what `plan` says of a job: on this machine, or on so many nodes, ranks and GPUs in all.

    The inversion that it plans for is that of ground.survey, which a design begins with, unless other `data` are given.
    """
    available = node_memory(ranks, job.compute.memory_gb)
    own = _cluster_of(ranks, job.compute.device == "gpu", job.compute.solver == "petsc")
    cluster = _asked_for(own, nodes, processes, gpus, job.compute.threads)
    described = ranks.on_root(lambda: survey_site(job, (available, ranks.local_size), _MOST_ELEMENTS))
    site, algorithms = choose_algorithms(described)
    ground = described.scenarios[0].ground
    candidates, exact = _count_candidates(ranks, described.space, ground)
    if exact:
        check_count(candidates, site.space.options, site.goal.budget, len(site.base.kept))
    needed = memory_needed(site, algorithms, cluster)
    work = work_needed(site, algorithms, candidates, cluster)
    path = data or job.ground.survey
    longest = site
    if job.monitoring.baseline:
        longest, its_own = choose_algorithms(
            ranks.on_root(lambda: _baseline_site(job, site, (available, ranks.local_size)))
        )
        needed = max(needed, memory_needed(longest, its_own, cluster), key=lambda memory: memory.on_node(cluster))
        work += [part._replace(stage="baseline") for part in work_needed(longest, its_own, candidates, cluster)]
    inversion = ranks.on_root(lambda: _inversion_sizes(job, longest, path, (available, ranks.local_size)))
    inverting = inversion.memory(cluster)
    if job.ground.survey and not data:
        needed = max(needed, inverting, key=lambda memory: memory.on_node(cluster))
        work = inversion.work() + work
    reporting = [DRAWING] if job.output.report else []
    if job.output.report and gets_trial(job, site, [_readings(site)]):
        # Its two inversions of simulated data take the steps of one real one, while the design's arrays are still held.
        trial = ranks.on_root(lambda: _inversion_sizes(job, site, None, (available, ranks.local_size)))
        needed = Memory(*np.add(needed, trial.memory(cluster)).tolist())
        reporting += [part._replace(stage="trial") for part in trial.work()]
    work += reporting
    core_rate = _core_rate(ranks, work, cluster)
    seconds: dict[str, float] = {}
    for part in work:
        seconds[part.stage] = seconds.get(part.stage, 0.0) + float(part.seconds(cluster, core_rate))
    fewest_nodes = _fewest_nodes(site, algorithms, replace(cluster, nodes=1), available)

    def work_on(other: Cluster) -> list[Work]:
        return work_needed(site, algorithms, candidates, other) + reporting

    shared_room = min(ranks.gather(machine.shared_memory_room())) if cluster.ranks_on_node > 1 else np.inf
    return {
        "electrodes": site.layout.count,
        "layout": site.layout.kind,
        "ground": site.assumed,
        "elements": ground.elements,
        "cells": ground.cells.count,
        "pairs": int(site.space.measurable.sum()) // 2,
        "mirror_planes": site.space.symmetry.order // 2,
        "physics": ("finite-element, " if ground.elements else "half-space, ") + ground.cells.dimensions,
        "candidate_set": site.space.set_name,
        "candidates": candidates,
        "comprehensive": "exact" if exact else "estimated",
        "measurements": site.goal.budget.measurements if site.goal.budget.by_measurements else None,
        "injections": site.goal.budget.injections if site.goal.budget.by_commands else None,
        "engine": algorithms.engine,
        "search_reach": algorithms.reach,
        "nodes": cluster.nodes,
        "ranks": cluster.ranks,
        "threads": cluster.threads,
        "gpus": cluster.ranks if cluster.gpus else 0,
        "memory_bytes": int(needed.on_node(cluster)),
        "shared_memory_bytes": int(needed.shared) if cluster.ranks_on_node > 1 else 0,
        "device_memory_bytes": int(needed.device) if cluster.gpus else 0,
        "available_memory_bytes": int(available),
        "fits": bool(needed.on_node(cluster) <= available and needed.shared <= shared_room),
        "fewest_nodes": fewest_nodes,
        "useful_ranks": useful_ranks(work_on, cluster, core_rate),
        "useful_nodes": useful_nodes(work_on, cluster, core_rate, fewest_nodes or 1),
        "estimated_seconds": sum(seconds.values()),
        "seconds": seconds,
        "inversion": {
            "data": path and str(path),
            **{key: getattr(inversion, key) for key in ("readings", "unknowns", "elements")},
            "memory_bytes": int(inverting.on_node(cluster)),
            "fits": bool(inverting.on_node(cluster) <= available),
            "estimated_seconds": sum(float(part.seconds(cluster, core_rate)) for part in inversion.work()),
        },
        "sbatch": _sbatch_options(cluster, needed.on_node(cluster), sum(seconds.values())),
    }
