"""A CSV of numbers, as people and spreadsheets really save it."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from postmarg.adapters.files import content
from postmarg.adapters.files.numbers import CUT, is_cut
from postmarg.adapters.tables.columns import is_bookkeeping
from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.posterior.inputs.validation import check_count

Row: TypeAlias = tuple[int, list[str]]  # the line number and the cells

SMALL = 2**18  # characters, up to which the careful reader takes no time
HEAD_LINES = 30  # enough to show the layout
DELIMITERS = ";\t|, "  # the comma comes late, since it may be a decimal mark
_WORDS = {"": "nan", "na": "nan", "n/a": "nan", "#n/a": "nan", "true": "1", "false": "0"}


NO_HEADER = (
    "{} has no header. If it is a GetDist, CosmoMC or PolyChord chain, whose rows start with a weight and a log "
    "density, put {} beside it, with a line for each parameter's name. Otherwise add a row that names each column."
)


@contextmanager
def reading(path: Path) -> Iterator[IO[str]]:
    """Open a file as text with uniform line ends, turning a failure to decode it into a message."""
    try:
        with io.TextIOWrapper(content.opened(path), content.encoding_of(path)) as file:
            yield file
    except content.DECOMPRESSION_ERRORS as error:
        raise content.damaged_archive(path, error) from error
    except UnicodeDecodeError as error:
        with io.TextIOWrapper(content.opened(path), content.encoding_of(path), errors="replace") as file:
            line = next((number for number, text in enumerate(file, 1) if "\ufffd" in text), 1)
        raise InputError(
            f"{path}, line {line}: the text is not in UTF-8 or UTF-16. Save it as CSV in UTF-8."
        ) from error


def head(path: Path) -> str:
    """Return the first lines of a file, or all of a small one."""
    if b"\0" in content.first_bytes(path, 1024)[2:] and content.encoding_of(path) == "utf-8-sig":
        raise InputError(f"{path} is not a text file, nor another format that postmarg reads: .nc, .zarr or Parquet.")
    with reading(path) as file:
        return file.read(SMALL) + "".join(islice(file, HEAD_LINES))


def read(path: Path) -> pd.DataFrame:
    """Return the table in a file. pandas reads a large one; `parse` has the last word on anything irregular."""
    start = head(path)
    if content.plain_end(path):
        size, frame = path.stat().st_size, _read_regular(path, start, None)
        if frame is not None and path.stat().st_size == size:  # or else a sampler is writing to it
            return frame
    text = start.encode() if len(start) <= SMALL else content.utf8_of(path)
    text, cautions = text.rstrip(b"\x1a"), []
    if text.count(b"\n", 0, 2**20) > 1 and not text.endswith(b"\n") and is_cut(text[-(2**17) :], only_if_fixed=False):
        text, cautions = text[: text.rfind(b"\n") + 1], [CUT.format(path.name)]
    frame = _read_regular(path, start, text) if len(start) > SMALL else None
    if frame is None:
        with reading(path) as file:
            whole = file.read().rstrip("\x1a")
        frame = parse(path, whole[: whole.rfind("\n") + 1] if cautions else whole)
    frame.attrs["cautions"] = cautions
    return frame


def _read_regular(path: Path, start: str, text: bytes | None) -> pd.DataFrame | None:
    """Read a large file in the layout of its first lines, or return None if the rest does not keep to it."""
    lines = start.splitlines(keepends=True)
    first = next((i for i, line in enumerate(lines) if not line.startswith("#")), 0)
    start = "".join(lines[: first + HEAD_LINES])
    delimiter = _delimiter(start)
    _, header, body = _header_and_body(path, _rows(path, start, delimiter))
    sample = parse(path, start)
    numeric = [name for name, dtype in sample.dtypes.items() if pd.api.types.is_numeric_dtype(dtype)]
    # A long table has many rows for each draw, but none that is this long would fit in memory.
    check_count(text.count(b"\n") - body[0][0] + 1 if text else 0, str(path))
    source = io.BytesIO(text) if text else path
    options: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "decimal": "," if delimiter != "," and any("," in cell for _, cells in body for cell in cells) else ".",
        "skipinitialspace": f"{delimiter} " in start,
        "dtype": {j: float if name in numeric else str for j, name in enumerate(header)},
    }
    try:
        frame = pd.read_csv(source, header=None, skiprows=body[0][0] - 1, compression=None, **options)
    except ValueError:
        return None
    if frame.shape[1] != len(header) or frame.iloc[:, -1].isna().any():  # a short row ends in NaN
        return None
    return frame.set_axis(header, axis=1).drop(columns="", errors="ignore")


def _header_and_body(path: Path, rows: list[Row]) -> tuple[int, list[str], list[Row]]:
    """Return the header's line and names, and the rows of data."""
    comments = [(line, cells) for line, cells in rows if _is_comment(cells)]
    rows = [(line, cells) for line, cells in rows if not _is_comment(cells)]
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Give it a header, and then a row per draw.")
    if start == 0:
        # NumPy and Cobaya write the header as a comment.
        for line, cells in comments[::-1]:
            names = [cells[0].lstrip("# "), *cells[1:]]
            names = names[not names[0] and len(names) > len(rows[0][1]) :]
            if line < rows[0][0] and len(names) == len(rows[0][1]) and not _is_data(names):
                return line, names, rows
        raise InputError(NO_HEADER.format(path, Path(re.sub(r"[._]\d+$", "", path.stem) + ".paramnames")))
    (header_line, header), body = rows[start - 1], rows[start:]
    if start > 1 and len(header) > 1 and sum(map(bool, rows[start - 2][1])) == len(header):
        raise InputError(
            f"{path}: lines {rows[start - 2][0]} and {header_line} both look like a header. Keep the names only."
        )
    body = [(line, cells) for line, cells in body if cells != header]  # files joined end to end repeat it
    # R's write.table gives the row names no heading. They are all different, and have no decimals.
    row_names = {cells[0] for _, cells in body if len(cells) == len(header) + 1 and not re.search(r"^-|\.", cells[0])}
    return header_line, ["", *header] if len(row_names) == len(body) > 1 else header, body


