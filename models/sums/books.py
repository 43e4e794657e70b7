"""Generated books of hundreds or thousands of terms, each with a truth that shares no code with postmarg."""

from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from models.sums import truths
from models.sums.generated import Case, between, money
from models.sums.truths import Array, Truth
from postmarg import sums

FACTOR = np.linspace(-11, 11, 441)
DENSITY = stats.norm.pdf(FACTOR) * (FACTOR[1] - FACTOR[0])


def defaults(chances: Array, exposures: Array) -> Array:
    """Return the law of the loss of independent loans with whole exposures, for each row of their chances."""
    masses, top = np.zeros((exposures.sum() + 1, len(chances))), 1
    masses[0] = 1
    for chance, exposure in zip(chances.T, exposures, strict=True):
        lost = masses[:top] * chance
        masses[:top] *= 1 - chance
        masses[exposure : top + exposure] += lost
        top += exposure
    return masses.T


def one_factor_law(chances: Array, loadings: Array, exposures: Array) -> Array:
    """Return the law of the loss under one Gaussian factor."""
    given = special.ndtr((special.ndtri(chances) + loadings * FACTOR[:, None]) / np.sqrt(1 - loadings**2))
    return DENSITY @ defaults(given, exposures)


def _on_a_lattice(masses: Array, unit: float, accuracy: float) -> Truth:
    return replace(truths.atoms(unit * np.arange(len(masses)), masses), accuracy=accuracy)


def independent_loans(rng: Generator) -> Case:
    """Unequal chances and exposures."""
    n, unit = int(between(rng, 30, 3000)), money(rng)
    chances, exposures = between(rng, 1e-3, 0.3) * rng.uniform(0.1, 2, n), rng.integers(1, rng.integers(2, 12), n)
    truth = _on_a_lattice(defaults(chances[None], exposures)[0], unit, 1e-10)
    return Case(sums.Sum(stats.bernoulli(chances), weights=unit * exposures), truth, f"{n} independent loans")


def one_factor_loans(rng: Generator) -> Case:
    """Unequal loadings too, as such or as a full matrix; and at times one large exposure."""
    n, unit = int(between(rng, 30, 400)), money(rng)
    chances, exposures = between(rng, 1e-3, 0.1) * rng.uniform(0.1, 2, n), rng.integers(1, 6, n)
    exposures[0] += n // 3 * (rng.random() < 0.3)
    loadings = between(rng, 0.05, 0.6) * rng.uniform(0.5, 1.1, n)
    matrix = np.where(np.eye(n), 1, np.outer(loadings, loadings))
    copula = sums.Gaussian(matrix) if rng.random() < 0.3 else sums.Gaussian.from_loadings(loadings)
    truth = _on_a_lattice(one_factor_law(chances, loadings, exposures), unit, 1e-8)
    return Case(sums.Sum(stats.bernoulli(chances), copula, unit * exposures), truth, f"{n} loans, one factor")


def sector_loans(rng: Generator) -> Case:
    """Up to ten sectors of like loans, each with a factor of its own, so that there are many ways into the tail."""
    count, df = int(rng.integers(3, 11)), between(rng, 3, 30) if rng.random() < 0.5 else None
    sizes, exposures = rng.integers(20, 60 if df else 400, count), rng.integers(1, 4, count)
    chances, loadings = between(rng, 2e-3, 0.05) * rng.uniform(0.3, 2, count), rng.uniform(0.1, 0.6, count)

    def law(thresholds: Array) -> Array:
        parts = []
        for size, exposure, threshold, loading in zip(sizes, exposures, thresholds, loadings, strict=True):
            chance = special.ndtr((threshold + loading * FACTOR) / np.sqrt(1 - loading**2))[:, None]
            k = np.arange(size + 1)
            logs = special.xlogy(k, chance) + special.xlog1py(size - k, -chance) + np.log(special.binom(size, k))
            parts.append(np.zeros(size * exposure + 1))
            parts[-1][::exposure] = DENSITY @ np.exp(logs)
        return reduce(np.convolve, parts)

    table = np.repeat(np.diag(loadings), sizes, axis=0)
    if df is None:
        masses, copula = law(special.ndtri(chances)), sums.Gaussian.from_loadings(table)
    else:
        scores = np.arange(-9, 7, 0.125)
        shrinks = np.sqrt(
            np.where(scores < 0, stats.chi2.ppf(special.ndtr(scores), df), stats.chi2.isf(special.ndtr(-scores), df))
            / df
        )
        masses = stats.norm.pdf(scores) @ [law(stats.t.ppf(chances, df) * shrink) for shrink in shrinks] * 0.125
        copula = sums.StudentT.from_loadings(table, df)  # type: ignore[assignment]
    loss = sums.Sum(stats.bernoulli(np.repeat(chances, sizes)), copula, np.repeat(exposures, sizes))
    return Case(loss, _on_a_lattice(masses, 1.0, 1e-4), f"{sizes.sum()} loans, {count} sectors, df {df}")


