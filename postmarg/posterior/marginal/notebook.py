"""How results show themselves in a notebook. Every text is escaped, since names come from the user's files."""

import html
from collections.abc import Iterable, Mapping, Sequence

from postmarg.core.errors import listing

MOST_ROWS = 30  # that are worked out merely because a result was the last line of a cell


def remarks(notes: Mapping[str, Sequence[str]], flagged: Iterable[str] = ()) -> str:
    """Return a list with each distinct note once, after the labels that it concerns. Flagged labels come first."""
    labels: dict[str, list[str]] = {}
    flagged = dict.fromkeys(flagged)
    for label in sorted(notes, key=lambda label: label not in flagged):
        for note in notes[label]:
            labels.setdefault(note, []).append(f"{label} (unreliable)" if label in flagged else label)
    items = (f"<li><b>{html.escape(listing(own))}</b>: {html.escape(note)}</li>" for note, own in labels.items())
    return f"<ul>{''.join(items)}</ul>" if labels else ""


def facts(label: str, rows: Mapping[str, object], reliable: bool, notes: Sequence[str], cautions: Sequence[str]) -> str:
    """Return a table with a row for each fact about one quantity, and its notes and cautions below."""
    cells = "".join(f"<tr><th>{name}</th><td>{html.escape(str(value))}</td></tr>" for name, value in rows.items())
    below = [*([] if reliable else ["Unreliable."]), *notes, *(f"Caution: {own}" for own in cautions)]
    return whole(f"<table><caption>{html.escape(label)}</caption>{cells}</table>", paragraphs(below))


def paragraphs(texts: Iterable[str]) -> str:
    """Return a paragraph for each text."""
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)


def whole(*parts: str) -> str:
    """Join some HTML. A $ in a name is not mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
