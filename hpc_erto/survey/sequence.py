"""A measurement sequence: its readings, their commands, their direction, their reciprocals and its remotes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpc_erto.survey.arrays import array_keys, canonical, polarity, rows_of, stack
from hpc_erto.survey.layout import Layout

_SIGNED = ("r", "k")  # the values whose sign changes when a dipole is turned


@dataclass(frozen=True, eq=False)
class Sequence:
    """A sequence holds readings in measuring order, grouped into commands. A command is one injection of current.

    Electrodes are indexed from 0. Index `electrodes` is the current remote, and the next is the potential remote. A
    remote keeps its index in either role, so a reciprocal is the same array as its normal. Files count from 1 and call
    either remote 0; `from_numbers` and `numbers` are the only conversions.
    """

    arrays: np.ndarray  # (readings, 4): A and B carry the current, and M and N measure
    commands: np.ndarray  # (readings,): counts from 0, and rises by 1 where a new injection begins
    electrodes: int
    placed: np.ndarray  # (2,) bool: the remote stands at a stated place, not at infinity
    values: dict[str, np.ndarray] = field(default_factory=dict)  # by reading, named as in `SurveyFile.values`

    def __post_init__(self) -> None:
        arrays = self.arrays
        count = self.electrodes
        if not self.placed.any() and (arrays >= count).any():
            # Remotes at infinity are alike, so one rule names them: the second only joins a pole-pole's higher pole.
            remote = arrays >= count
            poles = arrays.reshape(-1, 2, 2).min(axis=2)
            second = (remote.sum(axis=1, keepdims=True) == 2) & (poles > poles[:, ::-1])
            arrays = np.where(remote, count + second.repeat(2, axis=1), arrays)
        object.__setattr__(self, "arrays", arrays.astype(np.int32))
        object.__setattr__(self, "commands", np.cumsum(np.diff(self.commands, prepend=self.commands[:1]) != 0))

    @classmethod
    def on(cls, layout: Layout, arrays: np.ndarray, commands: np.ndarray | None = None) -> "Sequence":
        """Return the sequence of (readings, 4) arrays on a layout. Without `commands`, each is an injection."""
        return cls(arrays, np.arange(len(arrays)) if commands is None else commands, layout.count, layout.placed)

    @classmethod
    def from_numbers(
        cls, numbers: np.ndarray, electrodes: int, placed: np.ndarray, exchanged: np.ndarray | None = None
    ) -> "Sequence":
        """Return the sequence of a file's (readings, 4) electrode numbers, with one injection for each reading.

        A 0 is the current remote as A or B, and the potential remote as M or N, but the other way round in the
        `exchanged` readings. Where the file does not say which those are, they are the reciprocals of its pole arrays.
        """
        arrays = np.where(numbers > 0, numbers - 1, electrodes + np.array([0, 0, 1, 1]))
        sequence = cls(arrays, np.arange(len(arrays)), electrodes, placed)
        if not placed.any():
            return sequence
        other_way = np.where(numbers > 0, arrays, electrodes + np.array([1, 1, 0, 0]))
        if exchanged is None:
            exchanged = sequence.backward & np.isin(array_keys(other_way), sequence.keys[~sequence.backward])
        return replace(sequence, arrays=np.where(exchanged[:, None], other_way, arrays))

    def __len__(self) -> int:
        return len(self.arrays)

    @property
    def numbers(self) -> np.ndarray:
        """Return the (readings, 4) electrodes as files have them: from 1, with 0 for either remote."""
        return np.where(self.arrays < self.electrodes, self.arrays + 1, 0)

    def name(self, row: Any) -> str:
        """Return a reading's four electrode numbers as text, for a message."""
        return " ".join(map(str, self.numbers[row]))

    @property
    def used(self) -> np.ndarray:
        """Return the electrodes that any reading uses, in rising order and without the remotes."""
        return np.unique(self.arrays[self.arrays < self.electrodes])

    @property
    def terminals(self) -> np.ndarray:
        """Return the (readings, 4) electrodes as an instrument switches them, with all remotes at infinity as one."""
        return self.arrays if self.placed.any() else np.minimum(self.arrays, self.electrodes)

    @cached_property
    def keys(self) -> np.ndarray:
        """Return an integer for each reading, which its repeats and its reciprocal share."""
        return array_keys(self.arrays)

    @property
    def sizes(self) -> np.ndarray:
        """Return the number of readings in each command."""
        return np.bincount(self.commands)

    @property
    def injections(self) -> int:
        """Return the number of commands."""
        return len(self.sizes)

    @property
    def command_rows(self) -> list[np.ndarray]:
        """Return the rows of each command's readings."""
        return rows_of(self.sizes.tolist())

    @property
    def exchanged(self) -> np.ndarray:
        """Return a flag for each reading in which a placed remote has the other remote's role."""
        return self.placed.any() & (self.arrays == self.electrodes + np.array([1, 1, 0, 0])).any(axis=1)

    @property
    def backward(self) -> np.ndarray:
        """Return a flag for each reading that uses the potential remote as no candidate does.

        Those are dipole-pole arrays, and pole-pole arrays from the higher electrode to the lower. In a file they look
        like the reciprocals of pole arrays.
        """
        return (self.arrays > self.electrodes).any(axis=1) & (canonical(self.arrays)[:, 1] != self.electrodes)

    @cached_property
    def normals(self) -> np.ndarray:
        """Return each reading's normal as a row: its own, unless it repeats or reverses another reading.

        Of a pole array, the normal sends its current through the current remote. Otherwise the normals are the readings
        that fill fewer commands, and then the earlier ones.
        """
        _, first, same, repeats = np.unique(self.keys, return_index=True, return_inverse=True, return_counts=True)
        if len(first) == len(self):
            return np.arange(len(self))
        poles = (self.arrays >= self.electrodes).any(axis=1)
        linked = np.flatnonzero(~poles & (first[same] != np.arange(len(self))))
        alone = np.bincount(self.commands, ~poles & (repeats[same] == 1))
        secondary = _reciprocal_commands(self.commands[linked], self.commands[first[same[linked]]], alone)
        reversing = np.where(poles, (self.arrays[:, :2] != self.electrodes).all(axis=1), secondary[self.commands])
        order = np.lexsort((-self.sizes[self.commands], reversing, same))
        return order[np.cumsum(repeats) - repeats][same]

    def using(self, electrodes: Iterable[int]) -> np.ndarray:
        """Return a flag for each reading that uses any of these electrodes."""
        return np.isin(self.arrays, list(electrodes)).sum(axis=1) > 0

    def taking(self, rows: np.ndarray) -> "Sequence":
        """Return the readings at these rows, or under this mask, each still in its command and with its values."""
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, arrays=self.arrays[rows], commands=self.commands[rows], values=values)

    def taking_commands(self, commands: Iterable[int]) -> "Sequence":
        """Return these whole commands, in this order."""
        rows = self.command_rows
        return self.taking(np.concatenate([np.empty(0, int), *(rows[command] for command in commands)]))

    def without_repeats(self) -> "Sequence":
        """Return the normal readings, so that each array is measured once."""
        return self.taking(self.normals == np.arange(len(self)))

    def measured_as(self, arrays: np.ndarray) -> "Sequence":
        """Return the same readings in other polarities or directions, with R and K changing sign to match."""
        signs = polarity(self.arrays) * polarity(arrays)
        values = {name: column * signs if name in _SIGNED else column for name, column in self.values.items()}
        return replace(self, arrays=arrays, values=values)

    def reciprocals(self) -> "Sequence":
        """Return the readings with their current and potential dipoles exchanged, each as an injection of its own."""
        return replace(self, arrays=self.arrays[:, [2, 3, 0, 1]], commands=np.arange(len(self)))

    def followed_by(self, other: "Sequence") -> "Sequence":
        """Return these commands and then the other sequence's, which must have the same kinds of values."""
        values = {name: np.append(column, other.values[name]) for name, column in self.values.items()}
        commands = np.append(self.commands, self.injections + other.commands)
        return replace(self, arrays=stack([self.arrays, other.arrays]), commands=commands, values=values)

    def with_positive_factors(self) -> "Sequence":
        """Return the readings with M and N exchanged where K is negative. A command keeps its one current dipole."""
        return self.measured_as(np.where((self.values["k"] < 0)[:, None], self.arrays[:, [0, 1, 3, 2]], self.arrays))


def _reciprocal_commands(one: np.ndarray, other: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """Return a flag for each command that holds reciprocals rather than normals.

    The commands `one[i]` and `other[i]` share an array, so they are on opposite sides. Of two sides, the normal one
    has more readings that are measured only once (`alone` counts them by command), or else fewer commands.
    """
    count = len(alone)
    # Node c stands for command c's own side, and node count + c for the side opposite to it.
    links = np.append(one, other), count + np.append(other, one)
    graph = sparse.csr_matrix((np.ones(2 * len(one)), links), (2 * count, 2 * count))
    own, opposite = connected_components(graph, directed=False)[1].reshape(2, count)
    preference = np.lexsort((np.bincount(own, minlength=2 * count), -np.bincount(own, alone, 2 * count))).argsort()
    return preference[own] > preference[opposite]
