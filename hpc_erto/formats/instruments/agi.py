"""AGI's data files: a SuperSting's readings (.stg) and contact resistances (.crs), and EarthImager's .urf."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.field.calibration import electrode_contacts
from hpc_erto.formats.building import from_coordinates, from_table, injections_from, measured
from hpc_erto.formats.polarisation import ip_values
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring
from hpc_erto.formats.text.dates import stamps
from hpc_erto.formats.text.files import read_text
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import number_or_blank
from hpc_erto.formats.text.units import metres_in
from hpc_erto.formats.values import not_read


def unit_of(lines: Lines) -> float:
    """Return the metres in the unit of length that the header names."""
    found = re.search(r"unit\s*[=:]\s*([a-z]+)", lines.head)
    return metres_in(found[1], f"{lines.path}: its header") if found else 1.0


def sections_of(lines: Lines) -> dict[str, list[int]]:
    """Return the places of the lines under each :heading, without ; comments."""
    sections: dict[str, list[int]] = {}
    places: list[int] = []
    for at, line in enumerate(map(str.strip, lines.lines)):
        if line.startswith(":"):
            places = sections.setdefault(line.strip(":,; \t").lower(), [])
        elif not line.startswith(";"):
            places.append(at)
    return sections


def geometry(lines: Lines, places: list[int]) -> np.ndarray:
    """Return rows of address, x, y and z in metres. A file may leave out z, or y and z."""
    width = int(np.clip(max(len(lines.leading(at)) for at in places), 2, 4))
    table = np.pad(lines.block(places, width, ", ".join(["address", *"xyz"][:width])), [(0, 0), (0, 4 - width)])
    table[:, 1:] *= unit_of(lines)
    return table


def _records(lines: Lines, fields: int, numeric: list[int]) -> tuple[list[list[str]], np.ndarray, list[int]]:
    """Return each record's fields, some of them as numbers, and the records' places."""
    lines.skip_text()
    places = list(range(lines.at, len(lines)))
    if not places:
        raise lines.error("it holds no records", len(lines))
    separator = max(";\t,", key=lambda mark: min(lines.lines[places[0]].count(mark), fields - 1))
    records = [lines.lines[at].split(separator) for at in places]
    for at, record in zip(places, records, strict=True):
        if len(record) < fields:
            raise lines.error(f"a record needs {fields} fields", at)
        lines.lines[at] = " ".join(record[field] for field in numeric)
    return records, lines.block(places, len(numeric), "values and coordinates"), places


def _polarisation(records: list[list[str]]) -> dict[str, np.ndarray]:
    """Return the IP values: after "IP:" and two numbers of timing come six windows and their total."""
    table = np.full((len(records), 7), np.nan)
    for row, record in zip(table, records, strict=True):
        if len(record) >= 31 and record[21].strip().lower() == "ip:":
            row[:] = [number_or_blank(word) for word in record[24:31]]
    return ip_values(table[:, -1], list(table.T[:-1]))


def detect_data(lines: Lines) -> bool:
    """Return whether the file holds a SuperSting's readings."""
    return bool(re.search(r"records\s*:\s*\d|^\s*\d+\s*[,;\t]\s*user\s*[,;\t]", lines.head, re.MULTILINE))


def read_data(lines: Lines) -> SurveyFile:
    """Read a .stg file, whose records give each electrode's coordinates."""
    records, table, places = _records(lines, 21, [*range(4, 8), *range(9, 21)])
    declared = re.search(r"records\s*:\s*(\d+)", lines.head)
    if declared and int(declared[1]) > len(places):
        raise lines.error(f"it declares {declared[1]} records and holds {len(places)}", len(lines))
    points = lines.finite(table[:, 4:], places).reshape(-1, 4, 3) * unit_of(lines)
    resistances, per_mille, milliamperes, apparent = table[:, :4].T
    values = {"r": resistances, "err": per_mille / 1000, "i": milliamperes / 1000, "rhoa": apparent * unit_of(lines)}
    values["time"] = stamps([f"{record[2].strip()} {record[3].strip()}" for record in records])
    meter = re.search(r"supersting r(\d)|ministing", lines.head)
    channels = int(meter[1] or 1) if meter else None
    survey = from_coordinates(points, values=measured(values | _polarisation(records)), channels=channels, ip_unit="s")
    rows = [re.search(r"cmd=(\d{1,9})", " ".join(record[21:]).lower()) for record in records]
    if not all(rows):
        return survey
    return survey.having(
        commands=injections_from(np.array([int(row[1]) for row in rows if row]), survey.numbers[:, :2])
    )


def detect_contacts(lines: Lines) -> bool:
    """Return whether the file holds a SuperSting's contact resistances."""
    return "contact resistance readings" in lines.head


def read_contacts(lines: Lines) -> SurveyFile:
    """Read a .crs file, which gives electrodes by their addresses, and no readings."""
    _, table, places = _records(lines, 14, [3, *range(6, 14)])
    addresses = lines.whole(table[:, 1:3], places)
    points = lines.finite(table[:, 3:], places).reshape(-1, 3) * unit_of(lines)
    used, first = np.unique(np.append(0, addresses), return_index=True)
    dipoles = np.where(addresses > 0, np.searchsorted(used[1:], addresses), len(used) - 1)
    contacts = electrode_contacts(len(used) - 1, dipoles, table[:, 0])
    return SurveyFile(list(map(str, used[1:])), NO_READINGS, points[first[1:] - 1], contacts=contacts)


def with_addresses(survey: SurveyFile, path: Path) -> SurveyFile:
    """Return a .stg's survey with the addresses and contacts that a .crs beside it has for current electrodes."""
    beside = next((file for suffix in (".crs", ".CRS") if (file := path.with_suffix(suffix)).is_file()), None)
    if beside is None:
        return survey
    known = read_contacts(Lines(beside, read_text(beside)))
    assert known.contacts is not None
    distances, nearest = cKDTree(known.coordinates("a .crs")).query(survey.coordinates("a .stg"))
    found = distances < 1e-3
    addresses = np.where(found, np.array(known.labels, int)[nearest], 0)
    free = np.setdiff1d(np.arange(1, len(addresses) + 1), addresses)
    addresses[~found] = free[: (~found).sum()]
    wiring = Wiring.of(addresses, guessed=bool((~found).any() and len(free) > 1))
    return survey.having(wiring=wiring, contacts=np.where(found, known.contacts[nearest], np.nan))


def detect_universal(lines: Lines) -> bool:
    """Return whether the file is EarthImager's universal format."""
    return bool(
        re.search(r"^\s*:geometry", lines.head, re.MULTILINE) and re.search(r"(?mi)^\s*:measurements", lines.text)
    )


def read_universal(lines: Lines) -> SurveyFile:
    """Read a .urf file."""
    sections = sections_of(lines)
    if not sections.get("geometry") or not (places := sections.get("measurements")):
        raise lines.error("expected the sections :Geometry and :Measurements", len(lines))
    table = geometry(lines, sections["geometry"])
    width = len(lines.leading(places[0]))
    data = lines.block(places, 5 if width > 4 else 4, "A, B, M, N and V/I")
    rest = {
        "values": measured({"r": data[:, 4]}) if width > 4 else {},
        "notes": not_read(["those after V/I"] if width > 5 else []),
    }
    return from_table(lines, table, sections["geometry"], data[:, :4], places, **rest)
