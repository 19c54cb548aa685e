"""A scheduler's warning of the time limit. Slurm sends it once, so it is kept until the run can stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NAMES = ("SIGTERM", "SIGUSR1", "SIGBREAK")  # those that this system has
_received = [0]


def _note(number: int, frame: object) -> None:
    _received[0] = number


def listen() -> dict[int, object]:
    """From now on, only note the signals that ask a run to stop. Return the handlers that they had."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    return {number: signal.signal(number, _note) for number in numbers}


@contextmanager
def listening() -> Iterator[None]:
    """Listen within the block. A signal is forgotten once nothing listens."""
    handlers = listen()
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)  # type: ignore[arg-type]
        if handlers and _note not in handlers.values():
            _received[0] = 0


def received() -> int:
    """Return the number of the last such signal, or 0."""
    return _received[0]
