"""The cables along which a crew lays out the usual arrays, under the job's roles, cables and cap."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_erto.survey.layout import Layout
from hpc_erto.survey.roles import Roles


class Stations(NamedTuple):
    """The electrodes of one role along a cable. A gap in a grid is −1."""

    electrodes: np.ndarray
    places: np.ndarray  # rising, in steps of the cable's take-outs

    def reversed(self) -> "Stations":
        """Return the same stations, counted from the other end."""
        return Stations(self.electrodes[::-1], -self.places[::-1])


class Track(NamedTuple):
    """A track holds the stations that carry current, and those on the same cable or the next that measure it."""

    current: Stations
    potential: Stations

    @classmethod
    def along(cls, cable: np.ndarray) -> "Track":
        """Return the track of a cable whose electrodes can all take either role."""
        stations = Stations(cable, np.arange(len(cable)))
        return cls(stations, stations)

    @property
    def length(self) -> int:
        """Return the number of places that have a station."""
        return len(np.union1d(self.current.places, self.potential.places))

    def reversed(self) -> "Track":
        """Return the same track, walked from the other end."""
        return Track(self.current.reversed(), self.potential.reversed())

    def walk(self, steps: np.ndarray, carrying: np.ndarray) -> np.ndarray:
        """Return the electrodes of a pattern at each current station, as (stations, pattern), and −1 beyond the ends.

        The pattern's members are so many `steps` from that station, and those that are `carrying` take current. Steps
        count stations of a member's own role, so a pattern keeps its order wherever the roles are.
        """
        count = len(self.current.electrodes)
        if all(map(np.array_equal, self.current, self.potential)):  # the usual case, and far quicker
            rows = np.arange(count)[:, None] + steps
            return np.where((rows >= 0) & (rows < count), self.current.electrodes[rows % count], -1).astype(np.int32)
        found = np.full((count, len(steps)), -1, np.int32)
        for sign, track in ((1, self), (-1, self.reversed())):
            stations = track.current
            rows = np.arange(count)[::sign]
            step = 0
            starts = np.arange(count)
            for member in np.argsort(sign * steps)[np.sort(sign * steps) >= (sign < 0)]:
                following = track.current if carrying[member] else track.potential
                rows = following.places.searchsorted(stations.places[rows], "right") - 1 + sign * steps[member] - step
                within = rows < len(following.places)
                stations = following
                rows = rows[within]
                step = sign * steps[member]
                starts = starts[within]
                found[starts, member] = stations.electrodes[rows]
        return found


def _is_ring(layout: Layout, cable: np.ndarray) -> bool:
    steps = np.linalg.norm(layout.local[cable] - layout.local[np.roll(cable, 1)], axis=1)
    return len(cable) > 4 and bool(steps[0] <= 2 * np.median(steps))


def cables_of(layout: Layout) -> list[np.ndarray]:
    """Return the layout's lines, holes or rings, with a grid's gaps kept as −1."""
    if layout.form:  # arrays go on round a ring
        return [np.tile(cable, 2)[:-1] if _is_ring(layout, cable) else cable for cable in layout.cables]
    if layout.lattice is None:
        return layout.cables
    return [*layout.lattice, *layout.cables[len(layout.lattice) :]]


def plain_tracks(layout: Layout) -> list[Track]:
    """Return a track for each cable, as if every electrode could take either role."""
    return list(map(Track.along, cables_of(layout)))


class Cabling(NamedTuple):
    """The cabling says which electrodes a conventional survey may use, and in which roles."""

    layout: Layout
    roles: Roles
    separate: np.ndarray | None  # each electrode's cable, where current and potential must not share one
    allowed: np.ndarray  # bool by electrode: within the cap

    @property
    def restricted(self) -> bool:
        """Return whether some arrays can be measured only one way round, or only from one cable to another."""
        return self.separate is not None or bool(self.roles.current_only.any())

    def _stations(self, cable: np.ndarray, suitable: np.ndarray) -> Stations:
        kept = np.append(self.allowed & suitable, self.allowed.all())[cable]
        return Stations(cable[kept], np.flatnonzero(kept))

    def between(self, sending: np.ndarray, receiving: np.ndarray) -> list[Track]:
        """Return the tracks with current on one of the layout's cables, and potential on another or the same."""
        may_send = ~self.roles.potential_only[:-2]
        may_measure = ~self.roles.current_only[:-2]
        sides = [(may_send, may_measure)]
        if self.separate is not None:
            owns = [self.separate == cable for cable in np.unique(self.separate[sending[sending >= 0]])]
            sides = [(may_send & own, may_measure & ~own) for own in owns]
        tracks = [Track(self._stations(sending, one), self._stations(receiving, other)) for one, other in sides]
        return [track for track in tracks if all((stations.electrodes >= 0).any() for stations in track)]

    def lengthwise(self) -> list[Track]:
        """Return the tracks along the cables. One that cannot measure its own current uses its neighbours."""
        cables = cables_of(self.layout)
        own = [self.between(cable, cable) for cable in cables]
        tracks = [track for each in own for track in each]
        used = [number for number, cable in enumerate(cables) if self.allowed[cable[cable >= 0]].any()]
        for one, other in pairwise(used):
            if not (own[one] and own[other]):
                tracks += self.between(cables[one], cables[other]) + self.between(cables[other], cables[one])
        return tracks

    def holes(self) -> list[np.ndarray]:
        """Return the electrodes that may be used in each borehole, from the top down."""
        holes = (cable[self.allowed[cable]] for cable in self.layout.cables if self.layout.buried[cable].all())
        return [hole for hole in holes if len(hole)]

    def crosswise(self) -> list[Track]:
        """Return the tracks along a grid's columns."""
        columns = [] if self.layout.lattice is None else list(self.layout.lattice.T)
        return [track for column in columns for track in self.between(column, column)]

    def into_next_line(self) -> list[Track]:
        """Return the tracks with current on one line of a grid, and potential on the next."""
        lines = [] if self.layout.lattice is None else list(self.layout.lattice)
        return [track for pair in pairwise(lines) for track in self.between(*pair)]
