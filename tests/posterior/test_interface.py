"""Selection, labels, output and bad input."""

import numpy as np
import pytest
import xarray as xr

import postmarg
from postmarg import InputError
from tests.helpers import SHAPE, banana, flagged, normals


@pytest.fixture(scope="module")
def labelled():
    sample = ("chain", "draw")
    posterior = xr.Dataset(
        {"mu": (sample, normals(0)), "beta": ((*sample, "group", "time"), normals(1, 2, 3))},
        {"group": ["a", "b"], "time": [10, 20, 30], "chain": np.arange(4), "draw": np.arange(1000)},
    )
    return xr.DataTree.from_dict({"posterior": posterior, "gradients": -posterior})


@pytest.mark.parametrize(
    ("selection", "labels"),
    [
        ({"var_names": "mu"}, ["mu"]),
        ({"var_names": ["~beta"]}, ["mu"]),
        ({"var_names": "u", "filter_vars": "like"}, ["mu"]),
        ({"var_names": "^b", "filter_vars": "regex", "coords": {"group": "b", "time": [30]}}, ["beta[b, 30]"]),
        ({"coords": {"group": ["a"], "time": slice(20, 30)}}, ["mu", "beta[a, 20]", "beta[a, 30]"]),
    ],
)
def test_selection(labelled, selection, labels):
    assert list(postmarg.marginals(labelled, **selection)) == labels


def test_coords_select_chains_and_draws(labelled):
    result = postmarg.marginals(labelled, var_names="mu", coords={"chain": [0, 2], "draw": slice(500, None)})
    assert result["mu"].draws.tolist() == normals(0)[::2, 500:].ravel().tolist()


def test_to_xarray_keeps_dims_and_coords(labelled):
    result = postmarg.marginals(labelled)
    beta = result.to_xarray()["beta"]
    assert beta.dims == ("field", "group", "time", "point")
    x, density, stderr = beta.sel(group="b", time=20).to_numpy()
    estimate = result["beta[b, 20]"].pdf(x)
    assert (density, stderr) == (pytest.approx(estimate.value), pytest.approx(estimate.stderr, rel=1e-4))
    assert beta["beta_reliable"].all()


def test_estimates_take_the_shape_of_their_argument(labelled):
    marginal = postmarg.marginals(labelled, var_names="mu")["mu"]
    assert [marginal.pdf(x).shape for x in (0, [], np.zeros((2, 3)))] == [(), (0,), (2, 3)]


def test_discrete_and_constant_variables_are_named_and_change_nothing():
    x = normals(0)
    extra = {"one": np.ones(SHAPE), "count": (x > 0).astype(int), "rounded": np.round(10 * x)}
    result = postmarg.marginals({"x": x, **extra}, gradients={"x": -x, "one": np.zeros(SHAPE)})
    assert result.skipped == {"one": "constant", "count": "discrete", "rounded": "discrete"}
    assert float(result["x"].pdf(0)) == float(postmarg.marginals({"x": x}, gradients={"x": -x})["x"].pdf(0))
    with pytest.raises(KeyError, match="constant"):
        result["one"]


def test_a_gradient_function_equals_arrays_and_cannot_alter_the_input():
    x = normals(0, 2)
    x.flags.writeable = False

    def in_place(draw):
        draw["x"] *= -1
        return draw

    by_function, by_array = (postmarg.marginals({"x": x}, gradients=g)["x[1]"] for g in (in_place, {"x": -x}))
    assert float(by_function.pdf(0.3)) == float(by_array.pdf(0.3))


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e15, 0), (1e120, 0), (1, 1e7), (-3, 2)])
def test_scale_and_offset_change_nothing(scale, offset):
    draws, gradients = banana(0)
    y = np.array([-0.5, 0.3, 2])
    plain = postmarg.marginals(draws, gradients=gradients)["y"].pdf(y)
    draws, gradients = {k: scale * v + offset for k, v in draws.items()}, {k: g / scale for k, g in gradients.items()}
    moved = postmarg.marginals(draws, gradients=gradients)["y"].pdf(scale * y + offset)
    assert np.abs((moved.value * abs(scale) - plain.value) / plain.stderr).max() < 0.02


def test_single_precision_changes_nothing():
    draws, gradients = banana(0)
    single = [{name: values.astype(np.float32) for name, values in group.items()} for group in (draws, gradients)]
    plain, rounded = (postmarg.marginals(d, gradients=g)["y"].pdf([0, 1]) for d, g in ((draws, gradients), single))
    assert rounded.value == pytest.approx(plain.value, rel=1e-5)


