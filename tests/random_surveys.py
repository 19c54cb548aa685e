"""Seeded surveys of uniform ground with one marked body, as a crew hands them in. Nothing here is the product's."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

KINDS = ["line", "line", "slope", "slope", "holes", "remotes", "remotes", "grid"]
FORMATS = {
    "unified": KINDS, "table": KINDS, "places": KINDS, "prosys": KINDS, "e4d": KINDS, "stg": KINDS, "protocol": KINDS,
    "res2dinv": ["line", "slope", "remotes"], "res3dinv": ["grid"],
}  # fmt: skip
WITHOUT_PLACES = ("table", "protocol")
WITHOUT_NUMBERS = ("places", "prosys", "stg", "res2dinv", "res3dinv")
QUANTITIES = {"e4d": ["r"], "protocol": ["r"], "stg": ["r"], "res2dinv": ["r", "rhoa"], "res3dinv": ["r", "rhoa"]}
PROMPT = "Type of measurement (0=app. resistivity,1=resistance)"


def four_terms(table, arrays):
    a, b, m, n = arrays.T
    return table[a, m] - table[a, n] - table[b, m] + table[b, n]


def potentials(points, images=True):
    """Over 1 Ωm below z = 0; without `images`, by straight distances as on the surface."""
    with np.errstate(divide="ignore"):
        return (1 / cdist(points, points) + 1 / cdist(points, points * [1, 1, -1 if images else 1])) / (4 * np.pi)


def with_body(points, centre, radius):
    """Those potentials with the dipole that a conductive sphere there takes up."""
    fields = sum(
        (centre - sources) / (4 * np.pi * np.linalg.norm(centre - sources, axis=1, keepdims=True) ** 3)
        for sources in (points, points * [1, 1, -1])
    )
    return potentials(points) - 0.7 * 4 * np.pi * radius**3 * fields @ fields.T


def along(count, pole=None):
    shapes = [(0, 1, n + 1, n + 2) for n in (1, 2, 3, 4)] + [(0, 3 * a, a, 2 * a) for a in (1, 2, 3)]
    rows = [np.add(first, shape) for shape in shapes for first in range(count - max(shape))]
    if pole:
        rows = [
            [a, pole, a + way * n, a + way * (n + 1)] for a in range(count) for way in (1, -1) for n in (1, 2, 3, 4)
        ]
        rows = [row for row in rows if 0 <= row[3] < count]
    return np.array(rows)


def nominal_layout(kind, random):
    """The places along the cable in spacings, the arrays, and the body's centre."""
    count = int(random.integers(12, 17))
    points = np.outer(np.arange(count), [1.0, 0, 0])
    if kind == "grid":
        across = random.choice([1.0, 1.5])
        points = np.array([[x, across * y, 0.0] for y in range(3) for x in range(5)])
        rows = [np.add(5 * line, row) for line in range(3) for row in along(5)]
        rows += [
            [5 * y + x, 5 * y + x + 1, 5 * y + 5 + m, 5 * y + 6 + m] for y in range(2) for x in range(4) for m in [x]
        ]
        return points, np.array(rows), np.array([0.7, 0.0, -0.7])
    if kind == "holes":
        points = np.array([[x, 0.0, -depth] for x in (0.0, 3.0) for depth in range(1, 8)])
        rows = [[a, 7 + b, a + step, 7 + b + step] for step in (1, 2) for a in range(7 - step) for b in range(7 - step)]
        return points, np.vstack([rows, along(7), along(7) + 7]), np.array([0.75, 0.0, -2.5])
    return points, along(count, count if kind == "remotes" else None), np.array([2.5, 0.0, -0.7])


@dataclass
class Case:
    name: str
    job: dict
    data: object
    resistivity: float
    spacing: float
    arrays: np.ndarray  # as the job counts its electrodes, from 1
    resistances: np.ndarray
    body: np.ndarray
    open_points: list  # what the files really leave open, as the keys that settle it


def _rows(table, separator=" "):
    return [separator.join(f"{value:.12g}" if not isinstance(value, str) else value for value in row) for row in table]


def _columns(quantity, ohms, apparent, random):
    """The headings, with their units, and the values."""
    if quantity == "vi":
        amperes = random.uniform(0.01, 0.2, len(ohms))
        unit, scale = [("V", 1), ("mV", 1e3), ("µV", 1e6)][random.integers(3)]
        return [f"u/{unit}", "i/mA"], np.column_stack([ohms * amperes * scale, amperes * 1e3])
    if quantity == "rhoa":
        return ["rhoa"], apparent[:, None]
    unit, scale = [("Ohm", 1), ("kOhm", 1e-3), ("mOhm", 1e3), ("MOhm", 1e-6)][random.integers(4)]
    return [f"r/{unit}"], scale * ohms[:, None]


