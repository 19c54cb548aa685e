"""Apparent resistivities, units and signs become the resistances that were measured, or are refused."""

from pathlib import Path

import numpy as np
import pytest
from support import FAULTS, line, measured_in

from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.programs.meshes import read_cell_resistivities
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.values import resistances

PROMPT = "Type of measurement (0=app. resistivity,1=resistance)"


@pytest.fixture
def ohms(tmp_path):
    def reading(text):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return resistances(read_survey(tmp_path / "file"), tmp_path / "file")

    return reading


def test_between_boreholes_the_factor_has_its_mirror_images(fault):
    fault("crosshole-rhoa-surface-factor")
    found = measured_in("job.toml", "d.dat").values["r"]
    assert found[0] == pytest.approx(16.29, abs=0.005)
    assert found == pytest.approx(measured_in("job.toml", "with_k.dat").values["r"], rel=1e-4)
    export(Path("d.dat"), "e4d", Path("d.srv"), ExportOptions())
    assert read_survey(Path("d.srv")).values["r"] == pytest.approx(found)


def test_prosys_has_the_factor_of_the_surface_between_boreholes_too(ohms, tmp_path):
    text = "xA,xB,xM,xN,zA,zB,zM,zN,{}\n0,6,0,6,-1,-1,-2,-2,100\n"
    assert ohms(text.format("rhoa")) == pytest.approx(100 / 6.161, rel=1e-3)
    assert ohms(text.format("Rho")) == pytest.approx(100 / 3.760, rel=1e-3)
    export(tmp_path / "file", "unified", tmp_path / "out", ExportOptions())
    assert read_survey(tmp_path / "out").values["k"] == pytest.approx(3.760, rel=1e-3)


def test_distances_along_a_slope_count_once(fault):
    fault("res2dinv-slope-counted-twice")
    true = measured_in("job.toml", "resistances.dat").values["r"]
    assert measured_in("job.toml", "d.dat").values["r"] == pytest.approx(true, rel=1e-4)
    assert measured_in("job.toml", "wenner.dat").values["r"] == pytest.approx(true[:84], rel=1e-4)
    for name in ("unified", "res2dinv"):
        export(Path("d.dat"), name, Path(name), ExportOptions())
        assert measured_in("job.toml", name).values["r"] == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize(("kind", "metres"), [(0, 4.0), (1, 5.0)])
def test_res2dinv_may_state_its_factor(ohms, kind, metres):
    head = f"Line\n4\n11\n0\n{PROMPT}\n0\n"
    rest = "1\n1\n0\n4 0 10 12 19 4 13 8 16 100\n0\n"
    stated = f"Type of geometric factor (0=Horizontal distance,1=Linear distance)\n{kind}\n"
    assert ohms(head + stated + rest) == pytest.approx(100 / (2 * np.pi * metres))
    with pytest.raises(InputError, match=r"data\.factor"):
        ohms(head + rest)


@pytest.mark.parametrize(("kind", "inverse"), [("Exact", 1 - 1 / 11 - 1 / 20 + 1 / 30), ("Approximate", 1.0)])
def test_res2dinv_says_whether_its_remotes_count(ohms, kind, inverse):
    remotes = f"Remote electrodes included\nC2\n-10,0,0\nP2\n20,0,0\n{kind} Geometric factor used\n"
    assert ohms(f"Line\n1\n2\n{remotes}1\n0\n0\n0 1 100\n0\n") == pytest.approx(100 * inverse / (2 * np.pi))


@pytest.mark.long
def test_on_topography_the_factor_must_be_named(fault):
    fault("rhoa-on-topography-no-note")
    with pytest.raises(InputError, match=r"data\.factor"):
        measured_in("job.toml", "d.dat")
    with pytest.raises(InputError, match="--factor"):
        export(Path("d.dat"), "e4d", Path("d.srv"), ExportOptions())
    found = measured_in("job.toml", "d.dat", data__factor="numerical").values["r"]
    assert found == pytest.approx(measured_in("job.toml", "with_k.dat").values["r"], rel=0.01)


def test_in_a_closed_body_too(fault):
    fault("ring")
    Path("rhoa.csv").write_text(Path("trunk.csv").read_text().replace("a,b,m,n,r", "a,b,m,n,rhoa"))
    with pytest.raises(InputError, match=r"data\.factor"):
        measured_in("ring.toml", "rhoa.csv", ground__closed=True)


