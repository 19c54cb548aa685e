"""Real files of every format, read by the product and by the few lines here that share no code with it.

    python benchmarks/samples.py FOLDER

The folder holds the files that FILES names; docs/formats.md credits them. Every reading's electrodes must agree, by
their places where the file gives any, and so must its resistance, to the digits that the file keeps.
"""

import csv
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from defusedxml import ElementTree
from harness import table as as_table
from records import exit_with_misses, verdict

from hpc_erto.formats.positions import horizontal
from hpc_erto.formats.registry import read_contacts, read_survey
from hpc_erto.formats.values import with_factor, with_resistances

REMOTE = [np.inf] * 3
FACTORS = {"unified/line_topo_NWG-1M.txt": "horizontal"}  # the file leaves it open; this is the one checked


class Expected(NamedTuple):
    electrodes: np.ndarray  # (readings, 4, 3) places, or (readings, 4) numbers, or a table's (electrodes, 3) places
    ohms: np.ndarray | None = None


def lines(path: Path) -> list[str]:
    return path.read_text("latin-1").splitlines()


def numbers(rows: list[str], columns: int | None = None) -> np.ndarray:
    return np.array([re.split(r"[\s,]+", row.strip())[:columns] for row in rows if row.strip()], float)


def between(path: Path, first: str, last: str | None = None) -> list[str]:
    return path.read_text("latin-1").split(first)[1].split(last or "\0")[0].splitlines()[1:]


