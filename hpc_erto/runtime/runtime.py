"""The one object in which the means of a run travel, so that they stay out of its science."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hpc_erto.linalg.solvers import Solver, choose_solver
from hpc_erto.parallel.devices import Devices
from hpc_erto.parallel.ranks import Ranks, Task, Value
from hpc_erto.parallel.teams import Teams
from hpc_erto.runtime.progress import Progress
from hpc_erto.runtime.stage_store import StageStore


class Algorithms(NamedTuple):
    """These say how a job is computed. They follow from its sizes alone, so no result depends on the machine."""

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
        """Return a runtime with the device and solver that a job names, or raise InputError if they are missing.

        Call it before an output folder is held, because PETSc sets a handler for SIGTERM as it loads.
        """
        devices = Devices(device, ranks)
        return cls(ranks, choose_solver(solver, ranks), devices, progress)

    def stage(self, name: str) -> AbstractContextManager[None]:
        """Return a context whose time counts for the stage of that name."""
        return self.progress.stage(name)

    def in_teams(self, tasks: int) -> tuple[Teams, "Runtime"]:
        """Return the teams of nodes for so many tasks, and the runtime of this rank's team."""
        teams = Teams(self.ranks, tasks)
        if teams.count == 1:
            return teams, self
        team = teams.ranks
        return teams, replace(self, ranks=team, solver=self.solver.on(team), store=self.store.on(team))

    def on_teams(self, work: Callable[[Task, "Runtime"], Value], tasks: list[Task]) -> list[Value]:
        """Do each task with the runtime of the team that it is dealt to, and give every rank all the values."""
        teams, own = self.in_teams(len(tasks))
        return teams.map(lambda number: work(tasks[number], own))
