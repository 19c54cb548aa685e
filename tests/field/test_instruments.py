"""Instruments as they are, and as a job describes them."""

import numpy as np
import pytest
from support import commands, labelled, line, read_sequence, site_of

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import read_result


def potential_electrodes(sequence):
    return [len(np.unique(sequence.arrays[rows, 2:])) for rows in sequence.command_rows]


@pytest.mark.parametrize(
    ("model", "channels", "quickest", "slowest"),
    [("abem", 7, 12, 14), ("das-1", 8, 7.5, 11.2), ("ohmpi", 1, 6.5, 10), ("supersting", 8, 7.3, 12.4)],
)
def test_models_take_as_long_as_public_surveys(model, channels, quickest, slowest):
    procedure = site_of(line(instrument={"model": model})).procedure
    assert procedure.rules.channels == channels
    assert procedure.rules.chained
    assert quickest <= procedure.seconds_per_injection <= slowest
    assert "public surveys took" in procedure.timing_note


def test_an_ohmpi_drives_fifty_volts():
    noise = site_of(line(instrument={"model": "ohmpi", "contact_resistance": 1000.0})).scenarios[0].noise
    assert noise.current == pytest.approx(50 / 2000)


@pytest.mark.parametrize(
    ("keys", "most"),
    [
        ({"model": "abem"}, 8),
        ({"model": "abem", "max_potential_electrodes": 13}, 13),
        ({"model": "abem", "chaining": "none"}, 8),
        ({"channels": 6, "chaining": "none", "max_potential_electrodes": 9}, 9),
    ],
)
def test_commands_fit_the_switch(design, keys, most):
    formats = ["abem"] if "model" in keys else []
    folder = design(commands(line(24), 6, **keys), output__formats=formats)["folder"]
    assert max(potential_electrodes(read_result(folder).sequence)) == most
    if formats:
        assert read_survey(folder / "exports/abem.xml").sequence().injections == 6


def test_twelve_channels_of_an_abem_get_a_note(caplog):
    assert site_of(line(instrument={"model": "abem", "channels": 12})).procedure.rules.channels == 12
    assert "probably connects 8" in caplog.text


@pytest.mark.parametrize("adapter", [False, True])
def test_pole_pole_fills_an_abems_channels_only_with_an_adapter(design, adapter):
    job = commands(line(candidates={"arrays": ["pole-pole"]}), 5, model="abem", pole_pole_adapter=adapter)
    summary = design(job, output__formats=["abem"])
    assert summary["readings"] == (35 if adapter else 5)
    assert ("<PoleMode>" in (summary["folder"] / "exports/abem_spread.xml").read_text()) == adapter


def test_chaining_needs_channels():
    with pytest.raises(InputError, match=r"instrument\.channels"):
        site_of(line(instrument={"chaining": "none"}))


def test_a_long_sequence_is_split_between_commands(design):
    folder = design(commands(line(), 11, model="prime", max_commands_per_file=4), output__formats=["csv"])["folder"]
    parts = [np.loadtxt(folder / f"exports/csv_{n}_of_3.csv", delimiter=",", skiprows=1)[:, :4] for n in (1, 2, 3)]
    assert np.vstack(parts).tolist() == read_sequence(folder)[0].tolist()
    sizes = read_result(folder).sequence.sizes
    assert list(map(len, parts)) == [sizes[:4].sum(), sizes[4:8].sum(), sizes[8:].sum()]
    assert not (folder / "exports/csv.csv").exists()


@pytest.mark.long
def test_a_prime_loads_nine_hundred_commands(design):
    job = line(24, instrument={"model": "prime", "channels": 1}, design={"measurements": 1000})
    files = sorted(design(job, output__formats=["csv"])["folder"].glob("exports/*"))
    assert [len(read_survey(file).numbers) for file in files] == [500, 500]


@pytest.mark.parametrize(("model", "name", "file"), [("prime", "csv", "csv.csv"), ("ohmpi", "ohmpi", "ohmpi.txt")])
def test_a_file_of_addresses_alone_reads_back_by_its_wiring_table(design, tmp_path, model, name, file):
    addresses = np.append(0, np.random.default_rng(0).permutation(16) + 1)
    (tmp_path / "a.csv").write_text("number,address\n" + "".join(f"{n},{addresses[n]}\n" for n in range(1, 17)))
    job = commands(line(), 10, model=model, addresses=str(tmp_path / "a.csv"))
    summary = design(job, output__formats=[name])
    file = summary["folder"] / "exports" / file
    assert (
        np.array(labelled(read_survey(file)), int).tolist() == addresses[read_sequence(summary["folder"])[0]].tolist()
    )
    assert hpc_erto.evaluate(job, file)["relative_resolution"] == pytest.approx(summary["relative_resolution"])


def test_idle_channels_that_save_time_leave_room_for_more_commands(design, tmp_path):
    used = np.tile([1, 10, 4, 7], 5)
    rows = [
        f"{n % 2 + 1},{n % 2 + 3},{5 + link},{6 + link},{end}\n"
        for n, end in enumerate(np.cumsum(2 + used))
        for link in range(used[n])
    ]
    (tmp_path / "earlier.csv").write_text("a,b,m,n,time\n" + "".join(rows))
    job = line(10, instrument={"model": "syscal", "calibration": str(tmp_path / "earlier.csv")})
    summary = design(job | {"design": {"minutes": 2.0}})
    assert summary["survey_seconds"] == pytest.approx(2 * summary["injections"] + summary["readings"])
    assert 0.95 * 120 <= summary["survey_seconds"] <= 120 + 1e-6
