"""The bytes and the text of a file, however it is compressed or encoded; and the name of a format we do not read."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import IO, Any

from postmarg.core.errors import InputError, first_line
from postmarg.posterior.inputs.validation import MOST_DRAWS

HDF5, PARQUET = b"\x89HDF", b"PAR1"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSED |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
DECOMPRESSION_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError)

LARGE, END = 2**23, 2**16  # bytes: of a file, and of the part that shows how it starts or ends
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_AS_CSV = "Export the draws as CSV"
# A pattern for the first bytes, the format's name, and the way out.
_UNREAD = (
    (rb"CDF[\x01\x02\x05]", "netCDF-3, which has no groups", "Open it with xarray, and pass the Dataset"),
    (
        rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{])',
        "JSON",
        "Load it with json.load, and pass the dict of draws, which ArviZ keeps under 'posterior'; or pass a table from "
        "pandas.read_json",
    ),
    (rb"PK\x03\x04", "a ZIP archive or a spreadsheet", f"Unpack it. {_AS_CSV} if it is a spreadsheet"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", _AS_CSV),
    (rb"(RD[XA]\d\n)?X\n\x00\x00", "R data", f"{_AS_CSV} with posterior::as_draws_df and write.csv"),
    (rb"(?i)#NEXUS", "NEXUS, which holds trees or sequences", "Pass the run's .log or .p files"),
    (rb"SIMPLE  =", "FITS", "Load it with astropy.table.Table.read, and pass its to_pandas()"),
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
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check its permissions, or copy it again.") from error


def encoding_of(path: Path) -> str:
    """Return the encoding that a file's first bytes show."""
    start = first_bytes(path)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return encoding


def utf8_of(path: Path, count: int = -1) -> bytes:
    """Return the content of a text file, or its start, in UTF-8 and with plain line ends."""
    data, encoding = first_bytes(path, count), encoding_of(path)
    data = data.removeprefix(codecs.BOM_UTF8) if encoding == "utf-8-sig" else data.decode(encoding, "replace").encode()
    # A crash can leave zeros at the end of a file, and DOS its own mark.
    return (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data).rstrip(b"\0\x1a")


def plain_end(path: Path) -> bytes:
    """Return the last lines of a large file that pandas can open itself, which is faster; or else nothing.

    Such a file is plain UTF-8, ends its last line, and is too small to pass the limit on draws.
    """
    with path.open("rb") as file:
        start, size = file.read(END), path.stat().st_size
        file.seek(max(size - END, 0))
        end = file.read(END)
    is_plain = size > LARGE and start == utf8_of(path, END) and end.endswith(b"\n")
    return end if is_plain and size / END * end.count(b"\n") < MOST_DRAWS / 2 else b""


def text_of(path: Path) -> str:
    """Return the text of a file that describes a run."""
    return utf8_of(path).decode(errors="replace")


def start_of(path: Path, count: int = 2**14) -> str:
    """Return the start of a file as text, to tell its format by. A path that is no file has none."""
    return utf8_of(path, count).decode(errors="replace") if path.is_file() else ""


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
