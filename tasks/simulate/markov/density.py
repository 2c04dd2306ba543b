"""The joint density of the positions' losses and its gradient, fast enough for chains.

A table of cubics maps each loss back to its latent coordinate y, and gives log |dy/dloss|. Its
argument is the logarithm of the distance to a finite end of the support, or else asinh of the
loss. It ends at tail probabilities of 1e-15, and the density beyond is taken as zero.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats
from ....models.margins import Margin
from ...compiled import inlined, kernel
from ..latents import Latent
from ..sampler import Sampler

_CELLS = 768
_LAST_LOGITS = (34.5, 27.6, 20.7, 13.8)
ERROR = 1e-5  # a bound on the relative effect of the table on an estimate


class Inverse(NamedTuple):
    """The table from losses per unit of exposure back to latent coordinates."""

    nodes: Floats  # (position, node, [y, its change over a cell, log dy/dx, its change])
    frames: Floats  # (position, [lower end, upper end, median, spread, first node, 1/width])
    exposures: Floats


class Density:
    """The joint density of the positions' losses, up to a constant."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        pairs = list(zip(sampler.portfolio.model.margins.values(), sampler.latents, strict=True))
        parts = {pair: _tabulate(*pair) for pair in dict.fromkeys(pairs)}
        nodes, frames = (np.array([parts[pair][k] for pair in pairs]) for k in range(2))
        self._table = Inverse(nodes, frames, sampler.portfolio.exposures)

    def latent(self, losses: Floats) -> Floats:
        """The latent vector behind each row of losses."""
        return self._look_up(losses)[0]

    def value(self, losses: Floats) -> Floats:
        """The log density of each row: −∞ outside the support."""
        points, _, _, log_rates = self._look_up(losses)
        return log_rates + self.sampler.log_density(points)

    def with_gradient(self, losses: Floats) -> tuple[Floats, Floats]:
        """The log density of each row, and its gradient."""
        points, rates, bends, log_rates = self._look_up(losses)
        pulls = np.empty(points.shape)
        return log_rates + self.sampler.log_density(points, pulls), pulls * rates + bends

    def _look_up(self, losses: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        out, log_rates = np.empty((3, *losses.shape)), np.empty(len(losses))
        _invert(self._table, np.ascontiguousarray(losses), out, log_rates)
        return out[0], out[1], out[2], log_rates


def last_logit(margin: Margin, side: int) -> float:
    """How far into a tail the table goes. Near a bound, losses become too close to tell apart."""
    end = margin.support[side > 0]
    for logits, gap in ((_LAST_LOGITS, 1e-9), (np.arange(20.0, 0, -0.5), 1e-13)):
        tried = margin.at_logit(side * np.array(logits))
        usable = np.isfinite(tried) & (np.abs(tried - end) >= gap * min(abs(end), 1e290) + 1e-290)
        if usable.any():
            return float(logits[usable.argmax()])
    return 0.0


@lru_cache(maxsize=1024)  # 25 kB each. A plan and its chains share them
def _tabulate(margin: Margin, latent: Latent) -> tuple[Floats, Floats]:
    (low, high) = margin.support
    (first, median, third) = margin.quantile(np.array([0.25, 0.5, 0.75]))
    spread, ends = third - first, []
    for side in (-1, 1):
        last = margin.at_logit(np.array([side * last_logit(margin, side)]))
        ends.append(_warp(float(last[0]), low, high, median, spread)[0])
    grid, width = np.linspace(ends[0], ends[1], _CELLS + 1, retstep=True)
    if math.isinf(low) and math.isinf(high):
        losses, stretches = median + spread * np.sinh(grid), spread * np.cosh(grid)
    elif math.isinf(low) or math.isinf(high):
        stretches = np.exp(grid if math.isinf(high) else -grid)
        losses = low + stretches if math.isinf(high) else high - stretches
    else:
        losses = low + (high - low) / (1 + np.exp(-grid))
        stretches = (high - low) / (2 + 2 * np.cosh(grid))
    points = latent.at_logit(np.clip(margin.logit(losses), -40, 40))
    log_rates = margin.log_density(losses) - latent.log_density(points)
    changes = np.exp(log_rates) * stretches * width, np.gradient(log_rates, edge_order=2)
    nodes = np.column_stack([points, changes[0], log_rates, changes[1]])
    return nodes, np.array([low, high, median, spread, grid[0], 1 / width])


@kernel
def _warp(
    loss: float, low: float, high: float, median: float, spread: float
) -> tuple[float, float]:
    """The table's argument, and its derivative."""
    if math.isinf(low) and math.isinf(high):
        offset = (loss - median) / spread
        root = math.sqrt(1 + offset * offset)
        return math.copysign(math.log(abs(offset) + root), offset), 1 / (spread * root)
    above = 1.0 if math.isinf(low) else loss - low
    below = 1.0 if math.isinf(high) else high - loss
    if not (above > 0 and below > 0):
        return math.nan, 0.0
    return math.log(above / below), 1 / (loss - low) + 1 / (high - loss)


@inlined
def hermite(
    start: float, entry: float, end: float, leave: float, share: float
) -> tuple[float, float]:
    """The cubic with these values and slopes at 0 and 1, and its derivative."""
    second, third = 3 * (end - start) - 2 * entry - leave, entry + leave - 2 * (end - start)
    value = start + share * (entry + share * (second + share * third))
    return value, entry + share * (2 * second + 3 * share * third)


@kernel
def _invert(table: Inverse, losses: Floats, out: Floats, log_rates: Floats) -> None:
    """Fill `out` with y, dy/dloss and d log |dy/dloss|/dloss, and sum the logs for each row."""
    nodes, frames, size = table.nodes, table.frames, losses.shape[1]
    places, slopes = np.empty(size), np.empty(size)
    for row in range(len(losses)):
        total = 0.0
        for i in range(size):
            low, high, median, spread = frames[i, 0], frames[i, 1], frames[i, 2], frames[i, 3]
            inverse = 1 / table.exposures[i]
            argument, slope = _warp(losses[row, i] * inverse, low, high, median, spread)
            place = (argument - frames[i, 4]) * frames[i, 5]
            if not 0 <= place < _CELLS:
                total, slope, place = -math.inf, 0.0, 0.0 if place < 0 else _CELLS - 1.0
            places[i], slopes[i] = place, slope * frames[i, 5] * inverse
        for i in range(size):  # in a loop of their own, the cache's misses overlap
            k = np.uint64(places[i])
            share, after = places[i] - k, k + np.uint64(1)
            y, rate = hermite(
                nodes[i, k, 0], nodes[i, k, 1], nodes[i, after, 0], nodes[i, after, 1], share
            )
            log_rate, bend = hermite(
                nodes[i, k, 2], nodes[i, k, 3], nodes[i, after, 2], nodes[i, after, 3], share
            )
            out[0, row, i], out[1, row, i], out[2, row, i] = y, rate * slopes[i], bend * slopes[i]
            total += log_rate
        log_rates[row] = total
