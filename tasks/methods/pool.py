"""A pool: weighted draws of the risk factors, which answer questions near the one they aimed at.

They come from the proposal of `importance`, aimed at a wider tail than the question's own. It
reaches everywhere, and each draw carries its likelihood ratio. So the pool is unbiased for any
question on any positions in those factors, and only its errors say how far it serves.
"""

from collections.abc import Sequence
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
    def joined(parts: "Sequence[Pool]") -> "Pool":
        """The draws of these pools of one proposal, in order."""
        values, weights = zip(*((part.values, part.weights) for part in parts), strict=True)
        return replace(parts[0], values=np.concatenate(values), weights=np.concatenate(weights))


class PoolProposal:
    """What draws a pool for a tail of the sampler's total. `units` draws a unit of each factor."""

    def __init__(
        self, tail: float, sampler: Simulator, units: Sampler, rng: np.random.Generator
    ) -> None:
        self._units, self._tail, self._aimed = units, tail, None
        if units.portfolio.model.copula.draws_given:
            aim = min(_WIDER * tail, 0.5)
            sketch, _ = presample(
                sampler, min(round(_PRESAMPLE_HITS / aim), _MOST_PRESAMPLE), rng, 0
            )
            question = Question(RiskMeasure("es", (1 - aim,)))
            self._aimed = aimed_draws(question, sampler, sketch, _TOGETHER)
        light = np.min(units.portfolio.tail_indices()) > _LIGHT_INDEX
        half = light and units.size >= _MANY_FACTORS and not sampler.portfolio.carriers
        self._type = np.dtype(np.float16 if half else np.float32 if light else np.float64)

    def batch(self, count: int, rng: np.random.Generator) -> Pool:
        """One of a pool's `BATCHES`, of so many draws."""
        units, aimed, largest = self._units, self._aimed, np.finfo(self._type).max
        medians, spreads = units.losses.medians, units.losses.spreads
        values, weights = np.empty((count, units.size), self._type), np.ones(count)
        # The Gini shortfall needs the halves of a replicate to be independent too.
        for rows in np.split(np.arange(count), 2 * REPLICATES):
            latents = (aimed or units).points(rng, len(rows))
            if aimed:
                weights[rows] = 1 / aimed.density_ratios(latents, rows - rows[0])
            own = (units.losses_at(*latents)[0] - medians) / spreads
            values[rows[0] : rows[-1] + 1] = own.clip(-largest, largest, out=own)
        error = units.losses.relative_error(self._tail) + _HALF_ERROR * (self._type == np.float16)
        return Pool(units.portfolio.assets, values, weights, medians, spreads, float(error))


def pool_draws(size: int, tolerance: float) -> int:
    """The draws of a pool of so many factors.

    No large book's pool could meet a fine tolerance, so after a run for one it is half the size.
    """
    values = _VALUES if tolerance >= _LOOSE else _VALUES // 2
    return int(np.clip(2 ** round(np.log2(values / size)), _FEWEST, _MOST))


def pool_bytes(size: int, tolerance: float) -> int:
    """About how large that pool is, with its table."""
    draws = pool_draws(size, tolerance) * (8 + size * (2 if size >= _MANY_FACTORS else 4))
    return draws + 4000 * size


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
    values: Floats  # by draw and column: a loss is its offset + value × its multiple
    offsets: Floats
    multiples: Floats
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
        if portfolio.linear:
            sizes = portfolio.exposures
            scales = _Scales(medians * sizes, spreads * np.abs(sizes), pool.relative_error)
            values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
            return PooledDraws(
                portfolio, values, medians * sizes, spreads * sizes, pool.weights, scales
            )
        mapped = Factors(portfolio, portfolio.carriers, medians, spreads).loss_map()
        scales = _Scales(
            mapped.medians, mapped.spreads, pool.relative_error + mapped.relative_error
        )
        losses, ones = mapped.losses(medians + values * spreads), np.ones(len(portfolio.columns))
        return PooledDraws(portfolio, losses, 0 * ones, ones, pool.weights, scales)

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.multiples)

    def sketch(self) -> Sketch:
        """The law of the total."""
        totals = np.einsum("ij,j->i", self.values, self.multiples) + self.offsets.sum()
        return Sketch.pooled([Sketch(totals, self.weights)])

    def restarted(self) -> Self:
        """A copy that starts from the first draw."""
        return replace(self, position=0)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """The next draws' losses and weights. A pilot that wants more than there are goes round."""
        start, self.position = self.position, (self.position + count) % len(self.weights)
        rows: Any = slice(start, start + count)
        if start + count > len(self.weights):
            rows = np.arange(start, start + count) % len(self.weights)
        return Latents(self.offsets + self.values[rows] * self.multiples, self.weights[rows])


class Reweighting(ImportanceSampling):
    """Importance sampling whose sampler is `PooledDraws`."""

    needs = (Need.ONE_PERIOD,)
    lowest_tail_index = 2.0  # a pool follows only those tails that its own book loses by

    def tune(
        self, question: Question, sampler: Any, presample: Sketch, rng: np.random.Generator
    ) -> Any:
        return level_plan(question, sampler, presample, len(sampler.weights))

    def prepare(self, question: Question, sampler: Any, plan: Plan) -> Any:
        return sampler.restarted()

    def weigh(self, prepared: Any, latents: Latents, rows: Integers) -> Floats:
        return latents.scales[rows]
