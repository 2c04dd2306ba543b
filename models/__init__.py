"""The mathematics' nouns: margins, copulas, portfolios and risk measures."""

from .copulas import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    Independence,
    NestedClaytonCopula,
    SkewTCopula,
    TCopula,
)
from .errors import InputError
from .margins import (
    Constant,
    Exponential,
    Gamma,
    GeneralisedPareto,
    Lognormal,
    Normal,
    Pareto,
    SkewT,
    StudentT,
)
from .model import Model

__all__ = [
    "ClaytonCopula",
    "Constant",
    "Exponential",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "GeneralisedPareto",
    "GumbelCopula",
    "Independence",
    "InputError",
    "Lognormal",
    "Model",
    "NestedClaytonCopula",
    "Normal",
    "Pareto",
    "SkewT",
    "SkewTCopula",
    "StudentT",
    "TCopula",
]
