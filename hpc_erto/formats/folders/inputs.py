"""The files that the running command has read, none of which it may write over."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_READ: ContextVar[set[Path] | None] = ContextVar("read", default=None)


@contextmanager
def noting_inputs() -> Iterator[None]:
    """Keep track of the files that are read meanwhile. Within another such block, they join that one's."""
    token = _READ.set(set() if (read := _READ.get()) is None else read)
    try:
        yield
    finally:
        _READ.reset(token)


def note_input(*paths: Path) -> None:
    """Count these files among the inputs."""
    if (read := _READ.get()) is not None:
        read.update(path.absolute() for path in paths)


def is_input(path: Path) -> bool:
    """Return whether an existing file is an input, under any of its names."""
    return any(other.exists() and other.samefile(path) for other in _READ.get() or ())
