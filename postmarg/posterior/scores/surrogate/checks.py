"""Signs that stored values are not the log density of these draws. Each is a note that says what to do."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, spatial, stats

from postmarg.core.batches import Z_LIMIT, batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.checks.identities import LARGEST_SHOWN, OUT_OF_STEP, z_scores
from postmarg.posterior.scores.surrogate.frame import whitening
from postmarg.posterior.scores.surrogate.polynomial import monomials, terms

LAGS = (-2, -1, 1, 2)
CLEARLY_CLOSER = 0.1  # in correlation, for the values to fit a neighbouring draw better than their own
# A real log density exceeds these by far: the share that a surrogate explains, and its correlation with the distance
# from the centre.
UNEXPLAINED, UNRELATED = 0.1, 0.1
# A missing coordinate leaves −χ²/2, whose sd is 0.7, and whose upper half is 0.13 times as wide as its lower half.
MISSING_SD, MISSING_WIDTHS = 0.4, 0.4
TEMPERED = 0.15  # a factor on the log density that is worth naming
ALIKE, PROBED = 0.6, 500  # a correlation between the residuals of nearest neighbours, and the draws that measure it
FAR_BELOW = 10  # interquartile ranges: at most one draw in 20,000 of a normal law lies this far under the median
FOLLOWING = 0.25  # of its sd: what a polynomial in the others leaves of a derived column, even across a kink
TRIPLES, FOR_THE_CHOICE = 4, 0.3  # products that are tested, and what choosing them adds to z, per log of the dimension
IN_A_TAIL = 0.015  # the share of the sample in each tail of those products
MOST_TERMS = 700  # of the polynomial that finds a derived column
APART, WORTH_NAMING = 3.0, 0.1  # the offset of a chain: in the residuals' spread within chains, and in log density
FAR_TOO_HIGH = 1.5  # log q − log p
COMPARED = 2**15  # simulated draws, whose means are then far more precise than those of any run

DOES_NOT_FIT = (
    "The log density does not fit the draws (z = {:.0f}).{} It must be the log posterior of the values as given, "
    "with its prior and no other Jacobian. Declare every limit with bounds= or constraint=, drop any warm-up "
    "with discard=, and leave derived columns out."
)
FOLLOWS = (
    "{0!r} is nearly a function of the columns before it. If it was not sampled, leave it out and pass its formula as "
    "derived=. If it was, the fault is another: "
)
WARM_UP = "The chains start far from where they settle, as in a warm-up. Drop it with discard=."
SHIFTED = (
    "The log density is out of step with the draws. Store it at the accepted point of each step, and drop the same "
    "warm-up from both."
)
NO_RELATION = "The log density seems unrelated to the draws. Check its sign, and that both are in the same order."
MISSING = (
    "The log density depends on something that is not among the draws. Pass every sampled parameter, "
    "and select with var_names= instead."
)
OFFSET = (
    "the log density of chain {} is about {:.1g} {} than that of the others at the same place. If the chains differ "
    "only by a constant, take it off; otherwise pass those of one posterior"
)
RUNS_AWAY = (
    "the surrogate is far too high at some outer draws. If those are warm-up, drop them with discard=; otherwise the "
    "posterior bends too sharply there, and needs other parameters or more draws"
)
DROPOUTS = (
    "the log density is far lower at {:,} scattered draws than around them, as when a likelihood's code fails. "
    "Compute it again there, or drop those draws"
)


class UnusableError(Exception):
    """Why the log density cannot be used. If it `is_wrong`, either it or the draws are at fault."""

    def __init__(self, reason: str, is_wrong: bool = False) -> None:
        super().__init__(reason)
        self.is_wrong = is_wrong


def starts_far_out(log_p: Array, chain_lengths: tuple[int, ...]) -> bool:
    """Say whether the typical chain starts at a far lower density than the run has as a whole."""
    if not np.isfinite(log_p).all():
        return False
    low, middle, high = np.quantile(log_p, [0.25, 0.5, 0.75])
    return bool(np.median(log_p[np.cumsum([0, *chain_lengths[:-1]])]) < middle - FAR_BELOW * (high - low))


def before_fitting(position: Array, log_p: Array) -> str:
    """Describe values that belong to other draws."""
    still, same = (position[:, 1:] == position[:, :-1]).all(axis=0), log_p[1:] == log_p[:-1]
    if (still & ~same).mean() > OUT_OF_STEP:
        return SHIFTED if (same & ~still).mean() > OUT_OF_STEP else MISSING
    closeness, values = -_ranks(_distances(position)), _ranks(log_p)
    own, *lagged = (float(closeness @ np.roll(values, lag)) for lag in (0, *LAGS))
    return SHIFTED if max(lagged) > max(own, 0) + CLEARLY_CLOSER + Z_LIMIT / np.sqrt(len(log_p)) else ""


def of_a_poor_fit(position: Array, log_p: Array, residuals: Array) -> str:
    """Describe residuals that no better surrogate could remove."""
    # A poor surrogate may be skewed too, but by its outer draws.
    distances = np.abs(position).max(axis=0)
    inner = np.nan_to_num(residuals[distances <= np.median(distances)])
    low, middle, high = np.quantile(inner, [0.05, 0.5, 0.95])
    # And its residuals are a smooth function of the draws, so that neighbours are alike.
    some = np.arange(0, len(residuals), -(-len(residuals) // PROBED))
    neighbours = spatial.KDTree(position.T).query(position.T[some], k=[2])[1][:, 0]
    if _ranks(residuals[some]) @ _ranks(residuals[neighbours]) > ALIKE:
        return ""
    explained = 1 - np.mean(np.abs(residuals)) / np.mean(np.abs(log_p - np.median(log_p)))
    if explained < UNEXPLAINED and -_ranks(_distances(position)) @ _ranks(log_p) < UNRELATED:
        return NO_RELATION
    return MISSING if high - low > 3 * MISSING_SD and high - middle < MISSING_WIDTHS * (middle - low) else ""


def of_the_chains(residuals: Array, chains: Array) -> str:
    """Describe a chain whose log density is offset from the others', given log p − log q and the chain of each."""
    names, starts = np.unique(chains, return_index=True)
    parts = np.split(residuals, starts[1:])
    levels = np.array([np.median(part) for part in parts])
    spread = np.median(np.abs(np.concatenate([part - level for part, level in zip(parts, levels, strict=True)])))
    offsets = (levels - np.median(residuals)) * (np.diff(starts, append=len(chains)) > PROBED / 5)
    size = offsets[worst := int(np.argmax(np.abs(offsets)))]
    is_offset = abs(size) > max(APART * spread, WORTH_NAMING)
    return OFFSET.format(names[worst], abs(size), "higher" if size > 0 else "lower") if is_offset else ""


