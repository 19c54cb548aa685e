import numpy as np
import pytest
from support import (
    all_candidates,
    dense_resolution,
    engine_for,
    grid,
    jacobian,
    line,
    merged,
    plain_scoring,
    running,
    sherman_morrison_gain,
)

from hpc_erto.compute.kernels.pool import Steps
from hpc_erto.compute.kernels.tables import BANNED, Scoring
from hpc_erto.search.tables.normals import DesignNormals

CASES = {
    "odd electrodes, even cells": grid(5, 3),
    "even electrodes, odd cells": grid(6, 2, electrodes={"grid": {"nx": 6, "ny": 2, "dx": 1.0, "dy": 1.0}}),
    "odd electrodes, odd cells": grid(5, 3, model={"padding": 0.5}),
    "even electrodes, even cells": grid(4, 4, model={"padding": 0.5}, candidates={"set": "complete"}),
    "no symmetry": grid(5, 3, design={"symmetry": False}),
    "line with poles": line(9, candidates={"arrays": ["four-electrode", "pole-dipole", "pole-pole"]}),
}
CASES = {name: job | {"design": job["design"] | {"measurements": 10}} for name, job in CASES.items()}


@pytest.mark.parametrize("name", CASES)
def test_scores_equal_sherman_morrison(xp, name):
    with engine_for(CASES[name], xp) as (study, engine):
        symmetry = study.scenario.model.symmetry
        damping = study.problem.constraint.damping
        assert symmetry.order == {"no symmetry": 1, "line with poles": 2}.get(name, 4)
        everything = all_candidates(study)
        rows = dict(
            zip(map(tuple, everything), jacobian(study.scenario.model.cells, study.response, everything), strict=True)
        )

        def rows_of(arrays):
            return np.array([rows[tuple(array)] for array in symmetry.expand(arrays)])

        comprehensive = dense_resolution(np.array(list(rows.values())), damping)
        assert study.problem.comprehensive == pytest.approx(comprehensive, abs=1e-8)
        chosen = study.problem.shard.arrays()[0][::17]
        engine.factorise(chosen)
        engine.build_tables()
        arrays, scores = engine.top(plain_scoring(study), 10**6, chosen)
        assert len(symmetry.expand(arrays)) + len(symmetry.expand(chosen)) == len(everything)
        on_planes = np.flatnonzero(symmetry.images(arrays) < symmetry.order)[:15]
        for i in {*range(0, len(arrays), len(arrays) // 25), *on_planes}:
            added = rows_of(arrays[i : i + 1])
            gain = sherman_morrison_gain(rows_of(chosen), added, damping, study.problem.weights)
            assert abs(scores[i] - gain / len(added)) < 1e-8 * scores[0]


@pytest.mark.parametrize("name", ["odd electrodes, odd cells", "no symmetry", "line with poles"])
def test_pool_steps_take_the_best_and_equal_fresh_factorisations(xp, name):
    """Six arrays join, six leave, and some join while there is room. Electrode 3 is barred, and odd ones are new."""
    with engine_for(merged(CASES[name], {"noise": {"a": 0.01, "b": 0.02}}), xp) as (study, engine):
        groups = study.problem.shard.arrays()[0]
        design = groups[::9]
        quality = engine.factorise(design)
        engine.build_tables()
        status = np.arange(study.candidates.space.layout.count + 2) % 2
        status[3] = BANNED
        scoring = Scoring(status, 0.5 ** np.arange(5), 1.0)
        outsiders, _ = engine.top(scoring, 10**6, design)
        pool = engine.pooled(np.vstack([design, outsiders]))
        size = int(engine.symmetry.images(design).sum())
        steps = Steps(np.repeat([True, False, True], 6), np.repeat([10**6, 0, size + 1], 6), np.full(18, -np.inf))
        picks, sizes, gains = pool.flips(len(design), size, scoring, steps, engine.work)
        assert 3 not in outsiders
        assert picks[0] == len(design)
        assert 12 <= len(picks) < 18
        for count in range(1, len(picks) + 1):
            chosen = pool.chosen(len(design), picks[:count])
            assert sizes[count - 1] == engine.symmetry.images(chosen).sum()
            assert quality + gains[count - 1] == pytest.approx(engine.factorise(chosen), abs=1e-9)
        engine.factorise(full := pool.chosen(len(design), picks[:6]))
        engine.build_tables()
        weakest = (engine.losses(full) / engine.symmetry.images(full)).min()
        assert (gains[5] - gains[6]) / (sizes[5] - sizes[6]) == pytest.approx(weakest, rel=1e-6)


def test_a_kept_sum_gives_the_digits_of_a_new_one_whatever_came_before(monkeypatch):
    monkeypatch.setattr("hpc_erto.search.tables.normals._PART", 8)
    with engine_for(CASES["odd electrodes, odd cells"]) as (study, engine):
        groups = study.problem.shard.arrays()[0][:40]
        kept = DesignNormals(engine.sensitivities)
        designs = [(groups[:count], 1.0) for count in (5, 8, 20, 37, 20)] + [(groups[1:], 1.0), (groups[1:], 3.0)]
        for arrays, repeats in designs:
            for block in range(engine.blocks):
                amounts = repeats * engine.symmetry.images(arrays)
                normal = kept.of(arrays, amounts, block)
                rows = engine.sensitivities.rows(arrays, block, amounts)
                assert (normal == DesignNormals(engine.sensitivities).of(arrays, amounts, block)).all()
                assert np.tril(normal) == pytest.approx(np.tril(rows.T @ rows), abs=1e-12 * normal.max())
                normal[:] = np.nan  # as a factorisation overwrites it


@pytest.mark.parametrize("damping", [1e-2, 1e-4, 2.5e-6])
@pytest.mark.parametrize("name", ["odd electrodes, odd cells", "no symmetry", "line with poles"])
def test_updated_tables_give_the_scores_of_new_ones(xp, name, damping):
    with engine_for(merged(CASES[name], {"model": {"damping": damping}}), xp) as (study, engine):
        groups = np.random.default_rng(0).permutation(study.problem.shard.arrays()[0])
        designs = [groups[2 * step : 4 * step] for step in range(20)]  # four join, and two leave

        def scores(design, anew):
            engine._tabled = None if anew else engine._tabled
            engine.factorise(design)
            engine.build_tables()
            return engine.top(plain_scoring(study), 10**6, design)[1], 1 + engine._updates

        chained = [scores(design, False) for design in designs]
        for design, (updated, _) in zip(designs, chained, strict=True):
            assert np.abs(scores(design, True)[0] - updated).max() < 1e-8 * updated[0]
        if damping == 1e-2:
            assert [length for _, length in chained] == [*range(1, 17), *range(1, 5)]


def test_gains_under_a_roughness_are_real_changes():
    job = grid(5, 3, model={"constraint": "roughness"}, design={"measurements": 10})
    with engine_for(job) as (study, engine), running() as runtime:
        symmetry = study.scenario.model.symmetry
        chosen = study.problem.shard.arrays()[0][::9]
        engine.factorise(chosen)
        engine.build_tables()
        arrays, scores = engine.top(plain_scoring(study), 3, chosen)
        before = study.relative(study.resolution(symmetry.expand(chosen), runtime))
        for array, score in zip(arrays, scores * symmetry.images(arrays), strict=True):
            after = study.relative(study.resolution(symmetry.expand(np.vstack([chosen, array])), runtime))
            assert score == pytest.approx(after - before, rel=1e-4)
