"""Four-electrode data from pole-pole readings."""

from itertools import combinations

import numpy as np
import pytest
from support import four_terms, grid, site_of

from hpc_erto import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.run import superposing


@pytest.fixture
def pole_pole(tmp_path):
    """Data over uneven ground, with remotes near enough to matter and without the pair 2, 9."""
    positions = site_of(grid(6, 3)).layout.positions
    random = np.random.default_rng(0)
    direct = (
        (1 + 0.002 * random.random((18, 18)))
        * 50
        / (2 * np.pi * (np.linalg.norm(positions[:, None] - positions, axis=2) + np.eye(18)))
    )
    direct = (direct + direct.T) / 2
    remote = 0.1 * random.random(18)
    rows = [
        f"{a + 1} 0 {m + 1} 0 {direct[a, m] - remote[a] - remote[m]:.17g} 0.1"
        for a, m in combinations(range(18), 2)
        if (a, m) != (1, 8)
    ]
    head = ["18", "# x y z", *(" ".join(map(str, point)) for point in positions), str(len(rows)), "# a b m n r err/%"]
    (tmp_path / "poles.ohm").write_text("\n".join(head + rows))
    return tmp_path / "poles.ohm", direct, direct - remote - remote[:, None]


@pytest.mark.long
def test_superposed_data_equal_direct_ones(design, tmp_path, pole_pole):
    path, direct, measured = pole_pole
    job = grid(6, 3) | {"electrodes": {"file": str(path)}}
    limited = design(job, candidates__measured_pairs=str(path))
    figures = superposing.superpose_file(
        path, str(limited["folder"]), tmp_path / "out.csv", superposing.SuperposeOptions("csv")
    )
    assert figures["lost_to_missing_pairs"] == 0
    a, b, m, n, r, k, rhoa, error, by_sum, _ = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1).T
    a, b, m, n = arrays = np.array([a, b, m, n], int) - 1
    assert r == pytest.approx(four_terms(direct, arrays.T), rel=1e-10)
    assert rhoa == pytest.approx(k * r)
    assert by_sum == pytest.approx(0.004)
    assert error == pytest.approx(
        1e-3 * np.linalg.norm([measured[a, m], measured[a, n], measured[b, m], measured[b, n]], axis=0) / np.abs(r)
    )


@pytest.mark.parametrize("sequence", ["dipole-dipole", "random-beta"])
def test_superposition_accounts_for_every_array(tmp_path, pole_pole, sequence):
    options = superposing.SuperposeOptions(max_error=0.01)
    figures = superposing.superpose_file(pole_pole[0], sequence, tmp_path / "out.ohm", options)
    assert (
        figures["readings"] + sum(value for key, value in figures.items() if key.startswith("lost"))
        == figures["arrays"]
    )
    assert figures["lost_to_error"] > 0
    assert (figures["lost_to_missing_pairs"] > 0) == (sequence == "random-beta")
    assert read_survey(tmp_path / "out.ohm").values["err"].max() <= 0.01
    assert pytest.importorskip("pygimli.physics.ert").load(str(tmp_path / "out.ohm")).size() == figures["readings"]
    with pytest.raises(InputError, match="holds no pole-pole readings"):
        superposing.superpose_file(tmp_path / "out.ohm", sequence, tmp_path / "again.ohm", options)
