import numpy as np
import pytest
from support import JOBS, four_terms, from_file, grid, ground_of, jacobian, line, response_of, site_of, table_of

from hpc_erto.physics import halfspace
from hpc_erto.physics.cells import Cells

LINE = JOBS / "line30.toml"
GRID = JOBS / "grid21x8.toml"


@pytest.mark.parametrize(
    ("job", "array", "point", "expected"),
    [
        (LINE, [13, 16, 14, 15], [14.5, 0, 0.1], 0.41996),
        (LINE, [13, 16, 14, 15], [13.5, 0, 0.1], -0.20490),
        (LINE, [13, 16, 14, 15], [14.5, 0, 1.1], 0.02392),
        (LINE, [14, 13, 17, 18], [15.5, 0, 0.1], -0.09820),
        (GRID, [72, 75, 73, 74], [10.5, 6.5, 0.1], 0.25302),
        (GRID, [73, 72, 96, 97], [10.5, 6.5, 0.1], -0.45437),
        (GRID, [73, 72, 96, 97], [11.5, 6.5, 0.7], 0.00420),
    ],
)
def test_reference_values(job, array, point, expected):
    site = site_of(job)
    response = halfspace.half_space(site.layout.points, ground_of(site).cells, 100.0)
    table = table_of(response, ground_of(site).cells.containing(np.array([point]))[0])
    assert four_terms(table, [array]) / four_terms(response.resistances, [array]) == pytest.approx(
        expected, rel=1e-3, abs=1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("depth", [0.0, 0.7])
@pytest.mark.parametrize("shift", [0.0, 1e-7, 1e-3, 0.31, 0.5])
def test_layers_match_their_closed_form_wherever_electrodes_lie(planar, depth, shift):
    """The part of u from below a depth z is known, and all the cells together give u itself."""
    outer = np.geomspace(1, 4000, 9)
    x = np.concatenate([-outer[::-1], np.arange(6.0), 5 + outer])
    y = np.array([-np.inf, np.inf]) if planar else np.concatenate([-outer[::-1], [0], outer])
    edges = np.concatenate([[0, 0.4], outer])
    cells = Cells(x, y, edges, np.arange((len(x) - 1) * (len(y) - 1) * (len(edges) - 1)))
    points = np.array([[0, 0, 0], [1, 0, -depth], [3, 0, 0], [4, 0, -depth]]) + shift * np.array([1, not planar, 0])
    response = halfspace.half_space(points, cells, 1.0)
    array = [[0, 1, 2, 3]]
    row = cells.on_grid([four_terms(table_of(response, cell), array)[0] for cell in range(cells.count)])
    resistance = four_terms(response.resistances, array)[0]
    assert row.sum() == pytest.approx(resistance, rel=2e-4)
    if not depth:
        below = 1 / (2 * np.pi * np.hypot(points[:, None, 0] - points[:, 0], 2 * 0.4))
        assert row[1:].sum() == pytest.approx(four_terms(below, array)[0], rel=2e-4)


def test_buried_gradients_are_derivatives_in_all_three_directions():
    points = np.array([[0, 0, -2.0], [3, 1, -5.0], [1, -2, -0.5], [4, 0, 0]])
    gradients = halfspace.transfer(points)[1]
    for axis in range(3):
        step = np.zeros((4, 3))
        step[0, axis] = 1e-6
        slope = (halfspace.transfer(points + step)[0] - halfspace.transfer(points - step)[0]) / 2e-6
        assert gradients[0, 1:, axis] == pytest.approx(slope[0, 1:], abs=1e-9)


def test_a_distant_remote_acts_like_one_at_infinity():
    poles = {"arrays": ["pole-dipole"]}
    rows = [
        jacobian(ground_of(site).cells, response, [[2, 8, 4, 5]])
        for remote in ({}, {"remote_current": [-1e5, 0.0, 0.0]}, {"remote_current": [-3.0, 2.0, 0.0]})
        for site, response in [response_of(line(8, candidates=poles, electrodes=remote))]
    ]
    assert rows[1] == pytest.approx(rows[0], abs=1e-6)
    assert np.abs(rows[2] - rows[0]).max() > 1e-3


def test_exported_factors_come_from_the_given_coordinates(design, tmp_path):
    positions = np.round(np.outer(np.arange(12), [0.83147, 0.55557, 0]) + np.array([512345.678, 6123456.789, 40]), 3)
    table = np.loadtxt(
        design(from_file(tmp_path / "e.csv", positions))["folder"] / "sequence.csv", delimiter=",", skiprows=1
    )
    inverse = 1 / (np.linalg.norm(positions[:, None] - positions, axis=2) + np.eye(12))
    assert table[:, 4] == pytest.approx(2 * np.pi / four_terms(inverse, table[:, :4].astype(int) - 1), rel=1e-6)


@pytest.mark.parametrize("job", [line(20), grid(9, 4, model={"padding": 2.5}), grid(6, 4, model={"cell_size": 0.5})])
def test_shifted_copies_are_the_cells_own_tables(job, monkeypatch):
    site, shared = response_of(job)
    with monkeypatch.context() as patch:
        patch.setattr("hpc_erto.physics.shifted._MOST_IMAGINED", 0)
        own = response_of(job)[1]
    tables = [(table_of(shared, cell), table_of(own, cell)) for cell in range(0, ground_of(site).cells.count, 7)]
    errors = [np.abs(np.triu(one - other, 1)).max() / np.abs(np.triu(other, 1)).max() for one, other in tables]
    assert 0 < max(errors) < 2e-4
