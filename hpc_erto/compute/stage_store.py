"""Where the long stages before a search may stop, and what they must keep to go on."""

from collections.abc import Callable, Iterable

from hpc_erto.compute.arrays import Array
from hpc_erto.compute.mpi.ranks import Ranks


class StageStore:
    """A store that keeps nothing; a run's folder has one that does. Every rank must call it, with the same arrays."""

    def on(self, team: Ranks) -> "StageStore":
        """Return this store for stages that only a team goes through. Both hold what either is given."""
        return self

    def begin(self, part: str) -> None:
        """Give the products that follow names of their own, as each scenario's need."""

    def keep(self, name: str, compute: Callable[[], list[Array]]) -> list[Array]:
        """Return the arrays of an earlier run, on the host and only to be read, or else compute them.

        What was kept while computing them is let go.
        """
        return compute()

    def repeat(self, name: str, arrays: list[Array], steps: Iterable[Callable[[], None]]) -> None:
        """Run the steps, which change the arrays in place, from where an earlier run stopped."""
        for step in steps:
            step()

    def save(self) -> None:
        """Keep all that has been computed, since the run is about to stop."""

    def close(self) -> None:
        """Let go of all arrays, since the stages are over."""
