"""Tables with named columns, whatever their separator, decimal mark, letter case and title rows."""

import csv
import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.text.files import read_text
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import BLANK, decimal_mark, number, number_or_blank
from hpc_erto.formats.text.units import fits, metres_in, scale_of

_SEPARATORS = (";", "\t", ",", "|", " ")
_UNIT = re.compile(r"(.+?)[\s_]*(?:[(\[]([^()\[\]]*)[)\]]|/(\S+))")
_TRAILING_UNIT = re.compile(r"(.+?)(?:[_ ]| in )(\S+)")
_COORDINATE = re.compile(r"([xyz])[_ ]?([abmn])|([abmn])[_ ]?([xyz])")
_FLAGS = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(("0", "false", "no", "n", ""), False)
_MEANINGS = {
    "x": "easting|east",
    "y": "northing|north",
    "z": "elevation|elev|height|altitude|alt|ortho height|orthometric height|h|rl|reduced level|level|topo|topography",
    "a": "c1", "b": "c2", "m": "p1", "n": "p2",
    "r": "resistance|res", "err": "error", "rhoa": "rho_a", "i": "current", "u": "v|voltage",
    "number": "no|nr|num|id|#|electrode|elec|el|point|pt|take-out|takeout|take out",
    "label": "name", "cable": "line|string", "address": "addr|adr|switch address",
    "contact": "contact resistance|contact_resistance",
}  # fmt: skip
_SYNONYMS = {word: meaning for meaning, words in _MEANINGS.items() for word in words.split("|")}
_NUMBERED = re.compile(r"(?:electrode|elec|el|point|pt|take-?out)\.?[ _]?(?:#|no|nr|num|number|id)")
_ONLY_UNIT = re.compile(r"[(\[]?\s*([^\d()\[\]]{0,16}?)\s*[)\]]?")


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        return [line.split() for line in lines]
    # Row by row where there are quotes, so that a stray one cannot swallow the rows after it.
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
        for line in lines
    ]


def _meaning(name: str) -> str:
    name = name.lower().rstrip(".")
    if place := _COORDINATE.fullmatch(name):
        return (place[1] or place[4]) + (place[2] or place[3])
    return "number" if _NUMBERED.fullmatch(name) else _SYNONYMS.get(name, name)


def name_and_unit(heading: str) -> tuple[str, str]:
    """Return a heading's usual name in lower case, and its unit as it is written."""
    heading = " ".join(heading.split())
    if match := _UNIT.fullmatch(heading):
        return _meaning(match[1]), (match[2] or match[3] or "").strip()
    if (match := _TRAILING_UNIT.fullmatch(heading)) and fits(_meaning(match[1]), match[2]):
        return _meaning(match[1]), match[2]
    return _meaning(heading), ""


def find_header(lines: Lines, wanted: Callable[[set[str]], bool]) -> tuple[int, str, list[str]] | None:
    """Return the place, separator and headings of the first early line whose column names are `wanted`."""
    for at, line in enumerate(lines.lines[:100]):
        if len(lines.leading(at)) > 3:  # a row of data, whatever remark follows it
            continue
        line = re.sub(r"^\s*#\s*(?=[a-zA-Z])", "", line)
        for separator in _SEPARATORS:
            if separator == " ":
                line = re.sub(r"\s+(?=[(\[])", "", line)
            headings = _split([line], separator)[0]
            if wanted({name_and_unit(heading)[0] for heading in headings}):
                return at, separator, headings
    return None


def _counted(rows: list[list[str]], columns: int) -> bool:
    """Return whether each row starts with a row number that the header leaves out."""
    if not all(len(row) == columns + 1 and row[0].isdecimal() for row in rows):
        return False
    return (
        len(rows) > 1
        and all(int(later[0]) == int(earlier[0]) + 1 for earlier, later in pairwise(rows))
        and int(rows[0][0]) % 50_000 <= 1
    )


def _ends_in_text(row: list[str], columns: int, separator: str) -> bool:
    """Return whether a row has nothing beyond the header's columns, or only the rest of a remark with blanks."""
    if separator != " ":
        return not "".join(row[columns:]).strip()
    return not all(number(word) is not None for word in row[columns - 1 : columns + 1])


