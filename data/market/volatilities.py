"""Implied volatilities as risk factors, and how the volatility of each asset's options moves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...models.errors import InputError
from ...models.positions.base import TRADING_DAY
from ...models.positions.risk_classes import VOLATILITY
from ...models.positions.volatility_prior import USUAL_SIZE, USUAL_TENOR, term_scale
from ..files.reading import Reading
from .asset_names import AssetNames
from .history import History
from .side_series import read_side_panel, with_series

_SUFFIX = " volatility"
_FROM_PROXY, _FROM_PRIOR = 0.6, 0.8  # their squares add up to 1


def volatility_factor(asset: str) -> str:
    """The name of the risk factor that is an asset's implied volatility."""
    return asset + _SUFFIX


def with_volatilities(history: History, source: Any, reading: Reading) -> History:
    """The history with the relative changes of implied volatilities, named as their underlyings."""
    panel, names = read_side_panel(source, reading), AssetNames(history.assets)
    for row, column in np.argwhere(panel.values <= 0)[:1].tolist():
        raise InputError(
            f"{panel.place(row, column)}: an implied volatility must be above 0. Correct it, or "
            "empty the cell."
        )
    factors = tuple(volatility_factor(names.match(name) or name) for name in panel.assets)
    classes = dict.fromkeys(factors, VOLATILITY)
    return with_series(history, replace(panel, assets=factors), classes, log=False)


@dataclass(frozen=True)
class VolatilityMarket:
    """What a history says of implied volatilities for `tenor`. Its fields are JSON data."""

    tenor: float = USUAL_TENOR
    size: float | None = None  # the usual deviation of a period's change, if any is known
    proxies: Mapping[str, str] = field(default_factory=dict)  # for the assets that have none

    @staticmethod
    def of(history: History, tenor: float) -> "VolatilityMarket":
        """Each asset's proxy is the volatility that rises most surely as the asset falls."""
        known = [x for x in history.assets if history.classes.get(x) == VOLATILITY]
        if not known:
            return VolatilityMarket()
        changes, taken = history.select(known).returns, set(known)
        lacking = [x for x in history.assets if not taken & {x, volatility_factor(x)}]
        sizes = np.nanstd(np.log1p(changes), axis=1)
        scores = np.nan_to_num(changes) / np.maximum(sizes, 1e-12)[:, None]
        best = (np.nan_to_num(history.select(lacking).returns) @ scores.T).argmin(axis=1)
        proxies = {asset: known[place] for asset, place in zip(lacking, best, strict=True)}
        return VolatilityMarket(tenor, float(np.median(sizes)), proxies)

    def option_terms(self, asset: str, expiry: float, period: float) -> dict[str, Any]:
        """The keys by which the volatility of an option on that asset moves."""
        scale = term_scale(expiry, self.tenor)
        if self.size is None:
            return {"volatility_prior": scale * USUAL_SIZE * math.sqrt(period / TRADING_DAY)}
        if asset not in self.proxies:
            return {"volatility_factor": volatility_factor(asset), "volatility_power": scale}
        return {
            "volatility_factor": self.proxies[asset],
            "volatility_power": _FROM_PROXY * scale,
            "volatility_prior": _FROM_PRIOR * scale * self.size,
        }
