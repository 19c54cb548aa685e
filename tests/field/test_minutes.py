"""A budget of time, the instrument's limits, calibration, electrodes' roles, and the job that `init` writes."""

import tomllib

import numpy as np
import pytest
from support import QUIET, commands, line, read_sequence, run, sequence_of, site_of

import hpc_erto
from hpc_erto import InputError
from hpc_erto.field.calibration import electrode_contacts, fit_timing
from hpc_erto.formats.inspection import inspect
from hpc_erto.formats.registry import read_survey
from hpc_erto.physics.halfspace import transfer


def timed(minutes, **instrument):
    return line(instrument={"model": "syscal", **instrument}) | {"design": {"minutes": minutes}}


@pytest.mark.parametrize("reciprocals", [0.0, 0.05])
def test_the_minutes_are_used_and_never_passed(design, reciprocals):
    summary = design(timed(2.0, seconds_per_injection=5.0, reciprocals=reciprocals))
    assert 0.8 * 120 <= summary["survey_seconds"] == 5 * summary["injections"] <= 120
    assert (summary["readings"] > summary["measurements"]) == bool(reciprocals)


@pytest.mark.parametrize(
    ("keys", "current"),
    [
        ({"contact_resistance": 10_000.0}, 800 / 20_000),
        ({"contact_resistance": 500.0}, (250 / 1000) ** 0.5),
        ({"contact_resistance": 10.0, "max_current": 0.3}, 0.3),
        ({"contact_resistance": 10.0}, 15 / (100 / (2 * np.pi))),
    ],
)
def test_the_current_is_held_by_voltage_power_current_or_the_receiver(keys, current):
    site = site_of(timed(1.0, smallest_voltage=1e-3, **keys))
    assert (site.scenarios[0].noise.current, site.scenarios[0].noise.model.a) == pytest.approx(
        (current, 1e-3 / current)
    )


def test_stacks_trade_time_for_noise():
    once, stacked = (site_of(timed(1.0, stacks=stacks, seconds_per_stack=2.0)) for stacks in (1, 4))
    assert stacked.scenarios[0].noise.model.a == pytest.approx(once.scenarios[0].noise.model.a / 2)
    assert once.goal.budget.injections == 20
    assert stacked.goal.budget.injections == 6


@pytest.mark.long
def test_a_poor_contact_carries_less_current(design, tmp_path):
    (tmp_path / "c.csv").write_text(
        "number,contact\n" + "".join(f"{n},{1e7 if n == 8 else 500}\n" for n in range(1, 17))
    )
    numbers = read_sequence(design(timed(1.5, contact_resistance=str(tmp_path / "c.csv")))["folder"])[0]
    usual = read_sequence(design(timed(1.5, contact_resistance=500.0))["folder"])[0]
    assert (numbers[:, :2] == 8).sum() < 0.5 * (usual[:, :2] == 8).sum()


def test_timing_is_fitted_through_pauses_and_idle_channels():
    used = np.tile([8, 8, 3, 6], 10)
    ends = np.cumsum(5.0 + 0.3 * used + 600 * (np.arange(40) == 17))
    injections = np.repeat(np.arange(40), used)
    numbers = np.column_stack([injections + 1, injections + 2, injections * 0 + 50, injections * 0 + 51])
    assert fit_timing(numbers, injections, ends[injections], 8) == pytest.approx((7.4, 0.3))


def test_contacts_are_told_from_the_sums_of_two():
    true = np.random.default_rng(0).uniform(200, 900, 12)
    true[4] = 30_000
    numbers = np.array([[a, a + step, 0, 0] for step in (1, 2) for a in range(1, 13 - step)])
    assert electrode_contacts(
        12, sequence_of(numbers, 12).arrays, true[numbers[:, :2] - 1].sum(axis=1)
    ) == pytest.approx(true, rel=0.1)


def earlier_survey(path):
    """A SuperSting's, of 7.5 s an injection at 50 mA, over 40 Ωm."""
    rows = []
    for n in range(12):
        points = ",".join(f"{2.0 * (n + place)},0,0" for place in (0, 3, 1, 2))
        clock = f"10:{int(7.5 * n) // 60:02}:{int(7.5 * n) % 60:02}"
        rows.append(f"{n},USER,20240501,{clock},{40 / (4 * np.pi)},0,50,40,LINE,{points},Cmd={n}\n")
    path.write_text("SuperSting\nRecords: 12\nUnit: meter\n" + "".join(rows))
    return path


@pytest.mark.long
def test_init_starts_from_an_earlier_survey(design, tmp_path):
    done = run("init", tmp_path / "job.toml", "--from", earlier_survey(tmp_path / "old.stg"), "--minutes", 2)
    assert done.returncode == 0, done.stderr
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert job["ground"]["resistivity"] == 40
    assert job["instrument"]["model"] == "supersting"
    summary = design(tmp_path / "job.toml")
    assert summary["seconds_per_injection"] == pytest.approx(7.5, abs=0.06)
    assert summary["electrodes"] == 15
    assert summary["injections"] == 16
    assert summary["current"] == pytest.approx(0.05)
    assert read_survey(summary["folder"] / "exports/supersting.cmd").commands.max() == 15


@pytest.mark.parametrize("budget", ["readings", "commands"])
def test_electrodes_for_current_only_or_potential_only(design, budget):
    job = line(electrodes={"current_only": [1, 5, 9], "potential_only": [2, 8, 16]}, candidates={"set": "complete"})
    job = commands(job, 12, model="syscal", reciprocals=0.1) if budget == "commands" else job
    folder = design(job, output__formats=["electre"])["folder"]
    for numbers in (read_sequence(folder)[0], read_survey(folder / "exports/electre.txt").numbers):
        assert not np.isin(numbers[:, 2:], [1, 5, 9]).any() and not np.isin(numbers[:, :2], [2, 8, 16]).any()
        assert np.isin([1, 2], numbers).all()


def test_separate_cables(design):
    grid = {"grid": {"nx": 8, "ny": 2}, "separate_cables": True}
    job = commands(QUIET | {"electrodes": grid, "design": {}, "candidates": {"set": "complete"}}, 8, model="syscal")
    cables = (read_sequence(design(job)["folder"])[0] - 1) // 8
    assert not (cables[:, :2, None] == cables[:, None, 2:]).any()


def test_a_budget_of_measurements_is_told_what_time_would_give(design):
    summary = design(line(instrument={"model": "syscal"}))
    assert summary["by_time"]["measurements"] == 10 * summary["injections"] > 2 * summary["measurements"]


def test_too_few_minutes(tmp_path):
    with pytest.raises(InputError, match="minutes"):
        hpc_erto.design(timed(0.01), tmp_path)


@pytest.mark.parametrize("swapped", [[], [3, 20]])
def test_inspect_points_at_swapped_take_outs(tmp_path, swapped):
    positions = np.array([[x, y, 0.0] for y in range(5) for x in range(6)])
    actual = positions.copy()
    actual[swapped] = actual[swapped[::-1]]
    table = 30 * transfer(actual)[0]
    random = np.random.default_rng(0)
    rows = [f"{a + 1} 0 {m + 1} 0 {table[a, m] * random.normal(1, 0.03)}" for a in range(30) for m in range(a)]
    points = [f"{x} {y} {z}" for x, y, z in positions]
    (tmp_path / "d.ohm").write_text("\n".join(["30", "# x y z", *points, str(len(rows)), "# a b m n r", *rows]))
    assert list(inspect(tmp_path / "d.ohm")["suspect_electrodes"]) == [str(place + 1) for place in swapped]
