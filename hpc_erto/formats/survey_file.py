"""What every survey format is read into and written from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.survey.sequence import Sequence

FAR = 9_999_999.0  # the coordinate that instruments give to a remote electrode
HIGHEST = 9000.0  # metres; a larger coordinate is no elevation


class Wiring(NamedTuple):
    """The wiring gives each electrode's switch address and cable."""

    addresses: np.ndarray  # on the instrument's switch; 0 for a take-out that is not connected
    cables: np.ndarray  # of text; empty where unknown
    guessed: bool = False

    @classmethod
    def of(cls, addresses: Any, cables: Any = None, guessed: bool = False) -> "Wiring":
        """Return the wiring of these addresses, with unnamed cables unless they are given."""
        return cls(
            np.array(addresses, np.int64), np.array([""] * len(addresses) if cables is None else cables, str), guessed
        )


@dataclass(frozen=True, eq=False)
class SurveyFile:
    """A survey file holds electrodes and readings in a file's own terms. Either may be missing."""

    labels: list[str]  # what the file calls each electrode, remotes aside
    numbers: np.ndarray  # (readings, 4): A, B, M, N as places in `labels` from 1, with 0 for a remote
    positions: np.ndarray | None = None  # (electrodes, 3), z up
    # By reading: r (ohm), rhoa, k, err (a fraction), i (A), time (s), contact (ohm between A and B), and the IP's.
    values: dict[str, np.ndarray] = field(default_factory=dict)
    buried: np.ndarray | None = None  # by electrode, where the file says
    commands: np.ndarray | None = None  # by reading: its injection
    numbered: bool = True  # False where readings give coordinates, and the labels are ours
    from_zero: bool = False  # the file's own numbers are one less than the labels
    in_metres: bool = True  # False where positions are in electrode spacings
    along_ground: bool = False  # x is measured along the slope
    by_tape: bool = False  # so it is on any terrain that a job lays it onto
    remotes: np.ndarray = field(default_factory=lambda: np.full((2, 3), np.inf))  # of current and potential, if placed
    exchanged: np.ndarray | None = None  # by reading, where the file says: its remotes have each other's roles
    water: tuple[float, float] | None = None  # its level and resistivity
    wiring: Wiring | None = None  # where the file says
    contacts: np.ndarray | None = None  # ohm by electrode, where the file gives them so
    unread_elevations: str = ""  # what may hold elevations, and could not be read
    origin: np.ndarray | None = None  # that has been taken from the positions
    remote_labels: Mapping[str, int] = field(default_factory=dict)  # to 0 for the current remote, 1 for the other
    aliases: Mapping[str, str] = field(default_factory=dict)  # from an electrode's further labels to its first
    factor: str = ""  # how the format's own program finds the K of an apparent resistivity, if it has one way
    remotes_in_factor: bool = True  # that K is of the remotes' places, not of infinity
    lacks_z: bool = False  # it has no column of elevations or depths
    surveyed: bool = False  # we wrote it, in the coordinates or the frame of a layout
    unnamed_values: bool = False  # no header says that they are resistances
    time_steps: int = 1  # in the file, of which the first is read
    ip_unit: str = ""
    ip_times: tuple[float, float] | None = None  # the delay and the length of its window in seconds, as RES2DINV has
    channels: int | None = None  # of the meter, where the file says
    format: str = ""
    title: str = ""
    notes: list[str] = field(default_factory=list)

    def having(self, **changes: Any) -> "SurveyFile":
        """Return the same file with these fields changed."""
        return replace(self, **changes)

    @property
    def unconnected(self) -> np.ndarray:
        """Return a flag for each electrode whose take-out has no switch address."""
        return np.zeros(len(self.labels), bool) if self.wiring is None else self.wiring.addresses == 0

    @property
    def cables(self) -> np.ndarray | None:
        """Return a number for each electrode's cable, where the file names them."""
        if self.wiring is None or not any(self.wiring.cables):
            return None
        return np.unique(self.wiring.cables, return_inverse=True)[1]

    def taking(self, rows: np.ndarray) -> "SurveyFile":
        """Return the file with the electrodes at these indices, in this order. The others become remotes."""
        places = np.zeros(len(self.labels) + 1, np.int64)
        wiring = self.wiring
        places[rows + 1] = np.arange(1, len(rows) + 1)
        by_electrode = {
            key: value[rows] for key in ("positions", "buried", "contacts") if (value := getattr(self, key)) is not None
        }
        wiring = wiring and wiring._replace(addresses=wiring.addresses[rows], cables=wiring.cables[rows])
        return self.having(
            labels=[self.labels[row] for row in rows], numbers=places[self.numbers], wiring=wiring, **by_electrode
        )

    def in_use(self) -> "SurveyFile":
        """Return the file without the electrodes that no reading uses."""
        return self.taking(np.unique(self.numbers[self.numbers > 0]) - 1)

    def sequence(self, placed: np.ndarray | None = None) -> Sequence:
        """Return the readings with their values. Where the file marks no commands, each reading is one.

        `placed` flags the remotes that have a stated place, if those are not the ones that the file itself places.
        """
        placed = np.isfinite(self.remotes).all(axis=1) if placed is None else placed
        sequence = Sequence.from_numbers(self.numbers, len(self.labels), placed, self.exchanged)
        return replace(
            sequence, commands=sequence.commands if self.commands is None else self.commands, values=self.values
        )

    def holding(self, sequence: Sequence) -> "SurveyFile":
        """Return a file of these electrodes with that sequence's readings, commands and values."""
        return self.having(
            numbers=sequence.numbers, exchanged=sequence.exchanged, commands=sequence.commands, values=sequence.values
        )

    def readings(self, rows: np.ndarray) -> "SurveyFile":
        """Return the file with only the readings at these rows."""
        kept = self.holding(self.sequence().taking(rows))
        return kept.having(commands=None) if self.commands is None else kept

    def renumbered(self, electrodes: "SurveyFile", indices: np.ndarray) -> "SurveyFile":
        """Return these readings on another file's electrodes. `indices` gives each of ours its index there.

        The two indices after its last electrode's are those of the current remote and of the potential one.
        """
        keys = ("labels", "positions", "buried", "contacts", "wiring", "in_metres", "numbered", "along_ground")
        theirs = {key: getattr(electrodes, key) for key in keys}
        count = len(electrodes.labels)
        remotes = np.where(np.isfinite(electrodes.remotes), electrodes.remotes, self.remotes)
        arrays = np.append(-1, indices)[self.numbers]
        exchanged = self.exchanged
        if (arrays >= count).any():
            exchanged = (arrays == count + np.array([1, 1, 0, 0])).any(axis=1)
        numbers = np.where(arrays < count, arrays + 1, 0)
        return self.having(numbers=numbers, exchanged=exchanged, remotes=remotes, factor="", **theirs)

    def noting(self, *notes: str) -> "SurveyFile":
        """Return the file with these notes for the user added."""
        return self.having(notes=[*self.notes, *notes])

    def coordinates(self, purpose: str) -> np.ndarray:
        """Return the (electrodes, 3) positions, or raise InputError, since the `purpose` needs them."""
        if self.positions is None:
            raise InputError(f"{purpose} needs electrode coordinates, and this {self.format} file has none")
        return self.positions


