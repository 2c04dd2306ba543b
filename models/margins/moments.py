"""A margin's parameters, from the mean and coefficient of variation that an actuary states."""

import math
from typing import Any

from ..errors import InputError, name_list
from ..families import checked_number

KEYS = ("mean", "cv")


def _lognormal(mean: float, cv: float) -> dict[str, float]:
    variance = math.log1p(cv**2)
    return {"mu": math.log(mean) - variance / 2, "sigma": math.sqrt(variance)}


def _pareto(mean: float, cv: float) -> dict[str, float]:
    if cv <= 1:
        raise InputError(f"a pareto margin's cv is above 1, not {cv:g}. Use gamma or lognormal.")
    shape = 2 * cv**2 / (cv**2 - 1)
    return {"shape": shape, "scale": mean * (shape - 1)}


FAMILIES = {
    "lognormal": _lognormal,
    "gamma": lambda mean, cv: {"shape": cv**-2, "rate": cv**-2 / mean},
    "normal": lambda mean, cv: {"loc": mean, "scale": mean * cv},
    "pareto": _pareto,
    "gpd": lambda mean, cv: {"shape": (1 - cv**-2) / 2, "scale": mean * (1 + cv**-2) / 2},
}


def with_parameters(table: dict[str, Any]) -> dict[str, Any]:
    """The margin's table, with its family's own parameters in place of any `mean` and `cv`."""
    if "cv" not in table:
        return table
    if (family := str(table.get("family"))) not in FAMILIES:
        raise InputError(f"`mean` and `cv` can state only {name_list(list(FAMILIES))}.")
    if table.keys() != {"family", *KEYS}:
        raise InputError(f"give a {family} margin either `mean` and `cv`, or its own parameters.")
    mean, cv = (checked_number(key, table[key], positive=True) for key in KEYS)
    return {"family": family, **FAMILIES[family](mean, cv)}
