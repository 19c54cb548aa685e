"""Files as programs and people really write them are read, and exports suit the programs that read those."""

import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from support import FAULTS, QUIET, line

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.registry import read_survey
from hpc_erto.job.starting import starter

PROMPT = "Type of measurement (0=app. resistivity,1=resistance)"
STG = "1,USER,20240101,10:00:00,1.5,12,300,28.3,LINE,0,0,0,9,0,0,3,0,0,6,0,0,IP:,260,2000,.1,.1,.1,.1,.1,.2,.7"


@pytest.fixture
def exported(tmp_path):
    def run(source, name):
        if isinstance(source, str):
            (tmp_path / "source").write_text(source)
        path = tmp_path / name
        notes = export(tmp_path / "source" if isinstance(source, str) else source, name, path, ExportOptions())["notes"]
        return read_survey(path).having(notes=notes)

    return run


@pytest.mark.parametrize(
    ("file", "electrodes", "readings", "values"),
    [
        ("prosys3-dev-m/ip.csv", 6, 3, {"err": 0.001, "ip": 4}),
        ("ares-star/star.2dm", 4, 1, {"rhoa": 100}),
        ("refused-res2dinv-ending/d.dat", 6, 3, {"rhoa": 100}),
        ("refused-table-of-3d-positions/d.csv", 9, 15, {"rhoa": 100, "ip": 5}),
    ],
)
def test_files_that_were_refused(file, electrodes, readings, values):
    survey = read_survey(FAULTS / file)
    assert (len(survey.labels), len(survey.numbers)) == (electrodes, readings)
    for name, value in values.items():
        assert survey.values[name] == pytest.approx(value)
    assert ("several take-outs" in " ".join(survey.notes)) == ("star" in file)
    assert (survey.numbers[:, 1] == 0).all() == ("3d" in file)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_unit_in_any_encoding(tmp_path, encoding):
    (tmp_path / "file").write_bytes("Böschung\na,b,m,n,V (µV),I (mA)\n1,4,2,3,500,2\n".encode(encoding))
    assert read_survey(tmp_path / "file").values["r"] == pytest.approx([0.25])


