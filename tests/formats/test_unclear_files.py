"""Files that are easily misread: each is read rightly by its own evidence, or refused with its remedy."""

import numpy as np
import pytest
from support import FAULTS, from_file, labelled, line, site_of

from hpc_erto import InputError
from hpc_erto.field.calibration import fit_timing
from hpc_erto.formats.inspection import inspect
from hpc_erto.formats.labels import placed
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.text.dates import stamps

WENNER = np.array([[a, a + 3 * step, a + step, a + 2 * step] for step in (1, 2) for a in range(1, 9 - 3 * step)])


@pytest.fixture
def read(tmp_path):
    def reading(text, name="file.txt"):
        (tmp_path / name).write_text(text)
        return read_survey(tmp_path / name)

    return reading


def rows(table, separator=","):
    return "".join(separator.join(f"{value:g}" for value in row) + "\n" for row in table)


@pytest.mark.parametrize(
    ("file", "electrodes", "readings", "first", "resistance"),
    [
        ("refused-abem-org/WEN8.ORG", 8, 7, [1, 4, 2, 3], None),
        ("refused-bare-abmnr/data.csv", 8, 7, [1, 4, 2, 3], 15.9155),
        ("timelapse-protocol-as-e4d/protocol.dat", 10, 12, [1, 4, 2, 3], 14.32394),
    ],
)
def test_readings_without_coordinates(file, electrodes, readings, first, resistance):
    survey = read_survey(FAULTS / file)
    assert len(survey.labels) == electrodes
    assert len(survey.numbers) == readings
    assert survey.numbers[0].tolist() == first
    assert survey.positions is None
    assert {name: column[0] for name, column in survey.values.items()} == ({"r": resistance} if resistance else {})
    assert survey.notes


@pytest.mark.parametrize(
    ("file", "electrodes", "readings", "places", "resistance"),
    [
        ("refused-bare-positions/data.csv", 8, 7, [0, 7.5, 2.5, 5], 6.3662),
        ("refused-ubc-dcip2d/simple.obs", 6, 6, [0, 10, 20, 30], -0.53052),
        ("refused-ubc-dcip2d/surface.obs", 6, 6, [0, 10, 20, 30], -0.53052),
        ("refused-ubc-dcip2d/general.obs", 6, 6, [0, 10, 20, 30], -0.53052),
        ("zero-based-unified/line.ohm", 8, 7, [0, 6, 2, 4], 7.95775),
        ("das-run-complete/line.Data", 8, 7, [0, 6, 2, 4], 7.95775),
        ("das-run-complete/no_end_mark.Data", 8, 7, [0, 6, 2, 4], 7.95775),
    ],
)
def test_readings_with_coordinates(file, electrodes, readings, places, resistance):
    survey = read_survey(FAULTS / file)
    assert len(survey.labels) == electrodes
    assert len(survey.numbers) == readings
    assert survey.numbers.all()
    assert survey.positions[survey.numbers[0] - 1, 0].tolist() == places
    assert survey.values["r"][0] == resistance
    if "ubc" in file:
        assert survey.values["err"] == pytest.approx(0.05, rel=0.01)


def test_ubc_poles_elevations_and_chargeabilities(read):
    survey = read("COMMON_CURRENT\n1\n0 5 0 5 2\n10 6 20 7 1.5\n20 7 20 7 2.5\n")
    assert (survey.numbers == 0).tolist() == [[False, True, False, False], [False, True, False, True]]
    assert survey.positions[survey.numbers[0, 0] - 1].tolist() == [0, 0, 5]
    assert list(read("! line\nIPTYPE=1\n0 10 20 30 0.02 0.001\n").values) == ["ip"]
    with pytest.raises(InputError, match="truncated"):
        read("COMMON_CURRENT\n2\n0 10 1\n20 30 1.5\n")


def test_abem_geometry():
    survey = read_survey(FAULTS / "refused-abem-xyz/holes.xyz")
    assert survey.positions.tolist() == [[x, 0, -depth] for x in (0, 4) for depth in range(1, 9)]
    assert survey.wiring.cables.tolist() == ["Hole west"] * 8 + ["Hole east"] * 8
    assert site_of(line() | {"electrodes": {"file": str(FAULTS / "refused-abem-xyz/holes.xyz")}}).layout.buried.all()


