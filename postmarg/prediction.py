"""The entry point for a regression's predictions."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from postmarg.adapters import comes_from
from postmarg.api import marginals
from postmarg.core.errors import InputError, unknown_name
from postmarg.posterior.inputs.draws import Variable
from postmarg.posterior.inputs.functions import Deferred, OfTables
from postmarg.posterior.marginal.marginals import ROW, Marginals

NAME = "prediction"
PASSED_ON = (
    *("weights", "log_weights", "reweight", "discard", "thin", "nan_policy"),
    *("contrasts", "method", "progress", "workers", "client"),
)


def predictions(
    trace: Any, *, model: Any = None, data: Any, var_name: str | None = None, group_effects: bool = True, **options: Any
) -> Marginals:
    """Estimate the posterior of the expected response at each row of new data. The model is left as it was.

    Parameters
    ----------
    trace
        The model's draws, as `marginals` reads them.
    model : Bambi or PyMC model, optional
        An enclosing ``with model:`` block is found. A PyMC model needs its predictors in `pm.Data`.
    data : DataFrame or dict
        A column for each predictor. For PyMC they are named, and coded, as its `pm.Data` are.
    var_name : str, optional
        What to predict instead. For Bambi it is a parameter of the family, such as "sigma". For PyMC it is a
        Deterministic, or one of several observed variables.
    group_effects : bool
        False sets a Bambi model's group-specific effects to zero, which predicts for a typical group.
    **options
        `weights`, `log_weights`, `reweight`, `discard`, `thin`, `nan_policy`, `method`, `progress`, `workers` and
        `client`, as in `marginals`. `coords` selects chains or draws. `contrasts` adds differences of rows, such as
        "prediction[1] - prediction[0]".

    Returns
    -------
    Marginals
        One for each row, in order, labelled "prediction[row]". A categorical response has one for each category too.
        For Bambi's binomial families the response is the share of successes. `data` holds the rows.

    Examples
    --------
    >>> fitted = postmarg.predictions(trace, model=model, data={"x": np.linspace(0, 1, 50)})  # doctest: +SKIP
    >>> fitted.plot_ribbon("x")  # doctest: +SKIP
    """
    for keyword in options.keys() - {*PASSED_ON, "coords"}:
        raise unknown_name(keyword, PASSED_ON, "argument of predictions named")
    if model is None and (pymc := sys.modules.get("pymc")):
        model = pymc.Model.get_context(error_if_none=False)
    is_bambi = comes_from(model, "bambi")
    if not (is_bambi or comes_from(model, "pymc")):
        raise InputError(
            "predictions needs model=, from Bambi or PyMC. For any other, pass marginals a function as derived=."
        )
    if not (is_bambi or group_effects):
        raise InputError("group_effects= is for Bambi. In PyMC, name a Deterministic without them as var_name=.")
    table = _table(data)

    def bound(variables: Mapping[str, Variable]) -> OfTables:
        if is_bambi:
            from postmarg.adapters.samplers.bambi_predictions import of_bambi

            found = of_bambi(model, variables, table, var_name, group_effects)
        else:
            from postmarg.adapters.samplers.pymc_predictions import of_pymc

            found = of_pymc(model, variables, dict(data.items()), len(table), var_name)
        return replace(found, coords={ROW: table.index.to_numpy(), **found.coords})

    result = marginals(trace, model=model, derived={NAME: Deferred(bound)}, var_names=[NAME], **options)
    return replace(result, data=table)


def _table(data: Any) -> pd.DataFrame:
    """Return the columns that have one value for each row, under unique labels."""
    if isinstance(data, Mapping):
        lengths = {len(own) for own in data.values() if np.ndim(own)}
        if len(lengths) > 1:
            raise InputError(
                f"The columns of data have different lengths: {sorted(lengths)}. Give each one value a row."
            )
        flat = {name: np.asarray(own)[()] for name, own in data.items() if np.ndim(own) <= 1}
        data = pd.DataFrame(flat, range(max(lengths, default=1)))
    if not isinstance(data, pd.DataFrame) or not len(data):
        raise InputError("data must be a DataFrame, or a dict of columns, with at least one row.")
    is_plain = data.index.is_unique and data.index.nlevels == 1
    return data.copy() if is_plain else data.reset_index(drop=True)
