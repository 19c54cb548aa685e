"""New coordinates change K and ρa, and never what was measured. Numbers that change are said."""

import numpy as np
import pytest
from support import FAULTS, line, site_of

from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.registry import read_survey
from hpc_erto.job.reading import load_job
from hpc_erto.site.data import measured

STALE = FAULTS / "electrodes-keeps-stale-rhoa"


def first_values(path):
    return {name: column[0] for name, column in read_survey(path).values.items()}


def test_a_new_spacing_keeps_the_resistances(tmp_path):
    source = FAULTS / "spacing-changes-resistance/line.csv"
    out = tmp_path / "out.csv"
    notes = export(source, "csv", out, ExportOptions(spacing=5))["notes"]
    assert first_values(out) == pytest.approx({"r": 10, "rhoa": 314.16, "i": 0.1, "err": 0.001}, rel=1e-4)
    assert "resistances stay" in " ".join(notes)


def test_new_coordinates_renew_the_factors(tmp_path):
    notes = export(STALE / "line.ohm", "unified", tmp_path / "out", ExportOptions(electrodes=STALE / "true.csv"))[
        "notes"
    ]
    assert first_values(tmp_path / "out") == pytest.approx({"r": 10, "k": 18.850, "rhoa": 188.50}, rel=1e-4)
    assert "new coordinates" in " ".join(notes)


@pytest.fixture
def only_apparent(tmp_path):
    """A Wenner reading of 10 Ω at a nominal 1 m."""
    (tmp_path / "in.ohm").write_text(f"4\n# x z\n0 0\n1 0\n2 0\n3 0\n1\n# a b m n rhoa\n1 4 2 3 {20 * np.pi}\n")
    return tmp_path / "in.ohm"


@pytest.mark.parametrize("options", [ExportOptions(spacing=3), ExportOptions(electrodes=STALE / "true.csv")])
@pytest.mark.parametrize("name", ["e4d", "resipy"])
def test_resistances_come_from_the_coordinates_that_they_were_recorded_with(tmp_path, only_apparent, options, name):
    export(only_apparent, name, tmp_path / "out", options)
    assert first_values(tmp_path / "out")["r"] == pytest.approx(10)


def test_and_so_they_do_on_a_jobs_electrodes(only_apparent):
    job = line(spacing=3.0, data={"match": "number"})
    matched = measured(read_survey(only_apparent), only_apparent, load_job(job), site_of(job).matcher)
    assert matched.values["r"] == pytest.approx([10])


def test_numbers_that_start_anew_are_said_and_listed(tmp_path):
    figures = export(FAULTS / "syscal-takeouts-renumbered/part.csv", "csv", tmp_path / "out.csv", ExportOptions())
    assert "start anew from 1 at x = 48" in " ".join(figures["notes"])
    assert read_survey(tmp_path / "out_wiring.csv").positions[:, 0].tolist() == list(range(48, 64, 2))
