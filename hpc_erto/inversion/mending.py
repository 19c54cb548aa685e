"""An image of a survey as it was really wired: with swapped electrodes in their places, and without dead ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from hpc_erto.field import health
from hpc_erto.field.health import Suspect
from hpc_erto.field.layered_fit import LayeredFit
from hpc_erto.field.wiring_faults import Rewiring, rewiring
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.readings import FEWEST_READINGS
from hpc_erto.survey.sequence import Sequence

_FAR_OFF = 0.55  # spacings; the readings are not modelled well beyond this
_OFF = 0.1  # spacings, from which an electrode is named
_STANDS_OUT = 3.0  # or from so many times what all seem to be off
_MISPLACED = 0.012  # spacings; an image whose electrodes seem as far off may have put bodies in the place of shifts
_FAR_BEYOND = 1.4  # times the shifts that an image has, from which those that were found are worth another
_RESTARTS = 2  # the first image that is evened keeps a trace of its false bodies
_PLAINER = 0.95  # the share of an image's contrasts that may be left, for shifts to take the place of the rest
_AS_WELL = 1.25  # times the median misfit
_STRONG = 0.7  # a small body's contrast in ln ρ
_MOST_OFF = 0.22  # spacings, as the RMS of all the electrodes; larger shifts are found too small
_LEAST_KEPT = 0.5  # of the readings


def _distances(imager: Imager, image: Inverted) -> np.ndarray:
    """Return the metres by which each electrode that has readings is off its place, and NaN for the others."""
    distances = np.linalg.norm(imager.forward.shifts_of(image.model)[:-2], axis=1)
    return np.where(np.isin(np.arange(len(distances)), image.readings.used), distances, np.nan)


def _off_place(imager: Imager, inverted: Inverted, least: float) -> list[Suspect]:
    """Return the electrodes that an image has more than so many spacings off their places."""
    distances = _distances(imager, inverted)
    far = np.flatnonzero(distances > least * imager.site.layout.spacing)
    return [Suspect(n, True, f"it reads as if it stood {distances[n]:.2g} m from its place") for n in far.tolist()]


def _is_plainer(imager: Imager, again: Inverted, image: Inverted) -> bool:
    """Return whether another image of the same readings fits them as well with clearly less structure."""
    misfits = [np.median(np.abs(each.modelled / each.readings.values["r"] - 1)) for each in (again, image)]
    jumps = [imager.unknowns.neighbours.variation(each.model) for each in (again, image)]
    return bool(misfits[0] < _AS_WELL * misfits[1] and jumps[0] < _PLAINER * jumps[1])


def _with_shifts(
    imager: Imager, layered: LayeredFit, readings: Sequence, imaged: Callable[[np.ndarray], Inverted]
) -> Inverted:
    """Return the image that is `imaged` with the shifts that the readings show.

    A misplaced electrode reads much like a small body beside it, and an inversion keeps whichever it finds first. So
    shifts are sought against a layered ground, and then against the image without its small bodies.
    """
    ranks = imager.runtime.ranks

    def against(ground: LayeredFit, on_trial: bool) -> np.ndarray:
        return ranks.on_root(lambda: ground.shifts(readings.arrays, readings.values["r"], on_trial))

    image = imaged(against(layered, on_trial=False))
    allowed = ranks.broadcast(imager.forward.shifts_of(image.model))
    for _ in range(_RESTARTS):
        table = imager.pole_poles(imager.unknowns.evened(image.model))
        shifts = against(LayeredFit(table, imager.site.layout.points), on_trial=True)
        if np.linalg.norm(shifts) <= _FAR_BEYOND * np.linalg.norm(allowed[shifts.any(axis=1)]):
            break
        again = imaged(shifts)
        if not ranks.broadcast(_is_plainer(imager, again, image)):
            break
        image = again
    return image


def _overstrained(imager: Imager, image: Inverted) -> bool:
    """Return whether the electrodes are too far off to be allowed for.

    They are if their shifts are large, or if they seem misplaced and most have a strong, small body beside them.
    """
    spacing = imager.site.layout.spacing
    distances = _distances(imager, image) / spacing
    if image.overstrained or np.nanmax(distances) > _FAR_OFF or np.nanmean(distances**2) > _MOST_OFF**2:
        return True
    if image.misplacement < _MISPLACED * spacing:
        return False
    bodies = (image.model - imager.unknowns.evened(image.model))[imager.at_electrodes]
    return bool(np.median(np.abs(bodies)) > _STRONG)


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
    layered = LayeredFit(imager.exact, imager.site.layout.points)

    def imaged(these: Sequence, shifts: np.ndarray) -> Inverted:
        imager.runtime.store.begin(f"attempt-{next(attempts)}")
        return imager.invert(these, shifts)

    def inverted(these: Sequence) -> Inverted:
        return _with_shifts(imager, layered, these, partial(imaged, these))

    def rewired(table_for: Callable[[np.ndarray], np.ndarray]) -> tuple[Sequence, list[Suspect]]:
        return _in_their_places(readings, ranks.on_root(lambda: rewiring(readings.arrays, measured, table_for)))

    def doubted(image: Inverted) -> list[Suspect]:
        return ranks.broadcast(health.merged(image.suspects, _off_place(imager, image, _FAR_OFF)))

    def without(suspects: list[Suspect]) -> Inverted | None:
        kept = ~health.using(readings.arrays, suspects)
        enough = kept.sum() >= max(FEWEST_READINGS, _LEAST_KEPT * len(kept))
        return inverted(readings.taking(kept)) if suspects and enough else None

    readings, mended = rewired(lambda arrays: layered.table(arrays, measured))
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
    least = max(_OFF, _STANDS_OUT * image.misplacement / imager.site.layout.spacing)
    mended += [
        each._replace(reason=f"{each.reason}, which is allowed for") for each in _off_place(imager, image, least)
    ]
    overstrained = ranks.on_root(lambda: _overstrained(imager, image))
    misplacement = max(image.misplacement, float(np.sqrt(np.nanmean(_distances(imager, image) ** 2))))
    return replace(image, mended=tuple(mended), overstrained=overstrained, misplacement=misplacement)
