"""Expectations over one margin, by Gauss–Legendre panels in the logit of its probability.

A term such as (x⁺)² has no variance under a tail index of 4 or less, so draws would not do.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ....models.margins import Constant, Margin
from ....models.measures.shortfall.curves import Curve, Growth, Hinge
from ....models.measures.shortfall.loss import Loss
from ....models.portfolio import Portfolio
from .combined_margins import TabulatedMargin
from .evaluation import Evaluation, Means

_HALF = np.r_[0:4, 4:40:2, np.geomspace(40, 690, 14)]
_EDGES = np.r_[-_HALF[:0:-1], _HALF]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FARTHEST = 1e140  # its square is still a number


class Quadrature:
    """Arrays have the nodes along their first axis, in rising order, and then the positions."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._positions = list(
            zip(portfolio.model.margins.values(), portfolio.exposures, strict=True)
        )
        self.logits, weights = (part.ravel() for part in _panels(_EDGES))
        sides = {(margin, math.copysign(1, held)) for margin, held in self._positions}
        units = {(margin, side): _at(margin, side * self.logits) for margin, side in sides}
        nodes = np.array([units[m, math.copysign(1, held)] * held for m, held in self._positions]).T
        usable = np.abs(nodes) < _FARTHEST
        self.medians = nodes[len(nodes) // 2]
        self.nodes, self.weights = np.where(usable, nodes, self.medians), weights[:, None] * usable
        self.weights /= self.weights.sum(axis=0)
        # A kink in a density costs accuracy. The mean, which is known, shows how much.
        sizes = np.sum(self.weights * np.abs(self.nodes - self.medians), axis=0)
        misses = (
            np.sum(self.weights * (self.nodes - self.medians), axis=0)
            + self.medians
            - portfolio.means()
        )
        misses = np.maximum(np.nan_to_num(np.abs(misses)) - 1e-15 * np.abs(self.medians), 0)
        self.errors = 1e-10 + 10 * misses / np.maximum(sizes, 1e-300)

    def start(self, loss: Loss, threshold: float, usual: Floats) -> Floats:
        """A first allocation, for the curves under which Newton's method is slow from afar."""
        start, nodes, weights = usual.copy(), self.nodes, self.weights
        if loss.own and all(isinstance(curve, Hinge) for curve in loss.own):
            beyond, sums = (
                np.cumsum(part[::-1], axis=0)[::-1] for part in (weights, weights * nodes)
            )
            excesses = loss.own[0].kink * (sums - beyond * nodes).sum(axis=1)
            level = max(int(np.argmax(excesses <= threshold)) - 1, 0)  # all share one quantile
            return nodes[level] if self.logits[level] > 0 else start
        for k, curve in enumerate(loss.own):
            if isinstance(curve, Growth):
                logarithm: Any = special.logsumexp(curve.rate * nodes[:, k], b=weights[:, k])
                start[k] = logarithm / curve.rate
        return start

    def at(self, allocation: Floats, factors: Floats) -> "Rule":
        """The rule for factors × X − allocation, with the panel that holds its zero split there."""
        return next(self.at_each(allocation[None], factors))

    def at_each(self, allocations: Floats, factors: Floats) -> Iterator["Rule"]:
        """The rule at each row of allocations, with one call of each margin's functions for all."""
        cuts = (allocations / factors).T
        logits, densities = np.empty(cuts.shape), np.zeros(cuts.shape)
        with np.errstate(all="ignore"):
            for k, (margin, held) in enumerate(self._positions):
                logits[k] = math.copysign(1, held) * margin.logit(cuts[k] / held)
                if not isinstance(margin, Constant):
                    densities[k] = np.exp(margin.log_density(cuts[k] / held)) / abs(held)
        logits = np.clip(np.nan_to_num(logits), -50, 50)
        errors = self.errors + np.column_stack(
            [
                margin.error_at(own) if isinstance(margin, TabulatedMargin) else 0 * own
                for (margin, _), own in zip(self._positions, logits, strict=True)
            ]
        )
        panels = np.searchsorted(_EDGES, logits) - 1
        extra, extra_weights = (
            part.reshape(*cuts.shape, -1)
            for part in _panels(np.stack([_EDGES[panels], logits, _EDGES[panels + 1]], axis=-1))
        )
        pairs = zip(self._positions, extra, strict=True)
        split = np.array([_at(m, np.sign(held) * t.ravel()) * held for (m, held), t in pairs])
        split, densities = (
            split.reshape(extra.shape),
            np.nan_to_num(densities.T / factors, posinf=0),
        )
        for k, allocation in enumerate(allocations):
            usable = np.abs(split[:, k]) < _FARTHEST
            kept = np.arange(len(self.nodes))[:, None] // len(_NODES) != panels[:, k]
            nodes = np.vstack([self.nodes, np.where(usable.T, split[:, k].T, self.medians)])
            weights = np.vstack([self.weights * kept, (extra_weights[:, k] * usable).T])
            weights /= weights.sum(axis=0)
            yield Rule(nodes * factors - allocation, weights, densities[k], errors[k])


class Rule:
    """Nodes of x, their weights, and each position's density at x = 0."""

    def __init__(self, x: Floats, weights: Floats, densities: Floats, errors: Floats) -> None:
        self.x, self.weights, self.densities, self.errors = x, weights, densities, errors

    def mean(self, values: Floats) -> Floats:
        """The expectation of a function with these values at the nodes."""
        return np.einsum("ij,ij->j", self.weights, values)

    def means(self, curve: Curve) -> Means:
        """The expectations of a curve and of its derivatives."""
        values, slopes = curve.at(self.x, 0, 0)
        bends = self.mean(curve.bend(self.x, 0)) + curve.kink * self.densities
        return Means(self.mean(values), self.mean(slopes), bends)

    def known_terms(self, loss: Loss, pair_means: Means | None) -> Evaluation:
        """All that needs no draws: one-margin terms, products of means, and what is linear."""
        size = len(self.densities)
        flat = np.zeros((size, size))
        if not loss.integrable:
            return Evaluation.of(0, np.zeros(size), flat)
        known = self._own_terms(loss) * loss.own_weight + Evaluation.of(
            loss.constant, np.zeros(size), flat
        )
        if pair_means is not None:
            known += pair_means.products(self.errors * pair_means.values) * loss.pair_weight
        if loss.joint_slope:
            floor = np.append(np.zeros(size), self.errors @ self.mean(np.abs(self.x)))
            known += (
                Evaluation.of(self.mean(self.x).sum(), np.ones(size), flat, floor)
                * loss.joint_slope
            )
        return known

    def _own_terms(self, loss: Loss) -> Evaluation:
        values, slopes = loss.own_at(self.x, 0, 0)
        kinks = np.array([curve.kink for curve in loss.own])
        bends = self.mean(loss.own_bends(self.x, 0)) + kinks * self.densities
        linear = np.array([curve.linear for curve in loss.own])
        floor = np.append(
            self.errors * self.mean(slopes - linear) + 1e-15,
            self.errors @ self.mean(np.abs(values)),
        )
        return Evaluation.of(self.mean(values).sum(), self.mean(slopes), np.diag(bends), floor)

    def windows(self, spreads: Floats, least: float) -> Floats:
        """Half-widths around x = 0 where the density changes little: `least` spreads or more."""
        chances = self.means(Hinge()).slopes
        nearer = np.minimum(chances, 1 - chances) / np.maximum(self.densities, 1e-300)
        return 0.3 * np.clip(nearer, spreads * least, spreads + np.abs(self.mean(self.x)) / 4)


def _panels(edges: Floats) -> tuple[Floats, Floats]:
    halves = np.diff(edges)[..., None] / 2
    logits = edges[..., :-1, None] + halves * (1 + _NODES)
    return logits, halves * _WEIGHTS * special.expit(logits) * special.expit(-logits)


def _at(margin: Margin, logits: Floats) -> Floats:
    with np.errstate(all="ignore"):  # some of SciPy's quantile functions give out at 1e-16
        return margin.at_logit(logits)
