from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EVERY_SWITCH, JOBS, four_terms, grid, line, read_sequence, reading_set, sequence_of, site_of

import hpc_erto
from hpc_erto.field.instruments import ChannelRules, rules_for
from hpc_erto.field.noise import fit_noise
from hpc_erto.field.ordering import breaches, order_commands
from hpc_erto.field.packing import _least_without_reciprocity, pack
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import read_result

READINGS = st.lists(st.permutations(range(1, 9)).map(lambda order: order[:4]), min_size=1, max_size=80).map(np.array)


@given(READINGS, st.sampled_from(EVERY_SWITCH))
def test_packing_keeps_the_readings_and_the_rules(numbers, rules):
    table = np.random.default_rng(0).random((9, 9))
    packed = pack(sequence_of(numbers, r=four_terms(table + table.T, numbers), row=np.arange(len(numbers))), rules)
    assert sorted(packed.values["row"]) == list(range(len(numbers)))
    assert four_terms(table + table.T, packed.numbers) == pytest.approx(packed.values["r"])
    for rows in packed.command_rows:
        command = packed.numbers[rows].tolist()
        assert len({tuple(reading[:2]) for reading in command}) == 1
        idle = sum(one[3] != other[2] for one, other in pairwise(command)) if rules.chained else 0
        assert len(command) + idle <= rules.channels
        assert idle == 0 or rules.gaps
        assert len({electrode for reading in command for electrode in reading[2:]}) <= (rules.switched or 99)


ONE_DIPOLE = st.lists(st.permutations([0, *range(3, 9)]).map(lambda order: [1, 2, *order[:2]]), min_size=1, max_size=20)


@given(READINGS | ONE_DIPOLE.map(np.array), st.sampled_from(EVERY_SWITCH))
def test_no_packing_without_reciprocity_goes_below_its_bound(numbers, rules):
    sequence = sequence_of(numbers)
    assert _least_without_reciprocity(sequence, rules) <= pack(sequence, rules, reciprocity=False).injections


def test_dipoles_that_share_no_electrode_need_a_chain_each():
    sequence = sequence_of(np.array([[1, 2, 3, 4], [1, 2, 5, 6], [1, 2, 7, 8]]))
    assert _least_without_reciprocity(sequence, ChannelRules(10)) == 3
    assert _least_without_reciprocity(sequence, ChannelRules(10, gaps=True)) == 1


def dipole_dipole(count, separations):
    return np.array(
        [[a + 1, a, a + n + 1, a + n + 2] for n in range(1, separations + 1) for a in range(1, count - n - 1)]
    )


def test_a_scrambled_dipole_dipole_survey_packs_back():
    numbers = np.random.default_rng(0).permutation(dipole_dipole(48, 8))
    numbers[::2] = numbers[::2, [3, 2, 0, 1]]
    assert pack(sequence_of(numbers), ChannelRules(8)).injections <= 47


def early_uses(numbers, commands, gap):
    """Commands that measure on an electrode too soon, counted the slow way."""
    last = {}
    early = set()
    for (a, b, m, n), command in zip(numbers.tolist(), commands.tolist(), strict=True):
        if any(command - last.get(electrode, -99) <= gap for electrode in (m, n) if electrode):
            early.add(command)
        last[a] = last[b] = command
    return len(early)


@given(READINGS)
def test_ordering_keeps_commands_whole_and_counts_exceptions_honestly(numbers):
    def commands_of(sequence):
        return sorted(sequence.numbers[rows].tolist() for rows in sequence.command_rows)

    packed = pack(sequence_of(numbers), ChannelRules(3))
    ordered = order_commands(packed, 3)
    assert commands_of(ordered) == commands_of(packed)
    assert breaches(ordered, 3) == early_uses(ordered.numbers, ordered.commands, 3)