def _text(form, points, numbers, labels, ohms, apparent, quantity, tape, random):
    """A file's lines. `numbers` count `points` from 1, with 0 for a remote that it does not place."""
    places = np.vstack([[9999999.0, 0, 0], points])[numbers]
    headings, values = _columns(quantity, ohms, apparent, random)
    single = ohms if quantity == "r" else apparent
    if form == "unified":
        head = [str(len(points)), "# x y z", *_rows(points), str(len(numbers)), " ".join(["# a b m n", *headings])]
        return head + _rows(np.column_stack([numbers, values]))
    if form == "table":
        return [",".join([*"abmn", *headings]), *_rows(np.column_stack([labels[numbers], values]), ",")]
    if form == "protocol":
        return [str(len(ohms)), *_rows(np.column_stack([np.arange(len(ohms)) + 1, labels[numbers], ohms]))]
    if form == "e4d":
        flags = (points[:, 2] >= 0) | (points[:, 2].max() > 0)
        head = [str(len(points)), *_rows(np.column_stack([np.arange(len(points)) + 1, points, flags])), str(len(ohms))]
        return head + _rows(np.column_stack([np.arange(len(ohms)) + 1, numbers, ohms, 0.02 * np.abs(ohms)]))
    if form == "stg":
        fields = [
            [n + 1, "USER", "20260105", "10:00:00", r, 5, 100, rhoa, "LINE", *where.ravel()]
            for n, (r, rhoa, where) in enumerate(zip(ohms, apparent, places, strict=True))
        ]
        return ["SuperSting R8-IP", f"Records: {len(ohms)}", "Unit: meter", *_rows(fields, ",")]
    if form in ("places", "prosys"):
        if form == "prosys":
            headings, values = (["Rho (Ohm.m)"], values) if quantity == "rhoa" else (["VMN (mV)", "IAB (mA)"], None)
            values = np.column_stack([50 * ohms, np.full(len(ohms), 50.0)]) if values is None else values
        names = [f"{axis}{role} (m)" for role in "ABMN" for axis in "xyz"]
        return [";".join(names + headings), *_rows(np.column_stack([places.reshape(-1, 12), values]), ";")]
    axes = [0, 2] if form == "res2dinv" else [0, 1]
    rows = [
        [int((own > 0).sum()), *where[own > 0][:, axes].ravel(), value]
        for own, where, value in zip(numbers, places, single, strict=True)
    ]
    head = ["Survey", "1.0"] if form == "res2dinv" else ["Survey", "5", "3", "1.0", "1.0"]
    head += ["11", "0", PROMPT, str(int(quantity == "r")), str(len(rows))]
    return [*head, *(["2" if tape else "1", "0"] if form == "res2dinv" else []), *_rows(rows), "0", "0"]


def _in_other_order(listed, surveyed, spacing):
    """Whether each of a file's places falls on one of the job's, as it is or from the corner, but not its own."""
    for origin in (np.zeros(2), np.floor(surveyed[:, :2].min(axis=0))):
        distances = np.hypot(
            cdist(listed[:, :2] + origin, surveyed[:, :2]),
            0 if np.ptp(listed[:, 2]) == 0 else cdist(listed[:, 2:], surveyed[:, 2:]),
        )
        if distances.min(axis=1).max() <= 0.2 * spacing and (distances.argmin(axis=1) != np.arange(len(listed))).any():
            return "local" if not origin.any() else "shifted"
    return None


