"""The output folder while a run owns it: its lock, what it already holds, checkpoints and signals."""

import shutil
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from hpc_erto.compute import signals
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.errors import NOTES, InputError, Interrupted
from hpc_erto.formats import result
from hpc_erto.run import checkpoint, stored_stages
from hpc_erto.run.stored_stages import FolderStore
from hpc_erto.search.state import State

SUMMARY = "summary.json"  # written last, so a folder that has it is complete
_OUTPUTS = (SUMMARY, "sequence.csv", "electrodes.csv")
_FOR_CREW = ("wiring.csv", "references.csv", "roll_along_*.csv", "exports/*")
_FOR_READERS = ("report.html", "figures/*.png", "trial.h5", "trial.json")


class RunFolder:
    """The output folder of one run. Only rank 0 touches its files."""

    def __init__(
        self, ranks: Ranks, path: Path, identity: dict[str, str], interval: float, resumable: bool = True
    ) -> None:
        """A run that is not `resumable` keeps no checkpoint of its search, and is simply started again."""
        self._ranks = ranks
        self.path = path
        self.identity = identity
        self._interval = interval
        self._resumable = resumable
        self._advice = "continue with --resume" if resumable else "run the command again"
        self._lock: BaseFileLock | None = None
        self._created = False
        self._saved = time.monotonic()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder, and turn SIGTERM and SIGUSR1 into a request to stop at the next `pause`."""
        try:
            with signals.listening():
                self._ranks.on_root(self._acquire)
                yield
        finally:
            if self._lock is not None:
                with suppress(OSError):  # Windows removes it on release, and not before
                    (self.path / ".lock").unlink()
                self._lock.release()
                if self._created and not any(self.path.iterdir()):
                    self.path.rmdir()

    def _acquire(self) -> None:
        name = self.path / ".lock"
        try:
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.path}: {error.strerror}") from None
        lock = FileLock(name, timeout=0, fallback_to_soft=False)  # a soft lock would outlive a killed run
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing to {self.path}; wait for it, or choose another folder") from None
        except (OSError, NotImplementedError):  # as on Cray DVS, and on Lustre without its flock option
            NOTES.warning("%s cannot be locked; make sure that no other run uses it", self.path)
        self._lock = lock

    def require_same(self, theirs: dict[str, str], what: str) -> None:
        """Raise InputError unless another identity is this run's own."""
        for key in sorted(self.identity.keys() | theirs.keys()):
            before = theirs.get(key, "its default")
            now = self.identity.get(key, "its default")
            if before != now:
                raise InputError(
                    f"{what} of another job: {key} was {before[:60]} and has changed to {now[:60]}; "
                    "choose another folder, or give --overwrite"
                )

    def earlier_work(self, resume: bool, overwrite: bool) -> State | result.Result | None:
        """Return what to resume from, if anything, and refuse to run over what this job could not remake."""
        finished, started = (self.path / module.FILE_NAME for module in (result, checkpoint))
        if overwrite and not resume:
            return None
        if started.exists():
            if not resume:
                raise InputError(f"{started} holds an unfinished run; continue it with --resume, or give --overwrite")
            state, identity = checkpoint.read_checkpoint(self.path)
            self.require_same(identity, f"{started} is the checkpoint")
            return state
        if finished.exists() and not overwrite:
            earlier = result.read_result(self.path)
            self.require_same(earlier.identity, f"{self.path} holds the result")
            return earlier if resume and (self.path / SUMMARY).exists() else None
        if not overwrite and (others := [name for name in _OUTPUTS if (self.path / name).exists()]):
            raise InputError(
                f"{self.path} already holds {others[0]} of another result; choose another folder, or give --overwrite"
            )
        return None

    def store(self, choices: object) -> FolderStore:
        """Return the store of this job's stages. `choices` is whatever else decides their products."""
        set_up = sorted(self.identity.items()), choices
        return FolderStore(self._ranks, self.path, set_up, self._interval, self._stop_for)

    def _stop_for(self, number: int) -> Interrupted | None:
        """Return what to raise for the signal of this number, or None for 0."""
        return Interrupted(f"stopped by {signal.Signals(number).name}; {self._advice}") if number else None

    def pause(self, state: State) -> None:
        """Write a checkpoint if one is due, and stop if any rank has had a signal. Every rank must call this."""
        stop = self._stop_for(*self._ranks.largest(signals.received()))
        if self._ranks.rank == 0:
            self._save(state, stop is not None)
        if stop:
            self._ranks.barrier()
            raise stop

    def _save(self, state: State, now: bool) -> None:
        if self._resumable and (now or time.monotonic() - self._saved >= self._interval):
            self._saved = time.monotonic()
            try:
                checkpoint.write_checkpoint(self.path, state, self.identity)
            except InputError as error:
                NOTES.warning("%s; any earlier checkpoint still stands", error)

    @contextmanager
    def publishing(self, state: State | None) -> Iterator[Path]:
        """Give a folder to write the outputs in. They replace the earlier ones together, once all are whole.

        A file that has a successor is never missing, so an instrument finds a sequence whenever the run is killed.
        """
        staging = self.path / ".staging"
        if state is not None:
            self._save(state, now=True)
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            yield staging
            designed = _FOR_CREW + _FOR_READERS if (self.path / result.FILE_NAME).exists() else ()
            inverted = _FOR_READERS if (self.path / "fit.csv").exists() else ()
            earlier = {file for pattern in (*designed, *inverted) for file in self.path.glob(pattern) if file.is_file()}
            names = sorted(file.relative_to(staging) for file in staging.rglob("*") if file.is_file())
            (self.path / SUMMARY).unlink(missing_ok=True)
            for name in sorted(set(names) - {Path(SUMMARY)}, key=lambda name: (name.name != result.FILE_NAME, name)):
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                (staging / name).replace(self.path / name)
            for stale in earlier - {self.path / name for name in names}:
                stale.unlink()
            (staging / SUMMARY).replace(self.path / SUMMARY)
            (self.path / checkpoint.FILE_NAME).unlink(missing_ok=True)
            shutil.rmtree(self.path / stored_stages.FOLDER, ignore_errors=True)
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}; make room, then {self._advice}") from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)
