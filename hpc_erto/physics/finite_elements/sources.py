"""Solving for every source. A section's wavenumbers are divided among the ranks, and in 3-D the sources are."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.batches import length, spans
from hpc_erto.compute.linalg.solvers import Solver, SparseFactor
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.compute.threads import side_by_side, thread_count
from hpc_erto.physics.finite_elements.space import Space

_SOLVED_AT_ONCE = 1e7  # entries of the loads
_FEWEST_AT_ONCE = 32  # sources
_TASKS_IN_WAVE = 4  # of each thread, between two chances to stop


class Equations(NamedTuple):
    """One wavenumber's equations, for some of the mesh's unknowns. The others are zero."""

    matrix: Any
    unknowns: np.ndarray | slice
    points: np.ndarray  # where those lie
    load: Callable[[slice], np.ndarray]  # gives (unknowns, sources) for a span of the sources
    levelled: Callable[[slice, np.ndarray], np.ndarray] = lambda sources, solution: solution
    rough: bool = False  # as `SparseFactor` takes it


class Solution(NamedTuple):
    """The finite-element potentials of a unit current at each source."""

    potentials: np.ndarray  # (wavenumbers, unknowns, sources) in float32, which a node's ranks share
    at_sources: np.ndarray  # [x, :, y]: the gradient and the value of y's potential at x, summed over the wavenumbers


def solve_sources(
    space: Space, weights: np.ndarray, equations: Callable[[int], Equations], runtime: Runtime, kept: bool = True,
    store: StageStore | None = None, costs: np.ndarray | None = None,
) -> Solution:  # fmt: skip
    """Return the solution of the `equations` of each wavenumber, which have these `weights` and any `costs`.

    Unless the potentials are `kept`, they are empty. With a `store`, the run may stop between two waves of work.
    """
    ranks = runtime.ranks
    count = len(space.nodes)
    potentials = ranks.shared(np, (len(weights), space.dofs.N * kept, count), np.float32)
    at_sources = np.zeros((4 * count, count))
    at_once = max(_FEWEST_AT_ONCE, int(_SOLVED_AT_ONCE / space.dofs.N))
    all_probes = space.probes

    def factorised(number: int, solver: Solver) -> tuple[Equations, SparseFactor]:
        own = equations(number)
        return own._replace(matrix=None), solver.factorise_sparse(own.matrix, own.points, own.rough, runtime.xp)

    def solve(number: int, own: Equations, factor: SparseFactor, chunks: list[slice]) -> np.ndarray:
        probed = np.zeros_like(at_sources)
        probes = all_probes[:, own.unknowns]

        def use(sources: slice, solution: np.ndarray) -> None:
            solution = own.levelled(sources, solution)
            probed[:, sources] = weights[number] * (probes @ solution)
            if kept:
                potentials[number, own.unknowns, sources] = solution

        factor.solve_each(own.load, use, chunks)
        return probed

    def wavenumber(number: int) -> np.ndarray:
        return solve(number, *factorised(number, runtime.alone().solver), spans(count, at_once))

    def wavenumbers(wave: slice) -> None:
        with ranks.filling(potentials[wave], None if costs is None else costs[wave]) as own:
            probed = side_by_side(wavenumber, range(wave.start, wave.stop)[own])
        at_sources[...] += ranks.sum(sum(probed, np.zeros_like(at_sources)))

    the_only_factor = cache(partial(factorised, 0, runtime.solver))

    def sources(wave: slice) -> None:
        with ranks.filling(potentials[0].T[wave]) as own:
            own = slice(wave.start + own.start, wave.start + own.stop)
            chunks = spans(own, min(at_once, max(1, -(-length(own) // thread_count()))))
            probed = solve(0, *the_only_factor(), chunks)
        at_sources[...] += ranks.sum(probed)

    in_wave = _TASKS_IN_WAVE * ranks.size * ranks.largest(thread_count())[0] if store else len(weights) * count
    if space.planar:
        waves = [partial(wavenumbers, wave) for wave in spans(len(weights), in_wave)]
    else:
        waves = [partial(sources, wave) for wave in spans(count, in_wave * at_once)]
    (store or StageStore()).repeat(f"potentials-by-{in_wave}", [potentials, at_sources], waves)
    return Solution(potentials, at_sources.reshape(count, 4, count))
