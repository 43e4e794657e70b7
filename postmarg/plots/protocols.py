"""What a figure reads from a result. Results import their figures, so the figures cannot import the results.

Each protocol is a part of the class with the same name in `postmarg.posterior`, where its members are documented.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from postmarg.core.estimate import Estimate
from postmarg.core.support import Support
from postmarg.core.types import Array


class Marginal(Protocol):
    """The density of one scalar."""

    @property
    def label(self) -> str: ...

    @property
    def method(self) -> str: ...

    @property
    def title(self) -> str: ...

    @property
    def legend(self) -> str: ...

    @property
    def reliable(self) -> bool: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def cautions(self) -> tuple[str, ...]: ...

    @property
    def draws(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    @property
    def support(self) -> Support: ...

    @property
    def wraps_at(self) -> float | None: ...

    @property
    def period(self) -> float: ...

    @property
    def density(self) -> Any: ...

    def quietly(self, name: str, argument: Any = None) -> Estimate: ...

    def grid(self) -> Array: ...

    def limit(self, prob: float) -> Any: ...

    def histogram(self, edges: Array) -> Array: ...

    def kde(self, log: bool = False) -> "Marginal": ...


class Slopes(Protocol):
    """The slope of the log density, from the gradients and from the draws."""

    @property
    def u(self) -> Array: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def gradient_error(self) -> Array: ...

    @property
    def counts(self) -> Array: ...

    @property
    def counts_error(self) -> Array: ...


class BayesFactor(Protocol):
    """The evidence against a null. Its prior is a marginal, a number, or has a `logpdf`."""

    @property
    def label(self) -> str: ...

    @property
    def null(self) -> float | tuple[float, float]: ...

    @property
    def log_bf10(self) -> Estimate: ...

    @property
    def posterior(self) -> Marginal: ...

    @property
    def prior(self) -> Any: ...

    @property
    def cautions(self) -> tuple[str, ...]: ...


class Contour(Protocol):
    """The curves around one region, and around its band."""

    @property
    def prob(self) -> float: ...

    @property
    def outline(self) -> list[Array]: ...

    @property
    def band(self) -> list[Array]: ...

    @property
    def reliable(self) -> bool: ...


class Pair(Protocol):
    """The density of two scalars."""

    @property
    def marginals(self) -> tuple[Marginal, Marginal]: ...

    @property
    def reliable(self) -> bool: ...

    def contours(self, levels: Array, prob: float, logs: tuple[bool, bool]) -> Sequence[Contour]: ...


class Pairs(Protocol):
    """The pairs of one call."""

    @property
    def marginals(self) -> Mapping[str, Marginal]: ...

    @property
    def cautions(self) -> tuple[str, ...]: ...

    def __contains__(self, labels: object) -> bool: ...

    def __getitem__(self, labels: tuple[str, str]) -> Pair: ...
