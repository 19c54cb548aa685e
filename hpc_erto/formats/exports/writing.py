"""Writing a survey in one format: in commands that its instrument can run, in files that it can load."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.field.instruments import ChannelRules, instrument_model, rules_for
from hpc_erto.field.ordering import USUAL_GAP, breaches, order_commands
from hpc_erto.field.packing import as_chains, in_given_order, pack
from hpc_erto.formats.addresses import addresses_of, numeric, wired, wiring_file, write_wiring
from hpc_erto.formats.exports import preparing
from hpc_erto.formats.registry import WRITERS, formats_of
from hpc_erto.formats.survey_file import SurveyFile, Writer, counting_labels


class Switching(NamedTuple):
    """What a job or the flags say of the commands that a file should have."""

    instrument: Mapping[str, Any] = MappingProxyType({})  # the keys of a job's [instrument]
    one_way: tuple[int, ...] = ()  # the electrodes that cannot change between current and potential
    channels: int | None = None  # repack and reorder for this many

    def rules(self, writer: Writer, survey: SurveyFile) -> ChannelRules:
        """Return the job's own rules for its instrument's format, and otherwise those of the format's instrument."""
        model = writer.instrument
        keys = {}
        if model and model == self.instrument.get("model"):
            keys = dict(self.instrument)
        elif model == survey.format == "abem" and not self.channels:  # it has run these commands, whatever they are
            keys = {"chaining": "none", "max_potential_electrodes": 24, "pole_pole_adapter": True}
        elif (
            model and survey.channels and survey.channels < instrument_model(model).channels and model in survey.format
        ):
            keys = {"channels": survey.channels}
        return rules_for(keys | {"model": model} | ({"channels": self.channels} if self.channels else {}))

    def loads_table(self, name: str) -> bool:
        """Return whether the format is the table from which the crew loads an instrument that has no format."""
        model = self.instrument.get("model")
        return name == "csv" and bool(model) and not formats_of(model)

    def commands_per_file(self, name: str) -> int | None:
        """Return the most commands that the job's instrument loads from one file of this format."""
        model = self.instrument.get("model")
        if not for_the_crew(name) or (model and WRITERS[name].instrument not in (None, model)):
            return None
        return self.instrument.get("max_commands_per_file") or instrument_model(model).commands_per_file


def for_the_crew(name: str) -> bool:
    """Return whether an instrument loads the format, or a crew converts it for one that has none."""
    return name == "csv" or (name in WRITERS and bool(WRITERS[name].instrument))


def _in_commands(survey: SurveyFile, rules: ChannelRules, repack: bool, gap: int) -> SurveyFile:
    """Return the file in its own commands, unless the rules would split them or `repack` is asked for."""
    given = survey.sequence()
    if not repack:
        sequence = in_given_order(given, rules) if survey.commands is None else as_chains(given, rules)
        if sequence.injections <= given.injections:
            return survey.holding(sequence)
    survey = survey.holding(packed := order_commands(pack(given, rules), gap))
    if repack:
        return survey
    return survey.noting(
        f"this instrument cannot measure the {given.injections:,} commands as they are, so they are packed anew into "
        f"{packed.injections:,} injections"
    )


def _write_parts(path: Path, writer: Writer, survey: SurveyFile, most: int | None) -> tuple[list[Path], list[str]]:
    """Write the survey, in equal parts if it has more than the `most` commands. Return the files and any notes."""
    commands = survey.sequence().commands
    count = -(-(int(commands.max(initial=0)) + 1) // most) if most else 1
    if count == 1:
        return [path], writer.write(path, survey) or []
    paths = [path.with_stem(f"{path.stem}_{number}_of_{count}") for number in range(1, count + 1)]
    notes = [f"the instrument loads {most:,} commands from a file, so they are split: {paths[0].name} and so on"]
    for number, part in enumerate(paths):
        rows = np.flatnonzero(commands * count // (commands[-1] + 1) == number)
        notes += writer.write(part, survey.readings(rows)) or []
    return paths, list(dict.fromkeys(notes))


def _own_numbers(survey: SurveyFile, wiring: Path) -> str | None:
    """Return a note if the electrodes' numbers are not those that the source had, or that its cable may have had."""
    if survey.from_zero:
        return f"the electrodes count from 1, where the source counts from 0; {wiring.name} lists them"
    if survey.numbered or survey.positions is None or (survey.wiring and not survey.wiring.guessed):
        return None
    place = ", ".join(f"{axis} = {value:.10g}" for axis, value in zip("xyz", survey.positions[0], strict=True) if value)
    return (
        f"the source has no electrode numbers, so they start anew from 1 at {place or 'x = 0'}, which need not be the "
        f"cable's first take-out; {wiring.name} has their places"
    )


def write_survey(path: Path, name: str, survey: SurveyFile, switching: Switching | None = None) -> dict[str, Any]:
    """Write the readings as they are, unless the instrument or the `switching` needs other commands.

    The answer has counts and notes.
    """
    writer = WRITERS[name]
    switching = switching or Switching()
    figures: dict[str, Any] = {}
    fixed = {survey.labels[electrode] for electrode in switching.one_way}
    survey = preparing.with_values(wired(survey, None), writer, name)
    if writer.instrument:
        survey = preparing.for_instrument(survey, name)
    if writer.instrument or switching.channels:
        one_way = frozenset(electrode for electrode, label in enumerate(survey.labels) if label in fixed)
        gap = switching.instrument.get("polarisation_gap", USUAL_GAP)
        rules = replace(switching.rules(writer, survey), one_way=one_way)
        sequence = (survey := _in_commands(survey, rules, bool(switching.channels), gap)).sequence()
        figures = {"injections": sequence.injections, "polarisation_exceptions": breaches(sequence, gap)}
    if for_the_crew(name) and survey.sequence().exchanged.any():
        survey = survey.noting(preparing.EXCHANGED_REMOTES)
    if writer.by_rows:
        survey = preparing.with_gaps_filled(survey)
    written = preparing.in_local_coordinates(survey) if writer.short_numbers else survey
    numbers = written_numbers(survey, writer)
    if switching.loads_table(name) and (addresses := addresses_of(survey)[1:]) != numbers:
        numbers = addresses
        written = survey.having(labels=addresses).taking(np.flatnonzero(~survey.unconnected))
    files, notes = _write_parts(path, writer, written, switching.commands_per_file(name))
    notes = [*written.notes, *notes]
    if files != [path]:
        figures["files"] = list(map(str, files))
    if ours := _own_numbers(survey, wiring_file(path)):
        notes.append(ours)
    if writer.instrument or ours or numbers != survey.labels or written is not survey:
        write_wiring(wiring_file(path), survey, numbers)
        figures["wiring"] = str(wiring_file(path))
    if not writer.instrument and numbers != survey.labels:
        how = "by their switch addresses" if switching.loads_table(name) else "from 1"
        notes.append(f"'{name}' numbers the electrodes {how}; {wiring_file(path).name} has their own names")
    return {"readings": len(survey.numbers)} | figures | {"notes": notes}


def written_numbers(survey: SurveyFile, writer: Writer) -> list[str]:
    """Return what the writer's file calls each electrode."""
    return survey.labels if numeric(survey.labels) and not writer.by_rows else counting_labels(len(survey.labels))