class Table:
    """A table gives the columns under a header by their usual names."""

    def __init__(
        self, lines: Lines, header: tuple[int, str, list[str]], tidy: Callable[[str], str] = str, end: int | None = None
    ) -> None:
        """`tidy` mends each row before it is split. The rows stop at the line `end`."""
        at, separator, headings = header
        self._lines = lines
        text = lines.lines
        self.names, self._units = zip(*map(name_and_unit, headings), strict=True)
        self._headings = [heading.strip() for heading in headings]
        self._read = {""}
        self.places = [row for row in lines.rows(at + 1, end) if text[row] != text[at]]
        if self.places and not re.search(r"\d", text[self.places[0]]):
            self._take_units(self.places.pop(0), separator)
        if not self.places:
            raise lines.error("no rows follow the header", at)
        if re.match(r"\W*(totals?|sum|mean|average)\b", text[self.places[-1]], re.IGNORECASE):
            raise lines.error("this looks like a row of totals; remove it", self.places[-1])
        needed = max(column for column, name in enumerate(self.names) if name) + 1
        self._columns: list[list[str]] = [[] for _ in range(needed)]
        for start in range(0, len(self.places), 50_000):
            places = self.places[start : start + 50_000]
            rows = _split([tidy(text[row]) for row in places], separator)
            if separator == " " and _counted(rows, len(headings)):
                rows = [row[1:] for row in rows]
            for place, row in zip(places, rows, strict=True):
                if len(row) < needed:
                    raise lines.error(f"the row has {len(row)} of the header's {needed} columns", place)
                if len(row) > len(headings) and not _ends_in_text(row, len(headings), separator):
                    advice = "; with decimal commas, separate columns by semicolons" if separator == "," else ""
                    raise lines.error(f"the row has more columns than the header's {len(headings)}{advice}", place)
            for column, cells in zip(self._columns, zip(*rows, strict=False), strict=False):
                column.extend(cells)
        self._marks: dict[str, int] = {}

    def _take_units(self, at: int, separator: str) -> None:
        """Read a row of units under the header."""
        cells = [_ONLY_UNIT.fullmatch(cell.strip()) for cell in _split([self._lines.lines[at]], separator)[0]]
        if not all(cells) or (separator == " " and len(cells) != len(self.names)):
            raise self._lines.error("expected numbers, or a unit for each column with - where it has none", at)
        units = ["" if BLANK.fullmatch(cell[1]) else cell[1] for cell in cells if cell] + [""] * len(self.names)
        for heading, own, unit in zip(self._headings, self._units, units, strict=False):
            if own and unit and own.lower() != unit.lower():
                raise self._lines.error(f"the unit of '{heading[:40]}' is given twice, and differs", at)
        self._units = tuple(own or unit for own, unit in zip(self._units, units, strict=False))

    def has(self, *names: str) -> bool:
        """Return whether the table has all these columns."""
        return all(name in self.names for name in names)

    def _column(self, name: str) -> int:
        """Return the index of a column. Of several that mean the same, it is the one that is called exactly that."""
        columns = [column for column, meaning in enumerate(self.names) if meaning == name]
        exact = [column for column in columns if self._headings[column].lower() == name] or [
            column for column in columns if re.match(rf"{re.escape(name)}(?![a-z])", self._headings[column].lower())
        ]
        if name == "time" and len(columns) > 1:  # beside the stamps, an OhmPi has each injection's seconds
            return next((column for column in columns if not self._units[column]), columns[0])
        if len(columns) > 1 and len(exact) != 1 and name not in ("number", "label", "m"):
            raise InputError(f"{self._lines.path}: two columns both mean '{name}'; rename or remove one")
        return (exact or columns)[0]

    def unit(self, name: str) -> str:
        """Return the unit in a column's heading, which may be empty."""
        return self._units[self._column(name)]

    def unread(self) -> dict[str, np.ndarray | None]:
        """Return the columns that nothing has asked for by heading, with their values where those are all numbers."""
        found = {}
        for heading, words in zip(self._headings, self._columns, strict=False):
            if heading not in self._read:
                values = [number(word) for word in words]
                found[heading] = None if None in values else np.array(values)
        return found

    def unread_headings(self) -> list[str]:
        """Return the headings of the columns that nothing has asked for."""
        return [heading for heading in self._headings if heading not in self._read]

    @property
    def source(self) -> str:
        """Return the file's name, for a message."""
        return str(self._lines.path)

    def is_numeric(self, name: str) -> bool:
        """Return whether a column's first value is a number."""
        cells = (cell.strip() for cell in self._columns[self._column(name)])
        return number(next((cell for cell in cells if not BLANK.fullmatch(cell)), "0")) is not None

    def quantity(self, name: str, blanks: bool = True) -> np.ndarray:
        """Return a column in ohm, ohm-metres, volts, amperes, seconds or as a fraction."""
        return self.numbers(name, blanks) * scale_of(name, self.unit(name), self.source)

    def first_of(self, meaning: str, *names: str, unit: str = "") -> np.ndarray | None:
        """Return the first of these columns that the table has, as the `quantity` of that meaning.

        `unit` is that of a heading which gives none.
        """
        name = next(filter(self.has, names), None)
        if name is None:
            return None
        return self.numbers(name, blanks=True) * scale_of(meaning, self.unit(name) or unit, self.source)

    def error(self, message: str, row: int) -> InputError:
        """Return an InputError that names and quotes the line of a row."""
        return self._lines.error(message, self.places[row])

    def words(self, name: str) -> list[str]:
        """Return a column's cells as text."""
        self._read.add(self._headings[column := self._column(name)])
        return self._columns[column]

    def numbers(self, name: str, blanks: bool = False) -> np.ndarray:
        """Return a column's values; with `blanks`, cells that are empty or say n/a are NaN."""
        words = self.words(name)
        joined = "\n".join(words)
        if "," not in joined and "_" not in joined:
            try:
                values = np.array(words, float)
            except ValueError:
                pass
            else:
                if "." in joined:
                    self._decimal_mark(".", next(row for row, word in enumerate(words) if "." in word))
                return values
        return np.array([self._number(word, name, row, blanks) for row, word in enumerate(words)])

    def _number(self, word: str, name: str, row: int, blanks: bool) -> float:
        if (value := number_or_blank(word) if blanks else number(word)) is None:
            raise self.error(f"column '{name}' holds '{word.strip()[:40]}', which is not a number", row)
        if not np.isnan(value) and (mark := decimal_mark(word)):
            self._decimal_mark(mark, row)
        return value

    def _decimal_mark(self, mark: str, row: int) -> None:
        self._marks.setdefault(mark, row)
        if len(self._marks) > 1:
            point, comma = (self._lines.numbers[self.places[self._marks[mark]]] for mark in ".,")
            raise self.error(
                f"ambiguous numbers: line {point} has a decimal point and line {comma} a comma; "
                "save with one decimal mark and no thousands separator",
                row,
            )

    def metres(self, *names: str, blanks: bool = False) -> np.ndarray:
        """Return columns of lengths as (rows, columns) metres, zero where the table lacks one."""
        values = np.zeros((len(self.places), len(names)))
        scales = {}
        for column, name in enumerate(names):
            if self.has(name):
                scales[name] = metres_in(self.unit(name), f"{self._lines.path}: column '{name}'")
                values[:, column] = self.numbers(name, blanks) * scales[name]
        bare = [name for name in scales if not self.unit(name) and values[:, names.index(name)].any()]
        if bare and (other := next((name for name in scales if scales[name] != 1), None)):
            raise InputError(
                f"{self._lines.path}: column '{other}' is in {self.unit(other)}, and '{bare[0]}' has no unit; give "
                f"it one, as in '{bare[0]} (m)'"
            )
        return values

    def coordinates(self, *names: str) -> np.ndarray:
        """Return those columns in `metres`, which must be finite."""
        return self._lines.finite(self.metres(*names), self.places)

    def whole(self, *names: str) -> np.ndarray:
        """Return these columns as (rows, columns) electrode numbers."""
        return self._lines.whole(np.column_stack([self.numbers(name) for name in names]), self.places)

    def flags(self, name: str) -> np.ndarray:
        """Return a column of true and false."""
        flags = [_FLAGS.get(re.sub(r"[.,]0+$", "", word.strip().lower())) for word in self.words(name)]
        if None in flags:
            raise self.error(f"column '{name}' should hold 0, 1, true or false", flags.index(None))
        return np.array(flags)


def read_table(path: Path, wanted: Callable[[set[str]], bool], columns: str) -> Table:
    """Read a file that has to be a table. `columns` describes the wanted ones to the user."""
    lines = Lines(path, read_text(path))
    header = find_header(lines, wanted)
    if header is None:
        raise InputError(f"{path}: found no header row with the columns {columns}")
    return Table(lines, header)
