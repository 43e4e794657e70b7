import numpy as np
import pytest

from postmarg.core import batches, sensitivity
from postmarg.core.files import replacing
from tests.helpers import normals


@pytest.mark.parametrize("seed", range(5))
def test_sensitivity_kernel_matches_the_plain_formula(seed):
    rng = np.random.default_rng(seed)
    total, terms = np.round(rng.normal(size=300), 1), rng.normal(size=300)
    points = np.sort(np.round(rng.normal(size=9), 1))  # rounding makes ties with the draws
    below = total <= points[:, None]
    coefficient = below @ terms**2 / np.sum(terms**2)
    cell = np.searchsorted(points, total)
    assert sensitivity.control_coefficient(cell, terms, 9) == pytest.approx(coefficient)
    fast = sensitivity.controlled_totals(sensitivity.split_sums(cell, terms, 9), coefficient, points + 5)
    assert fast[0] == pytest.approx((below - coefficient[:, None]) @ terms / (points + 5))


@pytest.mark.parametrize("rho", [-0.3, 0, 0.8])
def test_autocorrelation_time_of_an_ar1_chain(rho):
    chains = normals(0, autocorrelation=rho, shape=(400, 8001))
    times = 8001 * batches.stderr_of(batches.batch_mean(chains, np.ones(8001))[1]) ** 2
    assert times.mean() == pytest.approx((1 + rho) / (1 - rho), rel=0.06)


@pytest.mark.parametrize("n", [100, 101, 4000, 4031])
def test_batches_and_folds_agree(n):
    batch = batches.batch_of(n)
    assert batches.batch_starts(n).tolist() == np.searchsorted(batch, np.arange(32)).tolist()
    assert [set(batch[fold] // 8) for fold in batches.fold_slices(n)] == [{0}, {1}, {2}, {3}]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "result.txt"
    target.write_text("old")

    def write():
        with replacing(target) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
