"""Time by stage, and what the user sees meanwhile: a live bar on a terminal, plain lines in a batch log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpc_erto.compute.mpi.clock import CLOCK

_LOG_INTERVAL = 5.0  # seconds between a batch log's lines about the search


def _counters() -> tuple[float, float]:
    return time.perf_counter(), CLOCK.path()


class Progress:
    """Progress books a run's seconds and critical path by stage, and shows them if it is `visible`."""

    def __init__(self, visible: bool) -> None:
        self.seconds: dict[str, float] = {}
        self.critical_path: dict[str, float] = {}
        self._visible = visible
        self._booked = _counters()
        self._started = self._logged = time.perf_counter()
        self._stages = ["other"]
        self._search: tuple[float, float] | None = None
        self._display: Any = None

    def __enter__(self) -> "Progress":
        if self._visible and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)
            self._display = progress.Progress(
                *columns,
                progress.BarColumn(20),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
            )
            self._task = self._display.add_task("starting", total=None)
            self._display.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._display is not None:
            self._display.stop()

    def _book(self) -> None:
        stage = self._stages[-1]
        before = self._booked
        self._booked = _counters()
        for book, then, now in zip((self.seconds, self.critical_path), before, self._booked, strict=True):
            book[stage] = book.get(stage, 0.0) + now - then

    @contextmanager
    def stage(self, name: str, shown: bool = True) -> Iterator[None]:
        """Time a stage. Time within an inner stage counts for that one alone."""
        self._book()
        if shown and name not in self.seconds and len(self._stages) == 1:
            self.say(name)
        self._stages.append(name)
        try:
            yield
        finally:
            self._book()
            self._stages.pop()

    def say(self, text: str, share: float | None = None) -> None:
        """Show a line of text, and on a terminal the `share` of the bar that is done."""
        if self._display is not None:
            self._display.update(
                self._task, description=text, **({} if share is None else {"total": 1, "completed": share})
            )
        elif self._visible:
            self._logged = time.perf_counter()
            print(f"[{self._logged - self._started:7.1f} s] {text}", file=sys.stderr, flush=True)

    def searching(self, text: str, share: float) -> None:
        """Report that `share` of the search is done, with the time that the rest should take."""
        now = time.perf_counter()
        since, before = self._search = self._search or (now, share)
        if share > before:
            text += f", about {duration((now - since) * (1 - share) / (share - before))} remaining"
        if self._display is not None or now - self._logged > _LOG_INTERVAL:
            self.say(text, share)


def duration(seconds: float) -> str:
    """Return so many seconds in words, as seconds, minutes or hours."""
    if seconds < 120:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
