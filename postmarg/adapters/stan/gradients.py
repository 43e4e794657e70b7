"""From a fit and its compiled model to draws with gradients."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from postmarg.adapters.files.stan import layout
from postmarg.adapters.stan import agreement
from postmarg.adapters.stan.columns import Columns
from postmarg.adapters.stan.compiled import Compiled
from postmarg.adapters.stan.jumps import ends_beyond_the_draws, has_a_jump
from postmarg.adapters.stan.parameters import Parameters, Structured, parameters_of
from postmarg.adapters.stan.recipes import Formula, Map, calculator
from postmarg.adapters.stan.survey import Survey, survey_of
from postmarg.adapters.stan.transforms import mended
from postmarg.adapters.traces.trace import Trace, table
from postmarg.core.errors import InputError, listing
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Block, Draws, Variable

RADIUS_SPREAD = 0.5  # the sd of the log of the length that is given to each unit vector
FIXED = 1e-14  # relative: the diagonal of a correlation matrix varies by its rounding

ALONE = "Estimated from draws alone, because {}."
RANDOM = "it is drawn at random in generated quantities, so it has no gradient"
NO_FORMULA = "no formula in the parameters was found for it"
NO_TRANSFORM = "its constraint depends on other parameters in a way that could not be worked out"
JUMPS = "the model's target has a jump in or beside the draws, as an if or a reject makes, which gradients cannot see"
UNSOUGHT = (
    "The target could not be searched for a jump in {}, which another parameter's constraint depends on. "
    "If an if or a reject there makes one, leave out model=."
)
ROUGHLY = (
    "Stan does not store the length of a unit vector, so lp__ could be compared only roughly. "
    "Make sure that the data and the executable are those that were sampled."
)
NOT_IN_MODEL = "the model does not compute it"


def from_compiled(trace: Trace, model: Compiled) -> Draws:
    """Return the draws in Stan's own coordinates, with the gradients there, once `lp__` has borne them out."""
    variables = trace.variables()
    try:
        return _with_gradients(trace, variables, model)
    except InputError as error:
        rounding = agreement.rounding_of(*(np.asarray(own.values) for own in variables.values()))
        if rounding < agreement.BREAKS_CONSTRAINTS:
            raise
        raise agreement.too_few_digits(rounding) from error


def _with_gradients(trace: Trace, variables: Mapping[str, Variable], model: Compiled) -> Draws:
    stored = {name: np.asarray(own.values).reshape(-1, *own.shape) for name, own in variables.items() if own.size}
    with np.errstate(all="ignore"):
        survey = survey_of(model, stored)
        values = {name: stored[name] for name in survey.parameters}
        rounding, parameters = agreement.rounding_of(*values.values()), parameters_of(survey)
        nodes = _nodes(survey, parameters, values, rounding)
        rows = _as_stan_wants_them(survey, parameters, nodes)
        evaluated = model.evaluate(survey.names, rows)
        log_p, gradient = evaluated[:, 0], (evaluated[:, 1:] * parameters.factors).T
        if "lp" in trace.stats:
            moved = _nodes(survey, parameters, agreement.rounded_again(values, rounding), rounding)
            known = parameters.known
            noise = np.sum(gradient[known] * (moved[known] - nodes[known]), axis=0)
            lengths = [own.transform.size for own in _unit_vectors(parameters) for _ in _rows(own)]
            is_whole = len(known) == survey.dimension
            agreement.check(table(trace.stats["lp"])[:, 0], log_p, noise, rounding, lengths, is_whole)
        diverged = (diverging := trace.diverging()) is not None and bool(diverging.any())
        jumps = _jumps(survey, parameters, np.vstack([nodes[: survey.dimension], rows.T]), diverged)
        for own in _unit_vectors(parameters):
            _lengthen(nodes, gradient, _rows(own))
        variables = _tied(variables, survey, parameters, nodes, rounding)
    kept = ((name, own[np.isin(own, parameters.known)]) for name, own in survey.blocks.items())
    blocks = tuple(Block(name, nodes[own].T, gradient[own].T) for name, own in kept if len(own))
    unsought = set(_held(survey, parameters)) & set(parameters.known.tolist())
    names = [name for name, own in survey.blocks.items() if unsought & set(own.tolist())]
    cautions = (UNSOUGHT.format(listing(names)) if names else "", ROUGHLY if _unit_vectors(parameters) else "")
    draws = Draws(variables, trace.chain_lengths, blocks, cautions=cautions)
    return draws.alone(JUMPS, "The gradients were") if jumps else draws


