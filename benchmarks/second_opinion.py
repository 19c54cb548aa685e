"""pyGIMLi's inversion of the same readings, with its own mesh and its default smoothing."""

import contextlib
import io
import logging
import time
from typing import Any, NamedTuple

import numpy as np
import pygimli
from pygimli.physics import ert
from scipy.spatial import cKDTree

from hpc_erto.compute.threads import own_cpus
from hpc_erto.survey.sequence import Sequence

logging.getLogger("pyGIMLi").setLevel(logging.ERROR)


class Opinion(NamedTuple):
    centres: np.ndarray  # (cells, 3), with z up
    resistivities: np.ndarray
    chi_squared: float
    readings: int  # those that are not negative, which alone it can take
    seconds: float

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.resistivities[cKDTree(self.centres).query(points)[1]]


def invert(
    positions: np.ndarray, readings: Sequence, errors: np.ndarray, mesh: Any = None, regions: Any = None
) -> Opinion:
    """Invert readings that hold "r", with these relative errors. `regions` may set up the manager's regions.

    Electrodes whose y is 0 are a section. On a mesh of one's own, geometric factors are that mesh's.
    """
    start = time.perf_counter()
    data = pygimli.DataContainerERT()
    planar = not positions[:, 1].any()
    order = [0, 2, 1] if planar else [0, 1, 2]  # pyGIMLi's sections lie in x and y
    for point in positions[:, order]:
        data.createSensor(pygimli.Pos(*point))
    data.resize(len(readings))
    columns = dict(zip("abmn", readings.numbers.T - 1.0, strict=True)) | {"r": readings.values["r"], "err": errors}
    for name, column in (columns | {"valid": np.ones(len(readings))}).items():
        data[name] = np.ascontiguousarray(column)
    with contextlib.redirect_stdout(io.StringIO()):
        data["k"] = (
            readings.values["k"]
            if "k" in readings.values
            else ert.createGeometricFactors(data, numerical=True, mesh=mesh)
        )
        data["rhoa"] = data["k"] * data["r"]
        data.remove(data["rhoa"] <= 0)
        manager = ert.ERTManager(data)
        # pyGIMLi leaves two CPUs free by default, and on two that is no threads and a Jacobian of zeros.
        manager.fop._core.setThreadCount(len(own_cpus()))
        if mesh is not None:
            manager.setMesh(mesh)
        if regions:
            regions(manager)
        manager.invert(verbose=False)
    centres = np.array(manager.paraDomain.cellCenters())[:, order]
    seconds = time.perf_counter() - start
    return Opinion(centres, np.array(manager.model), manager.inv.chi2(), data.size(), seconds)
