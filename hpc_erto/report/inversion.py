"""Inverting simulated data with pyGIMLi, on a grid of its own."""

import contextlib
import io
import logging
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpc_erto.errors import InputError
from hpc_erto.job.schema import Trial
from hpc_erto.linalg.evidence import fit
from hpc_erto.parallel.threads import own_cpus
from hpc_erto.physics.cells import Cells
from hpc_erto.site.survey_site import Site

_LEVEL_DAMPING = 1e-5  # first differences leave the mean level free
_HALVINGS, _WORSE = 4, 1.1  # a step is halved while it raises the misfit by more than that factor
_SETTLED = 0.01  # the RMS step in ln ρ that ends an inversion


def _l1_weights(values: np.ndarray) -> np.ndarray:
    """That make a sum of squares act as one of sizes, for the values above the usual."""
    usual = np.abs(values).mean() + 1e-12
    return usual / np.maximum(np.abs(values), usual)


def import_pygimli() -> Any:
    try:
        import pygimli
        import pygimli.physics.ert
    except ImportError:
        raise InputError(
            "`trial` needs pyGIMLi; install the 'invert' extra (pip install '.[invert]'), or pip install pygimli"
        ) from None
    logging.getLogger("pyGIMLi").setLevel(logging.ERROR)
    return pygimli


def _lines(places: np.ndarray, size: float, margin: float) -> np.ndarray:
    """Lines through the electrodes where those line up, and about `size` apart."""
    places = np.unique(places.round(6))
    if len(places) > 2 + np.ptp(places) / size:
        places = places[[0, -1]]
    stops = np.unique(np.concatenate([[places[0] - margin], places, [places[-1] + margin]]))
    parts = [np.linspace(a, b, max(1, round((b - a) / size)) + 1)[:-1] for a, b in pairwise(stops)]
    return np.concatenate([*parts, stops[-1:]])


def image_cells(site: Site) -> Cells:
    """A spacing wide, down to the base of the design's model."""
    layout, planar = site.layout, site.cells.planar
    size, base = layout.spacing, site.cells.depth[-1]
    x, y = (_lines(layout.local[:, axis], size, layout.spacing) for axis in (0, 1))
    if layout.buried.any():
        depth = _lines(np.append(site.terrain.unplace(layout.local)[:, 2], [0.0, base]), size, 0.0)
    else:
        depth = np.append(0.0, np.cumsum(size * (0.3 if planar else 0.45) * 1.1 ** np.arange(200)))
        depth = depth[: np.searchsorted(depth, base) + 1]
    y = site.cells.y if planar else y
    return Cells(x, y, depth, np.arange((len(x) - 1) * (len(y) - 1) * (len(depth) - 1)))


