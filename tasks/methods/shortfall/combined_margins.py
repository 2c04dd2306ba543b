"""Margins for the members of a shortfall problem whose assets are combinations of factors.

Quadrature needs each member's own law. A combination has none in closed form, so its quantiles are
tabulated from points over its factors, and the table's error joins the result's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, special

from ....models.arrays import Floats
from ....models.margins import Constant, Margin
from ....models.margins.base import MarginByLogits
from ....models.model import Model
from ....models.portfolio import Portfolio
from ....models.positions import Position
from ....models.positions.combined import as_held
from ..standalone import ELLIPTICAL, Points, WeightedLaw

_HALF = np.r_[0:4:0.25, 4:12:0.5, 12:41:2]
_KNOTS = np.r_[-_HALF[:0:-1], _HALF]  # logits
_GRID = np.sinh(np.linspace(-7.25, 7.25, 2**15))  # logits, to invert the quantile function on
_ALL_VALUES, _FEWEST, _MOST, _STRETCH = 2**23, 2**14, 2**17, 6.0
_INTERPOLATION = 1e-4  # a bound on the relative error between the knots
_FLATTEST = 1e-3  # the least slope of a tail's logarithm beyond the knots


@dataclass(frozen=True, eq=False)
class TabulatedMargin(MarginByLogits):
    """A law with these quantiles at the knots, and power tails beyond them.

    `errors` are the relative errors of its mean excess over each of those quantiles.
    """

    quantiles: Floats
    errors: Floats
    exact_mean: float
    indices: tuple[float, float]

    def __eq__(self, other: object) -> bool:
        return self is other  # the inherited test would compare no fields at all

    __hash__ = object.__hash__

    def __post_init__(self) -> None:
        """Skip the check that every field is a number, since a table's fields are arrays."""

    @staticmethod
    def of(
        losses: Floats, weights: Floats, mean: float, indices: tuple[float, float]
    ) -> "TabulatedMargin":
        """The law of weighted points. The odd ones against the even ones give its errors."""
        law, tails = WeightedLaw.of(losses, weights, indices), special.expit(-np.abs(_KNOTS))
        quantiles = np.where(_KNOTS > 0, law.upper_quantile(tails), law.quantile(tails))
        order = np.argsort(losses)[::-1]
        halves = weights[order] * (order % 2 == np.arange(2)[:, None])
        masses, sums = np.cumsum([halves, halves * losses[order]], axis=-1)
        beyond = np.searchsorted(-losses[order], -quantiles)
        one, other = sums[:, beyond] - masses[:, beyond] * quantiles
        errors = ndimage.maximum_filter1d(np.abs(one - other) / (one + other), 5) + _INTERPOLATION
        return TabulatedMargin(quantiles, errors, mean, indices)

    @property
    def mean(self) -> float:
        return self.exact_mean

    @property
    def tail_indices(self) -> tuple[float, float]:
        return self.indices

    def error_at(self, logits: Floats) -> Floats:
        """The relative error of the mean excess over the quantiles at these logits."""
        return np.interp(logits, _KNOTS, self.errors)

    def at_logit(self, logit: Floats) -> Floats:
        return self._centre + self._spread * np.sinh(self._spline(logit))

    def logit(self, loss: Floats) -> Floats:
        return np.interp(np.arcsinh((loss - self._centre) / self._spread), self._on_grid, _GRID)

    def log_density(self, loss: Floats) -> Floats:
        logits = self.logit(loss)
        slopes = np.hypot(self._spread, loss - self._centre) * self._spline(logits, 1)
        return special.log_expit(logits) + special.log_expit(-logits) - np.log(slopes)

    def score(self, loss: Floats) -> Floats:
        step = 1e-4 * np.hypot(self._spread, loss - self._centre)
        return (self.log_density(loss + step) - self.log_density(loss - step)) / (2 * step)

    @cached_property
    def _centre(self) -> float:
        return float(self.quantiles[len(_HALF) - 1])

    @cached_property
    def _spread(self) -> float:
        return float(np.ptp(np.interp([-2, 2], _KNOTS, self.quantiles)))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import PchipInterpolator  # slow to import

        values = np.arcsinh((self.quantiles - self._centre) / self._spread)
        steps, slopes = np.array([2, 4, 700]), np.maximum(1 / np.array(self.indices), _FLATTEST)
        return PchipInterpolator(
            np.r_[_KNOTS[0] - steps[::-1], _KNOTS, _KNOTS[-1] + steps],
            np.r_[values[0] - slopes[0] * steps[::-1], values, values[-1] + slopes[1] * steps],
        )

    @cached_property
    def _on_grid(self) -> Floats:
        return self._spline(_GRID)


def has_margins(portfolio: Portfolio) -> bool:
    """Whether each column is one linear position, whose law is smooth and can be had."""
    positions = portfolio.positions
    return portfolio.linear or (
        bool(portfolio.joint)
        and portfolio.columns == tuple(position.asset for position in positions)
        and all(as_held(position).linear for position in positions)
        and portfolio.horizon.periods == 1
        and not portfolio.nonsmooth_margins
        and portfolio.model.copula.construction in ELLIPTICAL
    )


def margins_alone(portfolio: Portfolio) -> Portfolio:
    """A linear portfolio whose columns each have the law that they have in one that `has_margins`.

    Only its margins mean anything, unless it is the portfolio itself.
    """
    if portfolio.linear:
        return portfolio
    combined = [portfolio.positions[k] for k in portfolio.joint]
    widest = max(len(position.factors) for position in combined)
    count = np.clip(_ALL_VALUES // max(widest, 4 * len(combined)), _FEWEST, _MOST)
    points = Points(Portfolio.holding(portfolio.model, combined), int(count), _STRETCH)
    margins, exposures = {}, {}
    for position, *indices in zip(portfolio.positions, *portfolio.tail_indices(), strict=True):
        asset, own = position.asset, position.factors[1:]
        margins[asset] = (
            _margin_of(position, portfolio, points, (indices[0], indices[1]))
            if own
            else portfolio.model.margins[asset]
        )
        exposures[asset] = 1.0 if own else position.size
    return Portfolio.of(Model(margins), exposures)


def _margin_of(
    position: Position, portfolio: Portfolio, points: Points, indices: tuple[float, float]
) -> Margin:
    mean, (losses, weights) = portfolio.loss_at_means(position), points.losses_of(position)
    return TabulatedMargin.of(losses, weights, mean, indices) if np.ptp(losses) else Constant(mean)
