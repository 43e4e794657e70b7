"""The pooled controls of correlated group effects, against sums by hand."""

import numpy as np
import pytest

from postmarg.adapters import to_draws
from postmarg.posterior.scores.controls.groups import groups_of


def test_the_sums_leave_out_a_quantitys_own_group_and_have_mean_zero():
    z = 0.5 + np.random.default_rng(0).normal(size=(1, 4000, 2, 40))
    draws = to_draws({"z": z}, gradients={"z": 0.5 - z})
    (groups,) = groups_of(draws, np.ones(80, dtype=bool))
    found, others = groups.without([40 + 7]), np.delete(z[0], 7, axis=2)
    by_hand = [np.sum(others[:, k] * (0.5 - others[:, m]) + (k == m), axis=1) for k in (0, 1) for m in (0, 1)]
    assert found[:4] == pytest.approx(np.array(by_hand))
    assert (np.abs(found.mean(axis=1)) < 4 * found.std(axis=1) / 4000**0.5).all()
    assert not len(groups.without(range(80)))
