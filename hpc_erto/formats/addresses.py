"""Which switch address each electrode has: from a table, from its file, or by a guess that is owned up to."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.survey_file import SurveyFile, Wiring, counting_labels
from hpc_erto.formats.text.files import one_line, read_text, write_csv
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.formats.text.table import Table, find_header, read_table


def numeric(labels: list[str]) -> bool:
    """Return whether every label is a whole number above 0."""
    return all(label.isascii() and label.isdecimal() and 0 < int(label) < 10**9 for label in labels)


def _from_table(path: Path, labels: list[str]) -> Wiring:
    """Return the wiring in a table, whose numbers count from 1 or, if they do not cover that, are the labels."""
    table = read_table(path, lambda names: {"number", "address"} <= names, "number and address")
    numbers, given = table.whole("number", "address").T
    for name, values in (("electrode", numbers), ("address", given)):
        repeated = np.ones(len(values), bool)
        repeated[np.unique(values, return_index=True)[1]] = False
        if (bad := np.flatnonzero(repeated | (values < 1))).size:
            raise table.error(f"each {name} must be above 0 and appear once", bad[0])
    rows = {str(number): row for row, number in enumerate(numbers)}
    names = counting_labels(len(labels))
    if rows.keys() != set(names) and rows.keys() >= set(labels):
        names = labels
    if missing := [name for name in names if name not in rows]:
        raise InputError(f"{path} gives no address for electrode {missing[0]}")
    order = [rows[name] for name in names]
    return Wiring.of(given[order], np.char.strip(table.words("cable"))[order] if table.has("cable") else None)


def wired(survey: SurveyFile, table: Path | None) -> SurveyFile:
    """Return the survey with a switch address for each electrode: from the `table`, the file, or its numbers."""
    if table:
        return survey.having(wiring=_from_table(table, survey.labels))
    if survey.wiring is not None:
        return survey
    if numeric(survey.labels):
        return survey.having(wiring=Wiring.of(list(map(int, survey.labels)), guessed=not survey.numbered))
    cables = [label.rpartition(" ")[0] for label in survey.labels]
    return survey.having(wiring=Wiring.of(np.arange(1, len(cables) + 1), cables, guessed=True))


def addresses_of(survey: SurveyFile) -> list[str]:
    """Return each electrode's switch address as text, after a 0 for the remotes."""
    wiring = wired(survey, None).wiring
    assert wiring is not None
    return ["0", *map(str, wiring.addresses.tolist())]


def wiring_file(path: Path) -> Path:
    """Return the path of the wiring table that stands beside an export, or beside all its parts."""
    return path.with_name(re.sub(r"_\d+_of_\d+$", "", path.stem) + "_wiring.csv")


def by_own_labels(survey: SurveyFile, path: Path) -> SurveyFile:
    """Return an export that has only numbers with its electrodes' own labels, if its wiring table is beside it."""
    if survey.format not in ("csv", "ohmpi") or survey.positions is not None or not wiring_file(path).is_file():
        return survey
    lines = Lines(wiring_file(path), read_text(wiring_file(path)))
    if (header := find_header(lines, lambda names: {"number", "label", "address", "address_from"} <= names)) is None:
        return survey
    table = Table(lines, header)
    written = table.words("address" if survey.format == "ohmpi" else "number")
    labels = {number.strip(): label.strip() for number, label in zip(written, table.words("label"), strict=True)}
    if not labels.keys() >= set(survey.labels):
        return survey
    return survey.having(labels=[labels[label] for label in survey.labels])


def write_wiring(path: Path, survey: SurveyFile, numbers: list[str]) -> None:
    """Write the crew's table of addresses and places. `numbers` are what the file beside it calls the electrodes."""
    wiring = wired(survey, None).wiring
    assert wiring is not None
    rows = []
    for row, (number, label, address, cable) in enumerate(zip(numbers, survey.labels, *wiring[:2], strict=True)):
        place = [""] * 3 if survey.positions is None else list(map(decimal, survey.positions[row]))
        source = "guess" if wiring.guessed else "file" if address else "not connected"
        rows.append([one_line(number), one_line(label), address, one_line(cable), source, *place])
    write_csv(path, ["number", "label", "address", "cable", "address_from", *"xyz"], rows)


def local_origin(positions: np.ndarray) -> np.ndarray:
    """Return the (3,) metres to take from coordinates for readers that keep seven digits; 0 unless they are large."""
    if np.abs(positions[:, :2]).max() < 5000:
        return np.zeros(3)
    return np.append(np.floor(positions[:, :2].min(axis=0)), 0.0)
