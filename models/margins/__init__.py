"""Margins: the law of each asset's loss per unit of exposure."""

from collections.abc import Mapping
from typing import Any

from ..families import from_table
from .base import Margin
from .constant import Constant
from .gamma import Gamma
from .lognormal import Lognormal
from .normal import Normal
from .pareto import Exponential, GeneralisedPareto, Pareto
from .scipy_law import PREFIX, ScipyLaw
from .skew_t import SkewT
from .student_t import StudentT

MARGINS: dict[str, type[Margin]] = {
    margin.family: margin
    for margin in (
        Normal,
        StudentT,
        SkewT,
        GeneralisedPareto,
        Pareto,
        Exponential,
        Gamma,
        Lognormal,
        Constant,
    )
}


def margin_from(stated: Any) -> Margin:
    """A margin itself, one that a job's table states, or a frozen SciPy distribution."""
    if isinstance(stated, Margin):
        return stated
    if type(stated).__module__.startswith("scipy."):
        return ScipyLaw.of(stated)
    if isinstance(stated, Mapping) and str(stated.get("family")).startswith(PREFIX):
        parameters = dict(stated)
        return ScipyLaw.named(parameters.pop("family").removeprefix(PREFIX), parameters)
    return from_table(stated, MARGINS)
