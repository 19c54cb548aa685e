"""The observations of UBC-GIF's DCIP2D, in its simple, surface and general layouts."""

import re

import numpy as np

from hpc_erto.formats.building import from_coordinates, measured
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.values import relative_errors

_SIMPLE = 0  # in place of the width of a source's row, which is 3 on the surface and 5 with elevations


def _rows(lines: Lines) -> list[int]:
    """Return the places of the rows of numbers, without the count of sources that may come first."""
    lines.skip_text()
    rows = [at for at in lines.rows(lines.at) if not re.match(r"(?i)\W*(!|iptype)", lines.lines[at])]
    return rows[1:] if rows and len(lines.leading(rows[0])) == 1 else rows


def _in_groups(lines: Lines, rows: list[int], marked: bool) -> bool:
    """Return whether the first rows are sources, each with the number of its receivers, and those."""
    width = len(lines.leading(rows[0]))
    start = 0
    while start < min(len(rows), 200):
        source = lines.leading(rows[start])
        if len(source) != width or width not in (3, 5) or not (1 <= source[-1] < 1e9 and source[-1] % 1 == 0):
            return False
        widths = {len(lines.leading(at)) for at in rows[start + 1 : start + 1 + min(200, int(source[-1]))]}
        if not widths or not widths <= {width - 1, width + 1, *([width] if marked else [])}:
            return False
        start += 1 + int(source[-1])
    return True


def _layout(lines: Lines) -> int | None:
    """Return the width of a source's row, or None if this is no such file."""
    rows = _rows(lines)
    heading = "\n".join(lines.lines[: lines.at])
    if re.search(r"(?i)\bcommon_current\b", heading):
        return len(lines.leading(rows[0])) if rows else 3
    marked = bool(re.search(r"(?mi)^\W*(!|iptype)", heading))
    if not rows:
        return None
    if _in_groups(lines, rows, marked):
        return len(lines.leading(rows[0]))
    simple = marked and len(lines.leading(lines.at)) in (4, 5, 6) and not re.search(r"(?i)\ba\W+b\W+m\W+n\b", heading)
    return _SIMPLE if simple else None


def detect(lines: Lines) -> bool:
    """Return whether the file says COMMON_CURRENT, has sources with their receivers, or has ! comments over rows."""
    return _layout(lines) is not None


def _by_source(lines: Lines, rows: list[int], width: int) -> tuple[list[int], list[int]]:
    """Return each reading's source row and its own."""
    sources: list[int] = []
    receivers: list[int] = []
    start = 0
    while start < len(rows):
        source = lines.leading(rows[start])
        if len(source) != width or width not in (3, 5) or not (0 <= source[-1] < 1e9 and source[-1] % 1 == 0):
            raise lines.error("expected a source: the places of A and B, and the number of receivers", rows[start])
        own = rows[start + 1 : start + 1 + int(source[-1])]
        if len(own) < source[-1]:
            raise lines.error(f"its last source declares {source[-1]:.0f} receivers and has {len(own)}", len(lines))
        sources += [rows[start]] * len(own)
        receivers += own
        start += 1 + len(own)
    counted = lines.leading(lines.at)
    if len(counted) == 1 and counted[0] > len(rows) - len(receivers):
        raise lines.error(f"it declares {counted[0]:.0f} sources and holds {len(rows) - len(receivers)}", len(lines))
    return sources, receivers


def read(lines: Lines) -> SurveyFile:
    """Read the readings, which are resistances with their deviations in ohm. Two ends at one place are a pole."""
    width = _layout(lines)
    rows = _rows(lines)
    sources, places = _by_source(lines, rows, width) if width else (rows, rows)
    if not places:
        raise lines.error("it holds no readings", len(lines))
    each, skipped = (width - 1, 0) if width else (2, 2)  # numbers for a dipole, and those before the receiver's
    count = min(len(lines.leading(places[0])), skipped + each + 2)
    table = lines.block(places, max(count, skipped + each), "the places of M and N, and any value and deviation")
    ends = lines.finite(np.hstack([lines.block(sources, each, "A and B"), table[:, skipped : skipped + each]]), places)
    points = np.zeros((len(ends), 4, 3))
    points[:, :, [0, 2][: each // 2]] = ends.reshape(len(ends), 4, -1)
    points[:, 1::2][(points[:, 1::2] == points[:, ::2]).all(axis=2)] = np.nan
    data = table[:, skipped + each :].T
    is_ip = "iptype" in lines.text.lower()
    values = measured({"ip" if is_ip else "r": data[0]}) if len(data) else {}
    if len(data) > 1 and "r" in values:
        values["err"] = relative_errors(data[1], values["r"], str(lines.path))
    notes = ["each electrode's second coordinate is taken as its elevation"] if points[:, 0, 2].any() else []
    return from_coordinates(points, values=values, notes=notes)