def with_values(array, value, count):
    array = array.copy()
    array[1, :count] = value
    return array


X = normals(0)


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        ({"x": with_values(X, np.nan, 3)}, {}, "'x' has 3 NaN or infinite values.*omit"),
        ({"x": X}, {"gradients": {"x": with_values(-X, np.inf, 1)}}, "'x' has 1 NaN or infinite gradient.*omit"),
        ({"x": X}, {"gradients": {"x": X[:, :900]}}, r"gradients of 'x' have shape \(4, 900\)"),
        ({"x": X}, {"gradients": lambda draw: {"x": [1, 2]}}, r"shape \(2,\) for 'x'"),
        ({"x": X}, {"gradients": {"xx": X}}, "'xx'.*Did you mean 'x'"),
        ({"x": X, "y": X[:2]}, {}, r"'y' has \(chain, draw\) shape"),
        ({"x": X}, {"bounds": {"x": (0, None)}}, "'x' has .* outside its bounds"),
        ({"x": X}, {"bounds": {"x": (1, 0)}}, "'x' must have lower < upper"),
        ({"x": X}, {"bounds": {"x": 0}}, "'x' must be .lower, upper"),
        ({"x": X}, {"bounds": {"z": (0, 1)}}, "'z'"),
        ({"x": X}, {"var_names": "z"}, "no variable 'z'.*Choose from: x"),
        ({"x": X}, {"coords": {"school": [0]}}, "no dimension 'school'"),
        ({"x": X[:, :5]}, {}, "'x' has too few draws: 20"),
        ({"x": X.reshape(1000, 4)}, {}, "1000 chains"),
        ({"x": X.astype(str)}, {}, "'x' holds"),
        ({"x": X}, {"method": "stien"}, "Did you mean 'stein'"),
        ({"x": X}, {"method": "stein"}, "needs gradients"),
        ({"x": X}, {"shift": 2}, "belongs to"),
        (X, {}, "Cannot read draws from a ndarray"),
        (xr.DataTree(), {}, "no posterior group"),
    ],
)
def test_bad_input(draws, options, message):
    with pytest.raises(InputError, match=message):
        postmarg.marginals(draws, **options)


def test_omit_drops_whole_draws():
    y = normals(1)
    draws, gradients = {"x": with_values(X, np.nan, 3), "y": y}, {"x": -X, "y": -y}
    result = postmarg.marginals(draws, gradients=gradients, nan_policy="omit")
    assert [(len(marginal.draws), marginal.reliable) for marginal in result.values()] == [(3997, True)] * 2


@pytest.mark.parametrize("seed", range(8))
def test_wild_outliers_and_short_runs_give_a_finite_curve(seed):
    rng = np.random.default_rng(seed)
    x = normals(seed, shape=(1, int(rng.integers(100, 400))))
    x[0, : seed % 4] = 10.0 ** (1 + seed**2 / 4)
    with pytest.warns(postmarg.PostmargWarning):
        results = [postmarg.marginals({"x": x}, gradients=g) for g in ({"x": -x}, None)]
    for result in results:
        assert float(result["x"].pdf(0)) == pytest.approx(0.399, abs=0.15)


def test_progress_bar(capsys):
    flagged({"x": X}, progress=True)
    assert "Marginals" in capsys.readouterr().err


def test_a_seed_is_deprecated_and_changes_nothing():
    x = normals(0)
    with pytest.warns(DeprecationWarning, match="rng= has no effect"):
        seeded = postmarg.marginals({"x": x}, gradients={"x": -x}, rng=5)
    assert seeded["x"].pdf(1).value == postmarg.marginals({"x": x}, gradients={"x": -x})["x"].pdf(1).value


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_a_marginal_says_what_it_rests_on():
    x = normals(0)
    given = {
        "gradients": {"gradients": {"x": -x}, "method": "smooth"},
        "log density": {"log_density": -(x**2) / 2},
        "draws": {"method": "smooth"},
    }
    assert [postmarg.marginals({"x": x}, **options)["x"].rests_on for options in given.values()] == list(given)


@pytest.mark.parametrize("bounds", [(-1e12, 1e12), (-1e30, 1e30), (-1e20, None)])
def test_bounds_that_stand_for_none(bounds):
    x = normals(0)
    found, plain = (postmarg.marginals({"x": x}, gradients={"x": -x}, bounds=own)["x"] for own in ({"x": bounds}, None))
    assert found.pdf(1).value == plain.pdf(1).value