def elliptical_book(rng: Generator) -> Case:
    """Normal or t positions, long and short, under their own copula with a few factors."""
    n, count, df = int(between(rng, 130, 3000)), int(rng.integers(1, 7)), between(rng, 2.5, 30)
    loadings = rng.normal(rng.uniform(0, 0.5), 0.4, (n, count)) * between(rng, 0.05, 1)
    loadings /= np.sqrt(1 + (loadings**2).sum(axis=1, keepdims=True))
    weights = money(rng) * rng.lognormal(0, 0.7, n) * np.where(rng.random(n) < rng.choice([0, 0.3]), -1, 1)
    sd = float(np.sqrt(((weights @ loadings) ** 2).sum() + weights**2 @ (1 - (loadings**2).sum(axis=1))))
    if rng.random() < 0.5:
        loss = sums.Sum([stats.norm(1)] * n, sums.Gaussian.from_loadings(loadings), weights)
        return Case(loss, truths.normals(1.0, weights.sum(), sd), f"{n} normals, {count} factors")
    loss = sums.Sum([stats.t(df, 1)] * n, sums.StudentT.from_loadings(loadings, df), weights)
    return Case(loss, truths.student(df, weights.sum(), sd), f"{n} t({df:.2f}), {count} factors")


def frailty_book(rng: Generator) -> Case:
    """Lomax losses under the survival Clayton copula, whose sum has a beta prime law."""
    n, index, scale = int(between(rng, 130, 3000)), between(rng, 1.3, 60), money(rng)
    law, biased = stats.betaprime(n, index, scale=scale), stats.betaprime(n + 1, index - 1, scale=scale)
    truth = truths.of_law(law, lambda x: scale * n / (index - 1) * biased.sf(x) - x * law.sf(x))
    loss = sums.Sum([stats.lomax(index, scale=scale)] * n, sums.Survival(sums.Clayton(1 / index)))
    return Case(loss, replace(truth, accuracy=1e-8), f"{n} Lomax({index:.2f})")


def event_table(rng: Generator) -> Case:
    """Gamma losses of one scale and whole shapes, so that the total shape follows Panjer's recursion."""
    n, scale, most = int(between(rng, 10, 3000)), money(rng), int(between(rng, 2, 300))
    shapes = np.ceil(most ** rng.random(n)).astype(int)
    rates = rng.lognormal(0, 1.5, n) / shapes
    rates *= between(rng, 0.05, 50) / rates.sum()
    jumps = np.arange(most + 1) * np.bincount(shapes, rates, most + 1)
    masses = np.zeros(int(3 * jumps.sum() + 22 * most))
    masses[0] = np.exp(-rates.sum())
    for k in range(1, len(masses)):
        masses[k] = jumps[1 : k + 1] @ masses[max(k - most, 0) : k][::-1] / k
    smooth = truths.gammas(masses[1:], np.arange(1, len(masses)), 0.0, scale)
    loss = sums.Sum.from_events(rates, stats.gamma(shapes, scale=scale))
    return Case(loss, truths.added([truths.atoms([0.0], masses[:1]), smooth]), f"{n} events, shapes to {most}")


def unequal_claims(rng: Generator) -> Case:
    """Independent inverse Gaussian terms, all different, whose sum is one too."""
    n, shape, scale = int(between(rng, 130, 500)), between(rng, 0.05, 5), money(rng)
    sizes = rng.choice(rng.lognormal(0, 0.5, 210), n)
    law = stats.invgauss(1 / (shape * sizes.sum()), scale=scale * shape * sizes.sum() ** 2)
    loss = sums.Sum(stats.invgauss(1 / (shape * sizes), scale=scale * shape * sizes**2))
    return Case(loss, replace(truths.of_law(law), accuracy=1e-8), f"{n} inverse Gaussians")


BOOKS = independent_loans, one_factor_loans, sector_loans, elliptical_book, frailty_book, event_table, unequal_claims
