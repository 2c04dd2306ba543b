"""Which events happen in a year, under a mixture that makes bad years common.

A third of the years are plain. A third have every kind of event at a rate that is tilted by its
size, which suits a year of many middling losses. The rest have one more event, which is large. For
Poisson's law and the negative binomial, that makes the density ratio a sum over the year's events.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.margins.frequencies import Frequency
from ...compiled import lean_kernel
from ..elliptical.normals import standard_normals

_DIVERGENCE = 3.5  # of the tilted law from the true one: about that of a year in 200
_TILTED_UP_TO = 0.05  # the yearly rate of the largest events, whose tilt stops growing with size
_RAREST_AIMED = 1e-5  # a yearly rate, down to which each tenfold step gets as many extra events
_SHIFT = 2.0  # of the normal score of half of the extra events


class Occurrences(NamedTuple):
    """By year, the number of events, that of any small ones, and a weight. By event, the rest."""

    counts: Integers
    small: Integers
    weights: Floats
    kinds: Integers
    scores: Floats  # standard normal under the true law


class EventMixture:
    """Events of kinds with these probabilities and rough sizes, whose tail has that index.

    `small` are the probability and the mean size of further events, which are only counted.
    """

    def __init__(
        self,
        frequency: Frequency,
        chances: Floats,
        sizes: Floats,
        index: float,
        small: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._frequency, self._small = frequency, small[0]
        order, beyond = np.argsort(-sizes, kind="stable"), np.empty(len(sizes))
        beyond[order] = frequency.mean * np.cumsum(chances[order])
        cap = max(sizes[beyond >= min(_TILTED_UP_TO, beyond.max())].max(), sizes.max() * 1e-90)
        capped = np.minimum(np.r_[sizes, small[1]] / cap, 1)
        tilts = self._tilt(np.r_[chances, small[0]], capped) * capped
        tilted = np.r_[chances, small[0]] * np.exp(tilts)
        self._growth, self._tilted_small = tilted.sum(), tilted[-1] / tilted.sum()
        aims = (sizes > 0) / (beyond + _RAREST_AIMED), (sizes / cap) ** min(0.85 * index, 2)
        extra_ratios = 0.75 * aims[0] / (chances @ aims[0]) + 0.25 * aims[1] / (chances @ aims[1])
        self._terms, self._small_tilt = np.column_stack([tilts[:-1], extra_ratios]), tilts[-1]
        self._pickers = [_Picker(x) for x in (chances, tilted[:-1], chances * extra_ratios)]

    def draw(self, rng: np.random.Generator, count: int, *, scored: bool) -> Occurrences:
        """So many years. If events are `scored`, the extra ones' scores are tilted too."""
        mean, spread, third = self._frequency.mean, self._frequency.dispersion, count // 3
        parts = np.arange(3).repeat([third, third, count - 2 * third])
        means = np.array([mean, mean * self._growth / (1 - spread * (self._growth - 1)), mean])[
            parts
        ]
        if spread:
            means *= rng.standard_gamma(mean / spread + (parts == 2)) * (spread / mean)
        shares = np.array([self._small, self._tilted_small, self._small])[parts]
        small = rng.poisson(means * shares)
        counts = rng.poisson(means * (1 - shares)) + (parts == 2)
        ends = np.cumsum(counts)
        uniforms, kinds = rng.random(ends[-1]), np.empty(ends[-1], int)
        first, last, extra = ends[third - 1], ends[2 * third - 1], ends[2 * third :] - 1
        for part, rows in ((0, slice(first)), (1, slice(first, last)), (0, slice(last, None))):
            kinds[rows] = self._pickers[part].pick(uniforms[rows])
        kinds[extra] = self._pickers[2].pick(uniforms[extra])
        scores = standard_normals(rng, 1, len(kinds) * scored)[0]
        if scored:
            scores[extra] += _SHIFT * (rng.random(len(extra)) < 0.5)
        likelier = (1 + np.exp(_SHIFT * (scores - _SHIFT / 2))) / 2
        _sum_by_year(counts, kinds, self._terms, likelier, sums := np.zeros((2, count)))
        logs = sums[0] + small * self._small_tilt - self._frequency.log_generating(1 - self._growth)
        ratios = third * (1 + np.exp(logs.clip(max=600))) + (count - 2 * third) * sums[1] / mean
        return Occurrences(counts, small, count / ratios, kinds, scores)

    def _tilt(self, chances: Floats, sizes: Floats) -> float:
        """The tilt for each unit of size that has the wanted divergence, by bisection."""
        mean, spread, log_tilt = self._frequency.mean, self._frequency.dispersion, -6.0
        for step in 5 * 0.5 ** np.arange(12):
            tilted = chances * np.exp(math.exp(log_tilt) * sizes)
            room = 1 - spread * (tilted.sum() - 1)
            too_far = (
                room <= 0.05
                or (
                    mean * math.exp(log_tilt) * (tilted @ sizes) / room
                    - self._frequency.log_generating(1 - tilted.sum())
                )
                > _DIVERGENCE
            )
            log_tilt += -step if too_far else step
        return math.exp(log_tilt - 0.01)


class _Picker:
    """Draws of places with given probabilities, by a guide table (Chen and Asau 1974)."""

    def __init__(self, chances: Floats) -> None:
        self._ends = np.cumsum(chances) / chances.sum()
        self._ends[-1] = 2
        self._guide = np.searchsorted(self._ends, np.arange(len(chances) + 1) / len(chances))

    def pick(self, uniforms: Floats) -> Integers:
        _pick(self._ends, self._guide, uniforms, found := np.empty(len(uniforms), int))
        return found


@lean_kernel
def _pick(ends: Floats, guide: Integers, uniforms: Floats, out: Integers) -> None:
    for k in range(len(uniforms)):
        place = guide[int(uniforms[k] * len(ends))]
        while ends[place] <= uniforms[k]:
            place += 1
        out[k] = place


@lean_kernel
def _sum_by_year(
    counts: Integers, kinds: Integers, terms: Floats, likelier: Floats, out: Floats
) -> None:
    """Sum each year's tilts, and its events' ratios as extra ones, times any `likelier`."""
    event = 0
    for year in range(len(counts)):
        for _ in range(counts[year]):
            out[0, year] += terms[kinds[event], 0]
            out[1, year] += terms[kinds[event], 1] * (likelier[event] if len(likelier) else 1.0)
            event += 1
