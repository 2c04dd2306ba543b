"""A correlation matrix as a user states it: its names, and its checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..errors import InputError, name_list

_ROUNDING = 1e-8


def named_matrix(given: Any) -> tuple[Any, tuple[str, ...]]:
    """A matrix and its assets' names, if it has any. A DataFrame's rows follow its columns."""
    if not hasattr(given, "columns"):
        return given, ()
    if hasattr(given, "set_index"):
        if given.shape[1] == len(given) + 1:  # the names are in the first column
            given = given.set_index(given.columns[0])
        if given.index.is_unique and set(given.index) == set(given.columns):
            given = given.loc[given.columns]
    names = tuple(given.columns)
    return given, names if all(isinstance(name, str) for name in names) else ()


def rows_named(names: Sequence[str], assets: Sequence[str]) -> Integers | None:
    """Each asset's index in `names`, or None if the matrix is to be matched by order."""
    rows = {name: row for row, name in enumerate(names)}
    if not (lacking := [asset for asset in assets if asset not in rows]):
        return np.array([rows[asset] for asset in assets])
    if any(rows.get(asset, place) != place for place, asset in enumerate(assets)):
        raise InputError(f"corr names some assets, but not {name_list(lacking)}. Name them all.")
    return None


def checked_loadings(values: Any, correlation: Floats) -> Floats:
    """The loadings by asset and factor, if they reproduce the correlation matrix."""
    try:
        loadings = np.array(values, dtype=float).reshape(len(correlation), -1)
        fits = (np.abs(loadings @ loadings.T - correlation) < _ROUNDING) | (correlation == 1)
    except (TypeError, ValueError):
        loadings, fits = np.empty((0, 0)), np.array(False)
    if not fits.all() or (np.sum(loadings**2, axis=1) > 1 + _ROUNDING).any():
        raise InputError(
            "loadings must have a row for each asset, and their products must be corr."
        )
    return loadings


def checked_correlation(values: Any) -> Floats:
    """A valid correlation matrix, made exactly symmetric and read-only."""
    try:
        matrix = np.array(values, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape != matrix.T.shape or not matrix.size:
        raise InputError("corr must be a square matrix of numbers, such as [[1, 0.5], [0.5, 1]].")
    identity = np.eye(len(matrix))
    for wrong, rule in (
        (~(np.abs(matrix) <= 1 + _ROUNDING), "lie between -1 and 1"),
        (np.abs(np.where(identity, matrix - 1, 0)) > _ROUNDING, "be 1 on the diagonal"),
        (~np.isclose(matrix, matrix.T, rtol=0, atol=_ROUNDING), "be symmetric"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"corr must {rule}, but row {row + 1}, column {column + 1} "
                f"is {matrix[row, column]:g}."
            )
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    try:
        np.linalg.cholesky(matrix + _ROUNDING * identity)
    except np.linalg.LinAlgError:
        raise InputError(
            "corr is not positive semidefinite (its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}), so no assets can have these correlations. "
            "Correct the entries."
        ) from None
    matrix.flags.writeable = False
    return matrix
