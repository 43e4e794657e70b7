"""Integrate out the factor that all terms share. This is not in the papers.

With everything else fixed, the sum is monotone in a common factor w. Solve S(w) = s; then

    P(S ≤ s | rest) is a tail of w at the root,        f(s | rest) = density of w / |dS/dw|.

Under an Archimedean copula, w = log(Σ E_i / Z) holds both the frailty and the size of the
exponentials, which removes more variance than the frailty alone, and is continuous even for Frank's.
Under a Gaussian copula, w is a normal factor on which every term loads positively.
Under a t copula it is that factor's t variable, which is again t given the others.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from postmarg.core.types import Array
from postmarg.sums.copulas.archimedean import Archimedean
from postmarg.sums.copulas.gaussian import Gaussian, residual_root
from postmarg.sums.copulas.radial import Radial
from postmarg.sums.copulas.student import StudentT, log_t_density
from postmarg.sums.estimators.base import Estimator, Setup, needs_unbroken_terms
from postmarg.sums.margins.general import standard_family
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf, log_sum
from postmarg.sums.numerics.proposal import reweighted_normal
from postmarg.sums.requests.simulation import Plan, Request

TOLERANCE = 1e-8  # on the straightened sum
ITERATIONS = 120


@dataclass(frozen=True, eq=False)
class _Factor:
    """A factor w, and how the link values move with it.

    `offsets` turns uniforms into everything else, and `path(offsets, w)` gives the link values and their slopes.
    `sign` is +1 if the sum rises with w. Beyond ±`reach`, w has no mass. `weights` undoes any importance sampling.
    """

    dimension: int
    offsets: Callable[[Array], Array]
    path: Callable[[Array, Array], tuple[Array, Array]]
    pdf: Callable[[Array], Array]
    tail: Callable[[Array, bool], Array]
    sign: int
    start: float
    reach: float
    weights: Callable[[Array], Array | float] = lambda uniforms: 1.0


def _archimedean_factor(model: Model, copula: Archimedean) -> _Factor:
    def offsets(uniforms: Array) -> Array:
        log_e = np.log(-np.log(uniforms))
        return log_e - log_sum(log_e)

    def path(log_shares: Array, w: Array) -> tuple[Array, Array]:
        log_u = copula.log_psi(log_shares + w)
        return log_u, copula.psi_slope(log_shares + w, log_u)

    radial, sign = Radial(copula, model.n), -1 if model.links[0] == "logcdf" else 1
    start = float(copula.log_inverse(np.log([0.5]))[0] + np.log(model.n))
    return _Factor(model.n, offsets, path, radial.pdf, radial.tail, sign, start, 700 * max(abs(copula.theta), 1))


def _gaussian_direction(model: Model, copula: Gaussian | StudentT) -> Array | None:
    """Return a unit direction that raises every term, as near as possible to the sum's own; None if there is none."""
    root = copula.factors(model.n).root
    wanted = root @ (root.T @ model.spreads)
    floor = 0.05 * np.abs(wanted).max() or 1.0
    direction = np.linalg.lstsq(root, np.maximum(wanted, floor))[0]
    if not (root @ direction > 1e-6 * floor).all():
        found = optimize.linprog(np.zeros(root.shape[1]), -root, -np.ones(model.n), bounds=(None, None))
        if not found.success:
            return None
        direction = found.x
    return direction / np.linalg.norm(direction)


def _gaussian_factor(model: Model, copula: Gaussian) -> _Factor:
    root, direction = copula.factors(model.n).root, _gaussian_direction(model, copula)
    assert direction is not None
    loading, rest = (root @ direction)[:, None], residual_root(root, direction)
    return _Factor(
        max(rest.shape[1], 1),
        lambda uniforms: rest @ special.ndtri(uniforms[: rest.shape[1]]),
        lambda z, w: (z + loading * w, loading),
        lambda w: np.exp(log_normal_pdf(w)),
        lambda w, above: special.ndtr(-w if above else w),
        sign=1,
        start=0.0,
        reach=39.0,
    )


