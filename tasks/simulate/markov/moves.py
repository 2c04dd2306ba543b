"""Markov moves of the latent vector, which chains and particles share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.events import Event
from ..sampler import Sampler
from .density import Density
from .kernel import accept

LARGE_BOOK = 24  # positions, from which moves of one at a time, or in the losses, are too slow
#: From proposals and their log ratios, to which of them were taken.
Attempt = Callable[[Floats, Floats], np.ndarray]
#: The table, the bounds, the latent vectors, their losses and the sites, as `updates` takes them.
SiteArrays = tuple[Any, Any, Floats, Floats, Integers]
#: Moves the latent vectors and their losses in place, and returns which of them it moved.
Renew = Callable[[Event, Floats, Floats, np.random.Generator], Floats]
OwnSampler = TypeVar("OwnSampler", bound=Sampler)


@dataclass(frozen=True)
class Moves(ABC, Generic[OwnSampler]):
    """A construction's Markov moves. `line` is from `line_towards`, for those that use one."""

    sampler: OwnSampler
    line: Floats

    @abstractmethod
    def update_sites(
        self, arrays: SiteArrays, rng: np.random.Generator, *, metropolized: bool
    ) -> Floats | float:
        """Make one Gibbs sweep in place, and return its acceptance rates."""

    @abstractmethod
    def slide_direction(self, rng: np.random.Generator) -> Floats:
        """A direction in which no loss falls. A unit is about a deviation of the latent law."""

    def line_towards(self, weights: Floats) -> Floats:
        """The `line` for an event in which weights · losses is large."""
        return np.zeros(self.sampler.size)

    def on_plane(self, density: Density, threshold: float, scale: float) -> Any:
        """A kernel for the latent vector on the plane S = threshold, or None if there is none."""
        return None

    def renewal(self) -> Renew | None:
        """An independent proposal for the tail of the total, if the book is large and has one."""
        return None

    def hamiltonian(
        self, density: Density, event: Event, axes: Floats, step: float, steps: int
    ) -> Any:
        """A Hamiltonian kernel for the latent vector, in a band of the total, if there is one."""
        return None

    @abstractmethod
    def _move_more(self, attempt: Attempt, points: Floats, rng: np.random.Generator) -> None:
        """The construction's own part of `move_all`."""

    def move_all(
        self, event: Event, points: Floats, losses: Floats, rng: np.random.Generator
    ) -> None:
        """Move whole vectors in place, along directions in which Gibbs updates crawl."""
        sampler, count = self.sampler, len(points)

        def attempt(
            proposed: Floats, log_ratios: Floats, leaders: Integers | None = None
        ) -> np.ndarray:
            new = sampler.losses_at(proposed, np.ones(count))[0]
            if leaders is not None:  # the reverse move must pick the same one
                log_ratios = np.where(self._leaders(new) == leaders, log_ratios, -np.inf)
            taken, _ = accept(np.where(event.contains(new), log_ratios, -np.inf), rng)
            np.copyto(points, proposed, where=taken[:, None])
            np.copyto(losses, new, where=taken[:, None])
            return taken

        leaders = self._leaders(losses)
        attempt(self._redraw_given(leaders, points, rng), np.zeros(count), leaders)
        self._move_more(attempt, points, rng)

    def _leaders(self, losses: Floats) -> Integers:
        return np.abs(losses - self.sampler.losses.medians).argmax(axis=1)

    def _redraw_given(self, leaders: Integers, points: Floats, rng: np.random.Generator) -> Floats:
        """Draw all else afresh given the largest loss, which may come alone or with others."""
        logits = self.sampler.logits_of(leaders, points[np.arange(len(points)), leaders])
        base, scales = self.sampler.points_given(rng, leaders, logits)
        return base * scales[:, None]

    def _swap(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Hand the largest jump to another position. The reverse move is just as likely."""
        rows, first = np.arange(len(points)), np.abs(points).argmax(axis=1)
        second, sides = rng.integers(points.shape[1], size=len(points)), self.sampler.signs
        turns = np.where(sides[first] * sides[second] < 0, -1, 1)
        swapped = points.copy()
        swapped[rows, first] = turns * points[rows, second]
        swapped[rows, second] = turns * points[rows, first]
        return swapped, np.column_stack([first, second])


def random_steps(rng: np.random.Generator, count: int) -> Floats:
    """Symmetric steps of many sizes, so that none needs tuning."""
    return rng.standard_normal(count) * np.exp(rng.uniform(-2, 0.5, count))
