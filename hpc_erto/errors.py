"""What reaches users as a message instead of a traceback: errors, interruptions and notes."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

NOTES = logging.getLogger("hpc_erto")
"""What the user should know though the run goes on. The command line prints each warning as a note."""


class InputError(ValueError):
    """The job, a file or the environment is at fault; the message says how to put it right."""


class Interrupted(RuntimeError):
    """A signal stopped the run, which `--resume` continues."""


class NotFitted(RuntimeError):
    """No image fits the data. The one that came nearest has been written, and `summary` describes it."""

    def __init__(self, message: str, summary: dict[str, Any]) -> None:
        super().__init__(message, summary)
        self.summary = summary

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def recorded_notes(printed: bool) -> Iterator[list[str]]:
    """Yield a list that receives the notes made meanwhile, which may be `printed` as well."""
    notes: list[str] = []

    def record(note: logging.LogRecord) -> bool:
        notes.append(note.getMessage())
        return printed

    NOTES.addFilter(record)
    try:
        yield notes
    finally:
        NOTES.removeFilter(record)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the end of an error message, which offers the nearest right word, or else all of them."""
    choices = list(choices)
    nearest = get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(choices)}"
