"""Setting up the engine that a job's route calls for, on its device."""

from functools import partial

import numpy as np

from hpc_erto.parallel.devices import Devices
from hpc_erto.run.pair_costs import PairSizes
from hpc_erto.run.study import Study
from hpc_erto.search.engine import Engine, Timer
from hpc_erto.search.pairs.basis import turned
from hpc_erto.search.pairs.device import Cpu, Gpu
from hpc_erto.search.pairs.engine import PairEngine, precision
from hpc_erto.search.pairs.scout import Scout
from hpc_erto.search.pairs.slices import Slices
from hpc_erto.search.problem import ListedProblem
from hpc_erto.search.subspace import Subspace
from hpc_erto.search.tables.cpu import CpuTables
from hpc_erto.search.tables.engine import TableEngine
from hpc_erto.search.tables.gpu import GpuTables, device_bytes
from hpc_erto.survey.candidates import membership


def engine_for(
    study: Study, subspace: Subspace | list[np.ndarray], held: np.ndarray, devices: Devices, timer: Timer
) -> Engine:
    if not study.route.tables:
        return _pair_engine(study, subspace, held, devices, timer)
    assert isinstance(subspace, Subspace)
    with timer("subspace"):
        return table_engine(study, subspace, devices, timer)


def table_engine(study: Study, subspace: Subspace, devices: Devices, timer: Timer) -> TableEngine:
    assert isinstance(study.problem, ListedProblem)
    blocks, rows, rank = subspace.sensitivities.blocks.shape
    devices.reserve(device_bytes(blocks, rows, rank))  # the rank was a guess until now
    tables = CpuTables if devices.cupy is None else partial(GpuTables, devices.cupy)
    return TableEngine(study.ranks, study.problem, subspace, tables, timer)


def _pair_engine(
    study: Study, subspace: Subspace | list[np.ndarray], held: np.ndarray, devices: Devices, timer: Timer
) -> PairEngine:
    """`held` are arrays of the design that the search would not find, whose pairs need rows too."""
    ranks, site, problem = study.ranks, study.site, study.problem
    wanted = study.route.searched.copy()
    wanted[held[:, [0, 0, 1, 1]], held[:, [2, 3, 2, 3]]] = True
    pairs, codes, _ = site.symmetry.pair_rows(wanted)
    sides = [subspace.right[0], subspace.left[0]] if isinstance(subspace, Subspace) else subspace
    with timer("subspace"):
        basis = turned(
            ranks, sides[0], sides[-1] if site.roughness else sides[0], problem.weights, problem.constraint.damping
        )
    del sides
    while isinstance(subspace, list) and subspace:
        ranks.release(subspace.pop())
    devices.reserve(PairSizes.of(site, wanted, not study.route.listed, len(basis.signs)).device_bytes(ranks.size))
    dtype = precision(len(pairs), len(basis.signs), problem.constraint.damping, site.roughness)
    with timer("projection"):
        device = Cpu(ranks) if devices.cupy is None else Gpu(devices.cupy, ranks)
        slices = Slices(device, problem.by_pairs(pairs, dtype), len(pairs), basis, dtype)
    ranks.release(basis.right)
    scout, members = (
        Scout(site.layout.points, site.near, study.route.searched),
        membership(site.layout, site.candidates, study.limits),
    )
    return PairEngine(ranks, problem, slices, basis, codes >> 2, scout, members, study.noise, timer)
