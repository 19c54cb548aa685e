"""An image of a survey as it was really wired: with swapped electrodes in their places, and without dead ones."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from hpc_erto.field import health
from hpc_erto.field.health import Suspect
from hpc_erto.field.wiring_faults import Rewiring, layered_table, rewiring
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.readings import FEWEST_READINGS
from hpc_erto.survey.sequence import Sequence

_FAR_OFF = 0.5  # spacings; the readings are not linear in a larger shift
_LEAST_KEPT = 0.5  # of the readings


def _far_off(imager: Imager, inverted: Inverted) -> list[Suspect]:
    distances = imager.forward.distances_shifted(inverted.model)[: inverted.readings.electrodes]
    far = np.flatnonzero(distances > _FAR_OFF * imager.site.layout.spacing).tolist()
    return [Suspect(n, True, f"it reads as if it stood {distances[n]:.2g} m from its place") for n in far]


def _in_their_places(readings: Sequence, found: Rewiring) -> tuple[Sequence, list[Suspect]]:
    mended = [suspect._replace(reason=f"{suspect.reason}, which is mended") for suspect in found.suspects]
    return replace(readings, arrays=found.places[readings.arrays]), mended


def mended_image(imager: Imager, readings: Sequence) -> Inverted:
    """Return the image of the readings, once their electrodes' faults are mended. Every rank must call this.

    Plain faults show against a layered ground. Others show in the image, and against one made without them.
    """
    ranks = imager.runtime.ranks
    attempts = count()
    measured = readings.values["r"]

    def inverted(these: Sequence) -> Inverted:
        imager.runtime.store.begin(f"attempt-{next(attempts)}")
        return imager.invert(these)

    def rewired(table_for: Callable[[np.ndarray], np.ndarray]) -> tuple[Sequence, list[Suspect]]:
        return _in_their_places(readings, ranks.on_root(lambda: rewiring(readings.arrays, measured, table_for)))

    def doubted(image: Inverted) -> list[Suspect]:
        return ranks.broadcast(health.merged(image.suspects, _far_off(imager, image)))

    def without(suspects: list[Suspect]) -> Inverted | None:
        kept = ~health.using(readings.arrays, suspects)
        enough = kept.sum() >= max(FEWEST_READINGS, _LEAST_KEPT * len(kept))
        return inverted(readings.taking(kept)) if suspects and enough else None

    readings, mended = rewired(lambda arrays: layered_table(arrays, measured, imager.exact, imager.site.layout.points))
    image = inverted(readings)
    suspects = doubted(image)
    if clean := without(suspects):
        table = imager.pole_poles(clean.model)
        readings, more = rewired(lambda _: table)
        if more:
            mended += more
            image = inverted(readings)
            suspects = doubted(image)
            clean = without(suspects)
    if clean:
        image = clean
        mended += [suspect._replace(reason=f"{suspect.reason}, so its readings are left out") for suspect in suspects]
    return replace(image, mended=tuple(mended), overstrained=image.overstrained or bool(_far_off(imager, image)))
