"""An inversion's folder drawn and exported again, and the page of a survey's data."""

import meshio
import numpy as np
import pytest
from exact_grounds import two_layers
from matplotlib.image import imread
from support import four_terms, grid, run
from surveys import any_arrays, read_model, usual_arrays, write_data

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.image import read_image
from hpc_erto.formats.inspection import inspect
from hpc_erto.report.data_page import write_data_page
from hpc_erto.report.image_export import export_image
from hpc_erto.report.image_page import View
from hpc_erto.report.page import rebuild
from hpc_erto.report.terminal import describe_survey

POSITIONS = np.outer(np.arange(12), [1.0, 0, 0])
LAYERS = 100 * two_layers(POSITIONS, 1.0, 0.2)


@pytest.fixture
def section(tmp_path):
    job = {"electrodes": {"line": {"count": 12}}, "output": {"report": False}}
    hpc_erto.invert(job, write_data(tmp_path / "data.csv", LAYERS, usual_arrays(12)), tmp_path / "image")
    return tmp_path / "image"


def test_a_section_is_drawn_again_and_fades(section, tmp_path):
    assert "The image fits" in rebuild([section], None).read_text()
    assert (section / "model.csv").exists()
    export_image(section, "png", tmp_path / "flat.png", View((1e4, 1e5)), False)
    pixels = imread(tmp_path / "flat.png")
    blues = pixels[:, pixels.shape[1] // 2, 1][pixels[:, pixels.shape[1] // 2, 2] > pixels[:, pixels.shape[1] // 2, 1]]
    assert blues[3] < 0.05  # the scale's lowest colour has no green
    assert blues[-4] > 0.5
    export_image(section, "csv", tmp_path / "all.csv", View(), False)
    assert (tmp_path / "all.csv").read_text() == (section / "model.csv").read_text()
    for name, view, cause in (
        ("png", View(depths=[1.0]), "has no slices"),
        ("png", View((5, 1)), "a low and a high"),
        ("electre", View(), "choose from png"),
    ):
        with pytest.raises(InputError, match=cause):
            export_image(section, name, tmp_path / "refused", view, False)
    with pytest.raises(InputError, match="an input"):
        export_image(section, "csv", section / "model.csv", View(), True)


@pytest.mark.long
def test_a_block_is_sliced_where_the_user_says(tmp_path):
    places = np.array([[x, 2 * y, 0.0] for y in range(3) for x in range(4)])
    data = write_data(tmp_path / "data.csv", 100 * two_layers(places, 1.0, 0.5), any_arrays(12, 120), (0.01, 0.02))
    folder = tmp_path / "image"
    hpc_erto.invert(grid(4, 3) | {"output": {"report": False}}, data, folder)
    image = read_image(folder)
    for arguments in (
        [
            "report",
            folder,
            "--range",
            20,
            200,
            "--depth",
            0.1,
            "--depth",
            1,
            "--cut",
            1,
            "-o",
            tmp_path / "client.html",
        ],
        ["export", folder, "--format", "csv", "--depth", 0.1, "-o", tmp_path / "model.csv"],
        ["export", folder, "--format", "vtk", "--cut", 1, "-o", tmp_path / "cut.vtu"],
    ):
        done = run(*arguments)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "client_figures/image.png").exists()
    assert read_model(tmp_path)["resistivity"] == pytest.approx(image.resistivity[0].ravel(), rel=1e-5)
    assert len(meshio.read(tmp_path / "cut.vtu").cells[0]) == image.resistivity[:, 0].size
    assert "is outside the image" in run("report", folder, "--depth", 99).stderr


def test_the_data_are_shown_with_their_units(tmp_path):
    numbers = np.vstack([usual_arrays(12), usual_arrays(12)[:, [2, 3, 0, 1]]])
    values = four_terms(LAYERS, numbers - 1) * np.random.default_rng(0).normal(1, 0.02, len(numbers))
    rows = [f"{a},{b},{m},{n},{r},{900 + a}" for (a, b, m, n), r in zip(numbers, values, strict=True)]
    path = tmp_path / "<b>.csv"
    path.write_text("\n".join(["a,b,m,n,r,contact", *rows]))
    (tmp_path / "<b>_electrodes.csv").write_text("\n".join(["x,y,z", *(f"{x},0,0" for x in range(12))]))
    found = inspect(path)
    write_data_page(path, found, tmp_path / "data.html", False)
    text = describe_survey(found)
    assert "x 0 to 11 m" in text
    assert "Ω + " in text
    assert {each.stem for each in (tmp_path / "data_figures").iterdir()} == {"pseudosection", "reciprocals", "contacts"}
    assert "<b>.csv" not in (tmp_path / "data.html").read_text()
