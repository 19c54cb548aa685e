"""The readings of a BGS PRIME monitoring system, which has electrode numbers and no coordinates."""

import re

from hpc_erto.formats.building import from_numbers, injections_from, measured
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.table import Table, find_header

_ELECTRODES = ("pt_c1_no:", "pt_c2_no:", "pt_p1_no:", "pt_p2_no:")
_VALUES = {
    "r": ("pt_calc_res:", 1.0),
    "err": ("pt_calc_res_error:", 1e-3),
    "i": ("pt_meas_current_mag:", 1e-3),
    "contact": ("pt_meas_contact_resistance:", 1.0),
    "ip": ("pt_calc_phase_mag:", -1.0),  # the angle of the voltage, whose lag is negative
}


def detect(lines: Lines) -> bool:
    """Return whether a PRIME wrote the file."""
    return "pt_c1_no" in lines.head


def read(lines: Lines) -> SurveyFile:
    """Read the readings, with their commands, times, currents and contact resistances."""
    header = find_header(lines, lambda names: set(_ELECTRODES) <= names)
    if header is None:
        raise lines.error(f"expected the columns {' '.join(_ELECTRODES)}", len(lines))
    table = Table(lines, header)
    if (declared := re.search(r"set_no_of_meas:\W*(\d+)", lines.head)) and int(declared[1]) > len(table.places):
        raise lines.error(f"it declares {declared[1]} readings and holds {len(table.places)}", len(lines))
    values = {
        key: table.numbers(name, blanks=True) * scale for key, (name, scale) in _VALUES.items() if table.has(name)
    }
    if table.has("pt_time:"):
        values["time"] = stamps(table.words("pt_time:"))
    survey = from_numbers(table.whole(*_ELECTRODES), values=measured(values), ip_unit="deg")
    if table.has("pt_cmd_line_no:"):
        survey = survey.having(commands=injections_from(table.numbers("pt_cmd_line_no:"), survey.numbers[:, :2]))
    if table.has("pt_error_code:") and (
        count := sum(bool(word.strip().lower().strip("0x")) for word in table.words("pt_error_code:"))
    ):
        survey = survey.noting(f"{count:,} readings have an error code; their values are kept")
    return survey
