"""Generated families of sums, each with a truth that shares no code with postmarg."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from models.sums import truths
from models.sums.truths import Array, Truth
from postmarg import sums


@dataclass(frozen=True)
class Case:
    """A sum, its true law, and a description."""

    loss: Any
    truth: Truth
    name: str


def between(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def money(rng: Generator) -> float:
    """Draw a scale."""
    return 1.0 if rng.random() < 0.3 else between(rng, 1e-3, 1e9)


def _pick(rng: Generator, options: Any) -> Any:
    return options[rng.integers(len(options))]


def _counted(rng: Generator, claims: Any, most: float) -> tuple[Any, Array, Array, str]:
    """Return a fixed or a compound sum of some claims, with the counts and their probabilities."""
    if rng.random() < 0.35:
        terms = int(between(rng, 1, min(most, 200) + 1))
        return sums.Sum([claims] * terms), np.array([terms]), np.ones(1), f"{terms} terms"
    mean = between(rng, 0.02, most)
    count = _pick(
        rng,
        [
            stats.poisson(mean),
            stats.nbinom(size := rng.uniform(1, 3) * (1 + mean / 3), size / (size + mean)),
            stats.binom(trials := int(mean * rng.uniform(1, 3)) + 1, mean / trials),
            stats.hypergeom(4 * trials + 2, 2 * trials, trials),
            stats.logser(rng.uniform(0.1, 0.7)),
        ],
    )
    n = np.arange(int(3 * count.mean() + 40 * count.std() + 120))
    n = n[count.pmf(n) > 1e-26]
    return sums.Compound(count, claims), n, count.pmf(n), f"{count.dist.name}{count.args}"


def _with_zero(n: Array, p: Array, rest: Callable[[Array, Array], Truth]) -> Truth:
    return truths.added([truths.atoms([0.0], [p[n == 0].sum()]), rest(n[n > 0], p[n > 0])])


def gamma_claims(rng: Generator) -> Case:
    """Gamma claims, from spikes to narrow modes, some shifted; half of them in a form whose transform is unknown."""
    shape, scale = between(rng, 0.05, 300), money(rng)
    loc = scale * between(rng, 0.1, 30) * (rng.random() < 0.3)
    law = stats.gamma(shape, loc, scale) if rng.random() < 0.5 else stats.gengamma(shape, 1, loc, scale)
    loss, n, p, name = _counted(rng, law, 3000)
    truth = _with_zero(n, p, lambda n, p: truths.gammas(p, n * shape, n * loc, scale))
    return Case(loss, truth, f"{name} of {law.dist.name}{law.args}")


def normal_mixtures(rng: Generator) -> Case:
    """Small claims of either sign, and rare large ones."""
    scale, rare = money(rng), between(rng, 1e-7, 0.4)
    means, sds = (
        scale * np.array([rng.uniform(-2, 8), between(rng, 5, 1e4)]),
        scale * np.array([1, between(rng, 1, 300)]),
    )
    law = stats.Mixture(
        [stats.Normal(mu=m, sigma=s) for m, s in zip(means, sds, strict=True)], weights=[1 - rare, rare]
    )
    loss, n, p, name = _counted(rng, law, 60)

    def rest(n: Array, p: Array) -> Truth:
        large = np.arange(n.max() + 1)[:, None]
        small = np.maximum(n - large, 0)
        sd = np.sqrt(small * sds[0] ** 2 + large * sds[1] ** 2)
        return truths.normals(p * stats.binom.pmf(large, n, rare), small * means[0] + large * means[1], sd)

    return Case(loss, _with_zero(n, p, rest), f"{name} of normals {means}, {sds}, {rare:.2g}")


def stable_claims(rng: Generator) -> Case:
    """Tails with no mean, on one side or both; and inverse Gaussian claims."""
    scale, kind, mu = money(rng), _pick(rng, ["levy", "cauchy", "invgauss"]), between(rng, 0.1, 5)
    shapes = (mu,) if kind == "invgauss" else ()
    loss, n, p, name = _counted(rng, getattr(stats, kind)(*shapes, scale=scale), 30)

    def rest(n: Array, p: Array) -> Truth:
        law = getattr(stats, kind)(*(own / n for own in shapes), scale=scale * n ** (1 if kind == "cauchy" else 2))
        return Truth(
            lambda x: p @ np.nan_to_num(law.cdf(x)),
            lambda x: p @ np.nan_to_num(law.sf(x), nan=1),
            lambda x: p @ law.pdf(x),
            accuracy=1e-8,
        )

    return Case(loss, _with_zero(n, p, rest), f"{name} of {kind}{shapes}, {scale:.3g}")


def histograms(rng: Generator) -> Case:
    """Histograms of skewed claims, with empty bins. A claim is its bin's left edge plus a uniform."""
    counts, edges = np.histogram(money(rng) * rng.lognormal(0, rng.uniform(0.3, 2), 500), rng.integers(3, 60))
    loss, n, p, name = _counted(rng, stats.rv_histogram((counts, edges), density=False)(), 8)
    width, parts, bins = (edges[-1] - edges[0]) / len(counts), [], np.ones(1)
    for k in range(n.max() + 1):
        if k in n:
            parts.append(truths.uniforms(k, p[n == k] * bins, k * edges[0] + width * np.arange(len(bins)), width))
        bins = np.convolve(bins, counts / counts.sum())
    return Case(loss, replace(truths.added(parts), accuracy=1e-8), f"{name} of {len(counts)} bins")