@pytest.mark.parametrize(("name", "injections", "far"), [("grid", 3, [10, 8, 0]), ("line", 2, [14, 0, 0])])
def test_supersting_geometry_of_three_columns(name, injections, far):
    survey = read_survey(FAULTS / f"cmd-xy-geometry/{name}.cmd")
    assert len(survey.numbers) == 9
    assert survey.sequence().injections == injections
    assert survey.positions.max(axis=0).tolist() == far


@pytest.mark.parametrize("file", ["das-contact-dropped/line.Data", "das-run-complete/line.Data"])
def test_das_contacts(file):
    assert read_survey(FAULTS / file).values["contact"].tolist() == [1200] * 7


def test_das_channels_group_an_injection_whose_stamps_differ(read):
    text = (FAULTS / "das-run-complete/line.Data").read_text()
    text = text.replace("001,02 001,05 001,03 001,04", "001,01 001,04 001,03 001,05").replace("03 CH 01", "03 CH 02")
    assert read(text).commands.tolist() == [0, 0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "header",
    [
        "time,a,b,m,n,vmn_[mV],iab_[mA],r_[Ohm],r_std_[%],rab_[kOhm],extra",
        "time,A,B,M,N,Vmn [mV],I [mA],R [ohm],R_std [%],R_ab [kOhm],Time [s]",
    ],
)
def test_ohmpi_results_have_times_currents_and_contacts(read, header):
    data = [f"2024-05-01T10:00:{8 * n:02}.250000,{n + 1},{n + 4},{n + 2},{n + 3},50,10,5,-0.5,1.2,2" for n in range(5)]
    values = read("\n".join([header, *data])).values
    assert np.diff(values["time"]).tolist() == [8] * 4
    assert {name: values[name][0] for name in ("r", "i", "err", "contact")} == pytest.approx(
        {"r": 5, "i": 0.01, "err": 0.005, "contact": 1200}
    )


@pytest.mark.parametrize("mark", ["n/a", "N/A", "#N/A", "NA", "NaN", "#DIV/0!", "null"])
def test_cells_without_a_value(read, mark):
    table = read(f"a,b,m,n,r,err\n1,4,2,3,{mark},0.1\n2,5,3,4,1.5,0.2\n")
    unified = read(f"5\n# x z\n0 0\n1 0\n2 0\n3 0\n4 0\n2\n# a b m n r err\n1 4 2 3 {mark} 0.1\n2 5 3 4 1.5 0.2\n")
    for survey in (table, unified):
        np.testing.assert_array_equal(survey.values["r"], [np.nan, 1.5])
        assert survey.values["err"].tolist() == [0.1, 0.2]
    with pytest.raises(InputError, match="line 3"):
        read(f"x,y,z\n0,0,0\n1,0,{mark}\n2,0,0\n3,0,0\n")


@pytest.mark.parametrize("first", ["n/a,4,2,3,1.5", "#DIV/0!,4,2,3,1.5", "about 1,4,2,3,1.5"])
def test_a_spoilt_first_row_is_no_title(read, first):
    with pytest.raises(InputError, match="line 1"):
        read(f"{first}\n2,5,3,4,1.5\n3,6,4,5,1.5\n")


def test_a_row_of_units(read):
    assert read("no;x;z\n;(cm);[ft]\n1;0;10\n2;50;10\n").positions.tolist() == [[0, 0, 3.048], [0.5, 0, 3.048]]
    values = read("a,b,m,n,v,i\n-,-,-,-,mV,A\n1,4,2,3,500,0.1\n").values
    assert values["r"] == pytest.approx([5])
    with pytest.raises(InputError, match="furlong"):
        read("x,z\nfurlong,m\n0,0\n1,0\n")


@pytest.mark.parametrize(
    "texts",
    [
        ["3/14/24 9:10", "3/14/24 9:12"],
        ["1/2/24 23:59", "2/2/24 0:01"],
        ["2/1/24 11:59 PM", "2/2/24 12:01 AM"],
        ["12.03.2024 23:59:00", "13.03.2024 00:01:00"],
        ["14-Mar-24T09:10", "14-Mar-24T09:12"],
        ["2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00"],
    ],
)
def test_dates_as_spreadsheets_write_them(texts):
    assert np.diff(stamps(texts)).tolist() == [120]


