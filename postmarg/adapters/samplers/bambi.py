"""A trace with its Bambi model.

Bambi samples a centred intercept and standardised group offsets, but returns the uncentred
intercept and drops the offsets. Both are put back for the PyMC model underneath.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from postmarg.adapters.samplers.pymc import aligned, from_ordered
from postmarg.adapters.traces.alignment import in_model_order
from postmarg.adapters.traces.trace import Trace, table
from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable


def from_bambi(trace: Trace, model: Any, progress: bool | None) -> Draws:
    """Return the variables that Bambi reports, with gradients from its PyMC model."""
    _check_built(model)
    return aligned(trace, model.backend.model, lambda ordered: _from_ordered(ordered, model, progress))


def _from_ordered(trace: Trace, model: Any, progress: bool | None) -> Draws:
    backend, posterior, reported = model.backend, trace.posterior.copy(), trace.variables()
    for rv in backend.model.free_RVs:
        effect = rv.name.removesuffix("_offset")
        if rv.name not in posterior and effect in posterior and effect in backend.model.named_vars:
            # An alias may have renamed the scale, so it is found in the graph: the effect is offset times scale.
            others = [other for other in backend.model.free_RVs if other is not rv]
            scales = [
                node.name
                for node in ancestors([backend.model[effect]], blockers=backend.model.free_RVs)
                if node in others
            ]
            if len(scales) == 1 and scales[0] in posterior:
                posterior[rv.name] = posterior[effect] / posterior[scales[0]]

    centrings = [c for c in _centrings(model) if {c[0], *c[1]} <= set(reported)]
    for name, terms, means in centrings:
        shift = _shift([table(posterior[term]) for term in terms], means)
        posterior[name] = posterior[name] + shift.reshape(posterior[name].shape)
    draws = from_ordered(replace(trace, groups={**trace.groups, "posterior": posterior}), backend.model, progress)

    variables = {name: draws.variables[name] for name in reported}
    for name, terms, means in centrings:
        variables[name] = _uncentred(reported[name], [draws.variables[n] for n in (name, *terms)], means)
    variables |= {own.name: own for own in _with_levels(model, variables)}
    sample = draws.prior_draws
    return replace(
        draws, variables=variables, prior_draws=lambda rng: _uncentred_prior(sample(rng) if sample else {}, model)
    )


def prior_of_bambi(trace: Trace, model: Any) -> dict[str, Variable]:
    """Return the variables of Bambi's prior draws, with the intercept that its posterior reports."""
    _check_built(model)
    graph, variables = model.backend.model, trace.variables()
    ordered, orders = in_model_order(trace.posterior, graph.named_vars_to_dims, graph.coords)
    tables = _uncentred_prior({name: table(ordered[name]) for name in variables}, model)
    return {
        name: replace(own, values=tables[name][:, orders.get(name, slice(None))])
        for name, own in variables.items()
        if name in tables
    }


def _uncentred_prior(tables: Mapping[str, Array], model: Any) -> dict[str, Array]:
    """The prior is stated for the centred intercept. Without its slopes, it has no draws that are of use."""
    found = dict(tables)
    for name, terms, means in _centrings(model):
        if (centred := found.pop(name, None)) is not None and set(terms) <= set(tables):
            found[name] = centred - _shift([np.asarray(tables[term]) for term in terms], means)
    return found


def _with_levels(model: Any, variables: Mapping[str, Variable]) -> Iterator[Variable]:
    """Yield the coefficients of each term that has one factor, with the weights on them that give each level."""
    for component in model.backend.distributional_components.values():
        terms = component.component
        for term in (*terms.common_terms.values(), *terms.group_specific_terms.values()):
            parts = getattr(getattr(term.term, "expr", term.term), "components", [])
            factors = [part for part in parts if getattr(part, "contrast_matrix", None) is not None]
            if len(factors) != 1 or (variable := variables.get(term.alias or term.name)) is None:
                continue
            coding = np.asarray(factors[0].contrast_matrix.matrix, dtype=float)
            # Any other dimension is that of the groups, or of a categorical response.
            dims = [dim for dim in variable.coords if not dim.endswith(("__factor_dim", "_reduced_dim"))]
            if ([len(variable.coords[dim]) for dim in dims] if variable.shape else [1]) == [coding.shape[1]]:
                levels = dict(zip(map(str, factors[0].levels), coding, strict=True))
                yield replace(variable, levels=levels, level_dim="".join(dims))


def _check_built(model: Any) -> None:
    if not model.built:
        raise InputError("The Bambi model has not been built. Call model.build() first.")


def _centrings(model: Any) -> list[tuple[str, list[str], Array]]:
    """Return each centred intercept's name, its common terms, and the means of their columns."""
    found = []
    for component in model.backend.distributional_components.values():
        terms = component.component
        if model.center_predictors and terms.intercept_term and terms.common_terms:
            names = [term.alias or term.name for term in (terms.intercept_term, *terms.common_terms.values())]
            found.append((names[0], names[1:], np.asarray(component.design_matrix_without_intercept).mean(axis=0)))
    return found


def _shift(coefficients: list[Array], means: Array) -> Array:
    """Return mean(X) · β for each draw, with a column for each level of the response."""
    return np.einsum("nkl,k->nl", np.hstack(coefficients).reshape(len(coefficients[0]), len(means), -1), means)


def _uncentred(reported: Variable, parts: list[Variable], means: Array) -> Variable:
    """Return the reported intercept as a function of the centred one and the slopes."""
    if any((part.coordinates < 0).any() for part in parts):
        return reported

    def function(at: Array, rows: Array) -> Array:
        columns = iter(at.T)
        centred, *slopes = (
            np.column_stack([part.support(i).constrain(next(columns)) for i in range(part.size)]) for part in parts
        )
        return centred - _shift(slopes, means)

    return replace(reported, function=function, inputs=np.concatenate([part.coordinates for part in parts]))
