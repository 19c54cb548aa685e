"""Commands against a budget of minutes, where their time depends on how their reciprocals pack."""

import numpy as np

from hpc_erto.search.goal import WELL_USED
from hpc_erto.search.search import Search
from hpc_erto.search.state import State


def _seconds(search: Search, commands: list[np.ndarray]) -> float:
    return search.seconds(search.start().holding(commands))


def fits(search: Search, commands: list[np.ndarray]) -> bool:
    """Return whether the base and these commands, with their reciprocals, are within the time."""
    return _seconds(search, commands) <= search.goal.budget.seconds


def room(search: Search, state: State) -> int:
    """Return how many more commands like the state's own the time has room for; it is negative if they overrun."""
    count = len(state.command_arrays())
    seconds = search.seconds(state)
    if not count:
        return 1  # nothing shows yet what a command takes
    each = max(seconds - _seconds(search, []), seconds * count / (count + len(search.base))) / count
    return int(np.floor((search.goal.budget.seconds - seconds) / each))


def shortened(search: Search, commands: list[np.ndarray]) -> list[np.ndarray]:
    """Return the commands without as many of their last readings as the time needs.

    A command's last reading is an end of its chain. Where dropping whole commands would leave much of the time unused,
    each keeps one reading and the earlier ones are shortened too.
    """
    cut = list(commands)
    while not fits(search, cut):
        cut = cut[:-1] + ([cut[-1][:-1]] if len(cut[-1]) > 1 else [])
    if _seconds(search, cut) >= WELL_USED * search.goal.budget.seconds:
        return cut
    squeezed = list(commands)
    for number in reversed(range(len(squeezed))):
        while len(squeezed[number]) > 1 and not fits(search, squeezed):
            squeezed[number] = squeezed[number][:-1]
    return squeezed if fits(search, squeezed) and _seconds(search, squeezed) > _seconds(search, cut) else cut
