"""Lines under an elliptical copula: Y = (z × P a + R)/√V, for a component's direction a.

A component draws V from a gamma law, and leaves R as it is. Over several periods the line runs
through the last, and the earlier ones come from a mixture of their own.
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
from ..revalued import RevaluedSampler
from .lines import CurvedLines, CurvedMixture, Lines
from .roots import PathTerms, Rays


class EllipticalRays(CurvedMixture):
    """The mixture of curved lines under an elliptical copula."""

    directions: Floats = stored("ray", "underlying", name="ray_direction")
    gammas: Floats = stored("ray", "gamma_parameter", name="ray_gamma")  # V's shape and rate
    early: EarlyMixture | None = None  # over several periods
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

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines in antithetic pairs, stratified in the component and V."""
        chosen, mixing = mixture_strata(rng, sum(counts), self._settings, self._df)
        for rows, normals, uniforms, _ in paired_normals(self._daily, rng, counts):
            routes, own = chosen[rows], mixing[rows]
            count, readings = len(routes), normals @ self._readers
            along = readings[np.arange(len(normals)), routes[::2], None]
            normals = normals - along * self._movements[routes[::2]]
            readings = readings - along * self._coupling[routes[::2]]
            base, readings = (
                np.stack([x, -x], axis=1).reshape(-1, x.shape[1])[:count]
                for x in (normals, readings)
            )
            ratios = None
            if math.isfinite(self._df):
                logs = np.column_stack([np.ones(count), np.log(own), own]) @ self._gamma_terms
                ratios = np.exp(np.clip(logs, -200, 200))
            terms, weights, early_ratios = self._before_last(rng, count)
            yield Lines(
                Rays(base, 1 / np.sqrt(own), self._movements, routes, terms),
                readings,
                ratios,
                weights,
                np.array([uniforms, rng.random(count)]),
                Tilt.of(self._daily.slant, base, self._movements, routes),
                Drawn(own, early_ratios),
            )

    def _before_last(
        self, rng: np.random.Generator, count: int
    ) -> tuple[PathTerms, Floats, Floats | None]:
        if self._early is None:
            return self.path_terms, np.ones(count), None
        paths, ratios = self._early.draw(rng, count)
        order = rng.permutation(count)  # both mixtures are drawn in the order of their components
        ratios = ratios[order]
        before, volatilities, *rest = self.sampler.assets.last_terms(paths)
        weights = 1 / (ratios @ self._early.shares)
        return (
            PathTerms(before[order], volatilities[order], *rest),
            weights,
            ratios * weights[:, None],
        )

    def _read(
        self, lines: Lines, rows: Integers, places: Floats, gradients: Floats
    ) -> tuple[Floats, Floats]:
        scores = lines.readings[rows] + places[:, None] * self._coupling[lines.rays.routes[rows]]
        return scores, gradients @ self._movements.T.astype(float)