def _student_factor(model: Model, copula: StudentT) -> _Factor:
    """Given the other k components r of a t vector, the last is √((ν + |r|²) / (ν + k)) times a t variable, sinh w."""
    root, direction = copula.factors(model.n).root, _gaussian_direction(model, copula)
    assert direction is not None
    loading, rest = (root @ direction)[:, None], root @ linalg.null_space(direction[None])
    df, scores = copula.df + rest.shape[1], np.linspace(-12, 9, 1025)
    last = standard_family("t", (df,))
    # A far tail comes with large r, so a third of the draws of W are spread evenly over the decades of its cdf.
    proposal = reweighted_normal(scores, np.log1p(1 / (60 * np.maximum(special.ndtr(scores), 1e-14))))

    def offsets(uniforms: Array) -> Array:
        r = special.ndtri(uniforms[1:]) * copula.mixing_scale(proposal.draw(uniforms[0])[0])
        return np.vstack([rest @ r, np.sqrt((copula.df + (r**2).sum(axis=0)) / df)])

    def path(offsets: Array, w: Array) -> tuple[Array, Array]:
        t = offsets[:-1] + loading * offsets[-1] * np.sinh(w)
        z = copula.t.to_link("normal", t)
        return z, loading * offsets[-1] * np.cosh(w) * np.exp(log_t_density(t**2, copula.df) - log_normal_pdf(z))

    return _Factor(
        1 + rest.shape[1],
        offsets,
        path,
        lambda w: np.exp(log_t_density(np.sinh(w) ** 2, df)) * np.cosh(w),
        lambda w, above: last.tail(np.sinh(w), above),
        sign=1,
        start=0.0,
        reach=min(max(600 / df, 3), 200),
        weights=lambda uniforms: np.exp(proposal.draw(uniforms[0])[1]),
    )


def _solve(model: Model, factor: _Factor, offsets: Array, target: float, w: Array) -> tuple[Array, Array]:
    """Solve straighten(S(w)) = `target` for each draw by safeguarded Newton steps; return w and the slope there."""
    roots, slopes = np.full((2, len(w)), np.nan)
    active = np.arange(len(w))
    low, high = np.full(len(w), -factor.reach), np.full(len(w), factor.reach)
    for iteration in range(ITERATIONS):
        values, speeds = factor.path(offsets, w)
        x = model.terms(values)
        total = x.sum(axis=0)
        rates = speeds / model.link_slopes(values, x)  # not finite for a term rounded onto its bound, which is at rest
        slope = rates.sum(axis=0, where=np.isfinite(rates)) * model.straighten_slope(total)
        miss = model.straighten(total) - target
        past = factor.sign * miss > 0
        low, high = np.where(past, low, w), np.where(past, w, high)
        newton = w - miss / slope
        done = (np.abs(miss) < TOLERANCE) | (high - low < 1e-13 * (1 + np.abs(w)))
        inside = (newton >= low) & (newton <= high)
        roots[active[done]], slopes[active[done]] = np.where(inside, newton, w)[done], slope[done]
        if done.all():
            break
        # Where Newton's step fails or stalls, bisect; but go no farther than twice as far as before.
        trusted = inside & ((iteration < 12) | (iteration % 2 == 0))
        stride = 4 * 2.0**iteration
        w = np.clip(np.where(trusted, newton, (low + high) / 2), w - stride, w + stride)
        if done.any():
            active, offsets, w, low, high = (a[..., ~done] for a in (active, offsets, w, low, high))
    return roots, slopes


def _plan(model: Model, request: Request, setup: Setup) -> Plan:
    copula = model.base
    if isinstance(copula, Archimedean):
        factor = _archimedean_factor(model, copula)
    elif isinstance(copula, StudentT):
        factor = _student_factor(model, copula)
    else:
        assert isinstance(copula, Gaussian)
        factor = _gaussian_factor(model, copula)
    targets, jacobians = model.straighten(request.points), model.straighten_slope(request.points)

    def rows(uniforms: Array) -> Iterator[Array]:
        offsets, weights = factor.offsets(uniforms), factor.weights(uniforms)
        w = np.full(offsets.shape[1], factor.start)
        for index, upper in enumerate(request.upper):
            w, slope = _solve(model, factor, offsets, targets[index], w)
            if request.kind == "pdf":
                density = factor.pdf(w)
                yield weights * np.where(density == 0, 0, density * jacobians[index] / np.abs(slope))
            else:
                yield weights * factor.tail(w, upper == (factor.sign > 0))
            if index + 1 < len(targets):  # the next root is near this one's tangent
                w = np.nan_to_num(w + np.clip(np.nan_to_num((targets[index + 1] - targets[index]) / slope), -8, 8))
                w = np.clip(w, -factor.reach, factor.reach)

    return Plan(factor.dimension, rows)


def _obstacle(model: Model, request: Request) -> str:
    if reason := needs_unbroken_terms(model):
        return reason
    if isinstance(model.base, Gaussian | StudentT):
        return "no common factor raises all terms" if _gaussian_direction(model, model.base) is None else ""
    if not isinstance(model.base, Archimedean):
        return "it needs an Archimedean, a Gaussian or a t copula"
    return "" if len(set(model.links)) == 1 else "the frailty raises some terms and lowers others"


FRAILTY = Estimator("frailty", ("pdf", "tail"), _obstacle, _plan, lambda model, _: (0.5 * model.n, 5.0 * model.n + 5))
