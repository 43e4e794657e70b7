"""Score samples inside walls, against finite differences; and the sampler, against exact laws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from postmarg.core.batches import batch_mean, stderr_of
from postmarg.posterior.scores.simulation import declared
from postmarg.posterior.scores.simulation.fields import _unit, fields_of
from postmarg.posterior.scores.simulation.hamiltonian import Region, Simulated, simulate
from postmarg.posterior.scores.surrogate.form import Smooth


def curved(seed, level):
    rng = np.random.default_rng(seed)
    return replace(Smooth.plane(level, rng.normal(size=3)).with_units(3, rng), heights=rng.normal(0, 0.3, 3))


@pytest.mark.parametrize("held", [[], [curved(4, 0)]])
def test_scores_and_controls_equal_the_divergences_of_their_fields(held):
    walls, function = [Smooth.plane(1, np.array([1.0, 0.5, 0])), curved(1, 1.5)], curved(2, 0)
    z = np.random.default_rng(0).normal(size=(80, 3))
    z = z[Region(tuple(walls)).holds(z, np.arange(80))]
    units = [_unit(wall, z) for wall in walls]
    rates = [wall(z).mean() for wall in units]

    def fields(point):
        """v, and then each field that keeps the function fixed, a column each."""
        normals = np.array([own.derivatives(point[None])[0][0] for own in (*units, *held)])
        rooms = [
            *(np.expm1(rate * wall(point[None])[0]) for rate, wall in zip(rates, units, strict=True)),
            *[0] * len(held),
        ]
        matrix = np.eye(3) - normals.T @ np.linalg.solve(normals @ normals.T + np.diag(rooms), normals)
        slope = function.derivatives(point[None])[0][0]
        v = matrix @ slope / (slope @ matrix @ slope)
        return np.column_stack([v, matrix - np.outer(v, slope @ matrix)])

    def stein(point):
        divergence = sum(
            (fields(point + 1e-6 * row) - fields(point - 1e-6 * row))[j] / 2e-6 for j, row in enumerate(np.eye(3))
        )
        return -point @ fields(point) + divergence

    rows, controls = fields_of(Simulated(z, -z, np.arange(len(z)), 1), walls, held).parts[0].scores(function)
    assert np.column_stack([rows[0], controls]) == pytest.approx(np.array(list(map(stein, z))), rel=1e-4, abs=1e-5)


class Normal:
    def with_gradient(self, z):
        return -np.sum(z**2, axis=1) / 2, -z


class TwoModes:
    def with_gradient(self, z):
        left, right = (
            np.exp(-np.sum((z - centre) ** 2, axis=1) / 0.02) * share for centre, share in ((-1, 0.3), (1, 0.7))
        )
        return np.log(left + right + 1e-300), -(z - ((right - left) / (left + right + 1e-300))[:, None]) / 0.01


def z_score(terms, truth):
    mean, deviations = batch_mean(terms, np.ones(len(terms)))
    assert stderr_of(deviations) < 0.01
    return abs(mean - truth) / stderr_of(deviations)


@pytest.mark.parametrize("as_test", [False, True])
def test_the_chains_leave_a_poor_start_for_the_law_inside_the_walls(as_test):
    walls = Smooth.plane(0.5, np.array([1.0, 0])), Smooth.plane(1, np.array([-1.0, 0]))
    region = Region(walls[:1], (lambda z, starts: walls[1](z) > 0,)) if as_test else Region(walls)
    z = simulate(Normal(), region, np.random.default_rng(0).uniform(0, 0.1, (256, 2)), np.ones(256), 256, 64).z
    assert z_score(z[:, 0], stats.truncnorm(-0.5, 1).mean()) < 4
    assert z_score(z[:, 0], 0.25) > 6  # a negative control: the middle of the box


def test_jumps_weigh_modes_that_no_path_joins():
    start = np.random.default_rng(0).normal(np.repeat([-1, 1], 200)[:, None], 0.1, (400, 2))
    assert z_score(1.0 * (simulate(TwoModes(), Region(), start, np.ones(400), 256, 64).z[:, 0] > 0), 0.7) < 4


@pytest.mark.parametrize(
    ("allows", "planes", "tests"),
    [
        (lambda z: z[:, 0] + 2 * z[:, 1] < 1, 1, 0),
        (lambda z: (z[:, 0] < z[:, 1]) & (z[:, 1] < z[:, 2]), 2, 0),
        (lambda z: np.sum(z**2, axis=1) < 4, 0, 1),
        (lambda z: (z[:, 0] < 0) | (z[:, 1] < 0), 0, 1),
        (lambda z: z[:, 0] < 9, 0, 0),
    ],
)
def test_a_constraint_becomes_planes_only_where_it_is_straight(allows, planes, tests):
    z, fresh = np.random.default_rng(0).normal(size=(2, 8000, 3))
    inside = z[allows(z)]
    region = declared.region_of(
        lambda at, starts: allows(at), inside, Simulated(z, -z, np.arange(8000) % len(inside), 1)
    )
    assert (len(region.walls), len(region.tests)) == (planes, tests)
    assert np.array_equal(region.holds(fresh, np.zeros(8000, int)), allows(fresh))