@pytest.mark.long
@pytest.mark.parametrize("name", ["d.dat", "rhoa_and_unsigned_k.dat"])
def test_lost_signs_are_restored(fault, image, name):
    fault("unsigned-resistances")
    found = image("job.toml", name)
    a, b, m, n = (found["fit"][role] for role in "abmn")
    assert ((found["fit"]["r"] < 0) == (1 / abs(a - m) - 1 / abs(a - n) - 1 / abs(b - m) + 1 / abs(b - n) < 0)).all()
    assert found["outliers"] == 0
    assert 100 < found["resistivity"]["highest"] < 127


def test_apparent_resistivities_without_a_header_are_not_taken_for_resistances(tmp_path):
    rows = [f"{a} {a + 3 * step} {a + step} {a + 2 * step} 100.5" for step in (1, 2, 4) for a in range(1, 4)]
    (tmp_path / "data").write_text("\n".join(rows))
    with pytest.raises(InputError, match="look like apparent resistivities"):
        measured_in(line(), tmp_path / "data")


@pytest.mark.parametrize(
    ("headings", "scale"),
    [("R (MΩ)", 1e6), ("R (mΩ)", 1e-3), ("R [Mohm]", 1e6), ("r_kOhm", 1e3), ("R (megohms)", 1e6),
     ("R in milliohm", 1e-3),
     ("V (mV),I (A)", 1e-3), ("V (MV),I (MA)", 1), ("Voltage (volts),Current (milliamperes)", 1e3), ("V_uV,I_mA", 1e-3),
     ("V,I", 1), ("rhoa (ohm-cm),k (cm)", 1), ("rhoa (kΩ·m),k (ft)", 1e3 / 0.3048), ("rhoa (ohm metres),k", 1)],
)  # fmt: skip
def test_units_in_full(ohms, headings, scale):
    assert ohms(f"a,b,m,n,{headings}\n1,4,2,3,2.5{',1' * headings.count(',')}\n") == pytest.approx(2.5 * scale)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b,m,n,V,I (mA)\n1,4,2,3,5,1\n", "only one of voltage and current"),
     ("a,b,m,n,V (mV),I\n1,4,2,3,5,1\n", "only one of voltage and current"),
     ("A,B,M,N,R (MOHM)\n1,4,2,3,5\n", "milli or mega"), ("x (ft),z\n0,1\n1,2\n", "'z' has no unit")],
)  # fmt: skip
def test_a_unit_that_is_open_is_refused(ohms, text, message):
    with pytest.raises(InputError, match=message):
        ohms(text)


def test_megohms(fault):
    fault("units")
    assert 6 * np.pi * measured_in("job.toml", "mega.csv").values["r"][:13] == pytest.approx(1e5, rel=0.03)
    with pytest.raises(InputError, match="has a unit"):
        measured_in("job.toml", "half.csv")


@pytest.mark.parametrize("name", ["vtk-log10", "vtk-r3t-integer"])
def test_an_images_resistivities(name):
    assert read_cell_resistivities(FAULTS / name / "image.vtk", False)[1].tolist() == [100, 100]


@pytest.mark.parametrize(("name", "found"), [("res(log10)", 100), ("Resistivity(kohm.m)", 2000), ("log_rho", None)])
def test_an_image_in_logarithms_or_another_unit(tmp_path, name, found):
    text = (FAULTS / "vtk-log10/image.vtk").read_text().partition("SCALARS Resistivity(ohm.m)")[0]
    (tmp_path / "image.vtk").write_text(text.replace("Resistivity(log10)", name))
    if found:
        assert read_cell_resistivities(tmp_path / "image.vtk", False)[1] == pytest.approx(found)
    else:
        with pytest.raises(InputError, match="no stated base"):
            read_cell_resistivities(tmp_path / "image.vtk", False)


@pytest.mark.parametrize("name", ["lippmann-decimal-comma/commas.tx0", "lippmann-dash/dash.tx0"])
def test_lippmann_with_decimal_commas_or_a_dash(name):
    survey = read_survey(FAULTS / name)
    assert survey.positions[1].tolist() == [0.5, 0, 0]
    assert survey.values["r"] == pytest.approx([31.831] * 3)
    assert survey.values["err"] == pytest.approx([0.001] * 3)
