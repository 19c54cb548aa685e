"""Whether designs give better images than conventional surveys.

    python benchmarks/imaging.py [negative] [line] [grid] [grid-new] [cross-hole] [prior] [pygimli] [speed]

The sites, models, seeds and measures were fixed before any result was seen. `speed` needs idle cores.
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import REFERENCE_RATE, ROOT, machine, written
from records import record
from trials import FOR_REPORTING, NOISE, SITES, conventional, covered, designed, difference, imaging, job_of, model
from versions import TODAY, release

from hpc_erto.inversion.mending import mended_image
from hpc_erto.job.reading import load_job
from hpc_erto.physics.finite_elements.solution import transfer_resistances
from hpc_erto.site.imaging_site import ImagingSite
from hpc_erto.site.survey_site import survey_site
from hpc_erto.survey.sequence import Sequence
from hpc_erto.trial.measures import log_error
from hpc_erto.trial.models import measured, simulated_resistances, true_image

sys.path.append(str(ROOT / "tests"))
from exact_grounds import negative_shares
from support import write_job

LONGER = 3
DRAWN = 20
TIMED = 6
DESIGN = "design"
USUAL = "conventional"
LONG_DESIGN = "design × 3"
LONG_USUAL = "conventional × 3"


def negative() -> None:
    rows = []
    for name in ("line", "grid"):
        for objective in ("error", "resolution"):
            results = [designed(job_of(name, objective=objective, stable=stable)) for stable in (True, False)]
            surveys = [*(result.sequence for result in results), results[0].conventional]
            shares = [negative_shares(results[0].electrodes, each.arrays, each.values["k"]) for each in surveys]
            rows.append([f"{name}, {objective}", *("{:.2f}; {:.2f}".format(*100 * np.array(each)) for each in shares)])
    headings = ["% negative over layers; over contacts", "stable", "`stable = false`", "conventional"]
    record("negative", headings, rows)


def surveys_of(name: str) -> tuple[dict[str, Sequence], dict[str, float]]:
    """The four surveys, and the expected errors of those that measure each array once."""
    short = designed(job_of(name))
    long = designed(job_of(name, LONGER))
    surveys = {
        DESIGN: short.sequence,
        USUAL: conventional(short),
        LONG_USUAL: conventional(long),
        LONG_DESIGN: long.sequence,
    }
    expected = {DESIGN: short.summary, USUAL: short.summary["conventional"], LONG_DESIGN: long.summary}
    return surveys, {key: figures["expected_error"] for key, figures in expected.items()}


def noisy(sequence: Sequence, resistances: np.ndarray, number: int) -> Sequence:
    return measured(sequence, resistances, NOISE, [FOR_REPORTING, number])


def images(name: str, numbers: range | None = None) -> None:
    """Further models, by their `numbers`, are imaged only from the two surveys that take the same time."""
    job = job_of(name)
    surveys = {key: own for key, own in surveys_of(name)[0].items() if not numbers or key in (DESIGN, USUAL)}
    numbers = range(SITES[name][2]) if numbers is None else numbers
    errors = {key: [] for key in surveys}
    counts = {key: [] for key in surveys}
    with imaging(job, estimating=True) as (imager, runtime):
        for number in numbers:
            geology = model(imager.site, FOR_REPORTING, number)
            resistances = simulated_resistances(load_job(job), geology, runtime)
            true = true_image(geology, imager.site.ground)
            for key, sequence in surveys.items():
                inverted = mended_image(imager, noisy(sequence, resistances, number))
                errors[key].append(log_error(true, inverted.image.resistivities, imager.site.shares))
                counts[key].append(covered(true, inverted, imager.site))
    kinds = {"all": slice(None), "blocks": slice(0, None, 2), "layers": slice(1, None, 2)}
    rows = [
        [f"{key}, {len(surveys[key]):,} readings", *(f"{np.mean(own[kind]):.3f}" for kind in kinds.values())]
        for key, own in errors.items()
    ]
    pairs = (DESIGN, USUAL), (DESIGN, LONG_USUAL), (LONG_USUAL, USUAL), (LONG_DESIGN, DESIGN)
    for ours, theirs in (pair for pair in pairs if surveys.keys() >= set(pair)):
        rows.append(
            [f"{ours} − {theirs}", *(difference(errors[ours][kind], errors[theirs][kind]) for kind in kinds.values())]
        )
    shares = [np.divide(*np.sum([own[kind] for own in counts.values()], axis=(0, 1))) for kind in kinds.values()]
    rows.append(["within twice their error (%)", *(f"{100 * share:.0f}" for share in shares)])
    record(
        f"imaging-{name}{'-new' * bool(numbers[0])}",
        [name, f"all {len(numbers)} models", "blocks", "layers and blocks"],
        rows,
    )


def from_the_prior() -> None:
    """Grounds drawn from the prior, cell by cell and box by box, on the design's own fine mesh."""
    rows = []
    for name in ("line", "cross-hole"):
        job = job_of(name)
        (surveys, expected) = surveys_of(name)
        scenario = survey_site(load_job(job, {"ground.physics": "finite-element"}), (np.inf, 1)).scenarios[0]
        prior = scenario.model.prior
        mesh = scenario.ground.mesh
        errors = {key: [] for key in expected}
        factor = np.linalg.cholesky(prior.covariance.dense(np))
        stated = {key: [] for key in expected}
        with imaging(job, estimating=True) as (imager, runtime):
            shares = imager.site.shares
            for number in range(DRAWN):
                drawn = factor @ np.random.default_rng([FOR_REPORTING, number]).standard_normal(len(factor))
                true = 100 * np.exp(np.append(drawn, 0.0))
                resistances = transfer_resistances(
                    replace(mesh, resistivities=true[mesh.cells]), scenario.ground.terrain, runtime
                )
                for key in expected:
                    image = mended_image(imager, noisy(surveys[key], resistances, number)).image
                    errors[key].append(log_error(true, image.resistivities, shares))
                    stated[key].append(shares @ image.errors[: len(shares)] ** 2)
        for key, own in errors.items():
            real = np.sqrt(np.mean(np.square(own)))
            against = difference(own, errors[DESIGN]) if key != DESIGN else ""
            figures = f"{real:.3f}", f"{expected[key]:.3f}", f"{100 * (expected[key] / real - 1):+.1f}"
            rows.append([f"{name}, {key}", *figures, f"{np.sqrt(np.mean(stated[key])):.3f}", against])
    headings = ["real error", "the design's expected error", "which is off by (%)", "`invert`'s", "less the design's"]
    record("prior", [f"{DRAWN} grounds", *headings], rows)


