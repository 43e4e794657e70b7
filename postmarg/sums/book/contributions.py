"""Each term's mean over a tail, from weighted draws.

    E[X_i ω(S)] / E ω(S),        ω(s) = 1 beyond the value at risk, and β on it.

A term with few values is integrated out given the rest, so even a loan that never defaults in the draws gets its
share. A heavy term's excess over its cap is added exactly.
"""

from functools import partial

import numpy as np

from postmarg.core.batches import mean_and_deviations
from postmarg.core.types import Array
from postmarg.sums.book.draws import Run, Slab, caps_for
from postmarg.sums.book.steering import steering
from postmarg.sums.model import Model
from postmarg.sums.requests.options import Options

PARTS = 32  # the errors come from at least so many runs of the draws


def contributions(model: Model, level: float, point: float, options: Options) -> tuple[Array, Array, Array, float]:
    """Return them, their deviations with a row per batch, an error that those miss, and the effective draws."""
    own, tail = steering(model, True), 1 - level
    aim = own.at_point(point - 2 * float(model.slack(point)))
    caps, excesses = caps_for(model, point, aim.log_tail)
    run = Run(own.book, aim, caps)
    parts, _ = run.map(partial(_sums, point), options)
    sums = np.concatenate(parts)  # by batch; beyond the point or on it; and by term, then the weights and their squares
    sums = np.add.reduceat(sums, np.arange(0, len(sums), -(-len(sums) // (2 * PARTS))))
    draws = sums[:, 0, -1].sum()
    beyond, on = sums[:, :, -3].sum(axis=0) / draws
    share = float(np.clip((tail - beyond) / on, 0, 1)) if on else 0.0
    kept = sums[:, 0] + share * sums[:, 1]
    value, deviations = mean_and_deviations(kept[:, :-3], kept[:, -3])
    effective = kept[:, -3].sum() ** 2 / (sums[:, 0, -2] + share**2 * sums[:, 1, -2]).sum()
    # A rare loss of a term that is not integrated out may be in none of the draws.
    unseen = np.zeros(model.n)
    for group in model.groups:
        if not own.book.is_exact[group.rows[0]] and len(group.margin.atoms):
            top = group.margin.from_link("normal", np.array([aim.depth - 3]))[0]
            unseen[group.rows] = min(max(abs(top - group.margin.median), group.margin.spread), abs(point)) / effective
    return value + excesses / tail, deviations, unseen, float(effective)


def _sums(point: float, run: Run, slab: Slab) -> Array:
    model, caps = run.book.model, np.asarray(run.caps)
    totals, _, log_weights = run.totals(slab)
    slack, weights = float(model.slack(point)), np.exp(log_weights)

    def by_batch(table: Array) -> Array:
        return table.reshape(slab.batches, len(table) // slab.batches, *table.shape[1:]).sum(axis=1)

    def sides(at: Array) -> list[Array]:
        return [at > point + slack, np.abs(at - point) <= slack]

    found = np.zeros((slab.batches, 2, model.n + 3))
    for side, is_there in enumerate(sides(totals)):
        found[:, side, -3:] = by_batch(np.column_stack([weights * is_there, weights**2 * is_there, 1 + 0 * weights]))
    for chunk in run.chunks(slab):
        if (ladders := chunk.ladders) is None:
            for side, is_there in enumerate(sides(totals)):
                found[:, side, chunk.rows] = by_batch(
                    (weights * is_there)[:, None] * np.minimum(chunk.terms, caps[chunk.rows])
                )
            continue
        rungs = np.flatnonzero(ladders.values)
        owners, values = ladders.owners[rungs], ladders.values[rungs]
        counted = np.minimum(values, caps[chunk.rows[owners]])
        others = (
            weights[:, None] if chunk.log_ratios is None else np.exp(log_weights[:, None] - chunk.log_ratios)[:, owners]
        )
        masses = ladders.given(model.common, slab.state)[:, rungs] * others
        for side, is_there in enumerate(sides(totals[:, None] - chunk.terms[:, owners] + values)):
            np.add.at(found[:, side].T, chunk.rows[owners], (by_batch(masses * is_there) * counted).T)
    return found
