from itertools import combinations

import numpy as np
import pytest
from support import JOBS, four_terms, from_file, grid, line, merged, reading_set, site_of

import hpc_erto
from hpc_erto.candidates.families import membership, shard_tasks
from hpc_erto.candidates.sampling import ArraySampler, estimated_count
from hpc_erto.compute.mpi.ranks import Ranks
from hpc_erto.physics.halfspace import transfer
from hpc_erto.survey.arrays import ALPHA, BETA, GAMMA, is_symmetric, kinds, median_depths


def listed(job, overrides=None):
    site = site_of(job, overrides)
    uniform, gradients = transfer(site.layout.points)
    tasks = shard_tasks(
        site.layout, site.space.options, site.space.limits(uniform, gradients, uniform), site.space.symmetry
    )
    return site, site.space.symmetry.expand(np.vstack([task().arrays()[0] for task in tasks]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "count"),
    [("line30", 51_283), ("line48", 375_675), ("line60", 854_224), ("placement", 70_555), ("grid21x8", 535_347),
     ("grid21x8_complete", 89_867_974)],
)  # fmt: skip
def test_published_counts(name, count):
    assert hpc_erto.plan(JOBS / f"{name}.toml")["candidates"] == count


def test_symmetric_arrays_of_qu_et_al():
    site, arrays = listed(JOBS / "line48.toml")
    assert is_symmetric(arrays, site.layout.points).sum() == 15_249


def brute_force(points, max_factor, max_error):
    """Every pairing, with the error of K from finite differences."""
    fours = np.array(list(combinations(range(len(points)), 4)))
    arrays = np.vstack([fours[:, order] for order in ([0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2])])

    def resistance(places):
        pairs = [(0, 2, 1), (0, 3, -1), (1, 2, -1), (1, 3, 1)]
        return sum(
            sign / (4 * np.pi * np.linalg.norm(places[:, i] - places[:, j] * flip, axis=1))
            for i, j, sign in pairs
            for flip in ([1, 1, 1], [1, 1, -1])
        )

    steps = 1e-6 * np.eye(12).reshape(12, 4, 3)
    slopes = [(resistance(points[arrays] + step) - resistance(points[arrays] - step)) / 2e-6 for step in steps]
    sizes = np.abs(resistance(points[arrays]))
    return arrays[(sizes * max_factor >= 1) & (np.linalg.norm(slopes, axis=0) <= max_error * sizes)]


@pytest.mark.parametrize("layout", ["odd grid", "even grid", "scattered", "holes"])
def test_complete_set_is_every_array_within_the_limits(layout, tmp_path):
    options = {"set": "complete", "max_geometric_factor": 301.0, "max_geometric_error": 3.1}
    holes = {"boreholes": [{"x": 0.5, "y": 2.0, "count": 4}, {"x": 2.5, "y": 2.0, "count": 4}]}
    job = {
        "odd grid": grid(5, 3, candidates=options),
        "even grid": grid(4, 4, candidates=options),
        "scattered": from_file(
            tmp_path / "e.csv", np.random.default_rng(1).uniform(0, 6, (12, 3)) * [1, 1, 0], candidates=options
        ),
        "holes": line(4, electrodes=holes, candidates=options),
    }[layout]
    site, arrays = listed(job)
    assert reading_set(arrays) == reading_set(brute_force(site.layout.local, 301.0, 3.1))


def test_complete_set_without_gamma_is_the_inline_set_on_a_line():
    inline = listed(line(70))[1]
    assert len(listed(line(70, candidates={"set": "complete", "gamma": False}))[1]) == len(inline)
    assert reading_set(listed(line(candidates={"set": "complete", "gamma": False}))[1]) == reading_set(
        listed(line())[1]
    )


def test_families_nest_and_hold_no_array_twice():
    sets = [
        listed(grid(6, 5, candidates={"set": name}))[1] for name in ("inline", "restricted", "extended", "complete")
    ]
    keys = [{str(reading) for reading in reading_set(arrays)} for arrays in sets]
    assert list(map(len, keys)) == list(map(len, sets))
    assert keys[0] < keys[1] < keys[2] < keys[3]
    assert len(listed(grid(6, 5, candidates={"set": "extended"}, design={"symmetry": False}))[1]) == len(sets[2])


def test_reach_limits():
    site, arrays = listed(grid(5, 4, candidates={"set": "complete", "reach_lines": 2}))
    assert np.ptp(site.layout.local[arrays, 1], axis=1).max() == 2.0
    site, arrays = listed(line(20, candidates={"reach": 7.0}))
    assert np.ptp(site.layout.local[arrays, 0], axis=1).max() == 7.0


def test_cross_hole_arrays_use_at_most_two_strings():
    holes = [{"x": x, "count": 5} for x in (0.0, 3.0, 6.0)]
    _, arrays = listed(line(7, electrodes={"boreholes": holes}))
    strings = {tuple(sorted(set(row))) for row in np.where(arrays < 7, 0, (arrays - 2) // 5).tolist()}
    assert strings == {(0,), (1,), (2,), (3,), *combinations(range(4), 2)}


def test_pole_arrays():
    wide = {"max_geometric_factor": 1e6, "max_geometric_error": float("inf")}
    assert len(listed(line(8, candidates=wide | {"arrays": ["pole-pole"]}))[1]) == 28
    site, arrays = listed(line(8, candidates=wide | {"arrays": ["pole-dipole"]}))
    assert len(arrays) == 8 * 21 - 12  # without those that have A midway between M and N
    assert np.abs(four_terms(transfer(site.layout.points)[0], arrays)).min() > 0


def test_kinds_and_median_depths_of_textbook_arrays():
    points = np.column_stack([np.arange(9.0), np.zeros((9, 2))])
    arrays = np.array([[0, 3, 1, 2], [1, 0, 2, 3], [0, 2, 1, 3], [1, 0, 7, 8]])
    assert kinds(arrays, points).tolist() == [ALPHA, BETA, GAMMA, BETA]
    assert median_depths(arrays[[0, 1, 3]], points) == pytest.approx([0.519, 0.416, 1.730], abs=1e-3)  # Edwards 1977


HOLES = {"boreholes": [{"x": 0.5 + 2 * n, "count": 3} for n in range(3)]}


@pytest.mark.parametrize(
    "job",
    [*(grid(5, 4, candidates={"set": name}) for name in ("inline", "restricted", "extended", "complete")),
     line(12, candidates={"set": "complete", "gamma": False, "reach": 8.0}), line(5, electrodes=HOLES),
     line(9, candidates={"arrays": ["pole-dipole", "pole-pole"]}, electrodes={"failed": [3]})],
)  # fmt: skip
def test_a_streamed_set_is_the_listed_one(job):
    site, arrays = listed(merged(job, {"design": {"symmetry": False}}))
    uniform, gradients = transfer(site.layout.points)
    members = membership(site.layout, site.space.options, site.space.limits(uniform, gradients, uniform))
    assert reading_set(members.among(np.arange(site.layout.count + 2))) == reading_set(arrays)
    with Ranks().working() as ranks:
        count = estimated_count(ranks, ArraySampler.of(site.layout.points, site.space.near), members, 8)
    assert count == pytest.approx(len(arrays), rel=0.03)
