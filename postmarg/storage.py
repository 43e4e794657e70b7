"""Reopen a saved result. The formats are described in docs/command-line.md."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from postmarg import labels
from postmarg.adapters.files.trees import open_tree, unreadable
from postmarg.core.errors import InputError
from postmarg.posterior.density.stored import ArrayReader, Entry
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.posterior.marginal.marginals import Marginals
from postmarg.posterior.marginal.saving import FORMAT, STATE, WRITERS, check_suffix, save
from postmarg.posterior.pairs.collection import Pairs
from postmarg.posterior.pairs.pair import Pair

__all__ = ["FORMAT", "check_suffix", "load", "save"]

READABLE = (1, 2, 3, 4)


def load(path: str | os.PathLike[str]) -> Any:
    """Reopen a saved result. It answers exactly as it did before.

    Parameters
    ----------
    path : str or path
        A .nc file from the `save` method of a result, in this release or any earlier one.

    Returns
    -------
    Marginals or Pairs

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
    >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
    >>> result.save("result.nc")
    >>> postmarg.load("result.nc")
    <Marginals of x[0], x[1]>
    """
    path = Path(path)
    if not path.is_file() or path.suffix.lower() in set(WRITERS) - {".nc"}:
        raise InputError(f"{path} is not a .nc file that exists. Only a result saved as .nc can be reopened.")
    with open_tree(path) as tree:
        version = tree.attrs.get("postmarg_format")
        if version is None:
            raise InputError(f"{path} is not a saved result. To estimate from a trace, use postmarg.marginals.")
        if version not in READABLE:
            raise InputError(
                f"{path} has format {version}, and this postmarg reads up to {READABLE[-1]}. Upgrade postmarg."
            )
        try:
            state = {str(name): array.to_numpy() for name, array in tree[STATE].data_vars.items()}
            index, arrays = json.loads(state["index"].tobytes()), ArrayReader(state)
            marginals = _result(index, arrays)
            return _pairs(index, arrays, marginals) if "pairs" in index else marginals
        except InputError:
            raise
        except (OSError, KeyError, ValueError) as error:
            raise unreadable(path, error) from error


def _pairs(index: Entry, arrays: ArrayReader, marginals: Marginals) -> Pairs:
    found = [
        Pair.from_stored(entry, arrays, (marginals[entry["labels"][0]], marginals[entry["labels"][1]]))
        for entry in index["pairs"]
    ]
    return Pairs(
        {pair.labels: pair for pair in found}, marginals, {(a, b): why for a, b, why in index["skipped_pairs"]}
    )


def _result(index: Entry, arrays: ArrayReader) -> Marginals:
    cautions = tuple(index.get("cautions", ()))
    marginals = {entry["label"]: Marginal.from_stored(entry, arrays, cautions) for entry in index["marginals"]}
    selections = tuple(
        Selection(
            entry["name"],
            {dim: labels.from_json(*axis) for dim, axis in entry["coords"].items()},
            np.array(entry["elements"], dtype=np.intp),
            tuple(entry["labels"]),
            entry.get("is_added", False),
        )
        for entry in index["variables"]
    )
    data = labels.frame_from_json(index["data"]) if index.get("data") else None
    return Marginals(marginals, index["skipped"], selections, cautions, source=index.get("source", ""), data=data)
