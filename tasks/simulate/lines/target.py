"""The planes that a pilot run aims at, and the search for them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ...tally.plan import Plan
from ...tally.sketch import Sketch
from ..presample import first_thresholds
from .base import LineSampler, Points

_RAREST = 1e-15


@dataclass
class Target:
    """Thresholds, and the probabilities beyond them. The pilot finds one from the other."""

    kind: str  # "var", "rvar" or "es": on the plane, between two, or beyond it
    tails: Floats
    thresholds: Floats
    stated: bool  # whether it is the thresholds that are given
    presample: Sketch
    atoms: list[float] = field(default_factory=list)  # of S, that earlier searches have found

    @staticmethod
    def at_levels(kind: str, tails: Floats, sampler: Any, presample: Sketch) -> "Target":
        """The target whose probabilities are given."""
        linear = sampler.portfolio.linear
        first = (
            first_thresholds(tails, sampler, presample)
            if linear
            else presample.exceeded_with(tails)
        )
        return Target(kind, tails, first, False, presample)

    @staticmethod
    def at_thresholds(kind: str, thresholds: Floats, presample: Sketch) -> "Target":
        """The presample's probabilities, or the least that it could have shown."""
        counts = (presample.values > thresholds[:, None]) @ presample.counts
        return Target(
            kind,
            np.clip(counts, 1, presample.draws / 2) / presample.draws,
            thresholds,
            True,
            presample,
        )

    @property
    def gaps(self) -> Floats:
        """How far the thresholds lie above the median of S."""
        return self.thresholds - self.presample.exceeded_with(0.5)

    def explore(
        self, sampler: LineSampler, rng: np.random.Generator, count: int
    ) -> tuple[Any, list[Any]]:
        """Draw lines, improve the target with them, and return them with their crossings."""
        lines, crossings = next(sampler.draw(rng, [count])), []
        for level, threshold in enumerate(self.thresholds):
            if self.stated:
                crossing = sampler.cross(
                    lines, threshold, sampler.guess(lines, level), gradients=True
                )
                self.tails[level] = np.clip(
                    sampler.exceedance(lines, crossing).mean(), _RAREST, 0.5
                )
            else:
                self.thresholds[level], crossing, _ = self.locate(
                    sampler, lines, level, gradients=True
                )
            crossings.append(crossing)
        return lines, crossings

    def plan(self, sampler: LineSampler, lines: Any, crossings: list[Points]) -> Plan:
        """The thresholds, and unless they are stated, dC/ds by a difference on the same lines."""
        if self.stated:
            return Plan(threshold=self.thresholds)
        slopes = [
            _slope(crossing, self._lower(sampler, lines, crossing, tail))
            for crossing, tail in zip(crossings, self.tails, strict=True)
        ]
        worth = len(crossings[0].weights)
        return Plan(
            threshold=np.sort(self.thresholds), threshold_draws=worth, slope=np.array(slopes)
        )

    def surer_slope(
        self, sampler: LineSampler, lines: Any, crossing: Points
    ) -> tuple[Floats, Floats]:
        """dC/ds at the one level, with its error from two halves of the antithetic pairs."""
        lower = self._lower(sampler, lines, crossing, self.tails[0])
        half = np.arange(len(crossing.weights)) // 2 % 2
        first, second = (_slope(crossing, lower, half == k) for k in range(2))
        return (first + second)[None] / 2, (first - second)[None] / 2

    def _lower(self, sampler: LineSampler, lines: Any, crossing: Points, tail: float) -> Points:
        """Cross the same lines with a plane a little below."""
        here = float(np.average(crossing.losses, 0, crossing.weights).sum())
        step = min(0.1 * tail / crossing.weights.mean(), self.stride(here) / 2)
        return sampler.cross(lines, here - step, crossing.positions)

    def stride(self, threshold: float) -> float:
        """A fair step in the search for a threshold."""
        median, quartile = self.presample.exceeded_with(np.array([0.5, 0.25]))
        return abs(threshold - median) + (quartile - median)

    def _atom(
        self, sampler: Any, lines: Any, level: int, total: float
    ) -> tuple[float, Points, Floats] | None:
        """What `locate` returns, if the level falls within an atom there. The sampler keeps it."""
        sampler.atoms.append(total)
        crossing, tail = sampler.cross(lines, total), self.tails[level]
        terms, mass = sampler.exceedance(lines, crossing), 2 * sampler.tie * crossing.weights.mean()
        if mass > 0.01 * tail and 0.98 * terms.mean() <= tail <= 1.02 * (terms.mean() + mass):
            self.atoms.append(total)
            return total, crossing, terms
        sampler.atoms.pop()
        return None

    def locate(
        self,
        sampler: LineSampler,
        lines: Any,
        level: int,
        closeness: float = 0.02,
        *,
        gradients: bool = False,
    ) -> tuple[float, Points, Floats]:
        """Solve log P(S > threshold) = log tail on fixed lines, by Newton's method in a bracket.

        Also returns the last crossing, which missed by under `closeness`, and its `exceedance`.
        """
        low, high, guess = -math.inf, math.inf, sampler.guess(lines, level)
        threshold, tie = float(self.thresholds[level]), getattr(sampler, "tie", 0.0)
        if threshold in self.atoms and (atom := self._atom(sampler, lines, level, threshold)):
            return atom  # which spares the long bisection onto it
        for _ in range(100):
            crossing = sampler.cross(lines, threshold, guess, gradients=gradients)
            terms = sampler.exceedance(lines, crossing)
            probability = terms.mean()
            density = crossing.weights.mean()
            miss = math.log(max(probability, 1e-300) / self.tails[level])
            step = miss * probability / density if density > 1e-200 * probability else math.nan
            stride = self.stride(threshold) + 1e3 * tie
            if high - low < tie or tie * density > 0.005 * self.tails[level]:
                total = (low + high) / 2 if high - low < tie else threshold
                if atom := self._atom(sampler, lines, level, total):
                    return atom
                step = math.copysign(max(abs(step), tie), miss)
            if density > 0 and (abs(miss) < closeness or high - low < (tie or 1e-5 * stride)):
                return (
                    threshold
                    + (step if low < threshold + step < high and abs(step) < 0.1 * stride else 0),
                    crossing,
                    terms,
                )
            low, high = (threshold, high) if miss > 0 else (low, threshold)
            if low < threshold + step < high and -0.7 * stride < step < 10 * stride:
                threshold += step
            elif math.isfinite(high - low):
                threshold = (low + high) / 2
            else:
                threshold += stride if miss > 0 else -0.7 * stride
            guess = crossing.positions
        raise InputError(
            "method 'line' could not locate VaR, because the portfolio's loss has next to no "
            "density there. Try a lower level, or method 'mc'."
        )


def _slope(upper: Points, lower: Points, counted: Any = 1.0) -> Floats:
    high, low = (np.average(x.losses, 0, x.weights * counted) for x in (upper, lower))
    return (high - low) / (high - low).sum()