@pytest.mark.long
def test_multichannel_design_beats_dipole_dipole_and_a_packed_design(design, tmp_path):
    job = JOBS / "line48_multichannel.toml"
    usual = dipole_dipole(48, 8)
    summary = design(job)
    np.savetxt(tmp_path / "usual.txt", usual, "%d")
    assert summary["injections"] == len(np.unique(usual[:, 0])) == 45
    assert summary["channel_use"] >= 0.9
    assert summary["relative_resolution"] > hpc_erto.evaluate(job, tmp_path / "usual.txt")["relative_resolution"] + 0.1
    single = design(job, design__measurements=360)
    packed = pack(sequence_of(read_sequence(single["folder"])[0]), rules_for({"model": "supersting"}))
    np.savetxt(tmp_path / "packed.txt", packed.taking_commands(packed.sizes.argsort(kind="stable")[-45:]).numbers, "%d")
    assert summary["relative_resolution"] > hpc_erto.evaluate(job, tmp_path / "packed.txt")["relative_resolution"]
    exported = read_survey(summary["folder"] / "exports/supersting.cmd")
    assert exported.commands.max() == 44
    assert reading_set(exported.numbers) == reading_set(read_sequence(summary["folder"])[0])
    assert summary["polarisation_exceptions"] == early_uses(exported.numbers, exported.commands, 3) == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "arrays"), [("abem", "four-electrode"), ("syscal", "pole-dipole"), ("supersting", "pole-pole")]
)
def test_commands_for_other_instruments_and_arrays(design, model, arrays):
    summary = design(
        line(24, instrument={"model": model}, candidates={"arrays": [arrays]}) | {"design": {"injections": 10}}
    )
    assert summary["injections"] == 10
    assert summary["channel_use"] > 0.9


def test_reciprocals_add_time_but_no_resolution(design):
    plain = design(line(24))
    checked = design(line(24, instrument={"reciprocals": 0.25, "seconds_per_injection": 2.0}))
    numbers = read_sequence(checked["folder"])[0]
    directed = [(frozenset(row[:2]), frozenset(row[2:])) for row in numbers.tolist()]
    assert sum((potential, current) in directed for current, potential in directed) == 50
    assert checked["measurements"] == 100
    assert checked["readings"] == 125
    assert checked["survey_seconds"] == 250
    assert hpc_erto.evaluate(line(24), checked["folder"])["relative_resolution"] == pytest.approx(
        plain["relative_resolution"]
    )
    assert early_uses(numbers, read_result(checked["folder"]).sequence.commands, 3) == 0


@pytest.mark.long
@pytest.mark.parametrize(("job", "step", "count"), [(line(), [4, 0, 0], 24), (grid(7, 3), [0, 2, 0], 35)])
def test_roll_along(design, job, step, count):
    folder = design(job | {"roll_along": {"positions": 3, "shift": 4 if step[0] else 1}})["folder"]
    first = read_sequence(folder)[0]
    rolled = np.loadtxt(folder / "roll_along_sequence.csv", int, delimiter=",", skiprows=1)
    places = read_survey(folder / "roll_along_electrodes.csv").positions
    assert len(places) == count
    number = {tuple(place): n for n, place in enumerate(places.tolist(), 1)}
    wanted = [[number[tuple(places[e - 1] + k * np.array(step))] for e in row] for k in range(3) for row in first]
    assert sorted(map(str, reading_set(rolled[:, :4]))) == sorted(set(map(str, reading_set(wanted))))


def test_few_reciprocals_of_very_different_sizes_give_the_noise_without_bias():
    random = np.random.default_rng(0)
    numbers = np.array(list(combinations(range(1, 17), 4)))[:100]
    sequence = sequence_of(np.vstack([numbers, numbers[:, [2, 3, 0, 1]]]))
    true = np.tile(np.logspace(-2, 2, len(numbers)), 2)
    fits = [fit_noise(sequence, true * random.normal(1, 0.05, len(true)), "") for _ in range(200)]
    assert np.mean([fit.relative(1.0) for fit in fits]) == pytest.approx(0.05, rel=0.08)


def test_noise_is_fitted_from_reciprocals(tmp_path):
    random = np.random.default_rng(0)
    numbers = np.array(list(combinations(range(1, 17), 4)))
    true = np.tile(10 ** random.uniform(-2, 2, len(numbers)), 2)
    noisy = true + (0.002 + 0.03 * true) * random.standard_normal(len(true))
    noisy[::50] *= 5
    table = np.column_stack([np.vstack([numbers, numbers[:, [3, 2, 0, 1]]]), noisy * np.repeat([1, -1], len(numbers))])
    np.savetxt(tmp_path / "data.csv", table, "%g", ",", header="a,b,m,n,r", comments="")
    noise = site_of(line() | {"noise": {"file": str(tmp_path / "data.csv")}}).scenarios[0].noise.model
    assert noise.a == pytest.approx(0.002, rel=0.2)
    assert noise.b == pytest.approx(0.03, rel=0.2)
