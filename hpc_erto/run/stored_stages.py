"""Keeping a long preparation's products in the run's folder, so that a run that was stopped need not repeat them.

They are a cache, not part of the checkpoint: whatever is missing, damaged or from another set-up is computed again.
"""

import copy
import hashlib
import time
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from hpc_erto.compute import signals
from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.errors import NOTES, InputError, Interrupted
from hpc_erto.formats.text.files import replacing

FOLDER = ".preparation"
_CHECKSUM = "checksum"  # written last, after the steps done and the number of arrays
_WHOLE = -1  # in place of the number of steps done


@cache
def _source_digest() -> str:
    """Return a digest of the package's source. A version's number would not tell every change to a stage."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _mapped(folder: Path, count: int) -> list[np.ndarray]:
    """Return a product's arrays, mapped so that a node's ranks share them."""
    return [np.asarray(np.load(folder / f"{number}.npy", mmap_mode="c")) for number in range(count)]


def _checksum(arrays: list[np.ndarray]) -> int:
    return sum(zlib.crc32(array.ravel(order="K").data) + zlib.crc32(repr(array.shape).encode()) for array in arrays)


class FolderStore(StageStore):
    """A store in the output folder. Its first rank writes the products that have taken long, and all on a signal."""

    def __init__(
        self, ranks: Ranks, folder: Path, set_up: object, interval: float, stop_for: Callable[[int], Interrupted | None]
    ) -> None:
        """Keep the products that `set_up` decides. `stop_for` gives what to raise for a signal's number."""
        self._ranks = ranks
        self._folder = folder / FOLDER / hashlib.sha256(repr((set_up, _source_digest())).encode()).hexdigest()[:16]
        self._interval = interval
        self._stop_for = stop_for
        self._unsaved: dict[str, tuple[list[Array], int]] = {}
        self._started = time.monotonic()
        self._prefix = ""

    def on(self, team: Ranks) -> "FolderStore":
        view = copy.copy(self)
        view._ranks = team
        return view

    def begin(self, part: str) -> None:
        self._prefix = f"{part}-"

    def keep(self, name: str, compute: Callable[[], list[Array]]) -> list[Array]:
        name = self._prefix + name
        stored, done = self._read(name)
        if done:
            return stored
        before = set(self._unsaved)
        arrays = compute()
        for key in self._unsaved.keys() - before:
            del self._unsaved[key]
        self._unsaved[name] = arrays, _WHOLE
        self._pause()
        return arrays

    def repeat(self, name: str, arrays: list[Array], steps: Iterable[Callable[[], None]]) -> None:
        name = self._prefix + name
        stored, first = self._read(name)
        if first and [array.shape for array in stored] == [array.shape for array in arrays]:  # or else of another mesh
            for target, array in zip(arrays, stored, strict=True):
                target[...] = beside(target, array)
            self._ranks.barrier()
        else:
            first = 0
        for done, step in list(enumerate(steps, 1))[first:]:
            step()
            self._unsaved[name] = arrays, done
            self._pause()

    def save(self) -> None:
        for name, (arrays, done) in self._unsaved.items():
            self._write(name, arrays, done)
        self._ranks.barrier()

    def close(self) -> None:
        self._unsaved.clear()

    def _pause(self) -> None:
        received, due = self._ranks.largest(signals.received(), time.monotonic() - self._started >= self._interval)
        stop = self._stop_for(received)
        names = [name for name, (_, done) in self._unsaved.items() if stop or (due and done == _WHOLE)]
        for name in names:
            self._write(name, *self._unsaved.pop(name))
        if stop:
            self._ranks.barrier()
            raise stop

    def _write(self, name: str, arrays: list[Array], done: int) -> None:
        if self._ranks.rank:
            return
        folder = self._folder / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _CHECKSUM).unlink(missing_ok=True)
            for number, array in enumerate(arrays):
                with replacing(folder / f"{number}.npy") as partial, partial.open("wb") as file:
                    np.save(file, to_host(array))
            (folder / _CHECKSUM).write_text(f"{done} {len(arrays)} {_checksum(_mapped(folder, len(arrays)))}")
        except (OSError, InputError) as error:
            NOTES.warning("the preparation cannot be kept (%s); a resumed run repeats it", error)

    def _read(self, name: str) -> tuple[list[np.ndarray], int]:
        """Return the arrays and the steps done, which are 0 unless every rank finds them whole."""
        stored = []
        done = 0
        with suppress(OSError, ValueError, EOFError):
            steps, count, checksum = map(int, (self._folder / name / _CHECKSUM).read_text().split())
            stored = _mapped(self._folder / name, count)
            done = steps if _checksum(stored) == checksum else 0
        most, least = self._ranks.largest(done, -done)
        return stored, done if most == -least else 0
