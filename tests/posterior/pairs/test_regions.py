"""Regions hold what they say, on ridges, in prior boxes and with weights."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import spatial, stats

import postmarg
from models import pairs as exact
from models import ridges
from postmarg.posterior.pairs import regions
from postmarg.posterior.scores.edges import outer_points
from tests.helpers import SHAPE, assert_agrees, normals

pytestmark = pytest.mark.filterwarnings("ignore:There are no gradients:postmarg.PostmargWarning")

BOX, POSITIVE = dict.fromkeys("xy", (0, 1)), dict.fromkeys("xy", (0, None))


def named(points):
    return dict(zip("xy", points[:, :4000].reshape(2, *SHAPE), strict=True))


def in_a_box(width, seed=1):
    """y follows x across the unit square. The first 4,000 columns are for the run, and the rest are fresh."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=30_000)
    points = np.array([x, x + width * rng.normal(size=len(x))])
    return points[:, (points[1] > 0) & (points[1] < 1)]


def box_density(x, y, width):
    return stats.norm.pdf(y, x, width) / (1 - width * np.sqrt(2 / np.pi))


@pytest.fixture(scope="module")
def walled():
    draws = named(in_a_box(0.02))
    pull = (draws["y"] - draws["x"]) / 0.02**2
    return postmarg.pairs(draws, gradients={"x": pull, "y": -pull}, bounds=BOX)


def test_a_thin_ridge_runs_into_the_walls_of_a_box(walled):
    pair, x, y = walled["x", "y"], np.array([0.2, 0.5, 0.8, 0.02, 0.99]), np.array([0.23, 0.5, 0.79, 0, 1])
    assert pair.surface.plane.has_walls
    assert_agrees(pair.pdf(x[:3], y[:3]), box_density(x[:3], y[:3], 0.02), 0.01)
    assert_agrees(pair.quiet_pdf(x[3:], y[3:]), box_density(x[3:], y[3:], 0.02), 0.06)
    assert pair.quiet_pdf(0.01, -0.001).value == 0
    assert pair.surface._whole == pytest.approx(1, abs=1e-4)
    assert_agrees(pair.probability(y=(None, 0.5)), 0.5, 0.02)
    outline = np.vstack(pair.hdr(0.95).outline)
    assert (outline.min(), outline.max()) == pytest.approx((0, 1))


def test_walls_are_saved_in_a_format_of_their_own(walled, tmp_path):
    import xarray as xr

    walled.save(path := tmp_path / "walled.nc")
    assert xr.load_dataset(path).attrs["postmarg_format"] == 4
    assert postmarg.load(path)["x", "y"].pdf(0.02, 0.01).value == walled["x", "y"].pdf(0.02, 0.01).value
    kept = postmarg.load(Path(__file__).parents[2] / "format-4-pairs.nc")["x", "y"]
    assert kept.surface.plane.has_walls
    assert_agrees(kept.pdf([0.07, 0.5], [0.05, 0.52]), box_density(np.array([0.07, 0.5]), [0.05, 0.52], 0.05), 0.1)


def log_ridge(seed):
    x = np.random.default_rng(seed).exponential(size=24_000)
    return np.array([x, np.log(x) + 0.005 * normals(seed + 1, shape=(1, 24_000))[0]]), {"x": (0, None)}


def two_scales(seed):
    return np.abs(np.random.default_rng(seed).standard_cauchy((2, 24_000))).cumprod(axis=0), POSITIVE


@pytest.mark.parametrize("make", [log_ridge, two_scales, lambda seed: (in_a_box(0.1, seed), BOX)])
def test_regions_from_the_draws_alone_hold_fresh_draws(make):
    points, bounds = make(2)
    pair = postmarg.pairs(named(points), bounds=bounds)["x", "y"]
    for prob in (0.68, 0.95):
        region = pair.hdr(prob)
        error = np.sqrt(prob * (1 - prob) * (1 / 4000 + 1 / 20_000))
        assert region.contains(*points[:, 4000:]).mean() == pytest.approx(prob, abs=3.5 * error)
        assert_agrees(region.held, prob, 0.016)
        inner = np.array([row[4000:4200] for row in points])
        assert np.array_equal(region.contains(*inner), pair.quiet_pdf(*inner).value >= region.density.value)


def test_generated_ridges():
    found = pd.DataFrame([ridges.judge(case, case.estimate()) for case in map(ridges.generate, range(1000, 1032))])
    assert (found["wrong"].sum(), found["flagged"].mean() <= 0.1) == (0, True)


def test_a_region_that_the_held_out_draws_contradict_is_flagged(walled):
    pair = walled["x", "y"]
    wider = replace(pair, surface=replace(pair.surface, coefficients=pair.surface.coefficients / 1.5))
    with pytest.warns(postmarg.PostmargWarning, match="68% region cannot be trusted"):
        region = wider.hdr(0.68)
    assert (region.density.reliable, region.held.value > 0.75) == (False, True)
    with pytest.warns(postmarg.PostmargWarning, match="cannot be trusted"):
        assert not wider.level(0.5, 0.525).reliable
    with pytest.warns(postmarg.PostmargWarning, match="do not hold their share"):
        replace(walled, pairs={("x", "y"): wider}).plot()


