"""The unified data format of pyGIMLi and BERT."""

import re
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.building import measured
from hpc_erto.formats.exports.preparing import remotes_listed
from hpc_erto.formats.polarisation import IP_COLUMN
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Writer, counting_labels
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.formats.text.table import name_and_unit
from hpc_erto.formats.text.units import fits, metres_in, scale_of
from hpc_erto.formats.values import not_read, relative_errors

_OTHER_NAMES = {"ra": "rhoa", "rho": "r", "std": "err"}  # as pyGIMLi reads them
_WRITTEN = ("r", "rhoa", "k", "err", "ip", "iperr", "i")


def has_naming_comment(lines: Lines) -> bool:
    """Return whether a count is followed by a comment that names the coordinates."""
    return bool(re.search(r"^[ \t]*\d+[ \t;,]*(#.*)?\n(#.*\n)*[ \t]*#[ \t;,]*x[\s;,/]", lines.head, re.MULTILINE))


def detect(lines: Lines) -> bool:
    """Return whether a count is followed by a row of two or three coordinates."""
    lines.skip_text()
    if len(lines.leading()) != 1:
        return False
    lines.at += 1
    lines.skip_text()
    return len(lines.leading()) in (2, 3)


def _columns(comments: list[str], first: set[str]) -> list[tuple[str, str]]:
    for comment in reversed(comments):
        columns = [name_and_unit(word) for word in re.split(r"[\s;,#]+", comment.strip(" \t;,#"))]
        if first <= {name for name, _ in columns}:
            return columns
    return []


def read(lines: Lines) -> SurveyFile:
    """Read the electrodes and any readings, in the units that the comments name."""
    lines.skip_text()
    count = lines.count("the number of electrodes")
    names = _columns(lines.skip_text(), {"x"})
    width = min(len(lines.leading()), 4)
    if names and width > len(names):
        raise lines.error(f"the row has {width} numbers, and the comment above names {len(names)} coordinates")
    names = names[:width] or [(name, "") for name in ("xz" if width == 2 else "xyz")]
    places = lines.take(count, "electrodes")
    table = lines.finite(lines.block(places, len(names), "coordinates"), places)
    axes = {
        name: column * metres_in(unit, f"{lines.path}: coordinate '{name}'")
        for (name, unit), column in zip(names, table.T, strict=True)
    }
    if unknown := [name for name, column in axes.items() if name not in ("x", "y", "z", "d") and column.any()]:
        raise InputError(f"{lines.path}: the coordinate '{unknown[0]}' is not known; call it x, y, z, or d for a depth")
    zero = np.zeros(count)
    positions = np.column_stack([axes["x"], axes.get("y", zero), axes.get("z", zero) - axes.get("d", zero)])
    survey = SurveyFile(counting_labels(count), NO_READINGS, positions, buried=axes["d"] > 0 if "d" in axes else None)
    survey = survey.having(lacks_z=not {"z", "d"} & axes.keys())
    lines.skip_text()
    if len(lines.leading()) > 1:
        raise lines.error(f"expected the number of readings after the {count} declared electrodes")
    readings = lines.count("the number of readings")
    if not readings:
        return survey
    names = _columns(lines.skip_text(), {"a", "m"})
    width = max(len(lines.leading()), min(len(names), 4))
    if names and width > len(names):
        raise lines.error(f"the row has {width} numbers, and the comment above names {len(names)} columns")
    names = [(_OTHER_NAMES.get(name, name), unit) for name, unit in names]
    names = names[:width] or [(name, "") for name in ("a", "b", "m", "n", "rhoa", "err")[: max(width, 4)]]
    places = lines.take(readings, "readings")
    table = lines.block(places, len(names), " ".join(name for name, _ in names))
    data = dict(zip((name for name, _ in names), table.T, strict=True))
    known = [name for name in _WRITTEN if name in data]
    known += [name for name in data if IP_COLUMN.fullmatch(name) and name not in known]
    data |= {name: data[name] * scale_of(name, unit, str(lines.path)) for name, unit in names if name in (*known, "u")}
    numbers = lines.whole(np.column_stack([data.get(name, np.zeros(readings)) for name in "abmn"]), places, count)
    values = measured({name: data[name] for name in known}, data.get("u"), data.get("i"))
    if "err" in values and fits("r", dict(names)["err"]):
        values["err"] = relative_errors(values["err"], values.get("r"), str(lines.path))
    lines.refuse_surplus(4)
    notes = not_read([name for name in data if name not in (*"abmnu", *known, "valid") and data[name].any()])
    if len(lines.leading()) == 1 and lines.leading()[0] > 0:
        notes.append("the topography points after the readings are not read")
        survey = survey.having(unread_elevations=notes[-1])
    if "valid" in data and data["valid"].any() and not data["valid"].all():
        notes.append(f"{(data['valid'] == 0).sum():,} readings are marked invalid; their values are not used")
        values = {
            name: np.where((data["valid"] == 0) & (name != "k"), np.nan, column) for name, column in values.items()
        }
    return survey.having(numbers=numbers, values=values, notes=notes, ip_unit=dict(names).get("ip", ""))


def write(path: Path, survey: SurveyFile) -> None:
    """Write the electrodes and the readings. There is no title, since reda refuses a leading comment."""
    survey = remotes_listed(survey)
    positions = survey.coordinates("the unified format")
    head = [str(len(positions)), "# x y z"]
    head += [" ".join(map(decimal, point)) for point in positions.tolist()]
    head += [str(len(survey.numbers)), " ".join(["# a b m n", *survey.values])]
    row = " ".join(["%d"] * 4 + ["%#.12g"] * len(survey.values))  # ResIPy misreads numbers without a point
    table = np.column_stack([survey.numbers, *survey.values.values()])
    write_lines(path, [*head, *(row % tuple(values) for values in table.tolist()), "0"])


WRITER = Writer(write, ".ohm", other_names=("bert",), holds=_WRITTEN, by_rows=True)
