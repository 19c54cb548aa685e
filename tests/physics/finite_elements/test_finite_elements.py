import meshio
import numpy as np
import pytest
import skfem
from exact_grounds import FAR_REMOTES, finite, pole_arrays, two_layers
from support import four_terms, from_file, grid, ground_of, jacobian, line, merged, response_of, running, site_of

from hpc_erto import InputError
from hpc_erto.candidates.families import shard_tasks
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.physics import halfspace
from hpc_erto.physics.finite_elements import meshing
from hpc_erto.physics.finite_elements.boundary import skfem_mesh
from hpc_erto.physics.finite_elements.integration import Integrator
from hpc_erto.physics.finite_elements.potentials import solve_potentials
from hpc_erto.physics.finite_elements.space import Space

FORCED = {"ground": {"physics": "finite-element"}}
HOLES = {"boreholes": [{"x": 0.0, "count": 5}, {"x": 4.0, "count": 5}]}
TANK = {"x": [-1.5, 6.0], "y": [-1.0, 5.5], "depth": 3.0}


def candidates(site, uniform, gradients):
    limits = site.space.limits(uniform, gradients, uniform)._replace(min_resistivity=0.0)
    return np.vstack(
        [task().arrays()[0] for task in shard_tasks(site.layout, site.space.options, limits, site.space.symmetry)]
    )


def errors(site, table, exact):
    arrays = candidates(site, *halfspace.transfer(site.layout.points))
    return np.abs(four_terms(table, arrays) / four_terms(exact, arrays) - 1)


def distances(points, others):
    return np.linalg.norm(points[:, None] - others, axis=2) + 1e-30


def two_layer_series(points, top, thickness, bottom):
    r = distances(points, points)
    reflection = (bottom - top) / (bottom + top)
    images = sum(reflection**n / np.hypot(r, 2 * n * thickness) for n in range(1, 300))
    return top / (2 * np.pi) * (1 / r + 2 * images)


@pytest.mark.long
@pytest.mark.parametrize(
    "job",
    [line(12), grid(6, 3), line(5, electrodes=HOLES), grid(5, 2, electrodes=HOLES, candidates={"set": "cross-hole"})],
    ids=["line", "grid", "holes", "holes-3d"],
)
def test_half_space_factors_errors_and_sensitivities(within, job):
    site, numerical = response_of(merged(job, FORCED))
    _, analytic = response_of(job)
    assert np.quantile(errors(site, numerical.uniform, analytic.uniform), 0.99) < 0.01
    arrays = candidates(site, analytic.uniform, analytic.gradients)
    assert len(candidates(site, numerical.uniform, numerical.gradients)) == pytest.approx(len(arrays), rel=0.02)
    rows = jacobian(ground_of(site).cells, numerical, arrays)
    exact = jacobian(ground_of(site).cells, analytic, arrays)
    misses = np.linalg.norm(rows - exact, axis=1) / np.linalg.norm(exact, axis=1)
    within("sensitivities, against the half-space", misses, 0.02)


@pytest.mark.parametrize("job", [line(16), grid(6, 3)], ids=["line", "grid"])
@pytest.mark.parametrize(("top", "bottom"), [(10.0, 100.0), (100.0, 10.0)])
def test_two_layers_match_the_series(within, job, top, bottom):
    ground = {"resistivity": bottom, "layers": [{"thickness": 1.3, "resistivity": top}]}
    site, response = response_of(merged(job, {"ground": ground}))
    misses = errors(site, response.resistances, two_layer_series(site.layout.local, top, 1.3, bottom))
    within(f"two layers under a {site.layout.kind}, against the series", misses, 0.01)


def test_error_falls_at_third_order_or_better():
    def error(refinement):
        ground = {"resistivity": 10.0, "layers": [{"thickness": 0.4, "resistivity": 100.0}], "refinement": refinement}
        site, response = response_of(line(6, ground=ground, model={"layers": 1, "first_layer": 0.4}))
        return np.sqrt(
            np.mean(errors(site, response.resistances, two_layer_series(site.layout.local, 100.0, 0.4, 10.0)) ** 2)
        )

    assert np.log2(error(1) / error(2)) > 2.8  # quadratic elements


