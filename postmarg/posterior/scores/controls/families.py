"""The richer families of control variates, for the noise that the basic ones leave.

Any function of the quantity's normal score z may multiply a control. A family is a list of pairs of the factors that
`loops` lays out, and a control is the product of a pair. They are in single precision.
"""

import threading
from itertools import chain, permutations, product
from typing import NamedTuple, TypeAlias

import numpy as np

from postmarg.core.batches import FOLDS, fold_slices
from postmarg.core.types import Array
from postmarg.posterior.scores.controls import loops
from postmarg.posterior.scores.controls.loops import FIRST_COORDINATE, FIRST_HAT, HATS, ONE, SQUARE, Z
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.regression import SINGLE_RIDGE, best_fit

Family: TypeAlias = list[tuple[int, int]]

# The fit costs the square of its size. These limits keep it near 150 controls.
CROSSED = 7  # coordinates that get the controls a_k g_j
FREELY_VARYING = 5  # controls whose coefficient is a free function of z
SIGNAL = 24.0  # a score test on 7 degrees of freedom passes this once in a thousand
SIGNAL_OF_TWO = 36.0  # the same on 14, for the two basic controls of a coordinate
SCALE_STRIDE = 64  # a control's scale need only keep single precision in range, so few draws measure it
IN_CACHE = 1400  # draws, over which BLAS multiplies thin matrices without copying them first
KEPT_SCRATCH = 2**20  # values in each of a thread's reusable matrices
_THREAD = threading.local()


class Products(NamedTuple):
    """Fitted products: the last five arguments of `loops.combination`."""

    scales: Array
    chosen: Array
    pairs: Array
    coefficients: Array
    unit: float = 1.0


NO_PRODUCTS = Products(
    np.empty(0), np.empty(0, np.intp), np.empty((0, 2), np.intp), np.empty((FOLDS, 2, 0), np.float32)
)


def scratch(name: str, rows: int, columns: int, dtype: type = np.float32) -> Array:
    """Return one of this thread's reusable matrices. Fresh pages from the system cost as much as filling them."""
    if rows * columns > KEPT_SCRATCH:
        return np.empty((rows, columns), dtype)
    if len(buffer := getattr(_THREAD, name, ())) < rows * columns:
        setattr(_THREAD, name, buffer := np.empty(rows * columns, dtype))
    return np.asarray(buffer[: rows * columns]).reshape(rows, columns)


def basic_controls(regressors: Regressors, draws: Array) -> tuple[Array, Array]:
    """Return the basic controls at some draws, with a spare last row; and room for the factors."""
    count, own = len(draws), regressors
    rows = FIRST_COORDINATE + len(own.nearest) + own.size + 2 * (1 + own.hyperparameters)
    basic, factors = scratch("basic", own.size + 1, count, float), scratch("factors", rows, count)
    loops.fill_basic(
        own.position, own.gradient, own.nearest, own.further, draws.astype(np.uint32), basic, factors[FIRST_COORDINATE:]
    )
    return basic, factors


def refit(
    regressors: Regressors, basic: Array, factors: Array, z: Array, residual: Array, offset: Array, weights: Array
) -> Products:
    """Fit `residual + offset` to the basic controls, and to the families that show a signal in `residual`."""
    root, count = np.sqrt((weights / weights.max()).astype(np.float32)), len(regressors.nearest)
    size = np.abs(residual).max() + np.abs(offset).max() + 1e-300
    scales = np.abs(basic[:, ::SCALE_STRIDE]).max(axis=1) + 1e-10
    loops.fill_factors(basic, scales, z, count, factors)
    signal, active = _signals(factors, regressors, (residual / size).astype(np.float32) * root * root)
    families, chosen = _families(regressors, signal, active)
    loops.fill_special(scales, count, chosen, factors)

    pairs = np.fromiter(chain.from_iterable(chain(*families)), np.intp).reshape(-1, 2)
    target, grams = (residual + offset) / size * root, np.empty((FOLDS, len(pairs) + 1, len(pairs) + 1), np.float32)
    for fold, gram in zip(fold_slices(len(z)), grams, strict=True):
        design = scratch("design", len(gram), fold.stop - fold.start)
        loops.fill_products(factors, pairs, fold.start, root[fold], design)
        design[-1] = target[fold]
        np.matmul(design, design.T, out=gram)
    found = best_fit(grams, np.cumsum(list(map(len, families))), SINGLE_RIDGE)
    used = found[0, 0].nonzero()[0].max(initial=-1) + 1
    return Products(scales, chosen, pairs[:used], found[..., :used].copy(), size)


