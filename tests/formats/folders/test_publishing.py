"""We write over, and delete, only what we wrote; and a folder changes whole or not at all."""

import errno
import os
import shutil
from pathlib import Path

import pytest
from station import contents
from support import FAULTS, QUIET, ROOT, line

import hpc_erto
from hpc_erto import InputError
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.folders.publishing import Destination
from hpc_erto.report.page import rebuild

SOURCE = FAULTS / "zero-errors/line.csv"
OLD = {"summary.json": "old", "gone.csv": "old", **{f"exports/a_{n}_of_3.txt": "old" for n in (1, 2, 3)}}
NEW = {"summary.json": "new", "season/c.csv": "new", **{f"exports/a_{n}_of_3.txt": "new" for n in (1, 2, 3)}}


def publish(folder, files):
    destination = Destination(folder)
    with destination.held(), destination.publishing() as staging:
        for name, text in files.items():
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def shown(folder):
    names = {path.relative_to(folder).as_posix(): data for path, data in contents(folder).items()}
    return {name: data.decode() for name, data in names.items() if not name.startswith(".")}


def failing_at(monkeypatch, step, failure):
    """Make the change of that number to any file fail."""
    done = []
    for name, original in {"replace": Path.replace, "unlink": Path.unlink}.items():

        def changing(*arguments, change=original, **options):
            done.append(arguments)
            if len(done) == step:
                failure()
            return change(*arguments, **options)

        monkeypatch.setattr(Path, name, changing)


def refuse():
    raise PermissionError(errno.EACCES, "Permission denied")


@pytest.mark.parametrize("own", [{}, {"exports/notes.txt": "mine"}])
def test_an_error_at_any_step_leaves_the_folder_as_it_was(tmp_path, monkeypatch, own):
    publish(tmp_path, OLD)
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    for step in range(1, 99):
        with monkeypatch.context() as patch:
            failing_at(patch, step, refuse)
            try:
                publish(tmp_path, NEW)
                break
            except InputError:
                assert contents(tmp_path) == before
                assert not (tmp_path / "season").exists()
    assert step > 6
    assert shown(tmp_path) == NEW | own


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("own", [{}, {"exports/notes.txt": "mine"}])
def test_a_kill_at_any_step_mixes_no_parts_and_the_next_command_finishes(tmp_path, monkeypatch, own):
    for step in range(1, 16):
        publish(folder := tmp_path / str(step), OLD)
        for name, text in own.items():
            (folder / name).write_text(text)
        if not (child := os.fork()):
            try:
                failing_at(monkeypatch, step, lambda: os._exit(0))
                publish(folder, NEW)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        parts = [text for name, text in shown(folder).items() if "_of_" in name]
        assert len(set(parts)) <= 1
        assert own or len(parts) == 3
        assert "summary.json" not in shown(folder) or shown(folder) in (OLD | own, NEW | own)
        with Destination(folder).held():
            assert shown(folder) in (OLD | own, NEW | own)
    assert shown(folder) == NEW | own


def test_a_users_files_among_ours_stay(tmp_path):
    hpc_erto.design(line(output={"formats": ["ohmpi", "unified"]}), tmp_path)
    mine = {"exports/notes.txt": "a", "wiring.csv": "b", "roll_along_plan.csv": "c", "exports/unified.ohm": "edited"}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    hpc_erto.design(line(design={"measurements": 50}), tmp_path, overwrite=True)
    assert {name: (tmp_path / name).read_text() for name in mine} == mine
    assert not (tmp_path / "exports/ohmpi.txt").exists()


