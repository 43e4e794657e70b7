"""A sampler's text file: rows of numbers under any header, as it was written or as people save it again."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from postmarg.adapters.files.content import plain_end, utf8_of
from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.posterior.inputs.validation import check_count

HEAD = 2**18  # bytes
SAMPLED_LINES = 200  # at the end of a file, that show how its last column is written
_NUMBER = rb"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+|[-+]\d{3})?|inf(?:inity)?|nan)"
_DATA = re.compile(rb'(?im)^[ \t"]*' + _NUMBER + rb'"?(?:[ \t;,]|$)')
_DIGITS = bytes.maketrans(b"123456789+", b"000000000-")

CUT = "The last line of {} is unfinished, as when a sampler is still writing or was stopped. It was left out."


@dataclass(frozen=True, eq=False)
class Numbers:
    """The rows of a file.

    Attributes
    ----------
    heading : list of list of str
        The cells of each line above the rows that is no comment.
    comments : list of (int, str)
        The number of rows above each comment, and its text.
    """

    path: Path
    values: Array
    heading: list[list[str]]
    comments: list[tuple[int, str]]
    caution: str = ""

    @property
    def header(self) -> list[str]:
        """The names of the columns: the last line of the heading, or else the first comment."""
        cells = self.heading[-1] if self.heading else _cells(self.comments[0][1]) if self.comments else []
        return [cell.strip('"') for cell in cells if cell.strip('"')]


def number(text: str) -> float:
    """Return a number that may have a decimal comma, or an exponent as Fortran writes it."""
    text = text.strip('"').replace(",", ".").replace("−", "-")
    return float(re.sub(r"(?i)(?<=[\d.])(?:d|(?=[-+]\d{3}$))", "e", text))


def is_cut(end: bytes, only_if_fixed: bool) -> bool:
    """Say whether the end of a file, which has no line end, stops inside a row.

    Editors drop the last line end too. So the row stays if it has all its cells, and its last is written as another in
    that column is, digit for digit; or with `only_if_fixed`, as all the others are.
    """
    *lines, last = end.splitlines()[-SAMPLED_LINES:]
    if not re.search(rb"\d", last) or last.lstrip(b' "').startswith(b"#"):
        return last.strip() == b"-"

    def shape(line: bytes) -> tuple[int, bytes]:
        separators = rb"[;\t]" if re.search(rb";|\t\S", line) else rb"\s+" if b" " in line.strip() else rb","
        cells = re.split(separators, line.strip(b" "))
        return len(cells), cells[-1].strip().lstrip(b"-").translate(_DIGITS)

    usual, own = {shape(line) for line in lines[1:] if re.search(rb"\d", line) and b"#" not in line[:2]}, shape(last)
    if usual and not re.search(rb"0", b"".join(text for _, text in usual)):  # a column of words
        return own[0] < min(count for count, _ in usual)
    return bool(usual) and (own not in usual or (only_if_fixed and len(usual) > 1))


def read_numbers(path: Path) -> Numbers:
    """Read a file whose cells are separated by blanks, semicolons or commas."""
    if large := _read_in_place(path):
        return large
    data, caution = utf8_of(path), ""
    first = _DATA.search(data)
    if first and not data.endswith(b"\n"):
        end = data[max(len(data) - 2**17, first.start()) :]
        if b"\n" not in end or is_cut(end, only_if_fixed=True):
            data, caution = data[: data.rfind(b"\n") + 1], CUT.format(path.name)
    start = min(first.start(), len(data)) if first else len(data)
    (heading, comments), rows, at = _above(data[:start]), 0, start
    while (mark := data.find(b"#", at)) >= 0:
        rows, at = rows + data.count(b"\n", at, mark), data.find(b"\n", mark) + 1 or len(data)
        comments.append((rows, _comment(data[mark:at].decode(errors="replace").strip())))
    if start == len(data):
        return Numbers(path, np.empty((0, 0)), heading, comments, caution)
    check_count(rows + data.count(b"\n", at), str(path))
    separator, file = _separator(data, start), io.BytesIO(data)
    file.seek(start)
    values = _by_pandas(file, data, start, comment="#")
    return Numbers(
        path, _line_by_line(path, data, start, separator) if values is None else values, heading, comments, caution
    )


def _read_in_place(path: Path) -> Numbers | None:
    """Read a large, regular file whose comments are all above or below its rows, without holding its text."""
    size, end = path.stat().st_size, plain_end(path)
    if not (first := _DATA.search(data := utf8_of(path, HEAD)) if end else None) or b"#" in data[first.start() :]:
        return None
    footer = list(takewhile(lambda line: line.startswith("#"), end.decode(errors="replace").splitlines()[::-1]))
    options = {"skiprows": data.count(b"\n", 0, first.start()), "quoting": csv.QUOTE_NONE, "compression": None}
    values = _by_pandas(path, data, first.start(), comment="#" if footer else None, **options)
    if values is None or path.stat().st_size != size:  # a sampler is writing to it
        return None
    heading, comments = _above(data[: first.start()])
    return Numbers(path, values, heading, comments + [(len(values), _comment(line)) for line in footer[::-1]])


def _above(data: bytes) -> tuple[list[list[str]], list[tuple[int, str]]]:
    """Return the heading and the comments in the text above the rows."""
    lines = [line.strip(" ") for line in data.decode(errors="replace").splitlines() if line.strip(" \t;,")]
    heading = [_cells(line) for line in lines if not line.lstrip('"').startswith(("#", "[", "sep="))]
    return heading, [(0, _comment(line)) for line in lines if line.lstrip('"').startswith("#")]


def _comment(line: str) -> str:
    return line.removeprefix('"').removeprefix("#").strip().rstrip('";,')


def _cells(line: str) -> list[str]:
    separator = next(
        (mark for mark in ";\t" if mark in line.strip("\t")), "," if re.search(r",\S|^,|, .*, ", line) else ""
    )
    if separator == "," and " " in line and not line.startswith((",", "labels")) and "[" in line:
        separator = ""  # as in x[1,2] y
    return (
        [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        if separator
        else line.split()
    )


def _first_row(data: bytes, start: int) -> bytes:
    return data[start : data.find(b"\n", start) + 1 or None].partition(b"#")[0].rstrip()


def _separator(data: bytes, start: int) -> str:
    # Commas between cells stand where there are no blanks, or are followed by one.
    line = _first_row(data, start).strip()
    return ";" if b";" in line else "," if b"," in line and not re.search(rb"[^,\s]\s+\S", line) else " "


def _by_pandas(source: Any, data: bytes, start: int, **options: Any) -> Array | None:
    """Read rows that are all like the one at `start`, or return None."""
    line, separator = _first_row(data, start), _separator(data, start)
    if separator == " ":  # one mark alone is read faster than any run of blanks
        is_tabbed = b" " not in line and data[start + len(line) : start + len(line) + 1] == b"\n"
        separator = "\t" if is_tabbed else r"\s+"
    decimal = "," if separator != "," and b"," in line else "."
    try:
        values = pd.read_csv(source, sep=separator, decimal=decimal, header=None, dtype=float, **options).to_numpy()
    except ValueError:
        return None
    return None if np.isnan(values[:, -1]).any() else values  # a short row ends in NaN


def _line_by_line(path: Path, data: bytes, start: int, separator: str) -> Array:
    """Read what pandas does not, or name the line at fault."""
    rows: list[list[float]] = []
    above = {line.strip() for line in data[:start].decode(errors="replace").splitlines()}
    for index, line in enumerate(data[start:].decode(errors="replace").splitlines(), data.count(b"\n", 0, start) + 1):
        text = line.partition("#")[0].strip(' \t;,"\ufeff')
        if not text or line.strip() in above:  # a resumed run repeats its header
            continue
        if separator == ",":
            cells = next(csv.reader([line.strip()], skipinitialspace=True))
            cells = cells[: len(rows[0]) if rows else len(cells) - (not cells[-1])]
        else:
            cells = text.split(separator.strip() or None)
        row = []
        for cell in cells:
            try:
                row.append(np.nan if cell.strip() in ("", "NA") else number(cell.strip()))
            except ValueError:
                raise InputError(
                    f"{path}, line {index}: {cell[:40]!r} is not a number. Mend or delete that line."
                ) from None
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {index}: {len(row)} field(s), where the rows before it have {len(rows[0])}. A run that "
                "was stopped and resumed can leave such a line: delete it. Or commas mark both cells and decimals."
            )
        rows.append(row)
    return np.array(rows)
