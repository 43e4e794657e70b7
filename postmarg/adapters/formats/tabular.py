"""Tables of draws with a header: CSV and Parquet."""

import importlib.util
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from postmarg.adapters.files import content, csv_text
from postmarg.adapters.formats import anesthetic
from postmarg.adapters.tables import frames
from postmarg.adapters.tables.columns import CHAIN
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError, first_line
from postmarg.posterior.inputs.validation import check_count


def root_of(path: Path) -> Path | None:
    """Return any file: what is nothing else is tried as a table."""
    return path if path.is_file() else None


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read a file for each chain, or one for all."""
    paths = given or [root]
    tables = [
        (p, _read_parquet(p) if content.first_bytes(p, 4) == content.PARQUET else csv_text.read(p)) for p in paths
    ]
    if len(tables) == 1 and anesthetic.owns(tables[0][1]):
        return anesthetic.from_frame(tables[0][1])
    cautions = tuple(caution for _, frame in tables for caution in frame.attrs.get("cautions", ()))
    return replace(
        frames.from_frame(_joined(tables), str(paths[0]), drop_text=True), format="a table", cautions=cautions
    )


def _read_parquet(path: Path) -> pd.DataFrame:
    if importlib.util.find_spec("pyarrow") is None:
        raise InputError(f"Reading {path} needs the pyarrow package. Install it with: pip install pyarrow")
    import pyarrow.parquet

    try:
        check_count(pyarrow.parquet.read_metadata(path).num_rows, str(path))
        frame = pd.read_parquet(path)
    except (pyarrow.ArrowInvalid, OSError) as error:
        raise InputError(f"{path} is truncated or damaged ({first_line(error)}). Copy it again.") from error
    return frame.reset_index() if any(frame.index.names) and not anesthetic.owns(frame) else frame


def _joined(tables: list[tuple[Path, pd.DataFrame]]) -> pd.DataFrame:
    """Stack several files, each as chains of its own."""
    if len(tables) == 1:
        return tables[0][1]
    parts, chains = [], 0
    for index, (path, frame) in enumerate(tables):
        if any(frame.equals(earlier) for _, earlier in tables[:index]):
            raise InputError(f"{path} repeats the draws of another file. Pass each chain once.")
        if set(frame) != set(tables[0][1]):
            raise InputError(f"{path} and {tables[0][0]} have different columns. Pass the files of one run.")
        column = next((name for name in frame if name.casefold() in CHAIN), "chain")
        own = pd.factorize(frame[column], sort=True)[0] if column in frame else 0
        parts.append(frame.assign(**{column: chains + own}))
        chains = parts[-1][column].max() + 1
    return pd.concat(parts, ignore_index=True)
