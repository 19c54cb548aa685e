"""The survey formats, and reading a file in whichever one its content shows."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hpc_erto.errors import NOTES, InputError, suggestion
from hpc_erto.formats import electrode_table, headerless, plain
from hpc_erto.formats.building import take_outs
from hpc_erto.formats.instruments import (
    abem,
    agi,
    ares,
    das,
    lippmann,
    lund,
    ohmpi,
    prime,
    supersting,
    syscal,
    terrameter,
)
from hpc_erto.formats.labels import placed
from hpc_erto.formats.numbering import counted_from_one
from hpc_erto.formats.positions import far_off, without_remotes
from hpc_erto.formats.programs import e4d, res2dinv, res3dinv, resipy, ubc, unified
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Writer
from hpc_erto.formats.text.files import read_text
from hpc_erto.formats.text.lines import MAX_READINGS, Lines
from hpc_erto.formats.text.table import Table, find_header


class Format(NamedTuple):
    """A format is told by its content, and read; some are written too."""

    name: str
    detect: Callable[[Lines], bool]
    read: Callable[[Lines], SurveyFile]
    writer: Writer | None = None


# In order of trial: formats that announce themselves, then those known by their shape.
FORMATS = [
    Format("abem", abem.detect, abem.read, abem.WRITER),
    Format("abem-data", terrameter.detect, terrameter.read),
    Format("ares", ares.detect, ares.read),
    Format("prime", prime.detect, prime.read),
    Format("das-1", das.detect, das.read),
    Format("lippmann", lippmann.detect, lippmann.read),
    Format("urf", agi.detect_universal, agi.read_universal),
    Format("supersting-contacts", agi.detect_contacts, agi.read_contacts),
    Format("supersting", supersting.detect_commands, supersting.read_commands, supersting.WRITER),
    Format("unified", unified.has_naming_comment, unified.read, unified.WRITER),
    Format("electre", syscal.detect_electre, syscal.read_electre, syscal.WRITER),
    Format("abem-org", lund.detect_protocol, lund.read_protocol),
    Format("res2dinv", res2dinv.detect, res2dinv.read, res2dinv.WRITER),
    Format("res3dinv", res3dinv.detect, res3dinv.read, res3dinv.WRITER),
    Format("supersting-data", agi.detect_data, agi.read_data),
    Format("prosys", syscal.detect_data, syscal.read_data),
    Format("csv", plain.detect_labelled, plain.read_labelled),
    Format("csv", plain.detect, plain.read, plain.WRITER),
    Format("csv", electrode_table.detect, electrode_table.read),
    Format("abem-xyz", lund.detect_geometry, lund.read_geometry),
    Format("ubc", ubc.detect, ubc.read),
    Format("unified", unified.detect, unified.read),
    Format("e4d", e4d.detect, e4d.read, e4d.WRITER),
    Format("resipy", resipy.detect, resipy.read, resipy.WRITER),
    Format("ohmpi", ohmpi.detect, ohmpi.read, ohmpi.WRITER),
    Format("csv", lambda lines: True, headerless.read),
]
WRITERS = {form.name: form.writer for form in FORMATS if form.writer}
VTK = "vtk"  # of a result's cells, not of its sequence
_WRITTEN_BY_SCRIPTS = ("unified", "csv", "ohmpi")  # which may count from 0
_OTHER_NAMES = {other: name for name, writer in WRITERS.items() for other in writer.other_names}


def formats_of(instrument: str | None) -> list[str]:
    """Return the names of the formats that an instrument loads; there may be none."""
    return [name for name, writer in WRITERS.items() if writer.instrument and writer.instrument == instrument]


def export_name(name: str) -> str:
    """Return the usual name of an export format, or raise InputError with the nearest one."""
    name = _OTHER_NAMES.get(name.lower(), name.lower())
    if name not in WRITERS and name != VTK:
        raise InputError(f"'{name}' is no export format; {suggestion(name, [*WRITERS, VTK])}")
    return name


def read_survey(path: Path) -> SurveyFile:
    """Read a survey file in whichever format its content shows, and pass its notes on to the user."""
    lines = Lines(path, read_text(path))
    for name, detect, read, _ in FORMATS:
        lines.at = 0
        if detect(lines):
            lines.at = 0
            survey = read(lines).having(format=name)
            break
    if len(survey.numbers) > MAX_READINGS:
        raise InputError(f"{path} has {len(survey.numbers):,} readings; the limit is {MAX_READINGS:,}")
    if survey.format in _WRITTEN_BY_SCRIPTS:
        survey = counted_from_one(survey, path)
    if survey.positions is None and resipy.electrode_file(path).is_file():
        survey = placed(survey, read_survey(resipy.electrode_file(path)), path)
    survey = _with_placed_remotes(survey)
    if survey.format == "supersting-data":
        survey = agi.with_addresses(survey, path)
    for note in survey.notes:
        NOTES.warning("%s: %s", path, note)
    return survey


def read_contacts(path: Path) -> SurveyFile:
    """Read contact resistances from any survey file, or from a table of number and contact."""
    lines = Lines(path, read_text(path))
    header = find_header(lines, lambda names: {"number", "contact"} <= names and "x" not in names)
    if header is None:
        return read_survey(path)
    table = Table(lines, header)
    labels = [str(number) for number in table.whole("number")[:, 0]]
    return SurveyFile(labels, NO_READINGS, contacts=table.quantity("contact"), format="csv")


def _with_placed_remotes(survey: SurveyFile) -> SurveyFile:
    """Take a far-off electrode that only ever carries current, or only ever measures, as a remote."""
    if survey.positions is None or not len(survey.numbers) or not survey.numbers.all():
        return survey
    if survey.format in WRITERS and WRITERS[survey.format].instrument:  # there every listed electrode has an address
        return survey
    roles: list[int | None] = [None, None]
    notes = list(survey.notes)
    for electrode in far_off(survey.positions, 0.5):
        used = (survey.numbers == electrode + 1).reshape(-1, 2, 2).any(axis=2)
        if used.any(axis=0).sum() == 1 and roles[role := int(used.any(axis=0).argmax())] is None:
            roles[role] = electrode
            place = tuple(survey.positions[electrode].tolist())
            notes.append(f"{'BN'[role]} is always at {place}, far off, and is taken as a remote")
    if roles == [None, None]:
        return survey
    survey = without_remotes(survey, *roles).having(notes=notes)
    if survey.numbered:
        return survey
    return survey.having(labels=take_outs(survey.coordinates("a survey")), remote_labels={})
