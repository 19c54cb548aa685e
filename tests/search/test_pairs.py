"""The route without tables, against dense textbook algebra."""

import numpy as np
import pytest
from support import (
    all_candidates,
    commands,
    dense_resolution,
    four_terms,
    grid,
    jacobian,
    line,
    pair_engine_for,
    plain_scoring,
    read_sequence,
    reading_set,
    sherman_morrison_gain,
)

import hpc_erto
from hpc_erto.formats.result import read_result
from hpc_erto.search.pairs import engine as pair_engine
from hpc_erto.search.pairs import reach
from hpc_erto.search.pairs.chains import ChainRules
from hpc_erto.search.pairs.scans import Lot, ScanSizes
from hpc_erto.survey.arrays import canonical

NOISE = {"noise": {"a": 0.01, "b": 0.02}}
COMPLETE = grid(6, 3, candidates={"set": "complete"}) | NOISE
POLES = line(10, candidates={"arrays": ["four-electrode", "pole-dipole", "pole-pole"]}) | NOISE
WHOLE = ScanSizes(walks=12, links=4, scans=12, electrodes=100)


def weighted_rows(study, arrays):
    weights = 0.01 / (0.02 + 0.01 / np.abs(four_terms(study.response.resistances, arrays)))
    return jacobian(study.scenario.model.cells, study.response, arrays) * weights[:, None]


