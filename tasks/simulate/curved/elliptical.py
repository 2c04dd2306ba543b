"""Lines under an elliptical copula: Y = (z × P a + R)/√V, for a component's direction a.

A component draws V from a gamma law, and leaves R as it is. Over several periods the line runs
through the last, and the earlier ones come from a mixture of their own. Paths that are steered
by a `tangent` bring their last period's V and R with them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats, Integers
from ...records import ABSENT, stored
from ..elliptical.early_periods import EarlyMixture, EarlyPeriods
from ..elliptical.lines import gamma_terms, mixture_strata, paired_normals
from ..elliptical.plan import Parameter
from ..elliptical.sampler import EllipticalSampler
from ..elliptical.tilt import Tilt
from ..lines.base import components_at, stratified_uniforms
from ..revalued import RevaluedSampler
from .lines import CurvedLines, CurvedMixture, Lines
from .roots import PathTerms, Rays
from .tangent import Tangent


class EllipticalRays(CurvedMixture):
    """The mixture of curved lines under an elliptical copula."""

    directions: Floats = stored("ray", "underlying", name="ray_direction")
    gammas: Floats = stored("ray", "gamma_parameter", name="ray_gamma")  # V's shape and rate
    early: EarlyMixture | None = None  # over several periods, unless there is a tangent
    tangent: Tangent | None = None
    #: The presample's values and counts, if the plan is carried to other books in a series.
    presample: Floats = stored("sketch_part", "rank", default=ABSENT)


class Drawn(NamedTuple):
    """What the pilot needs to know of a block."""

    mixing: Floats
    early_ratios: Floats | None  # each early component's density over their mixture's


class EllipticalCurvedLines(CurvedLines):
    """Lines from the mixture in a plan."""

    def __init__(self, sampler: RevaluedSampler, mixture: EllipticalRays) -> None:
        super().__init__(sampler, mixture)
        self._daily: EllipticalSampler = sampler.daily
        directions, self._df = mixture.directions, self._daily.copula.mixing_df
        movements = directions @ self._daily.correlation
        self._readers = np.ascontiguousarray(directions.T, np.float32)
        self._movements, self._coupling = movements.astype(np.float32), movements @ directions.T
        self._settings = np.zeros((len(directions), len(Parameter)))
        self._settings[:, Parameter.WEIGHT] = self.shares
        self._settings[:, [Parameter.SHAPE, Parameter.RATE]] = mixture.gammas
        self._gamma_terms = gamma_terms(self._settings, self._df / 2)
        self._early = EarlyPeriods(sampler.assets, mixture.early) if mixture.early else None
        self._steered = mixture.tangent.paths(sampler) if mixture.tangent else None

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines in antithetic pairs, stratified in the component and V."""
        if self._steered:
            yield from (self._after_steering(rng, count) for count in counts)
            return
        chosen, mixing = mixture_strata(rng, sum(counts), self._settings, self._df)
        for rows, normals, uniforms, _ in paired_normals(self._daily, rng, counts):
            routes, own = chosen[rows], mixing[rows]
            count, ratios = len(routes), None
            base, readings = (
                np.stack([x, -x], axis=1).reshape(-1, x.shape[1])[:count]
                for x in self._across(normals, routes[::2])
            )
            if math.isfinite(self._df):
                logs = np.column_stack([np.ones(count), np.log(own), own]) @ self._gamma_terms
                ratios = np.exp(np.clip(logs, -200, 200))
            terms, settled, weights, early_ratios = self._before_last(rng, count)
            yield Lines(
                Rays(base, 1 / np.sqrt(own), self._movements, routes, terms),
                readings,
                ratios,
                weights,
                np.array([uniforms, rng.random(count)]),
                Tilt.of(self._daily.slant, base, self._movements, routes),
                Drawn(own, early_ratios),
                settled,
            )

    def _across(self, normals: Floats, routes: Integers) -> tuple[Floats, Floats]:
        """The normals without their part along their own lines, and their readings then."""
        readings = normals @ self._readers
        along = readings[np.arange(len(normals)), routes, None]
        return normals - along * self._movements[routes], readings - along * self._coupling[routes]

    def _after_steering(self, rng: np.random.Generator, count: int) -> Lines:
        assert self._steered is not None
        settled = self.sampler.settlement(count)
        paths, last, ratios, _ = self._steered.draw(rng, count, settled.add)
        uniforms = rng.permutation(stratified_uniforms(rng, (count + 1) // 2))
        routes = components_at(uniforms, self.shares)[0].repeat(2)[:count]
        (base, readings), weights = (
            self._across(last.base, routes),
            1 / (ratios @ self._steered.shares),
        )
        terms = PathTerms(*self.sampler.assets.last_terms(paths))
        terms = terms._replace(settled=settled.losses.sum(axis=1))
        return Lines(
            Rays(base, last.scales, self._movements, routes, terms),
            readings,
            None,
            weights,
            np.array([1 - rng.random(count), rng.random(count)]),
            Tilt.of(self._daily.slant, base, self._movements, routes),
            Drawn(last.scales**-2, ratios * weights[:, None]),
            settled.losses,
        )

    def _before_last(
        self, rng: np.random.Generator, count: int
    ) -> tuple[PathTerms, Floats, Floats, Floats | None]:
        """The terms of the last period, what has expired, the weights and the density ratios."""
        settlement = self.sampler.settlement(count)
        if self._early is None:
            return self.path_terms, settlement.losses, np.ones(count), None
        paths, ratios = self._early.draw(rng, count, settlement.add)
        order = rng.permutation(count)  # both mixtures are drawn in the order of their components
        ratios, settled = ratios[order], settlement.losses[order]
        before, volatilities, means, rules = self.sampler.assets.last_terms(paths)
        terms = PathTerms(before[order], volatilities[order], means, rules, settled.sum(axis=1))
        weights = 1 / (ratios @ self._early.shares)
        return terms, settled, weights, ratios * weights[:, None]

    def _read(
        self, lines: Lines, rows: Integers, places: Floats, gradients: Floats
    ) -> tuple[Floats, Floats]:
        scores = lines.readings[rows] + places[:, None] * self._coupling[lines.rays.routes[rows]]
        return scores, gradients @ self._movements.T.astype(float)
