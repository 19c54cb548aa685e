"""Checks against other people's field data.

    python benchmarks/field.py FOLDER [durations] [quarters] [poles]

The folder holds field/111901.stg and 111902.stg, from the TARI_research repository of p56075607; other/prime.dat and
agi/sting_2D_noIP.stg, from ResIPy's examples; and unified/line_topo_NWG-1M.txt and unified/crosshole2d_00.dat, from
gimli-org/notebooks. The surveys, folds and measures were fixed before any result was seen. The quarters'
inversions with a stated noise and prior were added afterwards.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import written
from records import record
from trials import designed, difference, imaging

from hpc_erto.field.instruments import rules_for
from hpc_erto.field.schedule import Procedure
from hpc_erto.field.superposition import PolePole
from hpc_erto.formats import plain
from hpc_erto.formats.checking import examine, timing_in
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.inversion.imaging import Imager
from hpc_erto.inversion.mending import mended_image
from hpc_erto.inversion.readings import usable_readings
from hpc_erto.job.reading import load_job
from hpc_erto.survey.arrays import array_keys, distinct, superpose
from hpc_erto.survey.sequence import Sequence

INJECTIONS = 100
TESTED = 3000
FOLDS = 5
DATA = {"factor": "straight"}  # for the line that has topography and only apparent resistivities
SHORTENED = {
    "agi/sting_2D_noIP.stg": {"model": "supersting"},
    "unified/line_topo_NWG-1M.txt": {},
    "unified/crosshole2d_00.dat": {},
}  # with their instruments, where the file marks its commands


def durations(folder: Path) -> None:
    prime = read_survey(folder / "other/prime.dat")
    rows = []
    halves = [prime.readings(rows) for rows in np.array_split(np.arange(len(prime.numbers)), 2)]
    repeats = [read_survey(folder / f"field/11190{number}.stg") for number in (1, 2)]
    for name, model, (first, second) in (
        ("SuperSting: the repeat", "supersting", repeats),
        ("PRIME: the reciprocal half", "prime", halves),
    ):
        rules = rules_for({"model": model})
        procedure = Procedure(rules, 0.0, 0, *timing_in(first, rules.channels))
        predicted = procedure.seconds(second.sequence()) / 60
        took = np.ptp(second.values["time"]) / 60
        rows.append([name, f"{predicted:.1f}", f"{took:.1f}", f"{100 * (predicted / took - 1):+.1f}"])
    record("durations", ["", "predicted (min)", "took (min)", "difference (%)"], rows)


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
    result = designed(job)
    rows = []
    surveys = {"designed": result.sequence.arrays, "conventional": result.conventional.arrays}
    with imaging({key: job[key] for key in ("electrodes", "ground")}, estimating=True) as (imager, _):
        uniform = imager.site.closed_form
        # Any four electrodes within four spacings of one another, with a signal well above the noise.
        drawn = np.random.default_rng(0).integers(1, len(first.labels) + 1, (2_000_000, 4))
        drawn = drawn[(np.diff(np.sort(drawn), axis=1) > 0).all(axis=1) & ~np.isin(drawn, failed).any(axis=1)]
        drawn = distinct(drawn[np.ptp(first.positions[drawn - 1], axis=1).max(axis=1) <= 4] - 1)
        drawn = drawn[(np.abs(superpose(uniform, drawn)) > 0.1) & np.isfinite(_poles(second).superposed(drawn)["r"])]
        tested = drawn[~np.isin(array_keys(drawn), array_keys(np.vstack(list(surveys.values()))))][:TESTED]
        measured = _poles(second).superposed(tested)["r"]
        for name, arrays in surveys.items():
            values = _poles(first).superposed(arrays)["r"]
            readings = replace(Sequence.on(imager.site.layout, arrays), values={"r": values}).taking(
                np.isfinite(values)
            )
            misses = np.abs(imager.resistances(mended_image(imager, readings).model, tested) / measured - 1)
            negative = np.mean(values * superpose(uniform, arrays) <= 0)
            rows.append([name, len(arrays), f"{100 * negative:.1f}", f"{100 * np.median(misses):.2f}"])
    repeat = np.nanmedian(np.abs(_poles(first).superposed(tested)["r"] / measured - 1))
    rows.append(["the first data themselves", "", "", f"{100 * repeat:.2f}"])
    return [[f"without {len(failed)} suspects" if failed else "all", *row] for row in rows]


def poles(folder: Path) -> None:
    headings = ["electrodes", "predicted from", "readings", "negative (%)", "median miss (%)"]
    record("superposed", headings, prediction(folder, False) + prediction(folder, True))


def _designed_quarter(
    path: Path, offered: Sequence, injections: int, instrument: dict[str, str], informed: bool
) -> Sequence:
    """The best of the offered readings. An `informed` design has their data as `ground.survey`; others see no value."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        plain.write_counted(folder / "sequence.csv", replace(offered, values={"k": np.ones(len(offered))}))
        (folder / "electrodes.csv").touch()  # beside which the numbers count from 1
        job = {
            "electrodes": {"file": str(path)},
            "data": DATA,
            "noise": {"b": 0.02},
            "instrument": instrument,
            "candidates": {"file": str(folder / "sequence.csv")},
            "design": {"injections": injections, "objective": "error"},
            "output": {"report": False},
        }
        if informed:
            job["ground"] = {"survey": str(written(folder / "data.csv", offered.numbers, offered.values["r"]))}
            del job["noise"]
        chosen = designed(job).sequence
    return offered.taking(np.isin(offered.keys, chosen.keys))


