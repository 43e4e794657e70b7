"""A Bambi model's expected response at new data, as a function of its coefficients.

Bambi's own `predict` defines it. That is slow to call, so where it proves to be the inverse link of a plane through
the coefficients, as it nearly always is, the plane stands in for it.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from postmarg import arviz_compat
from postmarg.adapters.samplers.pymc_predictions import check_rows_apart
from postmarg.adapters.traces.alignment import in_model_order
from postmarg.core.errors import InputError, first_line, own_filters, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Variable
from postmarg.posterior.inputs.functions import OfTables

Tables = Mapping[str, Array]

CHECKED_DRAWS, AGREEMENT = 64, 1e-7  # relative to the predictions' size
# The families whose mean is not their first parameter.
MEANS: dict[str, Callable[..., Array]] = {
    "zero_inflated_poisson": lambda mu, psi: psi * mu,
    "zero_inflated_negativebinomial": lambda mu, alpha, psi: psi * mu,
    "zero_inflated_binomial": lambda p, psi: psi * p,
    "hurdle_gamma": lambda mu, alpha, psi: psi * mu,
    "hurdle_lognormal": lambda mu, sigma, psi: psi * np.exp(mu + sigma**2 / 2),
    "hurdle_poisson": lambda mu, psi: psi * mu / -np.expm1(-mu),
    "hurdle_negativebinomial": lambda mu, alpha, psi: psi * mu / -np.expm1(-alpha * np.log1p(mu / alpha)),
    "exgaussian": lambda mu, sigma, nu: mu + nu,
    "lognormal": lambda mu, sigma: np.exp(mu + sigma**2 / 2),
    "asymmetriclaplace": lambda mu, b, kappa: mu + (1 / kappa - kappa) / b,
    "dirichlet_multinomial": lambda a: a / a.sum(axis=-1, keepdims=True),
}
PARENT_IS_MEAN = (
    *("bernoulli", "beta", "beta_binomial", "binomial", "categorical", "cumulative", "exponential", "gamma"),
    *(
        "gaussian",
        "laplace",
        "multinomial",
        "negativebinomial",
        "poisson",
        "sratio",
        "t",
        "vonmises",
        "wald",
        "weibull",
    ),
)
OLD_ROWS = 30  # that are put after the new ones, to show whether a row depends on the others


def of_bambi(
    model: Any, variables: Mapping[str, Variable], data: pd.DataFrame, var_name: str | None, group_effects: bool
) -> OfTables:
    """Return the expected response at each row, or one of the family's parameters."""
    likelihood, components = model.family.likelihood, getattr(model, "parameters", None) or model.components
    names = {name: components[name].alias or name for name in likelihood.params}
    if var_name is not None and var_name not in {*names, *names.values()}:
        raise unknown_name(var_name, names.values(), "parameter of the model's family")
    response = getattr(model, "response_term", None) or model.response_component.term
    is_cut = getattr(response, "is_truncated", False) or getattr(response, "is_constrained", False)
    if var_name is None and (is_cut or model.family.name not in (*MEANS, *PARENT_IS_MEAN)):
        raise InputError(
            f"The mean of a {'truncated' if is_cut else model.family.name} response is not known. To predict a "
            f"parameter of the family instead, pass var_name={names[likelihood.parent]!r}."
        )
    unknown = data.isna().loc[:, [name in model.data and name != response.name for name in data]].stack()
    for row, column in unknown.index[unknown.to_numpy()][:1]:
        if re.search(rf"\b{re.escape(str(column))}\b", str(model.formula)):
            raise InputError(f"data[{column!r}] is missing in row {row!r}. Fill it in, or drop the row.")
    combine = None if var_name else MEANS.get(model.family.name)
    wanted = list(names) if combine else [next(n for n in names if (var_name or likelihood.parent) in (n, names[n]))]
    known = {name: own for name, own in variables.items() if "__obs__" not in own.coords}
    predictor = _Predictor(model, known, data, group_effects)
    parts = {name: predictor.of(name, names[name], getattr(components[name], "prior", None)) for name in wanted}

    def function(tables: Tables) -> Array:
        values = {name: part.function(tables) for name, part in parts.items()}
        by_row = {name: own.reshape(len(own), len(data), -1) for name, own in values.items()}
        return (found := combine(**by_row)).reshape(len(found), -1) if combine else values[wanted[0]]

    return OfTables(function, parts[wanted[0]].coords)


class _RefusedError(InputError):
    """Bambi's `predict` failed."""


