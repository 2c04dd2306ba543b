"""A pool: weighted draws of the risk factors, which answer questions near the one they aimed at.

They come from the proposal of `importance`, aimed at a wider tail than the question's own. It
reaches everywhere, and each draw carries its likelihood ratio. So the pool is unbiased for any
question on any positions in those factors, and only its errors say how far it serves.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.measures.risk import RiskMeasure
from ...models.portfolio import Portfolio
from ..losses.loss_map import Factors
from ..question import Question
from ..simulate.presample import presample
from ..simulate.sampler import DrawSource, Latents, Sampler, Simulator
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from .base import REPLICATES
from .importance import ImportanceSampling, aimed_draws
from .mc import level_plan
from .needs import Need

BATCHES = 4
_VALUES, _FEWEST, _MOST = 2**23, 2**12, 2**17  # of a pool, and its draws
_LOOSE = 0.01  # a tolerance
_WIDER, _TOGETHER = 2.5, 0.8125  # its aim over the question's tail, and its share of joint moves
_PRESAMPLE_HITS, _MOST_PRESAMPLE = 100, 2**13
_MANY_FACTORS, _LIGHT_INDEX = 32, 2.5  # from which half precision is used
_HALF_ERROR = 2e-5  # its rounding has no bias, so this is far below its precision


@dataclass(frozen=True)
class Pool:
    """Draws by row, in independent replicates of one size. A loss is median + value × spread."""

    assets: tuple[str, ...]
    values: Floats
    weights: Floats
    medians: Floats
    spreads: Floats
    relative_error: float

    @staticmethod
    def draw(
        tail: float, count: int, sampler: Simulator, units: Sampler, rng: np.random.Generator
    ) -> "Pool":
        """A pool for that tail of the sampler's total. `units` draws a unit of each factor."""
        size, aim = units.size, min(_WIDER * tail, 0.5)
        question = Question(RiskMeasure("es", (1 - aim,)))
        plain = min(round(_PRESAMPLE_HITS / aim), _MOST_PRESAMPLE)
        source = None
        if units.portfolio.model.copula.draws_given:
            source = aimed_draws(question, sampler, presample(sampler, plain, rng, 0)[0], _TOGETHER)
        medians, spreads = units.losses.medians, units.losses.spreads
        light = np.min(units.portfolio.tail_indices()) > _LIGHT_INDEX
        half = light and size >= _MANY_FACTORS and not sampler.portfolio.carriers
        kind = np.dtype(np.float16 if half else np.float32 if light else np.float64)
        values, weights = np.empty((count, size), kind), np.empty(count)
        # The Gini shortfall needs the halves of a replicate to be independent too.
        for rows in np.split(np.arange(count), 2 * BATCHES * REPLICATES):
            latents = (source or units).points(rng, len(rows))
            weights[rows] = 1 / source.density_ratios(latents, rows - rows[0]) if source else 1
            own = (units.losses_at(*latents)[0] - medians) / spreads
            values[rows] = own.clip(-np.finfo(kind).max, np.finfo(kind).max)
        error = units.losses.relative_error(tail) + _HALF_ERROR * half
        return Pool(units.portfolio.assets, values, weights, medians, spreads, float(error))


def pool_draws(size: int, tolerance: float) -> int:
    """The draws of a pool of so many factors.

    No large book's pool could meet a fine tolerance, so after a run for one it is half the size.
    """
    values = _VALUES if tolerance >= _LOOSE else _VALUES // 2
    return int(np.clip(2 ** round(np.log2(values / size)), _FEWEST, _MOST))


def pool_bytes(size: int, tolerance: float) -> int:
    """About how large that pool is."""
    return pool_draws(size, tolerance) * (8 + size * (2 if size >= _MANY_FACTORS else 4))


@dataclass(frozen=True)
class _Scales:
    """Rough figures for each column, as a `LossTable` has them."""

    medians: Floats
    spreads: Floats
    error: float

    def relative_error(self, tail_probability: float) -> float:
        return self.error


@dataclass
class PooledDraws(DrawSource):
    """A portfolio's losses in a pool's draws, which it hands out in order."""

    portfolio: Portfolio
    columns: Floats  # by draw
    weights: Floats
    losses: _Scales
    position: int = 0

    @staticmethod
    def of(pool: Pool, portfolio: Portfolio) -> "PooledDraws":
        """The pool must have all of the portfolio's factors."""
        places = {asset: place for place, asset in enumerate(pool.assets)}
        own = np.array([places[asset] for asset in portfolio.assets])
        medians, spreads = pool.medians[own], pool.spreads[own]
        values = pool.values if portfolio.assets == pool.assets else pool.values[:, own]
        sizes = portfolio.exposures if portfolio.linear else 1.0
        draws = np.multiply(values, spreads * sizes, dtype=float)
        draws += medians * sizes
        if portfolio.linear:
            scales = _Scales(medians * sizes, spreads * np.abs(sizes), pool.relative_error)
            return PooledDraws(portfolio, draws, pool.weights, scales)
        mapped = Factors(portfolio, portfolio.carriers, medians, spreads).loss_map()
        error = pool.relative_error + mapped.relative_error
        scales = _Scales(mapped.medians, mapped.spreads, error)
        return PooledDraws(portfolio, mapped.losses(draws), pool.weights, scales)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.columns.shape[1]

    def sketch(self) -> Sketch:
        """The law of the total."""
        return Sketch.pooled([Sketch(self.columns.sum(axis=1), self.weights)])

    def restarted(self) -> Self:
        """A copy that starts from the first draw."""
        return replace(self, position=0)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """The next draws' losses and weights. A pilot that wants more than there are goes round."""
        start, self.position = self.position, (self.position + count) % len(self.weights)
        rows: Any = slice(start, start + count)
        if start + count > len(self.weights):
            rows = np.arange(start, start + count) % len(self.weights)
        return Latents(self.columns[rows], self.weights[rows])


class Reweighting(ImportanceSampling):
    """Importance sampling whose sampler is `PooledDraws`."""

    needs = (Need.ONE_PERIOD,)

    def tune(
        self, question: Question, sampler: Any, presample: Sketch, rng: np.random.Generator
    ) -> Any:
        return level_plan(question, sampler, presample, len(sampler.weights))

    def prepare(self, question: Question, sampler: Any, plan: Plan) -> Any:
        return sampler.restarted()

    def weigh(self, prepared: Any, latents: Latents, rows: Integers) -> Floats:
        return latents.scales[rows]
