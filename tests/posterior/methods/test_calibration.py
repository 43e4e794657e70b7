"""A slice of benchmarks/calibration.py, and the awkward shapes by name."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import postmarg
from models.generated import LEVELS, generate, judge
from models.laws import FAMILIES, Law, random_law
from tests.helpers import SHAPE, assert_agrees, normals

pytestmark = pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
seeded = settings(derandomize=True, database=None, deadline=None)
SEEDS = st.integers(2_000_000, 3_000_000)  # none of these was tuned on, or is in the benchmark


@settings(seeded, max_examples=60)
@given(SEEDS)
def test_any_generated_run_gives_a_true_density_with_finite_errors(seed):
    case = generate(seed, longest=4000)
    marginal = postmarg.marginals({"x": case.draws}, **case.keywords)["x"]
    quantiles = marginal.quantile(LEVELS[2:-2])
    density = marginal.pdf(quantiles.value)
    assert (np.diff(quantiles.value) >= 0).all()
    assert (density.value > 0).all()
    assert np.isfinite([quantiles.stderr, density.stderr]).all()
    # Beside a pole on a bound that is not zero, floating point cannot tell quantiles apart.
    assert marginal.cdf(quantiles.value).value == pytest.approx(LEVELS[2:-2], abs=1e-4)


@settings(seeded, max_examples=60)
@given(SEEDS)
def test_no_generated_run_is_reliable_and_grossly_wrong(seed):
    """One marginal in a thousand may pass 6 errors, so sixty of them are held to 8."""
    assert judge(generate(seed, longest=4000)).worst < 8


@settings(seeded, max_examples=25)
@given(SEEDS, st.sampled_from([1e-9, 0.3, 1e12]))
def test_a_change_of_unit_changes_no_answer(seed, unit):
    case = generate(seed, longest=1000)
    keywords = case.keywords | {"bounds": {"x": np.multiply(case.law.bounds, unit)}}
    if "gradients" in keywords:
        keywords["gradients"] = {"x": keywords["gradients"]["x"] / unit}
    plain = postmarg.marginals({"x": case.draws}, **case.keywords)["x"].quantile([0.1, 0.5, 0.9])
    scaled = postmarg.marginals({"x": case.draws * unit}, **keywords)["x"].quantile([0.1, 0.5, 0.9])
    assert np.abs((scaled.value / unit - plain.value) / plain.stderr).max() < 0.5


def test_a_slice_of_the_benchmark_meets_its_targets():
    outcomes = [judge(generate(seed, longest=4000)) for seed in range(4_000_000, 4_000_400)]
    assert np.mean([not outcome.reliable for outcome in outcomes]) < 0.03
    assert sum(outcome.worst > 6 for outcome in outcomes) <= 1
    # Without the long runs the coverage is a point higher than the benchmark's, and 400 cases measure it to 0.4.
    assert 0.93 < np.nanmean([outcome.covered for outcome in outcomes]) < 0.985


def test_negative_control_a_slightly_wrong_truth_is_noticed():
    case = next(c for seed in range(99) if (c := generate(seed)).gradients == "exact" and c.family == "smooth")
    stretched = Law("", case.law.standard, case.law.location, 1.05 * case.law.scale)
    assert judge(case).worst < 6 < judge(type(case)(stretched, "", "", "", case.draws, case.keywords)).worst


@pytest.mark.parametrize("family", FAMILIES)
def test_the_generated_truth_is_consistent(family):
    """The density integrates to the levels of the quantiles, and the score to the change in its logarithm."""
    for seed in range(5):
        law = random_law(np.random.default_rng(seed), family)
        x = law.quantile(np.linspace(0.6, 0.7, 2001))
        assert integrate.trapezoid(law.pdf(x), x) == pytest.approx(0.1, rel=0.02)
        assert integrate.trapezoid(law.score(x), x) == pytest.approx(np.log(law.pdf(x)[-1] / law.pdf(x)[0]), abs=0.02)


AWKWARD = {
    "lognormal(3)": stats.lognorm(3),
    "six decades": stats.loguniform(1e-6, 1),
    "twenty decades": stats.loguniform(1e-20, 1),
    "Lomax(0.3)": stats.lomax(0.3),
    "gamma(0.1)": stats.gamma(0.1),
    "gamma(0.75)": stats.gamma(0.75),
    "gamma(1.3)": stats.gamma(1.3),
    "beta(0.8, 4)": stats.beta(0.8, 4),
    "semicircle": stats.semicircular(),
    "Johnson SB": stats.johnsonsb(0, 0.3),
    "log-Laplace": stats.loglaplace(3.25),
    "a cusp": stats.gennorm(0.6),
    "an inner pole": stats.dweibull(0.6),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("with_gradients", [True, False])
def test_awkward_shapes(name, with_gradients):
    law, levels = Law(name, AWKWARD[name]), np.array([0.005, 0.025, 0.1, 0.3, 0.49, 0.7, 0.9, 0.995])
    x, points = law.standard.rvs(SHAPE, random_state=np.random.default_rng(0)), law.quantile(levels)
    gradients = {"x": law.score(x)} if with_gradients else None
    marginal = postmarg.marginals({"x": x}, gradients=gradients, bounds={"x": law.bounds})["x"]
    assert marginal.reliable
    assert_agrees(marginal.pdf(points), law.pdf(points), 1.0)
    assert_agrees(marginal.pdf(points[[2, 3, 5, 6]]), law.pdf(points[[2, 3, 5, 6]]), 0.15)
    assert_agrees(marginal.pdf(points[4]), law.pdf(points[4]), 0.25 if name == "an inner pole" else 0.15)
    # A quantile near zero has no relative error to speak of. So its error is set against that of the draws' own.
    quantiles, counted = marginal.quantile(levels), np.sqrt(levels * (1 - levels) / x.size) / law.pdf(points)
    assert np.abs((quantiles.value - points) / quantiles.stderr).max() < 4.5
    assert np.median(quantiles.stderr / counted) < (1 if with_gradients else 3)
    assert (quantiles.stderr / counted)[2:-1].max() < 4.5  # the outermost span decades, and are skewed
    assert_agrees(marginal.cdf(points), levels, 0.05 if with_gradients else 0.5)


@pytest.mark.parametrize("concentration", [2, 3, 4, 6])
def test_von_mises_whatever_the_share_of_draws_near_its_cut(concentration):
    for seed in range(12):
        x = np.random.default_rng(seed).vonmises(0, concentration, SHAPE)
        marginal = postmarg.marginals({"x": x}, gradients={"x": -concentration * np.sin(x)}, circular="x")["x"]
        assert_agrees(marginal.pdf(0), stats.vonmises.pdf(0, concentration), 3e-3)


def test_a_group_effect_near_its_pole():
    """τ z, for half-normal τ, has the density K₀(|x|) / π."""
    from scipy.special import k0

    x = np.array([0.02, 0.1, 0.3, 1, 3])
    marginal = postmarg.marginals({"u": np.abs(normals(0)) * normals(1)})["u"]
    assert_agrees(marginal.pdf(x), k0(x) / np.pi, 0.2)


@pytest.mark.parametrize("count", [200, 400])
def test_outer_quantiles_of_short_runs(count):
    for seed in range(40):
        x = normals(seed, shape=(1, count))
        marginal = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        assert_agrees(marginal.quantile([0.025, 0.975]), stats.norm.ppf([0.025, 0.975]), 0.02)


@pytest.mark.parametrize("seed", [5100743, 5100949, 5101590])
def test_a_weighted_run_that_spans_decades_is_not_put_on_a_linear_scale(seed):
    outcome = judge(generate(seed))
    assert (outcome.reliable, outcome.worst < 4.5) == (True, True)
