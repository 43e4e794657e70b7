"""Tell what a file is from its first bytes, so that a format we do not read is named and not called damaged."""

import bz2
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import IO, Any

from postmarg.core.errors import InputError, first_line

HDF5, PARQUET = b"\x89HDF", b"PAR1"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSED |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
DECOMPRESSION_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError)

_AS_CSV = "Export the draws as CSV"
# A pattern for the first bytes, the format's name, and the way out.
_UNREAD = (
    (rb"CDF[\x01\x02\x05]", "netCDF-3, which has no groups", "Open it with xarray, and pass the Dataset"),
    (
        rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{])',
        "JSON",
        "Load it with arviz.from_json or pandas, and pass the result",
    ),
    (rb"PK\x03\x04", "a ZIP archive or a spreadsheet", f"Unpack it. {_AS_CSV} if it is a spreadsheet"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", _AS_CSV),
    (rb"(RD[XA]\d\n)?X\n\x00\x00", "R data", f"{_AS_CSV} with posterior::as_draws_df and write.csv"),
    (rb"ARROW1", "Feather", "Load it with pandas.read_feather, and pass the DataFrame"),
    (rb"MATLAB", "a MATLAB file", _AS_CSV),
    (rb"SQLite format", "an SQLite database", _AS_CSV),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Decompress it"),
)


def opened(path: Path) -> IO[bytes]:
    """Open a file for reading, decompressing it on the way if it is compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for mark, opener in _COMPRESSED.items() if start.startswith(mark)), open)(path, "rb")


def first_bytes(path: Path, count: int = 64) -> bytes:
    """Return the start of a file's content."""
    try:
        with opened(path) as file:
            return file.read(count)
    except DECOMPRESSION_ERRORS as error:
        raise damaged_archive(path, error) from error


def damaged_archive(path: Path, error: Exception) -> InputError:
    """Return the error for a compressed file that cannot be decompressed."""
    return InputError(f"{path} is truncated or damaged ({first_line(error)}). Compress or copy it again.")


def refuse_other_formats(path: Path) -> None:
    """Raise an error that names the format, if it is a known one that postmarg does not read."""
    start = first_bytes(path)
    for pattern, name, remedy in _UNREAD:
        if re.match(pattern, start):
            raise InputError(f"{path} is {name}, a format that postmarg does not read. {remedy}.")
    with path.open("rb") as file:
        if start.startswith((HDF5, PARQUET)) and file.read(4) != start[:4]:
            raise InputError(f"{path} is a compressed netCDF or Parquet file. Decompress it first.")
