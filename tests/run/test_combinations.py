"""Random combinations of job keys, each checked as a crew would. COMBINATIONS=500 in the environment tries more."""

import os
import re

import pytest
from crew import random_job, what_it_measures
from support import labelled

import hpc_erto
from hpc_erto.formats.registry import WRITERS, read_survey

FIGURES = ("measurements", "readings", "injections", "survey_seconds", "relative_resolution", "expected_error")
TOO_FEW_CANDIDATES = "ran out of candidates|more than the [0-9,]+ candidates"


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMBINATIONS", 48))))
def test_a_random_job_obeys_all_its_rules(tmp_path, caplog, seed):
    site = random_job(seed, tmp_path)
    folder = tmp_path / "out"
    print(site.job)
    try:
        summary = hpc_erto.design(site.job, folder, overrides={"output.report": seed % 6 == 0})
    except hpc_erto.InputError as error:
        assert re.search(TOO_FEW_CANDIDATES, str(error))
        assert not (folder / "sequence.csv").exists()
        pytest.skip(str(error))
    rows = site.check(folder, ran_out="candidates ran out" in caplog.text)
    assert summary["stable"] == site.job["design"].get("stable", summary["stable"])
    if summary["stable"] and "base" not in site.job["design"]:
        assert summary["unstable_readings"] == 0
    name = site.job["output"]["formats"][0]
    export = folder / "exports" / f"{name}{WRITERS[name].suffix}"
    read = [list(map(int, row)) for row in labelled(read_survey(export))]
    assert sorted(map(what_it_measures, read)) == sorted(map(what_it_measures, rows))
    for file in (folder / "sequence.csv", export, folder / "exports/unified.ohm"):
        again = hpc_erto.evaluate(site.job, file)
        for key in FIGURES:
            assert again[key] == pytest.approx(summary[key], rel=1e-6), (file.name, key)
    job = site.job | {"design": site.job["design"] | {"base": {"file": str(folder / "sequence.csv")}}}
    assert hpc_erto.design(job, tmp_path / "again")["measurements"] >= summary["measurements"]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMBINATIONS", 48)) // 4))
def test_a_random_sequence_is_shortened_within_the_jobs_rules(tmp_path, caplog, seed):
    site = random_job(1000 + seed, tmp_path)
    print(site.job)
    design = {key: value for key, value in site.job["design"].items() if key in ("objective", "stable", "method")}
    try:
        hpc_erto.design(site.job | {"design": {"injections": 20}}, tmp_path / "long")
        site.job["design"] = design | {"injections": 6}
        site.job["candidates"] = {"file": str(tmp_path / "long/sequence.csv")}
        hpc_erto.design(site.job, tmp_path / "short")
    except hpc_erto.InputError as error:
        assert re.search(TOO_FEW_CANDIDATES, str(error))
        pytest.skip(str(error))
    offered = labelled(read_survey(tmp_path / "long/sequence.csv"))
    rows = site.check(tmp_path / "short", ran_out="candidates ran out" in caplog.text)
    assert set(map(what_it_measures, rows)) <= {what_it_measures(list(map(int, row))) for row in offered}
