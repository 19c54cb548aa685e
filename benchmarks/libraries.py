"""Our finite elements beside other libraries.

It needs pypardiso, gmsh, tetgen and pyGIMLi, of which the product uses none but the last.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import job
from records import record
from scipy import sparse

from hpc_erto.compute.batches import spans
from hpc_erto.compute.linalg.solvers import Solver
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.job.reading import load_job
from hpc_erto.physics.finite_elements.potentials import Space, System
from hpc_erto.physics.finite_elements.solution import finite_element
from hpc_erto.physics.ground import Ground
from hpc_erto.site.survey_site import survey_site
from hpc_erto.survey.arrays import superpose


def ground_of(name: str, **settings: Any) -> Ground:
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    return survey_site(load_job(job(name), {"compute.cache": False} | overrides), (np.inf, 1)).scenarios[0].ground


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def solvers() -> None:
    from pypardiso import PyPardisoSolver

    rows = []
    for name in ("line96_hill", "grid21x8_hill"):
        ground = ground_of(name)
        assert ground.mesh is not None
        space = Space(ground.mesh, np.full(len(ground.mesh.sources), np.nan))
        system = System(space, 1 / ground.mesh.resistivities)
        matrix = system.matrix(float(np.median(space.wavenumbers[:, 0]))).tocsr()
        right = np.random.default_rng(0).standard_normal((matrix.shape[0], ground.layout.count))
        with Ranks().working() as ranks:
            solve, factorising = timed(lambda: Solver(ranks).factorise_sparse(matrix, system.places))  # noqa: B023
            parts = [right[:, span] for span in spans(right.shape[1], 48)]
            ours, solving = timed(lambda: ranks.threads.map(solve, parts))  # noqa: B023
        pardiso, upper = PyPardisoSolver(mtype=2, size_limit_storage=np.inf), sparse.triu(matrix, format="csr")
        their_factorising = timed(lambda: pardiso.factorize(upper))[1]  # noqa: B023
        theirs, their_solving = timed(lambda: pardiso.solve(upper, right))  # noqa: B023
        assert np.allclose(np.hstack(ours), theirs, atol=1e-6 * np.abs(theirs).max())
        times = (factorising, solving, their_factorising, their_solving)
        rows.append([f"`{name}`", f"{matrix.shape[0]:,}", *(f"{value:.2f}" for value in times)])
    headings = [
        "job",
        "unknowns",
        "built in: factorise (s)",
        "built in: solve (s)",
        "PARDISO: factorise (s)",
        "PARDISO: solve (s)",
    ]
    record("solvers", headings, rows)


def _gmsh(low: np.ndarray, high: np.ndarray, points: np.ndarray, size: float) -> int:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(*low, *(high - low))
    tags = [gmsh.model.occ.addPoint(*point) for point in points]
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.embed(0, tags, 2, 6)
    fields = gmsh.model.mesh.field
    fields.setNumbers(fields.add("Distance", 1), "PointsList", tags)
    fields.setString(fields.add("MathEval", 2), "F", f"{size} + 0.5 * F1")
    fields.setAsBackgroundMesh(2)
    gmsh.model.mesh.generate(3)
    count = len(gmsh.model.mesh.getElementsByType(4)[0])
    gmsh.finalize()
    return count


def _tetgen(ground: Ground) -> int:
    """From the faces of our own mesh's cells, which a mesh must follow for their sensitivities to be right."""
    import tetgen

    from hpc_erto.physics.finite_elements.boundary import skfem_mesh

    assert ground.mesh is not None
    mesh = skfem_mesh(ground.mesh.nodes, ground.mesh.elements)
    first, second = mesh.f2t
    faces = mesh.facets.T[(second < 0) | (ground.mesh.cells[first] != ground.mesh.cells[second])]
    used, faces = np.unique(faces, return_inverse=True)
    generator = tetgen.TetGen(ground.mesh.nodes[used], faces.reshape(-1, 3).astype(np.int32))
    return len(generator.tetrahedralize(switches="pQ")[1])


def meshes() -> None:
    ground, seconds = timed(lambda: ground_of("grid21x8_syscal", ground__physics="finite-element"))
    assert ground.mesh is not None
    low, high = ground.mesh.nodes.min(axis=0), ground.mesh.nodes.max(axis=0)
    found = {
        "built in": (ground.elements, seconds, "yes"),
        "gmsh": (*timed(lambda: _gmsh(low, high, ground.layout.local, ground.layout.spacing / 2)), "no"),
        "TetGen, given the cells' faces": (*timed(lambda: _tetgen(ground)), "yes"),
    }
    rows = [[name, f"{count:,}", f"{seconds:.1f}", follows] for name, (count, seconds, follows) in found.items()]
    record("meshes", ["generator", "elements", "time (s)", "follows the cells"], rows)


def forward() -> None:
    """Dipole-dipole resistances on `line96_hill`, against those of a mesh three times as fine."""
    import pygimli
    import pygimli.meshtools as tools
    from pygimli.physics import ert

    # In this order the resistances are positive; pyGIMLi's solver gives only their size.
    arrays = np.array([[a + 1, a, a + 1 + n, a + 2 + n] for n in range(1, 9) for a in range(94 - n)])

    def ours(refinement: int) -> np.ndarray:
        with Ranks().working() as ranks:
            ground = ground_of("line96_hill", ground__refinement=refinement)
            runtime = Runtime.start(ranks, "cpu", "scipy", Progress(False))
            return superpose(
                finite_element(ground.mesh, ground.terrain, ground.layout.points, False, runtime).uniform, arrays
            )

    def theirs(step: float, halved: bool) -> np.ndarray:
        data = pygimli.DataContainerERT()
        data.setSensors(positions)
        data.resize(len(arrays))
        for name, column in zip("abmn", arrays.T, strict=True):
            data[name] = column.astype(float)
        data["valid"] = data["k"] = np.ones(len(arrays))
        mesh = tools.createParaMesh(data, paraDX=step, quality=34, boundary=10)
        mesh = (mesh.createH2() if halved else mesh).createP2()
        solver = ert.ERTModelling(sr=False)
        solver.data = data
        solver.setMesh(mesh, ignoreRegionManager=True)
        return np.array(solver.response(np.ones(mesh.cellCount())))  # resistances, as K is 1

    reference, positions = ours(3), ground_of("line96_hill").layout.local[:, ::2]
    runs = {
        "hpc-erto": timed(lambda: ours(1)),
        "pyGIMLi, quadratic, nodes at a quarter spacing": timed(lambda: theirs(0.25, False)),
        "pyGIMLi, quadratic, at a tenth, then halved": timed(lambda: theirs(0.1, True)),
    }
    rows = [
        [name, f"{100 * np.abs(found / reference - 1).max():.2f}", f"{time:.1f}"]
        for name, (found, time) in runs.items()
    ]
    record("forward", ["", "largest error (%)", "time (s)"], rows)


SECTIONS = {"solvers": solvers, "meshes": meshes, "forward": forward}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
