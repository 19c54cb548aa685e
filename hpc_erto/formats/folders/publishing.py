"""The one way in which a command's files reach a folder: all together, and over nothing but what we wrote."""

import ctypes
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats.folders import ownership
from hpc_erto.formats.folders.inputs import is_input
from hpc_erto.formats.folders.ownership import Digests, digest
from hpc_erto.formats.text.files import write_lines

SUMMARY = "summary.json"  # goes first and comes last, so a folder that has it is complete
SEASON = "season"  # the subfolder of an installation's record
_PLAN = ".plan.json"  # in the staging folder, once all is whole there
_BEFORE = ".before"  # likewise, with copies of what will be replaced or removed
_PART = re.compile(r"_\d+_of_\d+|_position_\d+")  # of a sequence in several files
_HERE = -100  # Linux's AT_FDCWD
_EXCHANGE = 2  # and its RENAME_EXCHANGE

Plan = dict[str, tuple[str | None, str | None]]
"""By name, the digest of a file before and after; None where there is none."""


class Destination:
    """A destination is a folder's result, or else the one file `name` in it, with that file's companions."""

    def __init__(self, folder: Path, name: str = "", overwrite: bool | None = False) -> None:
        """With `overwrite`, any file but an input may be replaced. None is for a command without that flag."""
        self.folder = folder
        self._name = name
        self._overwrite = overwrite
        hidden = f".{name}." if name else "."
        self._lock = folder / f"{hidden}lock"
        self._staging = folder / f"{hidden}staging"

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out, and first finish any change that a kill has cut short."""
        created = not self.folder.exists()
        lock = FileLock(self._lock, timeout=0, fallback_to_soft=False)  # a soft lock would outlive a killed run
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.folder}: {error.strerror}") from None
        try:
            lock.acquire()
        except Timeout:
            target = self.folder / self._name
            raise InputError(f"another run is writing to {target}; wait for it, or choose another place") from None
        except (OSError, NotImplementedError):  # as on Cray DVS, and on Lustre without its flock option
            NOTES.warning("%s cannot be locked; make sure that no other run uses it", self.folder)
        try:
            with self._tidily():
                if (self._staging / _PLAN).exists():
                    self._carry_out(json.loads((self._staging / _PLAN).read_bytes()))
            yield
        finally:
            with suppress(OSError):  # Windows removes it on release, and not before
                self._lock.unlink()
            lock.release()
            if created and not any(self.folder.iterdir()):
                self.folder.rmdir()

    def require_free(self, names: Iterable[str], inputs_too: bool = True) -> None:
        """Raise InputError unless files of these names may be written. `inputs_too` is false if they may not change."""
        own = ownership.written(self.folder, self._name)
        beside = ownership.written_beside(self.folder, self._name)
        for name in names:
            path = self.folder / name
            if not os.path.lexists(path):
                continue
            now = digest(path)
            ours = own.get(name) == now or (name, now) in beside
            ours |= path.suffix == ".h5" and (name in own or name.startswith(f"{SEASON}/"))  # which nobody edits
            ours |= name.startswith("figures/") and ownership.has_unrecorded_result(self.folder)
            if now and is_input(path) and (inputs_too or not ours):
                raise InputError(f"writing {path} would replace an input of this command; choose another place")
            if now is None:
                raise InputError(f"{path} is no ordinary file, and is in the way; choose another place")
            if not (ours or self._overwrite or path.stat().st_size == 0):
                how = "has been changed since hpc-erto wrote it" if name in own else "was not written by this command"
                flag = "" if self._overwrite is None else ", or give --overwrite"
                raise InputError(
                    f"{self.folder} already holds {name}, which {how}; move it, choose another place{flag}"
                )

    @contextmanager
    def publishing(self, lasting: Callable[[str], bool] = lambda name: False) -> Iterator[Path]:
        """Give a folder to write in. Its files replace what was last written, but for any that are `lasting`."""
        with self._tidily():
            self._staging.mkdir()
            yield self._staging
            plan = self._plan(lasting)
            for name in (name for name, (old, _) in plan.items() if old):
                (self._staging / _BEFORE / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(self.folder / name, self._staging / _BEFORE / name)
            write_lines(self._staging / _PLAN, [json.dumps(plan)])
            self._carry_out(plan)

    @contextmanager
    def _tidily(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write to {error.filename2 or error.filename or self.folder}: {error.strerror}"
            ) from None
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def _plan(self, lasting: Callable[[str], bool]) -> Plan:
        """Return what must change, with the new record, unless that would lose a file that is not ours."""
        paths = sorted(self._staging.rglob("*"))
        new: Digests = {path.relative_to(self._staging).as_posix(): found for path in paths if (found := digest(path))}
        plan: Plan = {name: (digest(self.folder / name), found) for name, found in new.items()}
        self.require_free(name for name, (old, found) in plan.items() if old != found)
        shared = {name for name, _ in ownership.written_beside(self.folder, self._name)}
        own = ownership.written(self.folder, self._name)
        record = {name: found for name, found in new.items() if name in own or plan[name][0] != found}
        for name, found in own.items():
            path = self.folder / name
            if name in new or not path.exists():
                continue
            if lasting(name):
                record[name] = found
            elif digest(path) == found and name not in shared and not is_input(path):
                plan[name] = found, None
        name = ownership.record_name(self._name)
        (self._staging / ownership.FOLDER).mkdir()
        write_lines(self._staging / name, [json.dumps(record, indent=0)])
        return {name: (digest(self.folder / name), digest(self._staging / name))} | plan

    def _carry_out(self, plan: Plan) -> None:
        """Make the planned changes that are still to make, or else undo them all.

        A file is never missing while it has a successor, unless it is a part of a sequence. All the old parts go before
        any new one comes, so an instrument cannot load some of each.
        """
        made = [folder for folder in {(self.folder / name).parent for name in plan} if not folder.exists()]
        changing = [name for name, (old, new) in plan.items() if old != new]
        if changing and SUMMARY in plan:
            changing = [*(name for name in changing if name != SUMMARY), SUMMARY]
        try:
            if SUMMARY in changing and (self._staging / SUMMARY).exists():
                self._remove(SUMMARY, plan)
            for subfolder in {Path(name).parent for name in changing if _PART.search(name)} - {Path()}:
                self._exchange(subfolder, plan)
            for name in (name for name in changing if _PART.search(name) and plan[name][0] != plan[name][1]):
                self._remove(name, plan)
            for name in changing:
                old, new = plan[name]
                if new is None:
                    self._remove(name, plan)
                elif digest(self._staging / name) == new and digest(self.folder / name) in (old, None):
                    (self.folder / name).parent.mkdir(exist_ok=True)
                    (self._staging / name).replace(self.folder / name)
        except BaseException:
            self._undo({name: plan[name] for name in changing}, made)
            raise

    def _remove(self, name: str, plan: Plan) -> None:
        if plan[name][0] and digest(self.folder / name) == plan[name][0]:
            (self.folder / name).unlink()

    def _exchange(self, subfolder: Path, plan: Plan) -> None:
        """Replace a subfolder that holds only our files in one step, where the system can."""
        old = self.folder / subfolder
        new = self._staging / subfolder
        rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
        if not (rename and old.is_dir() and new.is_dir() and os.access(old, os.W_OK)) or old.is_symlink():
            return
        planned = {name: digests for name, digests in plan.items() if Path(name).parent == subfolder}
        before, after = ({f"{subfolder}/{path.name}": digest(path) for path in each.iterdir()} for each in (old, new))
        if all([before.get(name), after.get(name)] == list(planned.get(name, ())) for name in {*planned, *before}):
            shutil.copystat(old, new)
            rename(_HERE, bytes(old), _HERE, bytes(new), _EXCHANGE)

    def _undo(self, plan: Plan, made: list[Path]) -> None:
        (self._staging / _PLAN).unlink()
        for name, (old, new) in plan.items():
            if (now := digest(self.folder / name)) != old and now in (new, None):
                if old:
                    (self._staging / _BEFORE / name).replace(self.folder / name)
                else:
                    (self.folder / name).unlink()
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def publishing_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a path to write one file at, with any companions beside it. They then reach their folder together."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    destination = Destination(path.parent, path.name, overwrite)
    with destination.held(), destination.publishing() as staging:
        yield staging / path.name
        if path.exists() and is_input(path):  # even if it would stay the same
            destination.require_free([path.name])
