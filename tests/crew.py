"""Random jobs, and a crew's check of their files. It takes its rules from the manual, and imports no product code."""

import json
from collections import Counter
from itertools import groupby, pairwise

import h5py
import numpy as np

# Channels, chaining, seconds and export of each model.
MODELS = {
    "supersting": (8, "gaps", 7.4, "supersting"),
    "syscal": (10, "unbroken", 3.0, "electre"),
    "abem": (7, "unbroken", 14.0, "abem"),
    "prime": (7, "unbroken", 2.9, "csv"),
    "das-1": (8, "unbroken", 9.0, "csv"),
    "ohmpi": (1, "unbroken", 8.0, "ohmpi"),
    None: (1, "unbroken", 3.0, "csv"),
}


class Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, share):
        return self.random.random() < share

    def between(self, low, high):
        return int(self.random.integers(low, high + 1))


def _layout(dice, folder):
    """The [electrodes] table, the positions, and each electrode's cable."""
    kind = dice.pick("line", "line", "line", "cables", "grid", "holes")
    spacing = dice.pick(1.0, 2.0)
    if kind == "grid":
        nx = dice.between(6, 8)
        ny = dice.between(2, 3)
        points = [(spacing * i, spacing * j, 0) for j in range(ny) for i in range(nx)]
        return {"grid": {"nx": nx, "ny": ny, "dx": spacing, "dy": spacing}}, points, [n // nx for n in range(nx * ny)]
    if kind == "holes":
        count = dice.between(7, 9)
        points = [(x, 0, -spacing * (k + 1)) for x in (0, 3 * spacing) for k in range(count)]
        holes = [{"x": x, "count": count, "spacing": spacing} for x in (0.0, 3 * spacing)]
        return {"boreholes": holes}, points, [n // count for n in range(2 * count)]
    count = dice.between(14, 24)
    points = [(spacing * n, 0, 0) for n in range(count)]
    if kind == "line":
        return {"line": {"count": count, "spacing": spacing}}, points, [0] * count
    cables = dice.pick([n % 2 for n in range(count)], [2 * n // count for n in range(count)])
    rows = [f"{n + 1},{point[0]},0,0,c{cables[n]}\n" for n, point in enumerate(points)]
    (folder / "electrodes_in.csv").write_text("number,x,y,z,cable\n" + "".join(rows))
    return {"file": str(folder / "electrodes_in.csv")}, points, cables


def _instrument(dice):
    model = dice.pick(*MODELS, "syscal", "other")
    keys = {"model": model} if model in MODELS and model else {}
    if model == "other":
        keys = {"channels": dice.between(2, 12), "chaining": dice.pick("unbroken", "gaps", "none")}
        keys |= {"max_potential_electrodes": dice.between(4, 9)} if dice.chance(0.5) else {}
        keys |= {"seconds_per_injection": 5.0}
    elif model == "abem" and dice.chance(0.4):
        keys |= dice.pick({"chaining": "none"}, {"pole_pole_adapter": True}, {"channels": 4})
    return keys | {"reciprocals": dice.pick(0.0, 0.0, 0.0, 0.05, 0.3, 1.0)}


def random_job(seed, folder):
    """A job, and the positions and cables of its electrodes."""
    dice = Dice(seed)
    electrodes, points, cables = _layout(dice, folder)
    count = len(points)
    instrument = _instrument(dice)
    spacing = float(np.linalg.norm(np.subtract(points[1], points[0])))
    numbers = list(range(1, count + 1))
    arrays = dice.pick(*[["four-electrode"]] * 5, ["pole-dipole"], ["pole-pole"], ["four-electrode", "pole-dipole"])
    if arrays != ["four-electrode"] and dice.chance(0.5):
        electrodes["remote_current"] = [dice.pick(-20.0, 45.5) * spacing, 0.0, 0.0]
        electrodes |= {"remote_potential": [90.0 * spacing, 0.0, 0.0]} if arrays == ["pole-pole"] else {}
    if dice.chance(0.3):
        electrodes["failed"] = sorted({dice.between(1, count) for _ in range(2)})
    if len(set(cables)) > 1 and dice.chance(0.4):
        electrodes["separate_cables"] = True
    elif arrays != ["pole-pole"] and dice.chance(0.3):
        few = dice.random.permutation(numbers).tolist()
        fixed = dice.pick((numbers[::2], numbers[1::2]), (few[:2], few[2:5]), (numbers[:3], []))
        electrodes |= {"current_only": fixed[0], "potential_only": fixed[1]}
        instrument["reciprocals"] *= len(fixed[0]) < 4
    seconds = instrument.get("seconds_per_injection", MODELS[instrument.get("model")][2])
    design = dice.pick(
        {"measurements": dice.between(15, 70)},
        {"injections": dice.between(4, 22)},
        {"minutes": round(dice.between(20, 70) * seconds / 60 + 0.01, 2)},
        {"minutes": round(dice.between(20, 120) * seconds / 60 + 0.01, 2)},
    )
    design |= {"objective": dice.pick("resolution", "resolution", "error")}
    if dice.chance(0.08):
        design = {"relative_resolution": dice.pick(0.15, 0.3)}
    design |= {"electrode_penalty": 2.0} if dice.chance(0.08) else {}
    design |= {"max_electrodes": dice.between(10, count - 2)} if dice.chance(0.3) else {}
    design |= {"method": "greedy"} if dice.chance(0.1) else {}
    candidates = {"arrays": arrays, "max_geometric_factor": dice.pick(600.0, 2000.0) * spacing}
    candidates |= {"set": "complete"} if dice.chance(0.5) or "separate_cables" in electrodes else {}
    own = MODELS[instrument.get("model")][3]
    mixes = len(arrays) > 1 or (arrays == ["pole-dipole"] and instrument["reciprocals"])
    refused = (own == "ohmpi" and arrays != ["four-electrode"]) or (own == "supersting" and mixes)
    job = {"electrodes": electrodes, "candidates": candidates, "design": design, "instrument": instrument}
    job["output"] = {"report": False, "formats": ["csv" if refused else own, "unified"]}
    if "grid" in electrodes:
        job["model"] = {"padding": spacing, "layers": 3}
    if "boreholes" not in electrodes and dice.chance(0.2):
        job["roll_along"] = {"positions": 3, "shift": 1 if "grid" in electrodes else dice.between(2, count // 2)}
        job["roll_along"] |= {"remotes_move": True} if dice.chance(0.4) else {}
    site = Site(job, points, cables)
    if arrays == ["four-electrode"] and dice.chance(0.35):
        usual = [(a + 1, a, m, m + step) for step in (1, 2) for a in numbers[:6] for m in range(a + 2, a + 5)]
        usual += [(a + 2, a, a + 3, a + 5) for a in numbers[:3]] + [(1, 2, count - 1, count)]
        if kept := [row for row in usual if max(row) <= count and site.allows(row)][: dice.between(1, 3)]:
            np.savetxt(folder / "base.csv", kept, "%d", ",", header="a,b,m,n", comments="")
            design["base"] = {"file": str(folder / "base.csv")}
    if dice.chance(0.3):
        design["stable"] = dice.chance(0.6)
    return site


def what_it_measures(row):
    return tuple(sorted([tuple(sorted(row[:2])), tuple(sorted(row[2:]))]))


class Site:
    def __init__(self, job, points, cables):
        self.job = job
        self.points = np.array(points, float)
        self.cables = cables
        self.keys = job["electrodes"]
        instrument = job["instrument"]
        channels, chaining, seconds, _ = MODELS[model := instrument.get("model")]
        self.chaining = instrument.get("chaining", chaining)
        self.channels = instrument.get("channels", channels)
        self.switched = instrument.get("max_potential_electrodes", 8 if model == "abem" else 99)
        self.seconds = instrument.get("seconds_per_injection", seconds)
        self.one_pole_pole = model == "abem" and not instrument.get("pole_pole_adapter")
        self.remotes = [self.keys.get(f"remote_{role}") for role in ("current", "potential")]

    def allows(self, row):
        current = {n for n in row[:2] if n}
        potential = {n for n in row[2:] if n}
        shared = {self.cables[n - 1] for n in current} & {self.cables[n - 1] for n in potential}
        return not (
            (current | potential) & set(self.keys.get("failed", []))
            or current & set(self.keys.get("potential_only", []))
            or potential & set(self.keys.get("current_only", []))
            or (shared and self.keys.get("separate_cables"))
        )

    def factors(self, row, points, remotes):
        """K with the remotes in their own roles, and exchanged as in a reciprocal."""

        def factor(current, potential):
            places = [points[n - 1] if n else current if end < 2 else potential for end, n in enumerate(row)]
            total = 0.0
            for one, other, sign in ((0, 2, 1), (0, 3, -1), (1, 2, -1), (1, 3, 1)):
                if places[one] is not None and places[other] is not None:
                    images = (np.multiply(places[other], [1, 1, flip]) for flip in (1, -1))
                    total += sign * sum(1 / np.linalg.norm(places[one] - image) for image in images) / (4 * np.pi)
            return 1 / total if total else np.inf

        return factor(*remotes), factor(*remotes[::-1])

    def runs_at_once(self, command):
        dipoles = [set(row[2:]) for row in command]
        held = Counter(n for dipole in dipoles for n in dipole)
        if len({tuple(row[:2]) for row in command}) > 1 or len(command) > self.channels or len(held) > self.switched:
            return False
        if 0 in held:
            return held[0] == len(command) and not (self.one_pole_pole and len(command) > 1)
        if self.chaining == "none":
            return True
        breaks = sum(not one & other for one, other in pairwise(dipoles))
        whole = len(held) == len(command) + 1 + breaks and max(held.values()) <= 2
        return whole and len(held) <= self.channels + 1 and (self.chaining == "gaps" or not breaks)

    def check_readings(self, rows, commands, points, remotes):
        assert [row for row in rows if not self.allows(row)] == []
        assert len({n for row in rows for n in row} - {0}) <= self.job["design"].get("max_electrodes", 999)
        directed = Counter((tuple(sorted(row[:2])), tuple(sorted(row[2:]))) for row in rows)
        assert max(directed.values(), default=1) == 1
        limit = self.job["candidates"].get("max_geometric_factor", np.inf) * 1.0001
        base = self.base()
        for row in rows:
            if what_it_measures(row) not in base:
                assert min(map(abs, self.factors(row, points, remotes))) <= limit, row
        for _, command in groupby(zip(commands, rows, strict=True), lambda pair: pair[0]):
            assert self.runs_at_once(own := [row for _, row in command]), own

    def base(self):
        file = self.job["design"].get("base", {}).get("file")
        return set(map(what_it_measures, np.loadtxt(file, int, delimiter=",", skiprows=1, ndmin=2) if file else []))

    def check(self, folder, ran_out):
        """Check a design's folder, and return its readings."""
        summary = json.loads((folder / "summary.json").read_text())
        design = self.job["design"]
        table = np.loadtxt(folder / "sequence.csv", delimiter=",", skiprows=1, ndmin=2)
        rows = table[:, :4].astype(int).tolist()
        with h5py.File(folder / "result.h5") as file:
            commands = file["commands"][()].tolist()
            usual = file["conventional"][()].tolist()
            later = file["spread_readings"][()] if "roll_along" in self.job else None
        self.check_readings(rows, commands, self.points, self.remotes)
        for row, factor in zip(rows, table[:, 4], strict=True):
            assert factor > 0 and np.isclose(self.factors(row, self.points, self.remotes), factor).any(), row
        measured = set(map(what_it_measures, rows))
        injections = len(set(commands))
        assert self.base() <= measured
        assert (summary["readings"], summary["measurements"]) == (len(rows), len(measured))
        assert summary["injections"] == injections
        assert np.isclose(summary["survey_seconds"], injections * self.seconds)
        asked = round(self.job["instrument"]["reciprocals"] * len(measured))
        assert len(rows) - len(measured) == asked or (
            self.keys.get("current_only") and len(rows) < len(measured) + asked
        )
        if "measurements" in design:
            assert design["measurements"] - 4 < len(measured) <= design["measurements"]
        assert summary["relative_resolution"] >= design.get("relative_resolution", 0)
        if "injections" in design:  # each reciprocal may take one more
            assert injections - (len(rows) - len(measured)) <= design["injections"]
        if "minutes" in design:
            assert injections * self.seconds <= 60 * design["minutes"]
            whole = int(60 * design["minutes"] / self.seconds)
            assert injections >= min(whole, 0.95 * 60 * design["minutes"] / self.seconds) or ran_out
            assert summary["conventional"]["survey_seconds"] <= 60 * design["minutes"]
        self.check_readings(usual, range(len(usual)), self.points, self.remotes)
        self.check_comparison(summary)
        if later is not None:
            self.check_positions(folder, later, injections)
        return rows

    def check_comparison(self, summary):
        def merit(figures):
            return -figures["expected_error"] if summary["objective"] == "error" else figures["relative_resolution"]

        assert summary["conventional"]["measurements"] > 0
        assert merit(summary) >= merit(summary["conventional"]) - 1e-9
        assert merit(summary["conventional"]) >= max(map(merit, summary["conventional_by_array"].values()))

    def check_positions(self, folder, table, injections):
        rolling = self.job["roll_along"]
        made = set()
        step = np.abs(self.points[1] - self.points[0])[[1, 0, 2] if "grid" in self.keys else [0, 1, 2]]
        for position in range(1, rolling["positions"] + 1):
            own = table[table[:, 0] == position]
            move = (position - 1) * rolling["shift"] * step
            points = self.points + move
            rows = own[:, 3:].tolist()
            moving = rolling.get("remotes_move") and any(self.remotes)
            remotes = [remote and (np.add(remote, move) if moving else remote) for remote in self.remotes]
            self.check_readings(rows, own[:, 1], points, remotes)
            far = (np.inf, position if moving else 0, 0)
            here = {what_it_measures([tuple(points[n - 1]) if n else far for n in row]) for row in rows}
            assert not here & made
            made |= here
            assert len(set(own[:, 1])) <= injections or not {"minutes", "injections"} & self.job["design"].keys()
            assert len(list(folder.glob(f"exports/*_position_{position}.*"))) == bool(rows)
