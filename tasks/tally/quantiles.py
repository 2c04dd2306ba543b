"""CoVaR, by inverting each loss's distribution function given the event, kept on a fixed grid.

The density can be almost zero at the quantile, as between the two modes that heavy tails give, so
nothing is divided by it. The error is found in probability and carried through the inverse
(Woodruff 1952).
"""

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ..compiled import kernel
from .blocks import Weighted

_CORE = 0.6  # in logits on each side of the level: about seven of the pilot's standard errors
_OUTER = (1.0, 1.6, 3.0, 12.0)
_REACHES = np.array([-4.0, -2.0, 2.0, 4.0])  # standard errors, at which the interval must hold
_FINE = 513


def knot_count(size: int) -> int:
    """How many the grid has for each of so many positions."""
    return (64 if size <= 64 else 16) + 2 * len(_OUTER)


def ranked_quantiles(points: Weighted, tails: Floats, offsets: Floats) -> Floats:
    """Each column's quantiles at these logits below its own tail probability."""
    found, weights = [], points.weights / points.weights.sum()
    for tail, column in zip(tails, (*points.losses.T, points.losses.sum(axis=1)), strict=True):
        order = np.argsort(-column)
        beyond = np.cumsum(weights[order]) - weights[order] / 2
        found.append(np.interp(special.expit(special.logit(tail) - offsets), beyond, column[order]))
    return np.array(found)


def grid_for(points: Weighted, tails: Floats) -> Floats:
    """Rising knots, spaced half by probability and half by loss, so that a gap has its share."""
    count, outer = knot_count(points.losses.shape[1]) - 2 * len(_OUTER), np.array(_OUTER)
    offsets = np.r_[-outer[::-1], np.linspace(-_CORE, _CORE, _FINE), outer]
    grids = []
    for found in ranked_quantiles(points, tails, offsets):
        core = found[len(outer) : -len(outer)]
        places = np.linspace(0, 1, _FINE) + (core - core[0]) / (core[-1] - core[0] or 1)
        inner = np.interp(np.linspace(0, places[-1], count), places, core)
        knots = np.r_[found[: len(outer)], inner, found[-len(outer) :]]
        grids.append(knots + np.arange(len(knots)) * 1e-13 * (np.abs(knots).max() or 1))
    return np.array(grids)


@kernel
def add_masses(losses: Floats, weights: Floats, grid: Floats, out: Floats, totals: Floats) -> None:
    """Add each weight at the highest knot that its loss exceeds, and the loss to any `totals`."""
    size = losses.shape[1]
    for row in range(len(weights)):
        total = 0.0
        for i in range(size + 1 if weights[row] else 0):
            loss = losses[row, i] if i < size else total
            total += loss
            if loss > grid[i, 0]:
                knot = np.searchsorted(grid[i], loss) - 1
                out[i, knot] += weights[row]
                if len(totals):
                    totals[i, knot] += weights[row] * loss


def invert(knots: Floats, beyond: Floats, tail: float) -> Floats:
    """One column's quantile, from the probability `beyond` each knot.

    Given a row for each replicate left out, it returns values whose jackknife gives its error.
    """
    if not np.isfinite(beyond).all():
        return np.full(beyond.shape[:-1], np.nan)
    rows = np.atleast_2d(beyond)
    curve = np.maximum.accumulate(rows.mean(axis=0)[::-1])[::-1]
    steps = np.linspace(0, len(knots) - 1, 32 * len(knots))
    losses = np.interp(steps, np.arange(len(knots)), knots)
    from scipy.interpolate import PchipInterpolator  # slow to import

    smooth = PchipInterpolator(knots, curve)(losses)
    quantile = float(np.interp(-tail, -smooth, losses))
    if beyond.ndim == 1:
        return np.array(quantile)
    cell = int(np.clip(np.searchsorted(knots, quantile) - 1, 0, len(knots) - 2))
    share = (quantile - knots[cell]) / (knots[cell + 1] - knots[cell])
    own = rows[:, cell] * (1 - share) + rows[:, cell + 1] * share
    spread = float(np.sqrt((len(own) - 1) * own.var()))
    ends = np.interp(spread * _REACHES - tail, -smooth, losses)
    between_knots = (np.interp(-tail, -curve, knots) - quantile) / 4
    error = np.hypot(np.abs((ends - quantile) / _REACHES).max(), between_knots)
    return quantile + (own - own.mean()) * (error / spread if spread else 0.0)


def thinness(knots: Floats, beyond: Floats, tail: float, spread: float) -> float:
    """The inverse density within four `spread` of the level, over its mean in the grid's core."""
    curve = np.maximum.accumulate(beyond[::-1])[::-1]
    low, high = np.interp([-tail - 4 * spread, 4 * spread - tail], -curve, knots)
    first, last = len(_OUTER), -len(_OUTER) - 1
    return float(
        (high - low) * (curve[first] - curve[last]) / (8 * spread * np.ptp(knots[[first, last]]))
    )
