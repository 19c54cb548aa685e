"""The one parser of numbers, as programs, spreadsheets and people write them."""

import re

import numpy as np

NO_VALUE = r"#?n/a|na|n\.a\.|null|none|#(?:div/0!|value!|num!)"
"""What spreadsheets and scripts write in a cell that has no value."""
BLANK = re.compile(rf"|[-–—?*]+|{NO_VALUE}", re.IGNORECASE)
"""A cell that has no value."""
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([.,]\d{3})+([.,]\d+)?")
_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")


def decimal_mark(word: str) -> str:
    """Return a number's decimal mark, if it has one. A mark that comes twice separates thousands: it is the other."""
    marks = [mark for mark in word if mark in ".,"]
    if not marks:
        return ""
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def number(word: str) -> float | None:
    """Return the value of a word with either decimal mark, thousands separators or Fortran's exponent; else None."""
    if not _NUMBER.fullmatch(word):
        word = _BETWEEN_THOUSANDS.sub("", word.strip().lstrip("'"))
        if _GROUPED.fullmatch(word):
            word = word.replace("," if decimal_mark(word) == "." else ".", "")
        word = word.replace(",", ".")
        if not _NUMBER.fullmatch(word):
            return None
    return float(word.lower().replace("d", "e"))


def number_or_blank(word: str) -> float | None:
    """Return what `number` does, but NaN for a cell that has no value."""
    return np.nan if BLANK.fullmatch(word.strip()) else number(word)


def decimal(value: float) -> str:
    """Return a coordinate as a plain decimal, to the nanometre, since some programs refuse exponents."""
    text = f"{round(value, 9) + 0.0:.9f}".rstrip("0")
    return text + "0" if text.startswith("-") and text.endswith(".") else text.rstrip(".")  # ResIPy reads -14 as 14
