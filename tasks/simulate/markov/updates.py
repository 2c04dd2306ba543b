"""Single-site updates of the latent vector, inside any linear inequalities.

The values of one coordinate that keep the chain in the event form an interval around its present
one. A draw outside it becomes the new end of the range, and the next is drawn within that. This
gives an exact draw from the truncated conditional, for bounds on both sides and weights of any
sign, without ever inverting a margin. It replaces the formula for Ũ in section 3.4.1 of Koike and
Hofert (2020), which holds only for a lower bound and positive weights.

These kernels call others in `table_kernels` and `density`: after an edit there, clear the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats, Integers
from ...compiled import inlined, kernel
from ..table_kernels import Table, loss_at
from .density import hermite

NORMAL, EXPONENTIAL, LOMAX = range(3)
_LOMAX_SHAPE = 3.0
_MOST_TRIES = 1000  # each succeeds a third of the time or more


class Bounds(NamedTuple):
    """lower ≤ losses × weights ≤ upper."""

    weights: Floats  # (asset, constraint)
    lower: Floats
    upper: Floats


@inlined
def _truncated_normal(rng: np.random.Generator, low: float, high: float) -> float:
    """By rejection from the law itself, or from a uniform or exponential envelope."""
    sign = 1.0
    if high < -low:
        sign, low, high = -1.0, -high, -low
    rate = (low + math.sqrt(low * low + 4)) / 2
    for _ in range(_MOST_TRIES):
        if low < 0 and high - low > 2:
            value, log_chance = rng.standard_normal(), 0.0
        elif low < 0 or (high - low) * rate < 1:
            value = low + (high - low) * rng.random()
            log_chance = (max(low, 0) ** 2 - value * value) / 2
        else:
            value = low + rng.standard_exponential() / rate
            log_chance = -((value - rate) ** 2) / 2
        if low <= value <= high and (log_chance == 0 or -rng.standard_exponential() < log_chance):
            return sign * value
    return sign * min(max(0.0, low), high)  # the interval is empty, or beyond all precision


@kernel
def _redraw(
    table: Table, bounds: Bounds, sums: Floats, i: int, point: float, loss: float, law: int,
    centre: float, scale: float, rng: np.random.Generator,
) -> tuple[float, float]:  # fmt: skip
    """A new point and its loss: centre + scale × Z, or × the log of E or of a Lomax variate."""
    present = (point - centre) / scale
    low, high = -math.inf, math.inf
    if law != NORMAL:
        present, low = math.exp(present), 0.0
    if law == LOMAX:
        present = _LOMAX_SHAPE * math.log1p(present)
    for _ in range(_MOST_TRIES):
        if law == NORMAL:
            value = standard = _truncated_normal(rng, low, high)
        else:
            value = low + (
                rng.standard_exponential()
                if high == math.inf
                else -math.log1p(rng.random() * math.expm1(low - high))
            )
            standard = math.log(
                max(math.expm1(value / _LOMAX_SHAPE) if law == LOMAX else value, 1e-300)
            )
        new = loss_at(table, i, centre + scale * standard)
        inside = True
        for k in range(len(sums)):
            moved = sums[k] + bounds.weights[i, k] * (new - loss)
            # A chain that rounding has left outside may stay as far out as it is.
            inside &= min(bounds.lower[k], sums[k]) <= moved <= max(bounds.upper[k], sums[k])
        if inside:
            return centre + scale * standard, new
        low, high = (value, high) if value < present else (low, value)
    return point, loss


@inlined
def _sums(bounds: Bounds, losses: Floats, sums: Floats) -> None:
    sums[:] = 0
    for i in range(len(losses)):
        for k in range(len(sums)):
            sums[k] += bounds.weights[i, k] * losses[i]


@inlined
def _take(bounds: Bounds, sums: Floats, losses: Floats, i: int, loss: float) -> None:
    for k in range(len(sums)):
        sums[k] += bounds.weights[i, k] * (loss - losses[i])
    losses[i] = loss


@kernel
def update_elliptical(
    table: Table, bounds: Bounds, points: Floats, losses: Floats, sites: Integers,
    precision: Floats, pulls: Floats, scales: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Given 1/√V in `scales`, a coordinate is normal. `pulls` is kept at points × precision."""
    sums = np.empty(len(bounds.lower))
    for chain in range(len(points)):
        y, x, pull = points[chain], losses[chain], pulls[chain]
        _sums(bounds, x, sums)
        for i in sites[chain]:
            row = precision[i]
            centre, scale = y[i] - pull[i] / row[i], scales[chain] / math.sqrt(row[i])
            point, loss = _redraw(table, bounds, sums, i, y[i], x[i], NORMAL, centre, scale, rng)
            _take(bounds, sums, x, i, loss)
            change, y[i] = pull.dtype.type(point - y[i]), point
            for k in range(len(pull)):
                pull[k] += change * row[k]


