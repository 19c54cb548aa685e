"""Readers, on small files written for these tests from the formats' descriptions."""

# ruff: noqa: E501 (a sample file is easiest to read on one line)
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import labelled

from hpc_erto import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.text.files import read_text

PROMPT = "Type of measurement (0=app. resistivity,1=resistance)"
STG = "  {0},USER   ,20240101,10:00:00, 1.5E+00,  12,300, 2.5E+01,LINE, {1}.0, 0.0, 0.0, 0.0, -500.0, 0.0, 4.5, 0.0, 0.0, 6.0, 0.0, 0.0,Cmd=1"
# Each holds two readings. Expected: the format, its electrodes, and the first reading's x, or its labels.
FILES = {
    "unified": ("# site\n4# sensors\n#x z\n0 0\n1.5 0\n3 0\n4.5 0\n2\n#M N A B u/mV i/mA\n2 3 1 4 50.5 100\n3 4 1 0 20 100\n0\n", "unified", 4, [0, 4.5, 1.5, 3]),
    "old unified": ("4\n0 0\n1.5 0\n3 0\n4.5 0\n2\n1 4 2 3 10.5\n1 2 3 4 11.5\n", "unified", 4, [0, 4.5, 1.5, 3]),
    "general": (f"2024\n1.5\n11\n0\n{PROMPT}\n1\n2\n1\n0\n3 0 0 3 0 4.5 0 1.25\n2 1.5 0 3 0 2.5\n0\n0\n", "res2dinv", 4, [0, None, 3, 4.5]),
    "wenner": ("Line\n1.5\n1\n2\n1\n1\nChargeability\nmV/V\n0.1,1\n2.25 1.5 10.5 3\n3.75 1.5 11.5 3\n0\n", "res2dinv", 5, [0, 4.5, 1.5, 3]),
    "reversed pole-dipole": ("Line\n1.5\n6\n2\n0\n0\n0 1.5 -2 10.5\n0 1.5 2 11.5\n0\n", "res2dinv", 4, [4.5, None, 1.5, 0]),
    "grid": ("Grid\n2 2\n1.5\n2\n2\n2\n0 0 1.5 0 10.5\n0 2 1.5 2 11.5\n0\n", "res3dinv", 4, [0, None, 1.5, None]),
    "e4d": ("4 electrodes\n2 1.5 0 0 1 remark\n1 0 0 -.2 0\n3 3 0 0 1\n4 4.5 0 0 1\n\n2\n1 1 4 2 3 1.5 0.1\n2 1 2 3 4 2.5 0.1\n", "e4d", 4, [0, 4.5, 1.5, 3]),
    "protocol": ("2 readings\n1 1 4 2 3-0.15E+02 3.5\n2 1 2 3 9 0.25E+01 3.5\n", "resipy", 5, ["1", "4", "2", "3"]),
    "3-D protocol": ("2\n1 1 1 1 2 2 1 2 2 1.5\n2 1 1 2 1 1 2 2 2 2.5\n", "resipy", 4, ["1 1", "1 2", "2 1", "2 2"]),
    "commands": (";by hand\n:header\nunit=meter\nBinf=0\n:geometry\n" + "".join(f"{11 + i},{1.5 * i},0,0\n" for i in range(6)) + ":commands\n11,12,13,14,15,16,0,0,0,0,0,13\n", "supersting", 6, [0, 1.5, 3, 4.5]),
    "stg": ("SuperSting\nFirmware Records: 2\nUnit: meter\n" + STG.format(1, 1) + "\n" + STG.format(2, 2) + "\n", "supersting-data", 4, [1, None, 4.5, 6]),
    "electre": ("#\tX\tY\tZ\n" + "".join(f"{i + 1}\t{1.5 * i}\t0\t0\n" for i in range(4)) + "#\tA\tB\tM\tN\n0\t1\t4\t2\t3\n1\t1\t2\t3\t4\n", "electre", 4, [0, 4.5, 1.5, 3]),
    "prosys": (" El-array Spa.1 Spa.2 Spa.3 Spa.4 Rho M Vp In\n Pole Dipole 0.00 9999999.00 3.00 4.50 10.5 1 5.5 2\n Mixed / non conventional 0.00 1.50 3.00 4.50 11.5 1 5.5 2\n", "prosys", 4, [0, None, 3, 4.5]),
    "abem": ("<?xml version='1.0' encoding='UTF-8'?>\n<Protocol><Sequence>\n<Measure><Tx> 1 20 </Tx><Rx>3 5<Focus/></Rx><Rx>5 0</Rx></Measure>\n<Measure><Tx>1 2</Tx></Measure></Sequence></Protocol>\n", "abem", 4, ["1", "20", "3", "5"]),
    "ohmpi": ("1 4 2 3\n2 5 3 4\n", "ohmpi", 5, ["1", "4", "2", "3"]),
    "table": ("time,C1,C2,P1,P2,R [Ohm]\nnoon,1,4,2,3,1.5\nlater,2,5,3,4,2.5\n", "csv", 5, ["1", "4", "2", "3"]),
}  # fmt: skip
SAVED = {
    "clean": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").rstrip().encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "upper case": lambda text: (text if text[0] == "<" else text.upper()).encode(),
    "empty rows and tabs": lambda text: text.replace("\n", "\t\n\n").encode(),
}


