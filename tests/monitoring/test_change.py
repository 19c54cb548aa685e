"""What `adapt` and `health` find in a cycle: the change in the ground, and the faults of electrodes and readings."""

import json

import numpy as np
import pytest
from station import JOB, Station, dry, on, resistances, swapped, wet
from support import four_terms, read_sequence, run, write_cycle, write_job

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.result import read_result


def references(folder):
    table = np.loadtxt(folder / "references.csv", delimiter=",", skiprows=1)
    return table[:, :4].astype(int), table[:, 4], table[:, 5], table[:, 6] == 1


@pytest.mark.parametrize("factor", [1.0, 0.8, 1.2])
def test_a_uniform_change_or_none_leaves_the_sequence_and_blames_no_electrode(station, factor):
    before = (station.folder / "sequence.csv").read_bytes()
    found = station.adapt(factor * dry(), round(10 * factor), **{"monitoring.aim": True})
    assert found["changed"] is False
    assert found["uniform_change"] == pytest.approx(np.log(factor), abs=0.005)
    assert found["failed"] | found["failing"] == {}
    assert (station.folder / "sequence.csv").read_bytes() == before
    assert (station.folder / "exports/electre.txt").exists()


def test_a_local_change_is_told_from_a_uniform_one(station):
    found = station.adapt(1.2 * wet())
    result = read_result(station.folder)
    assert found["changed"] is True
    assert found["fitted"] is True
    assert found["uniform_change"] == pytest.approx(np.log(1.2), abs=0.02)
    assert found["largest_change"] == pytest.approx(np.log(0.5), rel=0.4)
    assert 4 < result.cell_x[np.unravel_index(result.change.argmin(), result.change.shape)[2]] + 0.5 < 7
    assert found["sequence_changed"] is False


@pytest.mark.long
def test_a_strong_change_is_not_taken_for_failing_electrodes(station):
    found = station.adapt(resistances({"x": [5.5, 11.5], "depth": [0.0, 1.0], "resistivity": 26.0}))
    assert found["changed"] is True
    assert found["failed"] | found["failing"] == {}
    assert found["largest_change"] == pytest.approx(np.log(0.2), rel=0.4)


def noisy(numbers, values):
    return np.where(on(numbers, 6, 15), values * np.random.default_rng(0).lognormal(0, 0.5, len(values)), values)


def silent(numbers, values):
    return np.where(on(numbers, 6, 15), np.nan, values)


@pytest.mark.long
@pytest.mark.parametrize("ground", [dry, wet])
@pytest.mark.parametrize("spoil", [noisy, silent])
def test_two_spoiled_electrodes_are_found_and_avoided(station, spoil, ground):
    found = station.adapt(ground(), spoil=spoil)
    assert sorted(found["failed"] | found["failing"]) == ["15", "6"]
    assert found["changed"] == (ground is wet)
    result = read_result(station.folder)
    lost = list(map(int, found["failed"]))
    assert lost and not np.isin(result.sequence.numbers, lost).any()
    assert np.median(np.bincount(result.sequence.commands)) >= 9  # broken chains outside the core are designed anew


@pytest.mark.long
@pytest.mark.parametrize("pair", [(1, 2), (5, 6), (9, 17)])
def test_swapped_take_outs_are_named_as_such(station, pair):
    found = station.adapt(swapped(wet(), *pair))
    assert found["failed"] == {str(n): f"it reads as if swapped with electrode {m}" for n, m in (pair, pair[::-1])}
    assert found["failing"] == {}
    assert found["changed"] is True


def test_bad_readings_are_named_and_are_no_change(station):
    def spoil(numbers, values):
        values[[10, 90]], values[[30, 150]], values[200] = -values[[10, 90]], np.nan, 3 * values[200]
        return values

    found = station.adapt(dry(), spoil=spoil)
    names = [" ".join(map(str, row)) for row in station.first]
    assert found["wrong_sign"] == [names[10], names[90]]
    assert found["missing"] == [names[30], names[150]]
    assert found["outliers"] == [names[200]]
    assert found["changed"] is False
    assert found["sequence_changed"] is False


