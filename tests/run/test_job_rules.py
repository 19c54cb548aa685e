"""The job's rules hold in the base, the reciprocals and every position of a roll-along."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from support import FAULTS, commands, labelled, line, reading_set

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import read_result
from hpc_erto.run import pipeline
from hpc_erto.run.folder import RunFolder


def test_a_base_that_breaks_separate_cables_is_refused(design):
    with pytest.raises(InputError, match=r"reading 1 2 3 4 .* electrodes\.separate_cables"):
        design(FAULTS / "base-breaks-cables/job.toml")


def test_time_that_packed_reciprocals_free_is_spent(design):
    summary = design(FAULTS / "reciprocals-half-budget/job.toml")
    assert 0.95 * 720 <= summary["survey_seconds"] <= 720
    assert summary["readings"] == 2 * summary["measurements"]


def test_time_that_joined_pole_commands_free_is_spent(design):
    instrument = {"channels": 9, "chaining": "gaps", "seconds_per_injection": 5.0}
    job = line(candidates={"arrays": ["pole-dipole"]}, instrument=instrument)
    assert design(job | {"design": {"minutes": 3.0, "search_reach": 4.0}})["injections"] == 36


def test_minutes_beyond_the_candidates_end_with_a_note(design, caplog):
    summary = design(line(8, instrument={"model": "syscal"}) | {"design": {"minutes": 4.0}})
    assert summary["measurements"] == summary["candidates"]
    assert "candidates ran out" in caplog.text


@pytest.mark.long
def test_a_larger_budget_is_never_worse_under_a_cap(design):
    job = FAULTS / "cap-larger-budget-worse/job.toml"
    found = [design(job, design__injections=budget)["relative_resolution"] for budget in (8, 12, 14, 16, 18, 20, 24)]
    assert np.diff(found).min() > 0
    assert found[-2] >= 0.466


@pytest.mark.long
def test_an_electrode_that_moves_under_a_cap_keeps_its_commands_whole(design):
    job = line(
        electrodes={"remote_current": [-20.0, 0.0, 0.0], "current_only": [1, 2, 3]},
        candidates={"arrays": ["four-electrode", "pole-dipole"], "max_geometric_factor": 2000.0},
        design={"max_electrodes": 12},
    )
    assert design(commands(job, 22, model="syscal"))["injections"] == 22


def test_a_run_stopped_in_a_pilot_larger_than_its_budget_resumes_within_its_budget(design, tmp_path, monkeypatch):
    job = commands(line(14, design={"max_electrodes": 10}), 4, model="syscal")
    expected = design(job)
    pause = RunFolder.pause

    def stopping(folder, state):
        if len(set(state.commands)) > 4:
            signal.raise_signal(signal.SIGTERM)
        pause(folder, state)

    with monkeypatch.context() as patch, pytest.raises(hpc_erto.Interrupted):
        patch.setattr(RunFolder, "pause", stopping)
        hpc_erto.design(job, tmp_path / "out")
    resumed = hpc_erto.design(job, tmp_path / "out", resume=True)
    assert resumed["injections"] == expected["injections"] == 4
    assert resumed["relative_resolution"] > expected["relative_resolution"] - 0.002


def replacing_first(*numbers):
    def spoil(sequence):
        return replace(sequence, arrays=np.vstack([np.array(numbers) - 1, sequence.arrays[1:]]))

    return spoil


@pytest.mark.parametrize(
    ("spoil", "breach"),
    [
        (replacing_first(2, 3, 9, 4), "failed electrode"),
        (replacing_first(2, 3, 1, 4), "against its role"),
        (lambda sequence: sequence.followed_by(sequence.taking([0])), "more reciprocals|measured twice"),
        (lambda sequence: replace(sequence, values={"k": sequence.values["k"] * 1e4}), "limit on K"),
        (lambda sequence: replace(sequence, commands=sequence.commands // 2), "one injection"),
        (lambda sequence: replace(sequence, commands=np.arange(len(sequence))), "more than the budget"),
        (lambda sequence: sequence.taking_commands([0]), "of the base"),
    ],
)
def test_a_breach_is_an_error_and_never_a_file(tmp_path, monkeypatch, spoil, breach):
    schedule = pipeline.schedule
    monkeypatch.setattr(pipeline, "schedule", lambda *arguments: spoil(schedule(*arguments)))
    job = line(10, electrodes={"failed": [9], "current_only": [1]}, design={"base": {"dipole_dipole": 2}})
    with pytest.raises(InputError, match=breach):
        hpc_erto.design(commands(job, 8, model="syscal"), tmp_path)
    assert list(tmp_path.glob("*.csv")) == []


def rolled_factors(folder, remote_step):
    """K of each row of roll_along_sequence.csv, with the remote at x = 70 moved so far for each position."""
    x = np.loadtxt(folder / "roll_along_electrodes.csv", delimiter=",", skiprows=1)[:, 1]
    a, b, m, n, position = np.loadtxt(folder / "roll_along_sequence.csv", int, delimiter=",", skiprows=1).T
    a, b, m, n = (np.where(end, x[end - 1], 70 + remote_step * (position - 1)) for end in (a, b, m, n))
    return 2 * np.pi / (1 / abs(a - m) - 1 / abs(a - n) - 1 / abs(b - m) + 1 / abs(b - n))


def test_a_remote_that_stays_behind_keeps_every_position_within_the_limit(design, caplog):
    factors = rolled_factors(design(FAULTS / "roll-along-remote/job.toml")["folder"], 0)
    assert 0 < factors.min() <= factors.max() <= 1000
    assert "roll_along.remotes_move" in caplog.text


def test_a_remote_that_moves_keeps_every_reading(design):
    summary = design(FAULTS / "roll-along-remote/job.toml", roll_along__remotes_move=True)
    factors = rolled_factors(summary["folder"], 16).reshape(3, 60)
    assert np.sort(factors[2]) == pytest.approx(np.sort(factors[0]))
    table = np.genfromtxt(summary["folder"] / "roll_along_positions.csv", delimiter=",", names=True)
    assert table["remote_current_x"].tolist() == [70, 86, 102]


def test_each_position_has_a_file_in_the_cables_addresses(design, tmp_path):
    (tmp_path / "addresses.csv").write_text("number,address\n" + "".join(f"{n},{40 - n}\n" for n in range(1, 17)))
    job = line(design={"base": {"dipole_dipole": 3}}, roll_along={"positions": 3, "shift": 4})
    job = commands(job, 20, model="syscal", addresses=str(tmp_path / "addresses.csv"))
    summary = design(job, output__formats=["electre"])
    folder = summary["folder"]
    places = []
    export(folder, "electre", tmp_path / "later.txt", ExportOptions())
    for position in (1, 2, 3):
        file = folder / f"exports/electre_position_{position}.txt"
        assert file.read_bytes() == (tmp_path / f"later_position_{position}.txt").read_bytes()
        places += (40 - np.array(labelled(read_survey(file)), int) + 4 * (position - 1)).tolist()
    whole = np.loadtxt(folder / "roll_along_sequence.csv", int, delimiter=",", skiprows=1)[:, :4]
    assert reading_set(places) == reading_set(whole)
    assert len(set(map(str, reading_set(places)))) == len(places) < 3 * summary["readings"]
    injections = sum(spread.sequence.injections for spread in read_result(folder).spreads)
    assert summary["roll_along"]["survey_seconds"] == 3 * injections <= 3 * 60
