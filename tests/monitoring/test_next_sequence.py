"""The sequence that `adapt` publishes obeys the job, and changes only where there is a reason."""

import json

import crew
import numpy as np
import pytest
from station import AIMING, JOB, WET, Station, dry, on, wet
from support import QUIET, four_terms, line, merged, read_sequence, reading_set, run, running, write_cycle, write_job

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.result import read_result
from hpc_erto.job.reading import load_job
from hpc_erto.trial.models import simulated_resistances

TIMED = {"electrodes": JOB["electrodes"], "design": {"minutes": 1.2}, "instrument": {"model": "syscal"}} | QUIET


def among(numbers, others):
    theirs = reading_set(others)
    return sum(reading in theirs for reading in reading_set(numbers))


def test_an_electrode_that_the_job_lists_as_failed_is_left_out(station):
    found = station.adapt(dry(), **{"electrodes.failed": [12]})
    assert not on(station.sequence, 12).any()
    assert found["sequence_changed"] is True
    assert station.summary["injections"] == 24


def test_a_smaller_budget_keeps_measured_readings(station):
    station.adapt(dry(), **{"design.minutes": 0.5})
    assert station.summary["survey_seconds"] == 30
    assert among(station.sequence, station.first) == len(station.sequence) == 100


@pytest.mark.long
def test_a_new_limit_is_obeyed(station, caplog):
    assert read_sequence(station.folder)[1].max() > 300
    station.adapt(dry(), **{"candidates.max_geometric_factor": 300.0})
    assert read_sequence(station.folder)[1].max() < 303
    assert "beyond the job's limits" in caplog.text


@pytest.mark.long
def test_an_electrode_that_was_dead_in_the_baseline_too_is_replaced(tmp_path):
    def dead(numbers, values):
        return np.where(on(numbers, 12), np.nan, values)

    station = Station(tmp_path)
    write_cycle(station.baseline, dry(), station.first, 0, dead)
    assert list(station.adapt(dry(), spoil=dead)["failed"]) == ["12"]
    assert not on(station.sequence, 12).any()


@pytest.mark.long
@pytest.mark.parametrize("job", [TIMED, line(20, noise=JOB["noise"])], ids=["minutes", "readings"])
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_a_new_folder_gets_the_measured_sequence_and_its_figures(tmp_path, job, order):
    station = Station(tmp_path, job)
    rows = (
        np.unique(station.first, axis=0) if order == "sorted" else np.random.default_rng(0).permutation(station.first)
    )
    cycles = [write_cycle(tmp_path / f"{seed}.csv", dry(), rows, seed) for seed in (0, 1)]
    summary = hpc_erto.adapt(job, *cycles, tmp_path / "new")
    assert summary["adaptation"]["sequence_changed"] is False
    assert reading_set(read_sequence(tmp_path / "new")[0]) == reading_set(station.first)
    for key in ("survey_seconds", "noise", "relative_resolution", "expected_error"):
        assert summary[key] == pytest.approx(station.designed[key], rel=1e-4), key


@pytest.mark.long
def test_an_aimed_sequence_keeps_its_core_and_images_the_change_better(station):
    found = station.adapt(wet(), **AIMING)
    assert found["aimed"] is True
    assert station.summary["injections"] == 24
    assert among(station.sequence, station.first) >= found["core_readings"] == 120
    assert found["new_readings"] > 50
    there = JOB | {"target": {"boxes": [{key: WET[key] for key in ("x", "depth")}]}}
    now, before = (hpc_erto.evaluate(there, path)["expected_error"] for path in (station.folder, station.baseline))
    assert now < before
    core = read_result(station.folder).monitoring["core"]
    found = station.adapt(wet(), 2, **AIMING)
    assert found["changed"] is True
    assert found["failed"] | found["failing"] == {}
    assert read_result(station.folder).monitoring["core"] == core


@pytest.mark.long
def test_an_aimed_sequence_keeps_the_jobs_base(tmp_path):
    wenner = [[n, n + 3 * a, n + a, n + 2 * a] for a in (1, 5) for n in range(1, 21 - 3 * a, 2)]
    np.savetxt(tmp_path / "keep.csv", wenner, "%d", ",", header="a,b,m,n", comments="")
    station = Station(tmp_path, merged(JOB, {"design": {"base": {"file": str(tmp_path / "keep.csv")}}}))
    assert station.adapt(wet(), **AIMING)["changed"]
    assert among(wenner, station.sequence) == len(wenner)


