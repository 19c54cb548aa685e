"""Keeping a long preparation's products in the run's folder, so that a run that was stopped need not repeat them.

They are a cache, not part of the checkpoint: whatever is missing, damaged or from another set-up is computed again.
"""

import copy
import hashlib
import time
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpc_erto import __version__
from hpc_erto.errors import NOTES, InputError, Interrupted
from hpc_erto.formats.text.files import replacing
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.runtime.stage_store import StageStore

FOLDER = ".preparation"
_WHOLE = -1  # in place of the number of steps done


class FolderStore(StageStore):
    """This store keeps the products of stages in the output folder.

    Each node's first rank writes its files here: whole products once they have taken long, all on a signal.
    """

    def __init__(
        self,
        ranks: Ranks,
        folder: Path,
        set_up: object,
        interval: float,
        stopping: Callable[[Ranks], Interrupted | None],
    ) -> None:
        """Keep the products that `set_up` decides. `stopping` gives what to raise if any of some ranks had a signal."""
        digest = hashlib.sha256(repr((set_up, ranks.nodes, __version__)).encode()).hexdigest()[:16]
        self._ranks, self._folder, self._interval = ranks, folder / FOLDER / f"{digest}-{ranks.node}", interval
        self._stopping = stopping
        self._unsaved: dict[str, tuple[list[np.ndarray], int]] = {}
        self._started, self._prefix = time.monotonic(), ""

    def on(self, team: Ranks) -> "FolderStore":
        view = copy.copy(self)
        view._ranks = team
        return view

    def begin(self, part: str) -> None:
        self._prefix = f"{part}-"

    def keep(self, name: str, compute: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        name = self._prefix + name
        if (arrays := self._load(name, None)[0]) is not None:
            return arrays
        before = set(self._unsaved)
        arrays = compute()
        for key in self._unsaved.keys() - before:
            del self._unsaved[key]
        self._unsaved[name] = arrays, _WHOLE
        self._pause()
        return arrays

    def repeat(self, name: str, arrays: list[np.ndarray], steps: Iterable[Callable[[], None]]) -> None:
        name = self._prefix + name
        for done, step in list(enumerate(steps, 1))[self._load(name, arrays)[1] :]:
            step()
            self._unsaved[name] = arrays, done
            self._pause()

    def forget(self, name: str) -> None:
        self._unsaved.pop(self._prefix + name, None)

    def save(self) -> None:
        for name, (arrays, done) in self._unsaved.items():
            self._save(name, arrays, done)
        self._ranks.barrier()

    def close(self) -> None:
        """Let go of all arrays, so that none is saved after it has been released."""
        self._unsaved.clear()

    def _pause(self) -> None:
        stop = self._stopping(self._ranks)
        due = any(self._ranks.gather(time.monotonic() - self._started >= self._interval))
        for name, (arrays, done) in list(self._unsaved.items()):
            if stop or (due and done == _WHOLE):
                self._save(name, arrays, done)
                del self._unsaved[name]
        self._ranks.barrier()
        if stop:
            raise stop

    def _save(self, name: str, arrays: list[np.ndarray], done: int) -> None:
        if self._ranks.local_rank:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(self._folder / f"{name}.npz") as partial, partial.open("wb") as file:
                np.savez(file, *arrays, done=done)
        except (OSError, InputError) as error:
            NOTES.warning("the preparation cannot be kept (%s); a resumed run repeats it", error)

    def _load(self, name: str, targets: list[np.ndarray] | None) -> tuple[list[np.ndarray] | None, int]:
        """Return the arrays and the steps done, if every node has them whole and from the same moment."""
        stored, done = [], 0
        if not self._ranks.local_rank:
            with (
                suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
                np.load(self._folder / f"{name}.npz") as file,
            ):
                stored, done = [file[f"arr_{n}"] for n in range(len(file) - 1)], int(file["done"])
        shapes, done = self._ranks.gather_node(([(array.shape, array.dtype.type) for array in stored], done))[0]
        if set(self._ranks.gather(done)) != {done} or not done:
            return None, 0
        if targets and [shape for shape, _ in shapes] != [target.shape for target in targets]:  # from another mesh
            return None, 0
        targets = targets or [self._ranks.shared(shape, dtype) for shape, dtype in shapes]
        for target, array in zip(targets, stored, strict=False):
            target[...] = array
        self._ranks.barrier()
        return targets, done
