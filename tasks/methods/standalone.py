"""The stand-alone risks of positions that depend on several factors, under an elliptical copula.

Each is an integral over its own few factors. The points are even along the direction in which the
position loses, and reach far out both ways. The other directions take a lattice.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.copulas.skew_t import slant_of
from ...models.measures.risk import RiskMeasure
from ...models.measures.standalone import risk_of
from ...models.portfolio import Portfolio
from ...models.positions import Position
from ...models.positions.law import tail_indices_of
from ..simulate import table_kernels
from ..simulate.constructions import unit_sampler
from ..simulate.elliptical.direction import normalise

ELLIPTICAL = "elliptical", "skewed"  # the constructions of copulas that it serves
_ALL_POINTS, _FEWEST, _MOST = 2**22, 2**11, 2**16
_STRETCH = 2.5


def standalone_risks(portfolio: Portfolio, measure: RiskMeasure) -> dict[str, float]:
    """Each position's risk by itself over one period, to a few parts in a thousand, by name."""
    widest = max(len(portfolio.positions), *(len(p.factors) // 2 for p in portfolio.positions))
    points = Points(portfolio, int(np.clip(_ALL_POINTS // widest, _FEWEST, _MOST)), _STRETCH)
    return {p.position: risk_of(points.law_of(p), 1.0, measure) for p in portfolio.positions}


@dataclass(frozen=True)
class WeightedLaw:
    """The law of rising losses with these probabilities."""

    losses: Floats
    masses: Floats
    tail_indices: tuple[float, float]
    bends = np.zeros(0)
    support = -math.inf, math.inf

    @staticmethod
    def of(losses: Floats, weights: Floats, tail_indices: tuple[float, float]) -> "WeightedLaw":
        """The law of weighted losses in any order."""
        order = np.argsort(losses)
        return WeightedLaw(losses[order], weights[order] / weights.sum(), tail_indices)

    @property
    def mean(self) -> float:
        return float(self.masses @ self.losses) if min(self.tail_indices) > 1 else math.nan

    def quantile(self, probability: Floats) -> Floats:
        return np.interp(np.log(probability), self._logs[0], self.losses, left=math.nan)

    def upper_quantile(self, probability: Floats) -> Floats:
        return np.interp(np.log(probability), self._logs[1], self.losses[::-1], left=math.nan)

    @cached_property
    def _logs(self) -> Floats:
        masses = np.array([self.masses, self.masses[::-1]]) + 1e-300
        return np.log(np.cumsum(masses, axis=1) - masses / 2)


class Points:
    """Weighted points that every position shares, once they are turned to its own factors.

    Their logits along the main direction are `stretch` times those of even probabilities.
    """

    def __init__(self, portfolio: Portfolio, count: int, stretch: float) -> None:
        self._portfolio = portfolio
        self._sampler: Any = unit_sampler(portfolio)
        self._places = {asset: place for place, asset in enumerate(portfolio.assets)}
        evens = (np.arange(count) + 0.5) / count
        logits = stretch * special.logit(evens)
        self._masses = special.expit(logits) * special.expit(-logits) / (evens * (1 - evens))
        most = max(len(position.factors) for position in portfolio.positions)
        steps = np.r_[math.sqrt(2), (1 + math.sqrt(5)) / 2, np.sqrt(_primes(most + 1)[1:])]
        uniforms = (np.outer(np.arange(count) + 0.5, steps[:most]) % 1).clip(1e-9, 1 - 1e-9)
        copula, roots = self._sampler.copula, np.ones(count)
        readings, df = copula.latent.at_logit(logits), copula.mixing_df
        if math.isfinite(df):
            squares = 2 * special.gammaincinv((df + 1) / 2, uniforms[:, 0])
            roots = np.sqrt(squares) / np.hypot(math.sqrt(df), readings)
        self._normals = np.column_stack([readings * roots, special.ndtri(uniforms[:, 1:])])
        self._scales = 1 / roots

    def law_of(self, position: Position) -> WeightedLaw:
        """The law of a position's loss."""
        indices = tail_indices_of(position, self._portfolio.model.margins)
        return WeightedLaw.of(*self.losses_of(position), indices)

    def losses_of(self, position: Position) -> tuple[Floats, Floats]:
        """A position's loss at each point, and the points' weights."""
        sampler, own = self._sampler, [self._places[factor] for factor in position.factors]
        correlation, table = sampler.correlation[np.ix_(own, own)], sampler.losses.table
        moves = np.diag(table.sizes[own])
        ends = self._loss(position, table.medians[own] + np.vstack([moves, -moves]))
        gradient = np.subtract(*ends.reshape(2, -1))
        direction = normalise(gradient, correlation)
        main = correlation @ direction if direction.any() else correlation[0]
        variances, axes = np.linalg.eigh(correlation - np.outer(main, main))
        turn = np.vstack([main, (axes * np.sqrt(np.maximum(variances, 0))).T[:0:-1]])
        normals, masses = self._normals[:, : len(own)] @ turn, self._masses
        if sampler.slant is not None:
            skew = sampler.skew[own]
            slant = slant_of(skew, np.linalg.lstsq(correlation, skew, rcond=1e-10)[0])
            masses = masses * special.ndtr(normals @ slant)
        part = table._replace(
            cubics=table.cubics.take(own, axis=1),
            ends=table.ends[own],
            medians=table.medians[own],
            sizes=table.sizes[own],
        )
        draws = table_kernels.losses_at(part, normals, self._scales)[0]
        return self._loss(position, draws), masses

    def _loss(self, position: Position, draws: Floats) -> Floats:
        carriers = (self._portfolio.carriers.get(factor) for factor in position.factors)
        pairs = zip(carriers, draws.T, strict=True)
        return position.loss(*(carrier.loss(x) if carrier else x for carrier, x in pairs))


def _primes(count: int) -> list[int]:
    """The first so many primes, but for 5, whose root the golden ratio has."""
    candidates = range(2, 20 * count + 20)
    return [n for n in candidates if n != 5 and all(n % k for k in range(2, math.isqrt(n) + 1))][
        :count
    ]
