"""Tables with named columns, whatever their separator, decimal mark, letter case and title rows."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.lines import Lines
from hpc_erto.formats.text import read_text

_SEPARATORS = (";", "\t", ",", "|", " ")
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_UNIT = re.compile(r"(.+?)[\s_]*(?:[(\[]([^()\[\]]*)[)\]]|/(\S+)|[_ ](m|cm|mm|km|ft))")
_FLAGS = {
    "1": True,
    "true": True,
    "yes": True,
    "y": True,
    "0": False,
    "false": False,
    "no": False,
    "n": False,
    "": False,
}
_SYNONYMS = {
    "easting": "x", "east": "x", "northing": "y", "north": "y", "elevation": "z", "elev": "z", "height": "z",
    "c1": "a", "c2": "b", "p1": "m", "p2": "n", "resistance": "r", "res": "r", "error": "err", "rho_a": "rhoa",
    "no": "number", "no.": "number", "nr": "number", "nr.": "number", "id": "number", "#": "number",
    "electrode": "number", "electrode number": "number", "elec": "number", "name": "label",
}  # fmt: skip


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        return [line.split() for line in lines]
    # Row by row where there are quotes, so that a stray one cannot swallow the rows after it.
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
        for line in lines
    ]


def name_and_unit(heading: str) -> tuple[str, str]:
    heading = " ".join(heading.lower().split())
    match = _UNIT.fullmatch(heading)
    name, unit = (match[1], match[2] or match[3] or match[4] or "") if match else (heading, "")
    return _SYNONYMS.get(name, name), unit.strip()


def find_header(lines: Lines, wanted: Callable[[set[str]], bool]) -> tuple[int, str, list[str]] | None:
    """The place, separator and headings of the first early line whose column names are `wanted`."""
    for at, line in enumerate(lines.lines[:100]):
        line = re.sub(r"^\s*#\s*(?=[a-zA-Z])", "", line)
        for separator in _SEPARATORS:
            if separator == " ":
                line = re.sub(r"\s+(?=[(\[])", "", line)
            headings = _split([line], separator)[0]
            if wanted({name_and_unit(heading)[0] for heading in headings}):
                return at, separator, headings
    return None


class Table:
    def __init__(self, lines: Lines, header: tuple[int, str, list[str]], tidy: Callable[[str], str] = str) -> None:
        """`tidy` mends each row before it is split."""
        at, separator, headings = header
        self._lines, text = lines, lines.lines
        self._names, self._units = zip(*map(name_and_unit, headings), strict=True)
        self.places = [row for row in lines.rows(at + 1) if text[row] != text[at]]
        if not self.places:
            raise lines.error("no rows follow the header", at)
        if re.match(r"\W*(totals?|sum|mean|average)\b", text[self.places[-1]], re.IGNORECASE):
            raise lines.error("this looks like a row of totals; remove it", self.places[-1])
        needed = max(column for column, name in enumerate(self._names) if name) + 1
        self._columns: list[list[str]] = [[] for _ in range(needed)]
        for start in range(0, len(self.places), 50_000):
            places = self.places[start : start + 50_000]
            rows = _split([tidy(text[row]) for row in places], separator)
            for place, row in zip(places, rows, strict=True):
                if len(row) < needed:
                    raise lines.error(f"the row has {len(row)} of the header's {needed} columns", place)
                if len(row) > len(headings) and separator != " " and "".join(row[len(headings) :]).strip():
                    advice = "; with decimal commas, separate columns by semicolons" if separator == "," else ""
                    raise lines.error(f"the row has more columns than the header's {len(headings)}{advice}", place)
            for column, cells in zip(self._columns, zip(*rows, strict=False), strict=False):
                column.extend(cells)
        self._marks: dict[str, int] = {}

    def has(self, *names: str) -> bool:
        return all(name in self._names for name in names)

    def unit(self, name: str) -> str:
        return self._units[self._names.index(name)]

    def error(self, message: str, row: int) -> InputError:
        return self._lines.error(message, self.places[row])

    def words(self, name: str) -> list[str]:
        if self._names.count(name) > 1 and name not in ("number", "label", "m"):
            raise InputError(f"{self._lines.path}: two columns both mean '{name}'; rename or remove one")
        return self._columns[self._names.index(name)]

    def numbers(self, name: str, blanks: bool = False) -> np.ndarray:
        """A column's values; with `blanks`, empty cells are NaN."""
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
        plain = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", word.strip().lstrip("'"))
        if blanks and not plain:
            return np.nan
        if marks := [mark for mark in plain if mark in ".,"]:
            mark = {".": ",", ",": "."}[marks[0]] if marks.count(marks[-1]) > 1 else marks[-1]
            if re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+([.,]\d+)?", plain):
                plain = plain.replace("," if mark == "." else ".", "")
            plain = plain.replace(",", ".")
            self._decimal_mark(mark, row)
        try:
            return float(plain.replace("_", "?"))
        except ValueError:
            raise self.error(f"column '{name}' holds '{word.strip()[:40]}', which is not a number", row) from None

    def _decimal_mark(self, mark: str, row: int) -> None:
        self._marks.setdefault(mark, row)
        if len(self._marks) > 1:
            point, comma = (self._lines.numbers[self.places[self._marks[mark]]] for mark in ".,")
            raise self.error(
                f"ambiguous numbers: line {point} has a decimal point and line {comma} a comma; "
                "save with one decimal mark and no thousands separator",
                row,
            )

    def metres(self, name: str) -> np.ndarray:
        if self.unit(name) in ("deg", "degrees", "°"):
            raise InputError(f"{self._lines.path}: column '{name}' is in degrees; project it to metres, such as UTM")
        return self.numbers(name) * _METRES.get(self.unit(name), 1.0)

    def coordinates(self, *names: str) -> np.ndarray:
        """Those columns in metres, zero where the table lacks one."""
        values = [self.metres(name) if self.has(name) else np.zeros(len(self.places)) for name in names]
        return self._lines.finite(np.column_stack(values), self.places)

    def whole(self, *names: str) -> np.ndarray:
        return self._lines.whole(np.column_stack([self.numbers(name) for name in names]), self.places)

    def flags(self, name: str) -> np.ndarray:
        flags = [_FLAGS.get(re.sub(r"[.,]0+$", "", word.strip().lower())) for word in self.words(name)]
        if None in flags:
            raise self.error(f"column '{name}' should hold 0, 1, true or false", flags.index(None))
        return np.array(flags)


def read_table(path: Path, wanted: Callable[[set[str]], bool], columns: str) -> Table:
    """A file that has to be a table; `columns` describes the wanted ones to the user."""
    lines = Lines(path, read_text(path))
    header = find_header(lines, wanted)
    if header is None:
        raise InputError(f"{path}: found no header row with the columns {columns}")
    return Table(lines, header)