def test_an_electrode_that_drops_some_readings_is_failing_and_its_file_is_not_partial(station):
    def spoil(numbers, values):
        return np.where(on(numbers, 10) & (np.arange(len(values)) % 2 == 0), np.nan, values)

    found = station.adapt(dry(), spoil=spoil)
    assert list(found["failing"]) == ["10"]
    assert found["sequence_changed"] is False


@pytest.mark.long
def test_an_instrument_that_still_runs_the_shorter_sequence_has_no_electrode_blamed(tmp_path):
    station = Station(tmp_path)
    longer = {"design.injections": 26}
    station.adapt(dry(), **longer)
    assert len(station.sequence) == 260
    write_cycle(station.latest, dry(), np.random.default_rng(0).permutation(station.first), 2)
    found = station.again(**longer)
    assert found["failed"] | found["failing"] == {}
    assert found["missing"] == []
    assert found["sequence_changed"] is False


@pytest.mark.parametrize(("factor", "cause"), [(-1.0, "opposite sign"), (1000.0, "units")])
def test_a_cycle_in_another_convention_is_refused(station, factor, cause):
    with pytest.raises(InputError, match=cause):
        station.adapt(factor * dry())


@pytest.mark.long
def test_nothing_is_concluded_from_a_cycle_that_no_ground_fits(station, caplog):
    found = station.adapt(dry(), spoil=lambda _, values: values * np.random.default_rng(0).lognormal(0, 1, len(values)))
    assert found["fitted"] is False
    assert found["changed"] is False
    assert found["failed"] == {}
    assert "no change in the ground fits" in caplog.text


@pytest.mark.long
def test_a_baseline_reading_of_the_wrong_sign_is_no_reference(tmp_path):
    station = Station(tmp_path)
    turned = np.arange(240) % 60 == 7
    write_cycle(station.baseline, dry(), station.first, 0, lambda _, values: np.where(turned, -values, values))
    found = station.adapt(dry())
    numbers, values, errors, measured = references(station.folder)
    assert found["baseline_outliers"] == (~measured).sum() == 4
    assert found["wrong_sign"] + found["outliers"] == []
    assert (np.abs(values / four_terms(dry(), numbers - 1) - 1) < 4 * errors).all()


@pytest.mark.long
def test_predicted_references_are_as_good_as_is_said(tmp_path):
    station = Station(tmp_path)
    station.adapt(dry(), **{"design.injections": 48})
    numbers, values, errors, measured = references(station.folder)
    again = np.loadtxt(write_cycle(tmp_path / "new.csv", dry(), numbers[~measured], 5), delimiter=",", skiprows=1)
    misses = np.abs(again[:, 4] / values[~measured] - 1) / errors[~measured]
    assert len(misses) == 240
    assert 0.9 < (misses < 2).mean() < 0.995
    assert np.median(errors[~measured]) < 0.03


def test_health_from_one_cycle(design, tmp_path):
    first = read_sequence(design(JOB | {"design": JOB["design"] | {"stable": False}})["folder"])[0]
    both_ways = np.vstack([first, first[:, [2, 3, 0, 1]]])
    data = write_cycle(tmp_path / "latest.csv", dry(), both_ways, 1, noisy)
    done = run("health", write_job(tmp_path / "job.toml", JOB), data, "--json")
    found = json.loads(done.stdout)
    assert sorted(found["failed"] | found["failing"]) == ["15", "6"]
    assert found["noise"]["b"] == pytest.approx(0.01, rel=0.4)
    np.savetxt(tmp_path / "rest.csv", first[(first != 3).all(axis=1)], "%d", ",", header="a,b,m,n", comments="")
    without = hpc_erto.evaluate(JOB | {"noise": found["noise"]}, tmp_path / "rest.csv")["expected_error"]
    assert found["loss_of_electrode"]["3"]["expected_error"] == pytest.approx(without, rel=1e-4)
    assert found["loss_of_cable"]["1"]["expected_error"] == pytest.approx(0.7)
