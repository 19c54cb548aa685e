"""The instrument must switch the electrodes that were designed, and nothing may be dropped in silence."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, QUIET, from_file, labelled, line, read_sequence, reading_set

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.exports.writing import wiring_file, write_survey
from hpc_erto.formats.registry import WRITERS, read_survey
from hpc_erto.formats.survey_file import SurveyFile, counting_labels
from hpc_erto.physics.halfspace import flat_factors

FILES = DATA / "files"
LABELS = {
    "counted": counting_labels(12),
    "gaps": [str(number) for number in (1, 2, 3, 5, 6, 7, 8, 11, 12, 13, 14, 20)],
    "from 25": [str(number) for number in range(25, 37)],
    "strings": [f"{string} {number}" for string in (1, 2) for number in range(1, 7)],
    "names": [f"P-{letter}" for letter in "abcdefghijkl"],
}
ORIGINS = [(0.0, 0.0), (-14.0, 0.0), (-300.0, -40.0), (512_345.5, 6_123_456.5)]


def wiring_of(path):
    with wiring_file(path).open() as file:
        return list(csv.DictReader(file))


def positions_read(path, name):
    """Of each reading's electrodes, as the file and its wiring table give them; NaN for a remote."""
    survey = read_survey(path)
    if name in ("ohmpi", "csv"):
        key = "address" if name == "ohmpi" else "number"
        rows = {row[key]: [float(row[axis]) for axis in "xyz"] for row in wiring_of(path)}
        survey = survey.having(positions=np.array([rows[label] for label in survey.labels]))
    positions = survey.positions * (1 if survey.in_metres else 2.0)
    return np.vstack([[np.nan] * 3, positions])[survey.numbers], flat_factors(positions, survey.sequence().arrays)


@pytest.mark.parametrize("name", WRITERS)
@given(
    st.lists(st.permutations(range(1, 13)).map(lambda order: order[:4]), min_size=1, max_size=8).map(np.array),
    st.sampled_from(list(LABELS)), st.sampled_from(ORIGINS), st.sampled_from([(), (1,), (1, 3)]),
)  # fmt: skip
def test_positions_and_factors_survive_every_writer(tmp_path_factory, name, numbers, labels, origin, remotes):
    numbers = np.vstack([np.arange(1, 13).reshape(3, 4), [[2, 1, 4, 3], [6, 5, 8, 7], [10, 9, 12, 11]], numbers])
    numbers[:, list(() if name == "ohmpi" else remotes)] = 0
    stations = [(x, 0) for x in range(12)] if name == "res2dinv" else [(x, y) for y in range(2) for x in range(6)]
    positions = np.pad(2.0 * np.array(stations) + origin, [(0, 0), (0, 1)])
    path = tmp_path_factory.mktemp("export") / "out"
    survey = SurveyFile(LABELS[labels], numbers, positions)
    write_survey(path, name, survey)
    if name == "csv" and not wiring_file(path).exists():  # it keeps the numbers, and has no coordinates
        assert labelled(read_survey(path)) == labelled(survey)
        return
    found, factors = positions_read(path, name)
    expected = np.vstack([[np.nan] * 3, positions])[numbers]
    found, expected = (points - np.nanmin(points, axis=(0, 1)) for points in (found, expected))
    turned = np.isclose(found[:, 2], expected[:, 3]).all(axis=1)  # an instrument's chain may exchange M and N
    assert WRITERS[name].instrument or not turned.any()
    found[turned] = found[turned][:, [0, 1, 3, 2]]
    factors[turned] = -factors[turned]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert 1 / factors == pytest.approx(1 / flat_factors(positions, survey.sequence().arrays), abs=1e-9)


@pytest.mark.parametrize("name", ["electre", "supersting", "ohmpi", "abem", "unified", "csv", "resipy", "e4d"])
def test_an_unused_take_out_keeps_its_number(tmp_path, name):
    export(FILES / "prosys_gap.txt", name, tmp_path / "out", ExportOptions())
    rows = [sorted(int(label) for label in row) for row in labelled(read_survey(tmp_path / "out"))]
    assert [13, 14, 15, 16] in rows
    assert 6 not in np.ravel(rows)


