"""Drawing losses from a model."""

from ...models.copulas import EllipticalCopula, FrailtyCopula
from ...models.portfolio import Portfolio
from .elliptical import EllipticalSampler
from .frailty import FrailtySampler
from .sampler import Sampler


def sampler_for(portfolio: Portfolio) -> Sampler:
    """The sampler that suits the portfolio's copula."""
    copula = portfolio.model.copula
    if isinstance(copula, EllipticalCopula):
        return EllipticalSampler(portfolio, copula)
    assert isinstance(copula, FrailtyCopula)
    return FrailtySampler(portfolio, copula)