def test_tank_matches_its_images(within):
    site, response = response_of(grid(6, 3, ground={"resistivity": 1.0, "walls": TANK}))
    points = site.layout.local
    (low, high) = ground_of(site).terrain.tank
    exact = np.zeros((len(points),) * 2)
    shifts = 2 * (high - low) * np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in (6, 7, 15))), -1).reshape(-1, 3)
    for flip in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]):
        for shift in shifts:
            # A smooth window makes the conditionally convergent lattice sum converge.
            image = (points - low) * flip + low + shift
            exact += np.exp(-((np.linalg.norm(shift) / 55) ** 4)) / (2 * np.pi * distances(points, image))
    arrays = candidates(site, response.uniform, response.gradients)
    misses = np.abs(four_terms(response.resistances, arrays) / four_terms(exact, arrays) - 1)
    within("a tank, against its images", misses, 0.01)
    assert (
        errors(site, halfspace.transfer(site.layout.points)[0], np.pad(exact, (0, 2))).max() > 0.5
    )  # the walls matter


def test_one_wall_matches_its_image(within):
    walls = {"x": [-1.0, 300.0], "y": [-300.0, 300.0], "depth": 300.0}
    site, response = response_of(line(8, ground={"resistivity": 1.0, "walls": walls}, model={"padding": 1.0}))
    points = site.layout.local
    exact = (1 / distances(points, points) + 1 / distances(points, points * [-1, 1, 1] - [2, 0, 0])) / (2 * np.pi)
    within("one wall, against its image", errors(site, response.resistances, exact), 0.01)


def hill(tmp_path, **sections):
    x = 2.0 * np.arange(14)
    return from_file(tmp_path / "hill.csv", np.column_stack([x, 0 * x, 50 + 3 * np.sin(x / 6)]), **sections)


@pytest.mark.long
@pytest.mark.parametrize("planar", [True, False])
def test_sensitivities_against_finite_differences_and_their_sum(tmp_path, planar):
    block = {"x": [2.0, 4.0], "depth": [0.5, 1.5], "resistivity": 400.0}
    job = (
        hill(tmp_path, ground={"blocks": [block]}) if planar else grid(5, 2, ground={"blocks": [block], "walls": TANK})
    )
    site, response = response_of(job)
    mesh = ground_of(site).mesh
    arrays = candidates(site, response.uniform, response.gradients)[::7]
    rows = jacobian(ground_of(site).cells, response, arrays)
    space = Space(mesh, np.full(len(mesh.sources), np.nan))
    changes = np.random.default_rng(0).choice([-1e-3, 1e-3], mesh.cells.max() + 2)
    changes[ground_of(site).cells.count :] = 0.0  # outside the model
    with running() as runtime:
        solved = [
            solve_potentials(space, np.exp(-sign * changes[mesh.cells]) / mesh.resistivities, runtime, StageStore())
            for sign in (1, -1, 0)
        ]
    up, down = (four_terms(potentials.resistances, arrays) for potentials in solved[:2])
    # Along random signs, a row that is 2 % off is within three deviations of this.
    assert (
        np.abs(np.log(up / down) / 2 - rows @ changes[: ground_of(site).cells.count])
        < 0.02e-3 * np.linalg.norm(rows, axis=1) * 3
    ).all()
    whole = np.zeros((1, len(space.nodes), len(space.nodes)))
    Integrator(space, 1 / mesh.resistivities, solved[2].secondary, np).tables([np.arange(len(mesh.elements))], whole)
    assert four_terms(whole[0], arrays) / four_terms(response.resistances, arrays) == pytest.approx(1, abs=0.02)
    assert jacobian(ground_of(site).cells, response, arrays[:, [2, 3, 0, 1]]) == pytest.approx(rows, abs=1e-9)


