"""The output folder while a run owns it: what it already holds, checkpoints and signals."""

import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hpc_erto.compute import signals
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.errors import NOTES, InputError, Interrupted
from hpc_erto.formats import result
from hpc_erto.formats.folders.publishing import SEASON, SUMMARY, Destination
from hpc_erto.formats.registry import VTK, WRITERS, export_name
from hpc_erto.job.schema import OutputKeys
from hpc_erto.run import checkpoint, stored_stages
from hpc_erto.run.stored_stages import FolderStore
from hpc_erto.search.state import State


def export_file(name: str) -> str:
    """Return the name, within a result's folder, of its export in this format."""
    return f"exports/{name}{'.vtk' if name == VTK else WRITERS[name].suffix}"


class RunFolder:
    """The output folder of one run. Only rank 0 touches its files."""

    def __init__(
        self, ranks: Ranks, path: Path, identity: dict[str, str], interval: float, overwrite: bool | None
    ) -> None:
        """`overwrite` is None for a run that takes no such flag, keeps no checkpoint, and is simply started again."""
        self._ranks = ranks
        self.path = path
        self.identity = identity
        self._interval = interval
        self._destination = Destination(path, overwrite=overwrite)
        self._resumable = overwrite is not None
        self._advice = "continue with --resume" if self._resumable else "run the command again"
        self._saved = time.monotonic()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder, and turn SIGTERM and SIGUSR1 into a request to stop at the next `pause`."""
        with signals.listening(), ExitStack() as stack:
            self._ranks.on_root(lambda: stack.enter_context(self._destination.held()))
            yield

    def require_free(self, output: OutputKeys, *names: str) -> None:
        """Refuse, before the work, to write a summary, any report or these files over what is not ours to replace."""
        self._destination.require_free([*names, SUMMARY, *["report.html"] * output.report])

    def require_free_for_design(self, output: OutputKeys) -> None:
        """Do so for a design's files. Its job may well read its own electrodes.csv, which then stays as it is."""
        self._destination.require_free(["electrodes.csv"], inputs_too=False)
        exports = (export_file(export_name(name)) for name in output.formats)
        self.require_free(output, "sequence.csv", result.FILE_NAME, *exports)

    def require_same(self, theirs: dict[str, str], what: str) -> None:
        """Raise InputError unless another identity is this run's own."""
        for key in sorted(self.identity.keys() | theirs.keys()):
            if key.startswith("trial."):  # format versions 1 to 3 counted its noise
                continue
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
        """Give a folder to write the outputs in. They replace the earlier ones together, once all are whole."""
        if state is not None:
            self._save(state, now=True)
        try:
            with self._destination.publishing(lambda name: name.startswith(f"{SEASON}/")) as staging:
                yield staging
        except InputError as error:
            raise InputError(f"{error}; then {self._advice}") from None
        if self._resumable:
            (self.path / checkpoint.FILE_NAME).unlink(missing_ok=True)
        shutil.rmtree(self.path / stored_stages.FOLDER, ignore_errors=True)
