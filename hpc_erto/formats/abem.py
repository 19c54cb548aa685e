"""ABEM Terrameter LS spreads and protocols, which are XML."""

import re
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, ParseError, SubElement, indent, tostring

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from hpc_erto.errors import InputError
from hpc_erto.formats.lines import Lines
from hpc_erto.formats.survey_file import NO_READINGS, SurveyFile, Writer, from_numbers
from hpc_erto.formats.text import decimal, one_line, read_text, write_lines
from hpc_erto.survey.recognise import flat_layout

_PER_SWITCH = 64


def detect(lines: Lines) -> bool:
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
    try:
        values = [float(word.replace(",", ".")) for word in text.split()]
    except ValueError:
        values = []
    if len(values) != count or not all(abs(v) < 1e9 and not (whole and (v < 0 or v % 1)) for v in values):
        kind = "whole number(s)" if whole else "number(s)"
        raise InputError(f"{path}: {what} should hold {count} {kind}, not '{text.strip()[:40]}'")
    return values


def _spread(path: Path, root: Element) -> SurveyFile:
    points = {}
    for electrode in root.findall("cable/electrode"):
        number = int(_numbers(path, electrode.find("id"), 1, "each electrode's <Id>")[0])
        if number in points:
            raise InputError(f"{path}: electrode <Id> {number} is used twice")
        axes = [electrode.find(axis) for axis in "xyz"]
        if any(axis is not None for axis in axes):  # remotes have no coordinates
            what = f"a coordinate of electrode {number}"
            points[number] = [0.0 if axis is None else _numbers(path, axis, 1, what, whole=False)[0] for axis in axes]
    positions = np.array([points[number] for number in sorted(points)]).reshape(-1, 3)
    notes = ["coordinates are in electrode spacings; electrodes.scale turns them into metres"]
    return SurveyFile([str(number) for number in sorted(points)], NO_READINGS, positions, in_metres=False, notes=notes)


def read(lines: Lines) -> SurveyFile:
    path, root = lines.path, _parse(lines.path, lines.text)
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
        return survey
    spread = _spread(beside, _parse(beside, read_text(beside)))
    rows_of = {label: row for row, label in enumerate(spread.labels)}
    if missing := [label for label in survey.labels if label not in rows_of]:
        raise InputError(f"{path} uses electrode {missing[0]}, which its spread {beside} lacks")
    positions = spread.coordinates("a spread")[[rows_of[label] for label in survey.labels]]
    return survey.having(positions=positions, in_metres=False, notes=spread.notes)


def _child(parent: Element, tag: str, **leaves: object) -> Element:
    element = SubElement(parent, tag) if tag else parent
    for name, value in leaves.items():
        SubElement(element, name).text = f" {value} "
    return element


def _write_xml(path: Path, root: Element) -> None:
    indent(root)
    write_lines(path, ['<?xml version="1.0" encoding="UTF-8" ?>', tostring(root, encoding="unicode")])


def write(path: Path, survey: SurveyFile) -> None:
    """The protocol, and its spread beside it. Labels become switch addresses; Ids stay the electrode numbers."""
    positions = survey.coordinates("an ABEM spread")
    layout = flat_layout(positions) if survey.buried is None or not survey.buried.any() else None
    local = positions - np.append(positions[:, :2].min(axis=0), 0.0) if layout is None else layout.local * [1, 1, 0]
    steps = [np.diff(np.unique(axis.round(3))) for axis in local.T]
    units = [float(np.median(step)) if len(step) else 1.0 for step in steps]
    name, spread_path = one_line(survey.title) or "survey", path.with_name(f"{path.stem}_spread.xml")
    spacings = ", ".join(f"{axis} {decimal(unit)} m" for axis, unit in zip("XYZ", units, strict=True))
    spread = _child(Element("Spread"), "", Name=name, Description=f"Electrode spacings to enter: {spacings}")
    cable = _child(spread, "Cable", Name=1)
    for number, (label, point) in enumerate(zip(survey.labels, local / units, strict=True), 1):
        switch, address = divmod(int(label) - 1, _PER_SWITCH)
        axes = {axis: decimal(point[k]) for k, axis in enumerate("XYZ") if k == 0 or local[:, k].any()}
        switches = {"SwitchId": switch + 1} if switch else {}
        _child(cable, "Electrode", Id=number, **axes, Name=number, SwitchAddress=address + 1, **switches)
    if (survey.arrays == 0).any():
        cable = _child(spread, "Cable", Name="Remotes")
        for offset, (role, address) in enumerate((("C2 Current", 2), ("P2 Potential", 4)), 1):
            _child(cable, "Electrode", Id=len(positions) + offset, Name=role, SwitchId=0, SwitchAddress=address)
    protocol = _child(Element("Protocol"), "", Name=name, Description=name, Arraycode=11, SpreadFile=spread_path.name)
    sequence = _child(protocol, "Sequence")
    for command in survey.command_rows():
        measure = _child(sequence, "Measure", Tx=f"{command[0, 0]} {command[0, 1]}")
        for m, n in command[:, 2:].tolist():
            _child(measure, "", Rx=f"{m} {n}")
    _write_xml(spread_path, spread)
    _write_xml(path, protocol)


WRITER = Writer(write, ".xml", "abem")
