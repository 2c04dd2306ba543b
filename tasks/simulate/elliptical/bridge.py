"""Steer a path towards a threshold, period by period, as a Brownian bridge is steered to its end.

A path's state is x: the way that its total still has to go, over its volatility. One period, with
reading y of the main direction, adds G to the total and multiplies the volatility by ρ. From draws
of (G, ρ) in bins of y, dynamic programming gives the event's chance with k periods left:

    h_k(x) = E h_{k−1}((x − G)/ρ)

For the plane, h is the density of the total times its volatility, with which errors grow.
Each bin is then drawn in proportion to its term. That would give equal weights if x were the whole
state. It is not, but the weights are exact, so only the variance suffers.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...compiled import lean_kernel

_SPACING = 0.08  # of the states, in asinh x
_MOST_PERIODS = 48  # with more left, a path is steered as if it had that share of the way to go
_UNSTEERED = 0.1  # the expected number of a path's periods that are drawn from the model
_TEMPER = 0.85  # steering a little less leaves the luckiest paths smaller weights
_FARTHEST_LOGIT, _LOGIT_NODES = 36.0, 8193


def bin_edges(tail: float) -> Floats:
    """Logits of y: close together up to some way past that probability."""
    near = min(8 - math.log(tail), _FARTHEST_LOGIT - 3)
    body = np.arange(-4.5, near, 0.5)
    return np.r_[-np.inf, -12, -9, -7, -5.5, body, np.arange(near + 0.5, 34, 2.5), np.inf]


class Bins:
    """The bins of a reading that has this law."""

    def __init__(self, law: Any, logits: Floats) -> None:
        self._logits = np.linspace(-_FARTHEST_LOGIT, _FARTHEST_LOGIT, _LOGIT_NODES)
        self._places = np.arcsinh(law.at_logit(self._logits))
        self._above = special.expit(-logits)
        self.chances = -np.diff(self._above)
        self._edges = self.at(logits[1:-1])

    def readings(self, bins: Integers, shares: Floats) -> Floats:
        """The readings that lie that far through their bins, by probability."""
        above = self._above[bins] - shares * self.chances[bins]
        return self.at(-special.logit(np.clip(above, 1e-300, 1 - 1e-16)))

    def of(self, readings: Floats) -> Integers:
        """The bin of each reading."""
        return np.searchsorted(self._edges, readings)

    def at(self, logits: Floats) -> Floats:
        """The readings with those logits."""
        return np.sinh(np.interp(logits, self._logits, self._places))


@dataclass(frozen=True)
class Bridge:
    """The bins' chances for two aims: the plane, and what lies beyond it."""

    bins: Bins
    cumulative: Floats  # (periods left − 2, aim or last the model itself, state, bin)
    ratios: Floats  # the same for the aims alone: each bin's chance over the model's
    gains: Floats  # the middle G of each bin, which never falls

    @staticmethod
    def of(bins: Bins, steps: Floats, start: float, periods: int, *, by_loss: bool) -> "Bridge":
        """The bridge for `steps`, which are G and ρ by bin and draw.

        `by_loss` favours the far tail, as ES needs.
        """
        reach = math.ceil(math.asinh(max(8 * abs(start), 200)) / _SPACING)
        places, chances = np.arange(-reach, reach + 1) * _SPACING, bins.chances
        # A path cannot be steered to a bin's luckiest draws, so it must not count on them.
        gains, growths = np.clip(steps, *np.quantile(steps, [0.03, 0.97], axis=2, keepdims=True))
        states = np.sinh(places)
        excess = gains - states[:, None, None]
        beyond = (excess > 0).mean(axis=2) @ chances
        worth = np.maximum(excess, 0).mean(axis=2) @ chances * by_loss / (1 + abs(start) / 2)
        density = np.convolve(-np.gradient(beyond, states), [0.25, 0.5, 0.25], "same")
        later = np.clip(np.arcsinh(-excess / growths) / _SPACING + reach, 0, 2 * reach - 1e-6)
        values, terms = [np.array([np.maximum(density, 0), beyond + worth])], []
        for _ in range(min(periods, _MOST_PERIODS) - 1):
            terms.append(np.empty((2, len(states), len(chances))))
            _average(values[-1], later, terms[-1])
            values.append(terms[-1] @ chances)
        ratios = (terms / np.maximum(values[1:], 1e-280)[..., None]) ** _TEMPER
        ratios += _UNSTEERED / periods
        ratios /= (ratios @ chances)[..., None]
        middles = np.maximum.accumulate(np.median(gains, axis=1))
        every = np.concatenate([ratios, np.ones_like(ratios[:, :1])], axis=1)
        return Bridge(bins, np.cumsum(every * chances, axis=-1), ratios, middles)

    def rows(self, states: Floats, left: int) -> tuple[int, Integers]:
        """The place in the tables of paths in these states, with so many periods left."""
        held, reach = min(left, _MOST_PERIODS), self.ratios.shape[2] // 2
        places = np.rint(np.arcsinh(states * (held / left)) / _SPACING)
        return held - 2, np.fmin(np.fmax(places, -reach), reach).astype(int) + reach

    def drawn(self, rows: tuple[int, Integers], aims: Integers, uniforms: Floats) -> Floats:
        """Readings, which rise with the uniforms. The aim −1 stands for the model itself."""
        bins, shares = np.empty(len(aims), int), np.empty(len(aims))
        _place(self.cumulative[rows[0]], aims % 3, rows[1], uniforms, bins, shares)
        return self.bins.readings(bins, shares)

    def ratios_at(self, rows: tuple[int, Integers], readings: Floats) -> Floats:
        """Each aim's density of those readings over the model's, by aim and path."""
        return self.ratios[rows[0]][:, rows[1], self.bins.of(readings)]

    def reading_for(self, states: Floats) -> Floats:
        """The reading that goes the rest of the way in one period, from each state."""
        count = len(self.gains)
        middles = self.bins.readings(np.arange(count), np.full(count, 0.5))
        return np.interp(np.nan_to_num(states), self.gains, middles)


@lean_kernel
def _average(values: Floats, places: Floats, out: Floats) -> None:
    """The mean over each bin's draws of the values at their places."""
    states, bins, draws = places.shape
    for state in range(states):
        for b in range(bins):
            density = worth = 0.0
            for j in range(draws):
                k = np.uint64(places[state, b, j])
                upper, after = places[state, b, j] - k, k + np.uint64(1)
                lower = 1 - upper
                density += lower * values[0, k] + upper * values[0, after]
                worth += lower * values[1, k] + upper * values[1, after]
            out[0, state, b] = density / draws
            out[1, state, b] = worth / draws


@lean_kernel
def _place(
    cumulative: Floats, aims: Integers, states: Integers, uniforms: Floats, bins: Integers,
    shares: Floats,
) -> None:  # fmt: skip
    for k in range(len(bins)):
        ends, found = cumulative[aims[k], states[k]], 0
        for b in range(len(ends) - 1):
            found += ends[b] <= uniforms[k]
        start = ends[found - 1] if found else 0.0
        share = (uniforms[k] - start) / (ends[found] - start)
        bins[k], shares[k] = found, share if 0 < share < 1 else 0.5
