"""The candidate sets, and each rank's shard of one."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_erto.candidates import complete, patterns
from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.membership import Membership
from hpc_erto.candidates.patterns import Patterns, Stencil
from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.batches import spans
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.threads import side_by_side
from hpc_erto.errors import InputError
from hpc_erto.survey.arrays import KINDS, from_keys
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.symmetry import Symmetry


@dataclass(frozen=True)
class Family:
    """A family says which shapes of array are candidates, before the limits apply."""

    patterns: Patterns | None = None  # None: any four electrodes
    lines: float = np.inf  # the most adjacent lines that an array spans
    two_cables: bool = False  # an array uses at most two boreholes, or one and the surface


FAMILIES = {
    "inline": Family(patterns.INLINE, lines=1),
    "restricted": Family(patterns.RESTRICTED, lines=3),
    "extended": Family(patterns.EXTENDED),
    "complete": Family(),
    "cross-hole": Family(two_cables=True),
}


def default_set(layout: Layout) -> str:
    """Return the name of the family that a layout gets unless the job names one."""
    return {"line": "inline", "grid": "restricted", "boreholes": "cross-hole"}.get(layout.kind, "complete")


@dataclass(frozen=True)
class CandidateSet:
    """The job's [candidates], with no key left open. A limit that does not apply is infinite."""

    name: str  # in FAMILIES
    arrays: tuple[str, ...]
    gamma: bool
    max_factor: float  # metres
    max_error: float  # per metre
    reach: float  # metres
    reach_lines: float


def within_reach(layout: Layout, options: CandidateSet, failed: np.ndarray) -> np.ndarray:
    """Return a flag for each pair of electrodes, the remotes included, that may share an array."""
    family = FAMILIES[options.name]
    count = layout.count
    if family.patterns and layout.kind not in ("line", "grid"):
        found = {"boreholes": "in boreholes", "body": "on a body", "cavity": "in a cavity", "scattered": "scattered"}
        raise InputError(
            f"candidates.set = '{options.name}' needs a line or a grid, but these electrodes are "
            f"{found[layout.kind]}; use '{default_set(layout)}'"
        )
    if family.two_cables and not layout.buried.any():
        raise InputError("candidates.set = 'cross-hole' needs buried electrodes; see electrodes.boreholes")
    near = np.ones((count + 2, count + 2), bool)
    if (lines := min(family.lines, options.reach_lines)) < np.inf:
        if layout.kind == "scattered":
            raise InputError("candidates.reach_lines needs lines or boreholes; use candidates.reach, a distance")
        line = cable_numbers(layout)
        near[:count, :count] = np.abs(line[:, None] - line) < lines
    if options.reach < np.inf:
        near[:count, :count] &= np.linalg.norm(layout.local[:, None] - layout.local, axis=2) <= options.reach * 1.000001
    unused = np.append(
        np.isin(np.arange(count), failed), [options.arrays == ("four-electrode",), "pole-pole" not in options.arrays]
    )
    near[unused] = near[:, unused] = False
    near[layout.places[:, None] == layout.places] = False
    if family.patterns:  # a second electrode at one place has no station of its own
        twins = layout.places != np.arange(count + 2)
        near[twins] = near[:, twins] = False
    return near


def cable_numbers(layout: Layout) -> np.ndarray:
    """Return the index of each electrode's line or borehole."""
    numbers = np.zeros(layout.count, np.int32)
    for number, cable in enumerate(layout.cables):
        numbers[cable] = number
    return numbers


def _pole_arrays(count: int, kinds: Collection[str], a: int) -> np.ndarray:
    others = np.delete(np.arange(count), a)
    m, n = others[np.array(np.triu_indices(count - 1, 1))] if "pole-dipole" in kinds else np.empty((2, 0), int)
    if "pole-pole" in kinds:
        m = np.append(m, np.arange(a + 1, count))
        n = np.append(n, np.full(count - a - 1, count + 1))
    return np.column_stack(np.broadcast_arrays(a, count, m, n))


def _scope(layout: Layout, options: CandidateSet, mirrors: np.ndarray) -> complete.Scope:
    cables = np.where(layout.buried & FAMILIES[options.name].two_cables, cable_numbers(layout), -1).astype(np.int32)
    return complete.Scope(layout.local, mirrors, cables, options.gamma)


def membership(layout: Layout, options: CandidateSet, limits: Limits) -> Membership:
    """Return the set that `shard_tasks` lists, as a test of single arrays."""
    scope = _scope(layout, options, np.arange(layout.count + 2, dtype=np.int32)[None])
    stencil = Stencil.of(FAMILIES[options.name].patterns, layout.lattice, layout.count)
    kinds = [kind in options.arrays for kind in KINDS]
    return Membership(limits, scope, stencil, np.array(kinds))


def shard_tasks(layout: Layout, options: CandidateSet, limits: Limits, symmetry: Symmetry) -> list[Callable[[], Shard]]:
    """Return pieces of work that between them give the first array of every mirror group of candidates, once."""
    family = FAMILIES[options.name]

    def listed(make: Callable[[], np.ndarray]) -> Shard:
        arrays = symmetry.leaders(limits.admit(make()))
        return Shard.from_arrays(arrays, symmetry.images(arrays))

    if len(limits.listed):
        given = from_keys(limits.listed)
        given = given[membership(layout, options, limits).holds(given)]
        return [partial(listed, partial(given.__getitem__, span)) for span in spans(len(given), 1024)]
    tasks: list[Callable[[], Shard]] = []
    if options.arrays != ("four-electrode",):
        tasks += [partial(listed, partial(_pole_arrays, layout.count, options.arrays, a)) for a in range(layout.count)]
    if "four-electrode" not in options.arrays:
        return tasks
    if family.patterns and layout.lattice is not None:
        return tasks + [partial(listed, make) for make in patterns.chunks(family.patterns, layout.lattice)]
    scope = _scope(layout, options, symmetry.electrodes)
    return tasks + [
        partial(complete.with_dipoles, limits, scope, pairs) for pairs in complete.dipole_groups(limits, scope)
    ]


def own_shard(ranks: Ranks, tasks: list[Callable[[], Shard]]) -> Shard:
    """Return this rank's share of the candidates, by running its share of the `shard_tasks`."""
    return Shard.join(side_by_side(lambda task: task(), ranks.mine(tasks)))


def subset(shard: Shard, keep: Callable[[np.ndarray], np.ndarray]) -> Shard:
    """Return the candidates for which `keep`, given rows of them, is true."""
    parts = []
    for part in shard.parts():
        arrays, images = part.arrays()
        kept = keep(arrays)
        parts.append(Shard.from_arrays(arrays[kept], images[kept]))
    return Shard.join(parts)
