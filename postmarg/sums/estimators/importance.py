"""Importance sampling for any copula and any margins, atoms included. This is not in the papers.

The independent normal scores behind the copula are drawn from a mixture of normals: one for each term that can
reach the tail alone, and one for all together. They are fitted to the particles of `splitting.py`.
No component is narrower than the true law in any direction, which keeps the weights' variance finite.

A density uses the hazard rate h_i of one term given the rest: f(s) = E[1{S > s} h_i(s − S₋ᵢ)], where i is the
most extreme term that is not on an atom, as in the Asmussen–Kroese estimator.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.copulas.base import Latent
from postmarg.sums.estimators.base import Estimator, Setup, conditional_cost, needs_density
from postmarg.sums.estimators.crude import controlled_excess, own_excesses
from postmarg.sums.estimators.splitting import Level, descent
from postmarg.sums.margins.base import DEEPEST, LARGEST
from postmarg.sums.margins.tails import tail_index
from postmarg.sums.model import Given, Model
from postmarg.sums.numerics.logs import leave_one_out, log_sum
from postmarg.sums.requests.simulation import Plan, Request

ELITE = 0.12  # the least share of a level's particles from which a mixture is fitted
COPIES = 3  # particles per independent one
FAR = 10  # times the distance to the point: a term's excess beyond that is added exactly, as it may never be drawn
WIDEST = 25.0  # variance, for a tail that barely has a mean


@dataclass(frozen=True, eq=False)
class Component:
    """A normal law whose variance is one, but along some orthonormal `axes`."""

    mean: Array
    axes: Array
    variances: Array

    def place(self, normals: Array) -> Array:
        """Turn standard normal columns into draws."""
        return self.mean[:, None] + normals + self.axes * (np.sqrt(self.variances) - 1) @ (self.axes.T @ normals)

    def exchanged(self, i: int, j: int) -> "Component":
        """Return the law with two coordinates exchanged."""
        order = np.arange(len(self.mean))
        order[[i, j]] = order[[j, i]]
        return Component(self.mean[order], self.axes[order], self.variances)

    def log_ratio(self, scores: Array) -> Array:
        """Return the log of this density over the standard one."""
        along = self.axes.T @ scores - (self.axes.T @ self.mean)[:, None]
        widening = (1 - 1 / self.variances) @ along**2 - np.log(self.variances).sum()
        return self.mean @ scores - self.mean @ self.mean / 2 + widening / 2


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components with their probabilities."""

    components: list[Component]
    shares: Array

    def draw(self, model: Model, uniforms: Array) -> tuple[Latent, Array, Array]:
        """Return the copula's draws, the terms and the weights. The first row of uniforms picks the component."""
        scores, chosen = special.ndtri(uniforms[1:]), np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[0])
        for index, component in enumerate(self.components):
            scores[:, chosen == index] = component.place(scores[:, chosen == index])
        ratios = np.log(self.shares)[:, None] + [component.log_ratio(scores) for component in self.components]
        weights = np.exp(-log_sum(ratios))
        latent = model.copula.from_scores(np.clip(scores, -DEEPEST, DEEPEST))
        return latent, np.clip(model.terms(latent.values), -LARGEST, LARGEST), weights


def fitted(model: Model, level: Level, upper: bool, signed_point: float, stretch: float = 1.0) -> Mixture:
    """Fit the particles that are past a point. `stretch` is the least variance in the direction of the tail."""
    least = min(signed_point, np.quantile(level.totals, 1 - ELITE, method="lower"))
    is_past = level.totals > least
    elite = is_past if is_past.mean() > ELITE / 2 else level.totals >= least
    excess = level.terms[:, elite] - (1 if upper else -1) * model.medians[:, None]
    is_alone = excess.max(axis=0) > 0.6 * np.abs(excess).sum(axis=0)
    labels = np.where(is_alone, excess.argmax(axis=0), -1)
    groups = {label: level.scores[:, elite][:, labels == label] for label in np.unique(labels)}
    components = {label: _component(group, model.n, stretch) for label, group in groups.items()}
    counts = {label: group.shape[1] for label, group in groups.items()}
    # Among many terms, chance leaves some without a particle. They borrow from one with the same margin.
    for rows in (group.rows for group in model.groups):
        if seen := [row for row in rows if row in groups]:
            for row in set(rows) - set(seen):
                components[row], counts[row] = components[seen[0]].exchanged(seen[0] - model.n, row - model.n), 1
    shares = np.array(list(counts.values())) + 0.1 * elite.sum() / len(counts)
    return Mixture(list(components.values()), shares / shares.sum())