def layers(rng: Generator) -> Case:
    """A layer of a uniform loss, which pays nothing, its limit or a uniform amount; or an exponential's excess."""
    scale = money(rng)
    if rng.random() < 0.3:
        depth = between(rng, 0.1, 8)
        loss, n, p, name = _counted(rng, sums.Layer(stats.expon(scale=scale), depth * scale), 300)
        paid = np.arange(n.max() + 1)
        weights = stats.binom.pmf(paid[:, None], n, np.exp(-depth)) @ p
        return Case(
            loss, _with_zero(paid, weights, lambda k, w: truths.gammas(w, k, 0, scale)), f"{name} excess of {depth}"
        )
    shares = rng.dirichlet([1, 1, 0.7])
    loss, n, p, name = _counted(rng, sums.Layer(stats.uniform(0, scale), *(scale * shares[:2])), 12)
    parts, limit = [], scale * shares[1]
    for inside in range(n.max() + 1):
        full = np.arange(n.max() + 1 - inside)
        capped = stats.binom.pmf(full[:, None], (n - inside).clip(0), shares[2] / (1 - shares[1]))
        parts.append(truths.uniforms(inside, capped @ (p * stats.binom.pmf(inside, n, shares[1])), limit * full, limit))
    return Case(loss, replace(truths.added(parts), accuracy=1e-8), f"{name} of a layer {shares}, {scale:.3g}")


def observed_claims(rng: Generator) -> Case:
    """Up to three draws from raw claims, some of them rounded to cents; or a Poisson number from a few."""
    size = int(between(rng, 3, 150))
    claims = money(rng) * rng.lognormal(0, rng.uniform(0.3, 2), size) * np.where(rng.random(size) < 0.05, -1, 1)
    claims = np.round(claims, 2) if rng.random() < 0.3 and claims.std() > 1 else claims
    if size == 3:
        mean = between(rng, 0.1, 30)
        k = np.arange(70)
        values, masses = (
            reduce(np.add.outer, np.outer(claims, k)),
            reduce(np.multiply.outer, [stats.poisson.pmf(k, mean / 3)] * 3),
        )
        return Case(
            sums.Compound(stats.poisson(mean), sums.Empirical(claims)), truths.atoms(values, masses), f"{mean} of 3"
        )
    count, law = stats.binom(3, rng.uniform(0.05, 1)), sums.Empirical(claims)
    is_fixed = rng.random() < 0.4
    totals = [reduce(np.add.outer, [claims] * k, np.zeros(1)).ravel() for k in range(4)]
    parts = [
        truths.atoms(own, np.full(len(own), (k == 3 if is_fixed else count.pmf(k)) / len(own)))
        for k, own in enumerate(totals)
    ]
    loss = sums.Sum([law] * 3) if is_fixed else sums.Compound(count, law)
    return Case(loss, truths.added(parts), f"{loss} of {size} observed")


