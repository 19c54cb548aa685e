"""The health of a measured cycle, and what the loss of each electrode or cable would cost its image."""

from pathlib import Path

import numpy as np

from hpc_erto.candidates.families import cable_numbers
from hpc_erto.compute.machine import require_memory
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.estimation.posterior import ByReadings
from hpc_erto.estimation.prior import Covariance, Prior
from hpc_erto.field import health
from hpc_erto.field.health import Suspect
from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.summary import Health
from hpc_erto.job.schema import Job
from hpc_erto.monitoring.cycles import MOST_READINGS, check_whole, noise_of, read_cycle
from hpc_erto.physics.ground import solve_ground
from hpc_erto.physics.response import CellTables, weighted_jacobian
from hpc_erto.planning.plan import node_memory
from hpc_erto.site.data import with_remotes_of
from hpc_erto.site.sequences import read_sequence
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.survey.arrays import from_keys, superpose


def posterior_after(
    sensitivities: CellTables, covariance: Covariance, arrays: np.ndarray, deviations: np.ndarray, runtime: Runtime
) -> ByReadings:
    """Return the posterior of the cells and outer boxes after (n, 4) arrays with these deviations in ohm."""
    count = len(arrays)
    if count > MOST_READINGS:
        raise InputError(f"the data hold {count:,} distinct readings; the limit for a cycle is {MOST_READINGS:,}")
    needed = 8 * count * (4 * count + 3 * len(covariance)) * runtime.ranks.local_size
    require_memory(needed, node_memory(runtime.ranks, None), f"the expected error of {count:,} readings", "use fewer")
    jacobian = weighted_jacobian(sensitivities, len(covariance), arrays, deviations, runtime)
    posterior = ByReadings(jacobian, covariance, runtime)
    posterior.weigh(np.ones(count))
    return posterior


def _cable_names(site: Site) -> np.ndarray:
    """Return the name of each electrode's cable: the file's own, or else the number of its line or hole."""
    if site.electrodes.wiring is not None and site.electrodes.cables is not None:
        return site.electrodes.wiring.cables
    return (cable_numbers(site.layout) + 1).astype(str)


def health_of(
    site: Site, prior: Prior, ground: tuple[np.ndarray, CellTables], arrays: np.ndarray, noise: NoiseModel,
    suspects: list[Suspect], judged_by: list[str], runtime: Runtime,
) -> Health:  # fmt: skip
    """Return the suspects, and what the loss of each electrode and cable would do to these arrays' expected error.

    The `ground` is given by its pole-pole resistances and their sensitivities.
    """
    cables = _cable_names(site)
    deviations = noise.deviations(superpose(ground[0], arrays))
    groups = {("electrodes", str(index + 1)): [index] for index in np.unique(arrays[arrays < len(cables)]).tolist()}
    groups |= {("cables", name): np.flatnonzero(cables == name).tolist() for name in dict.fromkeys(cables.tolist())}
    lost = [np.isin(arrays, members).sum(axis=1) > 0 for members in ([], *groups.values())]
    posterior = posterior_after(ground[1], prior.covariance, arrays, deviations, runtime)
    error, *without = map(prior.expected_error, posterior.variances_without(lost))
    losses: dict[str, dict[str, dict[str, float]]] = {"electrodes": {}, "cables": {}}
    for (kind, name), readings, value in zip(groups, lost[1:], without, strict=True):
        losses[kind][name] = {"readings": int(readings.sum()), "expected_error": value}
    return {
        "failed": {str(suspect.electrode + 1): suspect.reason for suspect in suspects if suspect.failed},
        "failing": {str(suspect.electrode + 1): suspect.reason for suspect in suspects if not suspect.failed},
        "judged_by": judged_by,
        "noise": noise._asdict(),
        "expected_error": error,
        "loss_of_electrode": losses["electrodes"],
        "loss_of_cable": losses["cables"],
    }


def check_health(job: Job, data: Path, sequence: Path | None, runtime: Runtime) -> Health:
    """Return the health of a measured cycle. `sequence` is what should have been measured, if that is known."""
    ranks = runtime.ranks
    lopsided = ranks.on_root(lambda: with_remotes_of(job, read_survey(data), data)).changed("design", symmetry=False)
    memory = node_memory(ranks, job.compute.memory_gb), ranks.local_size
    site = ranks.on_root(lambda: survey_site(lopsided, memory, data_given=True))
    cycle = ranks.on_root(lambda: read_cycle(data, lopsided, site))
    model = site.scenarios[0].model
    response = solve_ground(site.scenarios[0].ground, model.symmetry, runtime)

    def read() -> tuple[np.ndarray, NoiseModel, list[Suspect], list[str]]:
        keys = cycle.keys
        readings = cycle.readings.taking(~health.using(cycle.readings.arrays, cycle.suspects))
        usual = superpose(response.resistances, readings.arrays)
        suspects = health.merged(cycle.suspects, health.by_values(readings, usual))
        if sequence:
            expected = read_sequence(sequence, site.matcher)
            keys = np.unique(expected.keys)
            suspects = health.merged(suspects, check_whole(cycle, expected, []))
        return from_keys(keys), noise_of(cycle, site), suspects, cycle.judged_by

    return health_of(site, model.prior, (response.resistances, response.sensitivities), *ranks.on_root(read), runtime)
