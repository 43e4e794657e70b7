"""The audit catches faults that are planted upstream, without knowing of any, and passes sound curves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import postmarg
from postmarg.adapters import to_draws
from postmarg.core.batches import Z_LIMIT
from postmarg.posterior.checks import audit, shape
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.tables.order import order_of
from tests.helpers import SHAPE, assert_agrees, flagged, normals

LAWS = {"a": stats.norm(1, 2), "b": stats.norm(1.5, 2), "c": stats.lognorm(0.7)}


def sound_draws():
    """Draws as an adapter would give them, with a copy of each variable as its coordinate."""
    z = normals(0, 3, autocorrelation=0.3)
    values = {"a": 1 + 2 * z[..., 0], "b": 1.5 + 2 * z[..., 1], "c": np.exp(0.7 * z[..., 2])}
    gradients = {"a": -z[..., 0] / 2, "b": -z[..., 1] / 2, "c": -(1 + z[..., 2] / 0.7) / values["c"]}
    return to_draws(values, gradients=gradients, bounds={"c": (0, None)})


def with_variable(draws, name, **changes):
    return replace(draws, variables={**draws.variables, name: replace(draws.variables[name], **changes)})


def wrong_pairing(draws):
    return "a", with_variable(draws, "a", coordinates=np.array([1]))


def wrong_transform(draws):
    """The coordinate is log c, but the variable is taken to be the coordinate itself."""
    return "c", with_variable(draws, "c", bounds=np.array([[-np.inf, np.inf]]))


def wrong_scale(draws):
    first, *others = draws.blocks
    stretched = replace(first, position=1 + 1.2 * (first.position - 1), gradient=first.gradient / 1.2)
    return "a", replace(draws, blocks=(stretched, *others))


@pytest.mark.parametrize("plant", [wrong_pairing, wrong_transform, wrong_scale])
def test_a_fault_that_the_gradient_checks_cannot_see_is_caught_and_mended(plant, monkeypatch):
    name, draws = plant(sound_draws())
    x = LAWS[name].ppf([0.1, 0.5, 0.9])
    marginal = postmarg.marginals(draws, var_names=name)[name]
    assert (marginal.reliable, "did not match" in marginal.notes[0]) == (True, True)
    assert_agrees(marginal.pdf(x), LAWS[name].pdf(x), 0.1)
    assert not flagged(draws, var_names=name, method="stein")[name].reliable

    # The negative control: without the audit, the same call is reliable and wrong.
    monkeypatch.setattr("postmarg.posterior.methods.judge._audited", lambda *arguments: None)
    unaudited = postmarg.marginals(draws, var_names=name)[name]
    assert unaudited.reliable
    with pytest.raises(AssertionError):
        assert_agrees(unaudited.quietly("pdf", x), LAWS[name].pdf(x), np.inf, z=20)


def test_a_fault_that_every_fit_shares_is_flagged(monkeypatch):
    forward = Scale.forward
    monkeypatch.setattr(Scale, "forward", lambda scale, y: forward(scale, y) + 0.3)
    marginal = flagged(sound_draws(), var_names="a")["a"]
    assert (marginal.reliable, marginal.notes[0].startswith("The curve does not match")) == (False, True)


@pytest.mark.parametrize("with_gradients", [True, False])
def test_an_atom_is_caught_without_the_check_for_atoms(with_gradients, monkeypatch):
    monkeypatch.setattr(shape, "atom_note", lambda values, weights: "")
    x = np.where(np.random.default_rng(1).random(SHAPE) < 0.015, 0.7, normals(0))
    marginal = flagged({"x": x}, gradients={"x": -x} if with_gradients else None)["x"]
    assert (marginal.reliable, any("at 0.7 lie" in note for note in marginal.notes)) == (False, True)


def test_an_undeclared_bound_far_in_a_tail_is_flagged():
    x = stats.truncnorm(-2.3, np.inf).rvs(SHAPE, random_state=0)
    assert "miss a tail" in flagged({"x": x}, gradients={"x": -x})["x"].notes[0]


def test_a_kde_that_misses_the_bulk_is_flagged():
    assert not flagged({"x": np.random.default_rng(0).standard_cauchy(SHAPE)}, method="kde")["x"].reliable


def exact(law):
    return lambda y: law.cdf(y)[None]


def sound_samples(seed):
    z, ones = normals(seed, autocorrelation=0.9).ravel(), np.ones(4000)
    wide = 1.5 * normals(seed).ravel()
    yield z, ones
    yield np.repeat(z[::10], 10), ones
    yield np.round(z, 1), ones
    yield wide, stats.norm.pdf(wide) / stats.norm.pdf(wide, 0, 1.5)
    yield normals(seed).ravel()[:100], ones[:100]


def test_the_true_law_passes_whatever_the_kind_of_draws():
    scores = [
        audit.audit(exact(stats.norm()), order_of(*sample)).z for seed in range(100) for sample in sound_samples(seed)
    ]
    assert max(scores) < Z_LIMIT
    assert np.median(scores) > 1.5  # the largest of hundreds of windows: the audit is not blind


@pytest.mark.parametrize("wrong", [stats.norm(0.2), stats.norm(0, 1.15), stats.t(8), stats.truncnorm(-3, 3)])
def test_a_slightly_wrong_law_fails(wrong):
    assert audit.audit(exact(wrong), order_of(normals(0).ravel(), np.ones(4000))).z > Z_LIMIT


def test_the_reported_window_equals_a_direct_count():
    x, weights = normals(0).ravel(), np.random.default_rng(0).uniform(0.5, 1.5, 4000)
    law = stats.norm(0, 0.8)
    worst, ordered = audit.audit(exact(law), order_of(x, weights)), np.sort(x)
    inside = (x >= worst.low) & (x <= worst.high)
    first, last = np.searchsorted(ordered, [worst.low, worst.high])
    padded = np.concatenate([[-np.inf], ordered, [np.inf]])
    p = np.diff(law.cdf([padded[first : first + 2].mean(), padded[last + 1 : last + 3].mean()]))[0]
    assert (worst.observed, worst.expected) == pytest.approx((weights[inside].sum() / weights.sum(), p))
    deviance = 2 * 4000 * special.rel_entr([worst.observed, 1 - worst.observed], [p, 1 - p]).sum()
    assert 0.7 * np.sqrt(deviance) < worst.z <= np.sqrt(deviance)  # the design effect is a little over one
