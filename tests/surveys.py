"""Simulated data files, from the exact grounds or from a design's finite elements."""

import numpy as np
import pytest
from support import four_terms, merged, response_of


def usual_arrays(count, longest=6):
    """Dipole-dipole and Wenner-Schlumberger readings along electrodes 1 to `count`."""
    rows = [
        [first + a * step for step in steps]
        for a in (1, 2, 3, 4)
        for n in range(1, longest + 1)
        for steps in ((0, 1, n + 1, n + 2), (0, 2 * n + 1, n, n + 1))
        for first in range(1, count + 1)
    ]
    return np.array([row for row in rows if max(row) <= count])


def any_arrays(count, readings, seed=0):
    """Any four electrodes, so that many readings are near zero and of either sign."""
    random = np.random.default_rng(seed)
    return np.array([random.permutation(count)[:4] + 1 for _ in range(readings)])


def table_over(job, **ground):
    return response_of(merged(job, {"ground": ground}))[1].resistances


def write_data(path, table, numbers, noise=(0.0, 0.02), seed=0, spoil=lambda values: values):
    """A remote B is the table's last row but one, and a remote N its last."""
    clean = four_terms(table, np.where(numbers > 0, numbers - 1, [-2, -2, -1, -1]))
    values = clean + (noise[0] + noise[1] * np.abs(clean)) * np.random.default_rng(seed).standard_normal(len(clean))
    np.savetxt(path, np.column_stack([numbers, spoil(values)]), "%d,%d,%d,%d,%.8g", header="a,b,m,n,r", comments="")
    return path


def block_survey(folder, job):
    """Readings of either sign on 20 electrodes, over a resistive block."""
    table = table_over(job, blocks=[{"x": [1.0, 3.0], "depth": [0.0, 1.5], "resistivity": 400.0}])
    return write_data(folder / "data.csv", table, any_arrays(20, 250), (0.01, 0.02))


def assert_same_image(folder, other):
    assert read_model(folder)["resistivity"] == pytest.approx(read_model(other)["resistivity"], rel=1e-3)


def read_model(folder):
    return np.genfromtxt(folder / "model.csv", delimiter=",", names=True)


def typical(model, **ranges):
    """The geometric mean of the resistivities whose x, y or z is within these ranges."""
    inside = np.all([(low < model[axis]) & (model[axis] < high) for axis, (low, high) in ranges.items()], axis=0)
    assert inside.any()
    return float(np.exp(np.log(model["resistivity"][inside]).mean()))
