"""A season's record, and what a crash, a full disk, a partial file or the same file twice does to it."""

import errno
import json
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import crew
import numpy as np
import pytest
from station import JOB, Station, contents, dry, on, resistances, swapped, wet
from support import PROGRAM, merged, read_sequence, reading_set, run, write_cycle, write_job

from hpc_erto import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import read_result
from hpc_erto.report.page import rebuild


def cycles(folder):
    return read_result(folder).monitoring["cycles"]


def shuffle_rows(path, seed=0):
    heading, *rows = path.read_text().splitlines()
    path.write_text("\n".join([heading, *np.random.default_rng(seed).permutation(rows)]) + "\n")


@pytest.mark.long
def test_each_cycle_joins_the_record_and_the_report(station):
    for seed, table in enumerate([dry(), wet(), 1.1 * wet()], 1):
        assert station.adapt(table, seed)["cycle"] == seed
    assert [cycle["changed"] for cycle in cycles(station.folder)] == [False, True, True]
    assert len((station.folder / "season/cycles.csv").read_text().splitlines()) == 4
    page = rebuild([station.folder], None).read_text()
    assert "The season" in page
    assert {"change.png", "changes.png", "season.png"} <= {path.name for path in station.folder.glob("figures/*")}
    (station.folder / "result.h5").unlink()
    assert station.adapt(dry(), 4)["cycle"] == 4
    assert len(cycles(station.folder)) == 4


def test_the_same_readings_count_once(station):
    station.adapt(wet(), 1)
    station.adapt(dry(), 2)
    shuffle_rows(write_cycle(station.latest, wet(), station.first, 1))
    found = station.again()
    assert found["repeated"] is True
    assert found["changed"] is False
    assert len(cycles(station.folder)) == 2


def test_the_baseline_is_inverted_once(station, monkeypatch):
    monkeypatch.setattr("hpc_erto.inversion.imaging.Imager.invert", lambda *_: pytest.fail("inverted again"))
    assert station.adapt(dry())["fitted"]


@pytest.mark.long
def test_a_damaged_image_of_the_baseline_is_made_again(station):
    (station.folder / "season/baseline.h5").write_bytes(b"nothing")
    assert station.adapt(wet())["changed"]


@pytest.mark.parametrize("order", ["as measured", "sorted", "shuffled"])
@pytest.mark.parametrize("share", [0.0, 0.5, 0.9, 0.97])
def test_a_partial_file_leaves_the_folder_as_it_was(station, share, order):
    rows = {"as measured": station.first, "sorted": np.unique(station.first, axis=0)}.get(order)
    rows = np.random.default_rng(0).permutation(station.first) if rows is None else rows
    before = contents(station.folder)
    text = write_cycle(station.latest, wet(), rows, 1).read_text()
    whole_lines = text[: text.rfind("\n", 0, int(share * len(text))) + 1]
    station.latest.write_text(whole_lines[: -3 if order == "shuffled" else None])
    with pytest.raises(InputError, match="latest"):
        station.again()
    assert contents(station.folder) == before


def test_the_command_says_why_it_refuses_a_partial_file(station, tmp_path):
    write_cycle(station.latest, wet(), station.first[:100], 1)
    done = run("adapt", write_job(tmp_path / "job.toml", JOB), station.baseline, station.latest, "-o", station.folder)
    assert done.returncode == 2
    assert "partial" in done.stderr
    assert "Traceback" not in done.stderr


def test_an_instrument_that_ends_no_file_with_a_line_break_may_still_miss_a_reading(station, tmp_path):
    text = station.baseline.read_text()
    station.baseline = tmp_path / "baseline.csv"
    station.baseline.write_text(text.strip())
    station.latest.write_text(write_cycle(station.latest, dry(), station.first[1:], 1).read_text().strip())
    assert len(station.again()["missing"]) == 1


def test_the_rest_of_a_file_replaces_its_beginning(station):
    shuffle_rows(write_cycle(station.latest, dry(), station.first, 1))
    lines = station.latest.read_text().splitlines(keepends=True)
    for count, missing in ((-4, 4), (None, 0)):
        station.latest.write_text("".join(lines[:count]))
        assert len(station.again()["missing"]) == missing
        assert len(cycles(station.folder)) == 1


def lose_twelve(numbers, values):
    return np.where(on(numbers, 12), np.nan, values)


@pytest.mark.long
@pytest.mark.parametrize("name", ["cycle_0001.h5", "electre.txt", "summary.json"])
def test_a_full_disk_leaves_the_folder_as_it_was(station, monkeypatch, name):
    before = contents(station.folder)
    opened = Path.open

    def full(path, mode="r", *arguments, **options):
        if name in path.name and "w" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):
        patch.setattr(Path, "open", full)
        station.adapt(dry(), spoil=lose_twelve)
    assert contents(station.folder) == before