def _nodes(survey: Survey, parameters: Parameters, values: Mapping[str, Array], rounding: float) -> Array:
    """Return a row of draws for each coordinate, and for each column of the parameters."""
    nodes = np.zeros((survey.dimension + len(survey.names), len(next(iter(values.values())))))
    for name, y in values.items():
        nodes[survey.columns[name].ravel()] = y.reshape(len(y), -1).T
    if not np.isfinite(nodes).all():
        raise InputError("Some draws of the parameters are NaN or infinite, so the files are damaged. Copy them again.")
    try:
        parameters.unconstrain(nodes)
    except np.linalg.LinAlgError:
        raise agreement.too_few_digits(rounding) from None
    return nodes


def _as_stan_wants_them(survey: Survey, parameters: Parameters, nodes: Array) -> Array:
    """Return the draws of the parameters, moved by their rounding so that they obey the constraints exactly."""
    size, rows = survey.dimension, nodes[survey.dimension :].copy()
    # For any type that is not known here, such as a simplex in an array of tuples, whose names are "t.1:2.3".
    for own in layout([re.sub(r"\.(?=.*:)", "_", name) for name in survey.names]).values():
        rows[own] = np.moveaxis(mended(np.moveaxis(rows[own], -1, 0)), 0, -1)
    for node, (_, support) in parameters.plain.items():
        rows[node - size] = support.inside(nodes[node])
    others = [node for node in range(size, len(nodes)) if node not in parameters.plain]
    computed = calculator(parameters.recipes(), others, range(size), nodes[:size, 0])(nodes[:size].T).T
    places = np.array(others, dtype=np.intp) - size
    rows[places] = np.where(np.isnan(computed), rows[places], computed)
    return rows.T


def _held(survey: Survey, parameters: Parameters) -> list[int]:
    """Return the coordinates that a parameter with no known transform depends on. No point can be made along them."""
    unknown = set(range(survey.dimension)) - set(parameters.known.tolist())
    columns = set(range(survey.dimension, survey.dimension + len(survey.names))) - set(parameters.recipes())
    return sorted(
        unknown.union(*(survey.inputs[node].tolist() for node in columns if unknown and node in survey.inputs))
    )


def _jumps(survey: Survey, parameters: Parameters, nodes: Array, diverged: bool) -> bool:
    """Say whether the target has a jump. A `reject` just beyond the draws is one too, and shows as divergences."""
    size = survey.dimension
    moves = np.arange(len(nodes)) < size
    moves[[*_held(survey, parameters), *(j for own in _unit_vectors(parameters) for j in own.coordinates)]] = False
    constrain = calculator(parameters.recipes(), range(size, len(nodes)), range(size), nodes[:size, 0])

    def evaluate(points: Array) -> tuple[Array, Array]:
        rows = constrain(points[:size].T)
        found = survey.model.evaluate(survey.names, np.where(np.isnan(rows), points[size:].T, rows))
        return found[:, 0], np.pad((found[:, 1:] * parameters.factors).T, ((0, len(nodes) - size), (0, 0)))

    try:
        return has_a_jump(evaluate, nodes, moves) or (diverged and ends_beyond_the_draws(evaluate, nodes, moves))
    except InputError:  # it rejects a point, so its density drops to zero there
        return True


def _unit_vectors(parameters: Parameters) -> list[Structured]:
    return [own for own in parameters.structured if own.transform.name == "unit_vector"]


def _rows(own: Structured) -> Array:
    return own.coordinates.reshape(-1, own.transform.size)


