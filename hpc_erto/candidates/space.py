"""The candidates of a site: the rules that an array must meet, the base that every design holds, and finding both."""

from dataclasses import dataclass, field

import numpy as np

from hpc_erto.candidates.families import CandidateSet, membership, own_shard, shard_tasks
from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.sampling import ArraySampler, Draws
from hpc_erto.candidates.shard import Shard
from hpc_erto.candidates.usual_arrays import level
from hpc_erto.candidates.usual_cables import plain_tracks
from hpc_erto.compute.runtime import Runtime
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.response import Response
from hpc_erto.survey.arrays import distinct, remotes_last, stack
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.roles import Roles
from hpc_erto.survey.sequence import Sequence
from hpc_erto.survey.symmetry import Symmetry

_LEAST_APPARENT = 0.1  # of the ground's lowest resistivity; a reading below it is nearly null


@dataclass(frozen=True, eq=False)
class CandidateSpace:
    """What a site allows before its ground is solved. Tables are by pair of electrodes and remotes."""

    layout: Layout
    symmetry: Symmetry
    options: CandidateSet
    roles: Roles
    failed: np.ndarray  # the indices of the electrodes that must not be used
    near: np.ndarray  # bool: may share an array
    measurable: np.ndarray  # bool: may be a current and a potential electrode of one array
    separate: np.ndarray | None  # each electrode's cable, where current and potential must not share one
    given: Sequence | None = None  # the distinct readings of candidates.file, which are then the only candidates

    @property
    def set_name(self) -> str:
        """Return what summaries call the candidates: their family's name, or "listed" for those of a file."""
        return self.options.name if self.given is None else "listed"

    def limits(self, uniform: np.ndarray, gradients: np.ndarray, actual: np.ndarray, least: float = 0.0) -> Limits:
        """Return the limits in a ground with these tables of a `Response`, and this `least` apparent resistivity."""

        def even(table: np.ndarray) -> np.ndarray:
            """Remove the rounding that would put an array within a limit and its mirror image beyond it."""
            return np.max([table[np.ix_(images, images)] for images in self.symmetry.electrodes], axis=0)

        limits = Limits(
            even(uniform), np.ascontiguousarray(gradients), even(actual)[None], self.roles.paired(self.near),
            self.near, self.measurable, self.options.max_factor, self.options.max_error, least,
        )  # fmt: skip
        if self.given is None:
            return limits
        dipoles = np.zeros_like(self.near)
        dipoles[self.given.arrays, self.given.arrays[:, [1, 0, 3, 2]]] = True
        return limits._replace(paired=limits.paired & dipoles, listed=np.unique(self.given.keys))

    def sharing_cables(self, arrays: np.ndarray) -> np.ndarray:
        """Return a flag for each of the (n, 4) arrays that measures on a cable which must only carry its current."""
        if self.separate is None:
            return np.zeros(len(arrays), bool)
        cables = np.append(self.separate, [-1, -2])[arrays]
        return (cables[:, :2, None] == cables[:, None, 2:]).any(axis=(1, 2))

    def sequence(self, arrays: np.ndarray, commands: np.ndarray | None = None) -> Sequence:
        """Return the (readings, 4) arrays as a sequence, each the way round that its remotes and roles allow."""
        return Sequence.on(self.layout, self.roles.oriented(remotes_last(arrays, self.layout.count)), commands)


@dataclass(frozen=True, eq=False)
class Base:
    """The base is what stays in the design, as the job states it."""

    kept: Sequence  # the normal readings of design.base.file that still work
    dipole_dipole: int = 0  # dipole-dipole arrays up to this n
    electrodes: tuple[int, ...] = ()  # all candidates on these
    carried: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # keys of kept ones that `adapt` added

    def arrays(self, space: CandidateSpace, limits: Limits) -> np.ndarray:
        """Return its (n, 4) distinct arrays, with the kept ones first."""
        layout = space.layout
        symmetry = space.symmetry
        tracks = plain_tracks(space.layout)
        levels = (level(tracks, layout.count, "dipole-dipole", 1, n + 1) for n in range(self.dipole_dipole))
        parts = list(map(limits.admit, levels))
        if self.electrodes:
            parts.append(symmetry.leaders(membership(layout, space.options, limits).among(np.array(self.electrodes))))
        return distinct(stack([self.kept.arrays, *map(symmetry.expand, parts)]))


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidates in one ground."""

    space: CandidateSpace
    limits: Limits
    count: int  # over all ranks, mirror images included; an estimate if they are drawn
    share: Shard | Draws  # this rank's: listed in full, or drawn at random
    kept: np.ndarray  # the arrays from the user's file, which need not be candidates
    base: np.ndarray  # those, and every other array that must be in the design


def limits_in(space: CandidateSpace, ground: Ground, response: Response) -> Limits:
    """Return which arrays are fit to measure in this ground."""
    least = 0.0 if ground.mesh is None else _LEAST_APPARENT * float(ground.mesh.resistivities.min())
    return space.limits(response.uniform, response.gradients, response.resistances, least)


def find_candidates(
    space: CandidateSpace, base: Base, ground: Ground, response: Response, runtime: Runtime
) -> Candidates:
    """Return the arrays that are within the limits in this ground, which the papers call the comprehensive set."""
    layout = space.layout
    symmetry = space.symmetry
    ranks = runtime.ranks
    with runtime.stage("candidates"):
        limits = limits_in(space, ground, response)
        arrays = base.arrays(space, limits)
        if runtime.algorithms.listed:
            shard = own_shard(ranks, shard_tasks(layout, space.options, limits, symmetry))
            return Candidates(space, limits, sum(ranks.gather(shard.count())), shard, base.kept.arrays, arrays)
        members = membership(layout, space.options, limits)
        draws = Draws(ranks, ArraySampler.of(layout.points, space.near), members, ground.cells.count)
        return Candidates(space, limits, draws.candidates, draws, base.kept.arrays, arrays)