def several_lines(rng: Generator) -> Case:
    """Two compound lines of gamma claims, and discrete terms with weights of either sign."""
    scale, means, shapes = money(rng), [between(rng, 0.1, 20) for _ in range(2)], rng.uniform(0.5, 4, 2)
    discrete, weight = stats.binom(int(rng.integers(1, 6)), rng.uniform(0.05, 0.9)), scale * rng.uniform(-9, 9)
    lines = [sums.Compound(stats.poisson(mean), stats.gamma(shape)) for mean, shape in zip(means, shapes, strict=True)]
    n, k = np.arange(110), np.arange(discrete.args[0] + 1)
    p = np.outer(*(stats.poisson.pmf(n, mean) for mean in means)).ravel()
    total_shapes = np.add.outer(*np.outer(shapes, n)).ravel()[1:][p[1:] > 1e-26]
    parts = [truths.gammas(discrete.pmf(j) * p[1:][p[1:] > 1e-26], total_shapes, weight * j, scale) for j in k]
    truth = truths.added([*parts, truths.atoms(weight * k, p[0] * discrete.pmf(k))])
    return Case(sums.Sum([*lines, discrete], weights=[scale, scale, weight]), truth, f"lines {means}, {shapes}")


def discrete_terms(rng: Generator) -> Case:
    """SciPy's discrete laws with whole weights of either sign."""
    options = [stats.poisson(between(rng, 0.1, 40)), stats.binom(12, rng.random()), stats.geom(rng.uniform(0.2, 0.9))]
    laws = [_pick(rng, options) for _ in range(rng.integers(2, 6))]
    weights, unit = rng.choice([-3, -1, 1, 1, 2, 5], len(laws)), _pick(rng, [1, 0.1, 250])
    masses, first, k = np.ones(1), 0, np.arange(300)
    for law, weight in zip(laws, weights, strict=True):
        own = np.zeros(abs(weight) * k[-1] + 1)
        own[:: abs(weight)] = law.pmf(k)
        masses, first = np.convolve(masses, own[:: np.sign(weight)]), first + min(weight, 0) * k[-1]
    truth = truths.atoms(unit * (first + np.arange(len(masses))), masses)
    return Case(sums.Sum(laws, weights=unit * weights), truth, f"discrete with weights {unit * weights}")


def scipy_law(rng: Generator) -> Any:
    """Return one of SciPy's laws whose own tails and quantiles are accurate far out."""
    a, b = between(rng, 0.5, 5), between(rng, 0.7, 5)
    name, shapes = _pick(
        rng,
        [
            *(
                (name, (a,))
                for name in ("gamma", "weibull_min", "lomax", "pareto", "invweibull", "invgamma", "chi", "fisk")
            ),
            *(
                (name, ())
                for name in ("norm", "expon", "laplace", "logistic", "gumbel_r", "rayleigh", "halfnorm", "uniform")
            ),
            *((name, (a, b)) for name in ("beta", "burr12", "johnsonsu", "gengamma", "betaprime")),
            ("lognorm", (a / 2,)),
            ("t", (1 + a,)),
            ("genpareto", (rng.uniform(-0.5, 0.8),)),
            ("gompertz", (a,)),
            ("loggamma", (b,)),
        ],
    )
    return getattr(stats, name)(*shapes, scale=between(rng, 0.2, 5))


def _copula(rng: Generator) -> tuple[Any, tuple[Any, ...]]:
    rho, theta, df = rng.uniform(-0.9, 0.95), between(rng, 0.2, 8), between(rng, 2, 20)
    frank = theta * _pick(rng, [-2, 2])
    return _pick(
        rng,
        [
            (sums.Gaussian(rho), ("gaussian", rho)),
            (sums.StudentT(rho, df), ("student", rho, df)),
            (sums.Clayton(theta), ("clayton", theta)),
            (sums.Gumbel(1 + theta), ("gumbel", 1 + theta)),
            (sums.Frank(frank), ("frank", frank)),
            (sums.Survival(sums.Clayton(theta)), ("survival", "clayton", theta)),
        ],
    )


def _pair(rng: Generator, copula: Any, spec: tuple[Any, ...]) -> Case:
    first, second, scale = scipy_law(rng), scipy_law(rng), money(rng)
    weight = _pick(rng, [1, 1, 1, -1]) * between(rng, 0.3, 3)
    layer = (max(first.ppf(rng.uniform(0.1, 0.9)), 0), first.ppf(0.9) - first.ppf(0.2)) if rng.random() < 0.3 else None
    loss = sums.Sum([sums.Layer(first, *layer) if layer else first, second], copula, [scale, scale * weight])
    own = truths.pair(first, second, spec, weight, layer)
    truth = replace(own, cdf=lambda x: own.cdf(x / scale), sf=lambda x: own.sf(x / scale))
    name = " + ".join(f"{law.dist.name}{np.round(law.args, 2)}" for law in (first, second))
    return Case(loss, truth, f"{name} × {weight:.2f}, {spec}, layer {layer}")


