"""Setting up the engine that a run's algorithms and its objective call for, on its device."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpc_erto.candidates.families import membership
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.errors import InputError
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.parallel.teams import Teams
from hpc_erto.resolution.problem import ListedProblem, Problem
from hpc_erto.resolution.study import Study
from hpc_erto.resolution.subspace import Bases, Subspace, no_truncation, reduce
from hpc_erto.runtime.runtime import Runtime
from hpc_erto.search.engine import Engine
from hpc_erto.search.goal import Goal
from hpc_erto.search.pairs.basis import Basis, turned
from hpc_erto.search.pairs.check import CpuCheck
from hpc_erto.search.pairs.device import Device, GpuDevice
from hpc_erto.search.pairs.dipoles import DipoleSampler
from hpc_erto.search.pairs.engine import PairEngine, precision
from hpc_erto.search.pairs.reach import searched_pairs
from hpc_erto.search.pairs.scorer import ScenarioScorer, Scorers
from hpc_erto.search.pairs.slices import Slices, slice_bytes
from hpc_erto.search.tables.cpu import CpuTables
from hpc_erto.search.tables.engine import TableEngine
from hpc_erto.search.tables.gpu import GpuTables, device_bytes
from hpc_erto.survey.arrays import pairs_of


def _pair_rows(space: CandidateSpace, held: np.ndarray, reach: float | None) -> tuple[np.ndarray, ...]:
    """Return a flag for each pair that the scans search, the (rows, 2) pairs of S, and each pair's code."""
    searched = searched_pairs(space.layout.points, space.measurable, reach)
    pairs, codes, _ = space.symmetry.pair_rows(searched | pairs_of(held, len(searched)))
    return searched, pairs, codes


def _device_bytes(studies: list[Study], goal: Goal, held: np.ndarray, runtime: Runtime) -> float:
    """Return the bytes that a GPU needs at most, for the search and for any bound."""
    problem, model, needed = studies[0].problem, studies[0].scenario.model, 0.0
    columns = len((problem.prior if goal.objective == "error" else model).symmetry.first_cells)
    outer_boxes = columns - len(model.symmetry.first_cells)
    rank = max(runtime.on_teams(lambda study, _: study.problem.directions[0].shape[2], studies)) + outer_boxes
    if not runtime.algorithms.tables:
        pairs = len(_pair_rows(studies[0].candidates.space, held, runtime.algorithms.reach)[1])
        itemsize = np.dtype(precision(pairs, rank, problem.constraint.damping, model.roughness)).itemsize
        teams = Teams(runtime.ranks, len(studies))
        needed = max(
            runtime.ranks.gather(len(teams.own) * slice_bytes(pairs, columns, rank, itemsize, teams.ranks.size))
        )
    if runtime.algorithms.tables or goal.bound:
        assert isinstance(problem, ListedProblem)
        blocks, rows, _ = problem.sensitivities.blocks.shape
        needed = max(needed, device_bytes(blocks, rows, columns if goal.bound else rank))
    return needed


def search_engine(studies: list[Study], goal: Goal, held: np.ndarray, runtime: Runtime) -> Engine:
    """Return the engine of the run's algorithms, which ends the preparation. `held` is as for `pair_engine`.

    The subspace's rank was a guess until now, so the GPUs may yet prove too small. The preparation is then kept.
    """
    if runtime.devices.cupy is not None:
        try:
            runtime.devices.reserve(_device_bytes(studies, goal, held, runtime))
        except InputError as error:
            runtime.store.save()
            raise InputError(f"{error}. The preparation is kept for the same job on as many nodes") from None
    runtime.store.close()
    if runtime.algorithms.tables:
        return table_engine(studies[0].problem, goal, runtime)
    return pair_engine(studies, goal, held, runtime)


def _for_objective(problem: Problem, directions: list[np.ndarray], goal: Goal, ranks: Ranks) -> tuple[Problem, Bases]:
    if goal.objective == "error":
        return problem.for_error(ranks), Bases.for_error(ranks, problem.prior, directions)
    return problem, Bases.for_resolution(directions)


