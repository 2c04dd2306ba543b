"""Method `line` for one book over consecutive periods, which share a table and a plan.

From one period to the next, volatilities stretch each loss about its mean and correlations move.
Any mixture gives unbiased estimates, so the first period's is carried on, with its line kept
monotone. VaR and ES at every level come from the same lines.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.model import Model
from ....models.portfolio import RIDING, Portfolio
from ...backtests import tail_slices
from ...estimate import Estimate
from ...precision import Accuracy, Call, Precision, Refinable
from ...question import Question
from ...simulate.constructions import sampler_for
from ...simulate.elliptical.direction import normalised
from ...simulate.elliptical.lines import EllipticalLines, Lines, Parameter
from ...simulate.elliptical.pilot import run_pilot
from ...simulate.elliptical.sampler import EllipticalSampler
from ...simulate.lines.target import Target
from ...simulate.presample import presample
from ...tally.blocks import Arrays, effective_size, ratio
from ...tally.jackknife import jackknife
from ...tally.sketch import Sketch
from ..base import REPLICATES

BATCH, _MOST_BATCHES, PILOT = 512, 2048, 1024
_MOST_COMPONENTS = 24  # if only totals matter. The rest are jumps that matter to single assets
_ENOUGH_LINES = 30  # that count in full, before a standard error is believed
_ALIKE = 0.9  # the cosine between a book's sizes and those that its plan was made for
_KEPT_SAMPLERS = 16


@dataclass(frozen=True)
class Tables:
    """A model's samplers of a unit of each asset, for the last few sets of assets."""

    model: Model
    _samplers: dict[bytes, EllipticalSampler] = field(default_factory=dict)

    @cached_property
    def means(self) -> Floats:
        """Each asset's mean loss, which a stretch leaves as it is."""
        return np.array([margin.mean for margin in self.model.margins.values()])

    def sampler(self, held: Integers) -> EllipticalSampler:
        """That of those assets."""
        if (found := self._samplers.get(held.tobytes())) is None:
            model = self.model.select(np.array(self.model.assets, object)[held].tolist())
            found = sampler_for(Portfolio(model, np.ones(len(held))))
            if len(self._samplers) >= _KEPT_SAMPLERS:
                self._samplers.clear()
            self._samplers[held.tobytes()] = found
        return found


@dataclass(frozen=True)
class Period:
    """The tables' model with its losses stretched, and perhaps with other correlations."""

    tables: Tables
    stretches: Floats
    correlation: Floats | None = None
    _samplers: dict[bytes, EllipticalSampler] = field(default_factory=dict, init=False)

    def sampler(self, held: Integers) -> EllipticalSampler:
        """That of a unit of each of those assets, before the stretch."""
        if self.correlation is None:
            return self.tables.sampler(held)
        if held.tobytes() not in self._samplers:
            matrix = self.correlation.take(held, axis=0).take(held, axis=1)
            self._samplers[held.tobytes()] = self.tables.sampler(held).correlated(matrix)
        return self._samplers[held.tobytes()]


class Forecast(NamedTuple):
    """One question's answer in one period."""

    unit_losses: (
        Floats  # each asset's contribution for a unit of exposure, or each revalued position's
    )
    se: float  # of the total
    var: float
    es: float
    slices: Floats  # equally likely losses beyond VaR
    settled: bool


class _Plan(NamedTuple):
    """As it was made, but for the target, which follows the periods."""

    arrays: Arrays
    signs: Floats  # of all the assets: 0 if it is not held, and NaN if it rides along
    sizes: Floats
    movement: Floats
    strata: tuple[Integers, Floats]  # of each period's first batch
    target: Target  # for a total with median 0 and scale 1