@pytest.mark.long
def test_topography_agrees_with_pygimli(within, tmp_path):
    ert = pytest.importorskip("pygimli.physics.ert")
    tools = pytest.importorskip("pygimli.meshtools")
    site, response = response_of(hill(tmp_path))
    arrays = candidates(site, response.uniform, response.gradients)
    data = ert.createData(elecs=site.layout.positions[:, ::2], schemeName="dd")
    data.resize(len(arrays))
    for name, column in zip("abmn", arrays.T, strict=True):
        data[name] = column.astype(float)
    data["valid"] = data["k"] = np.ones(len(arrays))
    mesh = tools.createParaMesh(data, paraDX=0.1, paraMaxCellSize=0.5, quality=34, boundary=10).createH2().createP2()
    theirs = ert.simulate(mesh, scheme=data, res=100.0, sr=False, calcOnly=True, verbose=False)
    misses = np.abs(four_terms(response.resistances, arrays) / np.array(theirs["u"]) - 1)
    within("a line over a hill, against pyGIMLi", misses, 0.02)
    assert errors(site, response.uniform, halfspace.transfer(site.layout.local * [1, 1, 0])[0]).max() > 0.05


def write_mesh(path, planar, spoil=False):
    """Two layers on a mesh whose nodes miss the electrodes."""
    outer = np.array([0.6, 1.5, 3, 6, 12, 24, 48])
    x = np.concatenate([-0.2 - outer[::-1], np.arange(-0.2, 5.3, 0.45), 5.2 + outer])
    y = np.zeros(1) if planar else np.concatenate([-0.2 - outer[::-1], np.arange(-0.2, 2.3, 0.6), 2.2 + outer])
    nodes, elements = meshing.simplices([x, y, -np.append([0, 0.4, 0.8, 1.3], 1.3 + outer)])
    if spoil:
        nodes[np.linalg.norm(nodes - [2, 0, -0.8], axis=1).argmin(), 0] += 0.7
    values = np.where(nodes[elements, 2].mean(axis=1) > -1.3, 10.0, 50.0)
    cells = [("triangle" if planar else "tetra", elements)]
    meshio.Mesh(nodes[:, [0, 2, 1]] if planar else nodes, cells, cell_data={"resistivity": [values]}).write(
        path, "gmsh22" if path.suffix == ".msh" else None
    )
    return str(path)


@pytest.mark.parametrize(("job", "name"), [(line(6), "mesh.msh"), (grid(6, 2), "mesh.vtk")])
def test_imported_mesh(tmp_path, job, name):
    site, response = response_of(
        merged(job, {"ground": {"mesh": write_mesh(tmp_path / name, "line" in job["electrodes"])}})
    )
    assert errors(site, response.resistances, two_layer_series(site.layout.local, 10.0, 1.3, 50.0)).max() < 0.01
    assert ground_of(site).cells.count < len(ground_of(site).mesh.elements) / 2


def test_resistivities_from_an_earlier_inversion(tmp_path):
    x, depth = np.meshgrid(np.arange(0.5, 12), [0.15, 0.45])
    table = np.column_stack([x.ravel(), depth.ravel(), np.where(depth.ravel() < 0.3, 10, 100)])
    np.savetxt(tmp_path / "model.csv", table, delimiter=";", header="X;Depth;Resistivity", comments="")
    site, response = response_of(line(12, ground={"resistivity_file": str(tmp_path / "model.csv")}))
    assert errors(site, response.resistances, two_layer_series(site.layout.local, 10.0, 0.3, 100.0)).max() < 0.01


