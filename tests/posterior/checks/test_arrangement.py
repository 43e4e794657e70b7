"""Draws that are not a tidy chain."""

import numpy as np
import pytest
from scipy import stats

import postmarg
from tests.helpers import SHAPE, assert_agrees, flagged, normals

POINTS = np.array([-1.28, 0, 1.28])


def nested_run(rng, live=300):
    """Exact nested sampling of a normal law in three dimensions, under a uniform prior on a ball."""
    count = 15 * live
    radius = 30 * np.exp(-np.cumsum(rng.exponential(size=count)) / (3 * live))
    log_weights = -(radius**2) / 2 - np.arange(count) / live
    return radius * rng.uniform(-1, 1, count), np.exp(log_weights - log_weights.max())


def resampled_nested_run(rng):
    x, weights = nested_run(rng)
    return rng.choice(x, len(x), p=weights / weights.sum()), None


def resampled(rng):
    return rng.choice(rng.normal(size=500), 10_000), None


def resampled_and_printed(rng):
    return np.round(resampled(rng)[0], 5), None


def flattened_walkers(rng):
    return normals(rng, autocorrelation=0.8, shape=(40, 400)).T.ravel(), None


def walkers_as_draws(rng):
    """emcee's (step, walker) array, passed as if it were (chain, draw)."""
    return normals(rng, autocorrelation=0.8, shape=(40, 400)).T, None


KINDS = {
    nested_run: "nested sampling",
    resampled_nested_run: "are distinct",
    resampled: "Only 500 of the 10,000",
    resampled_and_printed: "are distinct",
    flattened_walkers: "40 interleaved walkers",
    walkers_as_draws: "40 interleaved walkers",
}


def coverage(kind, with_gradients):
    covered, flags, cautions = [], 0, []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x, weights = kind(rng)
        gradients = {"x": np.sin(1e4 * x) - x} if with_gradients else None  # noise that a repeat repeats
        result = postmarg.marginals({"x": x}, gradients=gradients, weights=weights)
        lower, upper = result["x"].pdf(POINTS).interval(0.95)
        covered.append((lower < stats.norm.pdf(POINTS)) & (stats.norm.pdf(POINTS) < upper))
        flags += not result["x"].reliable
        cautions.append(result.cautions)
        assert (
            np.sort(result["x"].draws).tolist()
            == np.sort(x[slice(None) if weights is None else weights > 1e-14], axis=None).tolist()
        )
    return np.mean(covered), flags, cautions


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("with_gradients", [True, False])
@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_untidy_draws_get_right_errors_and_no_flag(kind, with_gradients):
    covered, flags, cautions = coverage(kind, with_gradients)
    assert (covered > 0.87, flags) == (True, 0)
    assert all(KINDS[kind] in caution[-1] for caution in cautions)


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_negative_control_resampled_draws_as_they_come(monkeypatch):
    monkeypatch.setattr("postmarg.api.arranged", lambda draws, selections: draws)
    assert coverage(resampled, with_gradients=False)[0] < 0.8


@pytest.mark.parametrize(
    "x",
    [
        normals(0, autocorrelation=-0.7),
        normals(0, autocorrelation=0.9),
        normals(0, autocorrelation=-0.6) + normals(1, autocorrelation=0.6),
        np.stack([normals(0, autocorrelation=-0.6), normals(1, autocorrelation=0.6)], axis=-1),
        np.repeat(normals(0, shape=(4, 250)), 4, axis=1),
        np.round(normals(0), 2),
        np.round(normals(0, shape=(4, 20_000)), 3),
        np.round(normals(0, 3), 2),
        normals(0, shape=(4, 20_000)).astype(np.float32) + np.float32(100),
    ],
)
def test_a_tidy_chain_is_left_in_its_order(x):
    result = flagged({"x": x})
    assert not result.cautions
    assert next(iter(result.values())).draws.tolist() == x.reshape(x.shape[0] * x.shape[1], -1)[:, 0].tolist()


@pytest.mark.parametrize("mean", [3e4, 3e5, 3e6, 3e7, 3e12])
@pytest.mark.parametrize("with_gradients", [True, False])
@pytest.mark.filterwarnings("ignore:There are no gradients")
def test_finely_rounded_values_are_continuous_at_any_size(mean, with_gradients):
    z, law = normals(0), stats.norm(mean, mean / 30)
    x = np.array([float(f"{value:.6g}") for value in (mean * (1 + z / 30)).ravel()]).reshape(SHAPE)
    marginal = postmarg.marginals({"x": x}, gradients={"x": -30 * z / mean} if with_gradients else None)["x"]
    assert_agrees(marginal.pdf(law.ppf([0.2, 0.8])), law.pdf(law.ppf([0.2, 0.8])), 1e-3 if with_gradients else 0.05)


def test_a_long_run_of_rounded_values_shows_no_comb():
    x = np.random.default_rng(0).exponential(size=(4, 10_000)).round(2)
    marginal = flagged({"x": x}, bounds={"x": (0, None)})["x"]
    assert marginal.reliable
    assert_agrees(marginal.pdf([0, 0.125, 0.13, 2]), np.exp([0, -0.125, -0.13, -2]), 0.1)


def test_many_short_walkers_in_equilibrium_are_not_flagged_but_a_shared_drift_is():
    x = normals(0, autocorrelation=0.985, shape=(32, 1200))
    assert flagged({"x": x})["x"].reliable
    assert "R-hat" in flagged({"x": x + np.linspace(-0.7, 0.7, 1200)})["x"].notes[0]


def test_chains_that_are_copies_count_as_one():
    one = normals(0, shape=(1, 500))
    result = flagged({"x": np.tile(one, (4, 1))})
    assert "copies" in result.cautions[0]
    assert float(result["x"].cdf(0).stderr) == pytest.approx(np.sqrt(0.25 / 500), rel=0.35)


def test_draws_of_weight_zero_may_lie_outside_the_bounds():
    x = normals(0)
    marginal = postmarg.marginals({"x": x}, gradients={"x": -x}, weights=1.0 * (x > 0), bounds={"x": (0, None)})["x"]
    assert_agrees(marginal.pdf([0, 1]), stats.halfnorm.pdf([0, 1]), 2e-3)
