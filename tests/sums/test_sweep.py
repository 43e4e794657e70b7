"""A slice of the generated sweep of `benchmarks/sum_sweep.py`."""

import numpy as np
import pytest

from models.sums.books import BOOKS
from models.sums.generated import FAMILIES
from models.sums.scoring import calls, case_of, quantile_z

ROUNDS = 3


@pytest.mark.parametrize("index", range(len(FAMILIES)), ids=[family.__name__ for family in FAMILIES])
def test_generated_sums_are_right_and_not_flagged(index):
    found = [call for k in range(ROUNDS) for call in calls(index + k * len(FAMILIES))]
    assert len(found) >= 4 * ROUNDS
    assert [call for call in found if not (call.reliable and call.z <= 5)] == []
    assert np.median([call.relative_error for call in found]) < 0.01


@pytest.mark.parametrize("seed", [0, 1, 4, 5], ids=lambda seed: BOOKS[seed].__name__)
def test_generated_books_are_right_and_not_flagged(seed):
    found = list(calls(seed, BOOKS))
    assert len(found) >= 4
    assert [call for call in found if not (call.reliable and call.z <= 5)] == []


def test_negative_control_a_quantile_that_is_slightly_off_is_caught():
    case = case_of(0)[0]
    found = case.loss.quantile(0.99)
    assert quantile_z(case.truth, 0.99, found.value, found.stderr) <= 5
    assert quantile_z(case.truth, 0.99, found.value * 1.0001, found.stderr) > 5
