"""Which commands of the sequence in use are carried into the next, within the rules and the budget of the job."""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.space import Base, CandidateSpace
from hpc_erto.errors import InputError
from hpc_erto.field.packing import surviving
from hpc_erto.field.schedule import packed_base
from hpc_erto.search.goal import Budget
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.arrays import GOLDEN, KINDS, array_keys, distinct, stack, to_keys
from hpc_erto.survey.sequence import Sequence

_SLACK = 1.002  # on the limits; mirror symmetry evens out a mesh's tables, and a design without it does not


def _along_the_cable(sequence: Sequence) -> np.ndarray:
    """Return the commands in the order of their current electrodes."""
    return np.argsort(to_keys(sequence.arrays[np.cumsum(sequence.sizes) - sequence.sizes]), kind="stable")


def _in_commands_with(sequence: Sequence, flags: np.ndarray) -> np.ndarray:
    """Return a flag for each reading whose command holds a flagged one."""
    return np.isin(sequence.commands, sequence.commands[flags])


def choose_core(in_use: Sequence, measured: np.ndarray, share: float, budget: Budget) -> Sequence:
    """Return a share of the commands, evenly spread over the current electrodes, and within the budget's share.

    They hold only arrays whose keys the baseline has `measured`.
    """
    sequence = in_use.taking(~_in_commands_with(in_use, ~np.isin(in_use.keys, measured)))
    count = sequence.injections
    affordable = min(in_use.injections, budget.injections, budget.measurements * count // max(1, len(sequence)))
    picked = np.linspace(0, count, min(count, int(share * affordable)), endpoint=False).astype(int)
    return sequence.taking_commands(_along_the_cable(sequence)[picked])


def share_spent(normals: Sequence, site: Site) -> float:
    """Return the share of the job's budget that these readings take as a base; infinite on too many electrodes."""
    budget = site.goal.budget
    procedure = site.procedure
    if len(normals.used) > site.goal.max_electrodes:
        return np.inf
    if not (budget.by_commands and len(normals)):
        return len(normals) / budget.measurements
    packed = packed_base(normals, procedure)
    if budget.more_may_fit:
        return procedure.field_seconds(packed) / budget.seconds
    return packed.injections / budget.injections


def _forbidden(sequence: Sequence, space: CandidateSpace, limits: Limits) -> np.ndarray:
    """Return a flag for each reading that the job does not allow."""
    arrays = sequence.arrays
    wider = {name: _SLACK * getattr(limits, name) for name in ("max_factor", "max_error")}
    kinds = np.take(KINDS, (arrays >= sequence.electrodes).sum(axis=1))
    allowed = limits._replace(**wider, min_resistivity=-np.inf).fit(arrays) & np.isin(kinds, space.options.arrays)
    return ~allowed | sequence.using(space.failed) | space.roles.broken(arrays) | space.sharing_cables(arrays)


def carried(site: Site, limits: Limits, stated: Limits, in_use: Sequence, core: Sequence, share: float | None) -> Base:
    """Return the job's base together with what stays of the sequence in use.

    With a `share`, that is the core, within so much of the budget. Otherwise it is every command that is unbroken. A
    failed electrode leaves the longest piece of a command of the core, and any other is designed anew. What is running
    is held only to the `stated` limits.
    """
    space = site.space
    own = site.base.arrays(site.space, limits)
    sequence = Sequence.on(space.layout, in_use.arrays, in_use.commands)
    own_keys = array_keys(own)

    def lasting(sequence: Sequence) -> np.ndarray:
        return _in_commands_with(sequence, np.isin(sequence.keys, np.append(core.keys, own_keys)))

    if not site.goal.budget.by_commands:
        sequence = replace(sequence, commands=np.arange(len(sequence)))
    unbroken = ~_in_commands_with(sequence, sequence.using(space.failed))
    sequence = sequence.taking(lasting(sequence) | (unbroken & (share is None)))
    lost = _forbidden(sequence, space, stated) & ~np.isin(sequence.keys, own_keys)
    if (beyond := lost & ~sequence.using(space.failed)).sum() > len(sequence) / 2:
        raise InputError(
            f"{beyond.sum():,} of the {len(sequence):,} readings of the sequence in use are not allowed by the job, so "
            "the season would lose its baseline; widen candidates.arrays and the limits of [candidates], or design anew"
        )
    sequence = surviving(sequence, lost, site.goal.rules)
    ranks = np.argsort(_along_the_cable(sequence)) * GOLDEN % 1
    for precedence in (lasting(sequence), np.isin(sequence.keys, own_keys)):
        ranks -= np.bincount(sequence.commands, precedence) > 0

    def with_first(count: int) -> Sequence:
        kept = sequence.taking_commands(np.sort(np.argsort(ranks)[:count]))
        return space.sequence(distinct(stack([kept.arrays, own])))

    count = sequence.injections
    most = share or 1.0
    if share_spent(with_first(count), site) > most:
        count = bisect_right(range(1, count), most, key=lambda tried: share_spent(with_first(tried), site))
    kept = with_first(count)
    return Base(kept, carried=np.setdiff1d(kept.keys, own_keys))
