"""Names as LaTeX and as Markdown. They come from the user's files, so nothing in them may act as markup."""

import re
import unicodedata
from collections.abc import Callable

_SPECIAL = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
}
_NO_COMMAND = "ΑΒΕΖΗΙΚΜΝΟΡΤΧο"  # Greek letters that LaTeX leaves to their Latin twins
_TWINS = "ABEZHIKMNOPTXo"


def _character(character: str) -> str:
    """pdfLaTeX has no Greek letters outside mathematics."""
    if character in _NO_COMMAND:
        return _TWINS[_NO_COMMAND.index(character)]
    if found := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = found[2].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{name if found[1] == 'SMALL' else name.capitalize()}}}"
    return _SPECIAL.get(character, character)


def as_latex(text: str) -> str:
    """Escape plain text. A first [ or * would join the line break before it."""
    escaped = "".join(map(_character, " ".join(text.split())))
    return f"{{}}{escaped}" if escaped.startswith(("[", "*")) else escaped


def as_markdown(text: str) -> str:
    """Escape plain text, for a cell of a table. Brackets are markup only before a parenthesis or another bracket."""
    escaped = re.sub(r"([\\`*_|$~]|(?<=\])[(\[])", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def with_formulas(text: str, escape: Callable[[str], str]) -> str:
    """Escape what lies outside pairs of dollar signs. Within them, escape only what would end a cell or a line."""
    parts = re.split(r"(?<!\\)\$", " ".join(text.split()))
    # A dot at each end keeps the spaces, and shows that the text does not start a line.
    parts[::2] = (escape(f"{'.' * bool(k)}{part}.")[bool(k) : -1] for k, part in enumerate(parts[::2]))
    parts[1::2] = (
        re.sub(r"(?<!\\)([%&#])", r"\\\1", part.strip()).replace("\\|", r"\Vert ").replace("|", r"\vert ").strip()
        for part in parts[1::2]
    )
    return "$".join(parts).strip()
