"""What the report says of other lengths of survey is what those surveys give."""

import numpy as np
import pytest
from support import commands, line

import hpc_erto
from hpc_erto.formats.result import read_result

NOISE = {"a": 0.001, "b": 0.02}


@pytest.fixture
def reported(design, monkeypatch):
    """Design with an outlook, and without the time that pictures and a trial take."""
    monkeypatch.setattr("hpc_erto.report.page.write_report", lambda *arguments: None)

    def run(job, **overrides):
        summary = design(job, output__report=True, output__trial=False, **overrides)
        return summary, read_result(summary["folder"])

    return run


def timed(minutes, **keys):
    job = line(20, noise=NOISE, instrument={"model": "syscal", "seconds_per_injection": 10.0} | keys)
    return job | {"design": {"minutes": minutes, "objective": "error"}}


def test_ten_more_minutes_buy_what_a_design_of_that_time_gives(design, reported):
    summary, _ = reported(timed(3))
    promised = summary["lengthened"]
    real = design(timed(13))
    assert promised["survey_seconds"] == real["survey_seconds"]
    gain = summary["expected_error"] - real["expected_error"]
    assert summary["expected_error"] - promised["expected_error"] == pytest.approx(gain, rel=0.15)


def test_a_shorter_survey_is_about_what_a_design_of_that_time_gives(design, reported):
    summary, result = reported(timed(8))
    seconds, _, error = result.outlook[3]
    loss = design(timed(seconds / 60))["expected_error"] - summary["expected_error"]
    assert error - summary["expected_error"] == pytest.approx(loss, rel=0.3)


@pytest.mark.long
def test_the_conventional_curve_has_the_surveys_of_longer_jobs(design, reported):
    _, result = reported(timed(2))
    seconds, _, error = result.outlook_conventional[result.outlook_conventional[:, 0] > 120][0]
    assert error == pytest.approx(design(timed(seconds / 60))["conventional"]["expected_error"], rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "job",
    [
        timed(3, reciprocals=0.2),
        line(instrument={"channels": 4}),
        line(design={"max_electrodes": 10}),
        line(design={"method": "compare-r"}),
        line(6, design={"measurements": 20}),
        commands(line(), 1, channels=4),
        line(21, candidates={"arrays": ["pole-pole"]}, instrument={"model": "das-1", "reciprocals": 0.3})
        | {"design": {"relative_resolution": 0.3}},
    ],
    ids=["reciprocals", "packed", "capped", "published", "running out", "one command", "joined by the schedule"],
)
def test_the_curves_rise_through_the_summarys_figures_and_leave_the_design_alone(design, reported, job):
    summary, result = reported(job)
    column, key, sign = (2, "expected_error", -1) if summary["objective"] == "error" else (1, "relative_resolution", 1)
    for curve, figures in ((result.outlook, summary), (result.outlook_conventional, summary["conventional"])):
        assert (np.diff(curve[:, 0]) > 0).all()
        assert (sign * np.diff(curve[:, column]) >= 0).all()
        assert np.interp(figures["survey_seconds"], curve[:, 0], curve[:, column]) == pytest.approx(figures[key])
    assert (summary["folder"] / "sequence.csv").read_bytes() == (design(job)["folder"] / "sequence.csv").read_bytes()


def test_a_capped_design_is_lengthened_on_its_own_electrodes(design, reported):
    summary, _ = reported(line(design={"measurements": 60, "max_electrodes": 8}))
    unused = sorted(set(range(1, 17)) - set(summary["electrodes_to_install"]))
    on_the_same = hpc_erto.plan(line(electrodes={"failed": unused}))["candidates"]
    assert summary["survey_seconds"] < summary["lengthened"]["survey_seconds"] <= 3 * on_the_same


@pytest.mark.long
def test_a_shortened_sequence_is_not_lengthened_beyond_the_time_of_all_of_it(design, reported):
    whole = design(timed(5))
    summary, _ = reported(timed(2) | {"candidates": {"file": str(whole["folder"] / "sequence.csv")}})
    assert summary.get("lengthened", summary)["survey_seconds"] <= whole["survey_seconds"]
