"""`adapt` and `health`, on cycles simulated from a linear model of the ground."""

import json
import shutil

import numpy as np
import pytest
from support import commands, ground_of, line, read_sequence, reading_set, response_of, run, write_cycle, write_job

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.result import read_result

JOB = commands(line(20, noise={"a": 0.001, "b": 0.01}, candidates={"set": "complete"}), 24, model="syscal")


@pytest.fixture(scope="module")
def installation(tmp_path_factory):
    """The first design, and pole-pole resistances before and after a patch at x = 4 to 7 has become wetter."""
    folder = tmp_path_factory.mktemp("first")
    hpc_erto.design(JOB, folder)
    site, response = response_of(JOB)
    x, _, depth = ground_of(site).cells.centres.T
    wet = np.flatnonzero((x > 4) & (x < 7) & (depth > 0.6) & (depth < 2))
    return folder, response.resistances, response.resistances - 0.4 * sum(map(response.sensitivities, wet))


@pytest.fixture
def site(installation, tmp_path):
    class Site:
        folder = shutil.copytree(installation[0], tmp_path / "sequence")
        first = read_sequence(folder)[0]
        dry, wet = installation[1:]
        baseline = write_cycle(tmp_path / "baseline.csv", dry, first, 0)
        latest = tmp_path / "latest.csv"

        def adapt(self, table, seed=1, spoil=None, **overrides):
            write_cycle(self.latest, table, read_sequence(self.folder)[0], seed, spoil)
            return hpc_erto.adapt(JOB, self.baseline, self.latest, self.folder, overrides=overrides)["adaptation"]

    return Site()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_without_a_change_the_sequence_stays_and_no_electrode_is_blamed(site, seed):
    before = (site.folder / "sequence.csv").read_bytes()
    found = site.adapt(site.dry, seed)
    assert found["changed"] is False
    assert found["failed"] == {}
    assert found["failing"] == {}
    assert (site.folder / "sequence.csv").read_bytes() == before
    assert (site.folder / "exports/electre.txt").exists()


def test_a_change_is_found_followed_and_given_references(site):
    found = site.adapt(site.wet, **{"output.report": True})
    result = read_result(site.folder)
    assert found["changed"] is True
    assert found["failed"] == {}
    assert result.summary["injections"] == 24
    assert 4 < result.cell_x[np.unravel_index(result.change.argmin(), result.change.shape)[2]] + 0.5 < 7
    assert (site.folder / "figures/change.png").exists()
    kept = [reading for reading in reading_set(result.sequence.numbers) if reading in reading_set(site.first)]
    assert len(kept) >= found["core_readings"] == pytest.approx(0.5 * len(site.first), rel=0.1)
    aimed = JOB | {"target": {"boxes": [{"x": [4.0, 7.0], "depth": [0.6, 2.0]}]}}
    now, before = (hpc_erto.evaluate(aimed, path)["relative_resolution"] for path in (site.folder, site.baseline))
    assert now > before
    table = np.loadtxt(site.folder / "references.csv", delimiter=",", skiprows=1)
    new = table[table[:, 6] == 0]
    a, b, m, n = new[:, :4].astype(int).T - 1
    misses = np.log(new[:, 4] / (site.dry[a, m] - site.dry[a, n] - site.dry[b, m] + site.dry[b, n])) / new[:, 5]
    assert len(new) == found["new_readings"] > 50
    assert np.sqrt(np.mean(misses**2)) < 1.5
    core = result.monitoring["core"]
    assert site.adapt(site.wet, 2)["changed"]
    assert read_result(site.folder).monitoring["core"] == core


def noisy(numbers, values):
    bad = np.isin(numbers, [6, 15]).any(axis=1)
    return np.where(bad, values * np.random.default_rng(0).lognormal(0, 0.5, len(values)), values)


def silent(numbers, values):
    return np.where(np.isin(numbers, [6, 15]).any(axis=1), np.nan, values)