class BookLines:
    """With `by_asset`, the tolerance is for the contributions too."""

    def __init__(self, questions: Sequence[Question], *, by_asset: bool) -> None:
        self.questions, self.by_asset = questions, by_asset
        self.tails = np.unique([question.tails[0] for question in questions])[::-1]
        self._plan: _Plan | None = None
        # How far a threshold's probability may miss, in logs. A linear step does the rest.
        tolerance = min(question.precision.tolerance or 0 for question in questions)
        self.closeness = min(max(4 * tolerance, 0.02), 0.15)

    def run(self, period: Period, exposures: Floats, rng: np.random.Generator) -> "PeriodRun":
        """The next period's run, with nothing drawn yet."""
        riding = np.abs(exposures) <= 2 * RIDING * np.abs(exposures).max()
        held, signs = np.flatnonzero(exposures), np.sign(exposures)
        weights = (exposures * period.stretches)[held]
        sampler = period.sampler(held).weighted(weights, (signs * ~riding)[held])
        sizes, signs = sampler.losses.table.sizes, np.where(riding & (signs != 0), np.nan, signs)
        if self._plan is None or not _suits(self._plan, signs, sizes):
            self._plan = self._planned(sampler, signs, rng)
        plan = self._plan
        lines = EllipticalLines(sampler, _carried(plan, sampler))
        first = next(lines.draw(rng, [BATCH], plan.strata))
        return PeriodRun(
            self, lines, first, _moved(plan.target, *_frame(sampler)), period, held, rng
        )

    def _planned(
        self, sampler: EllipticalSampler, signs: Floats, rng: np.random.Generator
    ) -> _Plan:
        target = Target.at_levels("es", self.tails, sampler, presample(sampler, PILOT, rng, 0)[0])
        arrays, (centre, scale) = (
            run_pilot(target, sampler, rng, PILOT, portable=True),
            _frame(sampler),
        )
        if not self.by_asset:
            arrays |= _pruned(arrays)
        movement, strata = (
            sampler.correlation @ arrays["line"],
            EllipticalLines(sampler, arrays).strata(rng, BATCH),
        )
        target = _moved(target, -centre / scale, 1 / scale)
        return _Plan(arrays, signs, sampler.losses.table.sizes, movement, strata, target)


