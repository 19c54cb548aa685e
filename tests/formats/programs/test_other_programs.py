"""Exports, opened with the readers of ResIPy and reda. `make test-system` installs those."""

import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from hpc_erto.formats.exports.writing import write_survey
from hpc_erto.formats.survey_file import SurveyFile, counting_labels
from hpc_erto.physics.halfspace import flat_factors

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore")]
NUMBERS = np.array([[a, a + 1, a + 1 + n, a + 2 + n] for n in (1, 2) for a in range(1, 7 - n)])
POSITIONS = np.outer(np.arange(8) - 7, [2.0, 0, 0])
RESISTANCES = -np.arange(1.0, len(NUMBERS) + 1)


def exported(path, name):
    values = {"r": RESISTANCES, "k": flat_factors(POSITIONS, NUMBERS - 1)}
    write_survey(path, name, SurveyFile(counting_labels(8), NUMBERS, POSITIONS, values, title="North field"))
    return str(path)


@pytest.mark.parametrize(
    ("name", "parser"),
    [("unified", "bertParser"), ("res2dinv", "res2invInputParser"), ("e4d", "srvParser"), ("resipy", "protocolParser")],
)
def test_resipy(tmp_path, name, parser):
    if (package := find_spec("resipy")) is None:
        pytest.skip("ResIPy is not installed")
    parsers = runpy.run_path(str(Path(package.origin).with_name("parsers.py")))  # importing ResIPy downloads programs
    electrodes, readings = parsers[parser](exported(tmp_path / "out.dat", name))
    assert readings[list("abmn")].to_numpy().astype(int).tolist() == NUMBERS.tolist()
    assert readings["resist"].to_numpy() == pytest.approx(RESISTANCES)
    if name != "resipy":  # a protocol has no coordinates
        assert np.array(electrodes[["x"]] if hasattr(electrodes, "columns") else electrodes)[:, 0] == pytest.approx(
            POSITIONS[:, 0]
        )


@pytest.mark.parametrize(("name", "parser", "options", "sign"), [
    ("unified", "bertParser", {}, 1), ("res2dinv", "res2invInputParser", {}, 1),
    ("resipy", "protocolParser", {"ip": True}, -1),
])  # fmt: skip
def test_resipy_gets_the_ip_of_every_reading_that_has_a_value(tmp_path, name, parser, options, sign):
    if (package := find_spec("resipy")) is None:
        pytest.skip("ResIPy is not installed")
    parsers = runpy.run_path(str(Path(package.origin).with_name("parsers.py")))
    values = {"r": np.where(RESISTANCES == -2, np.nan, RESISTANCES), "ip": -3 * RESISTANCES}
    write_survey(tmp_path / "out.dat", name, SurveyFile(counting_labels(8), NUMBERS, POSITIONS, values, ip_unit="mrad"))
    readings = parsers[parser](str(tmp_path / "out.dat"), **options)[1]
    assert readings["resist"].to_numpy() == pytest.approx(np.delete(RESISTANCES, 1))
    assert readings["ip"].to_numpy() == pytest.approx(sign * np.delete(values["ip"], 1))


def test_reda(tmp_path):
    readings, electrodes, _ = pytest.importorskip("reda.importers.bert").import_ohm(
        exported(tmp_path / "out.ohm", "unified")
    )
    assert readings[list("abmn")].to_numpy().tolist() == NUMBERS.tolist()
    assert readings["r"].to_numpy() == pytest.approx(RESISTANCES)
    assert electrodes.electrode_positions["x"].to_numpy() == pytest.approx(POSITIONS[:, 0])
