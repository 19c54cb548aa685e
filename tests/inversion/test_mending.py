"""Faulty electrodes and readings of unequal worth."""

import numpy as np
import pytest
from exact_grounds import contact, layered
from support import four_terms
from surveys import typical, usual_arrays, write_data

from hpc_erto import InputError, NotFitted

COUNT = 24
LINE = {"electrodes": {"line": {"count": COUNT, "spacing": 1.0}}}
POSITIONS = np.outer(np.arange(COUNT), [1.0, 0, 0])
NUMBERS = usual_arrays(COUNT)
LAYERS = layered(POSITIONS, [300, 30], [1.2])
CONTACT = 30 * contact(POSITIONS, 0.0, 9.0 + 1e-9, 6.0)


def saved(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), "%.8g", ",", header=",".join(columns), comments="")
    return path


def test_swapped_take_outs_make_no_body(fault, image):
    fault("invert-swapped-pair")
    found = image("job.toml", "d.dat")
    assert list(found["suspects"]) == ["8", "9"]
    assert "swapped with electrode 9" in found["suspects"]["8"]
    assert found["resistivity"]["highest"] < 140
    assert found["readings"] == 273


@pytest.mark.parametrize(
    ("moved", "words"), [([3, 17], "swapped"), (list(range(12, 24)), "13 to 24 read as if their cable were reversed")]
)
def test_miswired_electrodes_are_put_in_their_places(image, tmp_path, moved, words):
    places = np.arange(COUNT + 2)
    places[moved] = moved[::-1]
    found = image(LINE, write_data(tmp_path / "data.csv", LAYERS[np.ix_(places, places)], NUMBERS))
    assert list(found["suspects"]) == [str(n + 1) for n in moved]
    assert all(words in reason for reason in found["suspects"].values())
    assert found["outliers"] <= 1
    assert typical(found["model"], x=(13, 20), z=(-0.7, 0)) == pytest.approx(300, rel=0.1)


@pytest.mark.long
def test_a_dead_electrode_is_named_and_left_out(image, tmp_path):
    dead = (NUMBERS == 15).any(axis=1)
    noise = np.random.default_rng(0).normal(0, 3, len(NUMBERS))
    found = image(LINE, write_data(tmp_path / "d.csv", CONTACT, NUMBERS, spoil=lambda r: np.where(dead, noise, r)))
    assert list(found["suspects"]) == ["15"]
    assert found["readings"] == (~dead).sum()
    assert typical(found["model"], x=(12, 17), z=(-2, 0)) == pytest.approx(180, rel=0.1)


def moved_by(shifts):
    return POSITIONS + np.outer(shifts, [1, 0, 0])


