"""Compare the model's log density at the draws with the stored `lp__`, as closely as the stored digits allow."""

from collections.abc import Mapping, Sequence

import numpy as np

from postmarg.core.errors import InputError
from postmarg.core.types import Array

SAMPLED = 2000  # values of each array, which show the digits of all
NOISIEST = 0.02  # in the log density, from the rounding of the draws: a fiftieth of a conditional sd
COARSEST = 1.0  # in lp__ itself. A comparison that is coarser would pass other data
BREAKS_CONSTRAINTS = 1e-3  # a rounding of three digits or fewer, which is then the likeliest cause of any failure
MARGIN = 6.0  # times the noise that rounding should cause
LEAST, UNKNOWN = 1e-7, 1e-3  # allowances for arithmetic, and for the rounding of coordinates that were left out
MOST = 0.9  # of the draws must agree. One that was rounded onto a bound cannot

OTHER_MODEL = (
    "The model does not give the fit's lp__: they differ by about {:.2g}, where rounding explains {:.1g}. So either "
    "the data or the program has changed since it was sampled. Pass the executable and the data of that run."
)


def rounding_of(*arrays: Array) -> float:
    """Return the largest relative error of values that were written with as few digits as these have."""
    values = np.concatenate([own.flat[:: own.size // SAMPLED + 1] for own in arrays]).astype(float)
    digits = max(len(repr(y).partition("e")[0].replace(".", "").strip("-0")) for y in values.tolist())
    is_single = any(own.dtype == np.float32 for own in arrays)
    return max(5 * 10.0**-digits, 5e-7 if is_single else 5e-16)


def _half_unit(y: Array, rounding: float) -> Array:
    return rounding * 10 ** np.floor(np.log10(np.abs(y) + 1e-300))


def rounded_again(values: Mapping[str, Array], rounding: float) -> dict[str, Array]:
    """Return the draws with errors like those that they already have. Constant elements have none."""
    rng = np.random.default_rng(0)  # a fixed seed, so the same fit always gives the same result
    errors = {name: _half_unit(y, rounding) * (np.ptp(y, axis=0) > 0) for name, y in values.items()}
    return {name: y + errors[name] * rng.uniform(-1, 1, y.shape) for name, y in values.items()}


def too_few_digits(rounding: float) -> InputError:
    """Return the error for draws that are too coarse."""
    return InputError(
        f"The fit was saved with {round(np.log10(5 / rounding))} significant digits, too few to compare with its lp__ "
        "or to give gradients. Sample again with sig_figs=9, or leave out model= to use the draws alone."
    )


def check(
    stored: Array, computed: Array, noise: Array, rounding: float, spheres: Sequence[int], is_whole: bool
) -> None:
    """Refuse a model whose log density differs from the stored one by more than a constant and rounding.

    `noise` is what rounding the draws again does to it. `spheres` holds the length of each unit vector.
    """
    rows = np.isfinite(stored + computed + noise)
    if not rows.any():
        raise InputError(OTHER_MODEL.format(np.inf, 0))
    differences, own = (stored - computed)[rows], np.median(_half_unit(stored[rows], rounding_of(stored[rows])))
    typical = float(np.quantile(np.abs(noise[rows]), MOST))
    if typical > NOISIEST or own > COARSEST:
        raise too_few_digits(max(rounding, rounding_of(stored[rows])))
    allowed = 2 * own + MARGIN * typical + (LEAST if is_whole else UNKNOWN) + 1e-12 * np.abs(stored[rows]).max()
    if spheres:
        # Stan's lp__ holds −r² / 2 for the length of each, which is not stored and is evaluated at one.
        half_squares = len(spheres) / 2 - differences
        error = max(-np.quantile(half_squares, 0.01), half_squares.std() - np.sqrt(sum(spheres)))
    else:
        error = np.quantile(np.abs(differences - np.median(differences)), MOST)
    if error > allowed:
        raise InputError(OTHER_MODEL.format(error, allowed))
