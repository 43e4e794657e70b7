"""One `method=` of a `Sum` or of a `Compound`, whether it simulates or not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from postmarg.core.errors import InputError, listing, unknown_name
from postmarg.sums.requests.deterministic import Solver
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Request

Subject = TypeVar("Subject")  # a fixed sum's `Model`, or a compound sum's `Portfolio`
MOST_LISTED = 30


@dataclass(frozen=True)
class Method(Generic[Subject]):
    """A way to answer requests about a sum.

    Attributes
    ----------
    obstacle : callable
        Says why it does not apply or would take too long, or returns an empty string.
    run : callable
        Answers a request.
    solver : callable, optional
        For a deterministic method, makes it ready for many calls, such as those of a quantile.
    """

    name: str
    obstacle: Callable[[Subject, Request, Options], str]
    run: Callable[[Subject, Request, Options], Results]
    solver: Callable[[Subject, Options], Solver] | None = None


def deterministic(
    name: str, obstacle: Callable[[Subject, Request, Options], str], solver: Callable[[Subject, Options], Solver]
) -> Method[Subject]:
    """Return the method of a solver."""
    return Method(name, obstacle, lambda subject, request, options: solver(subject, options).answer(request), solver)


def named(
    methods: Mapping[str, Method[Subject]], subject: Subject, request: Request, options: Options
) -> Method[Subject]:
    """Return the method that was asked for. Refuse one that does not exist or apply, saying why and which do."""
    if options.method not in methods:
        raise unknown_name(options.method, ["auto", *methods], "method", most=MOST_LISTED)
    if reason := methods[options.method].obstacle(subject, request, options):
        names = [name for name, method in methods.items() if not method.obstacle(subject, request, options)]
        others = f"These do: {listing([*names, 'auto'], MOST_LISTED)}." if names else "No method does."
        raise InputError(f"method={options.method!r} does not apply here: {reason}. {others}")
    return methods[options.method]