def read(tmp_path, content):
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_survey(tmp_path / "file")


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FILES)
def test_formats_are_told_by_content(tmp_path, name, saved):
    text, expected_format, electrodes, first = FILES[name]
    survey = read(tmp_path, SAVED[saved](text))
    assert survey.format == expected_format
    assert len(survey.labels) == electrodes
    assert len(survey.numbers) == 2
    places = (
        labelled(survey)[0]
        if survey.positions is None
        else [survey.positions[e - 1, 0] if e else None for e in survey.numbers[0]]
    )
    assert places == first


@pytest.mark.parametrize("name", ["unified", "general", "grid", "e4d", "electre"])
def test_semicolons_with_decimal_commas(tmp_path, name):
    text = FILES[name][0]
    clean = read(tmp_path, text)
    saved = read(tmp_path, re.sub(r"(?<=\d)[ \t](?=[-.\d])", ";", text).replace("-.", "-0.").replace(".", ","))
    assert saved.positions.tolist() == clean.positions.tolist()
    assert saved.numbers.tolist() == clean.numbers.tolist()


@pytest.mark.parametrize(("half", "large"), [("1.5", "7,366.8"), ("1,5", "7.366,8"), ("1,5", "7 366,8")])
def test_thousands_separators_do_not_split_a_value(tmp_path, half, large):
    survey = read(tmp_path, f"Line\n{half}\n1\n1\n0\n0\n0\t{half}\t{large}\n0\n")
    assert survey.values["rhoa"].tolist() == [7366.8]
    assert survey.positions[1, 0] == 1.5


def test_values_and_units(tmp_path):
    assert read(tmp_path, FILES["unified"][0]).values["r"].tolist() == pytest.approx([0.505, 0.2])
    assert read(tmp_path, FILES["protocol"][0]).values["r"].tolist() == [-15, 2.5]
    assert read(tmp_path, FILES["stg"][0]).values["err"].tolist() == [0.012, 0.012]
    assert read(tmp_path, FILES["e4d"][0]).buried.tolist() == [True, False, False, False]
    hill = read(tmp_path, FILES["wenner"][0].removesuffix("0\n") + "2\n2\n0 10\n6 13\n1\n0\n")
    assert hill.positions[:, 2].tolist() == [10, 10.75, 11.5, 12.25, 13]
    assert hill.along_ground is True


