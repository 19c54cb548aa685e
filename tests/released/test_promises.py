"""The two promises: the last release's interface keeps working, and the files of every release open whole.

interface.json holds the last release's names. One leaves it only with an upgrade step in CHANGELOG.md.
Each `version*` folder was written by the commit that released that format, and is never regenerated.
"""

import json
import shutil
from functools import reduce
from inspect import signature
from pathlib import Path

import h5py
import numpy as np
import pytest
import typer
from support import read_sequence, reading_set

import hpc_erto
from hpc_erto import cli
from hpc_erto.formats.exports.exporting import ExportOptions, export
from hpc_erto.formats.registry import export_name, read_survey
from hpc_erto.formats.result import read_result, write_result
from hpc_erto.job.reading import _section_in, load_job
from hpc_erto.job.schema import Job
from hpc_erto.report.page import rebuild
from hpc_erto.run.checkpoint import read_checkpoint

STORED = ["readings", "commands"]
LAST = Path(__file__).with_name("version3")


@pytest.fixture(params=["version1", "version2", "version3"])
def release(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture
def interface():
    return json.loads(Path(__file__).with_name("interface.json").read_text())


def lacking(answer, keys):
    return [key for key in keys if key.split(".")[-1] not in reduce(dict.get, key.split(".")[:-1], answer)]


def test_api_names_and_arguments(interface):
    for name, arguments in interface["api"].items():
        offered = getattr(hpc_erto, name)
        if arguments:
            assert list(signature(offered).parameters)[: len(arguments)] == arguments


def test_commands_and_flags(interface):
    commands = typer.main.get_command(cli.app).commands
    for name, flags in interface["flags"].items():
        assert set(flags) <= {flag for parameter in commands[name].params for flag in parameter.opts}


def test_job_keys_and_choices(interface):
    for key in interface["job_keys"]:
        *sections, last = key.split(".")
        section = reduce(lambda model, name: _section_in(model.model_fields[name].annotation), sections, Job)
        assert last in section.model_fields, key
    for key, choices in interface["choices"].items():
        for choice in choices:
            job = load_job(LAST / "readings.toml", {key: choice})
            assert reduce(getattr, key.split("."), job) == choice
    assert all(export_name(name) for name in interface["formats"])


def test_summary_keys(tmp_path, interface):
    job = LAST / "readings.toml"
    answers = {"design": hpc_erto.design(job, tmp_path), "plan": hpc_erto.plan(job)}
    answers["evaluate"] = hpc_erto.evaluate(job, tmp_path)
    answers["invert"] = hpc_erto.invert(LAST / "season.toml", LAST / "season/baseline.csv", tmp_path / "image")
    for name, answer in answers.items():
        assert lacking(answer, interface[name]) == [], name


@pytest.mark.parametrize("name", STORED)
def test_a_result_opens_whole_reports_and_exports(tmp_path, release, name):
    shutil.copy(release / name / "result.h5", tmp_path)
    result = read_result(tmp_path)
    (tmp_path / "again").mkdir()
    write_result(tmp_path / "again", result)
    with h5py.File(tmp_path / "result.h5") as file, h5py.File(tmp_path / "again/result.h5") as again:
        for key, stored in file.items():
            np.testing.assert_array_equal(again[key][()], stored[()], err_msg=key)
    assert result.sequence.numbers.tolist() == read_sequence(release / name)[0].tolist()
    assert f"{result.summary['relative_resolution']:.3f}" in rebuild([tmp_path], None).read_text()
    for form in ("unified", "electre"):
        export(tmp_path, form, tmp_path / form, ExportOptions())
        assert reading_set(read_survey(tmp_path / form).numbers) == reading_set(read_sequence(release / name)[0])
    (tmp_path / "summary.json").write_text(json.dumps(result.summary))
    assert hpc_erto.design(release / f"{name}.toml", tmp_path, resume=True) == result.summary


@pytest.mark.parametrize("name", STORED)
def test_a_checkpoint_opens_whole_and_resumes(tmp_path, release, name):
    shutil.copy(release / name / "checkpoint.h5", tmp_path)
    state = read_checkpoint(tmp_path)[0]
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        for key in ("chosen", "banned", "history", "commands"):
            np.testing.assert_array_equal(getattr(state, key), file[key][()])
        np.testing.assert_array_equal(state.dipole_scores, file.get("promises", []))
        for counter, value in json.loads(file["counters"][()]).items():
            assert getattr(state, counter) == value
    summary = hpc_erto.design(release / f"{name}.toml", tmp_path, resume=True)
    released = read_result(release / name)
    # The search may go another way from here, so neither the readings nor the reciprocals' packing is compared.
    designed = read_result(tmp_path).sequence.without_repeats()
    assert designed.injections == released.sequence.without_repeats().injections
    assert summary["relative_resolution"] > released.summary["relative_resolution"] - 0.002
    assert read_result(tmp_path).history[0].tolist() == released.history[0].tolist()


def test_an_adapted_folder_opens_and_adapts_again(tmp_path):
    release = Path(__file__).with_name("version2")
    folder = shutil.copytree(release / "adapted", tmp_path / "adapted")
    before = np.loadtxt(folder / "references.csv", delimiter=",", skiprows=1)
    found = hpc_erto.adapt(release / "commands.toml", folder / "baseline.csv", folder / "latest.csv", folder)
    assert found["adaptation"]["changed"]
    assert read_result(folder).monitoring["core"] == read_result(release / "adapted").monitoring["core"]
    after = np.loadtxt(folder / "references.csv", delimiter=",", skiprows=1).tolist()
    assert all(row in after for row in before[before[:, 6] == 1].tolist())


def test_a_season_opens_whole_and_goes_on(tmp_path, interface, monkeypatch):
    folder = shutil.copytree(LAST / "season", tmp_path / "season")
    monkeypatch.setattr("hpc_erto.monitoring.baseline._inverted", None)  # the stored image must serve
    found = hpc_erto.adapt(LAST / "season.toml", folder / "baseline.csv", folder / "cycle3.csv", folder)
    assert lacking(found, interface["adapt"]) == []
    assert found["adaptation"]["cycle"] == 3
    assert found["adaptation"]["changed"]
    for name in ("season/cycle_0001.h5", "season/cycle_0002.h5"):
        assert (folder / name).read_bytes() == (LAST / "season" / name).read_bytes()
    assert (folder / "season/cycles.csv").read_text().startswith((LAST / "season/season/cycles.csv").read_text())


def test_a_checkpoint_of_wider_commands_resumes_within_the_instruments_rules(tmp_path):
    release = Path(__file__).with_name("version2")
    shutil.copy(release / "abem/checkpoint.h5", tmp_path)
    assert np.bincount(read_checkpoint(tmp_path)[0].commands).tolist() == [12] * 20
    summary = hpc_erto.design(release / "abem.toml", tmp_path, resume=True)
    assert summary["injections"] == 60 // 14
    assert read_result(tmp_path).sequence.sizes.max() <= 7