@pytest.mark.parametrize("heading", ["elec #", "num", "Point"])
def test_own_numbers_reach_the_instrument(design, tmp_path, heading):
    (tmp_path / "e.csv").write_text((FILES / "own_numbers.csv").read_text().replace("elec #", heading))
    job = QUIET | {"electrodes": {"file": str(tmp_path / "e.csv")}, "design": {"measurements": 6}}
    folder = design(job, output__formats=["ohmpi"])["folder"]
    (path,) = (path for path in (folder / "exports").iterdir() if "wiring" not in path.name)
    assert reading_set(np.loadtxt(path, int)) == reading_set(read_sequence(folder)[0] + 24)
    assert [(row["address"], row["x"]) for row in wiring_of(path)][:2] == [("25", "0"), ("26", "2")]


def spread(path, addresses):
    electrodes = "".join(
        f"<Electrode><Id>{number}</Id><X>{number - 1}</X><SwitchAddress>{address}</SwitchAddress></Electrode>"
        for number, address in enumerate(addresses, 1)
    )
    path.write_text(f"<Spread><Cable><Name>1</Name>{electrodes}</Cable></Spread>")
    return path


def test_switch_addresses_travel_and_unconnected_take_outs_are_never_used(design, tmp_path):
    addresses = [22, 0, 23, 0, 24, 1, 2, 3, 4, 5, 63, 64]
    electrodes = {"file": str(spread(tmp_path / "spread.xml", addresses)), "scale": 2.0}
    folder = design(QUIET | {"electrodes": electrodes, "design": {"measurements": 60}})["folder"]
    assert not np.isin(read_sequence(folder)[0], [2, 4]).any()
    export(folder, "abem", tmp_path / "out.xml", ExportOptions())
    written = ElementTree.parse(tmp_path / "out_spread.xml").findall("Cable/Electrode")
    assert [int(electrode.findtext("SwitchAddress")) for electrode in written] == addresses
    assert all(electrode.find("SwitchId") is None for electrode in written)


def test_a_guessed_address_is_owned_up_to(tmp_path):
    notes = export(FILES / "prosys_gap.txt", "supersting", tmp_path / "a.cmd", ExportOptions())["notes"]
    assert any("addresses are a guess" in note for note in notes)
    assert {row["address_from"] for row in wiring_of(tmp_path / "a.cmd")} == {"guess"}
    notes = export(tmp_path / "a.cmd", "supersting", tmp_path / "b.cmd", ExportOptions())["notes"]
    assert notes == []
    assert "progID=b\n" in (tmp_path / "b.cmd").read_text()


@pytest.mark.parametrize("heading", ["altitude", "Alt", "Elev. (m)", "Ortho Height", "h", "RL"])
def test_elevations_by_any_name(tmp_path, heading):
    (tmp_path / "e.csv").write_text((FILES / "altitude.csv").read_text().replace("altitude", heading))
    assert read_survey(tmp_path / "e.csv").positions[:3, 2].tolist() == [800, 801, 802]


def test_a_column_that_could_be_an_elevation_is_refused(tmp_path):
    (tmp_path / "e.csv").write_text((FILES / "altitude.csv").read_text().replace("altitude", "ODN"))
    with pytest.raises(InputError, match="ODN"):
        hpc_erto.plan(line() | {"electrodes": {"file": str(tmp_path / "e.csv")}})


def test_units_and_numbered_rows():
    assert read_survey(FILES / "us_feet.csv").positions[1, 0] == pytest.approx(3.048, abs=1e-5)
    assert labelled(read_survey(FILES / "numbered_rows.txt"))[0] == ["1", "2", "7", "6"]
    assert read_survey(FILES / "microvolts.ohm").values["r"] == pytest.approx([0.5])
    assert read_survey(FILES / "error_in_ohm.ohm").values["err"] == pytest.approx([0.02])