@pytest.mark.long
def test_cache_is_by_content_and_survives_damage(design, tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_erto.physics.finite_elements.stored.cache_folder", lambda: tmp_path)
    job = line(8, ground={"layers": [{"thickness": 1.0, "resistivity": 10.0}]}, design={"measurements": 30})
    first = design(job)
    second = design(job, design__method="greedy", design__measurements=20)
    assert first["physics"] == "finite-element, 2.5-D"
    assert second["physics"] == "finite-element (cached), 2.5-D"
    (tables,) = tmp_path.glob("responses/*/secondary.npy")
    tables.write_bytes(tables.read_bytes()[:-8] + b"damaged!")
    again = design(job)
    assert again["physics"] == first["physics"]
    assert again["relative_resolution"] == first["relative_resolution"]
    assert design(job, ground__resistivity=50.0)["physics"] == "finite-element, 2.5-D"


def test_mirror_blocks_give_the_figures_of_the_whole_mesh(design):
    job = grid(6, 3, ground={"walls": {"x": [-1.0, 6.0], "y": [-1.0, 5.0], "depth": 3.0}})
    mirrored = design(job)
    whole = design(job, design__symmetry=False)
    assert mirrored["mirror_planes"] == 2
    assert whole["mirror_planes"] == 0
    assert mirrored["candidates"] == whole["candidates"]
    assert mirrored["mean_resolution_comprehensive"] == pytest.approx(whole["mean_resolution_comprehensive"], abs=1e-4)
    assert site_of(grid(6, 3, ground={"walls": TANK})).space.symmetry.order == 1


def test_bad_ground_names_its_cause_and_key(tmp_path):
    slope = np.column_stack([np.arange(8.0), np.zeros(8), -0.2 * np.arange(8)])
    cases = {
        "buried or lie on a slope.*electrodes.buried": from_file(tmp_path / "slope.csv", slope),
        "electrode 1 is 0.5 m above the ground.*ground.surface": from_file(
            tmp_path / "a.csv", slope, ground={"surface": -0.5}
        ),
        "electrode 8 is outside the tank.*ground.walls": line(8, ground={"walls": TANK}),
        "is outside the mesh.*ground.mesh": line(6, 20.0, ground={"mesh": write_mesh(tmp_path / "a.vtk", True)}),
        "is inverted.*ground.mesh": line(6, ground={"mesh": write_mesh(tmp_path / "b.vtk", True, spoil=True)}),
        r"ground.layers\[1\].resistivity = 0": line(ground={"layers": [{"thickness": 1.0, "resistivity": 0.0}]}),
        "a mesh of .* elements needs.*ground.refinement": grid(
            ground={"walls": TANK | {"x": [-1.0, 7.0], "y": [-1.0, 7.0]}, "refinement": 16}
        ),
        "cannot model the ground's walls": line(4, ground={"walls": TANK, "physics": "half-space"}),
    }
    for message, job in cases.items():
        with pytest.raises(InputError, match=message):
            site_of(job)
    assert ground_of(site_of(from_file(tmp_path / "slope.csv", slope, electrodes={"buried": True}))).mesh is None
    assert ground_of(site_of(from_file(tmp_path / "slope.csv", slope, electrodes={"buried": False}))).mesh is not None


@pytest.mark.parametrize("job", [line(10), pytest.param(grid(4, 2), marks=pytest.mark.long)], ids=["line", "grid"])
def test_a_thin_crust_over_a_conductor(job, within):
    """Its base passes so close under the electrodes that the usual quadrature would err by a third."""
    site, response = response_of(
        job | {"ground": {"resistivity": 0.1, "layers": [{"thickness": 0.04, "resistivity": 1.0}]}}
    )
    found = errors(site, response.resistances, two_layer_series(site.layout.local, 1.0, 0.04, 0.1))
    within(f"a thin crust under a {site.layout.kind}, against the series", found, 0.02)


@pytest.mark.long
@pytest.mark.parametrize("placed", [True, False], ids=["placed", "at infinity"])
@pytest.mark.parametrize("job", [line(12), grid(5, 3)], ids=["line", "grid"])
def test_pole_arrays_over_a_conductive_cover(job, placed, within):
    ground = {"resistivity": 10.0, "layers": [{"thickness": 1.6, "resistivity": 1.0}]}
    keys = {"electrodes": FAR_REMOTES} if placed else {"candidates": {"arrays": ["pole-pole"]}}
    site, response = response_of(merged(job, keys | {"ground": ground}))
    arrays = pole_arrays(site.layout.count)
    exact = two_layers(finite(site.layout.points), 1.6, 10.0)
    errors = np.abs(four_terms(response.resistances, arrays) / four_terms(exact, arrays) - 1)
    within("pole arrays over a conductive cover, against the series", errors, 0.01)


def test_faces_and_edges_are_numbered_as_scikit_fem_numbers_them():
    theirs = skfem.MeshTet().refined(2)
    ours = skfem_mesh(theirs.p.T, theirs.t.T)
    for name in ("facets", "t2f", "f2t", "edges", "t2e"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
