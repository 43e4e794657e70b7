"""Each term of the error band, on draws that need it: the band holds with the term, and fails without it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import postmarg
from models.generated import generate, judge
from postmarg.posterior.density import cdf
from postmarg.posterior.fitting import correction, error_terms, penalised
from postmarg.posterior.methods import from_gradients
from postmarg.posterior.scores.controls import regression, screening
from tests.helpers import assert_agrees, correlated_normal, normals


def z_scores(law, levels, count, runs, score=None, **options):
    """The errors of reliable answers in their standard errors, a row per run. `score` takes draws and a generator."""
    points, found = law.ppf(levels), []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = law.rvs(size=count, random_state=rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", postmarg.PostmargWarning)
            gradients = score and {"x": score(x, rng)}
            marginal = postmarg.marginals({"x": x}, gradients=gradients, bounds={"x": law.support()}, **options)["x"]
            answer = marginal.pdf(points)
        if answer.reliable:
            found.append((answer.value - law.pdf(points)) / answer.stderr)
    assert len(found) > 0.7 * runs
    return np.array(found)


def no_term(*arguments):
    return error_terms.Term()


def without_influence(places, score, regressors):
    return regression.subtract_controls(places, score, regressors)[0], np.zeros(len(score))


def skewed_noise(x, rng):
    return -x + 0.3 * (rng.pareto(1.7, len(x)) - 1 / 0.7)


def rms(z):
    return np.sqrt(np.mean(np.square(z)))


def sign_score(x, rng):
    return -np.sign(x)


# A family of runs, the switch for its term, and the limit on the root mean square of z, which is 1 for a perfect band.
FAMILIES = {
    "heavy residuals": (
        lambda: z_scores(stats.norm(), [0.1, 0.9], 1000, 200, skewed_noise),
        (correction, "heavy_residuals", lambda squares: 0.0),
        1.27,
    ),
    "kinks": (
        lambda: z_scores(stats.laplace(), [0.5], 10_000, 20, sign_score),
        (error_terms, "kinks", no_term),
        2,
    ),
    "distance to the unbiased curve": (
        lambda: z_scores(stats.laplace(), [0.4, 0.5], 4000, 20, sign_score, method="smooth"),
        (error_terms, "distance_to_unbiased", no_term),
        2,
    ),
    "fine detail": (
        lambda: z_scores(stats.triang(0.1), [0.1], 10_000, 30),
        (error_terms, "fine_detail", no_term),
        3,
    ),
    "hidden features": (
        lambda: z_scores(stats.laplace(), [0.5], 150, 60),
        (error_terms, "hidden_features", no_term),
        1.5,
    ),
}


@pytest.mark.parametrize("term", FAMILIES)
def test_a_term_that_a_whole_family_needs(term, monkeypatch):
    errors, switch, limit = FAMILIES[term]
    assert rms(errors()) < limit
    monkeypatch.setattr(*switch)
    assert rms(errors()) > limit


# These terms guard against rare accidents. Each seed is a generated run in which one has happened.
ACCIDENTS = {
    "sparse intervals": ([2168, 2303], (correction, "sparse_noise", lambda *arguments: 0.0)),
    "valley guard": (
        [2412, 915],
        (correction, "empty_valleys", lambda table, *_: np.zeros(table.grid.intervals, dtype=bool)),
    ),
    "empty stretches": ([11752], (error_terms, "empty_stretches", no_term)),
    "unseen tails": ([878, 1179, 335], (error_terms, "unseen_tails", no_term)),
    "rivals": ([2591, 998], (error_terms, "rivals", no_term)),
    "skew of a density": ([2591, 1668], (error_terms, "skewness", no_term)),
    "skew of a quantile": ([2306, 906], (cdf, "STRETCHED", 0.0)),
}


@pytest.mark.parametrize("term", ACCIDENTS)
def test_a_term_that_an_accident_needs(term, monkeypatch):
    seeds, switch = ACCIDENTS[term]
    cases = [generate(seed) for seed in seeds]
    assert all(0 < judge(case).worst < 3.5 for case in cases)
    monkeypatch.setattr(*switch)
    assert all(judge(case).worst > 3.5 for case in cases)


def test_the_bias_that_the_penalty_expects(monkeypatch):
    """The other terms that measure smoothing bias are off, so that they cannot stand in for it.

    Alone it covers only part of that bias, so the test asks only that the errors shrink against the band.
    """
    for name in ("distance_to_unbiased", "unseen_tails"):
        monkeypatch.setattr(error_terms, name, no_term)

    def errors():
        return z_scores(stats.logistic(), [0.1, 0.3, 0.5], 1000, 20, lambda x, _: -np.tanh(x / 2), method="smooth")

    with_the_term = rms(errors())
    monkeypatch.setattr(penalised, "EXPECTED_BIAS", 0.0)
    assert rms(errors()) > 1.1 * with_the_term


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_the_variance_that_folds_share(monkeypatch):
    """The controls have many coefficients, and few draws to fit them. The terms for sparse draws are off."""
    monkeypatch.setattr(correction, "sparse_noise", lambda *arguments: 0.0)
    monkeypatch.setattr(correction, "heavy_residuals", lambda squares: 0.0)

    def errors():
        for seed in range(300):
            draws, gradients = correlated_normal(seed, 12, rho=0.9, shape=(1, 100))
            gradients["x"][..., 0] += 0.5 * normals(seed + 1000, shape=(1, 100))
            marginal = postmarg.marginals(draws, gradients=gradients, var_names="x[0]")["x[0]"]
            yield (marginal.cdf(0).value - 0.5) / marginal.cdf(0).stderr

    assert rms(list(errors())) < 1
    monkeypatch.setattr(from_gradients, "subtract_controls", without_influence)
    assert rms(list(errors())) > 1


def test_correlated_coordinates_beyond_the_nearest_serve_as_controls(monkeypatch):
    """A latent random walk of 450 steps, in which each step moves with dozens of others."""
    x = normals(0, shape=(4000, 450), autocorrelation=0.9).reshape(4, 1000, 450)
    precision = np.linalg.inv(0.9 ** np.abs(np.subtract.outer(np.arange(450), np.arange(450))))

    def density():
        return postmarg.marginals({"x": x}, gradients={"x": -x @ precision}, var_names="x[200]")["x[200]"].pdf([-1, 1])

    assert_agrees(density(), stats.norm.pdf([-1, 1]), 0.01)
    monkeypatch.setattr(screening, "MOST_CORRELATED", 0)
    assert (density().stderr > 0.01 * stats.norm.pdf(1)).all()


def test_the_degrees_of_freedom_grow_with_the_share_of_computed_terms():
    x = normals(0)
    curve = postmarg.marginals({"x": x}, gradients={"x": normals(1) - x})["x"].curve
    batches = replace(curve, deviations=curve.deviations[:32], local_error=0 * curve.ratio)
    half = replace(batches, local_error=np.sqrt((batches.deviations.astype(float) ** 2).sum(axis=0)))
    assert (batches.degrees_of_freedom, half.degrees_of_freedom) == pytest.approx((31, 4 * 31))


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
@pytest.mark.parametrize(("law", "needs_the_term"), [(stats.norm(), True), (stats.expon(), True), (stats.t(3), False)])
def test_draws_alone_claim_little_more_in_a_tail_than_counting_would(law, needs_the_term, monkeypatch):
    levels = np.array([0.002, 0.005, 0.025, 0.975, 0.995, 0.998])

    def least_share_of_the_counting_error():
        runs = (law.rvs((4, 1000), random_state=seed) for seed in range(15))
        marginals = (postmarg.marginals({"x": x}, bounds={"x": law.support()})["x"] for x in runs)
        claimed = [marginal.cdf(marginal.quantile(levels).value).stderr for marginal in marginals]
        return np.min(claimed / np.sqrt(levels * (1 - levels) / 4000))

    assert least_share_of_the_counting_error() > 0.45
    monkeypatch.setattr(error_terms, "sparse_tails", no_term)
    assert (least_share_of_the_counting_error() < 0.45) == needs_the_term