def _is_comment(cells: list[str]) -> bool:
    return bool(re.match(r"#(?!N/A)", cells[0]))


def parse(path: Path, text: str) -> pd.DataFrame:
    """Return the table in a text, skipping a title, comments and blank rows."""
    header_line, header, body = _header_and_body(path, _rows(path, text, _delimiter(text)))
    for line, cells in body:
        if len(cells) < len(header) - (not header[-1]) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} field(s), but the header on line {header_line} has {len(header)}. "
                "The file may be truncated, end in a note, or use commas as both separator and decimal mark."
            )
    named = [index for index, name in enumerate(header) if name]
    if unnamed := [
        i for i in range(min(named, default=0), len(header)) if not header[i] and any(body[0][1][i : i + 1])
    ]:
        raise InputError(
            f"{path}: column {unnamed[0] + 1} has values, but no name on line {header_line}. Put the names on the line "
            "just above the numbers, and remove any title."
        )
    lines = [line for line, _ in body]
    columns = [(name, [cells[i] for _, cells in body]) for i, name in enumerate(header) if name]
    as_text = {name for name, cells in columns if is_bookkeeping(name) or _is_text(cells)}
    numeric = [cells for name, cells in columns if name not in as_text]
    decimal_comma = any("," in cell for cells in numeric for cell in cells)
    if decimal_comma and all(
        re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", c) for cs in numeric for c in cs if "," in c
    ):
        raise InputError(f"{path}: its commas could mark thousands or decimals. Save it without thousands separators.")
    series = [
        pd.Series([cell or None for cell in cells], name=name)
        if name in as_text
        else pd.Series(_numbers(path, name, cells, lines, decimal_comma), name=name)
        for name, cells in columns
    ]
    return pd.concat([_as_number_if_all_are(column) for column in series], axis=1)


def _is_text(cells: list[str]) -> bool:
    """Say whether a column holds remarks, or labels such as theta[1]: words, and nothing that starts like a number."""
    words = {cell for cell in cells if cell.casefold() not in _WORDS}
    return bool(words) and not any(_is_number(cell) or re.match(r"[-+−(\'$€£]*\s?[\d.,]*\d", cell) for cell in words)


def _as_number_if_all_are(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.isna().sum() == column.isna().sum() else column


def _delimiter(text: str) -> str:
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    # The last lines are data, where a title's punctuation cannot mislead.
    lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in text[-200_000:].splitlines()[-12:]]
    lines = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    found = next((mark for mark in DELIMITERS if 2 * sum(mark in line for line in lines) > len(lines)), ";")
    # One column of decimal commas has none in its header.
    first = next((line for line in text[:200_000].splitlines()[::-1] if re.search(r"[A-DF-Za-df-z]", line)), ",")
    return ";" if found == "," and "," not in first and all(line.count(",") <= 1 for line in lines) else found


def _rows(path: Path, text: str, delimiter: str) -> list[Row]:
    text = re.sub(r" +$", "", text, flags=re.MULTILINE) if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error
    return [(line, cells) for line, cells in rows if any(cells) and not re.match(r"sep=", cells[0])]


def _cleaned(cell: str, decimal_comma: bool) -> str:
    cell = _WORDS.get(cell.casefold(), cell).replace("−", "-")
    return cell.replace(".", "?").replace(",", ".") if decimal_comma else cell


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?([\d.,]*\d[\d.,]*(e[-+−]?\d+)?|inf(inity)?|nan)", cell, re.IGNORECASE))


def _is_data(cells: list[str]) -> bool:
    """A row is data if it is all numbers, allowing for a label such as a chain's name."""
    numbers = sum(map(_is_number, cells))
    words = sum(cell.casefold() not in _WORDS and not _is_number(cell) for cell in cells)
    return numbers > 0 and numbers >= words


def _numbers(path: Path, name: str, cells: list[str], lines: list[int], decimal_comma: bool) -> Array:
    cleaned = [_cleaned(cell, decimal_comma) for cell in cells]
    try:
        if not any("_" in cell for cell in cleaned):  # Python would read 1_000
            return np.array(cleaned, dtype=float)
    except ValueError:
        pass
    row = next(i for i, cell in enumerate(cleaned) if not _is_number(cell) or cell.count(".") > 1)
    hint = (
        "Use one decimal mark, and no thousands separators."
        if _is_number(cells[row])
        else "Correct it, or drop the column."
    )
    raise InputError(f"{path}, line {lines[row]}: {cells[row]!r} in column {name!r} is not a number. {hint}")