def _signals(factors: Array, regressors: Regressors, residual: Array) -> tuple[Array, list[int]]:
    """Return each basic control's score test under any of the hats, and the coordinates that show a signal.

    The test is (Σ c r)² / Σ (c r)², which without a correlation is χ² on one degree. A coordinate may show it alone,
    or crossed with another.
    """
    count = len(regressors.nearest)
    crossed, basic = min(count, CROSSED), factors[FIRST_COORDINATE + count :][: regressors.size]
    products, squares = np.zeros((2, len(basic), HATS + crossed))
    for start in range(0, len(residual), IN_CACHE):
        part = slice(start, start + IN_CACHE)
        own, local = basic[:, part], factors[FIRST_HAT : FIRST_COORDINATE + crossed, part] * residual[part]
        products += own @ local.T
        squares += np.square(own) @ np.square(local).T
    tests = products**2 / (squares + 1e-30)
    tests[range(crossed), range(HATS, HATS + crossed)] = 0
    signal, tests = tests[:, :HATS].sum(axis=1), tests[:crossed, HATS:]
    is_active = signal[:count] + signal[len(signal) - count :] > SIGNAL_OF_TWO
    is_active[:crossed] |= (tests + tests.T > SIGNAL).any(axis=1)
    return signal, np.flatnonzero(is_active | (regressors.unpooled & (regressors.pools > 0))).tolist()


def _families(regressors: Regressors, signal: Array, active: list[int]) -> tuple[list[Family], Array]:
    """Return the families that are worth fitting, the safest first, and the coordinates that get special factors."""
    count, size = len(regressors.nearest), regressors.size
    first, last, hats = FIRST_COORDINATE + count, size - count, range(FIRST_HAT, FIRST_COORDINATE)
    families = [list(product(range(first, first + size), [ONE]))]
    if not active and signal.max() <= SIGNAL:
        return families, NO_PRODUCTS.chosen
    # In few dimensions it is all or none, since a weak control may be what is left once the strong are gone.
    active = active if count >= CROSSED else list(range(count))
    varying = [first + j for j in (*active, *range(count, last), *(last + j for j in active))]
    strongest = sorted(varying, key=lambda row: -signal[row - first])[:FREELY_VARYING]
    families += [
        list(product(varying, [Z])),  # coefficients that are linear in z
        # With the basic controls, the a_k g_j span all that have a linear φ.
        [(first + j, FIRST_COORDINATE + k) for j, k in permutations(active[:CROSSED], 2)],
        list(product(varying, [SQUARE])),  # and quadratic
        list(product(strongest, hats[1:-1])),  # and free
    ]
    ranked, special = np.argsort(-(signal[:count] + signal[last:]), kind="stable"), first + size
    if active:  # these follow a curved ridge
        families.append(list(product([special, special + 1], hats)))
    # A hyperparameter moves its whole group with it, by an amount that depends on where it is. So it multiplies each
    # pooled control, and has a² g + 2a. For the first, that may vary with z.
    tops = ranked[regressors.unpooled[ranked]][: regressors.hyperparameters if regressors.pools else 0]
    pooled, scaled = range(first + last - regressors.pools, first + last), Family()
    for rank, j in enumerate(tops.tolist()):
        own = special + 2 * (rank + 1)
        scaled += product([*pooled, own], [FIRST_COORDINATE + j, own + 1][: 1 if rank else 2])
    return [*families, scaled], np.concatenate([ranked[:1], tops])
