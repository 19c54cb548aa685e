import json

import numpy as np
import pytest
from support import grid, line, run, running, script, write_job
from surveys import write_data

from hpc_erto import InputError
from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.result import read_result
from hpc_erto.job.reading import load_job
from hpc_erto.trial.measures import image_measures, paired
from hpc_erto.trial.models import measured, simulated_resistances
from hpc_erto.trial.simulation import image_trial

TRIAL = {"blocks": [{"x": [4.0, 7.0], "depth": [0.3, 1.5], "resistivity": 500.0}], "noise_b": 0.01}
MEASURES = ("log_misfit", "correlation", "structural_similarity", "model_rms", "log_error")


def trial(job, folder, tmp_path, **options):
    done = run("trial", write_job(tmp_path / "job.toml", job), folder, "--json", **options)
    return json.loads(done.stdout) if done.returncode == 0 else done.stderr


def test_measures():
    true = np.full((12, 1, 20), 10.0)
    true[3:6, :, 8:12] = 100.0
    assert image_measures(true, true) == pytest.approx(
        {"log_misfit": 0, "correlation": 1, "structural_similarity": 1, "model_rms": 0}
    )
    assert image_measures(true, 10 * true)["log_misfit"] == pytest.approx(1)
    assert image_measures(true, 1000 / true)["structural_similarity"] < -0.8


@pytest.mark.long
def test_trial_recovers_a_block_without_pygimli(design, tmp_path):
    job = line(12, design={"measurements": 60}) | {"trial": TRIAL}
    folder = design(job)["folder"]
    figures = trial(job, folder, tmp_path, program=script("import sys; sys.modules['pygimli'] = None"))
    for survey in ("conventional", "designed"):
        assert figures[survey]["readings"] == 60
        assert figures[survey]["correlation"] > 0.8
    assert "Imaging trial" in (folder / "report.html").read_text()
    assert "other electrodes" in trial(line(13) | {"trial": TRIAL}, folder, tmp_path)


def test_it_inverts_as_invert_does(design, image, tmp_path):
    job = line(12, design={"measurements": 60}, noise={"b": 0.01}) | {"trial": TRIAL}
    result = read_result(design(job)["folder"])
    loaded = load_job(job)
    with running(np) as runtime:
        recovered = image_trial(loaded, loaded.trial, result, runtime).grids["designed"]
        table = simulated_resistances(loaded, loaded.trial, runtime)
    values = measured(result.sequence, table, NoiseModel(0.0, 0.01), [1, 0]).values["r"]
    model = image(job, write_data(tmp_path / "data.csv", table, result.sequence.numbers, spoil=lambda _: values))[
        "model"
    ]
    shown = model["resistivity"][(model["x"] > -0.9) & (model["x"] < 11.9)]
    assert recovered.ravel() == pytest.approx(shown, rel=1e-4)
    with pytest.raises(InputError, match="remove iterations and norm"):
        load_job(job, {"trial.norm": "l2", "trial.iterations": 3})


@pytest.mark.long
def test_a_grid_on_two_ranks(design, tmp_path):
    job = grid(5, 3, design={"measurements": 80}) | {
        "trial": {"blocks": [{"x": [1.0, 3.0], "y": [0.0, 2.0], "depth": [0.0, 1.0], "resistivity": 20.0}]}
    }
    assert trial(job, design(job)["folder"], tmp_path, ranks=2)["designed"]["correlation"] > 0.7


def test_paired_differences_have_students_interval():
    theirs = [dict.fromkeys(MEASURES, x) for x in (5, 9, 1)]
    ours = [run | {"correlation": run["correlation"] + step} for run, step in zip(theirs, (1, 2, 3), strict=True)]
    half = 4.3027 / 3**0.5
    assert paired(ours, theirs)["correlation"] == pytest.approx(
        {"mean": 2, "low": 2 - half, "high": 2 + half}, abs=1e-4
    )


@pytest.mark.long
def test_more_data_give_a_better_image_of_random_models(design, tmp_path):
    job = line(16) | {"trial": {"models": 4, "noise_b": 0.02}}
    errors = []
    for measurements in (20, 60, 200):
        figures = trial(job, design(job, design__measurements=measurements)["folder"], tmp_path)
        difference = figures["designed"]["log_error"] - figures["conventional"]["log_error"]
        assert figures["differences"]["log_error"]["mean"] == pytest.approx(difference)
        errors.append(figures["designed"]["log_error"])
    assert errors[2] < errors[1] < errors[0]