def test_files_that_were_refused(tmp_path):
    assert labelled(read_survey(FILES / "labels_no_header.csv"))[0] == ["1 1", "1 2", "2 1", "2 2"]
    assert read_survey(FILES / "line_and_number.csv").labels == ["1 1", "1 2", "1 3", "2 1", "2 2", "2 3"]
    assert labelled(read_survey(FILES / "first_row_remark.srv"))[0] == ["1", "2", "3", "4"]
    (tmp_path / "both.csv").write_text("x,y,Z,height\n0,0,5,1.8\n1,0,6,1.8\n")
    both = read_survey(tmp_path / "both.csv")
    assert both.positions[:, 2].tolist() == [5, 6]
    assert "height" in both.notes[0]
    (tmp_path / "r3t.dat").write_text("1\n  1  1  1  1  2  2  1  2  2-0.12345E+02-0.10000E+01\n")
    assert read_survey(tmp_path / "r3t.dat").values["r"].tolist() == [-12.345]


@pytest.mark.parametrize("name", ["resipy", "e4d"])
def test_apparent_resistivities_become_resistances(tmp_path, name):
    export(FILES / "rhoa_only.dat", name, tmp_path / "out.dat", ExportOptions())
    assert read_survey(tmp_path / "out.dat").values["r"][0] == pytest.approx(-1.326, abs=1e-3)


@pytest.mark.parametrize("name", ["unified", "res2dinv", "e4d", "resipy"])
def test_a_placed_remote_is_kept_or_its_loss_is_told(design, tmp_path, name):
    job = line(16, 5.0, electrodes={"remote_current": [-60.0, 40.0, 0.0]}, candidates={"arrays": ["pole-dipole"]})
    folder = design(job)["folder"]
    notes = export(folder, name, tmp_path / "out.dat", ExportOptions())["notes"]
    if name == "res2dinv":
        assert "cannot hold a remote off the line" in notes[0]
        return
    survey = read_survey(tmp_path / "out.dat")
    found = flat_factors(survey.positions, survey.sequence().arrays, None, survey.remotes)
    assert found == pytest.approx(read_sequence(folder)[1], rel=1e-5)


def test_what_would_stop_an_export_is_found_before_the_search(tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_erto.run.pipeline.study", None)
    with pytest.raises(InputError, match="cannot mix"):
        hpc_erto.design(FILES / "pole_dipole_reciprocals.toml", tmp_path)


def test_gps_positions_are_written_as_their_nominal_grid(design, tmp_path):
    job = from_file(tmp_path / "e.csv", read_survey(FILES / "gps_grid.csv").positions, design={"measurements": 40})
    exports = design(job, output__formats=["abem", "res3dinv"])["folder"] / "exports"
    assert "X 2 m" in (exports / "abem_spread.xml").read_text()
    assert (exports / "res3dinv.dat").read_text().splitlines()[1:3] == ["6", "3"]


@pytest.mark.parametrize("name", ["supersting", "electre", "e4d"])
def test_large_coordinates_are_written_from_a_recorded_origin(tmp_path, name):
    positions = np.outer(np.arange(4), [1.2, 1.6, 0]) + np.array([512_345.25, 6_123_456.75, 0])
    write_survey(tmp_path / "out", name, SurveyFile(counting_labels(4), np.array([[1, 4, 2, 3]]), positions))
    assert read_survey(tmp_path / "out").positions == pytest.approx(positions - [512_345, 6_123_456, 0])
    assert float(wiring_of(tmp_path / "out")[0]["y"]) == 6_123_456.75


def test_names_and_units_as_spreadsheets_and_keyboards_save_them(tmp_path):
    def read(text):
        (tmp_path / "e.csv").write_text(text, encoding="utf-8")
        return read_survey(tmp_path / "e.csv")

    assert read("number,x\n2.5E+01,0\n２６,1\n27.0,2\n").labels == ["25", "26", "27"]
    assert read("line,number,x\n1.0,1,0\n2.0,1,1\n").labels == ["1 1", "2 1"]
    assert read("x（ft）,y（ft）\n10,0\n").positions[0, 0] == pytest.approx(3.048)
    assert labelled(read("North field\n1 1,1 2,2 1,2 2,\n")) == [["1 1", "1 2", "2 1", "2 2"]]
    with pytest.raises(InputError, match="line 3: the electrode has no number"):
        read("number,x\n25,0\n,1\n")
    with pytest.raises(InputError, match="header should name"):
        read("Distance in feet,Level in feet\n0,5\n10,6\n")
