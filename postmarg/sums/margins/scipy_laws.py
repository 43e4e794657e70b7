"""Recognise a SciPy distribution, frozen or new-style."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from postmarg.core.errors import InputError
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.families import SCORES, closed_form
from postmarg.sums.margins.general import Functions, General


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
    generator = law.dist
    names = [name.strip() for name in (generator.shapes or "").split(",") if name.strip()]
    given = {"loc": 0, "scale": 1} | dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    if any(np.ndim(value) for value in given.values()):
        return None
    return generator.name, tuple(float(given[name]) for name in names), float(given["loc"]), float(given["scale"])


def checked_support(law: Any, what: str) -> Support:
    """Return the support of a single, valid SciPy law."""
    if not (hasattr(law, "support") and hasattr(law, "cdf") and (hasattr(law, "ppf") or hasattr(law, "icdf"))):
        raise InputError(f"{what} must be a SciPy distribution such as stats.lognorm(1), but got {law!r}.")
    lower, upper = law.support()
    if np.ndim(lower) or np.ndim(upper):
        raise InputError(f"{what} has array parameters. Pass one distribution for each term.")
    if not lower <= upper:
        raise InputError(f"{what} has invalid parameters: SciPy gives it no support. Check their ranges.")
    return Support(float(lower), float(upper))


def as_margin(law: Any, what: str) -> Margin:
    """Return the margin of a continuous SciPy law. `what` names it in errors."""
    law = frozen(law)
    support = checked_support(law, what)
    if is_discrete(law):
        raise InputError(
            f"{what} is discrete, and the terms of a Sum must be continuous. For integer claims, use sums.Compound."
        )
    known = family(law)
    if known and (margin := closed_form(*known)):
        return margin
    score = _Score(*known) if known and known[0] in SCORES else None
    if hasattr(law, "icdf"):
        functions = Functions(law.cdf, law.ccdf, law.icdf, law.iccdf, law.logpdf, law.mean)
    else:
        functions = Functions(law.cdf, law.sf, law.ppf, law.isf, law.logpdf, law.mean, score)
    return General(
        known[0] if known else type(getattr(law, "dist", law)).__name__, known or id(law), support, functions
    )


@dataclass(frozen=True)
class _Score:
    name: str
    shapes: tuple[float, ...]
    loc: float
    scale: float

    def __call__(self, x: Array) -> Array:
        return SCORES[self.name]((x - self.loc) / self.scale, *self.shapes) / self.scale
