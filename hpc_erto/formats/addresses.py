"""Tables of electrode number and cable address."""

from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.formats.table import read_table


def read_addresses(path: Path, count: int) -> np.ndarray:
    """Each electrode's place on the cable, from a table of number and address."""
    table = read_table(path, lambda names: {"number", "address"} <= names, "number and address")
    numbers, given = table.whole("number", "address").T
    for name, values in (("electrode", numbers), ("address", given)):
        repeated = np.ones(len(values), bool)
        repeated[np.unique(values, return_index=True)[1]] = False
        if (bad := np.flatnonzero(repeated | (values < 1))).size:
            raise table.error(f"each {name} must be above 0 and appear once", bad[0])
    if missing := sorted(set(range(1, count + 1)) - set(numbers.tolist())):
        raise InputError(f"{path} gives no address for electrode {missing[0]}")
    return given[np.argsort(numbers)][:count]
