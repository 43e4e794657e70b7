"""Check what a user gives as a correlation matrix, or as the loadings of a factor model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.labels import labels_of, positions

ROUNDING = 1e-4  # the most that a repair may move a correlation: enough for a matrix stored to four decimals
NEGATIVE = (
    "This is not a correlation matrix in {} dimensions: it has the negative eigenvalue {:.3g}. "
    "Move the correlations towards zero, or use the nearest valid matrix."
)


def checked_matrix(correlation: Any) -> Array:
    """Return a valid matrix. A DataFrame's columns are put in the order of its rows."""
    matrix = _numbers(correlation, "A correlation matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"This is not a correlation matrix: it has shape {matrix.shape}. Pass a square matrix.")
    if hasattr(correlation, "columns"):
        matrix = matrix[:, positions(labels_of(correlation), correlation.columns, "the matrix's rows", "its columns")]
    if not np.isfinite(matrix).all():
        problem = "it holds NaN or infinite values. Fill them in"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1.5e-6):
        problem = "it is not symmetric. Check its entries"
    elif not np.allclose(np.diag(matrix), 1, rtol=0, atol=1.5e-6):
        problem = "its diagonal is not all ones. Divide a covariance matrix by the standard deviations"
    else:
        return np.where(np.eye(len(matrix), dtype=bool), 1.0, (matrix + matrix.T) / 2)
    raise InputError(f"This is not a correlation matrix: {problem}.")


def repaired(matrix: Array) -> Array:
    """Return the matrix without the negative eigenvalues that rounding gives one of less than full rank."""
    variances, axes = np.linalg.eigh(matrix)
    root = axes * np.sqrt(np.maximum(variances, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    mended = np.where(np.eye(len(matrix), dtype=bool), 1.0, root @ root.T)
    if np.abs(mended - matrix).max() > ROUNDING:
        raise InputError(NEGATIVE.format(len(matrix), variances[0]))
    return mended


def checked_loadings(loadings: Any, factor_correlation: Any) -> Array:
    """Return the loadings on independent factors, with a row per term."""
    table = _numbers(loadings, "loadings")
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.size:
        raise InputError(f"loadings has shape {np.shape(loadings)}. Pass a row per term, and a column per factor.")
    if not np.isfinite(table).all():
        raise InputError("loadings holds NaN or infinite values. Write 0 where a term does not load on a factor.")
    if factor_correlation is not None:
        table = table @ _root_of_factors(loadings, factor_correlation, table.shape[1])
    shares = (table**2).sum(axis=1)
    if shares.max() > 1 + ROUNDING:
        labels, worst = labels_of(loadings), int(shares.argmax())
        raise InputError(
            f"The factors explain {shares[worst]:.4g} times the variance of term "
            f"{worst if labels is None else labels[worst]!r}. The squares of a row of loadings must sum to at most 1, "
            "with a row per term and a column per factor."
        )
    return table / np.sqrt(np.maximum(shares, 1))[:, None]


def _root_of_factors(loadings: Any, correlation: Any, count: int) -> Array:
    is_shared = np.ndim(correlation) == 0
    matrix = checked_matrix(np.where(np.eye(count, dtype=bool), 1.0, correlation) if is_shared else correlation)
    if len(matrix) != count:
        raise InputError(f"loadings has {count} factors, but factor_correlation has {len(matrix)}. Make them agree.")
    if hasattr(loadings, "columns") and hasattr(correlation, "columns"):
        order = positions(loadings.columns, correlation.index, "the loadings' columns", "factor_correlation")
        matrix = matrix[np.ix_(order, order)]
    variances, axes = np.linalg.eigh(repaired(matrix))
    return (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]


def _numbers(given: ArrayLike, name: str) -> Array:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers alone. Move any column of names into the index.") from error