class PeriodRun(Refinable):
    """Rounds that double the lines. Each has its own thresholds, and they are averaged."""

    def __init__(
        self,
        book: BookLines,
        lines: Any,
        first: Any,
        target: Target,
        period: Period,
        held: Integers,
        rng: np.random.Generator,
    ) -> None:
        self._book, self._lines, self._target, self._rng = book, lines, target, rng
        self._period, self._held, self._first = period, held, first
        self._accuracies: dict[str, Accuracy] = {}
        self.question, self.draws = replace(book.questions[0], precision=Precision()), 0
        self._rounds: list[tuple[int, Floats, Floats]] = []
        self._slices: list[Floats] = []
        self._effective = np.zeros(len(book.tails))

    def accuracy(self) -> Accuracy | None:
        """That of the worst question that may still draw more."""
        if not self.draws:
            return None
        going = [self._accuracies[q.name] for q in self._book.questions if self.draws < _limit(q)]
        fixed = any(q.precision.draws and self.draws < _limit(q) for q in self._book.questions)
        done = not fixed and all(accuracy.finished for accuracy in going)
        worst = max((accuracy.relative_error for accuracy in going), default=0)
        return Accuracy(worst, 0, at_floor=done, settled=done)

    def next_round(self, accuracy: Accuracy | None) -> list[Call]:
        """One task, to run in this process."""
        left = max(map(_limit, self._book.questions)) - self.draws
        return [(self._draw, max(min(self.draws, -(-left // BATCH) * BATCH) // BATCH, 1))]

    def add(self, results: Sequence[tuple[int, Floats, Floats]]) -> None:
        """Take in the round."""
        self._rounds += results
        self.draws += results[0][0]
        vars(self).pop("_pooled", None)
        self._accuracies = {q.name: self._accuracy(q) for q in self._book.questions}
        self._target.thresholds = self._pooled[0][:, 0].sum(axis=-1)

    def forecast(self, question: Question) -> Forecast:
        """The answer from the rounds so far."""
        means = self._period.tables.means
        held, stretches = self._held, self._period.stretches[self._held]
        weights, estimate = self._lines.sampler.portfolio.exposures, self._estimate(question)
        unit_losses = means.copy()
        unit_losses[held] += stretches * (estimate.values / weights - means[held])
        shift = float(weights @ (means[held] * (1 / stretches - 1)))
        return self._forecast(question, unit_losses, shift)

    def _forecast(self, question: Question, unit_losses: Floats, shift: float) -> Forecast:
        level, estimate = self._level(question), self._estimate(question)
        var, es = self._pooled[0][level].sum(axis=-1) + shift
        accuracy, slices = self._accuracies[question.name], self._slices[level]
        settled = accuracy.settled if question.precision.draws else accuracy.finished
        return Forecast(
            unit_losses, estimate.total_error, var, es, slices + es - slices.mean(), settled
        )

    def _level(self, question: Question) -> int:
        return self._book.tails.tolist().index(question.tails[0])

    def _estimate(self, question: Question) -> Estimate:
        place, losses = (
            (self._level(question), int(question.kind == "es")),
            self._lines.sampler.losses,
        )
        values, deviations = self._pooled[0][place], self._pooled[1][:, *place]
        floor = losses.relative_error(question.tails[0]) * (np.abs(values) + losses.spreads)
        return Estimate(values, deviations, floor)

    def _accuracy(self, question: Question) -> Accuracy:
        estimate = replace(self._estimate(question), identified=self._book.by_asset)
        spread = float(np.ptp(self._target.presample.exceeded_with(np.array([0.25, 0.75]))))
        settled = bool(self._effective[self._level(question)] >= _ENOUGH_LINES)
        return question.precision.accuracy(estimate, spread, settled=settled)

    @cached_property
    def _pooled(self) -> tuple[Floats, Floats]:
        """Values by level, measure and asset, and their deviations by replicate."""
        shares = [count / self.draws for count, *_ in self._rounds]
        pairs = list(zip(shares, self._rounds, strict=True))
        return np.sum([s * x[1] for s, x in pairs], axis=0), np.vstack([s * x[2] for s, x in pairs])

    def _draw(self, batches: int) -> tuple[int, Floats, Floats]:
        sums: list[Arrays] = [{} for _ in self._book.tails]
        for _ in range(batches):
            lines = next(self._lines.draw(self._rng, [BATCH])) if self._slices else self._first
            # What the strata still do to a replicate must not build up from batch to batch.
            order = self._rng.permutation(REPLICATES)
            for level, own in enumerate(sums):
                for name, values in self._sums(lines, level).items():
                    own[name] = own.get(name, 0) + values[order]
        found = [
            jackknife(partial(_var_and_es, tail), own)
            for tail, own in zip(self._book.tails, sums, strict=True)
        ]
        values, deviations = zip(*found, strict=True)
        return batches * BATCH, np.array(values), np.stack(deviations, axis=1)

    def _sums(self, lines: Lines, level: int) -> Arrays:
        sampler, target, first = self._lines, self._target, len(self._slices) <= level
        if first:
            _, crossing, _ = target.locate(sampler, lines, level, self._book.closeness)
            target.thresholds[level] = crossing.losses[crossing.weights.argmax()].sum()
        else:
            crossing = sampler.cross(lines, target.thresholds[level], sampler.guess(lines, level))
        beyond = sampler.beyond(lines, crossing)
        terms = sampler.exceedance(lines, crossing, beyond)
        atom = any(
            abs(x - target.thresholds[level]) < 2 * sampler.tie
            for x in getattr(sampler, "atoms", [])
        )
        if first:
            totals, weights = beyond.drawn.sum(axis=1), beyond.weights
            if atom:
                totals = np.r_[totals, target.thresholds[level]]
                weights = np.r_[weights, max(BATCH * target.tails[level] - weights.sum(), 0)]
            self._slices.append(tail_slices(totals, weights))
        self._effective[level] += min(
            effective_size(own.weights) for own in (crossing, crossing if atom else beyond)
        )
        return {
            "count": np.full((REPLICATES, 1), BATCH / REPLICATES),
            "exceedance": _by_replicate(terms),
            "density": _by_replicate(crossing.weights),
            "plane": _by_replicate(crossing.weights, crossing.losses),
            "mass": _by_replicate(beyond.weights),
            "tail": _by_replicate(beyond.weights, beyond.losses),
        }


def _limit(question: Question) -> int:
    return question.precision.draws or question.precision.max_draws or _MOST_BATCHES * BATCH


def _suits(plan: _Plan, signs: Floats, sizes: Floats) -> bool:
    if not np.array_equal(plan.signs, signs, equal_nan=True):
        return False
    return bool(sizes @ plan.sizes > _ALIKE * np.linalg.norm(sizes) * np.linalg.norm(plan.sizes))


def _frame(sampler: EllipticalSampler) -> tuple[float, float]:
    """About the total's median, and its spread."""
    sizes = sampler.losses.table.sizes
    return float(sampler.losses.medians.sum()), math.sqrt(sizes @ sampler.correlation @ sizes)


def _pruned(arrays: Arrays) -> Arrays:
    """The mixture's heaviest components. The first ten or so are no jumps, and always stay."""
    weights = arrays["mixture"][:, Parameter.WEIGHT].copy()
    weights[:10] = 1
    kept = np.sort(np.argsort(-weights, kind="stable")[:_MOST_COMPONENTS])
    mixture = arrays["mixture"][kept]
    mixture[:, Parameter.WEIGHT] /= mixture[:, Parameter.WEIGHT].sum()
    return {"mixture": mixture, "direction": arrays["direction"][kept]}


def _moved(target: Target, centre: float, scale: float) -> Target:
    sketch = Sketch(centre + scale * target.presample.values, target.presample.counts)
    return replace(target, thresholds=centre + scale * target.thresholds, presample=sketch)


def _carried(plan: _Plan, sampler: EllipticalSampler) -> Arrays:
    """The plan for this period's sizes and correlations."""
    arrays, correlation = plan.arrays, sampler.correlation
    ratios = sampler.losses.table.sizes / plan.sizes
    line = arrays["line"] * ratios
    if (sampler.signs * (correlation @ line) < 0).any():
        line = sampler.solved(plan.movement)
    directions = arrays["direction"].copy()
    free = arrays["mixture"][:, Parameter.OWN_LINE] == 0
    directions[free] = normalised(directions[free] * ratios, correlation)
    return arrays | {"line": normalised(line, correlation), "direction": directions}


def _by_replicate(weights: Floats, losses: Floats | None = None) -> Floats:
    """Sums of antithetic pairs, dealt out to and fro so that each replicate gets like strata."""
    weights = weights.reshape(-1, 2, REPLICATES, 2)
    if losses is None:
        sums = weights.sum(axis=(0, 3))[..., None]
    else:
        sums = np.einsum("awrp,awrpi->wri", weights, losses.reshape(*weights.shape, -1))
    return sums[0] + sums[1, ::-1]


def _var_and_es(tail: float, sums: Arrays) -> Floats:
    """The contributions to both, moved from the threshold that was used to VaR itself."""
    plane = sums["plane"] / np.maximum(sums["density"], 1e-300)
    excess = (sums["tail"] - sums["mass"] * plane) / (sums["count"] * tail)
    slopes = np.nan_to_num(ratio(excess, excess.sum(axis=-1, keepdims=True)))
    over = sums["exceedance"] / (sums["count"] * tail)
    steps = special.xlogy(sums["exceedance"], over) / np.maximum(sums["density"], 1e-300) * slopes
    return np.stack([plane + steps, plane + excess - (over - 1) * steps / 2], axis=-2)
