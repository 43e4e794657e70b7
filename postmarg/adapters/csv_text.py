"""A CSV of numbers, as people and spreadsheets really save it."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from postmarg.adapters.frames import CHAIN, is_bookkeeping
from postmarg.core.errors import InputError, listing, warn
from postmarg.core.types import Array

DELIMITERS = ";\t|, "  # the comma comes late, since it may be a decimal mark
_WORDS = {"": "nan", "na": "nan", "n/a": "nan", "#n/a": "nan", "true": "1", "false": "0"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(path: Path) -> str:
    """Return a file's text, with its line ends made uniform."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the text is not in UTF-8 or UTF-16. Save it as CSV in UTF-8."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Pass a .nc, .zarr or CSV trace.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def parse(path: Path, text: str) -> pd.DataFrame:
    """Return the table in a text, skipping a title, comments and blank rows."""
    delimiter = _delimiter(text)
    rows = _rows(path, text, delimiter)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Give it a header, and then a row per draw.")
    if start == 0:
        raise InputError(f"{path} has no header. Add a first row with the name of each column.")
    (header_line, header), body = rows[start - 1], rows[start:]
    if start > 1 and len(header) > 1 and sum(map(bool, rows[start - 2][1])) == len(header):
        raise InputError(
            f"{path}: lines {rows[start - 2][0]} and {header_line} both look like a header. Keep the names only."
        )
    body = [(line, cells) for line, cells in body if cells != header]  # files joined end to end repeat it
    for line, cells in body:
        if len(cells) < len(header) - (not header[-1]) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} field(s), but the header on line {header_line} has {len(header)}. "
                "The file may be truncated, end in a note, or use commas as both separator and decimal mark."
            )
    lines = [line for line, _ in body]
    columns = [(name, [cells[i] for _, cells in body]) for i, name in enumerate(header) if name]
    remarks = [name for name, cells in columns if not is_bookkeeping(name) and _is_text(cells)]
    if remarks:
        warn(f"{path}: left out the column(s) of text {listing(map(repr, remarks))}.")
    columns = [(name, cells) for name, cells in columns if name not in remarks]
    numeric = [cells for name, cells in columns if not is_bookkeeping(name)]
    decimal_comma = any("," in cell for cells in numeric for cell in cells)
    if decimal_comma and all(
        re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", c) for cs in numeric for c in cs if "," in c
    ):
        raise InputError(f"{path}: its commas could mark thousands or decimals. Save it without thousands separators.")
    series = [
        pd.Series([cell or None for cell in cells] if name.casefold() in CHAIN else cells, name=name)
        if is_bookkeeping(name)
        else pd.Series(_numbers(path, name, cells, lines, decimal_comma), name=name)
        for name, cells in columns
    ]
    return pd.concat([_as_number_if_all_are(column) for column in series], axis=1)


def _is_text(cells: list[str]) -> bool:
    return any(cell.casefold() not in _WORDS for cell in cells) and not any(
        re.search(r"\d|inf|nan", c.lower()) for c in cells
    )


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


def _rows(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote.") from error
    return [(line, cells) for line, cells in rows if any(cells) and not re.match(r"#(?!N/A)|sep=", cells[0])]


def _cleaned(cell: str, decimal_comma: bool) -> str:
    cell = _WORDS.get(cell.casefold(), cell).replace("−", "-")
    return cell.replace(".", "?").replace(",", ".") if decimal_comma else cell


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?([\d.,]*\d[\d.,]*(e[-+−]?\d+)?|inf(inity)?|nan)", cell, re.IGNORECASE))


def _is_data(cells: list[str]) -> bool:
    """A row is data if it is all numbers, allowing for a label such as a chain's name."""
    numbers, words = sum(map(_is_number, cells)), sum(bool(cell) and not _is_number(cell) for cell in cells)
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