@pytest.mark.long
@pytest.mark.parametrize("ground", ["dry", "wet"])
@pytest.mark.parametrize("spoil", [noisy, silent])
def test_two_spoiled_electrodes_are_found_and_avoided(site, spoil, ground):
    found = site.adapt(getattr(site, ground), spoil=spoil)
    assert sorted(found["failed"] | found["failing"]) == ["15", "6"]
    assert (found["changed"]) == (ground == "wet")
    result, lost = read_result(site.folder), list(map(int, found["failed"]))
    assert lost and not np.isin(result.sequence.numbers, lost).any()
    assert np.median(np.bincount(result.sequence.commands)) >= 9  # broken chains outside the core are designed anew


@pytest.mark.parametrize("share", [0.0, 0.5, 0.97])
def test_a_partial_file_leaves_the_last_good_sequence(site, tmp_path, share):
    def contents():
        return {path: path.read_bytes() for path in site.folder.rglob("*") if path.is_file()}

    before, text = contents(), write_cycle(site.latest, site.wet, site.first, 1).read_text()
    site.latest.write_text(text[: int(share * len(text))])
    with pytest.raises(InputError, match="latest"):
        hpc_erto.adapt(JOB, site.baseline, site.latest, site.folder)
    if share == 0.5:
        done = run("adapt", write_job(tmp_path / "job.toml", JOB), site.baseline, site.latest, "-o", site.folder)
        assert done.returncode == 2
        assert "Traceback" not in done.stderr
    assert contents() == before


def test_health_from_one_cycle(site, design, tmp_path):
    first = read_sequence(design(JOB | {"design": JOB["design"] | {"stable": False}})["folder"])[0]
    both_ways = np.vstack([first, first[:, [2, 3, 0, 1]]])
    data = write_cycle(site.latest, site.dry, both_ways, 1, noisy)
    done = run("health", write_job(tmp_path / "job.toml", JOB), data, "--json")
    found = json.loads(done.stdout)
    assert sorted(found["failed"] | found["failing"]) == ["15", "6"]
    assert found["noise"]["b"] == pytest.approx(0.01, rel=0.4)
    np.savetxt(tmp_path / "rest.csv", first[(first != 3).all(axis=1)], "%d", ",", header="a,b,m,n", comments="")
    without = hpc_erto.evaluate(JOB | {"noise": found["noise"]}, tmp_path / "rest.csv")["expected_error"]
    assert found["loss_of_electrode"]["3"]["expected_error"] == pytest.approx(without, rel=1e-4)
    assert found["loss_of_cable"]["1"]["expected_error"] == pytest.approx(0.7)


@pytest.mark.long
@pytest.mark.parametrize("budget", ["commands", "readings"])
def test_a_new_folder_starts_from_the_measured_sequence(site, design, tmp_path, budget):
    job = JOB if budget == "commands" else line(20, noise=JOB["noise"])
    first = site.first if budget == "commands" else read_sequence(design(job)["folder"])[0]
    cycles = [write_cycle(tmp_path / f"{seed}.csv", site.dry, first, seed) for seed in (0, 1)]
    assert not hpc_erto.adapt(job, *cycles, tmp_path / "new")["adaptation"]["sequence_changed"]
    assert reading_set(read_sequence(tmp_path / "new")[0]) == reading_set(first)
    write_cycle(cycles[1], site.wet, first, 1)
    summary = hpc_erto.adapt(job, *cycles, tmp_path / "other")
    assert summary["adaptation"]["changed"] is True
    assert summary["measurements"] == pytest.approx(len(first), abs=5)


@pytest.mark.long
def test_a_strong_change_is_not_taken_for_failing_electrodes(site):
    soaked = {"blocks": [{"x": [5.5, 11.5], "depth": [0.0, 1.0], "resistivity": 20.0}]}
    found = site.adapt(response_of(JOB | {"ground": soaked})[1].resistances)
    assert found["changed"] is True
    assert found["failed"] == {}
    assert found["failing"] == {}
    assert found["largest_change"] == pytest.approx(np.log(0.2), rel=0.4)
