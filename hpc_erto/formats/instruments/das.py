"""The ERTLab files of an MPT DAS-1, whose header says which column holds what."""

import re

import numpy as np

from hpc_erto.formats.building import injections_by_channel, injections_from, measured
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.values import relative_errors


def detect(lines: Lines) -> bool:
    """Return whether the file is in ERTLab's format."""
    return "#elec_start" in lines.text[:200_000].lower()


def _rows(lines: Lines, name: str) -> list[int]:
    heads = [line.strip(' \t"')[:20].lower() for line in lines.lines]
    starts = [at for at, head in enumerate(heads) if head.startswith(f"#{name}_start")]
    ends = [at for at, head in enumerate(heads) if head.startswith((f"#{name}_end", "run complete"))]
    marks = starts + [at for at in ends if starts and at > starts[0]][:1]
    if len(starts) != 1 or len(marks) != 2:
        raise lines.error(f"expected #{name}_start and #{name}_end", len(lines))
    places = [at for at in range(marks[0] + 1, marks[1]) if not lines.lines[at].lstrip().startswith("!")]
    for at in places:  # the comma between a cable and an electrode is no decimal mark
        lines.lines[at] = re.sub(r"(?<!\S)(\d{3}),(\d\d+)(?!\S)", r"\1 \2", lines.lines[at])
    if not places:
        raise lines.error(f"nothing follows #{name}_start", marks[0])
    return places


def read(lines: Lines) -> SurveyFile:
    """Read the readings that the instrument did not give up on, with their times, currents and contacts."""
    columns = {name: int(value) - 1 for name, value in re.findall(r"#(\w+)_col\s*=\s*(-?\d{1,3})", lines.text.lower())}

    def taken(places: list[int], names: list[str]) -> np.ndarray:
        if missing := [name for name in names if columns.get(name, -1) < 0]:
            raise lines.error(f"the header gives no #{missing[0]}_col", len(lines))
        wanted = [columns[name] for name in names]
        return lines.block(places, max(wanted) + 1, ", ".join(names))[:, wanted]

    table_places = _rows(lines, "elec")
    rows = _rows(lines, "data")
    table = taken(table_places, ["elec_cable", "elec_id", "elec_x", "elec_y", "elec_z"])
    scale = re.search(r"#sxcale\s+(\d*\.?\d+)", lines.head)
    positions = lines.finite(table[:, 2:], table_places) * (float(scale[1]) if scale else 1.0)
    names = lines.whole(table[:, :2], table_places).tolist()
    survey = SurveyFile([f"{cable} {number}" for cable, number in names], NO_READINGS, positions)
    if all(len(lines.leading(at)) == 7 for at in table_places):  # the last is the multiplexer's pin
        pins = lines.whole(lines.block(table_places, 7, "an electrode")[:, 6:], table_places)[:, 0]
        survey = survey.having(wiring=Wiring.of(pins, [str(cable) for cable, _ in names]))
    places = [at for at in rows if "*" not in lines.lines[at]]
    if len(places) < len(rows):
        survey = survey.noting(f"{len(rows) - len(places)} readings that the instrument gave up on are left out")
    ends = lines.whole(taken(places, [f"data_{role}_{part}" for role in "abmn" for part in ("cable", "elec")]), places)
    known = {(cable, number): place for place, (cable, number) in enumerate(names, 1)}
    readings = np.array(
        [known.get((cable, number), -1 if number else 0) for cable, number in ends.reshape(-1, 2).tolist()], int
    ).reshape(-1, 4)
    if (readings < 0).any():
        raise lines.error("an electrode is not in the file's table", places[(readings < 0).any(axis=1).argmax()])
    values = {"r": taken(places, ["data_res"])[:, 0]}
    if columns.get("data_std_res", -1) >= 0:
        values["err"] = relative_errors(taken(places, ["data_std_res"])[:, 0], values["r"], str(lines.path))
    for name, column in (("ip", "data_ip_wind"), ("iperr", "data_std_ip")):
        if columns.get(column, -1) >= 0:
            values[name] = taken(places, [column])[:, 0]
    if columns.get("data_i_curr", -1) >= 0:
        values["i"] = taken(places, ["data_i_curr"])[:, 0] / 1000
        if re.search(r"(?i)current\s+contactr", lines.text) and columns.get("data_contact_r", -1) < 0:
            columns["data_contact_r"] = columns["data_i_curr"] + 1
    if columns.get("data_contact_r", -1) >= 0:
        values["contact"] = taken(places, ["data_contact_r"])[:, 0]
    times = [re.search(r"\d{8}_\d{6}", lines.lines[at]) for at in places]
    values["time"] = stamps([found[0].replace("_", "T") if found else "" for found in times])
    commands = injections_from(values["time"], readings[:, :2]) if all(times) else None
    channels = [re.search(r"(?i)\bCH\s*(\d{1,3})\b", lines.lines[at]) for at in places]
    if all(channels):  # each channel has a stamp of its own, and they count up through an injection
        commands = injections_by_channel([int(found[1]) for found in channels if found], readings)
    return survey.having(numbers=readings, values=measured(values), commands=commands, ip_unit="mV/V").in_use()
