"""Whether images of plain layers show bands that do not exist, and whether their errors cover the truth.

    python benchmarks/bands.py [line] [grid]

The data are exact, with 1 % noise, for a conventional survey. The job states only the electrodes. The grounds and the
measures were fixed before any result was seen.
"""

import sys
from dataclasses import replace

import numpy as np
from harness import ROOT
from records import exit_with_misses, record, verdict
from trials import SITES, covered, designed, imaging, job_of

from hpc_erto.field.noise import NoiseModel
from hpc_erto.inversion.mending import mended_image
from hpc_erto.job.ground_keys import GeologyKeys, LayerKeys
from hpc_erto.trial.measures import log_error
from hpc_erto.trial.models import measured, true_image

sys.path.append(str(ROOT / "tests"))
from exact_grounds import excess, layered

INJECTIONS = 220
DEEPEST = 9.0
MOST_EXCESS = 0.6
LEAST_COVERED = 0.9
GROUNDS = {
    "line": [
        ([1000, 20], [1.5]),
        ([20, 1000], [1.5]),
        ([100, 10], [3.0]),
        ([10, 100], [3.0]),
        ([1000, 10], [0.8]),
        ([10, 1000], [4.0]),
        ([100, 10, 100], [1.0, 2.0]),
        ([10, 100, 10], [1.0, 2.0]),
        ([1000, 100, 10], [1.5, 2.5]),
        ([10, 100, 1000], [1.5, 2.5]),
        ([500, 10, 1000], [2.0, 2.0]),
        ([20, 1000, 50], [1.0, 2.5]),
    ],
    "grid": [([1000, 20], [1.0]), ([20, 1000], [1.0]), ([100, 10, 100], [0.6, 1.0]), ([10, 100, 10], [0.6, 1.0])],
}  # Ωm from the top down, and thicknesses in metres


def geology_of(resistivities: list[float], thicknesses: list[float]) -> GeologyKeys:
    pairs = zip(resistivities, thicknesses, strict=False)
    layers = [LayerKeys(resistivity=resistivity, thickness=thickness) for resistivity, thickness in pairs]
    return GeologyKeys(resistivity=resistivities[-1], layers=layers)


def profile(site, resistivities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The depths of the layers of cells, and the mean ln ρ of each across the middle third of the electrodes."""
    centres = site.ground.cells.centres
    extent = np.ptp(site.layout.local[:, :2], axis=0)
    middle = (np.abs(centres[:, :2] - extent / 2) <= extent / 6 + 1e-6).all(axis=1) & (centres[:, 2] <= DEEPEST)
    depths, layers = np.unique(centres[middle, 2].round(6), return_inverse=True)
    return depths, np.bincount(layers, np.log(resistivities[: len(centres)][middle])) / np.bincount(layers)


def bands(name: str) -> None:
    result = designed(job_of(name, injections=INJECTIONS))
    rows = []
    counts = []
    with imaging({"electrodes": SITES[name][0]}, estimating=True) as (imager, _):
        site = imager.site
        for number, ground in enumerate(GROUNDS[name]):
            survey = replace(result.conventional, values={})
            inverted = mended_image(
                imager, measured(survey, layered(result.electrodes, *ground), NoiseModel(0, 0.01), [number])
            )
            image = inverted.image
            true = true_image(geology_of(*ground), site.ground)
            found = excess(*profile(site, image.resistivities), *ground)
            counts.append(covered(true, inverted, site))
            label = "; ".join(" / ".join(f"{value:g}" for value in values) for values in ground)
            met = verdict(label, found <= MOST_EXCESS and inverted.fault is None)
            error = log_error(true, image.resistivities, site.shares)
            rows.append([label, f"{found:.2f}", met, f"{100 * counts[-1][0] / counts[-1][1]:.0f}", f"{error:.2f}"])
    share = np.divide(*np.sum(counts, axis=0))
    rows.append(["all", "", verdict(f"{name}: covered", share >= LEAST_COVERED), f"{100 * share:.0f}", ""])
    record(f"bands-{name}", [f"{name}: Ωm; thicknesses (m)", "excess", "target", "covered (%)", "error of ln ρ"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or GROUNDS:
        bands(part)
    exit_with_misses()
