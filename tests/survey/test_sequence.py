"""A sequence keeps its commands, its reciprocals and its remotes, in memory and through every file."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EVERY_SWITCH, four_terms, line, read_sequence, reading_set, run, sequence_of, site_of, write_job

import hpc_erto
from hpc_erto.field.instruments import rules_for
from hpc_erto.field.packing import in_given_order, pack
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.exports.writing import write_survey
from hpc_erto.formats.registry import WRITERS, read_survey
from hpc_erto.formats.result import read_result
from hpc_erto.formats.survey_file import SurveyFile, counting_labels
from hpc_erto.survey.sequence import Sequence

CURRENT = {"remote_current": [-30.0, 0.0, 0.0]}
POTENTIAL = {"remote_potential": [50.0, 0.0, 0.0]}
FIGURES = ["measurements", "readings", "injections", "survey_seconds", "electrodes_used", "beyond_factor_limit"]
FIGURES += ["mean_resolution", "relative_resolution", "expected_error", "median_geometric_factor"]
READINGS = st.lists(st.permutations(range(1, 8)).map(lambda order: order[:4]), min_size=1, max_size=60).map(np.array)


def job_with(budget, arrays="four-electrode", electrodes=None, **instrument):
    job = line(electrodes=electrodes or {}, candidates={"arrays": [arrays]}, instrument=instrument)
    return job | {"design": budget}


def assert_reads_back(job, summary, path):
    found = hpc_erto.evaluate(job, path)
    for key in FIGURES:
        assert found[key] == pytest.approx(summary[key], rel=1e-9), f"{key} of {path.name}"


@given(READINGS, st.sampled_from([(), (1,), (3,), (1, 3)]), st.tuples(st.booleans(), st.booleans()))
def test_numbers_survive_and_reciprocals_share_their_normals_keys(numbers, remotes, placed):
    numbers[:, list(remotes)] = 0
    both = np.vstack([numbers, numbers[:, [2, 3, 0, 1]]])
    sequence = Sequence.from_numbers(both, 7, np.array(placed))
    assert sequence.numbers.tolist() == both.tolist()
    assert sequence.keys[: len(numbers)].tolist() == sequence.keys[len(numbers) :].tolist()
    assert reading_set(sequence.without_repeats().numbers) == sorted(map(json.loads, set(map(str, reading_set(both)))))


def test_a_lone_dipole_pole_reading_uses_the_potential_remote():
    sequence = Sequence.from_numbers(np.array([[1, 2, 5, 0], [3, 0, 1, 2], [2, 1, 3, 0]]), 7, np.ones(2, bool))
    assert sequence.arrays.tolist() == [[0, 1, 4, 8], [2, 7, 0, 1], [1, 0, 2, 7]]
    assert sequence.normals.tolist() == [0, 1, 1]


def test_the_normals_are_the_readings_that_fill_fewer_commands():
    numbers = [[3, 4, 1, 2], [4, 5, 1, 2], [1, 2, 3, 4], [1, 2, 4, 5]]
    assert replace(sequence_of(numbers), commands=np.array([0, 1, 2, 2])).normals.tolist() == [2, 3, 2, 3]


@given(READINGS, st.sampled_from(EVERY_SWITCH), st.integers(0, 99))
def test_the_order_of_rows_shows_packed_commands_in_any_polarity(numbers, rules, seed):
    packed = pack(sequence_of(numbers), rules)
    turned = np.random.default_rng(seed).random((len(packed), 1)) < 0.5
    written = np.where(turned, packed.numbers[:, [0, 1, 3, 2]], packed.numbers)
    assert in_given_order(sequence_of(written), rules).injections <= packed.injections


def test_a_reciprocal_through_a_placed_remote_has_its_normals_factor(design, caplog):
    job = job_with({"measurements": 60}, "pole-dipole", CURRENT, reciprocals=1.0)
    summary = design(job)
    numbers, factors = read_sequence(summary["folder"])
    x = np.append(-30.0, np.arange(16.0))
    with np.errstate(divide="ignore"):
        assert factors == pytest.approx(2 * np.pi / four_terms(1 / np.abs(x[:, None] - x), numbers), rel=1e-9)
    assert summary["readings"] == 2 * summary["measurements"] == 120
    assert "use a placed remote in the other role" in caplog.text
    assert_reads_back(job, summary, summary["folder"])


def test_a_command_keeps_one_current_pair_against_a_remote(design):
    job = job_with({"injections": 10}, "pole-dipole", model="prime", reciprocals=1.0)
    summary = design(job, output__formats=["csv"])
    numbers, factors = read_sequence(summary["folder"])
    for rows in read_result(summary["folder"]).sequence.command_rows:
        assert len(np.unique(numbers[rows, :2], axis=0)) == 1
    assert factors.min() > 0
    assert_reads_back(job, summary, summary["folder"])
    assert_reads_back(job, summary, summary["folder"] / "exports/csv.csv")


def test_a_superstings_idle_links_are_read_back(design):
    summary = design(job := job_with({"measurements": 100}, model="supersting"))
    sequence = read_result(summary["folder"]).sequence
    assert any(len(np.unique(sequence.arrays[rows, 2:])) > len(rows) + 1 for rows in sequence.command_rows)
    assert_reads_back(job, summary, summary["folder"])


@pytest.mark.parametrize("electrodes", [{}, CURRENT | POTENTIAL], ids=["at infinity", "placed"])
def test_pole_pole_reciprocals_give_the_noise(tmp_path, electrodes):
    pairs = np.column_stack(np.triu_indices(16, 1)) + 1
    numbers = np.insert(np.vstack([pairs, pairs[:, ::-1]]), [1, 2], 0, axis=1)
    values = 16 / np.abs(numbers[:, 0] - numbers[:, 2]) * np.random.default_rng(0).normal(1, 0.05, len(numbers))
    np.savetxt(
        data := tmp_path / "d.csv", np.column_stack([numbers, values]), "%g", ",", header="a,b,m,n,r", comments=""
    )
    job = job_with({"measurements": 50}, "pole-pole", electrodes)
    fitted = site_of(job | {"noise": {"file": str(data)}}).scenarios[0].noise.model
    assert fitted.b + fitted.a / np.median(values) == pytest.approx(0.05, rel=0.25)
    health = json.loads(run("health", write_job(tmp_path / "job.toml", job), data, "--json").stdout)
    assert health["noise"] == pytest.approx(fitted._asdict())


def test_a_file_whose_remotes_keep_their_terminals_is_exported_as_it_was_measured(tmp_path):
    points = [f"{x} 0 0" for x in (*range(8), -200, 300)]
    rows = [f"{a} 9 {m} 10 1.5" for a in range(1, 9) for m in range(1, 9) if a != m]
    (tmp_path / "in.ohm").write_text("\n".join(["10", "# x y z", *points, str(len(rows)), "# a b m n r", *rows]))
    export(tmp_path / "in.ohm", "unified", tmp_path / "out.ohm", ExportOptions())
    written = np.loadtxt(tmp_path / "out.ohm", skiprows=14, max_rows=len(rows))
    assert written.tolist() == np.loadtxt(rows).tolist()


@pytest.mark.parametrize("name", ["res2dinv", "res3dinv"])
def test_resistances_keep_their_signs_through_a_format_without_a_remote_n(tmp_path, name):
    numbers = np.array([[1, 0, 3, 4], [3, 4, 1, 0], [4, 3, 6, 0], [3, 4, 0, 2], [5, 0, 2, 4], [6, 0, 2, 1]])
    positions = np.outer(np.arange(6), [1.0, 0, 0])
    table = np.pad(np.random.default_rng(0).random((6, 6)), (1, 0))
    survey = SurveyFile(counting_labels(6), numbers, positions, {"r": four_terms(table + table.T, numbers)})
    write_survey(tmp_path / "out.dat", name, survey)
    found = read_survey(tmp_path / "out.dat")
    assert np.sort(found.numbers[:, :2]).tolist() == np.sort(numbers[:, :2]).tolist()
    assert found.values["r"] == pytest.approx(four_terms(table + table.T, found.numbers))


def combinations(count):
    """Seeded jobs that mix budgets, instruments, kinds of array, remotes and reciprocals."""
    random = np.random.default_rng(0)

    def any_of(*choices):
        return choices[random.integers(len(choices))]

    for _ in range(count):
        instrument = any_of(
            {}, {"channels": 4}, *({"model": name} for name in ("syscal", "supersting", "abem", "prime"))
        )
        instrument |= {"reciprocals": any_of(0.0, 0.3, 1.0), "polarisation_gap": any_of(0, 3)}
        budget = any_of({"measurements": 70}, {"injections": 9}, {"minutes": 4.0})
        kinds = any_of(
            ["four-electrode"], ["pole-dipole"], ["pole-pole"], ["four-electrode", "pole-dipole", "pole-pole"]
        )
        remotes = any_of({}, {}, CURRENT, CURRENT | POTENTIAL, {"remote_current": [7.5, 40.0, 0.0]})
        yield line(20, electrodes=remotes, candidates={"arrays": kinds}, instrument=instrument) | {"design": budget}


def check_every_way_back(job, folder):
    summary = hpc_erto.design(job, folder)
    rules = site_of(job).procedure.rules
    assert_reads_back(job, summary, folder)
    for name, writer in WRITERS.items():
        try:
            written = export(folder, name, folder / name, ExportOptions())
        except hpc_erto.InputError as error:
            assert re.search("cannot mix|no remote electrodes", str(error))
            continue
        if written.get("injections", summary["injections"]) == summary["injections"]:
            assert_reads_back(job, summary, folder / name)
        else:  # another instrument cannot run these commands, so they were packed anew for it
            assert rules_for({"model": writer.instrument}) != rules
            found = hpc_erto.evaluate(job, folder / name)
            assert found["readings"] == summary["readings"]
            assert found["relative_resolution"] == pytest.approx(summary["relative_resolution"], rel=1e-9)
    again = hpc_erto.design(job, folder / "again", overrides={"design.base.file": str(folder / "sequence.csv")})
    assert again["relative_resolution"] >= summary["relative_resolution"] - 1e-9
    kept = reading_set(read_sequence(folder / "again")[0])
    assert all(reading in kept for reading in reading_set(read_sequence(folder)[0]))


@pytest.mark.parametrize("model", ["abem", "syscal"])
def test_a_design_with_all_its_reciprocals_fits_its_own_budget_as_a_base(design, model):
    first = design(job := job_with({"injections": 12}, model=model, reciprocals=1.0))
    again = design(job, design__base={"file": str(first["folder"] / "sequence.csv")})
    assert reading_set(read_sequence(again["folder"])[0]) == reading_set(read_sequence(first["folder"])[0])


@pytest.mark.long
@pytest.mark.parametrize("job", list(combinations(16)))
def test_a_design_reads_back_from_every_file_and_fits_as_a_base(tmp_path, job):
    check_every_way_back(job, tmp_path)
