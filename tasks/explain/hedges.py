"""Which single trade would cut a risk the most, if the losses were elliptical.

With R the risk, m an asset's marginal risk and r its own, all net of their means, a trade of h
leaves √(R² + 2hRm + h²r²). That is least at h = −Rm/r², and the more so the larger |m|/r.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.margins import Constant, Margin, Normal
from ...models.measures.risk import RiskMeasure
from ...models.measures.standalone import risk_of
from ...models.model import Model
from .factors import covariance_of


def unit_risks(
    source: Model | Floats, assets: Sequence[str], measure: RiskMeasure, periods: int
) -> tuple[Floats, Floats]:
    """Each asset's mean loss as the measure counts it, and its risk net of that.

    Scenarios have a column for each of the assets.
    """
    if isinstance(source, Model):
        margins = [source.margins.get(asset) or _like_normal(source, asset) for asset in assets]
        means = np.nan_to_num([margin.mean for margin in margins])
        risks = np.array([risk_of(x, 1, measure) + risk_of(x, -1, measure) for x in margins]) / 2
    else:
        means, risks = source.mean(axis=0), source.std(axis=0) * risk_of(Normal(), 1, measure)
    return periods * means * (measure.name != "std"), np.sqrt(periods) * risks


def _like_normal(model: Model, asset: str) -> Margin:
    """A combination's mean and variance. One with no variance is no hedge."""
    mean = sum(x * model.margins[factor].mean for factor, x in model.combinations[asset].items())
    with suppress(InputError):
        return Normal(mean, math.sqrt(max(covariance_of(model, [asset]).item(), 0)))
    return Constant(0)


def likely_hedges(risk: float, marginals: Floats, risks: Floats, count: int) -> dict[int, float]:
    """The places of the most promising assets, with the trade in each."""
    usable = np.isfinite(marginals) & np.isfinite(risks) & (risks > 0) & (risk > 0)
    strengths = np.abs(np.divide(marginals, risks, np.zeros(len(risks)), where=usable))
    best = [
        k for k in np.argsort(-strengths, kind="stable")[:count].tolist() if strengths[k] > 0.01
    ]
    return {k: float(-risk * marginals[k] / risks[k] ** 2) for k in best}


def better_trade(trade: float, before: float, after: float) -> float | None:
    """The trade at which the marginal risk, from these two readings, would be 0.

    It is None if the present trade is near enough.
    """
    scale = before / (before - after) if (before - after) * before > 0 else 2.0
    return None if abs(scale - 1) < 0.1 else trade * min(scale, 3.0)
