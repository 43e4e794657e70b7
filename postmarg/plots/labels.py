"""Names that may hold LaTeX. Each function returns a text, and whether it does."""

from functools import lru_cache

from matplotlib.mathtext import MathTextParser


@lru_cache(maxsize=1024)
def _is_mathematics(text: str) -> bool:
    """Matplotlib knows the symbols and none of the macros, so what it can draw is also safe to put in a paper."""
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return (text.count("$") - text.count(r"\$")) % 2 == 0


def own_text(label: str, *titles: str) -> tuple[str, bool]:
    """Return the first of a run's own titles that can be drawn, or else the plain label."""
    texts = (title if "$" in title else f"${title}$" for title in titles if title.strip())
    return next(((text, True) for text in texts if _is_mathematics(text)), (label, False))


def users_text(text: object) -> tuple[str, bool]:
    """Return what the caller wrote, which is mathematics only between dollar signs."""
    return str(text), "$" in str(text) and _is_mathematics(str(text))