@pytest.mark.long
@pytest.mark.parametrize("name", ["result.h5", "electre.txt", "cycle_0002.h5", "cycles.csv", "summary.json"])
def test_a_crash_while_files_are_replaced_leaves_a_sequence_and_loses_no_cycle(station, monkeypatch, name):
    station.adapt(dry())
    replaced = Path.replace

    def crash(path, target):
        if Path(target).name == name and ".staging" not in Path(target).parts:
            raise KeyboardInterrupt
        return replaced(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", crash)
        station.adapt(dry(), 2, lose_twelve)
    assert len(read_survey(station.folder / "exports/electre.txt").numbers) > 200
    assert list(station.again()["failed"]) == ["12"]
    assert [cycle["cycle"] for cycle in cycles(station.folder)] == [1, 2]
    assert reading_set(read_survey(station.folder / "exports/electre.txt").numbers) == reading_set(station.sequence)
    assert not on(station.sequence, 12).any()


DYING = 7
SWAPPED = (16, 17)
CYCLES = 30
FADES_FROM = 8
DEAD_FROM = 10
SWAPPED_FROM = 18
PLUME_FROM = 13


@pytest.mark.long
@pytest.mark.parametrize("aim", [False, True])
def test_a_season_of_faults(tmp_path, aim):
    """The instrument runs whatever file the folder offers, and a third of the runs of `adapt` are killed first."""
    job = merged(JOB, {"monitoring": {"aim": aim, "baseline": 3.0}, "output": {"formats": ["electre"]}})
    job = merged(job, {"candidates": {"max_geometric_factor": 1500.0}, "electrodes": {"failed": []}})
    station = Station(tmp_path, job)
    random = np.random.default_rng(0)
    write_cycle(station.baseline, dry(), read_sequence(station.folder / "baseline")[0], 0)
    rules = crew.Site(json.loads(json.dumps(job)), [[x, 0, 0] for x in range(20)], [0] * 20)
    arguments = ["adapt", write_job(tmp_path / "job.toml", job), station.baseline, station.latest, "-o", station.folder]
    plumes = [resistances({"x": [x, x + 3.0], "depth": [0.6, 2.0], "resistivity": 60.0}) for x in (2.0, 5.0, 8.0)]
    seconds = 5.0
    kills = 0

    def loaded():
        numbers = read_survey(station.folder / "exports/electre.txt").numbers
        rules.check_readings(numbers.tolist(), range(len(numbers)), rules.points, rules.remotes)
        return numbers

    for cycle in range(1, CYCLES + 1):
        table = dry() if cycle < PLUME_FROM else plumes[(cycle - PLUME_FROM) // 6]
        swing = 1 + 0.2 * np.sin(2 * np.pi * cycle / CYCLES)
        numbers = loaded()
        sound = np.flatnonzero(~on(numbers, DYING, *SWAPPED))
        turned, missing = random.choice(sound, (2, 2), replace=False)

        def spoil(numbers, values, cycle=cycle, turned=turned, missing=missing):
            if cycle >= FADES_FROM:
                errors = random.normal(1, 0.1 * (1 + cycle - FADES_FROM), len(values)) if cycle < DEAD_FROM else np.nan
                values = np.where(on(numbers, DYING), values * errors, values)
            values[turned] = -values[turned]
            values[missing] = np.nan
            return values

        table = swapped(table, *SWAPPED) if cycle >= SWAPPED_FROM else table
        shuffle_rows(write_cycle(station.latest, swing * table, numbers, cycle, spoil), cycle)
        if random.random() < 1 / 3:
            with subprocess.Popen(
                [*PROGRAM, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as process:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(random.uniform(0, seconds + 1))
                kills += process.poll() is None
                process.kill()
            loaded()
        start = time.monotonic()
        found = station.again()
        seconds = seconds if found["repeated"] else time.monotonic() - start
        faulty = {*[DYING] * (cycle >= FADES_FROM), *SWAPPED * (cycle >= SWAPPED_FROM)}
        assert set(map(int, found["failed"] | found["failing"])) == faulty, cycle
        assert cycle < DEAD_FROM or found["failing"] == {}, cycle
        assert {" ".join(map(str, row)) for row in numbers[turned]} <= {*found["wrong_sign"], *found["outliers"]}, cycle
        assert reading_set([list(map(int, name.split())) for name in found["missing"]]) == reading_set(numbers[missing])
        assert found["cycle"] == cycle
        assert found["changed"] == (cycle >= PLUME_FROM), cycle
        assert found["uniform_change"] == pytest.approx(np.log(swing), abs=0.03), cycle
        if cycle < FADES_FROM:
            assert reading_set(station.sequence) == reading_set(station.first)
        rules.keys["failed"] = list(map(int, found["failed"]))
        sequence = read_result(station.folder).sequence
        rules.check_readings(sequence.numbers.tolist(), sequence.commands, rules.points, rules.remotes)
        assert sequence.injections == 24
    assert kills >= 3
    assert cycles(station.folder)[-1]["failed"] == [DYING, *SWAPPED]
    assert len(list(station.folder.glob("season/cycle_*.h5"))) == CYCLES