def second_image(site: ImagingSite, readings: Sequence) -> tuple[np.ndarray, Any]:
    """pyGIMLi's mean ln ρ in each of our cells, as Ωm, and its own result."""
    import second_opinion

    opinion = second_opinion.invert(site.layout.positions, readings, NOISE.relative(readings.values["r"]))
    (low, high) = np.moveaxis(site.ground.cells.bounds[:, :, ::2], 1, 0)
    shares = (np.indices((4, 4)).reshape(2, -1).T + 0.5) / 4
    samples = [opinion.at(np.insert((low + share * (high - low)) * [1, -1], 1, 0.0, axis=1)) for share in shares]
    return np.exp(np.log(samples).mean(axis=0)), opinion


def in_pygimli() -> None:
    job = job_of("line")
    surveys = surveys_of("line")[0]
    errors, fits = ({key: [] for key in (DESIGN, USUAL)} for _ in range(2))
    with imaging(job) as (imager, runtime):
        for number in range(SITES["line"][2]):
            geology = model(site := imager.site, FOR_REPORTING, number)
            resistances = simulated_resistances(load_job(job), geology, runtime)
            for key in errors:
                image, opinion = second_image(site, noisy(surveys[key], resistances, number))
                errors[key].append(log_error(true_image(geology, site.ground), image, site.shares))
                fits[key].append(opinion.chi_squared)
    rows = [[key, f"{np.mean(errors[key]):.3f}", f"{np.mean(own):.2f}", f"{max(own):.2f}"] for key, own in fits.items()]
    rows.append([f"{DESIGN} − {USUAL}", *(difference(each[DESIGN], each[USUAL]) for each in (errors, fits)), ""])
    record("pygimli", [f"pyGIMLi, {len(fits[DESIGN])} models", "error", "χ²", "largest χ²"], rows)


def speed() -> None:
    """Ours estimates the prior. pyGIMLi's time has neither start-up nor pictures, so ours is also given without."""
    job = job_of("line") | {"output": {}}
    rate = machine()[0]
    sequence = designed(job).sequence
    runs = {"`invert`, whole": [], "without start-up and report": [], "the last release, whole": [], "pyGIMLi": []}
    whole, bare, earlier, theirs = runs.values()
    TODAY.prepare()
    with imaging(job) as (imager, runtime):
        site = imager.site
        geologies = [model(imager.site, FOR_REPORTING, number) for number in range(TIMED)]
        tables = [simulated_resistances(load_job(job), geology, runtime) for geology in geologies]
    for number, (geology, resistances) in enumerate(zip(geologies, tables, strict=True)):
        readings = noisy(sequence, resistances, number)
        true = true_image(geology, site.ground)
        with tempfile.TemporaryDirectory() as scratch:
            data = written(Path(scratch, "data.csv"), readings.numbers, readings.values["r"])
            files = write_job(Path(scratch, "job.toml"), job), data
            for version, own in ((release(), earlier), (TODAY, whole)):
                summary, cells = version.invert(*files)
                own.append([summary["wall"], log_error(true, cells[:, 3], site.shares)])
        stages = summary["seconds"]
        bare.append([sum(stages.values()) - stages["report"], whole[-1][1]])
        image, opinion = second_image(site, readings)
        theirs.append([opinion.seconds, log_error(true, image, site.shares)])
    rows = []
    (their_seconds, their_errors) = np.transpose(theirs)
    for name, own in runs.items():
        seconds, errors = np.transpose(own)
        scaled = seconds * rate / REFERENCE_RATE
        times = [seconds.mean(), scaled.mean(), scaled.max(), their_seconds.mean() / seconds.mean()]
        against = difference(errors, their_errors) if own is whole else ""
        rows.append([name, *(f"{each:.1f}" for each in times), f"{errors.mean():.3f}", against])
    headings = [f"{len(sequence)} readings, {TIMED} models", f"mean s, at {rate / 1e9:.0f} GFLOP/s", "scaled to 90"]
    record("inversion-speed", [*headings, "the longest", "times as fast", "error", "less pyGIMLi's"], rows)


PARTS = {"negative": negative, **{name: partial(images, name) for name in SITES}}
PARTS |= {"grid-new": partial(images, "grid", range(10, 50))}
PARTS |= {"prior": from_the_prior, "pygimli": in_pygimli, "speed": speed}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
