"""VaR contributions as a weighted mean of the rows whose totals are near VaR.

The weights are a kernel in the log odds of a row's rank, tilted exponentially so that the mean of
the totals is VaR. This is the weighted Nadaraya-Watson estimator. Like a local linear regression it
has no bias where contributions are linear in the total. Its weights are also never negative, so a
contribution stays within the range of the position's own losses.

The bias is estimated by the gap to a local quadratic regression. The window is halved for as long
as that gap stands out from the noise, and the gap that remains is part of the standard error.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ....models.arrays import Floats
from .ranking import Ranking

_WIDEST = 2.0  # in log odds, for one row beyond VaR. It shrinks as the fifth root of their number
_FEWEST_IN_WINDOW = 5
_SMALLEST_ATOM = 5
_TOLERATED_BIAS = 2.0  # in standard errors of the scatter
_NEGLIGIBLE = 0.05  # of the error that VaR itself brings, as the least noise that counts


class LocalMean(NamedTuple):
    """The contributions from one window, and the three sources of their error."""

    width: float
    values: Floats
    scatter: Floats  # deviations, from the rows' spread about the curve
    bias: Floats
    slopes: Floats  # of the contributions in the total, through which VaR's own error acts
    scale: float  # the standard deviation of the window's totals
    worth: float  # the effective number of rows


def widest(tail: float, rows: float) -> float:
    """The half-width of the first window that is tried, in log odds."""
    return _WIDEST * max(rows * tail * (1 - tail), 1) ** -0.2


def deepest_tail(tail: float, rows: float) -> float:
    """The probability beyond the lowest row that any window reaches."""
    return float(special.expit(special.logit(min(tail + 0.5 / rows, 1)) + widest(tail, rows)))


def local_mean(
    ranking: Ranking, tail: float, losses: Floats, squares: Floats, var_error: float
) -> LocalMean | None:
    """The estimate in the widest window that shows no clear bias.

    It is None on an atom, and where there are too few rows around VaR to smooth.
    """
    if _on_atom(ranking, tail):
        return None
    width, found = widest(tail, ranking.rows), None
    while (weights := window_weights(ranking, tail, width)) is not None:
        found = _fit(width, weights, ranking, tail, losses, squares)
        noise = np.sum(found.scatter**2) + np.sum((_NEGLIGIBLE * var_error * found.slopes) ** 2)
        if found.bias @ found.bias <= _TOLERATED_BIAS**2 * noise:
            break
        width /= 2
    if found is None:
        return None
    return found._replace(
        scatter=np.vstack([found.scatter, _unseen_deviations(found, ranking, tail, losses)])
    )


def window_weights(ranking: Ranking, tail: float, width: float) -> Floats | None:
    """The rows' weights, which sum to 1, or None unless the window has rows on both sides."""
    tied = ranking.tied_at(tail)
    odds = special.logit(np.clip(ranking.middles() / ranking.rows, 1e-300, 1 - 1e-16))
    kernel = np.maximum(1 - ((odds - odds[tied][0]) / width) ** 2, 0)
    kernel *= ranking.counts * (tied | ~_isolated_atoms(ranking))
    inside = np.flatnonzero(kernel)
    offsets = ranking.offsets(tail)[inside]
    if len(inside) < _FEWEST_IN_WINDOW or not offsets.min() < 0 < offsets.max():
        return None
    kernel[inside] = _tilt(kernel[inside], offsets)
    return kernel


def _unseen_deviations(found: LocalMean, ranking: Ranking, tail: float, losses: Floats) -> Floats:
    """The deviations that one more row in the window would bring, if it were like those beyond VaR.

    Without them, a rare loss that is in none of the window's rows would be 0 with no error.
    """
    offsets = ranking.offsets(tail)
    beyond = offsets > 0
    residuals = losses[beyond] - found.values - offsets[beyond, None] * found.slopes
    shares = ranking.counts[beyond] / ranking.counts[beyond].sum()
    closeness = np.minimum(found.scale / offsets[beyond], 1)  # far rows stray further from the line
    return np.sqrt(shares * closeness)[:, None] * residuals / (found.worth + 1)


def _isolated_atoms(ranking: Ranking) -> np.ndarray:
    """Which rows are in an atom far larger than most ties, such as that of an exhausted layer.

    Such rows need not resemble their neighbours. Ties that come from rounding are all alike.
    """
    return ranking.atom_sizes >= _SMALLEST_ATOM * max(ranking.usual_atom_size, 1)


def _on_atom(ranking: Ranking, tail: float) -> bool:
    """Whether VaR is on an isolated atom, or on one so large that another sample would hit it."""
    tied = ranking.tied_at(tail)
    large = math.sqrt(ranking.rows * tail * (1 - tail))
    large = large if tied.sum() > 1 else max(large, _SMALLEST_ATOM)
    return bool(ranking.counts[tied].sum() >= large or _isolated_atoms(ranking)[tied][0])


def _tilt(kernel: Floats, offsets: Floats) -> Floats:
    """The weights nearest to the kernel's, in entropy, under which the offsets have mean 0."""
    from scipy.optimize import brentq  # slow to import

    offsets, logs = offsets / np.abs(offsets).max(), np.log(kernel)

    def weights(tilt: float) -> Floats:
        return special.softmax(logs + math.sinh(tilt) * offsets)

    tilt: Any = brentq(lambda x: weights(x) @ offsets, -60, 60, xtol=1e-15, maxiter=500)
    return weights(tilt)


def _fit(
    width: float, weights: Floats, ranking: Ranking, tail: float, losses: Floats, squares: Floats
) -> LocalMean:
    inside = np.flatnonzero(weights)
    weights, losses, offsets = weights[inside], losses[inside], ranking.offsets(tail)[inside]
    shares = squares[inside] / ranking.counts[inside] ** 2  # below 1 where equal rows were merged
    values, scale = weights @ losses, math.sqrt(weights @ offsets**2)
    slopes = (weights * offsets) @ losses / scale**2
    residuals = losses - values - offsets[:, None] * slopes
    # The part of the squared offset that no line explains. Its value at VaR is −1.
    standard = offsets / scale
    bend = standard**2 - 1 - standard * (weights @ standard**3)
    spread = max(float(weights @ bend**2), 1e-12)
    bias = (weights * bend) @ residuals / spread
    # A row pulls the line towards itself, so its residual is taken as if it had been left out.
    leverage = np.minimum(weights * shares * (1 + standard**2), 0.9)
    scatter = (weights * np.sqrt(shares) / (1 - leverage))[:, None] * residuals
    return LocalMean(width, values, scatter, bias, slopes, scale, 1 / float(weights**2 @ shares))