def _component(scores: Array, n: int, stretch: float) -> Component:
    dimension, worth = len(scores), scores.shape[1] / COPIES
    mean = scores.mean(axis=1)
    # Noise in the mean costs a factor exp(dimension / worth), so terms that do not stand out share one value.
    is_plain = np.abs(mean - np.median(mean[-n:])) < min(3 / np.sqrt(worth), 0.8 * np.abs(mean[-n:]).max())
    is_plain[:-n] = False
    if is_plain.any():
        mean[is_plain] = mean[is_plain].mean()
    axes, sds, _ = np.linalg.svd((scores - mean[:, None]) / np.sqrt(scores.shape[1]), full_matrices=False)
    is_real = (sds > 0.95 * (1 + np.sqrt(dimension / worth))) & (sds > 1)  # the Marchenko–Pastur edge
    directions = np.array([mean / (np.linalg.norm(mean) or 1), *np.eye(dimension)[:-n][np.abs(mean[:-n]) > 2]])
    extra = np.hstack([axes[:, is_real] * np.sqrt(sds[is_real] ** 2 - 1), np.sqrt(stretch - 1) * directions.T])
    axes, sds, _ = np.linalg.svd(extra, full_matrices=False)
    return Component(mean, axes[:, sds > 0.03], 1 + sds[sds > 0.03] ** 2)


def _stretch(model: Model) -> float:
    """Return the variance under which (S − x)⁺ has a finite one: its part of the tail falls as exp(−z²(1 − 1/α)/2)."""
    index = min(tail_index(group.margin, upper=True) for group in model.groups)
    return float(np.clip(1 / (1 - 1 / max(index, 1.001)), 1, WIDEST))


def _hazards(model: Model, latent: Latent, terms: Array, point: float, upper: bool) -> Array:
    """Return the density over the tail, of the term that would be the most extreme if the sum were at the point."""
    conditional = None if model.independent else model.copula.conditional(latent)
    given = Given(model, terms, leave_one_out(np.add, terms, 0.0), conditional)
    # Next to a bound, the term that is farthest from it has the mildest hazard rate.
    sign = (1 if upper else -1) * (-1 if model.support.finite[upper] else 1)
    origins = (model.bounds[int(upper)] if model.support.finite[upper] else model.medians)[:, None]
    is_off = np.array([margin.atoms.mass_at(row) == 0 for margin, row in zip(model.margins, terms, strict=True)])
    rivals = leave_one_out(np.maximum, np.where(is_off, sign * (terms - origins), -np.inf), -np.inf)
    hazards = np.zeros(terms.shape[1])
    for i, gap in enumerate(point - given.rest):
        density = given.pdf(i, gap, wanted=sign * (gap - origins[i]) >= rivals[i])
        hazards += np.where(density > 0, density / np.maximum(given.tail(i, gap, upper), 1e-300), 0)
    return hazards


def _plan(model: Model, request: Request, setup: Setup) -> Plan:
    stretch = _stretch(model) if request.kind == "stop_loss" else 1.0
    signed = np.where(request.upper, request.points + model.slack(request.points), -request.points)
    # Points at the same level share their draws.
    keys = [
        (upper, descent(model, upper).reaching(point, ELITE))
        for point, upper in zip(signed, request.upper.tolist(), strict=True)
    ]
    mixtures = {
        (upper, k): fitted(
            model,
            descent(model, upper)[k],
            upper,
            signed[keys.index((upper, k)) :][: keys.count((upper, k))].min(),
            stretch,
        )
        for upper, k in dict.fromkeys(keys)
    }

    levels = model.medians[:, None] + FAR * (np.abs(request.points - model.centre) + model.width)

    def kernel(uniforms: Array) -> Iterator[Array]:
        for index, (point, upper) in enumerate(request):
            if index == 0 or keys[index] != keys[index - 1]:
                latent, terms, weights = mixtures[keys[index]].draw(model, uniforms)
                totals = terms.sum(axis=0)
            if request.kind == "pdf":
                yield weights * np.where((totals > point) == upper, _hazards(model, latent, terms, point, upper), 0)
            elif request.kind == "stop_loss":
                yield weights * controlled_excess(terms, totals, point, levels[:, index])
            else:
                yield weights * ((totals > point + model.slack(point)) == upper)

    return Plan(model.dimension + 1, kernel, own_excesses(model, levels) if request.kind == "stop_loss" else 0.0)


def _obstacle(model: Model, request: Request) -> str:
    if model.is_book:  # the particles would be too few for each term's own component
        return 'there are too many terms for it; "factor" does the same job'
    return needs_density(model) if request.kind == "pdf" else ""


def _cost(model: Model, request: Request) -> tuple[float, float]:
    drawing = (1.5 * model.n + model.base.cost[0] / 2) * min(8 / max(len(request.points), 1), 1)
    return 2.0 * model.n, drawing + 1.5 * model.n * conditional_cost(model, False) * (request.kind == "pdf")


IMPORTANCE = Estimator("importance", ("pdf", "tail", "stop_loss"), _obstacle, _plan, _cost)
