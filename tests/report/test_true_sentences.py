"""What the summaries say is so."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from support import read_sequence, reading_set, run

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.result import read_result
from hpc_erto.report.terminal import describe_summary

pytestmark = pytest.mark.long


def test_evaluate_compares_at_equal_time(fault, design):
    fault("evaluate-same-cost")
    found = hpc_erto.evaluate("job.toml", "wenner.csv")
    assert found["conventional"]["survey_seconds"] == found["survey_seconds"] == 252
    assert found["conventional"]["expected_error"] == pytest.approx(
        design("job.toml")["conventional"]["expected_error"], abs=0.002
    )


def test_between_boreholes_the_conventional_survey_fills_the_channels(fault, design):
    fault("crosshole-weak-conventional")
    zigzag = hpc_erto.evaluate("job.toml", "zigzag.csv")
    summary = design("job.toml", instrument__reciprocals=0.0, design__injections=zigzag["injections"])
    assert summary["conventional_by_array"]["cross-hole zigzag"]["measurements"] > 9 * zigzag["injections"]
    assert summary["conventional"]["expected_error"] <= zigzag["expected_error"]


def test_and_a_share_of_the_volume_is_trusted(fault, design):
    fault("crosshole-weak-conventional")
    summary = design("job.toml")
    result = read_result(summary["folder"])
    x, y, depth = ((edges[1:] + edges[:-1]) / 2 for edges in (result.cell_x, result.cell_y, result.cell_depth))
    between = result.error[np.ix_((depth > 2) & (depth < 13), (y > 0) & (y < 6), (x > 0) & (x < 6))]
    assert summary["trusted_depth"] is None
    assert summary["trusted_share"] == pytest.approx((between <= 0.7 / np.sqrt(2)).mean())
    assert f"trusted in {100 * summary['trusted_share']:.0f} % of the volume" in describe_summary(summary)


def test_health_names_wild_readings_and_says_when_it_cannot_judge(fault):
    fault("health-all-clear")
    assert list(json.loads(run("health", "job.toml", "data.csv", "--json").stdout)["failed"]) == ["8"]
    Path("data.csv").write_text(re.sub(r".*-9999.*\n", "", Path("data.csv").read_text()))
    said = run("health", "job.toml", "data.csv").stdout
    assert "nothing to judge" in said
    assert "has failed" not in said


def test_a_change_is_that_since_the_baseline_and_its_noise_is_the_cycles(fault):
    fault("adapt-summary-misleads")
    said = describe_summary(hpc_erto.adapt("job.toml", "base.csv", "wet.csv", "wet"))
    assert int(re.search(r"by up to (\S+) %", said)[1]) == pytest.approx(-50, abs=5)
    assert "all of it" not in said
    said = describe_summary(hpc_erto.adapt("job.toml", "base.csv", "noisy.csv", "noisy"))
    noise, chi_squared = map(float, re.search(r"noise of \S+ Ω \+ (\S+) %, at χ² = (\S+)\.", said).groups())
    measured = [np.loadtxt(name, delimiter=",", skiprows=1)[:, 4] for name in ("noisy.csv", "base.csv")]
    assert noise * chi_squared**0.5 == pytest.approx(100 * np.std(np.divide(*measured)), rel=0.15)


def test_adapts_table_has_the_surveys_that_it_names(fault):
    fault("adapt-table-names-wrong-survey")
    summary = hpc_erto.adapt("job.toml", "t0.dat", "t1.dat", "out", overrides={"output.report": False})
    assert summary["measurements"] == 273
    assert summary["conventional_by_array"]["wenner"]["measurements"] == 84


def test_a_running_sequence_stays_whatever_the_defaults(fault):
    fault("adapt-drops-running-sequence")
    assert not hpc_erto.adapt("job.toml", "base.csv", "new.csv", "o")["adaptation"]["sequence_changed"]
    running = np.loadtxt("base.csv", delimiter=",", skiprows=1)[:, :4].astype(int)
    assert reading_set(read_sequence(Path("o"))[0]) == reading_set(running)
    with pytest.raises(InputError, match=r"candidates\.arrays"):
        hpc_erto.adapt("job.toml", "base.csv", "new.csv", "other", overrides={"candidates.arrays": ["four-electrode"]})
