"""Recognise a SciPy distribution, frozen or new-style."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from postmarg.core.errors import InputError
from postmarg.core.support import Support
from postmarg.core.types import Array


def frozen(law: Any) -> Any:
    """Freeze a classic distribution that needs no parameters, such as `stats.expon`."""
    if not isinstance(law, stats.rv_continuous | stats.rv_discrete):
        return law
    if law.numargs:
        raise InputError(f"stats.{law.name} lacks its parameters ({law.shapes}). Write stats.{law.name}(...).")
    return law()


def is_discrete(law: Any) -> bool:
    """Say whether a frozen or new-style law is discrete."""
    new_style = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return new_style or isinstance(getattr(law, "dist", None), stats.rv_discrete)


def family(law: Any) -> tuple[str, tuple[float, ...], float, float] | None:
    """Return the name, shapes, loc and scale of one of SciPy's own families."""
    if type(law).__name__ == "Binomial" and np.ndim(law.mean()) == 0:
        return "binom", (float(law.n), float(law.p)), 0.0, 1.0
    if type(law) is stats.Normal or type(law).__name__ == "StandardNormal":
        return "norm", (), float(law.mu), float(law.sigma)
    # A user's subclass may carry a family's name, and a different law.
    own = getattr(stats, str(getattr(getattr(law, "dist", None), "name", "")), None)
    if own is None or type(own) is not type(law.dist):
        return None
    if has_array_parameters(law):
        return None
    shapes, loc, scale = loc_and_scale(law)
    return law.dist.name, tuple(map(float, shapes)), loc, scale


def has_array_parameters(law: Any) -> bool:
    """Say whether a frozen law stands for many, as `stats.bernoulli(probabilities)` does."""
    values = (*law.args, *law.kwds.values()) if hasattr(law, "dist") else ()
    return not all(isinstance(value, float | int) or not np.ndim(value) for value in values)


def members(law: Any, what: str) -> list[Any]:
    """Return a law for each entry of a frozen law's array parameters. A copy is 100 times cheaper than freezing."""
    try:
        columns = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in (*law.args, *law.kwds.values())))
    except (TypeError, ValueError) as error:
        raise InputError(f"The parameters of {what} must be numbers, or arrays of numbers of one length.") from error
    if columns[0].ndim != 1:
        raise InputError(f"The parameters of {what} have shape {columns[0].shape}. Pass one entry for each term.")
    count = len(law.args)
    return [
        with_parameters(law, row[:count], dict(zip(law.kwds, row[count:], strict=True)))
        for row in zip(*(column.tolist() for column in columns), strict=True)
    ]


def with_parameters(law: Any, args: Sequence[Any], kwds: Mapping[str, Any]) -> Any:
    """Return the same frozen family with other parameters."""
    other = copy.copy(law)
    other.args, other.kwds = tuple(args), dict(kwds)
    return other


def unshifted(law: Any) -> tuple[Any, float]:
    """Return a discrete law without its loc, and the loc. With a fractional one, SciPy's pmf and sampler both fail."""
    if not isinstance(getattr(law, "dist", None), stats.rv_discrete) or has_array_parameters(law):
        return law, 0.0
    shapes, loc, _ = loc_and_scale(law)
    return (with_parameters(law, shapes, {}), loc) if loc else (law, 0.0)


def checked_support(law: Any, what: str) -> Support:
    """Return the support of a single, valid SciPy law."""
    if not (hasattr(law, "support") and hasattr(law, "cdf") and (hasattr(law, "ppf") or hasattr(law, "icdf"))):
        raise InputError(f"{what} must be a SciPy distribution such as stats.lognorm(1), but got {law!r}.")
    lower, upper = law.support()
    if np.ndim(lower) or np.ndim(upper):
        raise InputError(
            f"{what} has array parameters, but must be one distribution. For several terms, make a list with an entry "
            "for each, as in [sums.Layer(stats.expon(scale=s)) for s in scales]."
        )
    if not lower <= upper:
        raise InputError(f"{what} has invalid parameters: SciPy gives it no support. Check their ranges.")
    return Support(float(lower), float(upper))


def is_new_style(law: Any) -> bool:
    """Say whether a law is one of SciPy's random variables, such as `stats.Normal()`, and not a frozen one."""
    return hasattr(law, "icdf")


def overrides(law: Any, *methods: str) -> bool:
    """Say whether a frozen law defines any of these methods itself. SciPy's stand-ins are slow and rough."""
    return any(getattr(type(law.dist), name) is not getattr(stats.rv_continuous, name) for name in methods)


def loc_and_scale(law: Any) -> tuple[tuple[Any, ...], float, float]:
    """Return the shapes, the loc and the scale of a frozen law."""
    names = [name.strip() for name in (law.dist.shapes or "").split(",") if name.strip()]
    given = {"loc": 0, "scale": 1} | dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    return tuple(given[name] for name in names), float(given["loc"]), float(given["scale"])


def scipy_draws(law: Any, rng: np.random.Generator, size: int) -> Array:
    """Draw from any kind of law through SciPy or NumPy alone."""
    if isinstance(law, Mapping | Sequence | np.ndarray):
        table = law if isinstance(law, Mapping) else dict(enumerate(law))
        probabilities = np.array(list(table.values()), dtype=float)
        return rng.choice(np.array(list(table), dtype=float), size, p=probabilities / probabilities.sum())
    law, loc = unshifted(frozen(law))
    if hasattr(getattr(law, "dist", None), "xk"):  # SciPy's sampler would cut such values to whole numbers
        return loc + rng.choice(law.dist.xk.astype(float), size, p=law.dist.pk / law.dist.pk.sum())
    draws = law.sample(size, rng=rng) if is_new_style(law) else law.rvs(size, random_state=rng)
    return loc + np.asarray(draws, dtype=float)