def table_engine(problem: Problem, goal: Goal, runtime: Runtime, truncated: bool = True) -> TableEngine:
    """Return the engine that scores every listed candidate: in the problem's subspace if `truncated`, or over cells."""
    ranks, devices = runtime.ranks, runtime.devices
    assert isinstance(problem, ListedProblem)
    with runtime.stage("subspace"):
        directions = problem.directions if truncated else no_truncation(ranks, problem.sensitivities)
        posed, bases = _for_objective(problem, directions, goal, ranks)
        assert isinstance(posed, ListedProblem)
        if truncated or posed is not problem:
            subspace = reduce(ranks, posed.sensitivities, bases)
        else:
            subspace = Subspace(posed.sensitivities, bases.right, bases.left)
        tables = CpuTables if devices.cupy is None else partial(GpuTables, devices.cupy)
        return TableEngine(ranks, posed, subspace, tables, runtime.stage)


def _basis(problem: Problem, goal: Goal, ranks: Ranks) -> tuple[Problem, Basis]:
    """Return the objective's problem and basis. The problem's directions are freed, unless the bound needs them."""
    posed, bases = _for_objective(problem, problem.directions, goal, ranks)
    basis = turned(ranks, bases, posed.weights, posed.constraint.damping)
    if posed is not problem:
        ranks.release(bases.projection)
        ranks.release(bases.right)
    while problem.directions and not goal.bound:
        ranks.release(problem.directions.pop())
    return posed, basis


def _slices(device: Device, blocks: Iterator[np.ndarray], pairs: int, basis: Basis, dtype: type) -> Slices:
    """Return the slices of S on the device. Those on a GPU have been checked against the CPU."""
    if not isinstance(device, GpuDevice):
        return Slices(device, blocks, pairs, basis, dtype)
    check = CpuCheck(pairs, basis)
    slices = Slices(device, check.watching(blocks), pairs, basis, dtype)
    check.verify(slices, device.ranks)
    return slices


def pair_engine(studies: list[Study], goal: Goal, held: np.ndarray, runtime: Runtime) -> PairEngine:
    """Return the engine that scans single current dipoles, for all the scenarios at once.

    `held` are (n, 4) arrays that the scans would not find, whose pairs need rows of S too.
    """
    teams, devices, space = Teams(runtime.ranks, len(studies)), runtime.devices, studies[0].candidates.space
    searched, pairs, codes = _pair_rows(space, held, runtime.algorithms.reach)
    device = Device(teams.ranks) if devices.cupy is None else GpuDevice(devices.cupy, teams.ranks)
    posed: dict[int, tuple[Problem, Basis]] = {}
    scorers: dict[int, ScenarioScorer] = {}

    def pose(number: int) -> int:
        posed[number] = _basis(studies[number].problem, goal, teams.ranks)
        return len(posed[number][1].signs)

    def project(number: int) -> None:
        problem, basis = posed.pop(number)
        damping, weight = problem.constraint.damping, studies[number].scenario.weight
        dtype = precision(len(pairs), rank, damping, problem.constraint.matrix is not None)
        slices = _slices(device, problem.by_pairs(pairs, dtype), len(pairs), basis, dtype)
        scorers[number] = ScenarioScorer(teams.ranks, slices, basis, codes >> 2, problem.noise, weight, damping)
        teams.ranks.release(basis.right)

    with runtime.stage("subspace"):
        rank = max(teams.map(pose))
    with runtime.stage("projection"):
        teams.map(project)
    each = [study.candidates.limits for study in studies]
    limits = each[0]._replace(
        actual=np.vstack([own.actual for own in each]), min_resistivity=min(own.min_resistivity for own in each)
    )
    sampler = DipoleSampler(space.layout.points, limits.paired, searched, space.roles)
    members = membership(space.layout, space.options, limits)
    scoring = Scorers(teams, scorers, [study.problem.noise for study in studies], rank)
    return PairEngine(runtime.ranks, studies[0].problem, scoring, codes >> 2, sampler, members, runtime.stage)
