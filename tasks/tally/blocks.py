"""What a block of draws says about a question."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...models.arrays import Floats


class Weighted(NamedTuple):
    """The positions' losses, one point to a row, and the points' weights.

    If the points are dealt out among a batch's replicates, the weights have a row for each of them.
    """

    losses: Floats
    weights: Floats

    def counted(self) -> "Weighted":
        """The points whose weight is not zero."""
        rows = np.flatnonzero(self.weights)
        return Weighted(self.losses[rows], self.weights[rows])

    @staticmethod
    def joined(parts: "list[Weighted]") -> "Weighted":
        """All the points together."""
        return Weighted(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Plane(NamedTuple):
    """Points on or near S = threshold. Each number, over the draws, estimates what it names."""

    points: Weighted
    density: Any  # of S at the threshold
    exceedance: Any  # P(S > threshold)
    tail_weight: Any  # that probability as the weights of the points beyond it give it


@dataclass(frozen=True)
class Block:
    """A plane for each level, and the points in the crisis event."""

    planes: list[Plane]
    event: Weighted
    sample: Weighted  # a row for every draw, with its weight in the event
    source: Any = None  # for the method's own use

    @property
    def draws(self) -> int:
        """The number of draws, in each replicate if they are dealt out."""
        return len(self.sample.weights) // math.prod(self.event.weights.shape[:-1])


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator, a sum of weights, is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def effective_count(weight: Floats, square: Floats) -> Floats:
    """Kish's effective sample size, from the sums of the weights and of their squares."""
    return np.nan_to_num(ratio(weight**2, square))


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size of some weights."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))
