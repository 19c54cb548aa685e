"""Checks against other people's field data, into docs/validation.md.

    python benchmarks/field.py FOLDER

The folder holds field/111901.stg and 111902.stg, from the TARI_research repository of p56075607, and other/prime.dat,
from ResIPy's examples.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import linear_inversion, publish, table

import hpc_erto
from hpc_erto.field.instruments import rules_for
from hpc_erto.field.schedule import Procedure
from hpc_erto.field.superposition import PolePole
from hpc_erto.formats.checking import examine, timing_in
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import read_result
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.survey.arrays import array_keys, distinct

PAGE, INJECTIONS, TESTED = "validation.md", 100, 3000


def durations(folder: Path) -> None:
    prime, rows = read_survey(folder / "other/prime.dat"), []
    halves = [prime.readings(rows) for rows in np.array_split(np.arange(len(prime.numbers)), 2)]
    repeats = [read_survey(folder / f"field/11190{number}.stg") for number in (1, 2)]
    for name, model, (first, second) in (
        ("SuperSting: the repeat", "supersting", repeats),
        ("PRIME: the reciprocal half", "prime", halves),
    ):
        rules = rules_for({"model": model})
        procedure = Procedure(rules, 0.0, 0, *timing_in(first, rules.channels))
        predicted, took = procedure.seconds(second.sequence()) / 60, np.ptp(second.values["time"]) / 60
        rows.append([name, f"{predicted:.1f}", f"{took:.1f}", f"{100 * (predicted / took - 1):+.1f}"])
    publish(PAGE, "durations", table(["", "predicted (min)", "took (min)", "difference (%)"], rows))


def _poles(survey: SurveyFile) -> PolePole:
    return PolePole.from_readings(survey.sequence(), survey.values["r"], survey.values["r"] * 0, "")


def prediction(folder: Path, without_suspects: bool) -> list[list[str]]:
    """Invert each survey, superposed from the first data, and predict other arrays of the second."""
    first, second = (read_survey(folder / f"field/11190{number}.stg") for number in (1, 2))
    failed = [suspect.electrode + 1 for suspect in examine(first, folder)[0]] if without_suspects else []
    job = {
        "electrodes": {"file": str(folder / "field/111901.stg"), "failed": failed},
        "ground": {"resistivity": 17.0},
        "noise": {"a": 0.001, "b": 0.02},
        "instrument": {"model": "supersting"},
        "candidates": {"set": "complete", "measured_pairs": str(folder / "field/111901.stg")},
        "design": {"injections": INJECTIONS, "objective": "error"},
        "output": {"report": False},
    }
    with tempfile.TemporaryDirectory() as scratch:
        hpc_erto.design(job, scratch)
        result = read_result(Path(scratch))
    surveys, rows = {"designed": result.sequence.arrays, "conventional": result.conventional.arrays}, []
    with Ranks().working() as ranks:
        inversion = linear_inversion(job, ranks)[1]
        # Any four electrodes within four spacings of one another, with a signal well above the noise.
        drawn = np.random.default_rng(0).integers(1, len(first.labels) + 1, (2_000_000, 4))
        drawn = drawn[(np.diff(np.sort(drawn), axis=1) > 0).all(axis=1) & ~np.isin(drawn, failed).any(axis=1)]
        drawn = distinct(drawn[np.ptp(first.positions[drawn - 1], axis=1).max(axis=1) <= 4] - 1)
        drawn = drawn[(np.abs(inversion.modelled(drawn)) > 0.1) & np.isfinite(_poles(second).superposed(drawn)["r"])]
        tested = drawn[~np.isin(array_keys(drawn), array_keys(np.vstack(list(surveys.values()))))][:TESTED]
        measured, tested_rows = _poles(second).superposed(tested)["r"], inversion.rows(tested)
        for name, arrays in surveys.items():
            values = _poles(first).superposed(arrays)["r"]
            ratios = values / inversion.modelled(arrays)
            data, kept = np.log(ratios[ratios > 0]), ratios > 0
            ground = inversion.estimate(
                inversion.rows(arrays[kept]), data - np.median(data), 0.02 + 0.001 / np.abs(values[kept]), False
            )
            predicted = inversion.modelled(tested) * np.exp(np.median(data) + tested_rows @ ground.model)
            rows.append(
                [
                    name,
                    len(arrays),
                    f"{100 * (ratios <= 0).mean():.1f}",
                    f"{100 * np.median(np.abs(predicted / measured - 1)):.2f}",
                ]
            )
    repeat = np.nanmedian(np.abs(_poles(first).superposed(tested)["r"] / measured - 1))
    rows.append(["the first data themselves", "", "", f"{100 * repeat:.2f}"])
    return [[f"without {len(failed)} suspects" if failed else "all", *row] for row in rows]


if __name__ == "__main__":
    samples = Path(sys.argv[1]).absolute()
    durations(samples)
    headings = ["electrodes", "predicted from", "readings", "negative (%)", "median miss (%)"]
    publish(PAGE, "field", table(headings, prediction(samples, False) + prediction(samples, True)))