@pytest.mark.long
def test_a_longer_baseline_holds_the_sequence_and_gives_better_references(tmp_path):
    errors = []
    for times in (None, 3.0):
        (tmp_path / str(times)).mkdir()
        station = Station(tmp_path / str(times), JOB | {"monitoring": {"baseline": times} if times else {}})
        if times:
            longer = read_sequence(station.folder / "baseline")[0]
            assert among(station.first, longer) == 240
            assert json.loads((station.folder / "baseline/summary.json").read_text())["injections"] == 72
            write_cycle(station.baseline, dry(), longer, 0)
        errors.append(station.adapt(dry(), **{"electrodes.failed": [12]})["reference_error"])
    assert errors[1] < errors[0]


def test_design_does_not_overwrite_an_adapted_folder_unasked(station):
    station.adapt(dry())
    with pytest.raises(InputError, match="--overwrite"):
        hpc_erto.design(JOB, station.folder)


@pytest.mark.long
def test_two_ranks_find_and_publish_what_one_does(station, installed, tmp_path):
    (tmp_path / "two").mkdir()
    other = installed.copied(tmp_path / "two")
    job = write_job(tmp_path / "job.toml", JOB | {"monitoring": {"aim": True}})
    (other.folder / "season/baseline.h5").unlink()
    for seed in (1, 2):  # the second has predicted references
        alone = station.adapt(wet(), seed, **AIMING)
        write_cycle(other.latest, wet(), other.sequence, seed)
        done = run("adapt", job, other.baseline, other.latest, "-o", other.folder, "--json", ranks=2)
        found = json.loads(done.stdout)["adaptation"]
        assert found["largest_change"] == pytest.approx(alone["largest_change"], rel=0.01 if seed == 1 else 0.3)
        assert found["new_readings"] == pytest.approx(alone["new_readings"], rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_any_job_is_obeyed_after_a_failure_and_a_change(seed, tmp_path):
    site = crew.random_job(seed, tmp_path)
    folder = tmp_path / "out"
    site.job.pop("roll_along", None)
    hpc_erto.design(site.job, folder)
    first = read_result(folder).sequence
    job = load_job(site.job)
    corner = site.points[:, 0].min() + np.ptp(site.points[:, 0]) * np.array([0.2, 0.6])
    wetter = load_job(merged(site.job, {"ground": {"blocks": [{"x": corner.tolist(), "resistivity": 50.0}]}}))
    with running() as runtime:
        tables = [simulated_resistances(job, each.ground, runtime, True) for each in (job, wetter)]
    lost = int(first.used[len(first.used) // 2]) + 1
    files = []
    for number, table in enumerate(tables):
        values = four_terms(table, first.arrays) * np.random.default_rng(number).normal(1, 0.01, len(first))
        rows = np.column_stack([first.numbers, values])[~on(first.numbers, lost) | (number == 0)]
        files.append(tmp_path / f"{number}.csv")
        np.savetxt(files[-1], rows, "%d,%d,%d,%d,%.8g", header="a,b,m,n,r", comments="")
    found = hpc_erto.adapt(site.job, *files, folder, overrides={"monitoring.aim": seed % 2 == 0})["adaptation"]
    assert list(found["failed"]) == [str(lost)]
    site.keys["failed"] = [*site.keys.get("failed", []), lost]
    result = read_result(folder)
    site.check_readings(result.sequence.numbers.tolist(), result.sequence.commands, site.points, site.remotes)
    assert result.summary["survey_seconds"] <= 60 * site.job["design"].get("minutes", np.inf)
    assert result.summary["measurements"] <= site.job["design"].get("measurements", np.inf)


@pytest.mark.long
def test_a_users_own_sequence_is_not_lengthened_by_a_job_without_a_budget(tmp_path):
    """Reciprocity packs these into fewer commands than they were measured in, which is no reason to add any."""
    own = np.array([[a, a + 1, m, m + 1] for a in range(1, 18) for m in range(a + 2, min(a + 8, 20))])
    own[::2] = own[::2, [2, 3, 0, 1]]
    job = {key: value for key, value in JOB.items() if key != "design"}
    cycles = [write_cycle(tmp_path / f"{seed}.csv", dry(), own, seed) for seed in (0, 1)]
    summary = hpc_erto.adapt(job, *cycles, tmp_path / "new")
    assert summary["adaptation"]["sequence_changed"] is False
    assert reading_set(read_sequence(tmp_path / "new")[0]) == reading_set(own)