def independent_pairs(rng: Generator) -> Case:
    """Two of SciPy's laws, the first sometimes in a layer."""
    return _pair(rng, None, ("independence",))


def dependent_pairs(rng: Generator) -> Case:
    """The same under each kind of copula."""
    return _pair(rng, *_copula(rng))


def elliptical(rng: Generator) -> Case:
    """Normal terms under a Gaussian copula, or t terms under their t copula, with weights of either sign."""
    n, df, scale = int(between(rng, 3, 16)), between(rng, 1.5, 12), money(rng)
    loadings = rng.normal(rng.uniform(0, 1.5), 1, (n, 2))
    covariance = loadings @ loadings.T + np.eye(n)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    weights = scale * rng.lognormal(0, 0.7, n) * np.where(rng.random(n) < 0.15, -1, 1)
    sd = float(np.sqrt(weights @ correlation @ weights))
    if rng.random() < 0.4:
        loss = sums.Sum([stats.norm(1)] * n, sums.Gaussian(correlation), weights)
        return Case(loss, truths.normals(1.0, weights.sum(), sd), f"{n} normals")
    loss = sums.Sum([stats.t(df, 1)] * n, sums.StudentT(correlation, df), weights)
    return Case(loss, truths.student(df, weights.sum(), sd), f"{n} t({df:.2f})")


def shared_frailty(rng: Generator) -> Case:
    """Lomax losses, or their excesses, under the survival Clayton copula: exponentials with one gamma rate."""
    n, index, scale = int(between(rng, 3, 16)), between(rng, 1.3, 10), money(rng)
    deductible = between(rng, 0.05, 2) * (rng.random() < 0.5)
    law = stats.lomax(index, scale=scale)
    terms = [sums.Layer(law, deductible * scale) if deductible else law] * n
    log_rate = np.linspace(-60, 5, 2601)
    rate = np.exp(log_rate)
    density = np.exp(index * log_rate - rate - special.gammaln(index)) * (log_rate[1] - log_rate[0])
    paid = np.arange(n + 1)[:, None]
    weights = density * stats.binom.pmf(paid, n, np.exp(-deductible * rate))

    def mixed(name: str, power: int) -> Callable[[float], float]:
        def one(k: int, x: float) -> Array:
            y = max(x, 0) * rate / scale
            if name == "stop_loss":
                return k * special.gammaincc(k + 1, y) - x * rate / scale * special.gammaincc(k, y)
            return getattr(stats.gamma, name)(y, k) * (x > 0 or name == "sf")

        return lambda x: sum(weights[k] @ (one(k, x) * (rate / scale) ** power) for k in range(1, n + 1))

    smooth = Truth(mixed("cdf", 0), mixed("sf", 0), mixed("pdf", 1), mixed("stop_loss", -1), accuracy=1e-4)
    truth = truths.added([smooth, truths.atoms([0.0], [weights[0].sum()])])
    return Case(
        sums.Sum(terms, sums.Survival(sums.Clayton(1 / index))), truth, f"{n} Lomax({index:.2f}) over {deductible:.2f}"
    )


def credit_portfolio(rng: Generator) -> Case:
    """Counts of defaults with whole exposures, under a one-factor Gaussian copula."""
    n, rho, chance = int(between(rng, 3, 25)), rng.uniform(0.05, 0.7), between(rng, 0.002, 0.3)
    exposures, factor = rng.integers(1, 6, n), np.linspace(-12, 12, 1201)
    score = (special.ndtri(chance) + np.sqrt(rho) * factor[:, None]) / np.sqrt(1 - rho)
    masses = np.eye(1, exposures.sum() + 1).repeat(len(factor), axis=0)
    for exposure in exposures:
        masses = masses * special.ndtr(-score) + np.roll(masses, exposure, axis=1) * special.ndtr(score)
    truth = truths.atoms(np.arange(masses.shape[1]), stats.norm.pdf(factor) @ masses * (factor[1] - factor[0]))
    return Case(
        sums.Sum([stats.bernoulli(chance)] * n, sums.Gaussian(rho), exposures),
        truth,
        f"{n} loans, {rho:.2f}, {chance:.3f}",
    )


FAMILIES = (
    *(gamma_claims, normal_mixtures, stable_claims, histograms, layers, observed_claims, several_lines, discrete_terms),
    *(independent_pairs, dependent_pairs, elliptical, shared_frailty, credit_portfolio),
)
