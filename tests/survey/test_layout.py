import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import JOBS, from_file, grid, line, read_sequence, reading_set, site_of

from hpc_erto.survey.recognise import flat_layout


def moved(positions, degrees, origin=(512_345.678, 6_123_456.789, 312.5)):
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return positions @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) + origin


def lattice(nx, ny, dx=1.0, dy=2.0):
    return np.array([[i * dx, j * dy, 0.0] for j in range(ny) for i in range(nx)])


@given(st.floats(0, 360), st.integers(5, 20), st.integers(1, 8), st.sampled_from([0.5, 1.0, 5.0]), st.booleans())
@example(0.0078125, 5, 1, 5.0, False)  # so near the x axis that the user's own axes are kept
def test_lines_and_grids_are_recognised_at_any_angle_in_any_order(degrees, nx, ny, spacing, shuffled):
    positions = np.round(moved(lattice(nx, ny) * spacing, degrees), 3)
    layout = flat_layout(np.random.default_rng(0).permutation(positions) if shuffled else positions)
    assert layout.lattice.shape == (ny, nx)
    assert layout.spacing == spacing
    assert layout.local[layout.lattice.ravel()].tolist() == (lattice(nx, ny) * spacing).tolist()


@pytest.mark.parametrize(("job", "shape"), [(line(14), (14, 1)), (grid(7, 4), (7, 4))])
def test_utm_and_rotation_give_the_same_design(design, tmp_path, job, shape):
    local = design(job)
    far = design(job | {"electrodes": from_file(tmp_path / "e.csv", moved(lattice(*shape), 37.0))["electrodes"]})
    assert read_sequence(far["folder"])[0].tolist() == read_sequence(local["folder"])[0].tolist()
    assert np.loadtxt(far["folder"] / "electrodes.csv", delimiter=",", skiprows=1)[:, 1:] == pytest.approx(
        moved(lattice(*shape), 37.0), abs=1e-8
    )


def test_defaults_scale_with_the_layout(design):
    small = design(line(24, 0.05, design={"measurements": 250}))
    large = design(line(24, 50.0, design={"measurements": 250}))
    assert small["cells"] == large["cells"]
    assert small["candidates"] == large["candidates"]
    assert reading_set(read_sequence(small["folder"])[0]) == reading_set(read_sequence(large["folder"])[0])
    assert small["relative_resolution"] > small["conventional"]["relative_resolution"] + 0.1


def test_imperfect_grids():
    assert site_of(JOBS / "grid21x8_moved.toml").layout.lattice.shape == (8, 21)
    assert (flat_layout(np.delete(lattice(8, 4), [9, 20], axis=0)).lattice < 0).sum() == 2
    snake = lattice(8, 4).reshape(4, 8, 3)
    snake[1::2] = snake[1::2, ::-1]
    assert flat_layout(snake.reshape(-1, 3)).lattice[1].tolist() == list(range(15, 7, -1))
    assert flat_layout(np.random.default_rng(0).uniform(0, 20, (40, 3)) * [1, 1, 0]).kind == "scattered"


@pytest.mark.parametrize(
    ("sections", "order"),
    [
        ({}, 4),
        ({"electrodes": {"failed": [2]}}, 1),
        ({"electrodes": {"failed": [4]}}, 2),
        ({"target": {"boxes": [{"x": [0.0, 2.0]}]}}, 2),
        ({"model": {"cell_size": 0.7}}, 1),
        ({"candidates": {"arrays": ["pole-dipole"]}, "electrodes": {"remote_current": [3.0, -50.0, 0.0]}}, 2),
    ],
)
def test_symmetry_is_detected_not_assumed(sections, order):
    assert site_of(grid(7, 4, **sections)).space.symmetry.order == order