@pytest.mark.parametrize("fault", ["syscal-short-dates", "calibration-minute-stamps"])
def test_stamps_in_whole_minutes_give_the_mean_time(fault):
    assert site_of(FAULTS / fault / "job.toml").procedure.seconds_per_injection == pytest.approx(300 / 22)
    assert inspect(FAULTS / fault / "line.csv")["minutes"] == 5


def test_stamps_that_hardly_differ_give_no_time():
    assert fit_timing(WENNER, None, np.array([0, 0, 0, 0, 60, 60, 60.0]), 1) is None


@pytest.mark.parametrize("header", ["", "a,b,m,n\n"])
def test_a_sequence_that_counts_from_zero(read, header):
    survey = read(header + rows(WENNER - 1))
    assert np.array(labelled(survey), int).tolist() == WENNER.tolist()
    for first in (0, 1):
        electrodes = read("number,x\n" + rows([[n + first, 2 * n] for n in range(8)]), "electrodes.csv")
        matched = placed(survey, electrodes, "")
        assert matched.positions[matched.numbers[0] - 1, 0].tolist() == [0, 6, 2, 4]


def test_remotes_are_not_taken_for_an_electrode_zero(read):
    poles = np.array([[a, 0, a + 1, a + 2] for a in range(1, 6)])
    assert (read(rows(np.vstack([WENNER, poles]), " ")).numbers == 0).sum() == 5


def test_a_zero_that_may_be_either_is_refused(read):
    with pytest.raises(InputError, match="count from 0"):
        read("a,b,m,n\n0,5,2,3\n4,7,0,1\n2,6,3,5\n")


def test_whole_numbers_that_may_be_places(read):
    assert read(rows(np.column_stack([5 * (WENNER - 1), np.full(7, 1.5)]))).positions[:, 0].max() == 35
    with pytest.raises(InputError, match="xa,xb,xm,xn,r"):
        read(rows(np.column_stack([5 * WENNER, np.full(7, 1.5)])))
    headed = read("xA,xB,xM,xN,R\n" + rows(np.column_stack([5 * WENNER, np.full(7, 1.5)])))
    assert headed.values["r"].tolist() == [1.5] * 7


def test_elevation_in_y_is_refused_until_the_job_says():
    with pytest.raises(InputError, match=r"electrodes\.up"):
        site_of(FAULTS / "elevation-in-y/job.toml")
    site = site_of(FAULTS / "elevation-in-y/job.toml", {"electrodes.up": "y"})
    assert site.layout.kind == "line"
    assert site.scenarios[0].model.cells.count == 150


@pytest.mark.parametrize("y", [lambda n: 50 + 0.4 * n, lambda n: 3 * np.sin(n / 3), lambda n: -0.3 * n * n])
def test_a_y_that_may_be_an_elevation_is_refused_unless_there_is_a_z(tmp_path, y):
    (tmp_path / "e.csv").write_text("x,y\n" + rows([[2.0 * n, y(n)] for n in range(12)]))
    with pytest.raises(InputError, match=r"electrodes\.up"):
        site_of(line() | {"electrodes": {"file": str(tmp_path / "e.csv")}})
    assert site_of(from_file(tmp_path / "e.csv", [[2.0 * n, y(n) - y(0), 0] for n in range(12)])).assumed["up"] == "z"


def line_over_gallery(path, depth, offset, count):
    points = [[4.0 * n, 0, 320] for n in range(10)]
    return from_file(path, points + [[4.0 * n + offset, 0, 320 - depth] for n in range(count)])


@pytest.mark.parametrize(("depth", "offset"), [(14, 2), (14, 0), (30, 0), (1.5, 2)])
def test_a_gallery_under_a_line_is_refused_until_the_surface_is_given(tmp_path, depth, offset):
    job = line_over_gallery(tmp_path / "e.csv", depth, offset, 10)
    with pytest.raises(InputError, match=r"ground\.surface"):
        site_of(job)
    assert site_of(job | {"ground": {"surface": 320.0}}).layout.buried.sum() == 10


def test_a_few_electrodes_steeply_below_a_line_are_buried(tmp_path):
    assert site_of(line_over_gallery(tmp_path / "e.csv", 14, 1, 3)).layout.buried.tolist() == [False] * 10 + [True] * 3
