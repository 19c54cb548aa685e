"""ABEM Terrameter LS spreads and protocols, which are XML."""

import re
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, ParseError, SubElement, indent, tostring

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from hpc_erto.errors import InputError
from hpc_erto.formats.addresses import numeric
from hpc_erto.formats.building import from_numbers
from hpc_erto.formats.exports.nominal import MOVED, nominal_steps
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Wiring, Writer, counting_labels
from hpc_erto.formats.text.files import one_line, read_text, write_lines
from hpc_erto.formats.text.lines import Lines
from hpc_erto.formats.text.numbers import decimal, number
from hpc_erto.survey.layout import nearest_spacing
from hpc_erto.survey.recognise import flat_layout

_PER_SWITCH = 64


def detect(lines: Lines) -> bool:
    """Return whether the file is XML."""
    return lines.head.lstrip().startswith("<")


def _parse(path: Path, text: str) -> Element:
    try:
        root = fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text, flags=re.IGNORECASE), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{path}: XML with a DOCTYPE or entity declarations is refused; remove them") from None
    except ParseError as error:
        raise InputError(f"{path} is truncated or is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def _numbers(path: Path, element: Element | None, count: int, what: str, whole: bool = True) -> list[float]:
    text = (element.text or "") if element is not None else ""
    values = [np.nan if (value := number(word)) is None else value for word in text.split()]
    if len(values) != count or not all(abs(v) < 1e9 and not (whole and (v < 0 or v % 1)) for v in values):
        kind = "whole number(s)" if whole else "number(s)"
        raise InputError(f"{path}: {what} should hold {count} {kind}, not '{text.strip()[:40]}'")
    return values


def _spread(path: Path, root: Element) -> SurveyFile:
    points = {}
    addresses = {}
    cables = {}
    listed = [(cable, electrode) for cable in root.findall("cable") for electrode in cable.findall("electrode")]
    for cable, electrode in listed:
        own = int(_numbers(path, electrode.find("id"), 1, "each electrode's <Id>")[0])
        if own in points:
            raise InputError(f"{path}: electrode <Id> {own} is used twice")
        axes = [electrode.find(axis) for axis in "xyz"]
        if any(axis is not None for axis in axes):  # remotes have no coordinates
            what = f"a coordinate of electrode {own}"
            points[own] = [0.0 if axis is None else _numbers(path, axis, 1, what, whole=False)[0] for axis in axes]
            switch, address = (
                0
                if (tag := electrode.find(name)) is None
                else int(_numbers(path, tag, 1, f"<{name}> of electrode {own}")[0])
                for name in ("switchid", "switchaddress")
            )
            addresses[own] = address + _PER_SWITCH * max(0, switch - 1) if address else 0
            cables[own] = " ".join((cable.findtext("name") or "").split())
    positions = np.array([points[own] for own in sorted(points)]).reshape(-1, 3)
    notes = ["coordinates are in electrode spacings; electrodes.scale turns them into metres"]
    survey = SurveyFile(list(map(str, sorted(points))), NO_READINGS, positions, in_metres=False, notes=notes)
    if not any(addresses.values()):
        return survey
    survey = survey.having(
        wiring=Wiring.of([addresses[n] for n in sorted(points)], [cables[n] for n in sorted(points)])
    )
    if count := survey.unconnected.sum():
        return survey.noting(f"{count} take-outs have no switch address, and are never used")
    return survey


def read(lines: Lines) -> SurveyFile:
    """Read a spread, or a protocol with the spread that stands beside it. Coordinates are in electrode spacings."""
    path = lines.path
    root = _parse(lines.path, lines.text)
    title = " ".join((root.findtext("name") or "").split())
    if root.tag == "spread":
        return _spread(path, root).having(title=title)
    if root.tag != "protocol":
        raise InputError(f"{path}: expected an ABEM <Spread> or <Protocol>, not <{root.tag}>")
    rows = []
    for command, measure in enumerate(root.iter("measure"), 1):
        current = _numbers(path, measure.find("tx"), 2, f"<Tx> of <Measure> {command}")
        rows += [
            [command, *current, *_numbers(path, rx, 2, f"<Rx> of <Measure> {command}")] for rx in measure.iter("rx")
        ]
    table = np.array(rows, np.int64).reshape(-1, 5)
    survey = from_numbers(table[:, 1:], commands=table[:, 0], title=title)
    # Only a file in the protocol's own folder is opened, whatever path the protocol names.
    beside = path.parent / PureWindowsPath((root.findtext("spreadfile") or "").strip()[:200]).name
    if not beside.is_file():
        wiring = Wiring.of(list(map(int, survey.labels)), guessed=True)
        return survey.having(wiring=wiring).noting("its spread is not beside it, so it has no coordinates or addresses")
    spread = _spread(beside, _parse(beside, read_text(beside)))
    rows_of = {label: row for row, label in enumerate(spread.labels)}
    if missing := [label for label in survey.labels if label not in rows_of]:
        raise InputError(f"{path} uses electrode {missing[0]}, which its spread {beside} lacks")
    used = spread.taking(np.array([rows_of[label] for label in survey.labels], int))
    return survey.renumbered(used, np.arange(len(survey.labels))).noting(spread.notes[0])


def _child(parent: Element, tag: str, **leaves: object) -> Element:
    element = SubElement(parent, tag) if tag else parent
    for name, value in leaves.items():
        SubElement(element, name).text = f" {value} "
    return element


def _write_xml(path: Path, root: Element) -> None:
    indent(root)
    write_lines(path, ['<?xml version="1.0" encoding="UTF-8" ?>', tostring(root, encoding="unicode")])


def _in_spacings(survey: SurveyFile) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return coordinates in units of the spacings to enter, those spacings, and any notes."""
    positions = survey.coordinates("an ABEM spread")
    notes: list[str] = []
    if not survey.in_metres:
        return positions, np.ones(3), notes
    if survey.buried is not None and survey.buried.any():
        local = positions - np.append(positions[:, :2].min(axis=0), 0.0)
        steps = np.full(3, float(f"{nearest_spacing(positions):.4g}"))
        return local / steps, steps, notes
    layout = flat_layout(positions)
    if np.ptp(positions[:, 2]) > 1e-3:
        notes.append("an ABEM spread cannot hold topography")
    stations, steps = nominal_steps(layout) or (layout.local[:, :2] / layout.spacing, np.full(2, layout.spacing))
    if (moved := np.abs(stations * steps - layout.local[:, :2]).max()) > 1e-5:
        notes.append(MOVED.format(moved))
    return np.pad(stations, [(0, 0), (0, 1)]), np.append(steps, 1.0), notes


def write(path: Path, survey: SurveyFile) -> list[str]:
    """Write the protocol, and its spread beside it. Return any notes."""
    places, units, notes = _in_spacings(survey)
    wiring = survey.wiring
    assert wiring is not None
    ids = ["0", *(survey.labels if numeric(survey.labels) else counting_labels(len(places)))]
    name = one_line(survey.title) or "survey"
    spread_path = path.with_name(f"{path.stem}_spread.xml")
    spacings = ", ".join(f"{axis} {decimal(unit)} m" for axis, unit in zip("XYZ", units, strict=True))
    description = f"Electrode spacings to enter: {spacings}" if survey.in_metres else name
    spread = _child(Element("Spread"), "", Name=name, Description=description)
    if survey.sequence().taking(survey.numbers[:, 3] == 0).sizes.max(initial=0) > 1:
        _child(spread, "", PoleMode="P2Half")
        notes.append("several channels measure against the remote, which needs the pole-pole adapter")
    cables = {name: _child(spread, "Cable", Name=one_line(name) or 1) for name in dict.fromkeys(wiring.cables.tolist())}
    for own, label, point, given, on in zip(ids[1:], survey.labels, places, *wiring[:2], strict=True):
        switch, address = divmod(given - 1, _PER_SWITCH) if given else (0, -1)
        axes = {axis: decimal(point[k]) for k, axis in enumerate("XYZ") if k == 0 or places[:, k].any()}
        switches = {"SwitchId": switch + 1} if switch else {}
        _child(cables[on], "Electrode", Id=own, **axes, Name=one_line(label), SwitchAddress=address + 1, **switches)
    if (survey.numbers == 0).any():
        cable = _child(spread, "Cable", Name="Remotes")
        for offset, (role, address) in enumerate((("C2 Current", 2), ("P2 Potential", 4)), 1):
            if (survey.numbers[:, address - 1] == 0).any():  # to declare a remote is to put it in use
                own = str(max(map(int, ids)) + offset)
                _child(cable, "Electrode", Id=own, Name=role, SwitchId=0, SwitchAddress=address)
    protocol = _child(Element("Protocol"), "", Name=name, Description=name, Arraycode=11, SpreadFile=spread_path.name)
    sequence = _child(protocol, "Sequence")
    for command in (survey.numbers[rows] for rows in survey.sequence().command_rows):
        measure = _child(sequence, "Measure", Tx=f"{ids[command[0, 0]]} {ids[command[0, 1]]}")
        for m, n in command[:, 2:].tolist():
            _child(measure, "", Rx=f"{ids[m]} {ids[n]}")
    _write_xml(spread_path, spread)
    _write_xml(path, protocol)
    return notes


WRITER = Writer(write, ".xml", "abem")
