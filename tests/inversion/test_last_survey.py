"""Designing from the last survey: its image is the ground, and its noise and prior the job's."""

import numpy as np
import pytest
from exact_grounds import contact
from support import four_terms, line, merged, run
from surveys import usual_arrays, write_data

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.result import read_result
from hpc_erto.job.reading import load_job

COUNT = 14
POSITIONS = np.outer(np.arange(COUNT), [1.0, 0, 0])
CONTACT = 20 * contact(POSITIONS, 0.0, 6.0 + 1e-9, 10.0)
JOB = line(COUNT, design={"measurements": 40, "objective": "error"})


def unified(path, positions, table):
    numbers = usual_arrays(len(positions))
    values = four_terms(table, numbers - 1) * np.random.default_rng(0).normal(1, 0.04, len(numbers))
    electrodes = [f"{x} {y} {z}" for x, y, z in positions]
    readings = [f"{a} {b} {m} {n} {r}" for (a, b, m, n), r in zip(numbers, values, strict=True)]
    path.write_text(
        "\n".join([str(len(positions)), "# x y z", *electrodes, str(len(numbers)), "# a b m n r", *readings])
    )
    return path


def test_the_design_is_that_for_the_image_its_noise_and_its_prior(design, tmp_path):
    data = write_data(tmp_path / "last.csv", CONTACT, usual_arrays(COUNT), (0.0, 0.05))
    image = hpc_erto.invert(JOB, data, tmp_path / "image")
    summary = design(JOB, ground__survey=str(data))
    assert summary["noise"] == pytest.approx(image["noise"])
    assert summary["prior"] == image["prior"] == summary["last_survey"]["prior"]
    noisy = merged(JOB, {"noise": {"a": 0.5, "b": 0.02}, "prior": image["prior"]})
    from_survey, by_hand, uniform = (
        read_result(design(merged(noisy, {"ground": ground}))["folder"]).resolution_comprehensive
        for ground in ({"survey": str(data)}, {"resistivity_file": str(tmp_path / "image/model.csv")}, {})
    )
    assert np.abs(from_survey - by_hand).max() < 0.1 * np.abs(from_survey - uniform).max()


def test_the_jobs_own_noise_and_deviation_stay(design, tmp_path):
    data = write_data(tmp_path / "last.csv", CONTACT, usual_arrays(COUNT), (0.0, 0.05))
    summary = design(JOB, ground__survey=str(data), noise__b=0.01, prior__deviation=0.7)
    assert summary["noise"]["b"] == 0.01
    assert summary["prior"]["deviation"] == 0.7
    assert summary["last_survey"]["noise"]["b"] > 0.03


@pytest.mark.long
def test_a_reconnaissance_on_other_electrodes_serves_scenarios(design, tmp_path):
    wide = 1.5 * POSITIONS - [3.2, 0, 0]
    data = unified(tmp_path / "wide.ohm", wide, 20 * contact(wide, 0.0, 5.8 + 1e-9, 10.0))
    scenarios = [{"name": "as it was"}, {"name": "wet", "ground": {"layers": [{"thickness": 0.5, "resistivity": 5.0}]}}]
    summary = design(merged(JOB, {"ground": {"survey": str(data)}, "noise": {"a": 0.5}}) | {"scenarios": scenarios})
    near_the_surface = read_result(summary["folder"]).resolution_comprehensive[1:4, 0]
    assert near_the_surface[:, -5:-1].mean() > 1.2 * near_the_surface[:, 1:5].mean()
    assert len({figures["expected_error"] for figures in summary["scenarios"].values()}) == 2
    with pytest.raises(InputError, match="nowhere near"):
        design(JOB, ground__survey=str(unified(tmp_path / "far.ohm", wide + np.array([900, 0, 0]), CONTACT)))


def test_data_that_fit_no_image_are_refused(design, tmp_path):
    def shuffled(values):
        return np.sign(values) * np.random.default_rng(0).permutation(np.abs(values))

    with pytest.raises(InputError, match="no image fits"):
        design(JOB, ground__survey=str(write_data(tmp_path / "last.csv", CONTACT, usual_arrays(COUNT), spoil=shuffled)))


@pytest.mark.long
def test_init_writes_that_job_from_a_file_with_data(tmp_path):
    data = unified(tmp_path / "last.ohm", POSITIONS, CONTACT)
    assert run("init", tmp_path / "job.toml", "--from", data).returncode == 0
    job = load_job(tmp_path / "job.toml")
    assert job.ground.survey == data
    assert job.noise is None
    summary = hpc_erto.design(tmp_path / "job.toml", tmp_path / "result")
    assert summary["noise"]["b"] == pytest.approx(0.04, rel=0.3)
    assert "the image of ground.survey" in (tmp_path / "result/report.html").read_text()
