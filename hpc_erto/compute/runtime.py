"""The one object in which the means of a run travel, so that they stay out of its science."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.arrays import ArrayModule
from hpc_erto.compute.devices import Devices
from hpc_erto.compute.linalg.solvers import Solver
from hpc_erto.compute.mpi.ranks import ALONE, Ranks
from hpc_erto.compute.mpi.teams import Teams
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.compute.threads import Task, Value, thread_count
from hpc_erto.errors import InputError


class Algorithms(NamedTuple):
    """How a job is computed. That follows from its sizes alone, and not from the machine."""

    tables: bool = True  # the search scores through pair tables, not by scans of single current dipoles
    listed: bool = True  # the candidates are listed and Rc is exact; tables need that
    reach: float | None = None  # metres, where the scans leave out the pairs that are farther apart

    @property
    def engine(self) -> str:
        """Return the engine's name in a summary."""
        return "tables" if self.tables else "pairs"


@dataclass(frozen=True, eq=False)
class Runtime:
    """A runtime holds a run's ranks, solver, devices, progress and checkpoints.

    Every rank must call a function that takes one.
    """

    ranks: Ranks
    solver: Solver
    devices: Devices
    progress: Progress
    algorithms: Algorithms = field(default_factory=Algorithms)
    store: StageStore = field(default_factory=StageStore)  # keeps the products of the stages before the search
    resumed: Any = None  # the search's state in the checkpoint that this run continues
    checkpoint: Callable[[Any], None] = lambda state: None  # is offered that state between rounds; may stop the run

    @classmethod
    def start(cls, ranks: Ranks, device: str, solver: str, progress: Progress) -> "Runtime":
        """Return a runtime with the device and solver that a job names, or raise InputError if they are missing."""
        with progress.stage("devices", shown=False):
            return cls(ranks, Solver(ranks, solver), Devices(device, ranks), progress)

    @property
    def xp(self) -> ArrayModule:
        """Return the module of the large arrays, which is NumPy or CuPy."""
        return self.devices.xp

    def on_any_device(self, work: Callable[["Runtime"], Value]) -> Value:
        """Return what `work` gives. If a lone rank's GPU runs out of memory, "auto" does it again on the CPU."""
        if self.xp is np:
            return work(self)
        try:
            return work(self)
        except self.xp.cuda.memory.OutOfMemoryError:
            if self.ranks.size > 1:  # the others are elsewhere by now
                raise InputError(
                    "a GPU ran out of memory; raise model.cell_size, or set compute.device = 'cpu'"
                ) from None
        self.devices.give_up("the GPU ran out of memory", "raise model.cell_size")
        return work(self)

    def stage(self, name: str) -> AbstractContextManager[None]:
        """Return a context whose time counts for the stage of that name."""
        return self.progress.stage(name)

    def critical_path(self) -> dict[str, float] | None:
        """Return the seconds of the critical path so far, by stage, where a rank's CPU time tells them."""
        return self.progress.critical_path if self.ranks.largest(thread_count())[0] == 1 and self.xp is np else None

    def on(self, team: Ranks) -> "Runtime":
        """Return the runtime of some of the ranks."""
        return replace(self, ranks=team, solver=self.solver.on(team), store=self.store.on(team))

    def alone(self) -> "Runtime":
        """Return the runtime of this rank by itself, which keeps no stages."""
        return replace(self, store=StageStore()).on(ALONE)

    def in_teams(self, tasks: int) -> tuple[Teams, "Runtime"]:
        """Return the teams of ranks for so many tasks, and the runtime of this rank's team."""
        teams = Teams(self.ranks, tasks)
        return teams, self if teams.count == 1 else self.on(teams.ranks)

    def on_teams(self, work: Callable[[Task, "Runtime"], Value], tasks: list[Task]) -> list[Value]:
        """Do each task with the runtime of the team that it is dealt to, and give every rank all the values."""
        teams, own = self.in_teams(len(tasks))
        return teams.map(lambda number: work(tasks[number], own))
