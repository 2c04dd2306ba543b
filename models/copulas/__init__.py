"""Copulas: the dependence between the assets' losses."""

from collections import ChainMap

from .base import Copula
from .clayton import ClaytonCopula
from .elliptical import EllipticalCopula as EllipticalCopula
from .elliptical import GaussianCopula, Independence, TCopula
from .external import ExternalCopula, TableCopula
from .frailty import FrailtyCopula as FrailtyCopula
from .frank import FrankCopula
from .grouped_t import GroupedTCopula
from .gumbel import GumbelCopula
from .nested_frank import NestedFrankCopula
from .nested_stable import NestedClaytonCopula, NestedGumbelCopula
from .skew_t import SkewTCopula

COPULAS: dict[str, type[Copula]] = {
    copula.family: copula
    for copula in (
        Independence,
        GaussianCopula,
        TCopula,
        GroupedTCopula,
        SkewTCopula,
        ClaytonCopula,
        GumbelCopula,
        FrankCopula,
        NestedClaytonCopula,
        NestedGumbelCopula,
        NestedFrankCopula,
    )
}
#: With those that a job states in other ways than by their fields.
EVERY_COPULA = ChainMap(COPULAS, {x.family: x for x in (ExternalCopula, TableCopula)})
