"""Secondary uncertainty: the spread of a catastrophe event's loss about its mean.

A loss is beta on the range from 0 to its exposure value, with the stated mean and standard
deviation. With no exposure value it is gamma, which is the beta's limit as that range grows. The
lines of one event are joined by a Gaussian copula with one factor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Floats, Integers

_NARROWEST = 1e-6  # a smaller coefficient of variation counts as none
_LEAST_CONCENTRATION = 1e-4  # at which a beta is all or nothing, the widest law on its range
_BISECTIONS = 20


@dataclass(frozen=True)
class EventLosses:
    """An entry for each line of each event. The two parts of a standard deviation add up to it."""

    events: Integers  # numbered from 0
    means: Floats
    independent: Floats
    correlated: Floats
    exposures: Floats  # infinite where there is none

    @cached_property
    def uncertain(self) -> np.ndarray:
        """Which entries vary from one occurrence of their event to the next."""
        spread = self.independent + self.correlated > _NARROWEST * self.means
        return spread & (self.means > 0) & (self.exposures > self.means)

    def draw(
        self, happened: Integers, rng: np.random.Generator
    ) -> tuple[Integers, Integers, Floats]:
        """For each line of these occurrences of events: the occurrence, the entry and a loss."""
        order, sizes = np.argsort(self.events, kind="stable"), np.bincount(self.events)
        lines = sizes[happened]
        occurrences = np.arange(len(happened)).repeat(lines)
        shifts = (np.cumsum(sizes) - sizes)[happened] - (np.cumsum(lines) - lines)
        entries = order[np.arange(len(occurrences)) + shifts[occurrences]]
        losses, varying = self.means[entries], self.uncertain[entries]
        if varying.any():
            loadings = self.loadings[entries[varying]]
            scores = loadings * rng.standard_normal(len(happened))[occurrences[varying]]
            scores += np.sqrt(1 - loadings**2) * rng.standard_normal(len(loadings))
            losses[varying] = self._quantiles(entries[varying], special.ndtr(scores))
        return occurrences, entries, losses

    def shapes(self, entries: Integers) -> Floats:
        """Two rows: the uncertain entries' beta laws. A gamma law's second shape is infinite."""
        means, exposures = self.means[entries], self.exposures[entries]
        first, second = (means / (self.independent + self.correlated)[entries]) ** 2, 1 * exposures
        bounded = np.isfinite(exposures)
        ratios = (means / exposures)[bounded]
        sizes = np.maximum(first[bounded] * (1 / ratios - 1) - 1, _LEAST_CONCENTRATION)
        first[bounded], second[bounded] = ratios * sizes, (1 - ratios) * sizes
        return np.array([first, second])

    def _quantiles(self, entries: Integers, levels: Floats) -> Floats:
        (first, second), exposures = self.shapes(entries), self.exposures[entries]
        scales = np.where(np.isfinite(exposures), exposures, self.means[entries] / first)
        return scales * standard_quantiles(first, second, levels)

    @cached_property
    def loadings(self) -> Floats:
        """Each entry's correlation with its event's factor.

        It is a power of the correlated share of its standard deviation. Each event's power is the
        one that gives the sum of its lines the standard deviation that vendors give it: the sum of
        the correlated parts, plus the root of the sum of the squares of the independent parts.
        """
        independent, correlated = (x * self.uncertain for x in (self.independent, self.correlated))
        deviations = independent + correlated
        shares = correlated / np.where(deviations > 0, deviations, 1)
        if not (independent.any() and correlated.any()):
            return shares

        def by_event(values: Floats) -> Floats:
            return np.bincount(self.events, values).astype(float)

        variances = (by_event(correlated) + np.sqrt(by_event(independent**2))) ** 2
        wanted = variances - by_event(deviations**2)
        powers = np.full(len(wanted), 0.5)
        for step in 0.5 ** np.arange(2, _BISECTIONS):
            shared = deviations * shares ** powers[self.events]
            powers += np.where(by_event(shared) ** 2 - by_event(shared**2) > wanted, step, -step)
        return shares ** powers[self.events]


def standard_quantiles(first: Floats, second: Floats, levels: Floats) -> Floats:
    """Quantiles of beta laws on [0, 1], or where the second shape is infinite of gamma laws."""
    first, second, levels = np.broadcast_arrays(first, second, levels)
    found, free = np.empty(levels.shape), np.isinf(second)
    found[free] = special.gammaincinv(first[free], levels[free])
    found[~free] = special.betaincinv(first[~free], second[~free], levels[~free])
    return found
