"""The test models of a trial: drawing them, and what surveys over them would measure."""

from dataclasses import replace

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.field.noise import NoiseModel
from hpc_erto.job.ground_keys import BlockKeys, GeologyKeys
from hpc_erto.job.schema import Job
from hpc_erto.physics.finite_elements.mesh import Mesh
from hpc_erto.physics.finite_elements.solution import transfer_resistances
from hpc_erto.physics.ground import Ground
from hpc_erto.physics.regions import Places
from hpc_erto.physics.terrain import Terrain
from hpc_erto.planning.plan import node_memory
from hpc_erto.site.ground import MeshPlan
from hpc_erto.site.imaging_site import ImagingSite
from hpc_erto.site.placement import lay_out
from hpc_erto.survey.arrays import superpose
from hpc_erto.survey.sequence import Sequence

_SAMPLES = (np.arange(4) + 0.5) / 4  # along each side of a cell


def random_model(geology: GeologyKeys, site: ImagingSite, seed: list[int]) -> GeologyKeys:
    """Return the geology with three to five more blocks under the electrodes, at contrasts of 2.5 to 10."""
    random = np.random.default_rng(seed)
    blocks = list(geology.blocks)
    layout = site.layout
    low = layout.positions.min(axis=0)
    high = layout.positions.max(axis=0)
    deepest = site.ground.cells.centres[site.shares > 1e-9, 2].max()
    for _ in range(random.integers(3, 6)):
        sides = {}
        for name, start, length in zip(("x", "y", "depth"), (*low[:2], 0.0), (*(high - low)[:2], deepest), strict=True):
            size = max(layout.spacing, length * random.uniform(0.1, 0.3 if name == "x" else 0.5))
            first = start + random.uniform() * max(0.0, length - size)
            if length > layout.spacing:
                sides[name] = [round(float(first), 3), round(float(first + size), 3)]
        contrast = 10 ** (random.choice([-1, 1]) * random.uniform(0.4, 1.0))
        blocks.append(BlockKeys.model_validate({"resistivity": float(geology.resistivity * contrast), **sides}))
    return geology.model_copy(update={"blocks": blocks})


def true_image(geology: GeologyKeys, ground: Ground) -> np.ndarray:
    """Return each cell's Ωm in a geology: the mean of the logarithm at points spread through it."""
    cells = ground.cells
    terrain = ground.terrain
    bounds = np.where(np.isfinite(cells.bounds), cells.bounds, 0.0)
    shares = np.stack(np.meshgrid(_SAMPLES, [0.5] if cells.planar else _SAMPLES, _SAMPLES), axis=-1).reshape(-1, 1, 3)
    points = (bounds[:, 0] + shares * (bounds[:, 1] - bounds[:, 0])).reshape(-1, 3)
    values = Places.at(terrain.place(points), ground.layout.frame, terrain, cells.planar).resistivities(
        geology.geology()
    )
    return np.exp(np.log(values).reshape(len(shares), -1).mean(axis=0))


def simulated_resistances(job: Job, geology: GeologyKeys, runtime: Runtime, pole_pole: bool = False) -> np.ndarray:
    """Return the pole-pole resistances over a geology in ohm, from a design's fine mesh, which follows its shapes."""
    ranks = runtime.ranks
    available = node_memory(runtime.ranks, job.compute.memory_gb)
    shapes = {key: getattr(geology, key) for key in GeologyKeys.model_fields}

    def meshed() -> tuple[Mesh, Terrain]:
        own, _, (layout, terrain, imported, _), _, cells = lay_out(
            job.changed("ground", **shapes, resistivity_file=None), True
        )
        planned = MeshPlan(own.ground, layout, terrain, cells, imported, pole_pole)
        planned.require_memory(available, ranks.local_size)
        return planned.build()[0], terrain

    with runtime.stage("simulation"):
        return transfer_resistances(*ranks.on_root(meshed), runtime)


def measured(sequence: Sequence, resistances: np.ndarray, noise: NoiseModel, seed: list[int]) -> Sequence:
    """Return the sequence with what it would measure as "r": these pole-pole resistances, and seeded noise."""
    clean = superpose(resistances, sequence.arrays)
    noisy = clean + noise.deviations(clean) * np.random.default_rng(seed).standard_normal(len(clean))
    return replace(sequence, values=sequence.values | {"r": noisy})
