"""What line sampling needs from a family of copulas, and what the families share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers


@dataclass(frozen=True)
class Points:
    """One point on each line of a block."""

    positions: Floats
    losses: Floats
    weights: Floats
    shares: Floats
    derivatives: Floats  # of the losses in the latent vector, if they were needed
    ratios: Floats  # times `shares`: each component's density there over the mixture's

    @property
    def drawn(self) -> Floats:
        """The points' losses, since no line has two points to average."""
        return self.losses


class LineSampler(Protocol):
    """Random lines from a mixture, each of which gives one of the `Points`, or the like.

    Where S can have atoms, it also has `tie`, within which totals are one, and a list of `atoms`.
    """

    @property
    def sampler(self) -> Any:
        """The model's own sampler."""
        ...

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Any]:
        """Blocks of lines of these sizes, which may depend on one another."""
        ...

    def guess(self, lines: Any, level: int) -> Floats:
        """Where to start the search for each line's root."""
        ...

    def cross(self, lines: Any, threshold: float, guess: Floats, *, gradients: bool = False) -> Any:
        """Solve S = threshold on each line. The mean of the weights estimates the density of S."""
        ...

    def beyond(self, lines: Any, lower: Any, upper: Any = None) -> Any:
        """One draw from each line past `lower`, whose weights estimate the probability there."""
        ...

    def exceedance(self, lines: Any, crossing: Any, tail: Any = None) -> Floats:
        """Terms whose mean estimates P(S > threshold). `tail` may save drawing beyond it again."""
        ...


def normal_places(
    lower: Floats, upper: Floats | None, uniforms: Floats, width: Floats | float
) -> tuple[Floats, Floats]:
    """Places between two roots from a normal law this wide, weighted to the standard one."""
    top = 0.0 if upper is None else special.ndtr(-upper / width)
    mass = np.maximum(special.ndtr(-lower / width) - top, 0)
    positions = -width * special.ndtri(np.clip(top + uniforms * mass, 1e-300, 1 - 1e-16))
    return positions, mass * width * np.exp(0.5 * positions**2 * (width**-2 - 1))


def stratified_uniforms(rng: np.random.Generator, count: int) -> Floats:
    """A uniform from each of `count` equal parts of [0, 1), in rising order."""
    return (np.arange(count) + rng.random(count)) / max(count, 1)


def components_at(strata: Floats, shares: Floats) -> tuple[Integers, Floats]:
    """The component of a mixture at each of these uniforms, and the place within its share."""
    edges = np.r_[0, np.cumsum(shares)]
    chosen = np.minimum(np.searchsorted(edges, strata, side="right") - 1, len(shares) - 1)
    return chosen, (strata - edges[chosen]) / shares[chosen]
