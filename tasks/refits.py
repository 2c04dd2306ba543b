"""Estimation error: how far a figure moves when the model is fitted again.

The refits share their random numbers, so most of their simulation error is common to all. What
is not shows in how their replicates differ from one refit to the next, and is taken off.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..models.arrays import Floats
from .estimate import Estimate

COVERAGE = 0.9
FOLDS = 8  # the replicates that are kept of a refit
ENOUGH = 19  # refits, for their extremes to bound a 90% interval
_ENDS = np.array([1 - COVERAGE, 1 + COVERAGE]) / 2
_AT_ONCE = 16  # refits, whose replicates then stay in the cache
_LEAST_KEPT = 0.1  # of the refits' variance, however noisy they are

Figures = Callable[[Floats], Floats]  # from values to other figures, along the last axis


class Spread(NamedTuple):
    """The estimation errors and intervals of several figures."""

    errors: Floats
    intervals: Floats  # by figure and end
    moves: Floats  # by refit and figure: from the refits' median, without simulation error
    noise: Floats  # the share of the refits' variance that was simulation error

    def ranks(self, centre: Floats) -> "Ranks":
        """The ranks of the figures, which are at `centre`, and how they vary in refits."""
        own, *others = map(_ranks, [centre, *(centre + self.moves)])
        ordered, outside = np.sort(others, axis=0), max(int(_ENDS[0] * (len(others) + 1)) - 1, 0)
        ends = np.minimum(ordered[outside], own), np.maximum(ordered[-1 - outside], own)
        return Ranks(own, np.column_stack(ends), np.mean(ordered == own, axis=0))


class Ranks(NamedTuple):
    """The positions' ranks. The largest contribution has rank 1, and equal ones share a rank."""

    ranks: np.ndarray
    intervals: np.ndarray
    probabilities: Floats  # of just that rank


def folded(estimate: Estimate) -> Estimate:
    """The estimate with its replicates folded into `FOLDS` that have the same covariance.

    The rows were centred on their mean. Alternating signs cancel that, and Bessel's correction
    for it must then be undone.
    """
    rows = np.nan_to_num(estimate.deviations)
    if not len(rows):  # its method draws nothing
        return replace(estimate, deviations=np.zeros((FOLDS, len(estimate.values))))
    rows = rows * math.sqrt(1 - (len(rows) > FOLDS) / len(rows))
    rows = np.pad(rows, ((0, -len(rows) % FOLDS), (0, 0))).reshape(-1, FOLDS, rows.shape[1])
    return replace(estimate, deviations=rows[::2].sum(axis=0) - rows[1::2].sum(axis=0))


@dataclass(frozen=True)
class Refits:
    """By the refit's number: its `folded` estimate, or else why it failed."""

    estimates: Mapping[int, Estimate]
    faults: Mapping[int, str]

    @property
    def asked(self) -> int:
        """The number of refits that were run."""
        return len(self.estimates) + len(self.faults)

    @property
    def usable(self) -> bool:
        """Whether enough refits succeeded for their spread to stand for them all."""
        return len(self.estimates) >= max(2, len(self.faults))

    def mapped(self, function: Callable[[Estimate], Estimate]) -> "Refits":
        """The refits with `function` applied to each estimate."""
        return replace(self, estimates={k: function(x) for k, x in self.estimates.items()})

    def less(self, other: "Refits") -> "Refits":
        """Each refit's estimate less the same refit's in `other`."""
        faults = {**other.faults, **self.faults}
        own = {k: x.less(other.estimates[k]) for k, x in self.estimates.items() if k not in faults}
        return Refits(own, faults)

    def spread(self, main: Estimate, figures: Figures) -> Spread:
        """The estimation errors and intervals of some `figures` of the `main` estimate.

        The interval is the refits' percentiles, the "reversed tails" of Beutner, Heinemann and
        Smeekes (2024). Where the refits centre elsewhere than the estimate, either may be the
        nearer to the truth, so it spans both placings. It takes in the estimate's simulation error.
        """
        with np.errstate(all="ignore"):  # a share of a total of 0
            centre, found = figures(main.values), figures(self._values)
            common, private = self._simulation_variances(figures, found)
            own = figures(main.values + np.nan_to_num(main.deviations)) - centre
            variance = found.var(axis=0, ddof=1)
            kept = np.maximum(1 - np.nan_to_num(private / variance), _LEAST_KEPT)
            simulated, median = np.sum(own**2, axis=0), np.median(found, axis=0)
            chance = simulated + common + variance / len(found)
            moves = (found - median) * np.sqrt(kept)
            bias = _beyond_chance(found.mean(axis=0) - centre, chance)
            shift = _beyond_chance(median - centre, chance + 0.57 * variance / len(found))
            reaches = np.abs(_ends(moves)) + np.maximum([-shift, shift], 0)
            reaches = np.sqrt(reaches**2 + special.ndtri(_ENDS[1]) ** 2 * simulated)
        errors = np.sqrt(kept * variance + bias**2)
        return Spread(errors, centre[:, None] + reaches.T * [-1, 1], moves, 1 - kept)

    def relative_errors(self) -> tuple[float, float]:
        """The estimation errors of the contributions and of the total, from the refits alone."""
        if not self.usable:
            return 0.0, 0.0
        first = next(iter(self.estimates.values()))
        centre = Estimate.certain(np.median(self._values, axis=0), additive=first.additive)

        def with_total(values: Floats) -> Floats:
            total = values.sum(axis=-1, keepdims=True)
            return np.concatenate([values, total], axis=-1) if first.additive else values

        errors = self.spread(centre, with_total).moves.std(axis=0, ddof=1)
        norms = np.array([np.linalg.norm(errors[:-1]), errors[-1]])
        contributions, total = (norms / np.maximum(centre.sizes, 1e-300)).tolist()
        return contributions, total

    @cached_property
    def _values(self) -> Floats:
        return np.array([x.values for x in self.estimates.values()])

    def _simulation_variances(self, figures: Figures, found: Floats) -> tuple[Floats, Floats]:
        """The figures' simulation variance that all refits share, and that of one by itself."""
        estimates, sums, squares = list(self.estimates.values()), 0.0, 0.0
        first = figures(estimates[0].values + estimates[0].deviations) - found[0]
        for start in range(0, len(found), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            replicates = self._values[rows, None] + [x.deviations for x in estimates[rows]]
            noise = figures(replicates) - found[rows, None] - first  # or the squares would cancel
            sums, squares = (
                sums + noise.sum(axis=0),
                squares + np.einsum("ijk,ijk->k", noise, noise),
            )
        means = np.asarray(sums) / len(found)
        private = np.maximum(squares - len(found) * np.sum(means**2, axis=0), 0) / (len(found) - 1)
        return np.sum((means + first) ** 2, axis=0), private


def _beyond_chance(gaps: Floats, variances: Floats) -> Floats:
    return np.sign(gaps) * np.sqrt(np.maximum(gaps**2 - variances, 0))


def _ends(moves: Floats) -> Floats:
    """The ends of a prediction interval for one more refit. With few refits, by Student's law."""
    count = len(moves)
    if count >= ENOUGH:
        return np.quantile(moves, _ENDS, axis=0, method="weibull")
    widths = moves.std(axis=0, ddof=1) * math.sqrt(1 + 1 / count)
    return np.outer(special.stdtrit(count - 1, _ENDS), widths)


def _ranks(values: Floats) -> np.ndarray:
    return 1 + np.searchsorted(np.sort(-values), -values)
