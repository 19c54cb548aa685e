"""Stable designs keep their sign over exact grounds."""

import numpy as np
import pytest
from exact_grounds import contact, negative_shares
from support import commands, four_terms, from_file, grid, line, merged, read_sequence, response_of, run, write_job

import hpc_erto
from hpc_erto import InputError
from hpc_erto.candidates.stability import Stability
from hpc_erto.formats.result import read_result
from hpc_erto.physics.halfspace import transfer

COMPLETE = {"candidates": {"set": "complete"}, "noise": {"a": 0.001, "b": 0.02}}
HOLES = {"electrodes": {"boreholes": [{"x": 0, "count": 8}, {"x": 4, "count": 8}]}}


def negative_share(summary):
    result = read_result(summary["folder"])
    return np.mean(negative_shares(result.electrodes, result.sequence.arrays, result.sequence.values["k"]))


def test_the_rule_is_the_method_of_images():
    random = np.random.default_rng(0)
    places = np.pad(random.uniform(0, 5, (9, 2)), [(0, 0), (0, 1)])
    points = np.vstack([places, np.full((2, 3), np.inf)])
    stability = Stability.of(points, False, transfer(points)[0], 0.7)
    arrays = np.array([random.permutation(9)[:4] for _ in range(400)])
    signs = np.sign(four_terms(transfer(places)[0], arrays))
    keeps = np.ones(len(arrays), bool)
    for azimuth in np.pi * np.arange(8) / 8:
        for electrode, offset in enumerate(places[:, :2] @ [np.cos(azimuth), np.sin(azimuth)]):
            for contrast in (stability.contrast, 1 / stability.contrast):
                readings = four_terms(contact(places, azimuth, offset + 1e-9, contrast), arrays)
                keeps &= (signs * readings > 0) | (arrays != electrode).all(axis=1)
    assert 40 < keeps.sum() < 360
    assert stability.holds(arrays).tolist() == keeps.tolist()


@pytest.mark.long
@pytest.mark.parametrize("objective", ["resolution", "error"])
@pytest.mark.parametrize("engine", ["tables", "pairs"])
@pytest.mark.parametrize(("job", "most"), [(line(20), 0.0005), (grid(6, 4), 0.005)], ids=["line", "grid"])
def test_stable_designs_stay_positive(design, job, most, engine, objective):
    job = merged(job, COMPLETE | {"design": {"objective": objective}})
    job = commands(job, 12, channels=10) if engine == "pairs" else job
    stable, free = (design(job, design__stable=flag) for flag in (True, False))
    assert stable["engine"] == engine
    assert stable["unstable_readings"] == 0
    assert negative_share(stable) <= min(most, negative_share(free))
    if (most, engine, objective) != (0.0005, "pairs", "error"):  # which takes few unstable readings here, or none
        assert free["unstable_readings"] > 0
        assert negative_share(free) > most
    assert stable["candidates"] == free["candidates"]
    assert stable["mean_resolution_comprehensive"] == free["mean_resolution_comprehensive"]


@pytest.mark.long
@pytest.mark.parametrize("site", ["boreholes", "trunk"])
def test_fewer_readings_turn_negative_in_holes_and_round_a_trunk(design, tmp_path, site):
    job = line() | HOLES
    edges = [{"depth": [0.0, depth]} for depth in (2.3, 4.6, 6.4)]
    if site == "trunk":
        angles = 2 * np.pi * np.arange(24) / 24  # round a ring of 16, no design wants an unstable array
        job = from_file(tmp_path / "ring.csv", np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
        job = merged(job, {"ground": {"closed": True}, "design": {"objective": "error"}})
        edges = [{"x": [x, 2.0]} for x in (-0.5, 0.1, 0.6)]
    job = merged(job, {"candidates": {"set": "complete"}, "design": {"measurements": 200}})
    stable, free = (design(job, design__stable=flag) for flag in (True, False))
    assert stable["unstable_readings"] == 0 < free["unstable_readings"]
    designs = [read_result(summary["folder"]).sequence for summary in (stable, free)]
    negative = np.zeros(2)
    for edge, resistivity in ((edge, resistivity) for edge in edges for resistivity in (15.0, 700.0)):
        table = response_of(merged(job, {"ground": {"blocks": [edge | {"resistivity": resistivity}]}}))[1].resistances
        negative += [np.mean(four_terms(table, each.arrays) < 0) / 6 for each in designs]
    assert negative[0] <= min(0.005, negative[1] / 4)


@pytest.mark.parametrize(
    ("sections", "stable"),
    [({}, False), ({"instrument": {"model": "syscal"}}, True), ({"design": {"objective": "error"}}, True)],
)
def test_it_is_the_default_for_an_instrument_or_the_error(design, sections, stable):
    assert design(merged(line(10, design={"measurements": 30}), sections))["stable"] is stable


def test_a_default_gives_way_where_too_few_are_stable_and_a_stated_wish_does_not(design, caplog):
    job = line(11, candidates={"set": "complete"}, design={"objective": "error", "symmetry": False})
    every = hpc_erto.plan(job, overrides={"design.measurements": 1})["candidates"]
    summary = design(job, design__measurements=every)
    assert summary["measurements"] == every
    assert "too few candidates are stable" in caplog.text
    with pytest.raises(InputError, match=r"design\.stable = false"):
        design(job, design__measurements=every, design__stable=True)


def test_evaluate_warns_of_unstable_readings(design, tmp_path):
    job = merged(grid(6, 4), COMPLETE)
    summary = design(job)
    done = run("evaluate", write_job(tmp_path / "job.toml", job), summary["folder"])
    assert (
        f"{summary['unstable_readings']} of the {len(read_sequence(summary['folder'])[0])} readings are unstable"
        in done.stderr
    )
    assert summary["conventional"]["unstable_readings"] == 0


def test_the_bound_is_for_the_stable_candidates(design):
    job = merged(line(12, design={"measurements": 40, "bound": True}), COMPLETE)
    stable, free = (design(job, design__stable=flag) for flag in (True, False))
    assert "stable candidates" in stable["bound_note"]
    assert stable["relative_resolution"] <= stable["relative_resolution_bound"] < free["relative_resolution_bound"]