@pytest.mark.parametrize(
    "content",
    [
        "x,y,z\n1000.5,2,0\n1001.5,2,0\n",
        "Böschung Süd;;\n;;\nNr;X (m);Y (m)\n2;1001,5;2\n;;\n1;1000,5;2\n".encode("cp1252"),
        'sep=,\n"Easting","Northing"\n"1,000.5","2"\n"1,001.5","2"\n',
        "x;y\n1.000,5;2\n1 001,5;2\n",
        "Survey of 2024\nEASTING\tNORTHING\tRemark\n1000,5\t2\tby the gate, left\n1001,5\t2\t\n",
        "# x [cm]  y [cm]\n100050  200\n100150  200\n",
        ",label,x,y,z,remote\n0,1 1,1000.5,2,0,False\n1,1 2,1001.5,2,0,0\n2,1 3,inf,0,0,True\n",
        "1000.5 2 0\n1001.5 2 0\n",
        "1000,5;2;0\n1001,5;2;0\n",
    ],
)
def test_electrode_tables_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content).positions == pytest.approx(np.array([[1000.5, 2, 0], [1001.5, 2, 0]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,5,2,5\n", "line 2: the row has more columns.*semicolons"),
        ("x;y\n1,5;0\n1.234;0\n", "ambiguous numbers: line 3 has a decimal point and line 2 a comma"),
        ("1 0 0\n2 1.5 0\n3 3 0\n", "line 1: ambiguous: the first column"),
        ("x,y\n1,\n", "line 2: column 'y' holds ''"),
        ("lat,lon\n50.1,8.2\n", "project them to metres"),
        ("number,x\n1,0\n1,2\n", "line 3: electrode '1' is listed twice"),
        ("a,b,m,n\n1,2,3,4\n1,2\n", "line 3: the row has 2"),
        ("a,b,m,n\n1,2,3,4.5\n", "line 2: an electrode number must be a whole number"),
        ("note,a,b,m,n\n,1,2,3,4\nTotal,1,2,3,4\n", "line 3: this looks like a row of totals"),
        ("a,b,m,n\n1,2,3,4\n#REF!,2,3,4\n", "line 3: column 'a' holds '#REF!'"),
        (FILES["electre"][0].replace("\n1\t1\t2", "\n#N/A\t1\t2"), "line 8: expected 5 numbers"),
        (FILES["old unified"][0][:-13], "truncated.*declares 2 readings and holds 1"),
        (FILES["old unified"][0].replace("\n2\n", "\n999999999999\n"), "limit of 5,000,000"),
        (FILES["old unified"][0].replace("1 2 3 4", "1 2 3 5"), "line 8: an electrode number .* from 0 to 4"),
        (FILES["stg"][0].replace("Records: 2", "Records: 3"), "truncated"),
        (FILES["abem"][0][:-30], "truncated or is not well-formed"),
        ('<!DOCTYPE p [<!ENTITY a "aaaa">]><Protocol>&a;</Protocol>', "entity declarations is refused"),
        (b"PK\x03\x04...", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR-and-much-more", "not a text file"),
        ("", "is empty"),
    ],
)
def test_faults_name_their_line_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_readings_beyond_the_declared_count_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 9: this reading is beyond the declared count"):
        read(tmp_path, FILES["old unified"][0] + "1 3 2 4 9.5\n")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(InputError, match="limit for such a file is 1,000 MB"):
        read_text(tmp_path / "large")


@pytest.mark.parametrize("name", FILES)
@given(st.data())
def test_damage_gives_a_message_or_a_survey_never_a_crash(tmp_path_factory, name, data):
    text = FILES[name][0]
    start = data.draw(st.integers(0, len(text)))
    patch = data.draw(st.sampled_from(["", "-1", "nan", "1e99", "x", "\n", "0", ";", '"', "#", "inf", "0.5"]))
    try:
        survey = read(
            tmp_path_factory.mktemp("damaged"),
            text[:start] + patch + text[start + data.draw(st.sampled_from([0, 1, 3, 999])) :],
        )
    except InputError as error:
        assert "file" in str(error)
    else:
        assert survey.numbers.max(initial=0) <= len(survey.labels)
