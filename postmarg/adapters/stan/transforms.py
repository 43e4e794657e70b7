"""Stan's constrained vectors and matrices, as its Reference Manual defines them under "Constraint Transforms".

Each maps a last axis of coordinates to one or two last axes of values. None is trusted until it has reproduced Stan.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from postmarg.core.types import Array

ROUNDED = 0.02  # how far a sum of values with two digits can be from what it must be


@dataclass(frozen=True)
class Transform:
    """A type with `size` coordinates, for values of some `shape`."""

    name: str
    shape: tuple[int, ...]
    size: int
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


def candidates(shape: tuple[int, ...]) -> Iterator[Transform]:
    """Yield the types that the last axes of an array could have."""
    if shape:
        yield from _vectors(shape[-1])
    if len(shape) > 1:
        yield from _matrices(*shape[-2:])


def mended(y: Array) -> Array:
    """Restore the sums and the norms that rounding has spoilt, since Stan checks them to eight digits."""
    for axis in (-1, -2)[: y.ndim - 1]:
        sums = y.sum(axis=axis, keepdims=True)
        if np.abs(sums - 1).max() < ROUNDED and y.min() >= 0:
            y = y / sums
        elif (np.abs(sums) <= ROUNDED * y.std(axis=0).min()).all():
            y = y - sums / y.shape[axis]
    squares = np.sum(y * y, axis=-1, keepdims=True)
    return y / np.sqrt(squares) if y.ndim > 1 and np.abs(squares - 1).max() < ROUNDED else y


def _vectors(k: int) -> Iterator[Transform]:
    own = partial(_of_shape, (k,))
    if k > 1:
        yield own("ordered", k, lambda u: np.cumsum(_but_first(np.exp, u), -1), lambda y: _but_first(np.log, _gaps(y)))
        yield own("positive_ordered", k, lambda u: np.cumsum(np.exp(u), -1), lambda y: np.log(_gaps(y)))
    yield own("unit_vector", k, lambda u: u / np.linalg.norm(u, axis=-1, keepdims=True), lambda y: y)
    yield own("sum_to_zero_vector", k - 1, _to_zero_sum, _from_zero_sum)
    yield own("simplex", k - 1, lambda u: special.softmax(_to_zero_sum(u), -1), lambda y: _from_zero_sum(np.log(y)))
    yield own("simplex before Stan 2.37", k - 1, _broken_stick, _breaks)


def _matrices(rows: int, columns: int) -> Iterator[Transform]:
    own = partial(_of_shape, (rows, columns))

    def grid(u: Array, height: int, width: int) -> Array:
        return u.reshape(*u.shape[:-1], width, height).mT  # Stan stores a matrix by columns

    def flat(x: Array) -> Array:
        return x.mT.reshape(*x.shape[:-2], -1)

    yield own(
        "sum_to_zero_matrix",
        (rows - 1) * (columns - 1),
        lambda u: np.roll(_to_zero_sum(_to_zero_sum(grid(u, rows - 1, columns - 1)).mT).mT, -1, (-2, -1)),
        lambda y: flat(_from_zero_sum(_from_zero_sum(np.roll(y, 1, (-2, -1))).mT).mT),
    )
    for row in (vector for vector in _vectors(columns) if vector.name.startswith("simplex")):
        yield own(
            "row_stochastic_matrix",
            rows * row.size,
            lambda u, row=row: row.forward(grid(u, rows, row.size)),
            lambda y, row=row: flat(row.inverse(y)),
        )
    for column in (vector for vector in _vectors(rows) if vector.name.startswith("simplex")):
        yield own(
            "column_stochastic_matrix",
            columns * column.size,
            lambda u, column=column: column.forward(grid(u, column.size, columns).mT).mT,
            lambda y, column=column: flat(column.inverse(y.mT).mT),
        )
    if rows >= columns:
        yield (factor := _covariance_factor(rows, columns))
    if rows == columns:
        yield _correlation_factor(rows, *np.tril_indices(rows, -1))
        yield _squared("cov_matrix", factor)
        yield _squared("corr_matrix", _correlation_factor(rows, *np.triu_indices(rows, 1)[::-1]))


def _of_shape(shape: tuple[int, ...], name: str, size: int, *maps: Callable[..., Array]) -> Transform:
    return Transform(name, shape, size, maps[0], maps[1])


def _but_first(function: Callable[[Array], Array], x: Array) -> Array:
    return np.concatenate([x[..., :1], function(x[..., 1:])], axis=-1)


def _gaps(y: Array) -> Array:
    return np.diff(y, prepend=0)


def _to_zero_sum(u: Array) -> Array:
    return u @ linalg.helmert(u.shape[-1] + 1)


def _from_zero_sum(y: Array) -> Array:
    return y @ linalg.helmert(y.shape[-1]).T


def _broken_stick(u: Array) -> Array:
    logits, zero = u - np.log(np.arange(u.shape[-1], 0, -1)), np.zeros((*u.shape[:-1], 1))
    left = np.concatenate([zero, np.cumsum(special.log_expit(-logits), -1)], -1)
    return np.exp(left + np.concatenate([special.log_expit(logits), zero], -1))


def _breaks(y: Array) -> Array:
    rest = np.cumsum(y[..., :0:-1], -1)[..., ::-1]
    return np.log(y[..., :-1] / rest * np.arange(y.shape[-1] - 1, 0, -1))


def _covariance_factor(rows: int, columns: int) -> Transform:
    i, j = np.tril_indices(rows, 0, columns)

    def forward(u: Array) -> Array:
        factor = np.zeros((*u.shape[:-1], rows, columns))
        factor[..., i, j] = np.where(i == j, np.exp(u), u)
        return factor

    def inverse(y: Array) -> Array:
        return np.where(i == j, np.log(y[..., i, j]), y[..., i, j])

    return Transform("cholesky_factor_cov", (rows, columns), len(i), forward, inverse)


def _correlation_factor(k: int, i: Array, j: Array) -> Transform:
    """The coordinates are the inverse hyperbolic tangents of partial correlations, at the places (i, j)."""

    def forward(u: Array) -> Array:
        partials, kept = np.zeros((*u.shape[:-1], k, k)) + np.eye(k), np.ones((*u.shape[:-1], k, k))
        partials[..., i, j], kept[..., i, j + 1] = np.tanh(u), 1 / np.cosh(u)
        return partials * np.cumprod(kept, -1)

    def inverse(y: Array) -> Array:
        rest = np.sqrt(np.cumsum(y[..., ::-1] ** 2, -1)[..., ::-1])
        return np.arcsinh(y[..., i, j] / rest[..., i, j + 1])

    return Transform("cholesky_factor_corr", (k, k), len(i), forward, inverse)


def _squared(name: str, factor: Transform) -> Transform:
    def forward(u: Array) -> Array:
        return (root := factor.forward(u)) @ root.mT

    return Transform(name, factor.shape, factor.size, forward, lambda y: factor.inverse(np.linalg.cholesky(y)))
