"""Text as people save it: the one place that decodes files, and the one that writes them."""

import csv
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import chardet

from hpc_erto.errors import InputError
from hpc_erto.formats.folders.inputs import note_input

MAX_BYTES = 1_000_000_000
# Code pages agree on ASCII, which is all that numbers and keywords use, and on the µ and ° of units.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_BINARY = (
    (b"\x02\x00\x00\x80", ".bin", "a Syscal's binary download; open it in Prosys, and export it as CSV or text"),
    (b"", ".sqz", "an Electre Pro sequence; export it from there as text"),
    (b"SQLite format 3", ".db", "a database, as of a Terrameter LS; export it as text in the LS Toolbox"),
    (b"", ".s4k", "a SAS 4000's binary data; convert it to RES2DINV with the SAS 4000 utilities"),
)
_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """Return the file's text, with LF line ends and plain blanks and minus signs."""
    note_input(path)
    try:
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path} has {size / 1e6:,.0f} MB; the limit for such a file is {limit / 1e6:,.0f} MB")
        with path.open("rb") as file:
            data = file.read(min(limit, size or limit) + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save the sheet as CSV")
    for start, suffix, what in _BINARY:
        if (start and data.startswith(start)) or (path.suffix.lower() == suffix and b"\0\0" in data[:4096]):
            raise InputError(f"{path} is {what}")
    whole = len(data) <= limit
    data = data.removesuffix(b"\x1a")  # DOS ends a file with it
    encoding = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    if not whole or encoding is None or "\0" in (text := data.decode(encoding, "replace")):
        raise InputError(f"{path} is not a text file")
    for special, plain in _PLAIN.items():
        text = text.replace(special, plain)
    return text


def one_line(text: str) -> str:
    """Return a user's text made safe for a header or a spreadsheet's cell: no breaks, separators or leading formula."""
    text = " ".join(re.sub(r'[,;"]', " ", "".join(c if c.isprintable() else " " for c in text)).split())
    return re.sub(r"^[-=+@#:<\s]+", "", text)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from None
    finally:
        if partial.exists():
            partial.unlink()


def write_lines(path: Path, lines: Iterable[str], newline: str = "\n") -> None:
    """Write the lines as UTF-8, so that the file is either whole or as it was."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline=newline) as file:
        file.writelines(f"{line}\n" for line in lines)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table as `write_lines` writes lines. A user's text in it should be `one_line`."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(chain([header], rows))