def of_the_worst(z: Array, misses: Array) -> str:
    """Say why log q − log p is large at some draws: a fit fails among the outer ones, and a code anywhere."""
    radii, is_high = np.sum(z * z, axis=1), misses > FAR_TOO_HIGH
    is_scattered = is_high.any() and np.mean(radii[is_high] < np.median(radii)) > 0.25
    return DROPOUTS.format(is_high.sum()) if is_scattered else RUNS_AWAY


def of_the_sign(position: Array, log_p: Array) -> str:
    """Describe values that rise away from the centre. A ring does that too, so ask only once a fit has failed."""
    return NO_RELATION if _ranks(_distances(position)) @ _ranks(log_p) > UNRELATED else ""


def nearly_derived(position: Array) -> int | None:
    """Return the last coordinate that those before it nearly fix."""
    few = position[:, :: -(-position.shape[1] // (4 * MOST_TERMS))]
    if not (np.isfinite(few).all() and np.ptp(few, axis=1).all()):
        return None
    scores = stats.norm.ppf(stats.rankdata(few, axis=1) / (few.shape[1] + 1))
    for j in range(len(few) - 1, 0, -1):
        degree = max(k for k in (1, 2, 3, 4) if k == 1 or terms(j, k) <= min(MOST_TERMS, few.shape[1] / 4))
        design = monomials(scores[:j].T, degree).T
        for y in (scores[j], (few[j] - few[j].mean()) / few[j].std()):
            if (y - design @ np.linalg.lstsq(design, y)[0]).std() < FOLLOWING:
                return j
    return None


def of_the_gradients(position: Array, gradient: Array, weights: Array) -> str:
    """Test E[g] = 0 and E[u g + 1] = 0 along each coordinate, along whitened ones, and summed over all."""
    centred = position - np.average(position, axis=1, weights=weights)[:, None]
    root = np.linalg.cholesky(_covariance(centred, weights))
    scaling = centred * gradient
    whitened = root.T @ gradient
    rows = [
        gradient * centred.std(axis=1, keepdims=True),
        whitened,
        scaling + 1,
        scaling.mean(axis=0, keepdims=True) + 1,
    ]
    rows.append(np.linalg.solve(root, centred) * whitened + 1)
    z = float(z_scores(*batch_mean(np.vstack(rows), weights)).max())
    if z <= Z_LIMIT:
        return ""
    factor = -float(np.average(scaling.mean(axis=0), weights=weights))
    hint = f" It looks like {factor:.2g} times the true one." if abs(factor - 1) > TEMPERED else ""
    return DOES_NOT_FIT.format(min(z, LARGEST_SHOWN), hint)


def from_the_sample(z: Array, weights: Array, simulated: Array, worth: float) -> float:
    """Return the largest z-score between the reweighted draws and the surrogate's sample, in some bounded means.

    Draws that lack a tail also understate their error, so it is at least that of `worth` draws of the surrogate.
    """
    simulated = simulated[:: len(simulated) // COMPARED + 1]
    ours, theirs = _bounded(z, simulated)
    triples = _most_different(ours, weights, theirs)
    low, high = np.quantile(theirs[triples].prod(axis=1), [IN_A_TAIL, 1 - IN_A_TAIL], axis=1, keepdims=True)

    def features(mild: Array) -> Array:
        products = mild[triples].prod(axis=1)
        return np.vstack([mild, mild**2, np.mean(mild**2, axis=0), products, products < low, products > high])

    ours, theirs = features(ours), features(theirs)
    (first, rows), (second, others) = batch_mean(ours, weights), batch_mean(theirs, np.ones(len(simulated)))
    error = np.maximum(stderr_of(rows), theirs.std(axis=1) / np.sqrt(worth))
    scores = z_scores(first - second, np.vstack([error, others]))
    scores[-3 * len(triples) :] -= FOR_THE_CHOICE * np.log(len(z.T))
    return float(scores.max())


def centred_moments(z: Array, simulated: Array) -> Array:
    """Return each bounded coordinate and its square at the draws, less their means in the surrogate's sample."""
    ours, theirs = _bounded(z, simulated)
    return np.vstack([ours**k - np.mean(theirs**k, axis=1, keepdims=True) for k in (1, 2)])


def _bounded(z: Array, simulated: Array) -> tuple[Array, Array]:
    """Whiten both by the surrogate's sample, and pull in their tails.

    z was whitened by the draws themselves, in which a short run in many dimensions looks narrower than its own law.
    """
    centre, root = whitening(simulated.T)
    ours, theirs = (linalg.solve_triangular(root, (points - centre).T, trans="T") for points in (z, simulated))
    spread = theirs.std(axis=1, keepdims=True)
    return 3 * np.tanh(ours / spread / 3), 3 * np.tanh(theirs / spread / 3)


def _most_different(ours: Array, weights: Array, theirs: Array) -> Array:
    """Return the few triples of rows whose mean products differ most between two samples, in their own sds."""
    gaps = np.empty((len(ours),) * 3)
    for j, (own, other) in enumerate(zip(ours, theirs, strict=True)):
        gap = (ours * (own * weights / weights.sum())) @ ours.T - (theirs * other / len(other)) @ theirs.T
        gaps[j] = np.abs(gap) / np.sqrt((theirs * other) ** 2 @ (theirs**2).T)
    triples = np.array(list(combinations_with_replacement(range(len(ours)), 3)))
    return triples[np.argsort(-gaps[tuple(triples.T)])[:TRIPLES]]


def _covariance(centred: Array, weights: Array) -> Array:
    covariance = (centred * weights) @ centred.T / weights.sum()
    return covariance + 1e-12 * np.diag(covariance.diagonal())


def _distances(position: Array) -> Array:
    """Return each draw's squared Mahalanobis distance."""
    centred = position - position.mean(axis=1, keepdims=True)
    return np.einsum("jn,jn->n", centred, np.linalg.solve(_covariance(centred, np.ones(centred.shape[1])), centred))


def _ranks(values: Array) -> Array:
    """Return centred ranks of unit length, whose products are Spearman's correlations."""
    ranks = stats.rankdata(values)
    return (ranks - ranks.mean()) / (np.linalg.norm(ranks - ranks.mean()) + 1e-300)
