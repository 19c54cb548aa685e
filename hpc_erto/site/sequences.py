"""A file's sequence on the job's electrodes."""

from pathlib import Path

from hpc_erto.field.instruments import ChannelRules
from hpc_erto.field.packing import in_given_order
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.site.matching import Matcher
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence


def sequence_in(survey: SurveyFile, layout: Layout, rules: ChannelRules | None = None) -> Sequence:
    """Return the readings of a file that is on the layout.

    They are in the file's own commands. If it marks none, they are in those that they form under the `rules`.
    """
    sequence = survey.sequence(layout.placed)
    return in_given_order(sequence, rules) if rules and survey.commands is None else sequence


def read_sequence(path: Path, matcher: Matcher, rules: ChannelRules | None = None) -> Sequence:
    """Return the readings of a survey file, or of a result's folder, on the job's electrodes."""
    path = sequence_file(path)
    return sequence_in(matcher.matched(read_survey(path), path).survey, matcher.layout, rules)


def sequence_file(path: Path) -> Path:
    """Return the path itself, or its sequence.csv if it is a folder."""
    return path / "sequence.csv" if path.is_dir() else path