class _Predictor:
    """Calls of Bambi's `predict`, on tables of its coefficients."""

    def __init__(self, model: Any, variables: Mapping[str, Variable], data: pd.DataFrame, group_effects: bool) -> None:
        self.model, self.variables, self.data, self.group_effects = model, variables, data, group_effects
        count = len(next(iter(variables.values())).values)
        picks = np.linspace(0, count - 1, CHECKED_DRAWS).astype(np.intp)
        self.few = {name: np.asarray(own.values)[picks].astype(float) for name, own in variables.items()}

    def predicted(self, tables: Tables, name: str, data: pd.DataFrame | None = None) -> xr.DataArray:
        """Return one parameter, with the draws first."""
        posterior = xr.Dataset(
            {
                key: (("chain", "draw", *own.coords), tables[key].reshape(1, -1, *own.shape))
                for key, own in self.variables.items()
            },
            {dim: labels for own in self.variables.values() for dim, labels in own.coords.items()},
        )
        graph = self.model.backend.model
        posterior = in_model_order(posterior, graph.named_vars_to_dims, graph.coords)[0]
        posterior = posterior.assign_coords(chain=[0], draw=np.arange(posterior.sizes["draw"]))
        posterior = posterior.assign_coords({d: list(graph.coords[d]) for d in posterior.dims if graph.coords.get(d)})
        trace = arviz_compat.trace_of(posterior)
        try:
            with own_filters():
                warnings.simplefilter("ignore")
                rows = (self.data if data is None else data).copy()
                self.model.predict(trace, data=rows, include_group_specific=self.group_effects)
        except Exception as error:
            raise _RefusedError(
                f"Bambi cannot predict at these data ({type(error).__name__}: {first_line(error)}). They need every "
                "predictor of the formula, with levels that the model has seen. To leave the groups out, pass "
                "group_effects=False."
            ) from error
        return trace.posterior[name].isel(chain=0).transpose("draw", "__obs__", ...)

    def of(self, parameter: str, name: str, prior: Any) -> OfTables:
        """Return one parameter of the family at each row."""
        if isinstance(prior, Real):  # it was fixed
            return OfTables(lambda tables: np.full((1, len(self.data)), float(prior)), {})
        if name in self.variables:  # it has no predictors
            return OfTables(lambda tables: np.repeat(tables[name], len(self.data), axis=1), {})
        expected = self.predicted(self.few, name)
        shared = [column for column in self.data if column in self.model.data]
        longer = pd.concat([self.data[shared], self.model.data[shared].dropna()[:OLD_ROWS]], ignore_index=True)
        with suppress(_RefusedError):
            check_rows_apart(
                expected.to_numpy(), self.predicted(self.few, name, longer)[:, : len(self.data)].to_numpy()
            )
        coords = {str(dim): expected[dim].to_numpy() for dim in expected.dims[2:]}
        if not coords and (plane := self._plane(name, self.model.family.link[parameter])):
            size = np.abs(expected).max().item()
            if np.allclose(plane(self.few), expected, rtol=AGREEMENT, atol=AGREEMENT * size):
                return OfTables(plane, {})
        return OfTables(lambda tables: (own := self.predicted(tables, name)).to_numpy().reshape(len(own), -1), coords)

    def _plane(self, name: str, link: Any) -> Callable[[Tables], Array] | None:
        """Step each coefficient in turn from the mean of the draws."""
        whole, edges = np.hstack(list(self.few.values())), np.cumsum([own.size for own in self.variables.values()])
        centre, steps = whole.mean(axis=0), np.where(whole.std(axis=0) > 0, whole.std(axis=0), 1)
        probes = np.split(np.vstack([centre + np.diag(steps), centre]), edges[:-1], axis=1)
        with np.errstate(all="ignore"):
            linear = np.asarray(
                link.link(self.predicted(dict(zip(self.variables, probes, strict=True)), name).to_numpy())
            )
        if not np.isfinite(linear).all():
            return None
        slopes = (linear[:-1] - linear[-1]) / steps[:, None]
        slopes[np.abs(linear[:-1] - linear[-1]) < 1e-13 * (1 + np.abs(linear[-1]))] = 0
        offset = linear[-1] - centre @ slopes
        used = {key: own for key, own in zip(self.variables, np.split(slopes, edges[:-1]), strict=True) if own.any()}
        return lambda tables: link.linkinv(offset + sum(tables[key] @ own for key, own in used.items()))