@kernel
def update_given_frailties(
    table: Table, bounds: Bounds, points: Floats, losses: Floats, sites: Integers,
    centres: Floats, steps: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """A coordinate is its centre − step × log E, whatever the others are."""
    sums = np.empty(len(bounds.lower))
    for chain in range(len(points)):
        y, x = points[chain], losses[chain]
        _sums(bounds, x, sums)
        for i in sites[chain]:
            y[i], loss = _redraw(
                table,
                bounds,
                sums,
                i,
                y[i],
                x[i],
                EXPONENTIAL,
                centres[chain, i],
                float(-steps[i]),
                rng,
            )
            _take(bounds, sums, x, i, loss)


@inlined
def _curve(curve: Floats, start: float, rate: float, argument: float) -> tuple[float, float]:
    place = min(max((argument - start) * rate, 0.0), len(curve) - 1.000001)
    k = int(place)
    value, slope = hermite(curve[k, 0], curve[k, 1], curve[k + 1, 0], curve[k + 1, 1], place - k)
    return value, slope * rate


@kernel
def update_metropolized(
    table: Table, bounds: Bounds, points: Floats, losses: Floats, sites: Integers,
    origins: Floats, steps: Floats, curve: Floats, start: float, rate: float,
    rng: np.random.Generator, taken: Floats,
) -> None:  # fmt: skip
    """Propose from a Clayton copula's conditional, and correct to the true one (appendix B.3).

    A coordinate is its origin − step × log t, and `curve` is log |ψ⁽ᵈ⁾| in log Σt. Under a Clayton
    copula t is Lomax given the others. Its scale is set so that both densities start to fall alike.
    """
    sums, t = np.empty(len(bounds.lower)), np.empty(points.shape[1])
    for chain in range(len(points)):
        y, x, total = points[chain], losses[chain], 0.0
        _sums(bounds, x, sums)
        for i in range(len(t)):
            t[i] = math.exp((origins[i] - y[i]) / steps[i])
            total += t[i]
        for i in sites[chain]:
            rest = total - t[i]
            if rest < 1e-6 * total:
                rest = 0.0
                for k in range(len(t)):
                    rest += t[k] if k != i else 0.0
            scale = (
                (_LOMAX_SHAPE + 1)
                * rest
                / max(-_curve(curve, start, rate, math.log(rest))[1], 1e-300)
            )
            centre = float(origins[i] - steps[i] * math.log(scale))
            point, loss = _redraw(
                table, bounds, sums, i, y[i], x[i], LOMAX, centre, float(-steps[i]), rng
            )
            new = math.exp((origins[i] - point) / steps[i])
            gain = (
                _curve(curve, start, rate, math.log(rest + new))[0]
                - _curve(curve, start, rate, math.log(rest + t[i]))[0]
            )
            if -rng.standard_exponential() < gain + (_LOMAX_SHAPE + 1) * math.log(
                (scale + new) / (scale + t[i])
            ):
                _take(bounds, sums, x, i, loss)
                y[i], t[i] = point, new
                taken[chain] += 1
            total = rest + t[i]
