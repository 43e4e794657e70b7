"""Models beyond the papers, honest failures, and the interface."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from postmarg import InputError, PostmargWarning, sums
from postmarg.sums.estimators import ESTIMATORS
from postmarg.sums.fixed import solvers
from tests.helpers import assert_agrees, correlated_normal

PAIRS = {
    "bounded": (stats.uniform(), stats.beta(2, 1), sums.Independence()),
    "bounded and real": (stats.beta(2, 3), stats.norm(1, 0.3), sums.Clayton(2)),
    "shifted half-lines": (stats.expon(1), stats.pareto(2.5), sums.Independence()),
    "opposite half-lines": (stats.gamma(2, loc=-3), stats.weibull_max(2), sums.Frank(-4)),
    "heavy both ways": (stats.t(3), stats.laplace(), sums.Gaussian(-0.6)),
    "two roots": (stats.lognorm(1), stats.lognorm(0.5, loc=2), sums.Gaussian(-0.8)),
    "survival": (stats.rayleigh(), stats.logistic(), sums.Survival(sums.Gumbel(2))),
    "student": (stats.gamma(3), stats.lognorm(0.7), sums.StudentT(0.5, df=3)),
    "frank": (stats.expon(), stats.lomax(3), sums.Frank(8)),
}


def by_quadrature(first, second, copula, s):
    """Density and cdf of a pair's sum, integrating over the first term's uniform."""
    low, high = np.clip(first.cdf(s - np.array(second.support()[::-1])), 0, 1)
    u, weights = (np.polynomial.legendre.leggauss(600)[i] for i in (0, 1))
    u, weights = (
        low + (high - low) * np.sin(np.pi / 4 * (u + 1)) ** 2,
        (high - low) * weights * np.pi / 4 * np.cos(np.pi / 2 * u),
    )
    rest = s - first.ppf(u)
    pair = np.column_stack([u, second.cdf(rest)]).clip(1e-300, 1 - 1e-16)
    return weights @ (copula.pdf(pair) * second.pdf(rest)), low + weights @ copula.conditional_cdf(pair)


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_every_method_that_applies_agrees_with_quadrature(name):
    *margins, copula = PAIRS[name]
    loss = sums.Sum(margins, copula)
    x = np.quantile(loss.sample(4000, rng=0).sum(axis=1), [0.1, 0.4, 0.9])
    pdf, cdf = np.transpose([by_quadrature(*margins, copula, s) for s in x])
    ran = set()
    for method in ("auto", *(own.name for own in solvers.SOLVERS), *ESTIMATORS):
        for call, truth in ((loss.pdf, pdf), (loss.cdf, cdf), (loss.sf, 1 - cdf)):
            try:
                estimate = call(x, method=method, replications=2**14, rng=0)
            except InputError:
                continue
            if estimate.reliable:
                assert_agrees(estimate, truth, 0.3, truth_error=2e-5)
                ran.add(method)
    assert ran >= {"auto", "crude", "sensitivity", "conditional", "asmussen_kroese", "importance", "quadrature"}


def test_new_style_and_frozen_margins_mix():
    gamma = stats.make_distribution(stats.gamma)
    loss = sums.Sum([gamma(a=2.0), stats.expon, stats.gamma(0.5, loc=1), -stats.log(stats.Uniform(a=0, b=1))])
    for method in ("auto", "sensitivity"):
        assert_agrees(loss.pdf([3, 7], method=method, rng=0), stats.gamma(4.5, loc=1).pdf([3, 7]), 0.03)


@pytest.mark.parametrize("shift", ["auto", 3, -4.0])
def test_the_shift_gives_the_density_at_zero(shift):
    estimate = sums.Sum([stats.Normal(), stats.norm()]).pdf([0, 0.5], method="sensitivity", shift=shift, rng=0)
    assert_agrees(estimate, stats.norm(0, 2**0.5).pdf([0, 0.5]), 0.01)


def test_far_light_tails():
    loss, law = sums.Sum([stats.gamma(3)] * 10), stats.gamma(30)
    options = {"replications": 2**13, "rng": 0}
    assert_agrees(loss.sf([100, 700], **options), law.sf([100, 700]), 0.03)
    assert_agrees(loss.cdf(0.01, **options), law.cdf(0.01), 0.03)
    assert_agrees(loss.quantile([1e-9, 1 - 1e-12], **options), law.ppf([1e-9, 1 - 1e-12]), 1e-3)


def test_far_heavy_tails_on_both_sides():
    loss, law = sums.Sum([stats.cauchy()] * 5), stats.cauchy(scale=5)
    assert_agrees(loss.cdf([-1e6, -30], replications=2**13, rng=0), law.cdf([-1e6, -30]), 0.01, truth_error=1e-5)
    assert_agrees(loss.pdf([-1e3, 50], replications=2**13, rng=0), law.pdf([-1e3, 50]), 0.01)


@pytest.mark.parametrize("correlation", [0.4, 1.0, [[1, -0.5, 0], [-0.5, 1, 0.6], [0, 0.6, 1]]])
def test_value_at_risk_and_shortfall_under_a_gaussian_copula(correlation):
    sds, levels = np.array([1, 2, 3]), np.array([0.2, 0.99])
    loss = sums.Sum([stats.norm(1, sd) for sd in sds], sums.Gaussian(correlation))
    sd, z = np.sqrt(sds @ np.where(np.eye(3), 1, correlation) @ sds), stats.norm.ppf(levels)
    assert_agrees(loss.quantile(levels, replications=2**14, rng=0), 3 + sd * z, 0.01)
    assert_agrees(
        loss.expected_shortfall(levels, replications=2**15, rng=0), 3 + sd * stats.norm.pdf(z) / (1 - levels), 0.01
    )


def test_shortfall_with_infinite_variance_under_a_copula():
    first, second, copula = stats.pareto(1.5), stats.pareto(1.5), sums.Gumbel(2)
    loss = sums.Sum([first, second], copula)
    q = loss.quantile(0.95, replications=2**15, rng=0)
    assert by_quadrature(first, second, copula, q.value)[1] == pytest.approx(0.95, abs=1e-4)
    # E(S − q)⁺ = E S − q + ∫ cdf, which needs no far tail.
    below = integrate.quad(lambda s: by_quadrature(first, second, copula, s)[1], 2, q.value)[0]
    assert_agrees(loss.expected_shortfall(0.95, rng=0), q.value + (6 - q.value + below) / 0.05, 2e-3, truth_error=1e-5)


@pytest.mark.parametrize("margin", [stats.pareto(1), stats.cauchy(), stats.levy()])
def test_an_infinite_mean_gives_an_infinite_shortfall(margin):
    shortfall = sums.Sum([margin, stats.norm()]).expected_shortfall(0.9)
    assert shortfall.value == np.inf
    assert "infinite mean" in shortfall.notes[0]


@pytest.mark.parametrize(
    ("margins", "call", "x", "method", "message"),
    [
        ([stats.expon()] * 3, "sf", 60, "crude", "too few"),
        ([stats.expon()] * 3, "cdf", 60, "crude", "too few"),
        ([stats.expon()] * 3, "pdf", 60, "sensitivity", "too few"),
        ([stats.expon()] * 3, "quantile", 1 - 1e-9, "crude", "too few|never settled"),
        ([stats.pareto(1.5)] * 5, "sf", 1e8, "conditional", "has not drawn the large values"),
        ([stats.weibull_min(0.3)] * 4, "pdf", 3, "conditional", "infinite variance"),
        (
            [stats.lognorm(k**0.5, scale=np.exp(k - 10)) for k in range(1, 11)],
            "cdf",
            1e-6,
            "sequential",
            "too few|large",
        ),
    ],
)
def test_doubtful_answers_are_flagged(margins, call, x, method, message):
    with pytest.warns(PostmargWarning, match=message) as caught:
        estimate = getattr(sums.Sum(margins), call)(x, method=method, replications=50_000, rng=0)
    assert (estimate.reliable, len(caught)) == (False, 1)
    assert estimate.stderr > 0


LOSS = sums.Sum([stats.lognorm(1)] * 3, sums.Clayton(1))


def test_shapes_order_support_and_seeds():
    x = np.array([[9, -1], [2, np.inf]])
    first, again, other = (LOSS.cdf(x, replications=2048, rng=seed) for seed in (1, 1, 2))
    assert first.value.tolist() == again.value.tolist() != other.value.tolist()
    assert first.value[0, 0] > first.value[1, 0]
    assert (first.value[:, 1].tolist(), first.stderr[:, 1].tolist()) == ([0, 1], [0, 0])
    assert LOSS.pdf([]).shape == (0,)


def test_a_target_error():
    estimate = LOSS.sf([5, 30], rel_error=2e-3, method="crude", rng=0)
    assert 2e-4 < np.max(estimate.stderr / estimate.value) <= 2e-3
    with pytest.warns(PostmargWarning, match="not reached"):
        assert not LOSS.sf(5, rel_error=1e-7, replications=4096, rng=0).reliable


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sums.Sum([]), "list of SciPy"),
        (lambda: sums.Sum([stats.binom(3, 0.5), stats.poisson(2)]).pdf(1), "Use pmf"),
        (lambda: sums.Sum([stats.norm()] * 2, weights=[1]), "2 numbers"),
        (lambda: sums.Sum([stats.norm()] * 2, weights=[0, 0]), "not all zero"),
        (lambda: LOSS.cdf(1, method="fft"), "independent terms. These do"),
        (lambda: LOSS.cdf(1, method="quadrature"), "exactly two"),
        (lambda: sums.Sum([stats.lognorm(1)] * 2).cdf(1, method="contour"), "normal, gamma"),
        (lambda: sums.Sum([stats.gamma]), "lacks its parameters"),
        (lambda: sums.Sum([stats.gamma(-1)]), "invalid parameters"),
        (lambda: sums.Sum([stats.norm([0, 1])]), "array parameters"),
        (lambda: sums.Layer(stats.norm([0, 1])), "make a list with an entry for each"),
        (lambda: sums.Sum([1.0]), "must be a SciPy"),
        (lambda: sums.Sum([stats.norm()] * 3, sums.Gaussian(np.eye(2))), "joins 2 terms"),
        (lambda: LOSS.quantile(99), "between 0 and 1"),
        (lambda: LOSS.expected_shortfall(1), "between 0 and 1"),
        (lambda: sums.Sum([stats.rv_histogram(([1, 5], [0, 1, 2]))] * 3).pdf(4, method="sensitivity"), "jumps"),
        (lambda: LOSS.pdf(np.nan), "NaN"),
        (lambda: LOSS.pdf(1, replications=0), "replications"),
        (lambda: LOSS.pdf(1, method="sensitivty"), "Did you mean 'sensitivity'"),
        (lambda: LOSS.cdf(1, method="tilting"), "independent terms. These do: crude, conditional"),
        (lambda: LOSS.cdf(1, method="sensitivity"), "densities, not probabilities"),
        (lambda: LOSS.pdf(1, method="sensitivity", shift=2), "whole real line"),
        (lambda: sums.Sum([stats.lognorm(1)] * 2).sf(50, method="tilting"), "heavier than exponential"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_plot_and_progress(capsys):
    ax = LOSS.plot(method="sensitivity", rng=0, progress=True)
    assert np.trapezoid(*ax.lines[0].get_data()[::-1]) == pytest.approx(0.96, abs=0.04)
    assert (len(ax.collections), "sensitivity" in capsys.readouterr().err) == (1, True)


@pytest.mark.parametrize(
    ("loss", "stated"),
    [
        (sums.Sum(stats.bernoulli([0.1] * 16), weights=np.arange(1, 17) ** 2), {0: 0.9**16}),
        (sums.Sum([sums.Layer(stats.expon(), 1, 1)]), {0: 1 - np.exp(-1), 1: np.exp(-2)}),
        (sums.Compound(stats.poisson(1), sums.Empirical([1, np.e, np.pi])), {0: np.exp(-1)}),
    ],
)
def test_a_plot_states_the_atoms_that_its_curve_leaves_out(loss, stated):
    texts = [text.get_text() for text in loss.plot().get_legend().get_texts()]
    assert [own for own in texts if own.startswith("P(")] == [f"P(sum = {x}) = {p:.3g}" for x, p in stated.items()]


def test_importing_sums_loads_no_heavy_library():
    code = "import sys, postmarg.sums; assert not {'arviz', 'pymc', 'xarray', 'matplotlib'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_own_draws_give_tails_and_risk_measures_as_precisely_as_a_contrast():
    x = np.random.default_rng(0).gamma(2, size=(4, 2500, 5))
    own, law, levels = sums.SampledSum(x, 1 / x - 1, bounds=(0, None)), stats.gamma(10), np.array([0.5, 0.99])
    at = law.ppf(levels)
    assert_agrees(own.pdf(at), law.pdf(at), 1e-3)
    assert_agrees(own.cdf(at), levels, 1e-4)
    assert_agrees(own.sf(at), 1 - levels, 1e-3)
    assert_agrees(own.quantile(levels), at, 1e-4)
    assert_agrees(own.expected_shortfall(levels), 10 * stats.gamma(11).sf(at) / (1 - levels), 2e-3)
    assert_agrees(own.stop_loss(-3), 13, 1e-4)
    assert_agrees(own.pdf(at[0], shift=0), law.pdf(at[0]), 0.02)
    with pytest.warns(PostmargWarning, match="outermost draws"):
        assert not own.expected_shortfall(1 - 1e-7).reliable


def test_own_draws_are_paired_by_label():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 2)) * [1, 3], columns=["a", "b"])
    own = sums.SampledSum(x, (-x / [1, 9])[["b", "a"]], weights=pd.Series({"b": 1, "a": 4}))
    assert_agrees(own.quantile(0.9), 5 * stats.norm.ppf(0.9), 1e-3)


def test_own_mcmc_draws_with_weights():
    draws, gradients = correlated_normal(0, 3, autocorrelation=0.7, shape=(4, 10_000))
    loss = sums.SampledSum(draws["x"], gradients["x"], weights=[2, 0, -1])
    assert_agrees(loss.pdf([0, 2]), stats.norm(0, np.sqrt(5 - 4 * 0.64)).pdf([0, 2]), 0.05)


def test_own_draws_with_bounds_and_without():
    x = 1 + np.random.default_rng(0).exponential(size=(40_000, 2))
    assert_agrees(sums.SampledSum(x, -np.ones_like(x), bounds=(1, None)).pdf(4), 0.27067, 0.01)
    assert_agrees(
        sums.SampledSum(x, -np.ones_like(x), [1, -1], (1, None)).pdf([0.2, 1]), stats.laplace.pdf([0.2, 1]), 0.03
    )
    with pytest.warns(PostmargWarning, match="do not fit the draws"):
        assert not sums.SampledSum(x, -np.ones_like(x)).pdf(4).reliable
    with pytest.raises(InputError, match="shape"):
        sums.SampledSum(x, x[:, :1])


def test_a_far_density_of_nearly_comonotone_terms_of_either_sign():
    weights, correlation = np.linspace(-0.5, 2, 5), np.full((5, 5), 0.999) + 0.001 * np.eye(5)
    exact = stats.t(200, scale=np.sqrt(weights @ correlation @ weights))
    total = sums.Sum([stats.t(200)] * 5, sums.StudentT(0.999, 200), weights=weights)
    assert_agrees(total.pdf(exact.isf(1e-7), rng=1), exact.pdf(exact.isf(1e-7)), 0.1)
