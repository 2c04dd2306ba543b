"""The mathematics' nouns: margins, copulas, portfolios and risk measures."""

from .copulas import GaussianCopula, Independence, TCopula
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
    "Constant",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "GeneralisedPareto",
    "Independence",
    "InputError",
    "Lognormal",
    "Model",
    "Normal",
    "Pareto",
    "SkewT",
    "StudentT",
    "TCopula",
]
