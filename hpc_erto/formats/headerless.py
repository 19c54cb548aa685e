"""Tables without a header, whose numbers alone must show what they are."""

import re

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.building import from_coordinates, from_numbers, measured
from hpc_erto.formats.survey_file import HIGHEST, NO_READINGS, SurveyFile, counting_labels, unmeasurable
from hpc_erto.formats.text.lines import Lines

_UNKNOWN = "this is none of the survey formats; a plain table needs a header row such as x,y,z or a,b,m,n"


def read(lines: Lines) -> SurveyFile:
    """Read electrodes as x z or x y z, or readings as A B M N and a resistance. A row number may come first."""
    titles = " ".join(lines.skip_titles()).lower()
    if re.search(r"\b(lat|latitude|lon|longitude)\b", titles):
        raise InputError(f"{lines.path} has latitudes and longitudes; project them to metres, such as UTM, as x and y")
    if lines.at == len(lines):
        raise InputError(f"{lines.path} holds no numbers, and is in none of the survey formats")
    if re.search(r"\b[xyz]\b\W+[xyz]\b|\ba\W+b\b|\bm\W+n\b|\b(ft|feet|cm|mm|km|inches)\b", titles):
        raise lines.error("the header should name the columns x, y, z or a, b, m, n", lines.at - 1)
    places = lines.rows(lines.at)
    width = len(lines.leading())
    if not 2 <= width <= 7:
        raise lines.error(_UNKNOWN)
    if (longer := next((at for at in places[:10_000] if len(lines.leading(at)) > width), None)) is not None:
        raise lines.error(f"expected {width} numbers as in the first row; if commas are decimal, add a header", longer)
    table = lines.block(places, width, "as in the first row")
    counts = bool((table[:, 0] == np.arange(1, len(table) + 1)).all())
    if width > 4:
        return _readings(lines, table, places, counts)
    lines.finite(table, places)
    if width == 4 and not counts:
        raise lines.error(_UNKNOWN)
    if width == 3 and counts and np.ptp(table[:, 1]) > 0:
        raise lines.error("ambiguous: the first column may be x or the electrode's number; add a header row")
    if width == 2 and np.abs(table[:, 1]).max() > HIGHEST:
        raise lines.error("the second column is too large for an elevation; add the header row x,y")
    positions = np.insert(table, 1, 0.0, axis=1) if width == 2 else table[:, -3:]
    notes = [f"there is no header, so the columns are taken as {['x, z', 'x, y, z', 'number, x, y, z'][width - 2]}"]
    return SurveyFile(counting_labels(len(table)), NO_READINGS, positions, notes=notes)


def _could_be_arrays(columns: np.ndarray) -> bool:
    """Return whether most rows of (rows, 4) are different electrodes, of which two may be 0 for remotes."""
    return bool(np.isfinite(columns).all() and unmeasurable(columns).mean() < 0.1)


def _whole(columns: np.ndarray) -> bool:
    return bool(((columns >= 0) & (columns % 1 == 0) & (columns < 1e9)).all())


def _readings(lines: Lines, table: np.ndarray, places: list[int], counts: bool) -> SurveyFile:
    """Return the readings of a table of at least five columns. `counts` says that the first is 1, 2, 3 and so on."""
    after_number = _whole(table[:, :5]) and _could_be_arrays(table[:, 1:5])
    if after_number and counts:
        table = table[:, 1:]
    elif after_number and (np.diff(table[:, 0]) > 0).all() and np.ptp(table[:, 4]) > 0:
        raise lines.error(
            "ambiguous: the first column may be A or the row's number; add a header row such as a,b,m,n,r"
        )
    ends = table[:, :4]
    rest = table[:, 4:]
    if not _could_be_arrays(ends):
        raise lines.error(_UNKNOWN)
    values = measured({"r": rest[:, 0]}) if rest.size else {}
    notes = ["the columns after it are not read"] if rest.shape[1] > 1 else []
    if _are_numbers(lines, ends, bool(rest.size)):
        said = ["there is no header, so the columns are taken as A, B, M, N and the resistance R in ohm", *notes]
        return from_numbers(lines.whole(ends, places), values=values, notes=said * bool(rest.size), unnamed_values=True)
    said = ["there is no header, so the columns are taken as x of A, B, M and N in metres, and the resistance R in ohm"]
    points = ends[..., None] * np.array([1.0, 0, 0])
    return from_coordinates(points, values=values, notes=said + notes, unnamed_values=True)


def _are_numbers(lines: Lines, ends: np.ndarray, has_values: bool) -> bool:
    """Return whether (rows, 4) ends are the electrodes' numbers rather than their places, or refuse to guess."""
    if not _whole(ends):
        return False
    used = np.unique(ends[ends > 0]).astype(np.int64)
    if not has_values or (step := np.gcd.reduce(np.diff(used))) == 1:
        return True
    if 0 < (ends[:, [0, 2]] == 0).any(axis=1).mean() < 1 and not (used % step).any():
        return False  # a remote would be B or N
    raise lines.error(
        f"ambiguous: these may be electrodes' numbers, or places {step} m apart; add the header row a,b,m,n,r or "
        "xa,xb,xm,xn,r"
    )