@dataclass(frozen=True, eq=False)
class Inverter:
    site: Site
    cells: Cells
    options: Trial

    def _mesh(self, pygimli: Any) -> Any:
        cells, planar = self.cells, self.cells.planar
        steps = np.diff(cells.x).max() * np.cumsum((2.0 if planar else 3.0) ** np.arange(1, 20))
        steps = steps[: np.searchsorted(steps, (3 if planar else 1.5) * np.ptp(cells.x)) + 1]
        x, y = (np.concatenate([edges[0] - steps[::-1], edges, edges[-1] + steps]) for edges in (cells.x, cells.y))
        z = -np.concatenate([cells.depth, cells.depth[-1] + steps])[::-1]
        mesh = (
            pygimli.createGrid(x, z, worldBoundaryMarker=True)
            if planar
            else pygimli.createGrid(x, y, z, worldBoundaryMarker=True)
        )
        # The outer cells are unknowns too. As a background region they would be left out of the Jacobian, and
        # arrays that see past the electrodes would stall the inversion and put artefacts at the ends.
        mesh.setCellMarkers([1] * mesh.cellCount())
        if not self.site.terrain.flat:
            placed = self.site.terrain.place(self._coordinates(np.array(mesh.positions())) * [1, 1, -1])
            for node, point in zip(mesh.nodes(), self._coordinates(placed), strict=True):
                node.setPos(pygimli.Pos(*point))
            mesh.geometryChanged()
        return mesh

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        """To and from pyGIMLi's, whose sections lie in x and y."""
        return points[:, [0, 2, 1]] if self.cells.planar else points

    def _by_evidence(
        self, pygimli: Any, forward: Any, apparent: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton steps, each with the smoothing that makes its linearised data likeliest. Gives ρ and ρa."""
        faces = [(face.leftCell(), face.rightCell()) for face in forward.paraDomain.boundaries()]
        sides = np.array(
            [(left.marker(), right.marker()) for left, right in faces if left is not None and right is not None]
        )
        count, data, robust = forward.parameterCount, np.log(apparent), self.options.norm == "l1"
        differences = sparse.csr_matrix(
            (np.tile([1.0, -1.0], len(sides)), (np.arange(sides.size) // 2, sides.ravel())), (len(sides), count)
        )
        start = model = np.full(count, np.median(data))
        response = np.log(np.array(forward.response(np.exp(model))))
        for iteration in range(self.options.iterations):
            forward.createJacobian(np.exp(model))
            rows = pygimli.utils.gmat2numpy(forward.jacobian()) * np.exp(model) / np.exp(response)[:, None]
            steps, weights = np.ones(len(sides)), 1 / errors
            if robust and iteration:
                steps, weights = (
                    _l1_weights(differences @ model),
                    weights * np.sqrt(_l1_weights((data - response) / errors)),
                )
            roughness = differences.T @ sparse.diags(steps) @ differences + _LEVEL_DAMPING * sparse.identity(count)
            spread = splu(roughness.tocsc()).solve(rows.T * weights)
            fitted = fit(weights[:, None] * rows @ spread, weights * (data - response + rows @ (model - start)))
            step, misfit = (
                start + fitted.ratio * spread @ fitted.solved - model,
                np.linalg.norm(weights * (data - response)),
            )
            for _ in range(_HALVINGS):
                tried = np.log(np.array(forward.response(np.exp(model + step))).clip(1e-12))
                if np.linalg.norm(weights * (data - tried)) < _WORSE * misfit:
                    break
                step /= 2
            else:
                break
            model, response = model + step, tried
            if np.sqrt(np.mean(step**2)) < _SETTLED:
                break
        return np.exp(model)[np.array(forward.paraDomain.cellMarkers())], np.exp(response)

    def invert(
        self, numbers: np.ndarray, factors: np.ndarray, apparent: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The image, as (layers, y, x), and the relative RMS misfit of the data in percent."""
        pygimli, layout = import_pygimli(), self.site.layout
        data = pygimli.DataContainerERT()
        for point in self._coordinates(self.cells.in_section(layout.local)):
            data.createSensor(pygimli.Pos(*point))
        data.resize(len(numbers))
        for name, values in zip(
            ("a", "b", "m", "n", "k", "rhoa", "err"), (*(numbers.T - 1.0), factors, apparent, errors), strict=True
        ):
            data[name] = np.ascontiguousarray(values)
        data["valid"] = np.ones(len(numbers))
        manager = pygimli.physics.ert.ERTManager(data, sr=self.site.terrain.flat)
        # pyGIMLi leaves two CPUs free by default, and on two that is no threads and a Jacobian of zeros.
        manager.fop._core.setThreadCount(len(own_cpus()))
        with contextlib.redirect_stdout(io.StringIO()):
            if self.options.smoothing is None:
                manager.fop.setData(data)
                manager.fop.setMesh(self._mesh(pygimli))
                model, response = self._by_evidence(pygimli, manager.fop, apparent, errors)
            else:
                robust = self.options.norm == "l1"
                model = np.array(manager.invert(
                    mesh=self._mesh(pygimli), lam=self.options.smoothing, maxIter=self.options.iterations,
                    robustData=robust, blockyModel=robust, verbose=False,
                ))  # fmt: skip
                response = np.array(manager.inv.response)
        centres = self.site.terrain.unplace(self._coordinates(np.array(manager.fop.paraDomain.cellCenters())))
        image = np.empty(self.cells.count)
        members = self.cells.containing(centres)
        image[members[members >= 0]] = model[members >= 0]
        return self.cells.on_grid(image), 100 * float(np.sqrt(np.mean((response / apparent - 1) ** 2)))
