"""Drawing losses from a model."""

from typing import Any

from ...models.copulas import EllipticalCopula, FrailtyCopula
from ...models.dynamics import Horizon
from ...models.portfolio import Portfolio
from .elliptical import EllipticalSampler
from .frailty import FrailtySampler
from .paths import PathSampler
from .sampler import Sampler


def sampler_for(portfolio: Portfolio) -> Sampler:
    """The sampler that suits the portfolio's copula."""
    copula = portfolio.model.copula
    if isinstance(copula, EllipticalCopula):
        return EllipticalSampler(portfolio, copula)
    assert isinstance(copula, FrailtyCopula)
    return FrailtySampler(portfolio, copula)


def sampler_over(portfolio: Portfolio, horizon: Horizon) -> Any:
    """The same for one period, and for more a `PathSampler`, which only some methods take."""
    daily = sampler_for(portfolio)
    return daily if horizon.periods == 1 else PathSampler(daily, horizon)
