"""The positive stable law with Laplace transform exp(−t^α), 0 < α ≤ 1, and its tilted form.

It rests on Kanter's representation V = (A(U)/W)^((1 − α)/α), with U uniform on (0, π) and W a unit
exponential. All variates are returned as logarithms.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from .logs import LOGIT_GRID, log_exponentials, log_gammas

_MOST_PIECES = 1 << 20


def draw_stable(rng: np.random.Generator, alpha: float, count: int) -> Floats:
    """The logarithms of independent positive stable variates."""
    if alpha == 1:
        return np.zeros(count)
    angles = np.pi * np.maximum(rng.random(count), 1e-17)
    return (1 - alpha) / alpha * (_log_kanter(angles, alpha) - log_exponentials(rng, count))


def draw_tilted(rng: np.random.Generator, alpha: float, log_sizes: Floats) -> Floats:
    """Draws with Laplace transform exp(−size × ((1 + t)^α − 1)).

    Each is a sum of about `size` stable pieces, of which rejection keeps at least one in e.
    """
    if alpha == 1 or not len(log_sizes):
        return log_sizes.copy()
    counts = np.maximum(np.ceil(np.exp(log_sizes)), 1).astype(int)
    if counts.sum() > _MOST_PIECES and len(counts) > 1:
        return np.concatenate([draw_tilted(rng, alpha, x) for x in np.array_split(log_sizes, 2)])
    scales = np.repeat((log_sizes - np.log(counts)) / alpha, counts)
    pieces, wanted = np.empty(len(scales)), np.arange(len(scales))
    while len(wanted):
        pieces[wanted] = tried = scales[wanted] + draw_stable(rng, alpha, len(wanted))
        wanted = wanted[tried > log_exponentials(rng, len(wanted))]
    return np.logaddexp.reduceat(pieces, np.cumsum(counts) - counts)


def draw_with_jumps(
    rng: np.random.Generator, alpha: float, log_sizes: Floats, order: int, jumps: Integers | int
) -> Floats:
    """Draw from the tilted stable law weighted by V^order, given how many jumps that adds.

    Their number j has the weight aⱼ sizeʲ, with a from `derivative_coefficients`.
    """
    tilted = draw_tilted(rng, alpha, log_sizes)
    if alpha == 1:
        return tilted
    return np.logaddexp(tilted, log_gammas(rng, order - alpha * np.asarray(jumps), len(tilted)))


def derivative_coefficients(alpha: float, order: int) -> Floats:
    """log aⱼ, where that derivative of exp(−ct^α) has size exp(−ct^α) t^(−order) Σ aⱼ (ct^α)ʲ."""
    return _coefficients(alpha, 1 << int(order).bit_length())[order]


@lru_cache(maxsize=64)
def _coefficients(alpha: float, orders: int) -> list[Floats]:
    """The logs of the coefficients in each derivative of the stable law's Laplace transform.

    The recursion adds only positive terms, unlike the usual closed form.
    """
    found: list[Floats] = [logs := np.zeros(1)]
    with np.errstate(divide="ignore"):
        for done in range(orders - 1):
            kept = logs + np.log(np.maximum(done - alpha * np.arange(done + 1), 0))
            logs = np.logaddexp(np.r_[kept, -np.inf], np.r_[-np.inf, logs + math.log(alpha)])
            found.append(logs)
    return found


@lru_cache(maxsize=16)
def quantile_table(alpha: float) -> Floats:
    """The quantiles of log V at the logits `LOGIT_GRID`."""
    if alpha == 1:
        return np.zeros(len(LOGIT_GRID))
    from scipy.interpolate import CubicSpline  # slow to import

    least = float(_log_kanter(np.array(1e-9), alpha))
    places = np.arange(-2.575, math.asinh(690 / (1 - alpha)), 0.01)
    logits = _logits(least + np.sinh(places), alpha)
    inverse = CubicSpline(np.arcsinh(logits), places)(np.arcsinh(LOGIT_GRID))
    return (1 - alpha) / alpha * (least + np.sinh(inverse))


def _log_kanter(angles: Floats, alpha: float) -> Floats:
    inner, outer = np.sin(alpha * angles), np.sin((1 - alpha) * angles)
    return np.log(inner / np.sin(angles)) / (1 - alpha) + np.log(outer / inner)


def _logits(points: Floats, alpha: float) -> Floats:
    """The logit of P(log A(U) − log W ≤ point): by quadrature, and far up by its series."""
    log_small = -(1 - alpha) * points  # log V^(−α)
    far, terms = log_small < -2, np.arange(1, 25)
    coefficients = np.exp(special.gammaln(terms * alpha) - special.gammaln(terms + 1))
    coefficients *= np.sin(terms * np.pi * (1 - alpha)) / np.pi
    series = np.polynomial.polynomial.polyval(np.exp(log_small[far]), coefficients)
    log_above = log_small[far] + np.log(series)

    # The integrand steps from 1 to 0 near one angle. Tanh-sinh nodes crowd in on it from each side.
    near, split = points[~far, None], np.full((np.count_nonzero(~far), 1), np.pi / 2)
    for step in np.pi / 2.0 ** np.arange(2, 45):
        split += np.where(_log_kanter(split, alpha) < near, step, -step)
    grid = np.arange(-120, 121) / 40
    shares = special.expit(np.pi * np.sinh(grid))
    weights = shares * shares[::-1] * np.cosh(grid) / 40
    angles = np.hstack([split * shares, split + (np.pi - split) * shares])
    weights = np.hstack([split * weights, (np.pi - split) * weights])
    rates = np.exp(np.minimum(_log_kanter(np.minimum(angles, np.pi), alpha) - near, 700))
    below = special.logsumexp(-rates, b=weights, axis=1)
    above = np.log(np.sum(-np.expm1(-rates) * weights, axis=1))
    return np.r_[below - above, np.log1p(-np.exp(log_above)) - log_above]
