"""The methods. A new one is a file that makes a `Method`, and an entry here."""

from postmarg.posterior.methods import conditional, kde, sensitivity, smooth, stein, surrogate
from postmarg.posterior.methods.base import Method

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        surrogate.AUTO,
        stein.STEIN,
        conditional.CONDITIONAL,
        surrogate.SURROGATE,
        smooth.SMOOTH,
        sensitivity.SENSITIVITY,
        kde.KDE,
    )
}
