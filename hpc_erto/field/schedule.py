"""From designed commands to what the crew runs: reciprocals, the measuring order, polarities and the duration."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.field.instruments import ChannelRules
from hpc_erto.field.ordering import order_commands
from hpc_erto.field.packing import in_given_order, pack
from hpc_erto.survey.arrays import rising
from hpc_erto.survey.sequence import Sequence

_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples wrap round evenly


@dataclass(frozen=True)
class Procedure:
    """The procedure is how the crew measures: the job's [instrument], with no key left open."""

    rules: ChannelRules
    reciprocals: float  # the share of readings that are measured both ways
    polarisation_gap: int  # commands
    seconds_per_injection: float  # on all channels, with its stacks
    saved_per_idle_channel: float = 0.0  # seconds
    timing_note: str | None = None  # what is assumed of the time, unless the job states or calibrates it

    def seconds(self, sequence: Sequence) -> float:
        """Return the time that the sequence takes to measure."""
        idle = int((self.rules.channels - sequence.sizes).clip(0).sum())
        return sequence.injections * self.seconds_per_injection - idle * self.saved_per_idle_channel

    def field_seconds(self, normals: Sequence) -> float:
        """Return the time that these commands take together with their reciprocals."""
        return self.seconds(with_reciprocals(normals, self))

    @property
    def quickest_injection(self) -> float:
        """Return the seconds of an injection on one channel."""
        return self.seconds_per_injection - (self.rules.channels - 1) * self.saved_per_idle_channel

    def injections_in(self, minutes: float) -> int:
        """Return the commands that surely fit this time, even if each of their reciprocals needs an injection.

        Where not even one full command does, it is 1 if a single reading would.
        """
        whole = int(60 * minutes / self.seconds_per_injection + 1e-9)
        return int(whole / (1 + self.reciprocals * self.rules.channels) + 1e-9) or int(whole >= 2)


def with_reciprocals(sequence: Sequence, procedure: Procedure) -> Sequence:
    """Return the sequence followed by the reciprocals of a scattered share of its readings, packed.

    A reading gets none if one of its electrodes has a fixed role, or if a file could not tell it from its reciprocal.
    The choice follows from each reading's electrodes, so neither it nor the time depends on the readings' order.
    """
    eligible = np.flatnonzero(~sequence.using(procedure.rules.one_way) & ~sequence.backward)
    scattered = eligible[np.argsort(sequence.keys[eligible].astype(np.uint64) * _SCATTER)]
    picked = scattered[: round(procedure.reciprocals * len(sequence))]
    reciprocals = sequence.taking(picked[np.argsort(sequence.keys[picked])]).reciprocals()
    reciprocals = reciprocals.measured_as(rising(reciprocals.arrays))
    return sequence.followed_by(pack(reciprocals, procedure.rules, reciprocity=False))


def packed_base(base: Sequence, procedure: Procedure) -> Sequence:
    """Return the base in few commands; with reciprocals, as it stands if that takes less time in all."""
    packed = pack(base, procedure.rules)
    if not procedure.reciprocals:
        return packed
    given = in_given_order(base, procedure.rules)
    return given if procedure.field_seconds(given) < procedure.field_seconds(packed) else packed


def _with_current_polarities(sequence: Sequence, rules: ChannelRules) -> Sequence:
    """Choose which end of each command's current dipole is A. A remote stays B.

    Against a remote N, it is the end that makes most geometric factors positive, in all neighbouring commands of that
    dipole. Another command that would read as the rest of the one before it has the other end, so that the order of
    rows shows both.
    """
    remote = sequence.arrays >= sequence.electrodes
    rows = sequence.command_rows
    dipoles = np.sort(sequence.arrays[:, :2])
    upward = np.sign(sequence.arrays[:, 1] - sequence.arrays[:, 0])
    runs = np.cumsum(np.diff(dipoles, axis=0, prepend=-1).any(axis=1)) if rules.channels > 1 else sequence.commands
    votes = np.bincount(runs, np.sign(sequence.values["k"]) * upward * remote[:, 3])
    turned = remote[:, 3] & ~remote[:, 1] & ((votes[runs] < 0) == (upward > 0))
    arrays = np.where(turned[:, None], sequence.arrays[:, [1, 0, 2, 3]], sequence.arrays)
    for before, after in pairwise(rows if rules.channels > 1 else []):
        if (arrays[before[0], :2] == arrays[after[0], :2]).all() and not remote[after[0]].any():
            both = np.append(before, after)
            if in_given_order(sequence.taking(both).measured_as(arrays[both]), rules).sizes[0] > len(before):
                arrays[after, :2] = arrays[after, 1::-1]
    return sequence.measured_as(arrays)


def in_measuring_order(planned: Sequence, procedure: Procedure) -> Sequence:
    """Return the commands in measuring order and with K positive. The sequence must hold its geometric factors.

    The result has as many commands as its rows form in their order, so a file that does not mark commands reads back
    the same.
    """
    while True:
        planned = _with_current_polarities(order_commands(planned, procedure.polarisation_gap), procedure.rules)
        read_back = in_given_order(planned, procedure.rules)
        if read_back.injections == planned.injections:
            return planned.with_positive_factors()
        planned = read_back  # commands with a remote have come together, and an instrument would join them


def schedule(sequence: Sequence, procedure: Procedure, runtime: Runtime) -> Sequence:
    """Return what the crew runs: these commands and their reciprocals, in measuring order."""
    with runtime.stage("ordering"):
        return runtime.ranks.on_root(lambda: in_measuring_order(with_reciprocals(sequence, procedure), procedure))
