"""Margins: the law of each asset's loss per unit of exposure."""

from .base import Margin
from .constant import Constant
from .gamma import Gamma
from .lognormal import Lognormal
from .normal import Normal
from .pareto import Exponential, GeneralisedPareto, Pareto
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
