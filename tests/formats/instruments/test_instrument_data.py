"""What instruments write, on small files made for these tests from the formats' layouts."""

# ruff: noqa: E501 (a sample file is easiest to read on one line)
import numpy as np
import pytest
from support import labelled

from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.registry import read_survey

AXES = "\t".join(f"{role}({axis})" for role in "ABMN" for axis in "xyz")
DAS_COLUMNS = {"elec_cable": 1, "elec_id": 2, "elec_x": 3, "elec_y": 4, "elec_z": 5, "data_res": 10, "data_i_curr": 11}
DAS_COLUMNS |= {f"data_{role}_{part}": 2 + 2 * n + k for n, role in enumerate("abmn") for k, part in enumerate(("cable", "elec"))}  # fmt: skip
# Each first reading is 1 4 2 3, of 2.5 ohm at 0.1 A; the second follows after 7 s where the format has times.
FILES = {
    "abem-data": f"Project\nTime\tMeasID\tDPID\t{AXES}\tI(mA)\tUout(V)\tR(Ohm)\n2024-05-01 10:00:00\t1\t1\t0\t0\t0\t6\t0\t0\t2\t0\t0\t4\t0\t0\t100\t40\t2.5\n2024-05-01 10:00:07\t2\t2\t0\t0\t0\t2\t0\t0\t4\t0\t0\t6\t0\t0\t100\t40\t1.5\n",
    "ares": "Device: ARES II\nElectrode distance: 2 m\nC1[el]\tC2[el]\tP1[el]\tP2[el]\tI[mA]\tU[mV]\n0\t3\t1\t2\t100\t250\n0\t1\t2\t3\t100\t150\n",
    "prime": "set_no_of_meas: 2\npt_c1_no:\tpt_c2_no:\tpt_p1_no:\tpt_p2_no:\tpt_calc_res:\tpt_meas_current_mag:\tpt_meas_contact_resistance:\tpt_time:\n1\t4\t2\t3\t2.5\t100\t400\t2024-05-01T10:00:00\n1\t2\t3\t4\t1.5\t100\t400\t2024-05-01T10:00:07\n",
    "das-1": "".join(f"#{name}_col= {column}\n" for name, column in DAS_COLUMNS.items()) + "#elec_start\n" + "".join(f"001,0{n + 1} {2 * n} 0 0 0 {n + 9}\n" for n in range(4)) + "#elec_end\n#data_start\n1 001,01 001,04 001,02 001,03 2.5 100 20240501_100000\n2 001,01 001,02 001,03 001,04 1.5 100 20240501_100007\n#data_end\n",
    "lippmann": "* GeoTest\n" + "".join(f"* Electrode [{n + 1}] x y z (m) = {2 * n} 0 0\n" for n in range(4)) + "* num A B M N I U dU U90 dU90 rho phi time\n1 1 4 2 3 100 250 0.1 0 0 31.4 0 23:59:58\n2 1 2 3 4 100 150 0.1 0 0 31.4 0 00:00:05\n",
    "urf": "unit:meters\n:Geometry\n" + "".join(f"{n + 1},{2 * n},0,0\n" for n in range(4)) + ":Measurements\n1,4,2,3,2.5\n1,2,3,4,1.5\n",
}  # fmt: skip
SAVED = {
    "clean": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "upper case": lambda text: text.upper().replace("[MV]", "[mV]").replace("[MA]", "[mA]").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FILES)
def test_readings_currents_and_times(tmp_path, name, saved):
    (tmp_path / "file").write_bytes(SAVED[saved](FILES[name]))
    survey = read_survey(tmp_path / "file")
    assert survey.format == name
    assert survey.numbers.tolist() == [[1, 4, 2, 3], [1, 2, 3, 4]]
    assert survey.values["r"] == pytest.approx([2.5, 1.5])
    if name != "prime":
        assert survey.positions[:, 0].tolist() == [0, 2, 4, 6]
    if name != "urf":
        assert survey.values["i"] == pytest.approx([0.1, 0.1])
    if name not in ("urf", "ares"):
        assert np.ptp(survey.values["time"]) == 7
    if name in ("abem-data", "prime"):
        assert survey.values["contact"] == pytest.approx([400, 400])
    if name == "das-1":
        assert survey.wiring.addresses.tolist() == [9, 10, 11, 12]


def test_a_stg_keeps_its_commands_and_takes_addresses_from_its_crs(tmp_path):
    def places(*numbers):
        return ",".join(f"{2.0 * (number - 1)},0,0" for number in numbers)

    readings = [(1, (1, 2, 3, 4)), (1, (1, 2, 4, 5)), (2, (1, 2, 5, 6)), (3, (3, 4, 5, 6))]
    records = (f"{n},USER,20240501,10:00:00,1.5,0,100,20,LINE,{places(*row)},Cmd={command}\n" for n, (command, row) in enumerate(readings))  # fmt: skip
    (tmp_path / "a.stg").write_text("SuperSting\nRecords: 4\nUnit: meter\n" + "".join(records))
    loops = (f"{a},1,1,{300 if a > 1 else 5150},20240501,10:00:00,{57 - a},{56 - a},{places(a, a + 1)}\n" for a in range(1, 6))  # fmt: skip
    (tmp_path / "a.crs").write_text("SuperSting\nContact resistance readings\nUnit: meter\n" + "".join(loops))
    figures = export(tmp_path / "a.stg", "supersting", tmp_path / "out.cmd", ExportOptions())
    assert figures["injections"] == 3
    assert labelled(read_survey(tmp_path / "out.cmd"))[0] == ["56", "55", "54", "53"]
    assert read_survey(tmp_path / "a.stg").contacts == pytest.approx([5000, 150, 150, 150, 150, 150], rel=0.1)


def test_a_known_format_that_is_not_read_says_how_to_convert_it(tmp_path):
    (tmp_path / "download.bin").write_bytes(b"\x03\x00\x00\x80\x04" + bytes(1500))
    with pytest.raises(InputError, match="Prosys"):
        read_survey(tmp_path / "download.bin")


def test_times_that_are_not_understood_get_a_note(tmp_path, caplog):
    (tmp_path / "file").write_text(FILES["prime"].replace("2024-05-01T", "day one "))
    assert "time" not in read_survey(tmp_path / "file").values
    assert "day one 10:00:00" in caplog.text