@pytest.mark.parametrize(
    ("ground", "resistivity"),
    [
        (lambda places: layered(places, [100, 100], [1.0]), 100),
        pytest.param(lambda places: 30 * contact(places, 0.0, 7.55, 6.0), 180, marks=pytest.mark.long),
    ],
    ids=["uniform", "contact"],
)
def test_a_misplaced_electrode_makes_no_body(image, tmp_path, ground, resistivity):
    table = ground(moved_by(0.4 * (np.arange(COUNT) == 14)))
    found = image(LINE, write_data(tmp_path / "data.csv", table, NUMBERS, (0.0, 0.01)))
    assert list(found["suspects"]) == ["15"]
    assert float(found["suspects"]["15"].split("stood ")[1].split()[0]) == pytest.approx(0.4, abs=0.05)
    near = (np.abs(found["model"]["x"] - 14) < 3) & (found["model"]["z"] > -1)
    assert found["model"]["resistivity"][near] == pytest.approx(resistivity, rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize(
    ("slid", "shift", "place", "contrast", "told"),
    [
        (range(10, 15), 0.3, 7.55, 6.0, True),
        (range(4, 6), 0.27, 11.55, 1 / 3, True),
        (range(15, 20), 0.22, 15.55, 6.0, False),
    ],
    ids=["beside a contact", "far from it", "across it"],
)
def test_neighbours_that_have_slid_make_no_body_beyond_its_error(image, tmp_path, slid, shift, place, contrast, told):
    table = 30 * contact(moved_by(shift * np.isin(np.arange(COUNT), slid)), 0.0, place, contrast)
    found = image(LINE, write_data(tmp_path / "data.csv", table, NUMBERS, (0.0, 0.01)))
    model = found["model"]
    model = model[(np.abs(model["x"] - place) > 1.2) & (np.abs(model["x"] - 11.5) < 11) & (model["z"] > -1)]
    misses = np.abs(np.log(model["resistivity"] / np.where(model["x"] > place, 30 * contrast, 30)))
    assert (misses < 2 * model["error"]).all()
    if told:
        assert list(found["suspects"]) == [str(number + 1) for number in slid]
        assert misses.max() < 0.2


@pytest.mark.long
@pytest.mark.parametrize(
    "ground",
    [
        lambda places: layered(places, [100, 100], [1.0]),
        lambda places: layered(places, [300, 30], [1.0]),
        lambda places: 30 * contact(places, 0.0, 7.55, 6.0),
    ],
    ids=["uniform", "layers", "contact"],
)
def test_a_line_whose_electrodes_are_mostly_far_off_does_not_fit(image, tmp_path, ground):
    table = ground(moved_by(np.resize([0.42, -0.42, 0, -0.4, 0.4], COUNT)))
    with pytest.raises(NotFitted, match="far off their places"):
        image(LINE, write_data(tmp_path / "data.csv", table, NUMBERS, (0.0, 0.01)))


def test_an_image_that_has_not_settled_does_not_fit(image, tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_erto.inversion.gauss_newton._MOST_ITERATIONS", 2)
    with pytest.raises(NotFitted, match="has not settled"):
        image(LINE | {"noise": {"b": 0.03}}, write_data(tmp_path / "data.csv", LAYERS, NUMBERS, (0.0, 0.01)))


@pytest.mark.long
def test_no_figure_depends_on_the_unit_of_length(fault, image):
    fault("small-spacing-hides-noise")
    metres, centimetres = (image(f"{name}.toml", f"{name}.csv") for name in ("m1", "cm2"))
    assert metres["noise"]["b"] == pytest.approx(0.03, rel=0.15)
    assert centimetres["noise"]["b"] == pytest.approx(metres["noise"]["b"], rel=0.01)
    assert centimetres["chi_squared"] == pytest.approx(metres["chi_squared"], rel=0.01)
    assert centimetres["trusted_depth"] == pytest.approx(0.02 * metres["trusted_depth"], rel=0.01)
    for name in ("m1", "cm2"):
        with pytest.raises(NotFitted) as raised:
            image(f"{name}.toml", f"{name}.csv", noise__b=0.01)
        assert raised.value.summary["chi_squared"] == pytest.approx(5.82, rel=0.03)


def misses(found, clean):
    return np.sqrt(np.mean((found["fit"]["modelled"] / clean - 1) ** 2))


@pytest.mark.long
def test_a_files_errors_weigh_its_readings(image, tmp_path):
    random = np.random.default_rng(0)
    clean = four_terms(CONTACT, NUMBERS - 1)
    errors = random.choice([0.01, 0.1], len(clean))
    columns = dict(zip("abmn", NUMBERS.T, strict=True)) | {"r": clean * random.normal(1, errors)}
    alike = image(LINE, saved(tmp_path / "alike.csv", **columns))
    weighed = image(LINE, saved(tmp_path / "weighed.csv", **columns, err=errors))
    assert misses(weighed, clean) < 0.7 * misses(alike, clean)


@pytest.mark.long
def test_readings_whose_reciprocals_disagree_count_for_less(image, tmp_path):
    random = np.random.default_rng(0)
    numbers = np.vstack([NUMBERS, NUMBERS[:, [2, 3, 0, 1]]])
    poor = np.tile(random.random(len(NUMBERS)) < 0.15, 2)
    values = four_terms(CONTACT, numbers - 1) * random.normal(1, np.where(poor, 0.15, 0.01))
    found = image(LINE, saved(tmp_path / "data.csv", **dict(zip("abmn", numbers.T, strict=True)), r=values))
    assert found["noise"]["b"] < 0.015
    assert found["outliers"] < 0.3 * poor.sum()


@pytest.mark.long
def test_several_files_are_inverted_together(image, tmp_path):
    whole = write_data(tmp_path / "whole.csv", CONTACT, NUMBERS)
    header, *rows = whole.read_text().splitlines()
    parts = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for path, own in zip(parts, (rows[:100], rows[100:]), strict=True):
        path.write_text("\n".join([header, *own]))
    assert image(LINE, parts)["model"]["resistivity"] == pytest.approx(image(LINE, whole)["model"]["resistivity"])
    with pytest.raises(InputError, match="twice"):
        image(LINE, [whole, whole])
