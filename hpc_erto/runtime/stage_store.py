"""Where the long stages before a search may stop, and what they must keep to go on."""

from collections.abc import Callable, Iterable

import numpy as np

from hpc_erto.parallel.ranks import Ranks


class StageStore:
    """This store keeps nothing; a run's folder has one that does. Every rank must call its methods.

    Arrays are shared by a node's ranks, and may differ between nodes.
    """

    def on(self, team: Ranks) -> "StageStore":
        """Return this store for stages that only a team of nodes goes through. Both hold what either is given."""
        return self

    def begin(self, part: str) -> None:
        """Give the products that follow names of their own, as each scenario's need."""

    def keep(self, name: str, compute: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        """Return the arrays of an earlier run, or else compute them. What was kept while computing them is let go."""
        return compute()

    def repeat(self, name: str, arrays: list[np.ndarray], steps: Iterable[Callable[[], None]]) -> None:
        """Run the steps, which change the arrays in place, from where an earlier run stopped."""
        for step in steps:
            step()

    def forget(self, name: str) -> None:
        """Let go of arrays that are about to be released."""

    def save(self) -> None:
        """Keep all that has been computed, since the run is about to be refused."""

    def close(self) -> None:
        """Let go of all arrays, since the stages are over and may release them."""
