"""The mathematics' nouns: margins, copulas, portfolios and risk measures."""

from .copulas import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GroupedTCopula,
    GumbelCopula,
    Independence,
    NestedClaytonCopula,
    NestedFrankCopula,
    NestedGumbelCopula,
    SkewTCopula,
    TCopula,
)
from .errors import InputError
from .margins import (
    Compound,
    Constant,
    Empirical,
    Exponential,
    Gamma,
    GeneralisedPareto,
    Lognormal,
    Normal,
    Pareto,
    SkewT,
    Spliced,
    StudentT,
    ZeroInflated,
)
from .margins.frequencies import NegativeBinomial, Poisson
from .margins.layered import Layered
from .model import Model
from .trees import TreeCopula

__all__ = [
    "ClaytonCopula",
    "Compound",
    "Constant",
    "Empirical",
    "Exponential",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "GeneralisedPareto",
    "GroupedTCopula",
    "GumbelCopula",
    "Independence",
    "InputError",
    "Layered",
    "Lognormal",
    "Model",
    "NegativeBinomial",
    "NestedClaytonCopula",
    "NestedFrankCopula",
    "NestedGumbelCopula",
    "Normal",
    "Pareto",
    "Poisson",
    "SkewT",
    "SkewTCopula",
    "Spliced",
    "StudentT",
    "TCopula",
    "TreeCopula",
    "ZeroInflated",
]
