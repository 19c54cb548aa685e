"""The rough walks that choose what is scanned, and the relinking of a scan's chain."""

import numpy as np
import pytest
import scipy.linalg
from support import all_candidates, commands, grid, line, pair_engine_for, plain_scoring

from hpc_erto.search.pairs import chains, scans
from hpc_erto.search.pairs.chains import ChainRules
from hpc_erto.search.pairs.scans import Lot, ScanSizes
from hpc_erto.search.pairs.walks import PROBES, walk
from hpc_erto.survey.arrays import array_keys, four_pairs

NOISE = {"noise": {"a": 0.01, "b": 0.02}}
COMPLETE = grid(7, 3, candidates={"set": "complete"}) | NOISE


def probed_rows(engine, probed, arrays):
    rows = np.einsum("ijk,j->ik", probed.products[0][four_pairs(probed.codes, arrays)], [1.0, -1, -1, 1])
    return np.split(rows / engine.scorers.noise[0].deviations(arrays)[:, None], 2, axis=1)


def test_the_probes_give_the_forms_without_the_removed_command_on_average(monkeypatch):
    for module in ("basis", "scorer"):
        monkeypatch.setattr(f"hpc_erto.search.pairs.{module}.RANDOM_ROWS", 16384)  # their own mean is within 1 %
    with pair_engine_for(COMPLETE) as (study, engine):
        everything = np.random.default_rng(0).permutation(all_candidates(study))
        design = everything[:100]
        others = everything[100:110]
        asked = np.vstack([design[:5], others])
        engine.factorise(design[5:])
        exact = np.einsum("kii->ki", engine.cross_terms(asked)._tables[0]).copy()
        engine.factorise(design)
        turns = (engine.scans([design[:5]], plain_scoring(study)) for _ in range(150))
        rounds = [probed_rows(engine, turn.probed, asked) for turn in turns]
        np.testing.assert_allclose(np.square(rounds).sum(axis=3).mean(axis=0), exact, rtol=0.08)


def test_a_design_does_not_depend_on_which_way_eigenvectors_point(design, monkeypatch):
    def flipping(eigh):
        def flipped(matrix, **options):
            values, vectors = eigh(matrix, **options)
            return values, vectors * np.resize([1, -1, -1], values.shape[-1])

        return flipped

    job = commands(line(24) | NOISE, 24, model="syscal")
    expected = design(job)["relative_resolution"]
    for module in (np.linalg, scipy.linalg):
        monkeypatch.setattr(module, "eigh", flipping(module.eigh))
    assert design(job)["relative_resolution"] == pytest.approx(expected, abs=1e-9)


def test_a_walk_scores_its_chain_exactly_along_the_probes():
    with pair_engine_for(COMPLETE) as (study, engine):
        everything = all_candidates(study)
        engine.factorise(design := everything[::50])
        own = engine.scans([], plain_scoring(study))
        dipoles = engine.sampler.dipoles[::20]
        draws = engine.sampler.random.random((len(dipoles), 2))
        scores, paths = walk(own.probed, own.odds, own.members, own.scoring, dipoles, draws, 5)
        assert (paths >= 0).all()
        for dipole, score, path in zip(dipoles, scores, paths, strict=True):
            arrays = np.column_stack([np.tile(dipole, (5, 1)), path[:-1], path[1:]])
            assert np.isin(array_keys(arrays), np.setdiff1d(array_keys(everything), array_keys(design))).all()
            v, u = probed_rows(engine, own.probed, arrays)
            assert v.shape == (5, PROBES)
            assert score == pytest.approx(np.trace(np.linalg.solve(np.eye(5) + v @ v.T, u @ u.T)), rel=2e-3)


def test_relinking_never_loses_and_mostly_gains(monkeypatch):
    with pair_engine_for(line(24) | NOISE) as (study, engine):
        engine.factorise(all_candidates(study)[::300])
        own = engine.scans([], plain_scoring(study))
        lots = [Lot(np.array([dipole]), 1) for dipole in range(0, 270, 9)]

        def gains():
            found = [lot.proposals[0] for lot in own.results(lots, ChainRules(8, True, 1), ScanSizes(1, 8, 1, 100))]
            assert all(np.bincount(proposal.arrays[:, 2:].ravel()).max() <= 2 for proposal in found)
            return np.array([proposal.gains.sum() for proposal in found])

        relinked = gains()
        monkeypatch.setattr(chains, "relinked", lambda scan, scoring, work, links: (links, work.gains[: len(links)]))
        grown = gains()
    assert (relinked >= grown * (1 - 1e-9)).all()
    assert np.mean(relinked > 1.001 * grown) > 0.5


@pytest.mark.parametrize("arrays", ["four-electrode", "pole-dipole", "pole-pole"])
def test_walked_electrodes_are_nearer_to_all_than_to_as_many_at_random(monkeypatch, arrays):
    def at_random(probed, odds, members, scoring, dipoles, draws, links, electrodes):
        chosen = np.random.default_rng(dipoles).random((len(dipoles), 36)).argsort(axis=1)[:, :electrodes]
        return np.zeros(len(dipoles)), np.pad(chosen, [(0, 0), (0, 1)], constant_values=37)  # and the remote

    with pair_engine_for(line(36, candidates={"arrays": [arrays]}) | NOISE) as (study, engine):
        engine.factorise(np.random.default_rng(0).permutation(all_candidates(study))[:60])
        own = engine.scans([], plain_scoring(study))
        lot = Lot(engine.sampler.choose(36, own.odds), 36)

        def gain(electrodes):
            found = own.results([lot], ChainRules(4, True, 8), ScanSizes(1, 4, 1, electrodes))[0].proposals
            return sum(proposal.gains.sum() for proposal in found)

        whole = gain(100)
        walked = gain(12)
        monkeypatch.setattr(scans, "walk", at_random)
        assert (whole + gain(12)) / 2 < walked < 1.02 * whole
