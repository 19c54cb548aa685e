"""The comprehensive resolution Rc and the search's subspace: exact from listed candidates, or from a sample."""

import numpy as np

from hpc_erto.candidates.sampling import Draws
from hpc_erto.candidates.shard import Shard
from hpc_erto.candidates.space import Candidates
from hpc_erto.linalg.solvers import Solver
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.resolution.constraint import Constraint, objective_weights
from hpc_erto.resolution.damping import automatic_damping
from hpc_erto.resolution.jacobian import ListedSensitivities, PairSensitivities
from hpc_erto.resolution.normal import normal_matrices
from hpc_erto.resolution.problem import ListedProblem, Model, Problem, SampledProblem
from hpc_erto.resolution.sampled.factors import FactoredSensitivities
from hpc_erto.resolution.sampled.sample import Sample, SampledResolution, add_arrays, draw_sample, estimate
from hpc_erto.resolution.sampled.sketch import Sketch
from hpc_erto.resolution.subspace import Truncation, exact_directions
from hpc_erto.resolution.subspace_iteration import leading_directions
from hpc_erto.runtime.runtime import Runtime

# Directions of a sampled subspace over the trace of Rc. Each costs time in proportion; at 0.65, S_r falls by 1.5 %.
RANK_PER_DIMENSION = 0.8
SPARE_DIRECTIONS = 128
_FINEST_IN_SKETCH = 0.05  # tolerance; a finer subspace needs more directions than a sketch has to spare


def comprehensive_resolution(
    candidates: Candidates,
    sensitivities: PairSensitivities,
    model: Model,
    subspace: Truncation | None,
    runtime: Runtime,
) -> Problem:
    """Return the design problem, which holds the resolution that all the candidates would give together.

        Rc = (A + λC)⁻¹ A      A = GᵀG, summed over every candidate

    This is Loke et al. 2014, equation 2, for their comprehensive set. With a `subspace`, the problem also holds the
    leading eigenvectors of A, in whose subspace the search works.
    """
    if isinstance(sensitivities, FactoredSensitivities):
        return _estimated(candidates, sensitivities, model, subspace, runtime)
    return _exact(candidates, sensitivities, model, subspace, runtime)


def _resolution(normal: np.ndarray, constraint: Constraint, runtime: Runtime) -> np.ndarray:
    """Return R_jj from a (blocks, columns, columns) A. Several blocks are dealt out, and a lone one is divided."""
    if len(normal) > 1:
        return constraint.resolution(runtime.solver, lambda block, rows: normal[block, rows].copy())
    divided = Triangle(runtime.ranks, normal.shape[1])
    divided.add_dense(normal[0])
    return constraint.divided_resolution(runtime.solver, divided)


def _exact(
    candidates: Candidates, tables: ListedSensitivities, model: Model, subspace: Truncation | None, runtime: Runtime
) -> ListedProblem:
    ranks, shard, (inner, outer) = runtime.ranks, candidates.share, tables
    assert isinstance(shard, Shard)

    def analyse() -> list[np.ndarray]:
        with runtime.stage("comprehensive"):
            (normal,) = runtime.store.keep("normal", lambda: [normal_matrices(ranks, inner, shard)])
            damping = model.damping
            if model.lowest is not None:
                damping = automatic_damping(ranks, normal, model.constraint(1.0), model.lowest)
            constraint = model.constraint(damping)
            resolution = _resolution(normal, constraint, runtime)
        found = [np.array(damping), resolution]
        if subspace:
            with runtime.stage("subspace"):
                kept = model.symmetry.leaders(candidates.kept)
                found += exact_directions(ranks, inner, normal, constraint, kept, subspace.tolerance(damping, True))
        ranks.release(normal)
        return found

    damping, comprehensive, *directions = runtime.store.keep("comprehensive", analyse)
    constraint, weights = model.constraint(float(damping)), objective_weights(model.cell_weights, comprehensive)
    return ListedProblem(
        candidates.count, constraint, comprehensive, weights, model.prior, inner.noise, directions, inner, outer, shard
    )


def _estimated(
    candidates: Candidates, factors: FactoredSensitivities, model: Model, subspace: Truncation | None, runtime: Runtime
) -> SampledProblem:
    ranks, draws, guess = runtime.ranks, candidates.share, model.constraint(model.damping)
    assert isinstance(draws, Draws)

    def sample() -> list[np.ndarray]:
        return list(map(np.asarray, draw_sample(ranks, factors, draws, candidates.space.measurable, guess.damping)))

    def analyse() -> list[np.ndarray]:
        with runtime.stage("comprehensive"):
            arrays, weights, dimension = runtime.store.keep("sample", sample)
            draws.release()
            drawn = Sample(arrays, weights, float(dimension))
            rc = estimate(factors, drawn, guess, model.lowest, runtime)
        found = [np.array(rc.damping), rc.resolution, rc.from_half]
        if subspace:
            with runtime.stage("subspace"):
                tolerance = subspace.tolerance(rc.damping, False)
                if isinstance(rc.normal, Sketch) and tolerance < _FINEST_IN_SKETCH:
                    rc.normal.release()
                    normal = Triangle(ranks, factors.cells)
                    add_arrays(normal, factors, drawn.arrays, drawn.weights)
                    rc = rc._replace(normal=normal)
                found += _directions(rc, factors, candidates.kept, model, tolerance, runtime)
        rc.normal.release()
        return found

    damping, comprehensive, from_half, *directions = runtime.store.keep("comprehensive", analyse)
    draws.release()
    weights, other = (objective_weights(model.cell_weights, values) for values in (comprehensive, from_half))
    constraint = model.constraint(float(damping))
    return SampledProblem(
        candidates.count, constraint, comprehensive, weights, model.prior, factors.noise, directions, factors, other
    )


def _directions(
    rc: SampledResolution, factors: FactoredSensitivities, kept: np.ndarray, model: Model, tolerance: float,
    runtime: Runtime,
) -> list[np.ndarray]:  # fmt: skip
    """Return the subspace's bases for the sample and the `kept` arrays, which need not be candidates."""
    rank = _rank(rc, model, tolerance, runtime.solver)
    if isinstance(rc.normal, Sketch):
        rc.normal.add(kept)
        return rc.normal.leading_directions(min(rank, rc.normal.rows))
    add_arrays(rc.normal, factors, kept)
    return leading_directions(runtime.ranks, rc.normal, model.constraint(rc.damping).matrix, rank)


def _rank(rc: SampledResolution, model: Model, tolerance: float, solver: Solver) -> int:
    """Return the directions to keep. The trace of R at a damping is about the number of eigenvalues above it."""
    if tolerance == 0:
        return model.cells.count
    if tolerance == 1:
        dimension = rc.resolution.sum()
    elif isinstance(rc.normal, Sketch):
        damped = rc.normal.factorised(tolerance * rc.damping * (1 - rc.resolution.sum() / rc.normal.rows))
        dimension = damped.dimension
        damped.release()
    else:
        dimension = model.constraint(tolerance * rc.damping).divided_resolution(solver, rc.normal.copy()).sum()
    return min(model.cells.count, 16 * round((RANK_PER_DIMENSION * dimension + SPARE_DIRECTIONS) / 16))