def at(table: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    return np.vstack([REMOTE, table])[np.asarray(arrays, int)]


def on_line(x: np.ndarray, z: np.ndarray | float = 0.0) -> np.ndarray:
    return np.where(np.isfinite(x)[..., None], np.stack(np.broadcast_arrays(x, 0.0, z), axis=-1), np.inf)


def per_ohm_metre(places: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        inverse = np.nan_to_num(1 / np.linalg.norm(places[:, :2, None] - places[:, None, 2:], axis=-1))
    return (inverse * [[1, -1], [-1, 1]]).sum(axis=(1, 2)) / (2 * np.pi)


def unified(path: Path) -> Expected:
    rows = lines(path)
    count = int(rows[0].split("#")[0])
    axes = [axis for axis in rows[1].lstrip("#").split() if axis in "xyz"]
    table = np.zeros((count, 3))
    table[:, ["xyz".index(axis) for axis in axes]] = numbers(rows[2 : count + 2])
    data = numbers(rows[count + 4 :][: int(rows[count + 2].split("#")[0])])
    columns = dict(zip(rows[count + 3].lstrip("#").lower().split(), data.T, strict=True))
    places = at(table, data[:, :4])
    if np.any(columns.get("r")):
        return Expected(places, columns["r"])
    if "rhoa" in columns:
        return Expected(places, columns["rhoa"] * per_ohm_metre(places * [1, 1, 0]))
    return Expected(places, columns["u"] / columns["i"] if "u" in columns else None)


def general(path: Path) -> Expected:
    rows = lines(path)
    data = numbers(rows[9:][: int(rows[6])])
    places = on_line(data[:, 1:9:2], data[:, 2:9:2])
    if int(rows[5]):
        return Expected(places, data[:, 9])
    ohms = data[:, 9] * per_ohm_metre(on_line(data[:, 1:9:2]))  # its x is by tape
    x, z = np.unique(places.reshape(-1, 3)[:, ::2], axis=0).T
    level = np.append(x[0], x[0] + np.cumsum(np.sqrt(np.diff(x) ** 2 - np.diff(z) ** 2)))
    return Expected(on_line(np.interp(places[..., 0], x, level), places[..., 2]), ohms)


def indexed(path: Path) -> Expected:
    rows = lines(path)
    remote = np.inf
    if int(rows[2]) == 3:
        middle, a, n, apparent = numbers(rows[6:][: int(rows[3])]).T
        places = on_line(middle[:, None] + a[:, None] * (np.outer(n / 2, [-1, -1, 1, 1]) - [0, 1, 0, -1]))
    elif int(rows[2]) == 6:
        left, a, n, apparent = numbers(rows[6:][: int(rows[3])]).T
        forward = [left, left + remote, left + n * a, left + (n + 1) * a]
        reverse = [left + (1 - n) * a, left + remote, left + a, left]
        places = on_line(np.where(n > 0, forward, reverse).T)
    else:
        middle, a, apparent = numbers(rows[12:][: int(rows[9])]).T
        places = on_line(np.column_stack([middle - a / 2, middle, middle + a / 2, middle]))
        places[:, 1::2] = numbers([rows[5], rows[7]])
    return Expected(places, apparent * per_ohm_metre(places))


def res3dinv(path: Path) -> Expected:
    rows = lines(path)
    data = numbers(rows[11:][: int(rows[6])])
    places = np.pad(data[:, :8].reshape(-1, 4, 2), [(0, 0), (0, 0), (0, 1)])
    return Expected(places, data[:, 8] * per_ohm_metre(places))


def e4d(path: Path) -> Expected:
    rows = [row for row in lines(path) if row.strip()]
    count = int(rows[0].split()[0])
    data = numbers(rows[count + 2 :], 6)
    return Expected(at(numbers(rows[1 : count + 1], 4)[:, 1:], data[:, 1:5]), data[:, 5])


def electrode_table(path: Path) -> Expected:
    return Expected(np.array([[row[axis] for axis in "xyz"] for row in csv.DictReader(lines(path))], float))


def protocol(path: Path) -> Expected:
    data = numbers(lines(path)[1:])
    arrays = data[:, 1:-1] if data.shape[1] == 6 else data[:, 1:-1:2] * 1000 + data[:, 2:-1:2]
    return Expected(arrays, data[:, -1])


def listed(path: Path) -> Expected:
    return Expected(numbers([row for row in lines(path) if row[0].isdigit()]))


def commands(path: Path) -> Expected:
    arrays = []
    for row in [row.split(",") for row in between(path, ":commands") if row[:1].isdigit()]:
        arrays += [[*row[:2], *row[1 + int(channel) : 3 + int(channel)]] for channel in row[-1].strip()]
    found = np.array(arrays, int)
    found[:, 3] *= "Ninf=0" in lines(path)
    return Expected(at(numbers(between(path, ":geometry", ":commands"))[:, 1:], found))


def urf(path: Path) -> Expected:
    data = numbers(between(path, ":Measurements")[1:])
    return Expected(at(numbers(between(path, ":Geometry", ":Measurements")[1:])[:, 1:], data[:, :4]), data[:, 4])


def sting(path: Path) -> Expected:
    data = np.array([row.split(",")[4:5] + row.split(",")[9:21] for row in lines(path)[3:]], float)
    return Expected(data[:, 1:].reshape(-1, 4, 3), data[:, 0])


def electre(path: Path) -> Expected:
    table, arrays = (numbers(part.splitlines()[1:])[:, 1:] for part in path.read_text().split("#")[1:])
    return Expected(at(table, arrays))


def prosys(path: Path) -> Expected:
    if path.suffix == ".txt":
        data = np.array([row.split()[4:14] for row in lines(path)[1:]], float)
        return Expected(on_line(data[:, :4]), data[:, 8] / data[:, 9])
    rows = [{key.split(" (")[0].strip(): cell for key, cell in row.items()} for row in csv.DictReader(lines(path))]
    if "Vp" in rows[0]:
        data = np.array([[row[key] for key in ("Spa.1", "Spa.2", "Spa.3", "Spa.4", "Vp", "In")] for row in rows], float)
        return Expected(on_line(data[:, :4]), data[:, 4] / data[:, 5])
    places = np.array([[[row[axis + role] for axis in "xyz"] for role in "ABMN"] for row in rows], float)
    return Expected(places, np.array([float(row["VMN"]) / float(row["IAB"]) for row in rows]))


def spread(path: Path) -> Expected:
    x = [float(electrode.findtext("X")) for electrode in ElementTree.parse(path).iter("Electrode")]
    return Expected(on_line(np.unique(x)))


def abem_protocol(path: Path) -> Expected:
    measures = ElementTree.parse(path).iter("Measure")
    arrays = numbers(
        [f"{measure.findtext('Tx')} {dipole.text}" for measure in measures for dipole in measure.iter("Rx")]
    )
    return Expected(at(spread(path.with_name("4X21.xml")).electrodes, arrays))


def terrameter(path: Path) -> Expected:
    rows = [row for row in csv.DictReader(lines(path)[227:1045], delimiter="\t") if row.get("R(Ohm)")]
    rows.sort(key=lambda row: int(row["MeasID"]))
    places = [[[row[f"{role}({axis})"] for axis in "xyz"] for role in "ABMN"] for row in rows]
    return Expected(np.array(places, float), np.array([row["R(Ohm)"] for row in rows], float))


def ares(path: Path) -> Expected:
    data = np.array([row.split("\t")[:4] + row.split("\t")[8:10] for row in between(path, "C1[el]") if row], float)
    return Expected(on_line(0.5 * data[:, :4]), data[:, 5] / data[:, 4])


def das(path: Path) -> Expected:
    table = {row.split()[0]: row.split()[1:4] for row in between(path, "#elec_start", "#elec_end")[1:]}
    rows = [row.split() for row in between(path, "#data_start", "#data_end")[2:] if "*" not in row]
    places = [[table[label] for label in row[1:5]] for row in rows]
    return Expected(np.array(places, float), np.array([row[6] for row in rows], float))


def lippmann(path: Path) -> Expected:
    table = numbers([row.split("=")[1] for row in lines(path) if re.match(r"\* Electrode \[", row)])
    data = numbers(between(path, "* num ")[1:], 7)
    places = at(table, data[:, 1:5])
    return Expected(places, data[:, 6] / data[:, 5])


def prime(path: Path) -> Expected:
    data = numbers([row for row in lines(path) if re.match(r"\d+\t", row)], 7)
    return Expected(data[:, 3:7], data[:, 1])


FILES = {
    unified: ["unified/*", "sites/*"],
    general: ["res2dinv/general_*"],
    indexed: ["res2dinv/index_*"],
    res3dinv: ["res3dinv/*"],
    e4d: ["e4d/*"],
    electrode_table: ["resipy/*_elec*"],
    protocol: ["resipy/*_protocol.dat"],
    listed: ["resipy/sequence_dd.csv", "ohmpi/ABMN.txt", "season/craterlake_arrays.txt"],
    commands: ["agi/*.cmd"],
    urf: ["agi/*.urf"],
    sting: ["*/*.stg"],
    electre: ["syscal/electre_*"],
    prosys: ["syscal/prosys*"],
    spread: ["abem/4X21.xml"],
    abem_protocol: ["abem/Gradient*"],
    terrameter: ["abem/ls_export.txt"],
    ares: ["other/ares.2dm"],
    das: ["other/das1.data"],
    lippmann: ["other/lippmann.tx0"],
    prime: ["other/prime.*"],
}


def same(ours: np.ndarray | None, theirs: np.ndarray | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=1e-6)


def compared(path: Path, name: str, expected: Expected) -> list[object]:
    survey = with_resistances(with_factor(read_survey(path), FACTORS.get(name)))
    if not len(survey.numbers):
        ours = survey.positions
    elif survey.positions is None:
        labels = [sum(int(part) * 1000**i for i, part in enumerate(label.split()[::-1])) for label in survey.labels]
        ours = np.array([0, *labels])[survey.numbers]
    else:
        ours = np.vstack([horizontal(survey, "the check"), survey.remotes])[survey.sequence().arrays]
    placed = verdict(f"{name}: electrodes", same(ours, expected.electrodes))
    valued = verdict(f"{name}: values", same(survey.values.get("r"), expected.ohms))
    return [name, len(survey.labels), len(survey.numbers), placed, valued]


def contacts(path: Path, name: str) -> list[object]:
    """The remote's share of each loop is not known, so the contacts must rise with the loops, and be below them."""
    data = np.array([row.split(",")[3:4] + row.split(",")[6:11] for row in lines(path)[5:]], float)
    survey = read_contacts(path)
    own = [data[data[:, 1] == int(label)] for label in survey.labels]
    placed = verdict(f"{name}: electrodes", same(survey.positions, np.array([rows[0, 3:] for rows in own])))
    loops = np.array([np.log(rows[:, 0]).mean() for rows in own])
    rising = (np.diff(survey.contacts[np.argsort(loops)]) > -1e-9).all() and (np.log(survey.contacts) < loops).all()
    return [name, len(survey.labels), 0, placed, verdict(f"{name}: values", rising)]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    rows = [
        compared(path, str(path.relative_to(folder)), parse(path))
        for parse, patterns in FILES.items()
        for pattern in patterns
        for path in sorted(folder.glob(pattern))
    ]
    rows.append(contacts(folder / "field/111901.crs", "field/111901.crs"))
    print(as_table(["file", "electrodes", "readings", "places", "values"], rows))
    exit_with_misses()
