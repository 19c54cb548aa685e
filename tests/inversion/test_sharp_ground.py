"""Images of sharp contrasts, and what the user knows of the ground."""

import numpy as np
import pytest
from exact_grounds import excess, layered, two_layers
from scipy import sparse
from support import running
from surveys import typical, usual_arrays, write_data

from hpc_erto import InputError, NotFitted
from hpc_erto.compute.arrays import to_device
from hpc_erto.estimation.posterior import ByReadings, ByUnknowns
from hpc_erto.estimation.sharp_prior import SparsePrior

COUNT = 20
LINE = {"electrodes": {"line": {"count": COUNT, "spacing": 1.0}}}
POSITIONS = np.outer(np.arange(COUNT), [1.0, 0, 0])


def column(model, x):
    return model[np.abs(model["x"] - x) < 0.01]


def over_layers(tmp_path, *ground):
    return write_data(tmp_path / "data.csv", layered(POSITIONS, *ground), usual_arrays(COUNT), (0.0, 0.01))


def test_the_two_exact_grounds_agree():
    apart = ~np.eye(COUNT, dtype=bool)
    transformed = layered(POSITIONS, [1, 5, 5], [1.5, 1.0])[:-2, :-2]
    assert transformed[apart] == pytest.approx(two_layers(POSITIONS, 1.5, 5.0)[apart], rel=1e-5)


@pytest.mark.parametrize("form", [ByReadings, ByUnknowns])
def test_a_sparse_prior_gives_the_dense_estimate(xp, form):
    random = np.random.default_rng(0)
    differences = sparse.diags([1.0, -1.0], [0, 1], (399, 400), "csr")
    prior = SparsePrior(
        differences, random.uniform(1, 90, 399), np.full(400, 0.01), np.outer(np.arange(400), [1, 0, 0])
    )
    rows = random.standard_normal((300, 400)) / 30
    variances = random.uniform(0.01, 0.1, 300)
    data = random.standard_normal(300)
    covariance = np.linalg.inv(differences.T @ np.diag(prior.weights) @ differences + 0.01 * np.eye(400))
    system = rows @ covariance @ rows.T + np.diag(variances)
    with running(xp) as runtime:
        linear = form(to_device(xp, rows.T), prior, runtime)
        linear.weigh(variances)
        assert linear.estimate(data)[0] == pytest.approx(covariance @ rows.T @ np.linalg.solve(system, data), abs=1e-6)
        assert linear.precisions == pytest.approx(np.diag(np.linalg.inv(system)))
        draws = linear.draws()
    assert np.mean(draws * (system @ draws)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("ground", [([10, 1000], [1.39]), ([900, 15], [1.0])])
def test_layers_have_no_echoes_and_errors_that_cover_them(image, tmp_path, ground):
    found = image(LINE, over_layers(tmp_path, *ground))
    middle = column(found["model"], 9.5)
    true = np.where(-middle["z"] < ground[1][0], *ground[0])
    assert found["sharp"]
    assert excess(-middle["z"], np.log(middle["resistivity"]), *ground) < 0.6
    assert (np.abs(np.log(middle["resistivity"] / true)) < 2 * middle["error"]).all()


@pytest.mark.long
def test_a_conductive_bed_under_a_resistive_one_is_one_bed(fault, image):
    fault("false-bands")
    model = image("job.toml", "data.csv")["model"]
    for depth in (3.1, 4.4, 6.0, 9.0):
        assert typical(model, x=(16, 31), z=(-depth - 0.2, -depth + 0.2)) == pytest.approx(20, rel=0.12)


@pytest.mark.long
def test_the_trusted_depth_does_not_follow_the_estimated_prior(image, tmp_path):
    data = over_layers(tmp_path, [100, 110], [2.0])
    estimated = image(LINE, data)
    stated = image(LINE, data, prior__deviation=0.7)
    assert estimated["prior"]["deviation"] < 0.2
    assert estimated["trusted_depth"] == pytest.approx(stated["trusted_depth"], rel=1e-3)
    assert estimated["trusted_depth"] > 2


def test_stated_bedrock_is_not_scaled_with_its_cover(fault, image):
    fault("known-bedrock-rescaled")
    model = image("job.toml", "d.dat")["model"]
    assert typical(model, x=(15, 31), z=(-20, -9.6)) == pytest.approx(1000, rel=0.25)
    assert typical(model, x=(15, 31), z=(-6, 0)) == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("error", [0.0, 0.05])
def test_a_held_layer_settles_what_the_readings_cannot(image, tmp_path, error):
    """A thin conductor's readings tell only its thickness over its resistivity."""
    layers = [{"thickness": 1.5, "resistivity": 70.0}, {"thickness": 0.5, "resistivity": 10.0, "error": error}]
    found = image(LINE, over_layers(tmp_path, [100, 10, 300], [1.5, 0.5]), ground__layers=layers)
    (held,) = [cell for cell in column(found["model"], 9.5) if 1.5 < -cell["z"] < 1.7]
    assert typical(found["model"], x=(6, 13), z=(-1.2, 0)) == pytest.approx(100, rel=0.05)
    assert typical(found["model"], x=(6, 13), z=(-5, -2.4)) == pytest.approx(300, rel=0.2)
    assert held["error"] < 0.1


@pytest.mark.long
def test_a_wrongly_held_ground_does_not_fit(image, tmp_path):
    with pytest.raises(NotFitted):
        image(LINE, over_layers(tmp_path, [100, 10], [1.5]), ground__resistivity=100.0, ground__error=0.0)


@pytest.mark.parametrize("source", ["layers", "file"])
def test_a_log_shows_what_is_too_deep_for_the_readings(image, tmp_path, source):
    data = over_layers(tmp_path, [100, 400], [5.2])
    rows = [f"{depth};{100 if depth < 5.2 else 400}" for depth in np.arange(0.05, 9, 0.1).round(2)]
    (tmp_path / "log.csv").write_text("\n".join(["Depth (m);Resistivity (Ohm.m)", *rows]))
    layers = [{"thickness": 5.2, "resistivity": 100.0}, {"thickness": 4.0, "resistivity": 400.0}]
    log = {"x": 9.5, "error": 0.05} | {source: layers if source == "layers" else str(tmp_path / "log.csv")}
    without, logged = (image(LINE, data, ground__logs=logs) for logs in ([], [log]))
    assert column(without["model"], 9.5)["resistivity"][-1] < 250
    assert column(logged["model"], 9.5)["resistivity"][-1] == pytest.approx(400, rel=0.1)
    assert column(logged["model"], 9.5)["error"][-1] < 0.1
    assert logged["readings"] == len(logged["fit"]) == without["readings"]


@pytest.mark.parametrize(
    ("ground", "cause"),
    [
        ({"error": 0.1}, "needs the resistivity"),
        ({"logs": [{"x": 5.0}]}, "either layers or a file"),
        ({"logs": [{"x": 500.0, "layers": [{"thickness": 1.0, "resistivity": 9.0}]}]}, "passes through no cell"),
        ({"logs": [{"x": 5.0, "y": 30.0, "layers": [{"thickness": 1.0, "resistivity": 9.0}]}]}, "beside the line"),
    ],
)
def test_knowledge_that_cannot_be_used_is_refused(image, tmp_path, ground, cause):
    with pytest.raises(InputError, match=cause):
        image(LINE | {"ground": ground}, over_layers(tmp_path, [100, 10], [1.5]))
