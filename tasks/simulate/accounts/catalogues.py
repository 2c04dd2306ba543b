"""Weighted years of some lines, ranked by their sum so that a copula can pick among them.

A copula that joins a sum to other losses needs the lines behind each of its quantiles. So every
block of draws gets a fresh catalogue, which is sample reordering (Arbenz, Hummel and Mainik 2012)
with weights. The catalogue's noise is then part of the spread between replicates. Its bias falls as
one over the number of its years that lie in the tail, and the weights put a third of them there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.cessions import Cessions, Events

FEWEST_YEARS = 2048
_TRIAL_YEARS = 4096


@dataclass
class Years:
    """Some years' losses by line, and those of their events that a cover could pay for."""

    losses: dict[str, Floats] = field(default_factory=dict)
    events: list[Events] = field(default_factory=list)

    def cessions(self, rng: np.random.Generator) -> tuple[Cessions, Events]:
        """What covers pay in these years, and all the events, which happen in a random order."""
        years = np.concatenate([np.zeros(0, int), *(own.years for own in self.events)])
        order, losses, start = np.argsort(years + rng.random(len(years))), {}, 0
        for own in self.events:
            padding = start, len(years) - start - len(own.years)
            losses |= {line: np.pad(x, padding)[order] for line, x in own.losses.items()}
            start += len(own.years)
        events = Events(years[order], losses)
        return Cessions(self.losses, events), events


@dataclass(frozen=True)
class Catalogue:
    """Years' totals and weights. `fill` adds the years with some numbers to a `Years`."""

    totals: Floats
    weights: Floats
    fill: Callable[[Integers, Years], None]

    def rows_at(self, logits: Floats) -> Integers:
        """The years whose totals are the quantiles at these logits."""
        order = np.argsort(-self.totals)
        reached = np.cumsum(self.weights[order])
        return order[np.searchsorted(reached[:-1], special.expit(-logits) * reached[-1])]


class Subtotal(ABC):
    """Lines that a copula takes as one, through their sum."""

    lines: tuple[str, ...]

    @abstractmethod
    def catalogue(self, rng: np.random.Generator, count: int) -> Catalogue:
        """So many independent years, of which many have a large total."""

    def at_logit(self, logits: Floats) -> Floats:
        """Rough quantiles of the total, which are the same on every call."""
        return self._trial.totals[self._trial.rows_at(logits)]

    @cached_property
    def _trial(self) -> Catalogue:
        return self.catalogue(np.random.default_rng(0), _TRIAL_YEARS)
