"""OhmPi sequences: four electrode numbers a line, and nothing else."""

from pathlib import Path

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import addresses_of
from hpc_erto.formats.building import from_numbers
from hpc_erto.formats.survey_file import SurveyFile, Writer
from hpc_erto.formats.text.files import write_lines
from hpc_erto.formats.text.lines import Lines


def detect(lines: Lines) -> bool:
    """Return whether the rows are four different whole numbers, as those of a table of coordinates are not."""
    lines.skip_text()
    rows = [lines.leading(at) for at in range(lines.at, min(lines.at + 50, len(lines)))]
    used = [[value for value in row if value] for row in rows if len(row) == 4 and row[0] and row[2]]
    readings = sum(len(set(row)) == len(row) and all(value > 0 and value % 1 == 0 for value in row) for row in used)
    counted = (
        len(rows) > 3 and all(row[:1] == [n] for n, row in enumerate(rows, 1)) and not any(row[-1] for row in rows)
    )
    return len(rows) > 0 and readings >= 0.8 * len(rows) - 1 and readings > 0 and not counted


def read(lines: Lines) -> SurveyFile:
    """Read the electrode numbers of a sequence."""
    lines.skip_titles()
    places = lines.rows(lines.at)
    return from_numbers(lines.whole(lines.block(places, 4, "A, B, M and N"), places))


def write(path: Path, survey: SurveyFile) -> None:
    """Write the sequence in switch addresses, or refuse one that has remotes."""
    if (survey.numbers == 0).any():
        raise InputError("OhmPi has no remote electrodes; design with candidates.arrays = ['four-electrode']")
    addresses = addresses_of(survey)
    write_lines(path, (" ".join(addresses[place] for place in array) for array in survey.numbers.tolist()))


WRITER = Writer(write, ".txt", "ohmpi")