def random_case(seed, folder):
    random = np.random.default_rng([40, seed])
    kind = random.choice(KINDS)
    form = random.choice([name for name, kinds in FORMATS.items() if kind in kinds])
    quantity = random.choice(QUANTITIES.get(form, ["r", "rhoa", "vi"]))
    spacing = random.choice([0.5, 1.0, 2.0, 5.0])
    resistivity = float(np.exp(random.uniform(np.log(5), np.log(5000))))
    points, arrays, centre = nominal_layout(kind, random)
    count = len(points)
    if kind == "remotes":
        points = np.vstack(
            [points, [[-25.0, 0, 0], [45.0, 0, 0], [6.0, 40.0, 0]][random.integers(3 - (form == "res2dinv"))]]
        )
    points, centre = spacing * points, spacing * centre
    ohms = resistivity * four_terms(with_body(points, centre, 0.42 * spacing), arrays)
    ohms *= 1 + 0.003 * random.standard_normal(len(ohms))

    # The ground is a plane of any slope, and the layout lies on it at any bearing and either way round.
    slope = np.radians(random.uniform(10, 28) * random.choice([-1, 1])) if kind == "slope" else 0.0
    bearing = np.radians(random.choice([0.0, 90.0, 180.0, 270.0, *random.uniform(0, 360, 4)]))
    origin = np.array([[0.0, 0.0], [512_000.0, 5_612_000.0]][random.integers(2)])
    tilt = np.array([[np.cos(slope), 0, np.sin(slope)], [0, 1, 0], [-np.sin(slope), 0, np.cos(slope)]])
    turn = np.array([[np.cos(bearing), np.sin(bearing), 0], [-np.sin(bearing), np.cos(bearing), 0], [0, 0, 1]])
    turn[1] *= random.choice([-1, 1])
    corner = (points[:count] @ tilt @ turn)[:, :2].min(axis=0) * random.integers(2)

    def on_site(local):
        return (local @ tilt @ turn + [*origin - corner, 300.0 * (kind == "slope")]).round(6)

    surveyed = on_site(points)
    nominal = form in ("res2dinv", "res3dinv") or (form not in WITHOUT_PLACES and random.random() < 0.5)
    has_places = form not in WITHOUT_PLACES
    shuffled = form in ("unified", "e4d") and not nominal and random.random() < 0.5
    first = int(random.choice([1, 101])) if form in WITHOUT_PLACES + WITHOUT_NUMBERS or not nominal else 1
    table = [[first + n, *point, 0] for n, point in enumerate(surveyed[:count])]
    remote_in = random.choice(["job", "table", "data"][: 2 + has_places]) if kind == "remotes" else None
    if form == "stg" and remote_in:
        remote_in = "data"
    table += [[999, *surveyed[count], 1]] if remote_in == "table" else []
    rows = [table[n] for n in random.permutation(len(table))]
    (folder / "electrodes.csv").write_text("\n".join(["number,x,y,z,remote", *_rows(rows, ",")]))
    job = {"electrodes": {"file": str(folder / "electrodes.csv")}, "output": {"report": False}}
    job["electrodes"] |= {"remote_current": surveyed[count].tolist()} if remote_in == "job" else {}
    job |= {"model": {"padding": float(spacing), "layers": 3}} if kind == "grid" else {}
    if kind == "slope":
        plane = on_site(300 * spacing * np.array([[-1.0, -1, 0], [-1, 1, 0], [1, -1, 0], [1, 1, 0]]))
        (folder / "terrain.csv").write_text("\n".join(["x,y,z", *_rows(plane, ",")]))
        job["ground"] = {"topography": str(folder / "terrain.csv")}

    listed = (points if nominal else surveyed)[: count + (remote_in == "data")]
    order = np.append(random.permutation(count) if shuffled else np.arange(count), np.arange(count, len(listed)))
    numbers = np.append(np.argsort(order) + 1, [0] * (len(points) - len(listed)))[arrays].astype(int)
    recorded = points.copy()
    recorded[len(listed) :] = 1e12  # a program takes a remote that it has no place for at infinity
    apparent = ohms / four_terms(potentials(recorded, images=form not in ("prosys", "stg")), arrays)
    labels = np.append(0, first + np.arange(count))
    text = _text(form, listed[order], numbers, labels, ohms, apparent, quantity, kind == "slope", random)
    (folder / "data.txt").write_text("\n".join(text) + "\n", encoding="utf-8")

    open_points = []
    if (
        quantity == "rhoa"
        and form != "prosys"
        and not nominal
        and (kind == "slope" or (kind == "remotes" and not has_places))
    ):
        open_points.append("data.factor")
    luck = _in_other_order(points[:count], surveyed[:count], spacing) if nominal else None
    if luck == "local" or (luck and form in WITHOUT_NUMBERS):
        open_points.append("data.match")
    # True coordinates, without numbers, that happen to run from the origin towards electrode 1 look the same.
    at_origin = np.abs(surveyed[:count, :2].min(axis=0)).max() <= 1.01 * spacing
    if (
        form in WITHOUT_NUMBERS
        and not nominal
        and at_origin
        and np.lexsort(surveyed[:count, :2].T).tolist() != list(range(count))
    ):
        open_points.append("data.match")
    name = f"{kind}, {form}, {quantity}, nominal {nominal}, {np.degrees(bearing):.0f}°, {origin[0]:.0f}"
    wanted = np.where(arrays < count, arrays + 1, 0)
    return Case(name, job, folder / "data.txt", resistivity, spacing, wanted, ohms, on_site(centre), open_points)
