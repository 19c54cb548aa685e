"""What each instrument can measure during one injection."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hpc_erto.errors import InputError

Chaining = Literal["unbroken", "gaps", "none"]


@dataclass(frozen=True)
class ChannelRules:
    """Which potential dipoles an instrument can measure during one injection."""

    channels: int
    chained: bool = True  # each potential dipole starts where the one before ends
    gaps: bool = False  # a link of the chain may be left out, at the cost of its channel
    one_way: frozenset[int] = frozenset()  # the electrodes that cannot change between current and potential
    switched: int | None = None  # the most potential electrodes that the switch connects, if it is a limit
    shared_remote: bool = True  # every channel can measure against the potential remote

    @property
    def potential_electrodes(self) -> int:
        """Return the most potential electrodes in one command."""
        needed = self.channels + 1 if self.chained else 2 * self.channels
        return min(needed, self.switched or needed)

    @property
    def against_remote(self) -> int:
        """Return the most readings in a command that measures against a remote."""
        return min(self.channels, self.potential_electrodes - 1) if self.shared_remote else 1


@dataclass(frozen=True)
class Electronics:
    """The limits that set a reading's current and noise. docs/field.md says where each model's figures come from."""

    max_voltage: float = 400.0  # V, transmitted
    max_current: float = 1.0  # A
    max_power: float = 200.0  # W
    smallest_voltage: float = 1e-4  # V: the noise of one stack in the field, far above any instrument's resolution
    largest_voltage: float = 10.0  # V, received

    def current(self, loop: np.ndarray, largest_resistance: float) -> np.ndarray:
        """Return the amperes through a `loop` of so many ohm, such that no channel is overloaded."""
        most = min(self.max_current, self.largest_voltage / largest_resistance)
        return np.minimum(self.max_voltage / loop, np.sqrt(self.max_power / loop)).clip(max=most)


@dataclass(frozen=True)
class InstrumentModel:
    """One make of instrument. docs/field.md names the source of each figure."""

    channels: int
    electronics: Electronics = Electronics()
    seconds: float = 3.0  # of an injection on all channels
    seconds_seen: str = ""  # in public surveys
    chaining: Chaining = "unbroken"
    switched: int | None = None  # as in `ChannelRules`
    needs_adapter: bool = False  # to measure against the potential remote on several channels
    commands_per_file: int | None = None


ANY_INSTRUMENT = InstrumentModel(1)
INSTRUMENTS = {
    "supersting": InstrumentModel(8, Electronics(400, 2.0, 200), 7.4, "7.3 to 12.4 s", chaining="gaps"),
    "syscal": InstrumentModel(
        10, Electronics(800, 2.5, 250, largest_voltage=15), 3.0, "3.1 to 4.6 s, and 22 s with IP"
    ),
    "abem": InstrumentModel(
        12, Electronics(600, 2.5, 250, largest_voltage=15), 14.0, "about 14 s", switched=8, needs_adapter=True
    ),
    "ohmpi": InstrumentModel(1, Electronics(50, 0.5, 25, largest_voltage=4.5), 8.0, "6.5 to 10 s"),
    "prime": InstrumentModel(7, Electronics(100, 0.1, 10), 2.9, "2.9 s", commands_per_file=900),
    "das-1": InstrumentModel(8, Electronics(480, 2.5, 250), 9.0, "7.5 to 11.2 s, and 2.3 s on one channel"),
}


def instrument_model(name: str | None) -> InstrumentModel:
    """Return the make of that name, or what is assumed of an instrument that is not named."""
    return INSTRUMENTS[name] if name else ANY_INSTRUMENT


def rules_for(keys: Mapping[str, Any]) -> ChannelRules:
    """Return the rules of a job's [instrument], in which any key may be missing or None.

    Without a model they are a plain chain, which every instrument can run. A stated number of `channels` lengthens a
    model's chain beyond what its switch is taken to allow.
    """
    name = keys.get("model")
    stated = keys.get("channels")
    model = instrument_model(name)
    if name and stated and stated > model.channels:
        raise InputError(f"{stated} channels were asked for, but a {name} has at most {model.channels}")
    chaining = keys.get("chaining") or model.chaining
    chained = chaining != "none"
    channels = stated or model.channels
    switched = keys.get("max_potential_electrodes") or (None if stated and chained else model.switched)
    if switched:  # any further reading among so many electrodes would be a sum of the others
        channels = min(channels, switched - 1)
    shared_remote = keys.get("pole_pole_adapter") or not model.needs_adapter
    return ChannelRules(channels, chained, chaining == "gaps", switched=switched, shared_remote=shared_remote)
