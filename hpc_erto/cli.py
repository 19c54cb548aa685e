"""The command line: its table of commands, notes and exit statuses."""

import atexit
import gc
import logging
import os
import signal
import sys
import time
from importlib import import_module
from typing import Annotated

import typer

from hpc_erto import __version__
from hpc_erto.compute import signals
from hpc_erto.compute.mpi.launcher import launched_rank, launched_tasks
from hpc_erto.errors import NOTES, InputError, Interrupted, NotFitted

BAD_INPUT = 2
NOT_FITTED = 3
INTERRUPTED = 75
_RESUMABLE = ("design", "invert", "adapt")  # these keep a signal that comes while they start
_FOR_SLOWER_TASKS = 2.0  # seconds in which they come to the same error
app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hpc-erto {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Design electrical resistivity surveys. Start with `hpc-erto init job.toml`."""


# Each is the function of that name in the file of that name.
SUBCOMMANDS = "init design plan evaluate invert health adapt inspect export superpose report trial doctor"
for name in SUBCOMMANDS.split():
    app.command()(getattr(import_module(f"hpc_erto.subcommands.{name}"), name))


class _SaidOnce(logging.Filter):
    """A filter that drops a note that has been given already, as when one file serves for both electrodes and data."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return new


def main() -> None:
    """Run the command line, and turn bad input and interruptions into a message and an exit status."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "8")  # idle BLAS threads sleep at once instead of spinning
    if sys.argv[1:2] and sys.argv[1] in _RESUMABLE:
        signals.listen()
    # Numba and SciPy make a million long-lived objects, which the collector would walk on import and again on exit.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    speaks = launched_rank() == 0
    handler = logging.StreamHandler() if speaks else logging.NullHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    handler.addFilter(_SaidOnce())
    NOTES.addHandler(handler)
    NOTES.propagate = False
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="hpc-erto")
    except (InputError, NotFitted) as error:
        if speaks:
            print(f"error: {error}", file=sys.stderr)
        if launched_tasks() > 1:  # a launcher may end all tasks once one has failed, and lose the message or the status
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            time.sleep(_FOR_SLOWER_TASKS)
        sys.exit(NOT_FITTED if isinstance(error, NotFitted) else BAD_INPUT)
    except MemoryError:
        print("error: the run has no memory left; `hpc-erto plan` says what it needs", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except Interrupted as error:
        if speaks:
            print(error, file=sys.stderr)
        sys.exit(INTERRUPTED)
