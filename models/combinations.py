"""Assets whose loss is a weighted sum of a model's factors, as an index is of its members."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .arrays import Floats
from .errors import InputError, asset_suggestion, blamed_on
from .families import checked_number

Combinations = Mapping[str, Mapping[str, float]]  # by asset: each factor's weight


def residual_of(asset: str) -> str:
    """The name of the factor that is left of an asset beside its replica. It cannot be held."""
    return f"{asset} (residual)"


def checked_combinations(stated: Any, factors: Collection[str]) -> dict[str, dict[str, float]]:
    """The combinations that a job states, of these factors."""
    if not isinstance(stated, Mapping):
        raise InputError("model.combinations: it must be a table, with an entry for each asset.")
    found = {}
    for asset, weights in stated.items():
        with blamed_on(f"model.combinations.{asset}"):
            if asset in factors:
                raise InputError("it has a margin too. Remove one of them.")
            if not isinstance(weights, Mapping) or len(weights) < 2:
                raise InputError("give two or more margins' weights, as { A = 0.5, B = 0.5 }.")
            for factor in (factor for factor in weights if factor not in factors):
                hint = asset_suggestion(str(factor), factors)
                raise InputError(f"there is no margin {factor!r}. {hint}")
            found[str(asset)] = {x: checked_number(x, weight) for x, weight in weights.items()}
    return found


def factors_behind(assets: Iterable[str], combinations: Combinations) -> list[str]:
    """The factors that these assets' losses depend on, in the order of their first use."""
    return [*dict.fromkeys(x for asset in assets for x in combinations.get(asset, (asset,)))]


def weight_matrix(
    factors: Sequence[str], assets: Sequence[str], combinations: Combinations
) -> Floats:
    """By factor and asset: the matrix that takes the factors' losses to the assets'."""
    places, matrix = {x: k for k, x in enumerate(factors)}, np.zeros((len(factors), len(assets)))
    for column, asset in enumerate(assets):
        weights = combinations.get(asset, {asset: 1.0})
        matrix[[places[factor] for factor in weights], column] = [*weights.values()]
    return matrix
