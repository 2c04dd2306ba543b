"""Copulas: the dependence between the assets' losses."""

from .base import Copula
from .clayton import ClaytonCopula
from .elliptical import EllipticalCopula as EllipticalCopula
from .elliptical import GaussianCopula, Independence, TCopula
from .frailty import FrailtyCopula as FrailtyCopula
from .frank import FrankCopula
from .gumbel import GumbelCopula
from .nested_clayton import NestedClaytonCopula
from .skew_t import SkewTCopula

COPULAS: dict[str, type[Copula]] = {
    copula.family: copula
    for copula in (
        Independence,
        GaussianCopula,
        TCopula,
        SkewTCopula,
        ClaytonCopula,
        GumbelCopula,
        FrankCopula,
        NestedClaytonCopula,
    )
}
