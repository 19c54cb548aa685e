"""The .2dm files of a GF Instruments ARES, which counts its electrodes from 0."""

import re

import numpy as np

from hpc_erto.formats.building import from_numbers, injections_from, measured
from hpc_erto.formats.polarisation import ip_in
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import number
from hpc_erto.formats.text.table import Table, find_header
from hpc_erto.formats.text.units import metres_in

_LEFT_OUT = re.compile(r"\d\*\d|too low current", re.IGNORECASE)


def detect(lines: Lines) -> bool:
    """Return whether an ARES wrote the file."""
    return "c1[el]" in lines.head or bool(re.match(r"\s*device:\s*ares", lines.head))


def read(lines: Lines) -> SurveyFile:
    """Read a .2dm file, with its currents and any contact resistances."""
    header = find_header(lines, lambda names: {*"abmn", "i", "u"} <= names)
    distance = re.search(r"electrode distance:\s*(\d+(?:[.,]\d+)?)\s*([a-z]*)", lines.head)
    if header is None or distance is None:
        raise lines.error("expected 'Electrode distance:', and the columns C1, C2, P1, P2, I and U", len(lines))
    spread = [at for at in range(header[0] + 1, len(lines)) if _LEFT_OUT.search(lines.lines[at])]
    for at in spread:
        lines.lines[at] = "#"
    table = Table(lines, header)
    values = {"i": table.quantity("i")}
    if table.has("appres", "st-dev"):
        values |= {"rhoa": table.numbers("appres", blanks=True), "err": table.numbers("st-dev", blanks=True) / 100}
    polarisation, unit = ip_in(table, [], r"ip\d*")
    values = measured(values | polarisation, table.quantity("u"), values["i"])
    meter = re.match(r"\s*device:\s*ares ii/(\d{1,2})", lines.head)
    survey = from_numbers(table.whole(*"abmn") + 1, values=values, ip_unit=unit, channels=meter and int(meter[1]))
    if spread:
        survey = survey.noting(
            f"{len(spread):,} readings are left out, as their current was too low or went through several take-outs"
        )
    numbers = np.array(survey.labels, int)
    spacing = (number(distance[1]) or 0.0) * metres_in(distance[2], f"{lines.path}: the electrode distance")
    words = table.words("pn") if table.has("pn") else [""] * len(table.places)
    channels = np.array([int(re.sub(r"\D", "", word)[:4] or 1) for word in words])
    commands = injections_from(np.cumsum(np.diff(channels, prepend=0) <= 0), survey.numbers[:, :2])
    survey = survey.having(positions=np.outer(numbers - 1, [spacing, 0, 0]), commands=commands)
    if listed := re.search(r"resistances\[ohm\].*?el\.no (\d{1,4}):(.*)", lines.head):
        ohms = dict(enumerate(map(float, re.findall(r"\d+", listed[2])), int(listed[1]) + 1))
        survey = survey.having(contacts=np.array([ohms.get(own, np.nan) for own in numbers]))
    return survey.noting("the file counts electrodes from 0; they are numbered from 1 here")
