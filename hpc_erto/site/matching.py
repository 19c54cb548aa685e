"""The one place that matches a file's electrodes to the job's. docs/formats.md has the rule."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import addresses_of, by_own_labels, local_origin
from hpc_erto.formats.labels import placed
from hpc_erto.formats.positions import is_level, levelled
from hpc_erto.formats.survey_file import SurveyFile, check_readings, counting_labels
from hpc_erto.job.schema import ElectrodeKeys
from hpc_erto.site.electrodes import in_axes_of
from hpc_erto.survey.layout import Layout, first_at_place

_SAME_PLACE = 0.2  # spacings
_SAME_SPACING = 0.05  # the share by which the usual distance between neighbours may differ
_SAME_STEP = 0.3  # and that for most single ones
_MOST = 0.7  # of the steps; the others may go from one line or hole to the next
_BY_ADDRESS = ("supersting", "electre", "prosys", "prime", "ohmpi", "lippmann", "ares")  # formats


class Match(NamedTuple):
    """A file's readings on the job's electrodes."""

    survey: SurveyFile
    same_coordinates: bool  # the file's positions are the job's own


def _apart(positions: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(positions[order], axis=0), axis=1)


@dataclass(frozen=True, eq=False)
class Matcher:
    """A matcher holds the job's electrodes, and what the job says of other files'."""

    electrodes: SurveyFile  # as they were given, before they were laid on any terrain
    layout: Layout
    keys: ElectrodeKeys | None = None
    rule: str | None = None  # data.match

    def as_read(self, survey: SurveyFile) -> SurveyFile:
        """Return a file with the axes and the projection that the job gives its own."""
        return in_axes_of(self.keys, survey) if self.keys else survey

    def places(self, survey: SurveyFile, used: np.ndarray) -> tuple[np.ndarray, bool] | None:
        """Return the layout's electrode or remote at each of the file's electrodes, if all the `used` ones are at one.

        The flag says that they are in the job's own coordinates, and not from the origin or in the axes of an export.
        """
        if survey.positions is None or not survey.in_metres:
            return None
        layout = self.layout
        positions = levelled(self.as_read(survey)).coordinates("a match")
        known = np.flatnonzero(np.isfinite(layout.points).all(axis=1))
        remotes = layout.frame.to_world(layout.remotes[layout.placed])
        world = np.vstack([layout.positions, remotes])
        shifted = positions + local_origin(layout.positions)
        tries = [
            (positions, world),
            (positions * self._scale, self.electrodes.coordinates("a match")),
            (shifted, world),
        ]
        if is_level(positions) and not layout.buried.any():
            tries += [(positions[:, :2], world[:, :2]), (shifted[:, :2], world[:, :2])]
        if survey.surveyed:
            tries.append((positions[:, :2], layout.points[known, :2]))
        distinct = len(np.unique(first_at_place(positions)[used]))
        for number, (these, those) in enumerate(tries):
            distances, nearest = cKDTree(those).query(these)
            if distances[used].max() <= _SAME_PLACE * layout.spacing and len(set(nearest[used])) == distinct:
                return known[nearest], number == 0
        return None

    @property
    def _scale(self) -> float:
        return self.keys.scale if self.keys else 1.0

    def _is_own_file(self, path: Path) -> bool:
        return bool(self.keys and self.keys.file and path.exists() and self.keys.file.samefile(path))

    def _by_number(self, survey: SurveyFile, path: Path, measured: bool) -> SurveyFile:
        """Return the readings on the electrodes that have the file's numbers, as their labels or their addresses."""
        electrodes = self.electrodes
        counted = electrodes.having(remote_labels={}, aliases={}, wiring=None)
        if path.name == "sequence.csv" and path.with_name("electrodes.csv").is_file():  # ours, which counts from 1
            return placed(survey, counted.having(labels=counting_labels(len(electrodes.labels))), path)
        if (own := by_own_labels(survey, path)) is not survey:
            return placed(own, electrodes, path)
        addresses = addresses_of(electrodes)[1:]
        wiring = electrodes.wiring
        if self.rule == "number" or wiring is None or wiring.guessed or addresses == electrodes.labels:
            return placed(survey, electrodes, path)
        names = {survey.labels[electrode] for electrode in survey.sequence().used}
        if self.rule != "address" and survey.format not in _BY_ADDRESS:
            if measured and survey.format == "csv" and names <= set(addresses) & set(electrodes.labels):
                raise InputError(
                    f"the numbers in {path} may be the electrodes' own or their switch addresses, which differ; set "
                    "data.match = 'number' or 'address'"
                )
            if not names <= set(addresses) or names <= set(electrodes.labels):
                return placed(survey, electrodes, path)
        labels = [address if address != "0" else f"-{row}" for row, address in enumerate(addresses, 1)]
        indices = {label: index for index, label in enumerate(labels)}
        if unknown := sorted(names - indices.keys()):
            raise InputError(f"{path} uses switch address {unknown[0]}, which is unknown: no electrode has it")
        return survey.renumbered(electrodes, np.array([indices.get(label, -1) for label in survey.labels]))

    def _cable_order(self) -> np.ndarray | None:
        """Return the layout's electrodes as an instrument lists their places: from electrode 1, line by line."""
        lattice = self.layout.lattice
        if lattice is None or self.layout.buried.any():
            return np.arange(self.layout.count)
        for turned in (lattice, lattice[::-1], lattice[:, ::-1], lattice[::-1, ::-1]):
            if turned[0, 0] == 0:
                return turned[turned >= 0]
        return None

    def _by_order(self, survey: SurveyFile) -> SurveyFile | None:
        """Return the readings of a file without numbers on the electrodes in that order, if its own are as many."""
        positions = survey.coordinates("a match")
        if (order := self._cable_order()) is None:
            return None
        if self.layout.kind == "grid" and np.ptp(positions[:, 1]) > 0:
            dipoles = np.vstack([survey.numbers[:, :2], survey.numbers[:, 2:]])
            steps = np.abs(np.diff(positions[dipoles[dipoles.all(axis=1)] - 1], axis=1))[:, 0].sum(axis=0)
            assert self.layout.lattice is not None
            if len(np.unique(positions[:, 1])) != len(self.layout.lattice) or (steps[1] > steps[0] and not self.rule):
                return None
        stations = np.arange(len(order)) if len(positions) == len(order) else np.array(survey.labels, int) - 1
        from_start = self.layout.kind == "line" and (self.rule or not positions[0].any())
        if stations[-1] >= len(order) or (stations[-1] < len(order) - 1 and not from_start):
            return None
        return survey.renumbered(self.electrodes, order[stations])

    def _disagreement(self, survey: SurveyFile, matched: SurveyFile) -> str | None:
        """Return how the file's coordinates contradict the job's, for the electrodes that are matched, if they do."""
        if survey.positions is None or not survey.in_metres:
            return None
        both = (survey.numbers > 0) & (matched.numbers > 0)
        theirs, first = np.unique(survey.numbers[both] - 1, return_index=True)
        ours = matched.numbers[both][first] - 1
        positions = levelled(self.as_read(survey)).coordinates("a match")
        layout = self.layout
        if np.ptp(positions[theirs, 2]) > max(_SAME_PLACE * layout.spacing, 2 * np.ptp(layout.positions[ours, 2])):
            return f"its electrodes' z spans {np.ptp(positions[theirs, 2]):.3g} m, and the job's do not"
        steps = _apart(positions, theirs)
        for scale in (1.0, self._scale):
            for axes in (3, 2):
                with np.errstate(divide="ignore", invalid="ignore"):
                    misses = np.nan_to_num(_apart(layout.positions[:, :axes], ours) / (scale * steps) - 1)
                if abs(np.median(misses)) <= _SAME_SPACING and (np.abs(misses) <= _SAME_STEP).mean() >= _MOST:
                    return None
        own = np.median(_apart(layout.positions, ours))
        if abs(own / np.median(steps) - 1) <= _SAME_SPACING:
            return "its neighbours are not the job's"
        return f"its electrodes are {np.median(steps):.3g} m apart, and the job's {own:.3g} m"

    def _numbered(self, survey: SurveyFile, path: Path, measured: bool) -> SurveyFile:
        """Return the readings on the electrodes of the same numbers, or raise InputError."""
        matched = self._by_number(survey, path, measured) if survey.numbered else self._by_order(survey)
        if matched is None:
            positions = levelled(survey).coordinates("a match")
            stray = positions[cKDTree(self.layout.positions).query(positions)[0].argmax()]
            raise InputError(
                f"{path} has an electrode at {tuple(stray.tolist())}, which is unknown: the layout has none there, and "
                f"the file's {len(positions)} places cannot be counted off against its {self.layout.count}"
            )
        if not self.rule and (measured or not survey.numbered) and (cause := self._disagreement(survey, matched)):
            raise InputError(
                f"{path} does not fit the job's electrodes: {cause}; correct [electrodes], or set data.match = "
                "'number' if the file's coordinates are only nominal"
            )
        return matched

    def _is_nominal(self, survey: SurveyFile) -> bool:
        """Return whether the file lists all the electrodes from the origin, as instruments do wherever they stand."""
        positions = survey.coordinates("a match")
        at_origin = np.abs(positions[0, :2]).max() <= 1.01 * self.layout.spacing
        return bool(at_origin and not survey.surveyed and len(positions) == self.layout.count)

    def _match(self, survey: SurveyFile, path: Path, measured: bool) -> Match:
        found = self.places(survey, survey.sequence().used)
        if self._is_own_file(path):
            return Match(placed(survey, self.electrodes, path), bool(found and found[1]))
        if self.rule == "position" and not found and survey.positions is not None:
            raise InputError(f"data.match = 'position', and the electrodes of {path} are not at the job's places")
        if not found or self.rule in ("number", "address"):
            return Match(self._numbered(survey, path, measured), False)
        indices, same_coordinates = found
        by_place = Match(survey.renumbered(self.electrodes, indices), same_coordinates)
        try:
            by_number = self._numbered(survey, path, True)
        except InputError:
            return by_place
        places = np.append(-1, self.layout.places)
        if np.array_equal(places[by_number.numbers], places[by_place.survey.numbers]):
            return by_place._replace(survey=by_number)  # which tells two electrodes at one place apart
        if self.rule or not self._is_nominal(survey):
            return by_place
        if survey.numbered and not same_coordinates:
            return Match(by_number, False)
        raise InputError(
            f"the electrodes of {path} fit the job's both by place and by number, in different orders; set data.match "
            "= 'position' if its coordinates are the true ones, or 'number' if they only count along the cable"
        )

    def matched(self, survey: SurveyFile, path: Path, measured: bool = False) -> Match:
        """Return the file at `path` on the job's electrodes. If its values will be used, it is `measured`."""
        if not len(survey.numbers):
            raise InputError(f"{path} holds no readings")
        match = self._match(survey, path, measured)
        numbers = match.survey.numbers
        check_readings(numbers, path)
        lone_remote = self.electrodes.remote_labels and self.layout.placed.tolist() == [True, False]
        if lone_remote and match.survey.exchanged is None and numbers[:, :2].all():  # then it serves as N
            return match._replace(survey=match.survey.having(exchanged=~numbers.all(axis=1)))
        return match

    def indices(self, survey: SurveyFile, path: Path, used: np.ndarray) -> np.ndarray | None:
        """Return the layout's index for each of a file's `used` electrodes, or None unless all of them have one."""
        if not len(survey.numbers):  # each electrode stands in for a reading
            survey = survey.having(numbers=np.outer(used + 1, [1, 0, 1, 0]), values={}, commands=None, exchanged=None)
        try:
            matched = self._match(survey, path, False).survey
        except InputError:
            return None
        found = np.zeros(len(survey.labels) + 1, int)
        found[survey.numbers] = matched.numbers
        return found[used + 1] - 1
