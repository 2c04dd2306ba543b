"""A correlation matrix as a user states it: its names, and its checks."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..errors import InputError, name_list

_ROUNDING = 1e-8
_MOST_REPAIR = 0.05  # by which any correlation may be moved to make the matrix valid
_LEAST_EIGENVALUE, _MOST_PROJECTIONS, _CHANGES_SHOWN = 1e-6, 200, 3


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


def correlation_of(loadings: Any, assets: Sequence[str]) -> Floats:
    """The correlations of assets with these loadings on independent factors."""
    try:
        own = np.array(loadings, float).reshape(len(assets), -1)
    except (TypeError, ValueError):
        raise InputError(
            "loadings must have a number, or a row of them, for each margin."
        ) from None
    for row in np.flatnonzero(~((squares := np.sum(own**2, axis=1)) <= 1 + _ROUNDING))[:1].tolist():
        raise InputError(
            f"the squares of the loadings in row {row + 1}, of {assets[row]}, sum to "
            f"{squares[row]:.4g}, and may sum to at most 1."
        )
    correlation = own @ own.T
    np.fill_diagonal(correlation, 1)
    return correlation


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


def checked_correlation(values: Any, names: Sequence[str] = ()) -> tuple[Floats, tuple[str, ...]]:
    """A valid correlation matrix, exactly symmetric and read-only, and a note of any repair."""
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
    notes = ()
    try:
        np.linalg.cholesky(matrix + _ROUNDING * identity)
    except np.linalg.LinAlgError:
        matrix, notes = _repaired(matrix, names)
    matrix.flags.writeable = False
    return matrix, notes


def with_names(note: str, assets: Sequence[str]) -> str:
    """A note on a matrix, with the assets' names in place of its rows and columns."""
    pair = re.compile(r"row (\d+), column (\d+)")
    return pair.sub(lambda found: " and ".join(assets[int(k) - 1] for k in found.groups()), note)


def nearest_correlation(matrix: Floats) -> Floats:
    """The correlation matrix with the least sum of squared changes, by Higham (2002)."""
    nearest, correction = matrix, np.zeros(matrix.shape)
    for _ in range(_MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(corrected := nearest - correction)
        definite = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        correction, before, nearest = definite - corrected, nearest, definite.copy()
        np.fill_diagonal(nearest, 1)
        if np.abs(nearest - before).max() < _ROUNDING:
            break
    scales = np.sqrt(np.diag(definite))  # pyright: ignore[reportPossiblyUnboundVariable]
    nearest = nearest * ~np.eye(len(matrix), dtype=bool) / np.outer(scales, scales)
    return (nearest + nearest.T) / 2 + np.eye(len(matrix))


def _repaired(matrix: Floats, names: Sequence[str]) -> tuple[Floats, tuple[str, ...]]:
    least = np.linalg.eigvalsh(matrix)[0]
    fault = f"corr is not positive semidefinite (its smallest eigenvalue is {least:.3g})"
    nearest = nearest_correlation(matrix)
    changes = np.triu(np.abs(nearest - matrix))
    listed = []
    for place in np.argsort(-changes, axis=None, kind="stable")[:_CHANGES_SHOWN].tolist():
        i, j = divmod(place, len(matrix))
        pair = f"{names[i]} and {names[j]}" if names else f"row {i + 1}, column {j + 1}"
        listed.append(f"{pair} from {matrix[i, j]:g} to {nearest[i, j]:.4f}")
    if changes.max() > _MOST_REPAIR:
        raise InputError(
            f"{fault}, so no assets can have these correlations. The nearest valid matrix is far "
            f"off: it moves {listed[0]}. Correct the entries."
        )
    note = f"{fault}, so the nearest valid matrix was used. It moves most: {'; '.join(listed)}."
    return nearest, (note,)
