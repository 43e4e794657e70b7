"""Weighted draws of a whole book. The factors come from Sobol points, and the terms are drawn a few at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from postmarg.core.cluster import ordered_map
from postmarg.core.progress import progress_bar
from postmarg.core.types import Array
from postmarg.sums.book import tilts
from postmarg.sums.book.ladders import Ladders, joined
from postmarg.sums.book.steering import Aim
from postmarg.sums.book.thinning import Book
from postmarg.sums.copulas.common import State
from postmarg.sums.margins.base import LARGEST
from postmarg.sums.margins.tails import stop_loss_of
from postmarg.sums.model import Model
from postmarg.sums.numerics.streams import Stream, make_streams
from postmarg.sums.requests.options import Options

SLAB, CHUNK = 2**12, 2**17  # the most draws at a time, and values at a time
MOST_FACTOR_VALUES = 2**23  # in a slab
WORK = 1.5e8  # that "auto" spends, in loans drawn: about a second
FEWEST_DRAWS, MOST_DEFAULT, MOST_DRAWS = 2**12, 2**17, 2**24  # all totals are held at once
FAR = 10  # gaps to the point, at which a term of a sum with no lower bound is capped
MATTERS = 1e-12  # of the tail: the least probability beyond a term's cap for which its excess is added exactly


@dataclass(frozen=True, eq=False)
class Chunk:
    """Signed terms `rows`, a column each, with the log of each one's true probability over its tilted one."""

    rows: Array
    terms: Array
    log_ratios: Array | None = None
    ladders: Ladders | None = None  # if they are exact


@dataclass(frozen=True, eq=False)
class Slab:
    """Some draws of the factors, from so many `batches`; the tilt of each; and the seed of the terms' noise."""

    state: State
    log_ratios: Array
    theta: Array | None
    seed: np.random.SeedSequence
    batches: int