def test_and_so_they_do_in_the_folder_of_an_earlier_release(tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/version3/season", tmp_path / "season")
    (folder / "exports/notes.txt").write_text("mine")
    season = contents(folder / "season")
    hpc_erto.design(line(), folder, overwrite=True)
    assert [path.name for path in (folder / "exports").iterdir()] == ["notes.txt"]
    assert contents(folder / "season") == season


def test_an_edited_file_is_not_replaced_unasked(tmp_path):
    hpc_erto.design(line(), tmp_path)
    (tmp_path / "sequence.csv").write_text("a,b,m,n\n1,2,3,4\n")
    with pytest.raises(InputError, match=r"sequence\.csv, which has been changed"):
        hpc_erto.design(line(), tmp_path)


def test_an_input_is_never_an_output(tmp_path):
    hpc_erto.design(line(), tmp_path)
    before = contents(tmp_path)
    job = line(design={"measurements": 120, "base": {"file": str(tmp_path / "sequence.csv")}})
    with pytest.raises(InputError, match="would replace an input"):
        hpc_erto.design(job, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_adapt_keeps_the_users_files(fault):
    fault("adapt-overwrites-electrodes")
    before = contents(Path())
    with pytest.raises(InputError, match=r"electrodes\.csv would replace an input"):
        hpc_erto.adapt("job.toml", "base.csv", "new.csv", ".")
    assert contents(Path()) == before


@pytest.mark.parametrize(
    "options", [ExportOptions(), ExportOptions(electrodes=Path("site_electrodes.csv"), overwrite=True)]
)
def test_export_keeps_a_companion_that_it_reads(fault, options):
    fault("export-overwrites-input")
    before = contents(Path())
    with pytest.raises(InputError, match=r"site_electrodes\.csv would replace an input"):
        export(Path("site.csv"), "resipy", Path("site.dat"), options)
    assert contents(Path()) == before


@pytest.mark.parametrize("name", ["out.txt", "out_wiring.csv"])
def test_export_replaces_its_own_files_and_no_others(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        export(SOURCE, "electre", tmp_path / "out.txt", ExportOptions())
    assert shown(tmp_path) == {name: "mine"}
    assert export(SOURCE, "electre", tmp_path / "out.txt", ExportOptions(overwrite=True))["wiring"] == str(
        tmp_path / "out_wiring.csv"
    )
    export(SOURCE, "electre", tmp_path / "out.txt", ExportOptions(spacing=2))
    export(SOURCE, "supersting", tmp_path / "out.cmd", ExportOptions(spacing=3))
    assert sorted(shown(tmp_path)) == ["out.cmd", "out.txt", "out_wiring.csv"]


def test_the_parts_of_a_longer_sequence_go(design, tmp_path):
    for most in (2, 3):
        job = QUIET | {"electrodes": line()["electrodes"], "design": {"injections": 6}}
        folder = design(job | {"instrument": {"model": "syscal", "max_commands_per_file": most}})["folder"]
        export(folder, "electre", tmp_path / "crew/out.txt", ExportOptions())
    assert sorted(shown(tmp_path / "crew")) == ["out_1_of_2.txt", "out_2_of_2.txt", "out_wiring.csv"]


@pytest.mark.long
def test_a_report_keeps_the_users_page(design, tmp_path):
    (tmp_path / "page.html").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        rebuild([design(line())["folder"]], tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text() == "mine"


@pytest.mark.long
@pytest.mark.parametrize("designed_again", [False, True])
def test_a_season_goes_on_without_its_cycles_files(fault, designed_again):
    fault("season-record-lost")
    for name in ("c1.csv", "c2.csv"):
        hpc_erto.adapt("job.toml", "base.csv", name, "o")
    rows = Path("o/season/cycles.csv").read_text()
    for path in Path("o/season").glob("cycle_*.h5"):
        path.unlink()
    if designed_again:
        hpc_erto.design("job.toml", "o", overrides={"design.injections": 20}, overwrite=True)
    found = hpc_erto.adapt("job.toml", "base.csv", "c3.csv", "o", overrides={"output.report": True})["adaptation"]
    assert found["cycle"] == 3
    assert designed_again or list(found["failed"]) == ["8"]
    assert Path("o/season/cycles.csv").read_text().startswith(rows)


@pytest.mark.long
def test_a_season_that_cannot_be_written_leaves_the_instruments_file(fault, monkeypatch):
    fault("season-record-lost")
    hpc_erto.adapt("job.toml", "base.csv", "c1.csv", "o")
    before = contents(Path("o"))
    rename = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda old, new: refuse() if str(new).startswith("o/season") else rename(old, new)
    )
    with pytest.raises(InputError, match="Permission denied"):
        hpc_erto.adapt("job.toml", "base.csv", "c2.csv", "o")
    assert contents(Path("o")) == before
