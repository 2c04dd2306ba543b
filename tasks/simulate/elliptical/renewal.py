"""An independent proposal for the whole latent vector, in the tail of a large book.

The main direction's reading y comes from bins of its own law, each weighted by how often it reaches
the event. All else comes from the copula given y. So within the event, the target's density over
the proposal's depends on the bin alone.
"""

from functools import lru_cache

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ..lines.base import components_at, stratified_uniforms
from ..markov.kernel import accept
from ..markov.moves import LARGE_BOOK
from ..sampler import Latents
from .bridge import Bins
from .direction import normalise
from .sampler import EllipticalSampler

_EDGES = np.r_[-np.inf, np.arange(-4, 14, 0.25), np.arange(14, 34, 1.0), np.inf]  # logits
_TRIALS = 64  # in each bin
_DEFENSIVE = 0.03  # the share of proposals that is spread evenly over the bins below the event


class Renewal:
    """The independent proposal along a `direction` a with aᵀPa = 1."""

    def __init__(self, sampler: EllipticalSampler, direction: Floats) -> None:
        self._sampler, self._direction = sampler, direction
        self._bins, totals = Bins(sampler.law_along(direction), _EDGES), []
        shares = (np.arange(_TRIALS) + 0.5) / _TRIALS
        for number in range(len(self._bins.chances)):
            readings = self._bins.readings(np.full(_TRIALS, number), shares)
            points = sampler.points_along(np.random.default_rng(0), direction, readings)
            totals.append(sampler.losses_at(*points)[1])
        self._totals, self._chances = np.array(totals), lru_cache(64)(self._chances_between)

    @staticmethod
    def of(sampler: EllipticalSampler) -> "Renewal | None":
        """The proposal along the gradient of the total, if the book is large."""
        if sampler.size < LARGE_BOOK:
            return None
        main = normalise(sampler.losses.table.sizes, sampler.correlation)
        return Renewal(sampler, main) if main.any() else None

    def points(self, rng: np.random.Generator, count: int, lower: float, upper: float) -> Latents:
        """Independent latent vectors, which aim at a total between these bounds."""
        bins, shares = components_at(rng.random(count), self._chances(lower, upper))
        readings = self._bins.readings(bins, shares.clip(1e-9, 1 - 1e-9))
        return self._sampler.points_along(rng, self._direction, readings)

    def pairs(self, rng: np.random.Generator, count: int, lower: float, upper: float) -> Latents:
        """Like `points`, but stratified in the reading, and in antithetic pairs across it."""
        strata = stratified_uniforms(rng, (count + 1) // 2).repeat(2)
        bins, shares = components_at(strata, self._chances(lower, upper))
        readings = self._bins.readings(bins, shares.clip(1e-9, 1 - 1e-9))
        found = self._sampler.points_along(rng, self._direction, readings, 2)
        rows = rng.permutation(len(readings))[:count] if count % 2 else slice(None)
        return Latents(*(part[rows] for part in found))

    def density_ratios(self, latents: Latents, lower: float, upper: float) -> Floats:
        """The density of those `points` over the model's."""
        readings = latents.base @ self._direction.astype(latents.base.dtype) * latents.scales
        return (self._chances(lower, upper) / self._bins.chances)[self._bins.of(readings)]

    def move(
        self, event: Event, points: Floats, losses: Floats, rng: np.random.Generator
    ) -> Floats:
        """Renew the points in place, and return which were. The event bounds the total alone."""
        bounds = float(event.lower[0]), float(event.upper[0])
        base, scales = proposed = self.points(rng, len(points), *bounds)
        new, totals = self._sampler.losses_at(base, scales)
        before = self.density_ratios(Latents(points, np.ones(len(points))), *bounds)
        gains = np.log(before / self.density_ratios(proposed, *bounds))
        taken, _ = accept(
            np.where((totals >= event.lower) & (totals <= event.upper), gains, -np.inf), rng
        )
        rows = np.flatnonzero(taken)
        points[rows], losses[rows] = base[rows] * scales[rows, None], new[rows]
        return taken.astype(float)

    def _chances_between(self, lower: float, upper: float) -> Floats:
        """Each bin's probability under the proposal, for a total between these bounds."""
        past = (self._totals >= lower).mean(axis=1)
        reaching = past - (self._totals > upper).mean(axis=1)
        wanted = self._bins.chances * (reaching + 1e-3 * past) ** 0.7 + 1e-300
        below = (
            np.exp(-0.1 * np.abs(np.arange(len(wanted)) - wanted.argmax())) * (past < 0.5) + 1e-200
        )
        return (1 - _DEFENSIVE) * wanted / wanted.sum() + _DEFENSIVE * below / below.sum()
