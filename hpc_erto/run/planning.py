"""Sizes, memory and time of a job before it runs, and the refusal of one that cannot fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.job.schema import Job
from hpc_erto.parallel.machine import available_memory, dgemm_rate, peak_resident_size, require_memory
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.physics import meshing
from hpc_erto.physics.halfspace import transfer
from hpc_erto.run.study import check_candidates, limits_for
from hpc_erto.search.engine import build_flops, update_flops
from hpc_erto.search.methods.exchange import effort
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.search.pool import steps_per_round
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.survey.candidates import FAMILIES, shard_tasks

PROCESS_BYTES = 230e6  # Python with its libraries
_COUNTED_EXACTLY = 3e9  # arrays to look through; beyond this, `plan` counts a sample

# Fitted to the benchmark jobs. Too high refuses jobs that would fit; too low lets one run out of memory.
_RANK_OF_COMPLETE, _RANK_OF_PATTERNS = 2.4, 1.9  # directions for each electrode and decade of eigenvalues
_USUAL_AUTOMATIC_DAMPING = 0.01
_BYTES_PER_WORD = 26  # its head, mask and population
# These only shape the estimate of time.
_BAND_WASTE = 0.2
_USUAL_READINGS, _BASE_READINGS = 20, 5  # for each electrode: of a design for a wanted S_r, and of the papers' base
_EXTRA_ROUNDS, _BOUND_ROUNDS = 4, 12  # the short rounds at the start; the passes of the certificate
_COMPREHENSIVE_SLOWNESS, _TABLE_SLOWNESS = 1.4, 1.3  # time over that at the dgemm rate
# Seconds on one core.
_START_UP = 1.5
_PER_CELL, _PER_CELL_AND_PAIR = 4e-4, 2e-8
_PER_TRIANGLE_AND_SOURCE, _PER_TETRAHEDRON_AND_SOURCE = 2e-5, 3e-6
_TO_LIST_A_CANDIDATE, _TO_SCORE_A_CANDIDATE = 1e-7, 1e-8
_PER_STEP_SQUARED_AND_ROW = 4e-10


@dataclass(frozen=True)
class Sizes:
    """What the cost of a design depends on. Rows, columns and rank are those of one symmetry block."""

    blocks: int
    rows: float  # pairs
    columns: float  # cells
    rank: float
    words: float  # of candidates, over all ranks

    @classmethod
    def of(cls, site: Site) -> "Sizes":
        blocks = site.symmetry.order
        rows, columns = site.symmetry.pair_rows(site.measurable)[2][0], len(site.symmetry.first_cells)
        # The rank is known only after the comprehensive A. This rule of thumb follows the published cases.
        damping = _USUAL_AUTOMATIC_DAMPING if site.damping == "auto" else site.damping
        decades = np.log10(1 / (damping * max(site.goal.rank_tolerance, 1e-30))).clip(1)
        streamed = not FAMILIES[site.candidates.name].patterns
        rank = min(
            rows, columns, site.layout.count * decades * (_RANK_OF_COMPLETE if streamed else _RANK_OF_PATTERNS) / blocks
        )
        neighbours = site.near.sum(axis=1).astype(float)
        words = (
            (neighbours**2 * (1 + neighbours / 128)).sum() / (3 * blocks) if streamed else rows * site.layout.count**0.5
        )
        return cls(blocks, rows, columns, rank, words)

    def table_flops(self) -> float:
        """Of a new build, with the products that its bands waste below the diagonal."""
        return build_flops(self.blocks, self.rows, self.rank) + _BAND_WASTE * self.blocks * self.rows**2 * self.rank

    def comprehensive_flops(self) -> float:
        return self.blocks * (self.rows**2 * self.columns + 2 * self.rows * self.columns**2 + 2 * self.columns**3)

    def shared_bytes(self, bound: bool = False) -> float:
        """The peak of what a node holds once, however many ranks it runs."""
        pairs, square, table = self.rows * self.columns, self.columns**2, self.rows**2
        counting = 2 * pairs + max(table / 2, 2 * square)
        reducing = pairs + 3 * square + self.rows * self.rank
        searching = pairs + table + (2 * self.rows + self.columns + 6 * self.rank) * self.rank
        if bound:
            searching += pairs + 4 * square
        return 8 * self.blocks * max(counting, reducing, searching)

    def node_bytes(self, ranks: int, ranks_on_node: int, bound: bool = False) -> float:
        history = 16 * self.blocks * self.rows * steps_per_round(self.rows, self.rank, 0)
        return (
            self.shared_bytes(bound) + history + ranks_on_node * (PROCESS_BYTES + _BYTES_PER_WORD * self.words / ranks)
        )


def _node_memory(ranks: Ranks, job: Job) -> float:
    return job.compute.memory_gb * 1e9 if job.compute.memory_gb else min(ranks.gather(available_memory()))


def _memory_needed(ranks: Ranks, site: Site, sizes: Sizes) -> float:
    on_node = max(ranks.gather(ranks.local_size))
    needed = sizes.node_bytes(ranks.size, on_node, site.goal.bound)
    if site.mesh is None:
        return needed
    solving = meshing.memory_needed(len(site.mesh.elements), len(site.mesh.axes), site.layout.count, on_node)
    return max(needed, solving + on_node * PROCESS_BYTES) + 4 * sizes.columns * site.layout.count**2


def affordable_site(ranks: Ranks, job: Job, sequence: Path | None = None) -> Site:
    """The job's site, unless working on it would not fit in a node's memory."""
    available = _node_memory(ranks, job)
    site = ranks.on_root(lambda: survey_site(job, (available, ranks.local_size), sequence))
    what = f"this job, with {site.layout.count:,} electrodes and {site.cells.count:,} cells,"
    remedy = "raise model.cell_size, narrow candidates.set or candidates.reach, or use a larger node"
    require_memory(_memory_needed(ranks, site, Sizes.of(site)), available, what, remedy)
    return site


def peak_memory(ranks: Ranks) -> int:
    """The largest resident size that any rank has had, shared memory included."""
    return max(ranks.gather(peak_resident_size()))


def _count_candidates(ranks: Ranks, site: Site, sizes: Sizes) -> tuple[int, bool]:
    """The count, and whether it is exact. Ground that needs a mesh is taken as a half-space."""
    uniform, gradients = transfer(
        np.vstack([site.terrain.unplace(site.layout.local) * [1, 1, -1], site.layout.remotes])
    )
    limits = limits_for(site, uniform, gradients, uniform)._replace(min_resistivity=0.0)
    tasks = shard_tasks(site.layout, site.candidates, limits, site.symmetry)
    sample = tasks[:: int(1 + 64 * sizes.words / _COUNTED_EXACTLY)]
    count = sum(ranks.map(lambda task: task().count(), sample)) * len(tasks) // max(1, len(sample))
    return count, site.mesh is None and len(sample) == len(tasks)


def _seconds(site: Site, sizes: Sizes, candidates: int, rate: float, cores: int) -> dict[str, float]:
    """By stage."""
    goal, electrodes = site.goal, site.layout.count
    size = goal.budget.fewest_readings or _USUAL_READINGS * electrodes
    if goal.budget.by_commands:
        size *= site.procedure.rules.channels
    steps = steps_per_round(sizes.rows, sizes.rank, size / sizes.blocks)
    rounds = _EXTRA_ROUNDS + size / sizes.blocks / steps
    if METHODS[goal.method].published:
        growth = max(size / (_BASE_READINGS * electrodes), 1.1)
        rounds = np.log(growth) / np.log1p(max(goal.step, sizes.blocks / size))
    elif goal.method == "exchange" and goal.exchange_rounds == "by size":
        rounds += effort(sizes.blocks, sizes.rows, sizes.rank, candidates).rounds / 2
    elif goal.method == "exchange":
        rounds += int(goal.exchange_rounds)
    each_update = min(sizes.table_flops(), update_flops(sizes.blocks, sizes.rows, sizes.rank, steps))
    table_flops = 2 * sizes.table_flops() + (rounds - 2) * each_update
    if goal.bound:
        table_flops += _BOUND_ROUNDS * sizes.table_flops()
        rounds += _BOUND_ROUNDS
    sensitivities = sizes.columns * (_PER_CELL + _PER_CELL_AND_PAIR * electrodes**2)
    if site.mesh is not None:
        each = _PER_TRIANGLE_AND_SOURCE if site.cells.planar else _PER_TETRAHEDRON_AND_SOURCE
        sensitivities += len(site.mesh.elements) * electrodes * each
    selection = _PER_STEP_SQUARED_AND_ROW * steps**2 * sizes.rows * sizes.blocks
    return {
        "start-up": _START_UP,
        "sensitivities": sensitivities / cores,
        "candidates": _TO_LIST_A_CANDIDATE * candidates / cores,
        "comprehensive": _COMPREHENSIVE_SLOWNESS * sizes.comprehensive_flops() / rate,
        "search": _TABLE_SLOWNESS * table_flops / rate
        + rounds * (_TO_SCORE_A_CANDIDATE * candidates / cores + selection),
        "evaluation": 4 * sizes.blocks * sizes.columns**3 / rate,
    }


def plan(ranks: Ranks, job: Job) -> dict[str, Any]:
    available = _node_memory(ranks, job)
    site = ranks.on_root(lambda: survey_site(job, (available, ranks.local_size)))
    sizes = Sizes.of(site)
    candidates, exact = _count_candidates(ranks, site, sizes)
    if exact:
        check_candidates(site, candidates)
    rate, cores = sum(ranks.gather(dgemm_rate(ranks.threads))), sum(ranks.gather(ranks.threads.count))
    needed, seconds = _memory_needed(ranks, site, sizes), _seconds(site, sizes, candidates, rate, cores)
    return {
        "electrodes": site.layout.count,
        "layout": site.layout.kind,
        "cells": site.cells.count,
        "pairs": int(site.measurable.sum()) // 2,
        "mirror_planes": sizes.blocks // 2,
        "physics": ("half-space, " if site.mesh is None else "finite-element, ") + site.cells.dimensions,
        "candidate_set": site.candidates.name,
        "candidates": candidates,
        "candidates_exact": exact,
        "measurements": site.goal.budget.measurements if site.goal.budget.by_measurements else None,
        "ranks": ranks.size,
        "memory_bytes": int(needed),
        "available_memory_bytes": int(available),
        "fits": bool(needed <= available),
        "estimated_seconds": float(sum(seconds.values())),
        "seconds": {stage: float(value) for stage, value in seconds.items()},
    }
