"""The site as an inversion needs it: the job's ground on a coarse mesh, and what the job says of noise and prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.summary import GroundAssumed
from hpc_erto.job.schema import Job, PriorKeys
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.halfspace import transfer
from hpc_erto.physics.regions import Places
from hpc_erto.site import beliefs, targets
from hpc_erto.site.electrodes import electrode_roles
from hpc_erto.site.ground import MeshPlan, reasons_for_mesh
from hpc_erto.site.known import Known, known_of
from hpc_erto.site.matching import Matcher
from hpc_erto.site.measuring import measuring
from hpc_erto.site.placement import lay_out, with_one_model
from hpc_erto.survey.layout import Layout


class PriorSizes(NamedTuple):
    """The prior's deviation of ln ρ, and its correlation lengths in metres."""

    deviation: float
    horizontal: float
    vertical: float

    def as_keys(self) -> PriorKeys:
        """Return the job's [prior] that states these."""
        lengths = {"horizontal": self.horizontal, "vertical": self.vertical}
        return PriorKeys.model_validate({"deviation": self.deviation, "correlation": lengths})


@dataclass(frozen=True, eq=False)
class ImagingSite:
    """An imaging site holds all that a job says which matters to an inversion."""

    matcher: Matcher
    failed: np.ndarray  # the indices of the electrodes whose readings are left out
    ground: Ground  # where an inversion starts, and what its prior is centred on
    closed_form: np.ndarray | None  # that ground's pole-pole resistances in ohm, if it is a half-space
    shares: np.ndarray  # by cell, of the volume whose error counts
    noise: NoiseModel | None  # None unless the job states it
    prior: PriorSizes
    open_prior: tuple[str, ...]  # those of its fields that the job leaves open, which hold their defaults
    assumed: GroundAssumed
    known: Known

    @property
    def layout(self) -> Layout:
        """Return where the electrodes are."""
        return self.ground.layout


def remotes_aside(layout: Layout) -> np.ndarray:
    """Return a flag for each remote off the line. A section takes its part in a reading as over uniform ground."""
    return layout.placed & (np.abs(layout.remotes[:, 1]) > layout.spacing)


def imaging_site(
    job: Job, memory: tuple[float, int], most_elements: float = np.inf, pole_pole: bool = False
) -> ImagingSite:
    """Read what the job names. `memory` is the bytes of a node and the ranks on it.

    A mesh of more than `most_elements` is not made, which leaves a site that can only be planned for.
    `pole_pole` says that some readings will have both remotes.
    """
    job = with_one_model(job, True) if pole_pole and job.ground.topography and not job.scenarios else job
    job, matcher, (layout, terrain, imported, assumed), _, cells = lay_out(job, True)
    closed_form = None
    meshed = layout
    if not reasons_for_mesh(job.ground.model_copy(update={"survey": None}), terrain):
        closed_form = job.ground.resistivity * transfer(layout.points)[0]
        if cells.planar and (aside := remotes_aside(layout)).any():
            meshed = replace(layout, remotes=np.where(aside[:, None], np.inf, layout.remotes))
    planned = MeshPlan(job.ground, meshed, terrain, cells, imported, pole_pole, coarse=True)
    mesh = None
    if (elements := planned.elements) <= most_elements:
        planned.require_memory(*memory)
        mesh, cells = planned.build()
        elements = len(mesh.elements)
    zone = beliefs.zone_under(layout, terrain, cells)
    if job.target:
        zone = targets.cell_weights(
            job.target, Places.at(terrain.place(cells.centres), layout.frame, terrain, cells.planar)
        )
    roles, failed = electrode_roles(job.electrodes, matcher.electrodes)
    noise = measuring(job, matcher, roles)[1].model if job.noise else None
    lengths = beliefs.with_lengths(job.prior, layout).correlation
    assert lengths.horizontal and lengths.vertical
    prior = PriorSizes(job.prior.deviation, lengths.horizontal, lengths.vertical)
    ground = Ground(layout, terrain, cells, mesh, elements, job.ground.resistivity, cached=False)
    shares = beliefs.volume_shares(cells, zone)
    known = known_of(job.ground, ground)
    return ImagingSite(matcher, failed, ground, closed_form, shares, noise, prior, job.prior.left_open, assumed, known)
