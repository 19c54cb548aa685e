"""From a site and measured readings to an image, and whether it can be trusted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from hpc_erto.assessment.trusted_depth import trusted_part, variance_removed
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.field import health
from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.summary import Trusted
from hpc_erto.inversion.appraisal import beside_electrodes, beside_interfaces, kept_where_unseen
from hpc_erto.inversion.gauss_newton import Forward, GaussNewton, Iterate
from hpc_erto.inversion.likelihood import OpenSizes, split
from hpc_erto.inversion.logs import WithLogs
from hpc_erto.inversion.misfit import Observed
from hpc_erto.inversion.steps import LeftOut
from hpc_erto.inversion.unknowns import Unknowns
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.finite_elements.forward import ForwardModel
from hpc_erto.physics.finite_elements.solution import transfer_resistances
from hpc_erto.physics.image import GroundImage
from hpc_erto.physics.response import CellTables
from hpc_erto.physics.surroundings import outer_boxes
from hpc_erto.site.imaging_site import ImagingSite, PriorSizes
from hpc_erto.survey.arrays import superpose
from hpc_erto.survey.sequence import Sequence

_MIMICKED = 1.25  # spacings from an electrode, within which its shift can pass for a body
# An image beyond any of these does not fit its data.
_WORST_CHI_SQUARED = 2.0
_MOST_OUTLIERS = 0.2
_WORST_NOISE = 0.25


@dataclass(frozen=True, eq=False)
class Inverted:
    """An image, and how well it fits the readings that it was made from."""

    image: GroundImage
    model: np.ndarray  # by unknown, for `Imager.resistances`
    readings: Sequence  # with their measured resistances as "r"
    modelled: np.ndarray  # ohm by reading
    residuals: np.ndarray  # in standard deviations of the noise
    outliers: np.ndarray  # bool by reading
    left_out: LeftOut
    chi_squared: float  # without the outliers
    iterations: int
    settled: bool  # another step would change nothing
    noise: NoiseModel
    prior: PriorSizes
    misplacement: float  # metres by which the electrodes seem to be off their places, along each axis
    estimated: list[str]  # the names of those sizes that the job left open
    sharp: bool = False  # it has the sharp prior
    seen: np.ndarray | None = None  # by cell, the share of the job's prior variance that the readings remove
    overstrained: bool = False  # the electrodes' shifts are beyond what can be allowed for
    mended: tuple[health.Suspect, ...] = ()  # the electrodes that were put in their places, or left out

    @property
    def suspects(self) -> list[health.Suspect]:
        """Return the electrodes that have more outliers than chance would give them."""
        return health.blamed(self.readings.arrays, self.readings.electrodes, self.outliers, "readings are outliers")

    def trusted(self, site: ImagingSite) -> Trusted:
        """Return how much of the image can be trusted."""
        assert self.seen is not None
        return trusted_part(np.sqrt(1 - self.seen), 1.0, site.ground)

    @property
    def fault(self) -> str | None:
        """Return why the image does not fit its data, or None if it does."""
        noise = float(np.median(self.noise.relative(self.readings.values["r"])))
        if self.outliers.mean() > _MOST_OUTLIERS:
            return f"{self.outliers.sum():,} of the {len(self.outliers):,} readings are outliers"
        if "b" in self.estimated and noise > _WORST_NOISE:
            return f"only a noise of {100 * noise:.0f} % would explain the readings"
        if self.chi_squared > _WORST_CHI_SQUARED:
            return f"χ² is {self.chi_squared:.3g}, so the misfit is {self.chi_squared**0.5:.2g} times the noise"
        if self.overstrained:
            return "it needs electrodes that are far off their places"
        return None if self.settled else f"it has not settled after {self.iterations} steps"


class Imager:
    """An imager inverts any survey of one site. Every rank must call its methods."""

    def __init__(self, site: ImagingSite, runtime: Runtime) -> None:
        ground = site.ground
        assert ground.mesh is not None
        self.site = site
        self.runtime = runtime
        unknowns = Unknowns.of(ground, site.known.errors)
        with runtime.stage("forward"):
            exact = site.closed_form
            self.exact = transfer_resistances(ground.mesh, ground.terrain, runtime) if exact is None else exact
            self.forward = ForwardModel(ground.mesh, unknowns.of_element, self.exact, runtime)
        self.unknowns = replace(unknowns, shifts=self.forward.shifts)
        places = ground.cells.in_section(ground.terrain.unplace(site.layout.local))
        self.at_electrodes = cKDTree(unknowns.centres).query(places)[1]  # the nearest unknown to each
        self._near = cKDTree(places).query(unknowns.centres)[0] < _MIMICKED * site.layout.spacing
        volumes = ground.mesh.volumes
        members = unknowns.of_element
        self._start = np.bincount(members, volumes * np.log(ground.mesh.resistivities)) / np.bincount(members, volumes)

    def resistances(self, model: np.ndarray, arrays: np.ndarray) -> np.ndarray:
        """Return the resistances in ohm that any (n, 4) arrays would measure over an image's model."""
        return self.forward.resistances(model, arrays)

    def pole_poles(self, model: np.ndarray) -> np.ndarray:
        """Return an image's resistances in ohm by pair of electrodes and remotes."""
        return self.forward.tables(model)[0]

    def tables(self, model: np.ndarray, cells: Cells) -> tuple[np.ndarray, CellTables]:
        """Return an image's pole-pole resistances, and their sensitivities to these cells and then the outer boxes.

        The cells are the site's own, but for any that only another mesh fills. The sensitivities hold until the
        imager is given another model.
        """
        own = self.site.ground.cells
        resistances, of_parts = self.forward.tables(model)
        boxes = own.count + np.arange(len(outer_boxes(own)))
        owners = np.append(own.on_grid(np.arange(own.count), -1).ravel()[cells.active], boxes)
        starts, stops = (self.unknowns.owners.searchsorted(owners, side) for side in ("left", "right"))
        return resistances, lambda numbers: of_parts(
            list(map(slice, starts[numbers].tolist(), stops[numbers].tolist()))
        )

    def _level(self, readings: Sequence) -> float:
        """Return the logarithm of the factor by which the readings are above those of the job's own ground."""
        expected = superpose(self.exact, readings.arrays)
        measured = readings.values["r"]
        alike = expected * measured > 0
        if alike.mean() < 0.5:
            raise InputError(
                f"{(~alike).sum():,} of the {len(alike):,} readings have the opposite sign to what these electrodes "
                "would measure; check the order of A, B, M and N, and that the file keeps the resistances' signs"
            )
        return float(np.median(np.log(measured[alike] / expected[alike])))

    def _mean(self, readings: Sequence) -> np.ndarray:
        """Return the prior's mean. Shapes that hold electrodes take the readings' level, and the rest are as stated."""
        unknowns = self.unknowns
        site = self.site
        free = [*unknowns.shapes[self.at_electrodes], *site.known.unstated]
        levelled = np.isin(unknowns.shapes, free) & np.isnan(unknowns.held)
        return np.pad(self._level(readings) * levelled, (0, len(unknowns) - len(levelled)))

    def _steps(self, readings: Sequence, shifts: np.ndarray | None) -> GaussNewton:
        """Return the steps to a smooth image, with the electrodes roughly at any (electrodes and remotes, 3) shifts."""
        site = self.site
        logs = site.known.logs
        measured = readings.values["r"]
        forward: Forward = self.forward
        if len(logs.cells):
            forward = WithLogs(forward, self.unknowns.averaging[logs.cells], self._start[: len(self.unknowns.centres)])
        factors = readings.values.get("noise factor", 1.0)
        observed = Observed(readings.arrays, np.append(measured, logs.resistivities), factors, logs.errors)
        opened = OpenSizes.of(site, measured)
        mean = self._mean(readings)
        unknowns = self.unknowns
        if shifts is not None:
            mean[unknowns.parts :] = self.forward.as_shifts(shifts)
            unknowns = replace(unknowns, off=np.abs(mean[unknowns.parts :]))
        return GaussNewton(forward, unknowns, observed, mean, site.shares, opened, "smooth", self.runtime)

    def invert_smoothly(self, readings: Sequence) -> Inverted:
        """Return the likeliest image under the job's Gaussian prior, which predictions and designs can build on."""
        steps = self._steps(readings, None)
        with self.runtime.stage("inversion"):
            return self._judged(steps, *steps.run(), readings)

    def invert(self, readings: Sequence, shifts: np.ndarray | None = None) -> Inverted:
        """Return the likeliest image of readings that hold their resistances as "r", and any "noise factor".

        It has the sharp prior, unless the readings show a ground that is like the job's own, or uniform.
        """
        smooth = self._steps(readings, shifts)
        steps = replace(smooth, manner="sharp")
        with self.runtime.stage("inversion"):
            last, iterations = steps.run()
            seen = variance_removed(last.deviations[: len(self.site.shares)], self.site.prior.deviation)
            if not len(last.smooth):
                widened = beside_interfaces(last.deviations, last.departure, self.unknowns, self.site.prior)
                last = last._replace(deviations=beside_electrodes(widened, last.departure, self.unknowns, self._near))
                return replace(self._judged(steps, last, iterations, readings), sharp=True, seen=seen)
            again, more = smooth.run(last.smoothed())
        again = again._replace(deviations=kept_where_unseen(again.deviations, last.deviations, seen))
        return replace(self._judged(smooth, again, iterations + more, readings), seen=seen)

    def _judged(self, steps: GaussNewton, last: Iterate, iterations: int, readings: Sequence) -> Inverted:
        overstrained = bool(last.sizes[-1] >= steps.opened.highest[-1])
        return replace(self.result_of(steps, last, iterations, readings), overstrained=overstrained)

    def result_of(self, steps: GaussNewton, last: Iterate, iterations: int, readings: Sequence) -> Inverted:
        """Return the image where the steps for these readings have ended."""
        site = self.site
        unknowns = self.unknowns
        model = steps.mean + last.departure
        image = GroundImage(
            site.layout.frame, site.ground.terrain, site.ground.cells, unknowns.by_cell(unknowns.centres),
            np.exp(unknowns.by_cell(self._start) + unknowns.by_cell(model)), last.deviations.copy(),
        )  # fmt: skip
        modelled, residuals, outliers = (
            each[: len(readings)].copy() for each in (last.modelled, last.residuals, last.outliers)
        )
        return Inverted(
            image, model, readings, modelled, residuals, outliers, LeftOut(*last.left_out[:, : len(readings)].copy()),
            float(np.mean(residuals[~outliers] ** 2)), iterations, bool(last.settled), *split(last.sizes),
            steps.opened.names,
        )  # fmt: skip
