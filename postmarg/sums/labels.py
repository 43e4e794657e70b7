"""Pair margins, weights and correlations by their pandas labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, listing, warn
from postmarg.core.types import Array


def labels_of(given: Any) -> Any:
    """Return the index of a Series or a DataFrame, or the keys of a dict as an index. Anything else has None."""
    if isinstance(given, Mapping):
        import pandas as pd

        return pd.Index(list(given))
    return given.index if hasattr(given, "iloc") else None


def values_of(given: Any) -> Any:
    """Return a dict's values, and anything else as it is."""
    return list(given.values()) if isinstance(given, Mapping) else given


def is_unnamed(labels: Any) -> bool:
    """Say whether some labels are only the row numbers that pandas gives by default."""
    return type(labels).__name__ == "RangeIndex" and (labels.start, labels.step) == (0, 1)


def positions(wanted: Any, own: Any, wanted_name: str, own_name: str) -> Array:
    """Return where each of the `wanted` labels is among `own`. Both must hold the same ones."""
    if wanted.equals(own):
        return np.arange(len(own))
    missing, extra = wanted[~_is_among(wanted, own)], own[~_is_among(own, wanted)]
    if len(missing) == len(wanted) == len(own) and (is_unnamed(wanted) or is_unnamed(own)):
        named, unnamed = (own_name, wanted_name) if is_unnamed(wanted) else (wanted_name, own_name)
        warn(f"There are labels on {named} but only row numbers on {unnamed}, so they are paired by position.")
        return np.arange(len(own))
    if len(missing) or len(extra):
        sides = (wanted_name, missing), (own_name, extra)
        only = "; ".join(f"only in {name}: {listing(map(repr, labels))}" for name, labels in sides if len(labels))
        raise InputError(
            f"The labels of {own_name} do not match those of {wanted_name} ({only}). "
            "Give both the same labels, or pass plain arrays to pair them by position."
        )
    for name, labels in ((wanted_name, wanted), (own_name, own)):
        if labels.has_duplicates:
            repeated = listing(map(repr, labels[labels.duplicated()].unique()))
            raise InputError(f"The labels of {name} repeat ({repeated}), so they cannot be aligned. Make them unique.")
    return own.get_indexer(wanted)


def _is_among(labels: Any, others: Any) -> Array:
    known = set(others)
    return np.array([label in known for label in labels], dtype=bool)


def aligned(inputs: Mapping[str, Any], plain: list[str]) -> tuple[Any, dict[str, Array]]:
    """Return the labels of the first input that has any, and the order that puts each labelled input in theirs.

    `inputs` has the labels of each, or None. The `plain` ones have none, and differ from term to term. They can
    follow the others only if those agree on one order.
    """
    labelled = {name: labels for name, labels in inputs.items() if labels is not None}
    if not labelled:
        return None, {}
    first = next(iter(labelled))
    orders = {name: positions(labelled[first], own, first, name) for name, own in labelled.items()}
    for name, order in orders.items():
        if plain and (order != np.arange(len(order))).any():
            raise InputError(
                f"The labels of {first} and of {name} are in different orders, and {plain[0]} has none, so it could "
                f"follow either. Give {plain[0]} labels too, as a pandas Series."
            )
    in_order = [own[orders[name]] for name, own in labelled.items() if not is_unnamed(own)]
    return (in_order[0] if in_order else labelled[first]), orders
