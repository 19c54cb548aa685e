"""From a set of arrays to what the crew runs: commands, reciprocals, their order and their duration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_erto.field.instruments import Rules
from hpc_erto.field.ordering import breaches, order_commands
from hpc_erto.field.packing import Command, flatten, pack, regroup
from hpc_erto.job import Instrument


@dataclass(frozen=True, eq=False)
class Schedule:
    numbers: np.ndarray  # (readings, 4) in measuring order, each command laid out as its chain
    commands: np.ndarray  # by reading: its injection
    figures: dict[str, Any]  # for the summary


def _reciprocals(commands: list[Command], share: float, rules: Rules) -> list[Command]:
    """An evenly spread share of the readings, with current and potential electrodes exchanged."""
    numbers = flatten(commands)[1]
    picked = np.linspace(0, len(numbers), round(share * len(numbers)), endpoint=False).astype(int)
    return pack(numbers[picked][:, [2, 3, 0, 1]], rules, reciprocity=False)


def build_commands(numbers: np.ndarray, injections: np.ndarray | None, rules: Rules, share: float) -> list[Command]:
    """Commands for the readings and a share of reciprocals. `injections` groups readings designed together."""
    commands = pack(numbers, rules) if injections is None else regroup(numbers, injections, rules)
    return commands + _reciprocals(commands, share, rules) if share else commands


def field_figures(commands: list[Command], rules: Rules, options: Instrument) -> dict[str, Any]:
    readings = sum(map(len, commands))
    return {
        "readings": readings,
        "injections": len(commands),
        "channels": rules.channels,
        "channel_use": readings / max(1, len(commands) * rules.channels),
        "survey_seconds": len(commands) * options.seconds_per_injection,
        "polarisation_exceptions": breaches(commands, options.polarisation_gap),
    }


def schedule(numbers: np.ndarray, injections: np.ndarray | None, rules: Rules, options: Instrument) -> Schedule:
    commands = order_commands(build_commands(numbers, injections, rules, options.reciprocals), options.polarisation_gap)
    return Schedule(*flatten(commands)[1:], field_figures(commands, rules, options))
