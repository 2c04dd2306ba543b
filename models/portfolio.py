"""Net exposures to a model's assets: what the methods simulate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .arrays import Floats
from .dynamics import Horizon
from .margins import Constant
from .measures.risk import RiskMeasure
from .measures.standalone import risk_of
from .model import Model

# An exposure of this size beside the largest has no say in the total, but its loss can be read.
RIDING = 2.0**-100
CANCELLED = 1e-12  # a net exposure below this share of the gross one is rounding


@dataclass(frozen=True, eq=False)
class Portfolio:
    """A model, and an exposure to each of its assets. Each loses exposure × margin."""

    linear: ClassVar[bool] = True

    model: Model
    exposures: Floats

    @staticmethod
    def of(model: Model, exposures: Mapping[str, float]) -> "Portfolio":
        """The assets named in `exposures`, in the model's order."""
        assets = [asset for asset in model.assets if asset in exposures]
        return Portfolio(model.select(assets), np.array([float(exposures[a]) for a in assets]))

    @property
    def assets(self) -> tuple[str, ...]:
        """The assets' names, in order."""
        return self.model.assets

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the losses that a method splits the risk among."""
        return self.assets

    @property
    def underlyings(self) -> tuple[str, ...]:
        """Each column's asset."""
        return self.assets

    @property
    def has_atoms(self) -> bool:
        """Whether a loss is known to take some value with a probability of its own."""
        return False

    @cached_property
    def net_exposures(self) -> Floats:
        """Each exposure plus those of its twins: assets whose loss is always the same.

        It is zero for a position that only rides along.
        """
        net, equal = self.exposures.copy(), self.model.copula.comonotone()
        margins = [(m, self.model.garch.get(a)) for a, m in self.model.margins.items()]
        for row in np.flatnonzero(equal.sum(axis=1) > 1):
            held = self.exposures[
                [k for k in np.flatnonzero(equal[row]) if margins[k] == margins[row]]
            ]
            net[row] = held.sum() if abs(held.sum()) > CANCELLED * np.abs(held).sum() else 0.0
        return np.where(np.abs(net) > 2 * RIDING * np.abs(self.exposures).max(), net, 0.0)

    @cached_property
    def random(self) -> "Portfolio | None":
        """The positions whose loss is random, if there are any."""
        random = {
            asset: exposure
            for (asset, margin), exposure in zip(
                self.model.margins.items(), self.exposures, strict=True
            )
            if exposure != 0 and not isinstance(margin, Constant)
        }
        return Portfolio.of(self.model, random) if random else None

    @property
    def at_risk(self) -> "Portfolio | None":
        """The same, but None if they cancel, so that the portfolio's loss is certain."""
        return self.random if self.random and self.random.net_exposures.any() else None

    def means(self) -> Floats:
        """Each position's mean loss: NaN where there is none."""
        positions = zip(self.model.margins.values(), self.exposures, strict=True)
        return np.array([held * margin.mean + 0.0 if held else 0.0 for margin, held in positions])

    def asset_risk(self, asset: str, measure: RiskMeasure) -> float:
        """That of all that is held in one asset, by itself."""
        return risk_of(
            self.model.margins[asset], self.exposures.item(self.assets.index(asset)), measure
        )

    def supports(self) -> Floats:
        """The least and the greatest loss of each position, none of which may be zero."""
        ends = np.array([margin.support for margin in self.model.margins.values()])
        return np.sort(ends * self.exposures[:, None], axis=1)

    def bounds(self, horizon: Horizon) -> Floats:
        """The least and the greatest loss of each column, or wider."""
        return self.supports_over(horizon)

    def supports_over(self, horizon: Horizon) -> Floats:
        """The same for a path, or wider. A volatility that moves can stretch a loss without end."""
        ends, model = self.supports(), self.model
        if horizon.periods == 1 or not self.linear:
            return ends
        moving = [[a in model.garch or bool(model.factor_garch)] for a in self.assets]
        units = np.where(moving, [-np.inf, np.inf], ends / self.exposures[:, None])
        return np.sort(horizon.mean(units) * self.exposures[:, None], axis=1)

    def means_over(self, horizon: Horizon) -> Floats:
        """Each mean loss over a path. Compounded, it is right for those that are certain."""
        if horizon.periods == 1 or not self.linear:
            return self.means()
        units = horizon.mean(np.nan_to_num([margin.mean for margin in self.model.margins.values()]))
        return np.where(self.exposures, self.exposures * units, 0)

    def chances_above(self, losses: Floats) -> Floats:
        """The probability that each position, none of which may be zero, exceeds its `losses`."""
        positions = zip(self.model.margins.values(), self.exposures, losses, strict=True)
        return np.array([(m.survival if held > 0 else m.cdf)(x / held) for m, held, x in positions])

    def tail_indices(self) -> tuple[Floats, Floats]:
        """Each position's tail index on the side where it gains, and on the side where it loses."""
        lower, upper = np.array([m.tail_indices for m in self.model.margins.values()]).T
        long = self.exposures > 0
        return np.where(long, lower, upper), np.where(long, upper, lower)