def _lengthen(nodes: Array, gradient: Array, vectors: Array) -> None:
    """Give unit vectors a length r, since Stan's own is not stored. Any law will do: ours is lognormal.

    The point r y has the density p(y) q(r) / r^(K − 1), and only Stan's gradient along the sphere is kept.
    """
    y, g = nodes[vectors] / np.linalg.norm(nodes[vectors], axis=1, keepdims=True), gradient[vectors]
    log_r = RADIUS_SPREAD * np.random.default_rng(vectors[0, 0]).standard_normal((len(y), 1, y.shape[2]))
    radial = np.sum(g * y, axis=1, keepdims=True) + log_r / RADIUS_SPREAD**2 + y.shape[1]
    nodes[vectors], gradient[vectors] = y * np.exp(log_r), (g - radial * y) * np.exp(-log_r)


def _tied(
    variables: Mapping[str, Variable], survey: Survey, parameters: Parameters, nodes: Array, rounding: float
) -> dict[str, Variable]:
    """Give each variable its coordinates, or its function of them, or the reason why it has neither."""
    order = [j for own in survey.blocks.values() for j in own[np.isin(own, parameters.known)].tolist()]
    places = {j: place for place, j in enumerate(order)}
    stored: list[Array | None] = [nodes[j] if j in places else None for j in range(survey.dimension)]
    stored += [None] * (len(survey.table) - survey.dimension)
    columns, found = Columns(survey, parameters.table, stored, rounding, parameters.recipes()), {}
    for name, variable in variables.items():
        if name not in survey.columns or survey.columns[name].shape != variable.shape:
            found[name] = replace(variable, note=ALONE.format(NOT_IN_MODEL))
            continue
        own = survey.columns[name].ravel().tolist()
        for node, y in zip(own, np.asarray(variable.values).T, strict=True):
            stored[node] = y
        if name in survey.parameters:
            variable = _with_coordinates(replace(variable, note=ALONE.format(NO_TRANSFORM)), own, parameters, places)
        else:
            variable = replace(variable, note=ALONE.format(RANDOM if survey.is_random[own].any() else NO_FORMULA))
        block = next((s.coordinates for s in parameters.structured if s.columns.flat[0] == own[0]), None)
        if (variable.coordinates < 0).any():
            used = [block] if block is not None else [survey.inputs[node] for node in own if node in survey.inputs]
            inputs = sorted({j for some in used for j in some.tolist() if j in places}, key=places.__getitem__)
            variable = _with_function(variable, columns, inputs, places) if inputs else variable
        found[name] = variable
    return found


def _with_coordinates(
    variable: Variable, own: list[int], parameters: Parameters, places: Mapping[int, int]
) -> Variable:
    bounds, coordinates = variable.bounds.copy(), variable.coordinates.copy()
    for element, node in enumerate(own):
        if node in parameters.plain:
            j, support = parameters.plain[node]
            bounds[element], coordinates[element] = (support.lower, support.upper), places[j]
    # A bound from the data may have more digits than the draws.
    values = np.clip(variable.values, *bounds.T) if np.isfinite(bounds).any() else variable.values
    return replace(variable, values=values, bounds=bounds, coordinates=coordinates)


def _with_function(variable: Variable, columns: Columns, inputs: list[int], places: Mapping[int, int]) -> Variable:
    survey = columns.survey

    @cache
    def calculate() -> Map:
        outputs, constants = survey.columns[variable.name].ravel().tolist(), {}
        if variable.name not in survey.parameters:
            with np.errstate(all="ignore"):
                columns.learn(variable.name)
            fixed = (k for k in outputs if np.ptp(columns.table[k]) < FIXED * np.abs(columns.table[k]).max() + 1e-300)
            constants = {k: Formula("plain", ((),), columns.table[k, :1]) for k in fixed}
        return calculator(constants | columns.recipes, outputs, inputs, columns.table[: survey.dimension, 0])

    return replace(variable, function=lambda at, rows: calculate()(at), inputs=np.array([places[j] for j in inputs]))