def test_a_smoothed_contour_is_moved_towards_the_held_out_draws(monkeypatch):
    pair = postmarg.pairs({"x": normals(0), "y": normals(1)})["x", "y"]

    def exact_mass():
        wider = replace(pair, surface=replace(pair.surface, coefficients=pair.surface.coefficients / 1.3))
        return wider.hdr(0.68).contains(*normals(2, 2, shape=(1, 100_000))[0].T).mean()

    assert exact_mass() == pytest.approx(0.68, abs=0.025)
    monkeypatch.setattr(regions, "MOVED_Z", 100)
    assert exact_mass() > 0.715


def test_leaving_a_batch_out_lowers_the_density_at_its_own_draws_as_a_refit_would():
    points = in_a_box(0.3)[:, :1280]
    whole, rest = (
        postmarg.pairs({"x": own[:1], "y": own[1:]}, bounds=BOX)["x", "y"] for own in (points, points[:, 40:])
    )
    fitted, refitted = whole.surface.log_value(points[:, :40]), rest.surface.log_value(points[:, :40])
    held_out = whole.surface.log_value(points[:, :40], np.zeros(40, dtype=int))
    assert np.mean(fitted - held_out) == pytest.approx(np.mean(fitted - refitted), rel=0.5)


def test_the_contour_of_a_weighted_run_has_no_bias():
    x, y = 1.6 * normals(0), 1.6 * normals(1)
    log_p = -(x * x - 1.2 * x * y + y * y) / 1.28
    joint = postmarg.pairs({"x": x, "y": y}, weights=np.exp(log_p + (x * x + y * y) / 5.12), log_density=log_p)
    assert_agrees(joint["x", "y"].hdr(0.95).density, 0.05 / (2 * np.pi * 0.8), 0.012, z=2)


def test_the_mass_above_a_height_equals_a_plain_sum():
    values, spans, masses = np.abs(normals(0, 3, shape=(1, 500))[0].T).copy()
    depths = np.linspace(0.1, 2, 96)
    slow = np.clip((depths[:, None] - values) / spans + 0.5, 0, 1) @ masses
    assert regions._mass_above(depths, values, spans, masses) == pytest.approx(slow)


def test_the_outer_points_have_the_hull_of_all():
    points = normals(0, 2, shape=(1, 3000))[0] @ [[1, 0.9], [0, 0.1]]
    outer = outer_points(points)
    assert (spatial.ConvexHull(outer).volume, len(outer) < 1500) == (
        pytest.approx(spatial.ConvexHull(points).volume),
        True,
    )


@pytest.mark.parametrize(
    ("allowed", "bounds"),
    [
        (lambda x, y: y < x * x / 2 + 0.5, None),
        (lambda x, y: (x > 0) & (y > 0) & (x * y < 1), POSITIVE),
        (lambda x, y: (y < x) & (y > x / 8), POSITIVE),
        (lambda x, y: (x < 0.5) | (y < 0.5), None),
    ],
)
def test_a_concave_edge_or_a_second_one_is_flagged(allowed, bounds):
    points = np.random.default_rng(0).normal(size=(80_000, 2)).T
    with pytest.warns(postmarg.PostmargWarning, match="stop abruptly along an edge"):
        assert not postmarg.pairs(named(points[:, allowed(*points)]), bounds=bounds)["x", "y"].reliable


HOPELESS = {
    "a wrapped ridge": lambda u, z: (u, (2 * u + 0.01 * z) % 1),
    "thin crossing ridges": lambda u, z: (x := stats.norm.ppf(u), np.where(np.roll(z, 1) > 0, x, -x) + 0.003 * z),
    "a fast wave": lambda u, z: (x := stats.norm.ppf(u), np.sin(6 * x) + 0.02 * z),
}


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.parametrize(("seed", "count"), [(1, 300), (30, 300), (2, 2000)])
def test_a_ridge_too_thin_to_follow_gets_a_blunt_region_and_never_an_empty_one(name, seed, count):
    rng = np.random.default_rng(seed)
    x, y = HOPELESS[name](rng.random(count + 5000), rng.normal(size=count + 5000))
    region = postmarg.pairs({"x": x[None, :count], "y": y[None, :count]})["x", "y"].hdr(0.68)
    allowed = 4.5 * np.sqrt(0.68 * 0.32 / count) if region.density.reliable else 0.25
    assert region.contains(x[count:], y[count:]).mean() == pytest.approx(0.68, abs=allowed)


def test_a_surface_with_a_spike_has_no_reliable_region(walled):
    pair = walled["x", "y"]
    spiked = replace(pair.surface, coefficients=pair.surface.coefficients * 1e3)
    with pytest.warns(postmarg.PostmargWarning, match="cannot be trusted"), np.errstate(all="ignore"):
        assert not replace(pair, surface=spiked).hdr(0.95).density.reliable


def test_a_logarithm_does_not_enter_the_plane_by_chance():
    posterior, tau = exact.eight_schools(), np.array([0.01, 0.1])
    assert_agrees(posterior.estimate(6_100_002).pdf(4, tau), posterior.pdf(4, tau), 0.006)
