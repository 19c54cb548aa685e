"""A cursor over a file's lines, for the formats that go by position."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.text.numbers import NO_VALUE, number, number_or_blank

MAX_READINGS = 5_000_000
_LONGEST_LINE = 100_000
_DECIMAL_COMMA = re.compile(r"(?:^|[;\s])[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?=[;\s]|$)")
_DECIMAL_POINT = re.compile(r"(?<![\d.:/])\d+\.\d+(?![\d.:/])")  # which no date or clock is
# Fortran's fixed widths may leave no blank before a minus sign, or after an exponent.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)|(?<=[eEdD][-+]\d\d)(?=\d*\.\d|\*)")
# A spreadsheet's cell with thousands separators, whose commas or blanks would otherwise split it in two.
_GROUPED = re.compile(r"(?<=[\t;])-?[1-9]\d{0,2}(?:([,. ])\d{3})+(?:(?!\1)([.,]\d+))?(?=[\t;\n]|\Z)")
_COMMENT = re.compile(r'[ \t;,"]*#(?!DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)')  # a spreadsheet's error is no comment
_NO_VALUE = re.compile(rf"(?<=[\d\s,;\"])(?:{NO_VALUE})(?=[\s,;\"]|$)", re.IGNORECASE)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type ASCII
_PADDING = ' \t;,"\f'


def _ungrouped(text: str) -> str:
    """Return the text without thousands separators. A whole number loses those that a fraction shows to be such."""
    separators = {separator for separator, fraction in _GROUPED.findall(text) if fraction}
    if not separators:
        return text
    return _GROUPED.sub(lambda cell: cell[0].replace(cell[1], "") if cell[1] in separators else cell[0], text)


class Lines:
    """The lines of a file that hold something, with their numbers in the file for error messages."""

    def __init__(self, path: Path, text: str) -> None:
        if text.count("\n") > 4 * MAX_READINGS:
            raise InputError(f"{path} has more than {4 * MAX_READINGS:,} lines, the limit")
        text = text if text.isascii() else text.translate(_FULL_WIDTH)
        lines = (_ungrouped(text) if "\t" in text or ";" in text else text).split("\n")
        self.path = path
        self.text = text
        self.at = 0
        self.numbers = [row for row, line in enumerate(lines, 1) if line.strip(_PADDING)]
        self.lines = [lines[row - 1] for row in self.numbers]
        if not self.lines:
            raise InputError(f"{path} is empty")
        self.head = "\n".join(line[:2000] for line in self.lines[:200]).lower()
        if max(map(len, self.lines)) > _LONGEST_LINE and not self.head.lstrip().startswith("<"):
            raise InputError(f"{path} has a line of over {_LONGEST_LINE:,} characters, so it is no survey file")
        sample = [*self.lines[:200], *self.lines[:: max(1, len(self.lines) // 1000)]]
        sample = [line.strip(_PADDING) for line in sample if re.match(r"[\s;]*[-+.\d]", line)]
        commas = sum(bool(re.search(r"\d[;\s]+[-+\d]", line) and _DECIMAL_COMMA.search(line)) for line in sample)
        decimal_comma = commas > sum(bool(_DECIMAL_POINT.search(line)) for line in sample)
        self._plain = str.maketrans({",": "." if decimal_comma else " ", ";": " ", '"': " "})

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, message: str, at: int | None = None) -> InputError:
        """Return an InputError that names and quotes a line, or says that the file is truncated."""
        at = self.at if at is None else at
        if at >= len(self):
            return InputError(f"{self.path} is truncated: it ends at line {self.numbers[-1]}; {message}")
        return InputError(f"{self.path}, line {self.numbers[at]}: {message}: '{self.lines[at].strip()[:80]}'")

    def leading(self, at: int | None = None, blanks: bool = False) -> list[float]:
        """Return the numbers that a line starts with; none beyond the end of the file. With `blanks`, a dash is NaN."""
        at = self.at if at is None else at
        values: list[float] = []
        line = _NO_VALUE.sub("nan", self.lines[at]).partition("#")[0].translate(self._plain) if at < len(self) else ""
        for word in _RUN_TOGETHER.sub(" ", line).split():
            if (value := number_or_blank(word) if blanks else number(word)) is None:
                break
            values.append(value)
        return values

    def says(self, words: str) -> bool:
        """Return whether the line at the cursor holds these words, in any letter case and spacing."""
        return self.at < len(self) and words in " ".join(self.lines[self.at].lower().translate(self._plain).split())

    def skip_text(self) -> list[str]:
        """Move to the next line that starts with a number, and return the lines passed."""
        start = self.at
        while self.at < len(self) and not self.leading():
            self.at += 1
        return self.lines[start : self.at]

    def skip_titles(self) -> list[str]:
        """Move to the first row of a table without a header, and refuse a last title that is rather a spoilt row."""
        titles = self.skip_text()
        width = len(self.leading())
        if titles and width and not _COMMENT.match(titles[-1]):
            first, *rest = titles[-1].translate(self._plain).split()
            numbers = sum(number(word) is not None for word in rest)
            if numbers >= max(1, width - 1) and (width > 3 or re.fullmatch(NO_VALUE, first, re.IGNORECASE)):
                raise self.error("the row does not start with a number; mend it, or put # before it", self.at - 1)
        return titles

    def values(self, count: int, what: str) -> list[float]:
        """Return that many numbers, from as many lines as they take."""
        values: list[float] = []
        while len(values) < count:
            if not (found := self.leading()) or not np.isfinite(found).all():
                raise self.error(f"expected {what}")
            values += found
            self.at += 1
        return values[:count]

    def count(self, what: str) -> int:
        """Return the next number, which must be a whole one within the limit on readings."""
        (value,) = self.values(1, what)
        if value != int(value) or not 0 <= value <= MAX_READINGS:
            raise self.error(f"expected {what}, a whole number up to the limit of {MAX_READINGS:,}", self.at - 1)
        return int(value)

    def rows(self, start: int, stop: int | None = None) -> list[int]:
        """Return the places of the lines in a range that are not # comments."""
        lines = self.lines
        return [at for at in range(start, stop or len(lines)) if "#" not in lines[at] or not _COMMENT.match(lines[at])]

    def take(self, count: int, what: str) -> list[int]:
        """Return the places of the next `count` lines that are not # comments."""
        places: list[int] = []
        while len(places) < count and self.at < len(self):
            stop = min(len(self), self.at + count - len(places))
            places += self.rows(self.at, stop)
            self.at = stop
        if len(places) < count:
            raise self.error(f"it declares {count:,} {what} and holds {len(places):,}")
        return places

    def block(self, places: list[int], columns: int, what: str) -> np.ndarray:
        """Return the first `columns` numbers of each of those lines, as (lines, columns)."""
        if not places:
            return np.empty((0, columns))
        try:
            plain = "\n".join([self.lines[at] for at in places]).translate(self._plain).replace("#", " #").split("\n")
            return np.loadtxt(plain, usecols=range(columns), ndmin=2, comments=None)
        except ValueError:
            rows = np.empty((len(places), columns))
            for row, at in zip(rows, places, strict=True):
                if len(values := self.leading(at, blanks=True)) < columns:
                    raise self.error(f"expected {columns} numbers ({what})", at) from None
                row[:] = values[:columns]
            return rows

    def whole(self, values: np.ndarray, places: list[int], highest: float = 1e9) -> np.ndarray:
        """Return electrode numbers from a block, refusing fractions, negatives and numbers beyond `highest`."""
        good = (values == np.round(values)) & (values >= 0) & (values <= highest)
        if not good.all():
            row = int(np.argwhere(~good)[0, 0])
            raise self.error(f"an electrode number must be a whole number from 0 to {highest:.0f}", places[row])
        return values.astype(np.int64)

    def finite(self, values: np.ndarray, places: list[int]) -> np.ndarray:
        """Return a block of coordinates, refusing NaN and endless ones."""
        if not np.isfinite(values).all():
            raise self.error("a coordinate is NaN or endless", places[int(np.argwhere(~np.isfinite(values))[0, 0])])
        return values

    def refuse_surplus(self, columns: int) -> None:
        """Raise InputError if the line after the declared readings looks like one more."""
        if len(self.leading()) >= columns and any(self.leading()):
            raise self.error("this reading is beyond the declared count; correct the count, or remove the rows")
