"""Which current dipoles to try, and which of their potential electrodes.

Some tries go to the dipoles that scored best when last tried, and the rest to dipoles drawn at random: more often short
ones, and those whose electrodes the design uses much, which are a layout's corners and edges. Every draw follows from
the design and the number of the turn, so all ranks make the same ones.
"""

import numpy as np

from hpc_erto.candidates.sampling import distances_between
from hpc_erto.search.pairs.walks import ElectrodeOdds
from hpc_erto.survey.roles import Roles

_LEADERS = 0.33  # of the dipoles that are tried
_UNUSED = 0.3  # an electrode's share in the draws, beside 1.3 for one of average use
_NEIGHBOURS = 8
_AFTER_USE = 0.8  # what is left of a dipole's score once it has given a command


class DipoleSampler:
    """A dipole sampler numbers the possible current dipoles, and remembers how each one last scored."""

    def __init__(self, points: np.ndarray, near: np.ndarray, searched: np.ndarray, roles: Roles) -> None:
        count = len(points) - 2
        self._searched = searched & ~roles.current_only
        self._searched[:, count] = False  # the remote current electrode cannot measure
        distances = distances_between(points)
        self._neighbours = np.argsort(distances[:count, :count], axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
        self._distances = distances.clip(np.median(distances[np.arange(count), self._neighbours[:, 0]]))
        self._distances[count, :count] = np.inf
        rows = self._searched.astype(np.float32)
        usable = np.triu(near & (rows @ rows.T >= 2) & np.outer(~roles.potential_only, ~roles.potential_only))
        usable[:, count + 1] = usable[count:] = False  # nor can the remote potential electrode carry current
        self.dipoles = np.argwhere(usable)
        self._numbers = np.full(near.shape, -1)
        self._numbers[usable] = self._numbers.T[usable] = np.arange(len(self.dipoles))
        self._shortness = self._distances[usable] ** -0.5
        self.dipole_scores = np.zeros(len(self.dipoles), np.float32)
        self.turn = 0
        self.random = np.random.default_rng(0)

    def next_turn(self, design: np.ndarray, banned: np.ndarray) -> ElectrodeOdds:
        """Seed the draws of the next turn, and return its odds for the potential electrodes."""
        self.turn += 1
        self.random = np.random.default_rng(self.turn)
        uses = np.bincount(design.ravel(), minlength=len(banned))
        shares = _UNUSED + uses / (uses[:-2][~banned[:-2]].mean() or 1.0)
        shares[-2:] = 1 + _UNUSED  # a remote's use says nothing of the dipoles that it is in
        return ElectrodeOdds(self._searched, self._distances, shares * ~banned, len(banned))

    def choose(self, count: int, odds: ElectrodeOdds) -> np.ndarray:
        """Return the numbers of so many dipoles, or of all that avoid the banned electrodes, in random order."""
        shares = odds.shares[self.dipoles[:, 0]] * odds.shares[self.dipoles[:, 1]]
        allowed = np.flatnonzero(shares)
        if len(allowed) > count:
            waits = self.random.exponential(size=len(allowed)) / (shares**2 * self._shortness)[allowed]
            dipole_scores = self.dipole_scores[allowed]
            leaders = int(_LEADERS * count)
            leading = np.argpartition(-dipole_scores, leaders)[:leaders]
            waits[leading[dipole_scores[leading] > 0]] = -1.0
            allowed = np.sort(allowed[np.argpartition(waits, count)[:count]])
        return self.random.permutation(allowed)

    def saw(self, dipoles: np.ndarray, scores: np.ndarray) -> None:
        """Remember these dipoles' scores, relative to the good ones of this turn, since all fall as a design grows."""
        if len(scores):
            self.dipole_scores[dipoles] = scores.clip(0) / (np.quantile(scores.clip(0), 0.9) or 1.0)

    def used(self, commands: list[np.ndarray]) -> None:
        """Lower the remembered scores of the dipoles that have just given these commands."""
        for command in commands:
            self.dipole_scores[self._numbers[command[0, 0], command[0, 1]]] *= _AFTER_USE

    def like(self, command: np.ndarray, count: int, banned: np.ndarray) -> np.ndarray:
        """Return a command's own dipole, and others that may serve instead: with one end moved, or reciprocal."""
        a, b = command[0, :2]
        moved = [
            self._numbers[self._neighbours[end], other]
            for end, other in ((a, b), (b, a))
            if end < len(self._neighbours)
        ]
        others = np.unique(np.concatenate([*moved, self._numbers[command[:, 2], command[:, 3]]]))
        found = np.append(self._numbers[a, b], self.random.permutation(others[others != self._numbers[a, b]]))
        found = found[found >= 0]
        return found[~banned[self.dipoles[found]].any(axis=1)][:count]

    def potential_electrodes(self, dipoles: np.ndarray) -> np.ndarray:
        """Return (dipoles, electrodes) flags for the potential electrodes that are searched with these dipoles."""
        return self._searched[self.dipoles[dipoles]].all(axis=1)
