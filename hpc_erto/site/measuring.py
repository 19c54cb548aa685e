"""The instrument on this site: how long an injection takes, and how noisy its readings are."""

from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.field.instruments import ChannelRules, Electronics, instrument_model, rules_for
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE, ElectrodeNoise, NoiseModel, fit_noise
from hpc_erto.field.schedule import Procedure
from hpc_erto.formats.checking import channels_in, contacts_in, timing_in
from hpc_erto.formats.registry import read_contacts, read_survey
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.values import rough_resistances
from hpc_erto.job.schema import InstrumentKeys, Job, NoiseKeys
from hpc_erto.site.matching import Matcher
from hpc_erto.survey.roles import Roles

_CONTACT_PER_RESISTIVITY = 10.0  # per metre: a steel spike some centimetres into the ground
_LIMITS = [limit.name for limit in fields(Electronics)]


def _contacts(path: Path, survey: SurveyFile, matcher: Matcher) -> np.ndarray:
    """Return a file's contact resistances in ohm by the layout's electrodes. Those that it lacks get its median."""
    layout = matcher.layout
    own = contacts_in(survey)
    if np.isnan(own).all():
        return np.full(layout.count, np.nan)
    contacts = np.full(layout.count + 2, np.nanmedian(own))
    places = matcher.indices(survey, path, np.flatnonzero(np.isfinite(own)))
    if places is None:
        NOTES.warning("%s has other electrodes, so only its median contact resistance is used", path)
    else:
        contacts[places] = own[np.isfinite(own)]
    return contacts[: layout.count]


def _check_switch(options: InstrumentKeys, rules: ChannelRules) -> None:
    """Refuse keys that say nothing without the number of channels, and warn of commands that the switch may split."""
    if not (options.model or options.channels) and (idle := options.given("chaining", "max_potential_electrodes")):
        raise InputError(f"instrument.{idle[0]} has no effect on one channel; give instrument.channels too")
    switched = instrument_model(options.model).switched
    if switched and rules.potential_electrodes > switched and not options.max_potential_electrodes:
        NOTES.warning(
            "instrument.channels = %d puts %d potential electrodes in a command, and the switch of this model probably "
            "connects %d; if yours splits such commands the survey takes longer, so leave the key out",
            rules.channels, rules.potential_electrodes, switched,
        )  # fmt: skip


def _procedure(options: InstrumentKeys, earlier: SurveyFile | None, roles: Roles) -> Procedure:
    one_way = np.flatnonzero((roles.current_only | roles.potential_only)[:-2])
    rules = replace(rules_for(dict(options)), one_way=frozenset(one_way.tolist()))
    _check_switch(options, rules)
    model = instrument_model(options.model)
    note = None
    seconds = model.seconds
    saved = 0.0
    if "seconds_per_injection" in options.model_fields_set:
        seconds = options.seconds_per_injection
    elif earlier is not None:
        if (fitted := timing_in(earlier, rules.channels)) is None:
            raise InputError(
                f"{options.calibration} has too few time stamps, or too coarse ones; "
                "give instrument.seconds_per_injection too"
            )
        seconds, saved = fitted
    else:
        seen = f", where public surveys took {model.seconds_seen}" if model.seconds_seen else ""
        note = f"{seconds:g} s for an injection{seen}"
    if options.reciprocals and len(one_way) > len(roles.current_only) - 6:
        raise InputError("instrument.reciprocals needs four electrodes that can both carry current and measure")
    seconds += (options.stacks - 1) * (options.seconds_per_stack or seconds)
    return Procedure(rules, options.reciprocals, options.polarisation_gap, seconds, saved, note)


def with_own_channels(job: Job) -> Job:
    """Return the job with the channels of the meter that measured its calibration, if the model may have more."""
    options = job.instrument
    if options.calibration and options.model and not options.channels:
        channels = channels_in(read_survey(options.calibration))
        if channels and channels < rules_for(dict(options)).channels:
            return job.changed("instrument", channels=channels)
    return job


def _stated_noise(noise: NoiseKeys | None) -> NoiseModel | None:
    if noise is None:
        return None
    if noise.file is None:
        return NoiseModel(noise.a or 0.0, noise.b or 0.0)
    survey = read_survey(noise.file)
    return fit_noise(survey.sequence(), rough_resistances(survey, noise.file), str(noise.file)).at_least(0.0)


def measuring(job: Job, matcher: Matcher, roles: Roles) -> tuple[Procedure, ElectrodeNoise]:
    """Return how the crew measures, and the noise that the instrument's current leaves in its readings.

        a = smallest voltage / (√stacks · current)

    It is at least the job's own a. Without minutes, stacks or any of the instrument's limits, the noise is the job's.
    """
    options = job.instrument
    layout = matcher.layout
    stated = _stated_noise(job.noise)
    earlier = read_survey(options.calibration) if options.calibration else None
    procedure = _procedure(options, earlier, roles)
    if not (job.design.minutes or options.stacks > 1 or options.given("calibration", "contact_resistance", *_LIMITS)):
        return procedure, ElectrodeNoise(stated, np.full(layout.count + 2, stated.a if stated else 0.0), None)
    electronics = instrument_model(options.model).electronics
    resistivity = job.ground.layers[0].resistivity if job.ground.layers else job.ground.resistivity
    contacts = np.full(layout.count, np.nan)
    if earlier is not None and options.calibration:
        contacts = _contacts(options.calibration, earlier, matcher)
        if np.isfinite(earlier.values.get("i", np.nan)).any():
            electronics = replace(electronics, max_current=float(np.nanmax(np.abs(earlier.values["i"]))))
        with suppress(InputError):  # it need not have reciprocals
            fitted = fit_noise(earlier.sequence(), rough_resistances(earlier, options.calibration), "")
            stated = stated or fitted.at_least(MODELLING_ERROR)
    if isinstance(path := options.contact_resistance, Path):
        if np.isnan(contacts := _contacts(path, read_contacts(path), matcher)).all():
            raise InputError(f"instrument.contact_resistance: {path} holds no contact resistances")
    elif options.contact_resistance:
        contacts[:] = options.contact_resistance
    contacts = np.where(np.isnan(contacts), _CONTACT_PER_RESISTIVITY * resistivity, contacts)
    electronics = replace(electronics, **{key: getattr(options, key) for key in options.given(*_LIMITS)})
    loops = np.append(contacts, [np.median(contacts)] * 2) + np.median(contacts)
    currents = electronics.current(loops, resistivity / (2 * np.pi * layout.spacing))
    floors = np.maximum(electronics.smallest_voltage / np.sqrt(options.stacks) / currents, stated.a if stated else 0.0)
    noise = NoiseModel(float(np.median(floors)), (stated or USUAL_NOISE).b)
    return procedure, ElectrodeNoise(noise, floors, float(np.median(currents)))
