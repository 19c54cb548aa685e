"""What a search is asked for, with no key left open."""

import sys
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpc_erto.estimation.subspace import Truncation
from hpc_erto.field.instruments import ChannelRules

UNLIMITED = sys.maxsize
WELL_USED = 0.95  # the share of a budget of minutes that a design fills, where candidates last


@dataclass(frozen=True)
class Budget:
    """The search ends at the one limit that the job sets. The base counts towards it."""

    measurements: int = UNLIMITED
    quality: float = np.inf  # a wanted S_r
    injections: int = UNLIMITED  # for a budget of minutes, those that surely fit
    seconds: float = np.inf  # of a budget of minutes
    more_may_fit: bool = False  # a command's time depends on its readings, so the injections are only a start

    @property
    def by_measurements(self) -> bool:
        """Return whether the budget is a number of readings."""
        return self.measurements != UNLIMITED

    @property
    def by_quality(self) -> bool:
        """Return whether the budget is a wanted S_r."""
        return self.quality != np.inf

    @property
    def by_commands(self) -> bool:
        """Return whether the budget is a number of injections, or minutes."""
        return self.injections != UNLIMITED

    @property
    def by_seconds(self) -> bool:
        """Return whether the budget is a time."""
        return self.seconds != np.inf

    @property
    def stated(self) -> bool:
        """Return whether the job has any budget."""
        return self.by_measurements or self.by_quality or self.by_commands

    @property
    def fewest_readings(self) -> int:
        """Return the readings that the design is known to hold before the search."""
        if self.by_measurements:
            return self.measurements
        return self.injections if self.by_commands else 0


@dataclass(frozen=True)
class Goal:
    """The goal is what a search is asked for. docs/job.md describes its fields under [design]."""

    budget: Budget
    objective: Literal["resolution", "error"]
    method: str
    bound: bool
    stable: bool | Literal["by default"]
    electrode_penalty: float
    max_electrodes: int
    step: float
    cosine_limit: float | Literal["current", "the method's own"]
    normalisation: Literal["comprehensive", "current"]
    switch: float | Literal["stall", "the method's own"]
    seed: int
    exchange_rounds: int | Literal["by size"]
    truncation: Truncation
    effort: float
    search_reach: float | Literal["by size"]
    rules: ChannelRules  # that designed commands must obey

    @property
    def subspace(self) -> Truncation | None:
        """Return how to truncate the search's subspace; None where there is no budget, and so no search."""
        return self.truncation if self.budget.stated else None

    @property
    def capped(self) -> bool:
        """Return whether the number of electrodes is limited."""
        return self.max_electrodes != UNLIMITED
