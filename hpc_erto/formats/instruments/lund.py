"""The text files of ABEM's Lund system: protocols (.ORG, .UP and .DWN) and the geometry of boreholes (.xyz)."""

import numpy as np

from hpc_erto.formats.building import from_numbers
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring, counting_labels
from hpc_erto.formats.text.lines import Lines


def _is_text(lines: Lines, at: int) -> bool:
    return at < len(lines) and not lines.leading(at) and bool(lines.rows(at, at + 1))


def detect_protocol(lines: Lines) -> bool:
    """Return whether an array's code is followed by an address file's name."""
    lines.skip_text()
    if len(lines.leading()) != 1 or not _is_text(lines, lines.at + 1):
        return False
    return ".adr" in lines.lines[lines.at + 1].lower() or lines.path.suffix.lower() in (".org", ".up", ".dwn")


def read_protocol(lines: Lines) -> SurveyFile:
    """Read the readings, whose numbers are places along the cables; the address file turns them into addresses."""
    lines.skip_text()
    if not (places := lines.rows(lines.at + 2)):
        raise lines.error("it holds no readings", len(lines))
    survey = from_numbers(lines.whole(lines.block(places, 4, "A, B, M and N"), places))
    return survey.having(wiring=Wiring.of(list(map(int, survey.labels)), guessed=True)).noting(
        "its address file is not read, so the switch addresses are taken to be the electrodes' numbers"
    )


def detect_geometry(lines: Lines) -> bool:
    """Return whether a count is followed by a cable's name, and by electrode 1 with three coordinates."""
    lines.skip_text()
    first = lines.leading(lines.at + 2)
    named = len(lines.leading(lines.at + 1)) <= 1 and bool(lines.rows(lines.at + 1, min(len(lines), lines.at + 2)))
    return len(lines.leading()) == 1 and named and len(first) == 4 and first[0] == 1


def read_geometry(lines: Lines) -> SurveyFile:
    """Read the electrodes, which count from 1 through all the cables, as protocols count them."""
    lines.skip_text()
    declared = lines.count("the number of cables")
    names = []
    places = []
    cables = []
    for at in lines.rows(lines.at):
        if len(lines.leading(at)) <= 1:
            names.append(" ".join(lines.lines[at].strip(' \t;,"').split()))
        else:
            places.append(at)
            cables.append(len(names) - 1)
    if len(set(cables)) != declared or len(names) != declared:
        raise lines.error(
            f"it declares {declared} cables and holds {len(set(cables))}", min(len(lines), places[-1] + 1)
        )
    table = lines.finite(lines.block(places, 4, "number, x, y and z"), places)
    if (skipping := np.flatnonzero((np.diff(table[:, 0]) != 1) & (np.diff(cables) == 0))).size:
        raise lines.error("the electrodes of a cable should count on by 1", places[skipping[0] + 1])
    names = names if len(set(names)) == len(names) else counting_labels(len(names))
    wiring = Wiring.of(np.arange(1, len(places) + 1), [names[cable] for cable in cables], guessed=True)
    return SurveyFile(counting_labels(len(places)), NO_READINGS, table[:, 1:], wiring=wiring)
