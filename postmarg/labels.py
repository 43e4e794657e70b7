"""Coordinate labels of any kind as JSON, and back. Nothing is pickled."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from postmarg.core.types import Array


def to_json(labels: Array) -> list[Any]:
    """Return the array's type and its labels."""
    if labels.dtype.kind in "biufU":
        return [labels.dtype.str, labels.tolist()]
    if labels.dtype.kind in "mM":
        return [labels.dtype.str, labels.view(np.int64).tolist()]
    return [labels.dtype.str if labels.dtype.kind in "Sc" else "|O", [_encoded(label) for label in labels.tolist()]]


def from_json(dtype: str, labels: list[Any]) -> Array:
    """Undo `to_json`. Format 1 wrote dates and objects as text, which NumPy reads as it is."""
    if np.dtype(dtype).kind == "m" and all(isinstance(label, str) for label in labels):  # such as "86400 seconds"
        labels = [int(label.split()[0]) for label in labels]
    array = np.empty(len(labels), dtype=dtype)
    for index, label in enumerate(labels):
        array[index] = _decoded(label)
    return array


def _encoded(label: Any) -> Any:
    """Return plain values as they are, and others as {kind: content}. An unknown kind is kept as its text."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    match label.item() if isinstance(label, np.generic) else label:
        case None | bool() | int() | float() | str() as plain:
            return plain
        case tuple() as parts:
            return {"tuple": [_encoded(part) for part in parts]}
        case bytes() as raw:
            return {"bytes": raw.decode("latin-1")}
        case complex() as number:
            return {"complex": [number.real, number.imag]}
        case pd.Interval() as interval:
            return {"interval": [_encoded(interval.left), _encoded(interval.right), interval.closed]}
        case pd.Period() as period:
            return {"period": [period.ordinal, period.freqstr]}
        case datetime.timedelta() as span if span is not pd.NaT:
            return {"timedelta": pd.Timedelta(span).isoformat()}
        case datetime.datetime() as moment:
            return {"timestamp": moment.isoformat()}
        case datetime.date() as day:
            return {"date": day.isoformat()}
    return str(label)


def _decoded(label: Any) -> Any:
    match label:
        case {"tuple": parts}:
            return tuple(map(_decoded, parts))
        case {"bytes": text}:
            return text.encode("latin-1")
        case {"complex": [real, imaginary]}:
            return complex(real, imaginary)
        case {"interval": [left, right, closed]}:
            return pd.Interval(_decoded(left), _decoded(right), closed)
        case {"period": [ordinal, frequency]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"timedelta": text}:
            return pd.Timedelta(text)
        case {"timestamp": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
    return label


def frame_to_json(frame: pd.DataFrame) -> list[Any]:
    """Return a table's index, the names of its columns, and those."""
    return [to_json(own.to_numpy()) for own in (frame.index, frame.columns, *(own for _, own in frame.items()))]


def frame_from_json(parts: list[Any]) -> pd.DataFrame:
    """Undo `frame_to_json`."""
    index, names, *columns = (from_json(*own) for own in parts)
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index)
