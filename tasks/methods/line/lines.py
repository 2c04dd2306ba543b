"""What line sampling needs from a family of copulas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ....models.arrays import Floats
from ...draws.paths import PathSampler
from ...draws.sampler import Sampler


@dataclass(frozen=True)
class Points:
    """One point on each line of a block."""

    positions: Floats
    losses: Floats
    weights: Floats
    shares: Floats
    derivatives: Floats  # of the losses in the latent vector, if they were needed
    ratios: Floats  # times `shares`: each component's density there over the mixture's


class LineSampler(Protocol):
    """Random lines from a mixture, along each of which the total never falls."""

    @property
    def sampler(self) -> Sampler | PathSampler:
        """The model's own sampler."""
        ...

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Any]:
        """Blocks of lines of these sizes, which may depend on one another."""
        ...

    def guess(self, lines: Any, level: int) -> Floats:
        """Where to start the search for each line's root."""
        ...

    def cross(
        self, lines: Any, threshold: float, guess: Floats, *, gradients: bool = False
    ) -> Points:
        """Solve S = threshold on each line. The mean of the weights estimates the density of S."""
        ...

    def beyond(self, lines: Any, lower: Points, upper: Points | None = None) -> Points:
        """One draw from each line past `lower`, whose weights estimate the probability there."""
        ...

    def exceedance(self, lines: Any, crossing: Points, tail: Points | None = None) -> Floats:
        """Terms whose mean estimates P(S > threshold). `tail` may save drawing beyond it again."""
        ...
