"""Sizes, memory and time of a job before it runs, and the refusal of one that cannot fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.compute.machine import available_memory, dgemm_rate, peak_resident_size, require_memory
from hpc_erto.compute.ranks import Ranks
from hpc_erto.job import Job
from hpc_erto.physics import meshing
from hpc_erto.physics.halfspace import transfer
from hpc_erto.search.engine import build_flops, update_flops
from hpc_erto.search.exchange import effort
from hpc_erto.search.methods import METHODS, rank_tolerance
from hpc_erto.search.pool import steps_per_round
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.study import check_candidates, limits_for
from hpc_erto.survey.candidates import shard_tasks

PROCESS_BYTES = 230e6  # Python with its libraries
_COUNTED_EXACTLY = 3e9  # arrays to look through; beyond this, `plan` counts a sample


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
        job, blocks = site.job, site.symmetry.order
        rows, columns = site.symmetry.pair_rows(site.measurable)[2][0], len(site.symmetry.first_cells)
        # The rank is known only after the comprehensive A. This rule of thumb follows the published cases.
        damping = 0.01 if job.model.damping == "auto" else job.model.damping
        decades = np.log10(1 / (damping * max(rank_tolerance(job.design), 1e-30))).clip(1)
        streamed = job.candidates.set in ("complete", "cross-hole")
        rank = min(rows, columns, site.layout.count * decades * (2.4 if streamed else 1.9) / blocks)
        neighbours = site.near.sum(axis=1).astype(float)
        words = (
            (neighbours**2 * (1 + neighbours / 128)).sum() / (3 * blocks) if streamed else rows * site.layout.count**0.5
        )
        return cls(blocks, rows, columns, rank, words)

    def table_flops(self) -> float:
        """Of a new build, with the products that its bands waste below the diagonal."""
        return build_flops(self.blocks, self.rows, self.rank) + 0.2 * self.blocks * self.rows**2 * self.rank

    def comprehensive_flops(self) -> float:
        return self.blocks * (self.rows**2 * self.columns + 2 * self.rows * self.columns**2 + 2 * self.columns**3)

    def shared_bytes(self, bound: bool = False) -> float:
        """The peak of what a node holds once, however many ranks it runs."""
        pairs, square, table = self.rows * self.columns, self.columns**2, self.rows**2
        counting = 2 * pairs + max(table / 2, 2 * square)
        reducing = pairs + 3 * square + self.rows * self.rank
        searching = pairs + table + (2 * self.rows + self.columns + 6 * self.rank) * self.rank
        return 8 * self.blocks * max(counting, reducing, searching + bound * (pairs + 4 * square))

    def node_bytes(self, ranks: int, ranks_on_node: int, bound: bool = False) -> float:
        history = 16 * self.blocks * self.rows * steps_per_round(self.rows, self.rank, 0)
        return self.shared_bytes(bound) + history + ranks_on_node * (PROCESS_BYTES + 26 * self.words / ranks)


def _node_memory(ranks: Ranks, job: Job) -> float:
    return job.compute.memory_gb * 1e9 if job.compute.memory_gb else min(ranks.gather(available_memory()))


def _memory_needed(ranks: Ranks, site: Site, sizes: Sizes) -> float:
    on_node = max(ranks.gather(ranks.local_size))
    needed = sizes.node_bytes(ranks.size, on_node, site.job.design.bound)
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
    tasks = shard_tasks(site.layout, site.job.candidates, limits, site.symmetry)
    sample = tasks[:: int(1 + 64 * sizes.words / _COUNTED_EXACTLY)]
    count = sum(ranks.map(lambda task: task().count(), sample)) * len(tasks) // max(1, len(sample))
    return count, site.mesh is None and len(sample) == len(tasks)


def _seconds(site: Site, sizes: Sizes, candidates: int, rate: float, cores: int) -> dict[str, float]:
    """By stage. Dense products run near the dgemm rate; the constants for the rest are per core."""
    options, electrodes = site.job.design, site.layout.count
    size = options.measurements or (options.injections or 0) * (site.job.instrument.channels or 1) or 20 * electrodes
    steps = steps_per_round(sizes.rows, sizes.rank, size / sizes.blocks)
    rounds = 4 + size / sizes.blocks / steps
    if METHODS[options.method].published:
        rounds = np.log(max(size / (5 * electrodes), 1.1)) / np.log1p(max(options.step, sizes.blocks / size))
    elif options.method == "exchange":
        rounds += (
            effort(sizes.blocks, sizes.rows, sizes.rank, candidates)[0] / 2
            if options.exchange_rounds is None
            else options.exchange_rounds
        )
    each_update = min(sizes.table_flops(), update_flops(sizes.blocks, sizes.rows, sizes.rank, steps))
    builds = 2 + 12 * options.bound
    table_flops = builds * sizes.table_flops() + (rounds - 2) * each_update
    rounds += 12 * options.bound
    elements = 0 if site.mesh is None else len(site.mesh.elements)
    return {
        "start-up": 1.5,
        "sensitivities": (
            sizes.columns * (4e-4 + 2e-8 * electrodes**2)
            + elements * electrodes * (2e-5 if site.cells.planar else 3e-6)
        )
        / cores,
        "candidates": 1e-7 * candidates / cores,
        "comprehensive": 1.4 * sizes.comprehensive_flops() / rate,
        "search": 1.3 * table_flops / rate
        + rounds * (1e-8 * candidates / cores + 4e-10 * steps**2 * sizes.rows * sizes.blocks),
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
        "candidate_set": site.job.candidates.set,
        "candidates": candidates,
        "candidates_exact": exact,
        "measurements": site.job.design.measurements,
        "ranks": ranks.size,
        "memory_bytes": int(needed),
        "available_memory_bytes": int(available),
        "fits": bool(needed <= available),
        "estimated_seconds": float(sum(seconds.values())),
        "seconds": {stage: float(value) for stage, value in seconds.items()},
    }
