"""The comprehensive resolution Rc and the search's subspace: exact from listed candidates, or from a sample."""

import numpy as np

from hpc_erto.candidates.sampling import Draws
from hpc_erto.candidates.shard import Shard
from hpc_erto.candidates.space import Candidates
from hpc_erto.compute.arrays import Array, to_device
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.constraint import objective_weights
from hpc_erto.estimation.damping import automatic_damping
from hpc_erto.estimation.jacobian import ListedSensitivities, PairSensitivities
from hpc_erto.estimation.normal import normal_matrices
from hpc_erto.estimation.problem import ListedProblem, Model, Problem, SampledProblem
from hpc_erto.estimation.sampled.factors import FactoredSensitivities
from hpc_erto.estimation.sampled.sample import Sample, SampledResolution, draw_sample, estimate, sampled_normal
from hpc_erto.estimation.sampled.sketch import Sketch
from hpc_erto.estimation.sampled.subspace_iteration import leading_directions, leading_rough_directions
from hpc_erto.estimation.subspace import Truncation, exact_directions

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


def _exact(
    candidates: Candidates, tables: ListedSensitivities, model: Model, subspace: Truncation | None, runtime: Runtime
) -> ListedProblem:
    shard = candidates.share
    inner, outer = tables
    assert isinstance(shard, Shard)

    def analyse() -> list[Array]:
        with runtime.stage("comprehensive"):
            kept = runtime.store.keep("normal", lambda: normal_matrices(inner, shard, runtime))
            normals = [to_device(runtime.xp, normal) for normal in kept]
            damping = model.damping
            if model.lowest is not None:
                damping = automatic_damping(normals, model.constraint(1.0), model.lowest, runtime)
            constraint = model.constraint(damping)
            found = [np.array(damping), constraint.resolution(normals, runtime)]
        if subspace:
            with runtime.stage("subspace"):
                given = model.symmetry.leaders(candidates.kept)
                found += exact_directions(inner, normals, constraint, given, subspace.tolerance(damping, True), runtime)
        return found

    damping, comprehensive, *directions = runtime.store.keep("comprehensive", analyse)
    directions = [to_device(runtime.xp, basis) for basis in directions]
    constraint = model.constraint(float(damping))
    weights = objective_weights(model.cell_weights, comprehensive)
    return ListedProblem(
        candidates.count, constraint, comprehensive, weights, model.prior, inner.noise, directions, inner, outer, shard
    )


def _estimated(
    candidates: Candidates, factors: FactoredSensitivities, model: Model, subspace: Truncation | None, runtime: Runtime
) -> SampledProblem:
    draws = candidates.share
    guess = model.constraint(model.damping)
    assert isinstance(draws, Draws)

    def sample() -> list[Array]:
        return list(map(np.asarray, draw_sample(factors, draws, candidates.space.measurable, guess.damping, runtime)))

    def analyse() -> list[Array]:
        with runtime.stage("comprehensive"):
            arrays, weights, dimension = runtime.store.keep("sample", sample)
            drawn = Sample(arrays, weights, float(dimension))
            rc = estimate(factors, drawn, guess, model.lowest, runtime)
        found = [np.array(rc.damping), rc.resolution, rc.from_half]
        if subspace:
            with runtime.stage("subspace"):
                tolerance = subspace.tolerance(rc.damping, False)
                if isinstance(rc.normal, Sketch) and tolerance < _FINEST_IN_SKETCH:
                    rc = rc._replace(normal=sampled_normal(factors, drawn.arrays, drawn.weights, runtime))
                found += [basis[None] for basis in _directions(rc, factors, candidates.kept, model, tolerance, runtime)]
        return found

    damping, comprehensive, from_half, *directions = runtime.store.keep("comprehensive", analyse)
    directions = [to_device(runtime.xp, basis) for basis in directions]
    weights, other = (objective_weights(model.cell_weights, values) for values in (comprehensive, from_half))
    constraint = model.constraint(float(damping))
    return SampledProblem(
        candidates.count, constraint, comprehensive, weights, model.prior, factors.noise, directions, factors, other
    )


def _directions(
    rc: SampledResolution, factors: FactoredSensitivities, kept: np.ndarray, model: Model, tolerance: float,
    runtime: Runtime,
) -> list[Array]:  # fmt: skip
    """Return the subspace's bases for the sample and the `kept` arrays, which need not be candidates."""
    rank = _rank(rc, model, tolerance, runtime)
    if isinstance(rc.normal, Sketch):
        rc.normal.add(kept)
        return [rc.normal.leading_directions(min(rank, rc.normal.rows))]
    normal = sampled_normal(factors, kept, np.ones(len(kept)), runtime)
    normal += rc.normal
    normal = dense.mirrored(normal)
    if model.roughness:
        return leading_rough_directions(normal, model.constraint(rc.damping).matrix, rank, runtime)
    return [leading_directions(normal, rank, runtime)]


def _rank(rc: SampledResolution, model: Model, tolerance: float, runtime: Runtime) -> int:
    """Return the directions to keep. The trace of R at a damping is about the number of eigenvalues above it."""
    if tolerance == 0:
        return model.cells.count
    if tolerance == 1:
        dimension = rc.resolution.sum()
    elif isinstance(rc.normal, Sketch):
        damping = tolerance * rc.damping * (1 - rc.resolution.sum() / rc.normal.rows)
        dimension = rc.normal.dimension(rc.normal.factor(damping), damping)
    else:
        dimension = model.constraint(tolerance * rc.damping).resolution([rc.normal], runtime).sum()
    return min(model.cells.count, 16 * round((RANK_PER_DIMENSION * dimension + SPARE_DIRECTIONS) / 16))
