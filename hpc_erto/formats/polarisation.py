"""Induced polarisation, which is never used, and passes from a file to its exports."""

import re

import numpy as np

from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.table import Table
from hpc_erto.formats.text.units import milliradians_in

IP_COLUMN = re.compile(r"ip(\d*|err)")
"""The values' names: the whole IP, its time windows and its error."""
_UNIT_OF_UNIFIED = "mrad"


def ip_values(whole: np.ndarray | None, windows: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Return the values of an IP and its time windows. Where the file has no whole IP, that is the windows' mean."""
    windows = [window for window in windows if np.nan_to_num(window).any()]
    if whole is None and windows:
        whole = np.ma.masked_invalid(windows).mean(axis=0).filled(np.nan)
    named = {f"ip{number}": window for number, window in enumerate(windows, 1) if len(windows) > 1}
    return {} if whole is None else {"ip": whole} | named


def ip_in(table: Table, whole: list[str], window: str) -> tuple[dict[str, np.ndarray], str]:
    """Return a table's IP values and their unit. `whole` are names that the IP may have, and `window` is a pattern."""
    name = next(filter(table.has, whole), None)
    windows = [each for each in table.names if re.fullmatch(window, each)]
    if name is None and not windows:
        return {}, ""
    columns = [table.numbers(each, blanks=True) for each in windows]
    return ip_values(table.numbers(name, blanks=True) if name else None, columns), table.unit(name or windows[0])


def in_milliradians(survey: SurveyFile) -> SurveyFile | None:
    """Return the survey with its IP as a phase lag in milliradians, or None if it is a chargeability."""
    scale = milliradians_in(survey.ip_unit or _UNIT_OF_UNIFIED * (survey.format == "unified"))
    if scale is None:
        return None
    values = {name: column * scale if IP_COLUMN.fullmatch(name) else column for name, column in survey.values.items()}
    return survey.having(values=values, ip_unit="mrad")
