import numpy as np

from postmarg.posterior.scores.simulation.voids import clearest_void


def evidence(drawn, weights):
    simulated = np.random.default_rng(1).normal(size=(2, 30_000))
    levels = tuple(-(own**2).sum(axis=0) / 2 for own in (drawn, simulated))
    return clearest_void(drawn, weights, simulated, np.ones(30_000, dtype=bool), levels, 1500).evidence


def test_a_region_whose_mass_lies_on_a_few_stuck_draws_is_no_void():
    drawn = np.random.default_rng(0).normal(size=(2, 8000))
    in_corner = np.flatnonzero((drawn > 1).all(axis=0))
    kept, weights = np.setdiff1d(np.arange(8000), in_corner[3:]), np.ones(8000)
    assert evidence(drawn[:, kept], weights[kept]) > 1
    weights[in_corner[:3]] = len(in_corner) / 3
    assert evidence(drawn[:, kept], weights[kept]) < 1