NO_READINGS = np.empty((0, 4), np.int64)


def counting_labels(count: int) -> list[str]:
    """Return the labels "1" to `count`."""
    return [str(number) for number in range(1, count + 1)]


def unmeasurable(numbers: np.ndarray) -> np.ndarray:
    """Return a flag for each of the (readings, 4) numbers that uses an electrode twice, or two remotes as a dipole."""
    ordered = np.sort(numbers, axis=1)
    twice = ((np.diff(ordered, axis=1) == 0) & (ordered[:, 1:] != 0)).any(axis=1)
    return twice | (numbers[:, :2] == 0).all(axis=1) | (numbers[:, 2:] == 0).all(axis=1)


def check_readings(numbers: np.ndarray, path: Path) -> None:
    """Raise InputError if any of the (readings, 4) numbers cannot be measured."""
    bad = unmeasurable(numbers)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"{path}: reading {row + 1} uses an electrode twice: {' '.join(map(str, numbers[row]))}")


@dataclass(frozen=True)
class Writer:
    """A writer writes one format, and says what that format can hold."""

    write: Callable[[Path, SurveyFile], list[str] | None]  # returns any notes
    suffix: str
    instrument: str | None = None  # whose rules its commands follow; such formats use cable addresses
    other_names: tuple[str, ...] = ()
    holds: tuple[str, ...] = ()  # of the values; "ip" is the whole IP, and "iperr" brings its windows too
    phase_only: bool = False  # its IP cannot be a chargeability
    by_rows: bool = False  # an electrode's number is its row in the file
    short_numbers: bool = False  # its readers keep six or seven digits of a coordinate
