"""A simulated installation: a line of electrodes over finite-element grounds, and the files that it would record."""

import shutil
from functools import cache

import numpy as np
from support import commands, line, merged, read_sequence, running, write_cycle

import hpc_erto
from hpc_erto.job.reading import load_job
from hpc_erto.trial.models import simulated_resistances

JOB = commands(line(20, noise={"a": 0.001, "b": 0.01}, candidates={"set": "complete"}), 24, model="syscal")
AIMING = {"monitoring.aim": True}
WET = {"x": [4.0, 7.0], "depth": [0.6, 2.0], "resistivity": 60.0}


def resistances(*blocks, job=JOB):
    """Pole-pole resistances over these blocks, under a cover that the job knows nothing of."""
    loaded = load_job(
        merged(job, {"ground": {"layers": [{"thickness": 1.0, "resistivity": 130.0}], "blocks": [*blocks]}})
    )
    with running() as runtime:
        return simulated_resistances(loaded, loaded.ground, runtime)


@cache
def dry():
    return resistances()


@cache
def wet():
    return resistances(WET)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def on(numbers, *electrodes):
    return np.isin(numbers, electrodes).any(axis=1)


def swapped(table, one, other):
    """The table as it reads with two take-outs on each other's electrodes."""
    order = np.arange(len(table))
    order[[one - 1, other - 1]] = other - 1, one - 1
    return table[np.ix_(order, order)]


class Station:
    """A folder with a first design, and that design's readings over dry ground as the baseline."""

    def __init__(self, place, job=JOB):
        self.job = job
        self.folder = place / "sequence"
        self.latest = place / "latest.csv"
        self.designed = hpc_erto.design(job, self.folder)
        self.first = self.sequence
        self.baseline = write_cycle(place / "baseline.csv", dry(), self.first, 0)

    def inverted(self):
        """Leave the baseline's image in the folder, and no cycle."""
        other = shutil.copytree(self.folder, self.folder.with_name("other"))
        hpc_erto.adapt(self.job, self.baseline, self.baseline, other)
        (self.folder / "season").mkdir()
        shutil.copy(other / "season/baseline.h5", self.folder / "season")
        return self

    def copied(self, place):
        copy = object.__new__(Station)
        vars(copy).update(vars(self), latest=place / "latest.csv")
        copy.folder = shutil.copytree(self.folder, place / "sequence")
        return copy

    @property
    def sequence(self):
        return read_sequence(self.folder)[0]

    def again(self, **overrides):
        self.summary = hpc_erto.adapt(self.job, self.baseline, self.latest, self.folder, overrides=overrides)
        return self.summary["adaptation"]

    def adapt(self, table, seed=1, spoil=None, **overrides):
        """Measure the folder's sequence, adapt to that, and return what was found."""
        write_cycle(self.latest, table, self.sequence, seed, spoil)
        return self.again(**overrides)