def _miss(imager: Imager, measured: Sequence, held: Sequence) -> float:
    """The mean of |ln(predicted / measured)| in per cent, of which each counts as at most 1."""
    ratios = imager.resistances(mended_image(imager, measured).model, held.arrays) / held.values["r"]
    return 100 * np.abs(np.log(ratios.clip(1e-9))).clip(max=1).mean()


def _stating_sizes(imager: Imager, offered: Sequence) -> Imager:
    """An imager whose job states the noise and the prior that all the offered readings show."""
    whole = mended_image(imager, offered)
    return Imager(replace(imager.site, noise=whole.noise, prior=whole.prior, open_prior=()), imager.runtime)


def quarters(folder: Path) -> None:
    """Hold out each fifth of a survey's commands in turn, and predict it from a quarter of the survey's time."""
    rows = []
    stated_rows = []
    for name, instrument in SHORTENED.items():
        path = folder / name
        misses = {"thinned": [], "designed": [], "informed": []}
        counts = {}
        stated = {"thinned": [], "designed": []}
        job = {"electrodes": {"file": str(path)}, "data": DATA}
        with imaging(job, estimating=True) as (imager, _):
            survey = read_survey(path)
            readings = usable_readings(survey, path, load_job(job), imager.site)
            readings = replace(
                readings, commands=survey.commands if instrument else readings.commands
            ).without_repeats()
            folds = np.random.default_rng(0).permutation(readings.injections) % FOLDS
            quarter = readings.injections // 4
            for fold in range(FOLDS):
                held, offered = (readings.taking((folds[readings.commands] == fold) == side) for side in (True, False))
                evenly = np.linspace(0, offered.injections - 1, quarter).round().astype(int)
                parts = {
                    "designed": _designed_quarter(path, offered, quarter, instrument, False),
                    "informed": _designed_quarter(path, offered, quarter, instrument, True),
                    "thinned": offered.taking_commands(evenly),
                }
                for key, part in parts.items():
                    misses[key].append(_miss(imager, part, held))
                    counts[key] = len(part)
                stating = _stating_sizes(imager, offered)
                for key, own in stated.items():
                    own.append(_miss(stating, parts[key], held))
        row = [f"{path.name}, {len(readings):,} readings"]
        for key, own in misses.items():
            row.append(f"{np.mean(own):.2f}, from {counts[key]}")
            row += [difference(own, misses["thinned"])] if key != "thinned" else []
        rows.append(row)
        means = [f"{np.mean(own):.2f}" for own in stated.values()]
        stated_rows.append([path.name, *means, difference(stated["designed"], stated["thinned"])])
    headings = [
        "mean miss (%)",
        "thinned",
        "designed",
        "less the thinned",
        "with `ground.survey`",
        "that less the thinned",
    ]
    record("quarters", headings, rows)
    record("quarters-stated", headings[:4], stated_rows)


if __name__ == "__main__":
    for part in sys.argv[2:] or ["durations", "quarters", "poles"]:
        {"durations": durations, "quarters": quarters, "poles": poles}[part](Path(sys.argv[1]).absolute())
