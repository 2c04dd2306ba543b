"""Copulas: the dependence between the assets' losses."""

from .base import Copula
from .elliptical import EllipticalCopula, GaussianCopula, Independence, TCopula

__all__ = ["COPULAS", "Copula", "EllipticalCopula", "GaussianCopula", "Independence", "TCopula"]

COPULAS: dict[str, type[Copula]] = {
    copula.family: copula for copula in (Independence, GaussianCopula, TCopula)
}
