"""Years of single events: those of an event loss table, and the claims of a compound line."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.cessions import Events
from ....models.margins import Compound, EventLine
from ....models.margins.damage_curves import PER_SCORE, REACH
from ....models.margins.frequencies import Poisson
from ...compiled import lean_kernel
from ..elliptical.normals import standard_normals
from .catalogues import Catalogue, Subtotal, Years
from .occurrences import EventMixture, Occurrences

_MOST_VALUES = 2**21  # of events' losses that are drawn at once
_LOGITS = np.r_[np.arange(-12, 36, 1 / 32), np.arange(36, 200, 1 / 8)]  # edges of kinds of claim
_FEWEST_SMALL, _MOST_SKEW = 100, 0.1  # of the small claims in a year, and of their sum


class EventSource(Subtotal):
    """Lines that events hit. Only events whose loss is above `least` are kept one by one."""

    least: float
    _mixture: EventMixture
    _width: float  # the losses that a year draws, on average
    _scored = False

    def catalogue(self, rng: np.random.Generator, count: int) -> Catalogue:
        pieces = min(math.ceil(count * self._width / _MOST_VALUES), count // 12)
        found = []
        for own in np.array_split(np.arange(count), max(pieces, 1)):
            happened = self._mixture.draw(rng, len(own), scored=self._scored)
            found.append((happened.weights, *self._losses(rng, happened)))
        weights, sums, counts, rows = map(np.concatenate, zip(*found, strict=True))
        return Catalogue(sums.sum(axis=1), weights, partial(self._fill, sums, counts, rows))

    @abstractmethod
    def _losses(
        self, rng: np.random.Generator, happened: Occurrences
    ) -> tuple[Floats, Integers, Floats]:
        """Each year's sums by line, its number of kept events, and those events' losses by line."""

    def _fill(
        self, sums: Floats, counts: Integers, rows: Floats, picks: Integers, out: Years
    ) -> None:
        out.losses |= zip(self.lines, sums[picks].T.copy(), strict=True)
        own = counts[picks]
        years = np.arange(len(picks)).repeat(own)
        kept = rows[np.arange(len(years)) + (np.cumsum(counts)[picks] - np.cumsum(own))[years]]
        out.events.append(Events(years, dict(zip(self.lines, kept.T.copy(), strict=True))))


class TableSource(EventSource):
    """The lines of one event loss table."""

    def __init__(self, margins: Mapping[str, EventLine], least: float) -> None:
        table, self.lines, self.least = next(iter(margins.values())).events, tuple(margins), least
        columns, self._places = np.unique([x.column for x in margins.values()], return_inverse=True)
        law, used = table.law, np.flatnonzero(np.isin(table.columns, columns))
        events, kinds, sizes = np.unique(law.events[used], return_inverse=True, return_counts=True)
        deviations = ((law.independent + law.correlated) * law.uncertain)[used]
        loadings = np.where((sizes[kinds] > 1) & (deviations > 0), law.loadings[used], 1)
        self._starts, self._curves = np.r_[0, np.cumsum(sizes)], table.curves.values.astype("f4")
        self._entries = np.column_stack(
            [
                *(law.means[used], law.exposures[used], loadings, np.sqrt(1 - loadings**2)),
                *(table.curves.rows[used], np.searchsorted(columns, table.columns[used])),
            ]
        ).astype(np.float32)
        rates, typical = (
            table.rates[events],
            np.bincount(kinds, law.means[used] + deviations).astype(float),
        )
        self._mixture = EventMixture(Poisson(rates.sum()), rates / rates.sum(), typical, math.inf)
        self._width, self._scored = rates.sum() * len(columns), True
        self._apart = bool((loadings < 1).any())

    def _losses(
        self, rng: np.random.Generator, happened: Occurrences
    ) -> tuple[Floats, Integers, Floats]:
        kinds, width = happened.kinds, self._places.max() + 1
        entries = int(np.sum(self._starts[kinds + 1] - self._starts[kinds]))
        noise = standard_normals(rng, 1, entries * self._apart)[0]
        sums, rows = np.zeros((len(happened.counts), width)), np.empty((len(kinds) + 1, width))
        counts = happened.counts.copy()
        table = self._starts, self._entries, self._curves
        _event_losses(*table, kinds, happened.scores, noise, self.least, counts, sums, rows)
        return sums[:, self._places], counts, rows[: counts.sum(), self._places]


class ClaimSource(EventSource):
    """A compound line. Where many claims are too small for any cover, only their sum is drawn."""

    def __init__(self, line: str, margin: Compound, least: float) -> None:
        self.lines, self.least, severity = (line,), least, margin.severity
        logits = np.union1d(_LOGITS, np.add.outer(severity.bends, [-1e-9, 1e-9]))
        with np.errstate(all="ignore"):
            edges = np.r_[max(severity.support[0], 0), severity.at_logit(logits)]
        edges = edges[: np.sum(np.cumprod(edges < 1e100))]
        chances = -np.diff(np.r_[1, special.expit(-logits)][: len(edges)])
        sizes, mean = (edges[:-1] + edges[1:]) / 2, margin.frequency.mean
        cut, self._cumulants = _small_claims(sizes, chances * mean, edges[1:] <= least)
        self._starts, self._widths = edges[cut:-1], np.diff(edges)[cut:]
        small = float(chances[:cut].sum()), self._cumulants[0]
        index, self._width = severity.tail_indices[1], mean * (1 - small[0])
        self._mixture = EventMixture(margin.frequency, chances[cut:], sizes[cut:], index, small)

    def _losses(
        self, rng: np.random.Generator, happened: Occurrences
    ) -> tuple[Floats, Integers, Floats]:
        kinds, count, small = happened.kinds, len(happened.counts), happened.small
        claims = self._starts[kinds] + self._widths[kinds] * rng.random(len(kinds))
        years, kept = np.arange(count).repeat(happened.counts), claims > self.least
        # Cornish and Fisher's expansion gives the small claims' sum its first three moments.
        (mean, variance, third), scores = self._cumulants, rng.standard_normal(count)
        sums = small * mean + np.sqrt(small * variance) * scores
        sums += (small > 0) * third / max(variance, 1e-300) * (scores**2 - 1) / 6
        sums = np.maximum(sums, 0) + np.bincount(years, claims, count)
        return (
            sums[:, None].astype(float),
            np.bincount(years[kept], minlength=count),
            claims[kept, None],
        )


def _small_claims(
    sizes: Floats, rates: Floats, allowed: np.ndarray
) -> tuple[int, tuple[float, float, float]]:
    """How many of the least kinds of claim have a nearly normal sum, and one's three cumulants."""
    unit = sizes[np.argmax(np.cumsum(rates) > rates.sum() / 2)] or 1.0
    counts, *sums = (np.cumsum(rates * np.minimum(sizes / unit, 1e50) ** k) for k in range(4))
    mean, square, cube = (own / counts for own in sums)
    variance, third = np.maximum(square - mean**2, 0), cube - 3 * mean * square + 2 * mean**3
    normal = np.abs(third) <= _MOST_SKEW * np.sqrt(counts) * variance**1.5
    # Some claims stay single, so that there are large ones to aim at.
    cuts = np.flatnonzero(allowed & normal & (counts > _FEWEST_SMALL) & (counts < counts[-1] - 1))
    if not len(cuts):
        return 0, (0.0, 0.0, 0.0)
    last = cuts.item(-1)
    return last + 1, (mean[last] * unit, variance[last] * unit**2, third[last] * unit**3)


@lean_kernel
def _event_losses(
    starts: Integers, entries: Floats, curves: Floats, kinds: Integers, scores: Floats,
    noise: Floats, least: float, counts: Integers, sums: Floats, rows: Floats,
) -> None:  # fmt: skip
    """Fill in `sums` and `rows`, and leave in `counts` each year's number of kept events."""
    event = kept = drawn = 0
    for year in range(len(counts)):
        first = kept
        for _ in range(counts[year]):
            total = 0.0
            for column in range(rows.shape[1]):
                rows[kept, column] = 0
            for k in range(starts[kinds[event]], starts[kinds[event] + 1]):
                score = entries[k, 2] * scores[event]
                if len(noise):
                    score, drawn = score + entries[k, 3] * noise[drawn], drawn + 1
                place = (min(max(score, -REACH), REACH - 1e-6) + REACH) * PER_SCORE
                curve, node, column = int(entries[k, 4]), int(place), int(entries[k, 5])
                low, high = curves[curve, node], curves[curve, node + 1]
                loss = min(entries[k, 0] * (low + (high - low) * (place - node)), entries[k, 1])
                rows[kept, column] += loss
                sums[year, column] += loss
                total += loss
            event, kept = event + 1, kept + (total > least)
        counts[year] = kept - first