@dataclass(frozen=True, eq=False)
class Weighted:
    """Signed totals with their weights, a row per batch. `capped` are the totals with each term held to its cap."""

    totals: Array
    capped: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Run:
    """One aimed simulation. With `caps`, it also serves means that a heavy tail would leave without a variance."""

    book: Book
    aim: Aim
    caps: Array | None = None

    @cached_property
    def _ladders(self) -> list[tuple[Ladders, bool]]:
        own = self.book
        rows = np.flatnonzero(~own.is_exact)
        rough = own.rough(rows, self.aim.point, self.aim.depth) if self.aim.is_tilted else []
        return [(joined(parts), is_exact) for parts, is_exact in ((own.exact, True), (rough, False)) if parts]

    def affordable(self, most: int = MOST_DEFAULT) -> int:
        """Return how many draws take about a second."""
        cost = self.book.cost(self.aim.is_tilted)
        return 2 ** int(np.clip(math.log2(WORK / cost), math.log2(FEWEST_DRAWS), math.log2(most)))

    def streams(self, options: Options) -> list[Stream]:
        """Return the batches, which are equally long."""
        streams = make_streams(options.seed, min(options.replications or self.affordable(), MOST_DRAWS), sobol=True)
        return [Stream(stream.seed, stream.size, options.sobol is not False) for stream in streams]

    def map(self, function: Callable[["Run", Slab], Any], options: Options) -> tuple[list[Any], int]:
        """Apply a function to each slab of draws. Return what it gives, in the batches' order, and their number."""
        streams, found = self.streams(options), []
        size = min(SLAB, 1 << max((MOST_FACTOR_VALUES // (self.book.common.count + 1)).bit_length() - 1, 6))
        together = max(size // streams[0].size, 1)
        bundles = [streams[start : start + together] for start in range(0, len(streams), together)]
        with progress_bar(sum(stream.size for stream in streams), "factor", "rep", options.progress) as bar:
            done = ordered_map(partial(_run_bundle, self, function, size), bundles, options.client)
            for bundle, parts in zip(bundles, done, strict=True):
                found += parts
                bar.update(sum(stream.size for stream in bundle))
        return found, len(streams)

    def slab(self, uniforms: Array, seed: np.random.SeedSequence, batches: int) -> Slab:
        """Draw the factors. The first row of uniforms picks the proposal's component."""
        common, (first, second) = self.book.common, seed.spawn(2)
        others = np.random.default_rng(first).standard_normal((uniforms.shape[1], common.count - common.steered))
        scores, log_ratios = self.aim.proposal.draw(uniforms[0], np.hstack([special.ndtri(uniforms[1:].T), others]))
        state, theta = common.state(scores), None
        if self.aim.is_tilted:
            distinct = state if common.count else common.state(scores[:1])
            theta = np.resize(self.book.saddlepoints(distinct, self.aim.point, self.aim.depth)[0], len(scores))
        return Slab(state, log_ratios, theta, second, batches)

    def chunks(self, slab: Slab) -> Iterator[Chunk]:
        """Draw the terms. The same slab always gives the same ones."""
        own, common, state, size = self.book, self.book.common, slab.state, len(slab.log_ratios)
        rng = np.random.Generator(np.random.SFC64(slab.seed))
        for whole, is_exact in self._ladders:
            for index in np.array_split(
                np.arange(len(whole)), min(size * len(whole.values) // (2 * CHUNK) + 1, len(whole))
            ):
                part = whole.take(index)
                locations, residuals = common.locations(state, part.rows), common.residuals[part.rows]
                if slab.theta is None:
                    given = locations, residuals, state.stretch, rng, common.has_normal_noise
                    terms = tilts.climbed(part.tops, part.values, part.starts, *given)
                    yield Chunk(part.rows, terms, None, part)
                    continue
                uniforms, masses = rng.random(locations.shape), part.given(common, state)
                rungs, log_ratios = tilts.tilted_rungs(
                    masses, own.capped(part, self.aim.point), part.starts, slab.theta, uniforms
                )
                if is_exact:
                    yield Chunk(part.rows, part.values[rungs], log_ratios, part)
                    continue
                bottoms = np.where(np.isinf(before := np.roll(part.tops, 1)), -np.inf, before)
                low, high = (
                    ((end[rungs] / state.stretch[:, None] - locations) / residuals).ravel()
                    for end in (bottoms, part.tops)
                )
                tails = tilts.between(low, high, rng.random(rungs.size), common.has_normal_noise)
                noise = common.noise_quantile(tails).reshape(rungs.shape)
                yield Chunk(part.rows, self._terms(part.rows, state, locations + residuals * noise), log_ratios)
        if slab.theta is None and not own.is_exact.all():
            others = np.flatnonzero(~own.is_exact)
            others = others[np.argsort(own.group_of[others], kind="stable")]
            for rows in np.array_split(others, min(size * len(others) // CHUNK + 1, len(others))):
                noise = common.residuals[rows] * common.noise(rng, (size, len(rows)))
                yield Chunk(rows, self._terms(rows, state, common.locations(state, rows) + noise))

    def _terms(self, rows: Array, state: State, unstretched: Array) -> Array:
        """Return signed terms from their latent variables. The rows of each group are together."""
        own, model = self.book, self.book.model
        values = own.common.link_values(np.ascontiguousarray(unstretched.T) * state.stretch)
        edges = np.flatnonzero(np.diff(own.group_of[rows], prepend=-1, append=-1))
        for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            group = model.groups[own.group_of[rows[start]]]
            values[start:stop] = group.margin.from_link(group.link, values[start:stop])
        return own.sign * np.clip(values.T, -LARGEST, LARGEST)

    def totals(self, slab: Slab) -> Array:
        """Return rows of the totals, the capped totals, and the log weights."""
        found = np.zeros((3, len(slab.log_ratios)))
        found[2] = slab.log_ratios
        for chunk in self.chunks(slab):
            total = chunk.terms.sum(axis=1)
            is_capped = self.caps is not None and np.isfinite(self.caps[chunk.rows]).any()
            found[0] += total
            found[1] += np.minimum(chunk.terms, np.asarray(self.caps)[chunk.rows]).sum(axis=1) if is_capped else total
            found[2] += 0 if chunk.log_ratios is None else chunk.log_ratios.sum(axis=1)
        return found

    def draws(self, options: Options) -> Weighted:
        """Simulate."""
        parts, batches = self.map(Run.totals, options)
        totals, capped, log_weights = np.hstack(parts).reshape(3, batches, -1)
        return Weighted(totals, capped, np.exp(log_weights))


def _run_bundle(run: Run, function: Callable[[Run, Slab], Any], size: int, streams: list[Stream]) -> list[Any]:
    seed = np.random.SeedSequence(streams[0].seed.generate_state(8))
    blocks = zip(*(stream.blocks(1 + run.book.common.steered, size) for stream in streams), strict=True)
    with np.errstate(all="ignore"):
        return [function(run, run.slab(np.hstack(uniforms), seed, len(streams))) for uniforms in blocks]


def caps_for(model: Model, point: float, log_tail: float) -> tuple[Array, Array]:
    """Return a cap for each term, and E(X_i − cap)⁺. Then (S − x)⁺ less those excesses is bounded, for x ≤ `point`.

    A term above its cap must put the sum above the point, or the draws would miss where it does not.
    """
    caps, excesses = np.full(model.n, np.inf), np.zeros(model.n)
    if not (model.support.finite[0] or model.independent):
        return caps, excesses
    for group in model.groups:
        law = group.margin
        if model.support.finite[0]:
            cap = law.support.lower + max(point - model.support.lower, model.width)
        else:
            cap = law.median + FAR * (abs(point - model.centre) + model.width)
        if law.support.upper <= cap:
            continue
        if len(law.atoms) or law.tail(np.array([cap]), upper=True)[0] > MATTERS * math.exp(log_tail) / model.n:
            caps[group.rows], excesses[group.rows] = cap, stop_loss_of(law)(np.array([cap]))[0]
    return caps, excesses
