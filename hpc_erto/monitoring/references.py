"""What each reading gave, or would have given, at the time of the baseline."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_erto.formats.text.files import write_csv
from hpc_erto.monitoring.cycles import as_in_files
from hpc_erto.survey.arrays import from_keys
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence

FILE_NAME = "references.csv"


class References(NamedTuple):
    """The references give each array's resistance at the time of the baseline, in ohm for its canonical form."""

    keys: np.ndarray  # sorted
    resistances: np.ndarray
    errors: np.ndarray  # relative
    measured: np.ndarray  # bool: it is the baseline's own reading

    def of(self, keys: np.ndarray) -> "References":
        """Return the references of these keys, all of which must be known."""
        return References(*(column[np.searchsorted(self.keys, keys)] for column in self))

    def beside(self, other: "References") -> "References":
        """Return these references, and the other's for the readings that these lack."""
        columns = [np.concatenate(pair) for pair in zip(self, other, strict=True)]
        return References(*(column[np.unique(columns[0], return_index=True)[1]] for column in columns))


def write_references(folder: Path, references: References, layout: Layout) -> None:
    """Write references.csv into the folder."""
    table = as_in_files(replace(Sequence.on(layout, from_keys(references.keys)), values={"r": references.resistances}))
    rows = zip(table.numbers.tolist(), table.values["r"], *references[2:], strict=True)
    cells = ([*numbers, f"{r:.10g}", f"{error:.6g}", int(measured)] for numbers, r, error, measured in rows)
    write_csv(folder / FILE_NAME, [*"abmnr", "err", "measured"], cells)