@pytest.mark.parametrize("chained", [True, False])
@pytest.mark.parametrize("job", [COMPLETE, POLES])
def test_a_commands_gains_equal_sherman_morrison(xp, job, chained):
    with pair_engine_for(job, xp=xp) as (study, engine):
        everything = all_candidates(study)
        weights = study.problem.weights
        design = everything[:: len(everything) // 40]
        engine.factorise(design[5:])
        quality = engine.factorise(design[:-3])  # five join and three leave
        design, removed = design[:-3], design[:4]
        assert quality == pytest.approx(weights @ dense_resolution(weighted_rows(study, design), 0.001), abs=1e-8)
        lot = Lot(np.arange(0, len(engine.sampler.dipoles), 14), 100)
        (_, freed, loss), (_, added, _) = (
            engine.scans(commands, plain_scoring(study)).results([lot], ChainRules(4, chained, 2), WHOLE)[0]
            for commands in ([removed], [])
        )
        rest = weighted_rows(study, design[4:])
        assert loss == pytest.approx(sherman_morrison_gain(rest, weighted_rows(study, removed), 0.001, weights))
        assert engine.command_losses([design[4:6], removed])[1] == pytest.approx(loss, rel=0.02)
        proposals = freed + added
        for number, proposal in enumerate(proposals):
            before = rest if number < len(freed) else weighted_rows(study, design)
            expected = sherman_morrison_gain(before, weighted_rows(study, proposal.arrays), 0.001, weights)
            assert proposal.gains.sum() == pytest.approx(expected, rel=1e-6)
            assert set(map(tuple, canonical(proposal.arrays))) <= set(map(tuple, everything))
        assert sum(len(proposal.arrays) == 4 for proposal in proposals) > len(lot.dipoles)


def test_a_scan_finds_its_dipoles_best_array():
    with pair_engine_for(COMPLETE) as (study, engine):
        everything = all_candidates(study)
        design = everything[::200]
        engine.factorise(design)
        scans = engine.scans([], plain_scoring(study))
        [(_, [proposal], _)] = scans.results([Lot(np.array([1]), 1)], ChainRules(1, True, 1), WHOLE)
        own = everything[(everything[:, :2] == engine.sampler.dipoles[1]).all(axis=1)]
        before = weighted_rows(study, design)
        gains = [
            sherman_morrison_gain(before, [row], 0.001, study.problem.weights) for row in weighted_rows(study, own)
        ]
        assert proposal.gains[0] == pytest.approx(max(gains), rel=1e-6)


def test_float32_drifts_little(monkeypatch):
    monkeypatch.setattr(pair_engine, "_SINGLE_PRECISION_FROM", 0)
    with pair_engine_for(COMPLETE) as (study, engine):
        everything = np.random.default_rng(0).permutation(all_candidates(study))
        for step in range(52):  # 10 join and 5 leave
            design = everything[5 * step : 10 * step]
            quality = engine.factorise(design)
        assert engine.scorers.own[0]._s.dtype == np.float32
        rows = weighted_rows(study, design)
        weights = study.problem.weights
        assert quality == pytest.approx(weights @ dense_resolution(rows, 0.001), abs=1e-5)
        for proposal in engine.explore(WHOLE, plain_scoring(study), ChainRules(4, True, 2)):
            expected = sherman_morrison_gain(rows, weighted_rows(study, proposal.arrays), 0.001, weights)
            assert proposal.gains.sum() == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("damping", [1e-3, 1e-7])
def test_a_design_that_is_emptied_again_and_again_keeps_its_digits(damping):
    with pair_engine_for(line(14, model={"damping": damping})) as (study, engine):
        everything = np.random.default_rng(0).permutation(all_candidates(study))
        for step in range(40):
            design = everything[step // 4 * 30 :][: step % 4 * 10]
            quality = engine.factorise(design)
            rows = jacobian(study.scenario.model.cells, study.response, design)
            assert quality == pytest.approx(study.problem.weights @ dense_resolution(rows, damping), abs=1e-4)


@pytest.mark.parametrize(
    "instrument", [{"model": "syscal"}, {"model": "abem"}, {"model": "supersting"}, {"channels": 1}]
)
@pytest.mark.parametrize("arrays", [["four-electrode"], ["pole-dipole"], ["pole-pole", "pole-dipole"]])
def test_commands_keep_to_the_instrument_and_repeat_no_reading(design, instrument, arrays):
    summary = design(commands(line(14, candidates={"arrays": arrays}), 12, **instrument))
    readings = reading_set(read_sequence(summary["folder"])[0])
    assert summary["injections"] == 12
    assert summary["engine"] == "pairs"
    assert len(set(map(str, readings))) == len(readings) > 0.8 * 12 * min(summary["channels"], 10)
    assert summary["relative_resolution"] > summary["conventional"]["relative_resolution"]


def test_exchange_of_commands_gains(design):
    job = commands(line(24), 16, model="syscal")
    assert design(job)["relative_resolution"] > design(job, design__method="greedy")["relative_resolution"] + 0.003


@pytest.mark.long
@pytest.mark.parametrize("budget", [{"injections": 14}, {"measurements": 70}, {"relative_resolution": 0.5}])
def test_every_goal_at_once_on_a_sample(design, as_if_large, tmp_path, budget):
    (tmp_path / "kept.csv").write_text("a,b,m,n\n8,9,10,12\n8,9,12,13\n7,11,8,9\n")
    options = {"electrode_penalty": 1.0, "max_electrodes": 13, "base": {"file": str(tmp_path / "kept.csv")}}
    job = line(
        20, model={"constraint": "roughness", "damping": "auto", "layers": 9}, electrodes={"failed": [11]},
        instrument={"channels": 5}, target={"boxes": [{"x": [7.0, 13.0], "depth": [0.0, 2.0]}]},
    ) | NOISE | {"design": budget | options}  # fmt: skip
    summary = design(job)
    numbers = read_sequence(summary["folder"])[0]
    ((key, wanted),) = budget.items()
    assert summary["engine"] == "pairs"
    assert summary["electrodes_used"] <= 13
    assert 11 not in numbers
    assert wanted <= summary[key] < 1.05 * wanted
    assert all(reading in reading_set(numbers) for reading in ([[8, 9], [10, 12]], [[8, 9], [12, 13]]))
    assert read_result(summary["folder"]).resolution_comprehensive[-1].mean() == pytest.approx(0.05, abs=2e-3)
    assert summary["relative_resolution"] > summary["conventional"]["relative_resolution"]


@pytest.mark.parametrize("name", ["inline", "restricted", "extended", "complete"])
def test_single_readings_by_scans_are_as_good_as_by_tables(design, request, name):
    job = grid(8, 3, candidates={"set": name}, design={"measurements": 150})
    by_tables = design(job)
    with request.getfixturevalue("monkeypatch").context() as patch:
        patch.setattr("hpc_erto.planning.algorithms.LARGEST_TABLES", 0)
        by_scans = design(job)
    assert by_tables["engine"] == "tables"
    assert by_scans["engine"] == "pairs"
    assert by_scans["measurements"] == 150
    assert by_scans["relative_resolution"] > 0.99 * by_tables["relative_resolution"]


def test_a_reach_that_the_product_picks_is_stated_and_can_be_overridden(design, monkeypatch):
    monkeypatch.setattr(reach, "ALL_PAIRS", 0)
    monkeypatch.setattr(reach, "_PER_ELECTRODE", 5)
    job = commands(line(24), 10, model="syscal")
    near = design(job)
    far = design(job, design__search_reach=float("inf"))
    assert near["search_reach"] == 6
    assert hpc_erto.plan(job)["search_reach"] == 6
    assert (far["search_reach"]) is None
    assert near["candidates"] == far["candidates"]
    assert near["relative_resolution"] < far["relative_resolution"]
