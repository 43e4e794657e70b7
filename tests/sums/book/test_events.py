"""Event tables, against one table for each row."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from postmarg import InputError, sums
from postmarg.sums.events import rows
from postmarg.sums.events.severity import severity_of
from tests.helpers import assert_agrees

RNG = np.random.default_rng(0)
RATES, A, B, SIZES = (
    RNG.uniform(0.01, 0.2, 12),
    RNG.uniform(0.3, 3, 12),
    RNG.uniform(0.5, 20, 12),
    RNG.lognormal(3, 1, 12),
)
BETAS = [stats.beta(a, b, scale=size) for a, b, size in zip(A, B, SIZES, strict=True)]
TABLES = {
    "betas": BETAS,
    "layers": [sums.Layer(law, 0.02 * size, 0.3 * size) for law, size in zip(BETAS, SIZES, strict=True)],
    "heavy": [stats.lomax(1.2 + a, scale=size) for a, size in zip(A, SIZES, strict=True)],
    "fixed": [{float(round(size) + 1): 1.0} for size in SIZES],
    "mixed": [*BETAS[:8], stats.lognorm(1), {5: 0.5, 7: 0.5}, stats.gamma(50), stats.norm(10, 1)],
}


def compounds(losses):
    return [sums.Compound(stats.poisson(rate), law) for rate, law in zip(RATES, losses, strict=True)]


@pytest.mark.parametrize("name", TABLES)
def test_a_pooled_table_has_the_law_of_its_rows(name, monkeypatch):
    pooled = sums.Sum(compounds(TABLES[name]), weights=np.linspace(1, 2, 12).round())
    monkeypatch.setattr(rows, "FEWEST_ROWS", 99)
    plain = sums.Sum(compounds(TABLES[name]), weights=np.linspace(1, 2, 12).round())
    assert pooled.model.n <= 2 < plain.model.n
    at = plain.quantile([0.6, 0.99, 1 - 1e-6]).value * 1.01
    for question in ("sf", "stop_loss"):
        exact = getattr(plain, question)(at)
        assert_agrees(getattr(pooled, question)(at), exact.value, 1e-4, exact.stderr / exact.value)
    assert_agrees(pooled.mean(), plain.mean().value, 1e-5, 1e-9)


def test_thousands_of_rows_keep_their_tolerance():
    rng = np.random.default_rng(1)
    rates, a, b, sizes = (
        rng.lognormal(-7, 1, 2000),
        rng.uniform(0.2, 40, 2000),
        rng.uniform(0.3, 90, 2000),
        rng.lognormal(0, 2, 2000),
    )
    law = severity_of(sums.Sum.from_events(rates, stats.beta(a, b, scale=sizes))._terms.events)
    at = np.geomspace(1e-4, 0.5 * sizes.max(), 200)
    exact = stats.beta.sf(at[:, None], a, b, scale=sizes) @ rates / rates.sum()
    assert (np.abs(law.tail(at, upper=True) - exact) <= 3 * law.precision.relative * exact + 1e-15).all()
    assert law.precision.relative < 1e-5


def test_each_events_share_follows_from_its_shape():
    """Gamma losses of one scale split any total in proportion to their shapes."""
    shapes, level = np.array([1, 2, 3] * 4), 0.995
    counts = np.stack(np.meshgrid(*[np.arange(16)] * 3, indexing="ij"), axis=-1).reshape(-1, 3)
    rates = np.bincount(shapes, RATES)[1:]
    masses, total = stats.poisson.pmf(counts, rates).prod(axis=1), counts @ [1, 2, 3]
    book = sums.Sum.from_events(pd.Series(RATES, list("abcdefghijkl")), stats.gamma(shapes))
    by_shape = masses * stats.gamma.sf(book.quantile(level).value, total + 1) @ counts * [1, 2, 3] / (1 - level)
    found = book.allocate(level)
    assert_agrees(found, by_shape[shapes - 1] * RATES / rates[shapes - 1], 1e-3)
    assert found.value.index[0] == "a"


@pytest.mark.parametrize("name", ["layers", "fixed", "mixed"])
def test_shares_agree_with_plain_draws(name):
    book = sums.Sum(compounds(TABLES[name]))
    found, draws = book.allocate(0.9, replications=2**14, rng=0), book.sample(200_000, rng=0)
    worst = draws[np.argsort(draws.sum(axis=1), kind="stable")[-20_000:]]
    z = (worst.mean(axis=0) - found.value) / np.hypot(1.3 * worst.std(axis=0) / np.sqrt(20_000), found.stderr)
    assert np.abs(z).max() < 4.5
    assert found.reliable


def test_bad_tables_are_refused():
    with pytest.raises(InputError, match="rate of event 1"):
        sums.Sum.from_events([0.1, -1], stats.expon(scale=[1, 2]))
    with pytest.raises(InputError, match="one for each event"):
        sums.Sum.from_events([0.1], stats.expon(scale=[1, 2]))
    with pytest.raises(InputError, match="invalid parameters"):
        sums.Sum.from_events([0.1, 1], stats.beta([1, -2], 3))
    with pytest.raises(InputError, match="Event 'b'"):
        sums.Sum.from_events(pd.Series([1, 1], ["a", "b"]), stats.beta(1, 2, scale=[2, 0]))


def test_fixed_losses_a_shared_law_and_rates_of_zero():
    assert_agrees(sums.Sum.from_events([0.1, 0.2], [10, 20]).mean(), 5, 1e-12)
    assert_agrees(sums.Sum.from_events([0.1, 0.2], stats.expon(scale=10)).mean(), 3, 1e-12)
    assert sums.Sum.from_events([0, 0], stats.expon(scale=[1, 2])).allocate(0.99).value.tolist() == [0, 0]
    found = sums.Sum.from_events([0, 1], stats.expon(scale=[1, 2])).allocate(0.99, replications=4096, rng=0)
    assert found.value == pytest.approx([0, found.total.value])
