"""Chains that stop short of a funnel's neck bias every marginal, and the bands or the flags must say so."""

import numpy as np
from scipy import signal, stats

import postmarg
from models.hierarchical import EFFECTS, ERRORS, exact_marginals, given_tau, hierarchy_model
from postmarg.arviz_compat import arviz
from postmarg.posterior.marginal import pipeline
from tests.helpers import assert_agrees, flagged

Y, SD = np.random.default_rng(3).normal(1, 1.35, 25), np.ones(25)
EXACT, MODEL = exact_marginals(Y, SD, 12), hierarchy_model(Y, SD, centred=True)


def effect(lacking):
    """Return theta[0], some points and its density there, from exact draws that lack the lowest tau."""
    rng = np.random.default_rng(0)
    scores = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(4, 1000)))
    tau = EXACT["tau"].quantile(lacking + (1 - lacking) * stats.norm.cdf(scores))
    _, mean, variance = given_tau(Y, SD, tau)
    mu, shrink = rng.normal(mean, np.sqrt(variance)), 1 / (1 + tau[..., None] ** 2)
    theta = rng.normal(shrink * mu[..., None] + (1 - shrink) * Y, np.sqrt(1 - shrink))
    own = postmarg.marginals({"mu": mu, "tau": tau, "theta": theta}, model=MODEL, var_names="theta[0]")["theta[0]"]
    at = EXACT["theta[0]"].quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    return own, at, EXACT["theta[0]"].pdf(at)


def test_the_band_allows_for_a_missed_neck():
    own, at, truth = effect(0.01)
    assert_agrees(own.pdf(at), truth, 0.04, z=3)
    assert_agrees(own.mean(), EXACT["theta[0]"].moments()[0], 0.01, z=3)


def test_negative_control_a_band_without_that_allowance_fails(monkeypatch):
    monkeypatch.setattr(pipeline, "allowing_for_necks", lambda source, settings: settings)
    own, at, truth = effect(0.01)
    assert np.abs((own.pdf(at).value - truth) / own.pdf(at).stderr).max() > 6


def test_a_sound_run_keeps_its_narrow_band():
    own, at, truth = effect(0)
    assert_agrees(own.pdf(at[1:]), truth[1:], 0.003)  # the lowest point is near the sharp peak of a small tau


def test_a_clear_miss_flags_the_effects_too_even_if_the_scale_is_not_asked_for():
    trace, model = arviz().load_arviz_data("centered_eight"), hierarchy_model(EFFECTS, ERRORS, centred=True)
    for marginal in flagged(trace, model=model, var_names="theta").values():
        assert not marginal.reliable
        assert any("neck of a funnel in tau" in note for note in marginal.notes)
