"""Uniform ground comes back as it is, with its body in place, whatever the layout and however the files hold it."""

import os

import numpy as np
import pytest
from random_surveys import random_case

import hpc_erto


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("SURVEYS", "36"))))
def test_the_ground_comes_back_or_what_is_open_is_named(tmp_path, record_property, seed):
    case = random_case(seed, tmp_path)
    print(case.name)
    try:
        summary = hpc_erto.invert(case.job, case.data, tmp_path / "image")
    except hpc_erto.InputError as refusal:
        assert any(key in str(refusal) for key in case.open_points), refusal
        record_property("refused", str(refusal))
        return
    fit = np.loadtxt(tmp_path / "image/fit.csv", delimiter=",", skiprows=1)
    model = np.loadtxt(tmp_path / "image/model.csv", delimiter=",", skiprows=1)
    assert summary["fitted"]
    assert fit[:, :4].tolist() == case.arrays.tolist()
    assert fit[:, 4] == pytest.approx(case.resistances, rel=1e-3)
    distances = np.linalg.norm(model[:, :3] - case.body, axis=1) / case.spacing
    assert np.median(model[distances > 2, 3]) == pytest.approx(case.resistivity, rel=0.05)
    assert distances[model[:, 3].argmin()] < 1.5
