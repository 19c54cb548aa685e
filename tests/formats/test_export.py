from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import four_terms, from_file, grid, labelled, line, read_sequence, reading_set, run, site_of

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.exports.writing import Switching, write_survey
from hpc_erto.formats.registry import WRITERS, read_survey
from hpc_erto.formats.result import read_result
from hpc_erto.formats.survey_file import SurveyFile, counting_labels

HOSTILE = '=cmd|"x"!A1\n:commands\r\n</Name><b>&amp; 11\n#\x00\u2028 5'


@pytest.mark.long
@pytest.mark.parametrize("name", WRITERS)
@given(
    st.lists(st.permutations(range(1, 13)).map(lambda order: order[:4]), min_size=1, max_size=40).map(np.array),
    st.sampled_from([0.05, 1.0, 2.5]), st.sampled_from([(), (1,), (1, 3)]), st.sampled_from([None, 1, 4]),
    st.sampled_from(["", "7", "Records: 99", "x y z", HOSTILE]),
)  # fmt: skip
def test_every_export_reads_back(tmp_path_factory, name, numbers, spacing, remotes, channels, title):
    remotes, channels = ((), None) if name == "ohmpi" else (remotes, channels)
    numbers[:, list(remotes)] = 0
    positions = site_of(line(12) if name == "res2dinv" else grid(4, 3)).layout.positions * spacing
    path = tmp_path_factory.mktemp("export") / "out"
    write_survey(
        path, name, SurveyFile(counting_labels(12), numbers, positions, title=title), Switching(channels=channels)
    )
    survey = read_survey(path)
    read = np.array(labelled(survey), object)
    if not survey.numbered or name == "resipy":
        read = np.append(0, np.linalg.norm(survey.positions[:, None] - positions, axis=2).argmin(axis=1) + 1)[
            survey.numbers
        ]
    assert reading_set(read.astype(int)) == reading_set(numbers)
    assert survey.format == name


@pytest.mark.parametrize("name", WRITERS)
def test_every_export_evaluates_like_the_design(design, tmp_path, name):
    turned = np.outer(np.arange(12), [0.6, 0.8, 0]) + np.array([500_000, 6_000_000, 0])
    job = grid() if name == "res3dinv" else from_file(tmp_path / "e.csv", turned, instrument={"channels": 3})
    summary = design(job)
    export(summary["folder"], name, tmp_path / "out", ExportOptions())
    assert hpc_erto.evaluate(job, tmp_path / "out")["relative_resolution"] == pytest.approx(
        summary["relative_resolution"]
    )


@pytest.mark.parametrize(
    ("name", "job"),
    [("unified", grid()), ("unified", line(candidates={"arrays": ["pole-dipole"]})), ("res2dinv", line())],
)
def test_pygimli_loads_the_export(design, tmp_path, name, job):
    ert = pytest.importorskip("pygimli.physics.ert")
    folder = design(job)["folder"]
    export(folder, name, tmp_path / "out.dat", ExportOptions())
    data = ert.load(str(tmp_path / "out.dat"))
    (numbers, factors) = read_sequence(folder)
    numbered = (
        np.linalg.norm(np.array(data.sensors())[:, None] - read_result(folder).electrodes, axis=2).argmin(axis=1) + 1
    )
    loaded = np.append(numbered, 0)[np.column_stack([np.array(data[key], int) for key in "abmn"])]
    theirs = np.lexsort(loaded.T)
    ours = np.lexsort(numbers.T)  # pyGIMLi sorts the readings of a RES2DINV file
    assert loaded[theirs].tolist() == numbers[ours].tolist()
    assert np.array(ert.geometricFactors(data))[theirs] == pytest.approx(factors[ours])


def test_addresses_and_rescaling(design, tmp_path):
    folder = design(line())["folder"]
    (tmp_path / "map.csv").write_text("Electrode;Address\n" + "".join(f"{n};{76 - n}\n" for n in range(1, 17)))
    numbers, factors = read_sequence(folder)
    assert (
        run(
            "export", folder, "--format", "ohmpi", "-o", tmp_path / "o.txt", "--addresses", tmp_path / "map.csv"
        ).returncode
        == 0
    )
    assert np.loadtxt(tmp_path / "o.txt", int).tolist() == (76 - numbers).tolist()
    export(folder, "abem", tmp_path / "p.xml", ExportOptions(addresses=tmp_path / "map.csv"))
    first = ElementTree.parse(tmp_path / "p_spread.xml").find("Cable/Electrode")
    assert [int(first.findtext(tag)) for tag in ("Id", "SwitchId", "SwitchAddress")] == [1, 2, 11]
    export(folder, "unified", tmp_path / "o.ohm", ExportOptions(spacing=0.3))
    scaled = read_survey(tmp_path / "o.ohm")
    assert scaled.positions[-1, 0] == 4.5
    assert scaled.values["k"] == pytest.approx(0.3 * factors)
    with pytest.raises(InputError, match="would replace"):
        export(folder, "csv", folder / "sequence.csv", ExportOptions())


def test_packing_an_existing_file_keeps_its_data(tmp_path):
    numbers = np.array([[a + 1, a, a + n + 1, a + n + 2] for n in range(1, 5) for a in range(1, 15 - n)])
    numbers[::3] = numbers[::3, [3, 2, 0, 1]]
    table = np.random.default_rng(0).random((17, 17))
    np.savetxt(
        tmp_path / "in.csv",
        np.column_stack([numbers, four_terms(table + table.T, numbers)]),
        "%.12g",
        ",",
        header="a,b,m,n,r",
        comments="",
    )
    assert export(tmp_path / "in.csv", "csv", tmp_path / "out.csv", ExportOptions(channels=4))["injections"] <= 14
    packed = read_survey(tmp_path / "out.csv")
    assert reading_set(packed.numbers) == reading_set(numbers)
    assert packed.values["r"] == pytest.approx(four_terms(table + table.T, packed.numbers))


@pytest.mark.parametrize("job", [line(), grid()])
def test_vtk_holds_the_resolution(design, job):
    summary = design(job, output__formats=["vtk"])
    mesh = meshio.read(summary["folder"] / "exports/vtk.vtk")
    values = mesh.cell_data["resolution"][0].ravel()
    heights = mesh.points[mesh.cells[0].data, 2].mean(axis=1)
    assert len(values) == summary["cells"]
    assert values.mean() == pytest.approx(summary["mean_resolution"])
    assert values[heights == heights.max()].mean() > 2 * values[heights == heights.min()].mean()


def test_a_result_from_a_later_release_is_refused(design):
    folder = design(line())["folder"]
    with h5py.File(folder / "result.h5", "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(InputError, match="format version 5"):
        read_result(folder)
