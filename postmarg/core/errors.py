"""The errors and the warning that postmarg raises."""

import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_FILTERS = threading.RLock()


class InputError(ValueError):
    """Input that postmarg cannot use. The message names the cause and the remedy."""


class UnknownNameError(InputError, KeyError):
    """A variable, label or coordinate that does not exist. `name` is that, where it is known."""

    name: object = None

    def __str__(self) -> str:
        # KeyError would put the whole message in quotes.
        return str(self.args[0])


class PostmargWarning(UserWarning):
    """A result that is unreliable, or less accurate than it could be."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside postmarg."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "postmarg":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PostmargWarning, stacklevel=level)


@contextmanager
def own_filters() -> Iterator[None]:
    """Restore the warning filters afterwards. They are global, so threads that overlap would leave them changed."""
    with _FILTERS, warnings.catch_warnings():
        yield


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def unknown_name(name: object, known: Iterable[object], kind: str, most: int = 12) -> UnknownNameError:
    """Build the error for a name that is not among `known`, with the nearest match."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    close = [folded[match] for match in difflib.get_close_matches(str(name).casefold(), folded, n=1)]
    hint = f" Did you mean {close[0]!r}?" if close else ""
    kind, _, where = kind.partition(", ")
    place = f", {where.rstrip(',')}" if where else ""
    error = UnknownNameError(f"There is no {kind} {name!r}{place}.{hint} Choose from: {listing(choices, most)}.")
    error.name = name
    return error


def first_line(error: BaseException) -> str:
    """Return the gist of another library's error."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