@pytest.mark.parametrize("content", ["測線 1\nx,y\n0,5\n1,5\n".encode("shift_jis"), b"x,y\r\n0,5\r\n1,5\r\n\x1a"])
def test_other_code_pages_and_the_end_mark_of_dos(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert read_survey(tmp_path / "file").positions.tolist() == [[0, 5, 0], [1, 5, 0]]


@pytest.mark.long
def test_a_file_name_that_is_not_utf_8(fault):
    fault("units")
    name = os.fsdecode(b"m\xe4rz.csv")
    Path("mega.csv").rename(name)
    assert hpc_erto.invert("job.toml", name, "image", overrides={"output.report": True})["fitted"]
    assert "rz.csv" in Path("image/report.html").read_text()
    export(Path(name), "csv", Path(name).with_suffix(".txt"), ExportOptions())
    Path(name).write_text("x,y,z\n0,0,0\n1,0,0\n2,0,0\n3,0,0\n")
    with pytest.raises(InputError, match="rename the file"):
        starter(Path("job.toml"), Path(name), None, None)


@pytest.mark.parametrize("name", ["unified", "csv", "res2dinv", "res3dinv"])
@pytest.mark.parametrize(
    ("source", "ip"),
    [
        (FAULTS / "ip-dropped-silently/ip.2dm", 1.5),
        (FAULTS / "prosys3-dev-m/ip.csv", 4),
        (FAULTS / "lippmann-dash/dash.tx0", 0.1),
        ("Line\n1.5\n1\n2\n1\n1\nChargeability\nmV/V\n0.1,1\n2.25 1.5 10.5 3\n3.75 1.5 11.5 3\n0\n", 3),
        ("Grid\n2\n2\n1\n1\n2\n2\nIP present\nM\nmsec\n1 2\n0 0 1 0 10.5 7\n2 0 3 0 11.5 7\n0\n", 7),
        (f"SuperSting R8\nRecords: 1\nUnit: meter\n{STG}\n", 0.7),
    ],
    ids=["ares", "prosys", "lippmann", "res2dinv", "res3dinv", "stg"],
)
def test_ip_passes_through(exported, source, ip, name):
    assert exported(source, name).values["ip"] == pytest.approx(ip)


def test_ip_keeps_its_unit_and_its_windows(exported):
    source = f"SuperSting R8\nRecords: 1\nUnit: meter\n{STG}\n"
    table = exported(source, "csv")
    assert table.ip_unit == "s"
    assert table.values["ip6"] == exported(source, "unified").values["ip6"] == 0.2
    assert "cannot hold the IP values" in " ".join(exported(source, "e4d").notes)


def test_a_phase_has_each_formats_own_unit(exported):
    source = FAULTS / "ip-dropped-silently/complex.srv"
    assert exported(source, "unified").values["ip"] == pytest.approx([10, 10])
    assert exported(source, "e4d").values["iperr"] == pytest.approx([0.001, 0.001])
    assert exported(source, "res2dinv").ip_unit == "mrad"


def test_res2dinv_has_errors_in_the_unit_of_its_data(tmp_path):
    errors = "Error estimate for data present\nType of error estimate (0=same unit as data)\n0\n"
    (tmp_path / "file").write_text(f"Line\n1\n11\n0\n{PROMPT}\n0\n1\n1\n0\n{errors}4 0 0 3 0 1 0 2 0 50 1.5\n0\n")
    assert read_survey(tmp_path / "file").values["err"] == pytest.approx([0.03])


@pytest.mark.parametrize("name", ["e4d", "unified"])
def test_no_error_is_written_as_zero(exported, name):
    assert exported(FAULTS / "zero-errors/line.csv", name).values["err"] == pytest.approx([0.001] * 6)


def test_pygimli_takes_those_errors(exported, tmp_path):
    ert = pytest.importorskip("pygimli.physics.ert")
    exported(FAULTS / "zero-errors/line.csv", "unified")
    data = ert.load(str(tmp_path / "unified"))
    assert np.array(ert.ERTManager().checkErrors(data, data["rhoa"])) == pytest.approx(0.001)


def test_no_row_is_written_as_nan(exported, tmp_path):
    assert len(exported(FAULTS / "unified-nan-rows/one_invalid.ohm", "unified").numbers) == 5
    assert "nan" not in (tmp_path / "unified").read_text()


def test_an_abem_spread_declares_only_the_remotes_in_use(exported, tmp_path):
    exported(FAULTS / "abem-pole-dipole/pole_dipole.ohm", "abem")
    remotes = ElementTree.parse(tmp_path / "abem_spread.xml").findall("Cable")[-1].findall("Electrode")
    assert [remote.findtext("Name").strip() for remote in remotes] == ["C2 Current"]


def test_a_spread_in_spacings_needs_its_scale(exported, tmp_path):
    exported(FAULTS / "zero-errors/line.csv", "abem")
    with pytest.raises(InputError, match=r"electrodes\.scale"):
        hpc_erto.plan(line() | {"electrodes": {"file": str(tmp_path / "abem_spread.xml")}})


@pytest.mark.long
def test_sizes_beyond_the_limits_are_refused_before_any_work(tmp_path, monkeypatch):
    numbers = np.sort(np.random.default_rng(0).random((40_000, 64)).argsort(axis=1)[:, :4], axis=1)[:, [0, 3, 1, 2]] + 1
    np.savetxt(tmp_path / "data.csv", np.column_stack([numbers, np.ones(len(numbers))]), "%d", ",", header="a,b,m,n,r")
    job = QUIET | {"electrodes": {"line": {"count": 64}}}
    monkeypatch.setattr("hpc_erto.inversion.imaging.Imager.invert", None)
    with pytest.raises(InputError, match="the limit for a cycle is 30,000"):
        hpc_erto.adapt(job, tmp_path / "data.csv", tmp_path / "data.csv", tmp_path / "out")
    with pytest.raises(InputError, match="an inversion of 40,000 readings"):
        hpc_erto.invert(job, tmp_path / "data.csv", tmp_path / "out", overrides={"compute.memory_gb": 0.8})


@pytest.mark.parametrize(("whole", "fraction"), [("6,185", "7,366.8"), ("6.185", "7.366,8"), ("6 185", "7 366,8")])
def test_a_spreadsheets_whole_number_loses_its_thousands_separator(tmp_path, whole, fraction):
    rows = [f"4\t0\t0\t{3 * a}\t0\t{a}\t0\t{2 * a}\t0\t{value}\n" for a, value in ((1, whole), (2, fraction))]
    header = "line\n1\n11\n0\nType of measurement (0=app. resistivity,1=resistance)\n0\n2\n1\n0\n"
    (tmp_path / "line.dat").write_text(header + "".join(rows) + "0\n0\n")
    assert read_survey(tmp_path / "line.dat").values["rhoa"].tolist() == [6185, 7366.8]
