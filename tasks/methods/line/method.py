"""Line sampling: every draw lands exactly on the plane S = VaR, or inside the tail.

Given all but one coordinate of the latent vector, the probability of the tail and the density on
the plane have closed forms (conditional Monte Carlo: Fu, Hong and Hu 2009). There is no window,
bandwidth or chain. The method fails where the correlation matrix is singular in such a way that no
direction raises every position's loss.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.portfolio import Portfolio
from ...question import Question
from ...simulate.constructions import (
    LINE_DIMENSIONS,
    LINE_LABELS,
    LineFamily,
    construction_of,
    sampler_for,
)
from ...simulate.elliptical import controls
from ...simulate.lines.base import LineSampler, Points
from ...simulate.lines.target import Target
from ...simulate.sampler import Sampler, blocks
from ...tally import levels
from ...tally.blocks import Arrays, Block, Plane, Weighted, effective_size
from ...tally.sketch import Sketch
from ..base import REPLICATES, Batch
from ..needs import Need
from ..weighted import DIMENSIONS, LABELS, Blocks, WeightedMethod, add_block
from .steering import aim, steered

_TRIAL_DRAWS, _FEWEST_HITS = 16384, 30
_IN_STEPS = "the loss moves in jumps, so its lines cannot land on VaR"
_SLOPE_ERROR = 2e-5  # a line's roots are weighed by the tables' slopes, which are the less exact
_LINEAR_SEARCH, _CURVED_SEARCH = 1.0, 6.0  # what finding a line's roots costs, in plain periods
_STEERING = 30  # what tilting a period costs, in plain draws of one asset


class LineSampling(WeightedMethod):
    """It has no options: a pilot run tunes it. Its draws are not part of the estimate."""

    name = "line"
    needs = (Need.CRISIS, Need.CURVES)
    lands_on_planes = True
    enough_draws = 300
    lowest_tail_index = 1.05  # the tilt that suits index 1.1 keeps the variance finite down to here
    dimensions = DIMENSIONS | {
        "slope": ("level", "asset"),
        "slope_error": ("level", "asset"),
        "constraint": (),  # the one that the lines cross, in a stated event
        "steering": ("asset",),  # its weights
        **LINE_DIMENSIONS,
    }
    labels = LABELS | LINE_LABELS

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        event, construction = question.event, construction_of(portfolio)
        if question.horizon.periods > 1 and construction.path_lines is None:
            return "over several periods it needs a Gaussian, t, skew-t or independence copula"
        if event is not None and event.equalities.sum() > 1:
            return "its lines can land on only one constraint whose min equals its max"
        if (
            event is not None
            and not event.equalities.any()
            and question.tail_indices(portfolio).min() <= 2
        ):
            return "a loss has no variance in this event, and the lines may not follow its tail"
        if not portfolio.linear:
            if portfolio.nonsmooth_margins and question.horizon.periods > 1:
                return "its lines run through the last period, whose loss may sit on an atom"
            if portfolio.expiring:
                return "its lines run through the last period, and an option expires before it"
            return _IN_STEPS if portfolio.moves_in_steps and question.tails.size else None
        for aimed in [portfolio] if event is None else map(portfolio.scaled, event.weights):
            if not construction.has_line(portfolio.model.copula, aimed.signs):
                return (
                    "the correlation matrix is singular, and no direction raises every position's "
                    "loss"
                )
        return None

    def most_draws(self, question: Question, size: int) -> int:
        """A large hedged book's paths need more than the usual limit for the usual tolerance."""
        stated = question.precision.draws or question.precision.max_draws
        usual = super().most_draws(question, size)
        return usual if stated or question.horizon.periods == 1 else min(4 * usual, 10**8)

    def draw_cost(self, question: Question, portfolio: Portfolio) -> float:
        search = _LINEAR_SEARCH if portfolio.linear else _CURVED_SEARCH
        return 1.2 + _STEERING / max(len(portfolio.assets), 8) + search / question.horizon.periods

    def calibrate(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        plan = super().calibrate(question, sampler, presample, rng)
        if question.kind == "var" and not sampler.portfolio.linear:
            plan["relative_error"] = np.array(plan["relative_error"] + _SLOPE_ERROR)
        return plan

    def tune(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        plan: Arrays = {}
        if question.event is None:
            target = Target.at_levels(question.kind, question.tails, sampler, presample)
        else:
            row, weights, target = aim(question.event, sampler, rng)
            plan = {"constraint": np.array(float(row)), "steering": weights}
            sampler, _ = steered(sampler, weights)
        family = _family(question, sampler.portfolio)
        if family.warm_start and self.starts_warm(question, sampler.portfolio):
            return family.warm_start.first_plan(target, sampler, rng, question.precision.total_only)
        return plan | family.pilot(target, sampler, rng)

    def starts_warm(self, question: Question, portfolio: Portfolio) -> bool:
        plain = question.measure.name in ("var", "es") and question.is_euler
        carried = question.horizon.periods == 1 and _family(question, portfolio).warm_start
        return question.in_series and plain and bool(carried)

    def carry(
        self, question: Question, sampler: Sampler, plan: Arrays, rng: np.random.Generator
    ) -> Arrays | None:
        starts = _family(question, sampler.portfolio).warm_start
        carried = starts and starts.carried_plan(plan, question.tails, sampler, rng)
        scales = {"median": sampler.losses.medians, "spread": sampler.losses.spreads}
        return carried | scales if carried else None

    def slopes(self, plan: Arrays, sums: Arrays) -> Floats:
        """dC/ds: the pilot's, unless the plan is carried to other books than the pilot saw."""
        return levels.excess_slopes(sums) if "tuned_sizes" in plan else plan["slope"]

    def compute(
        self,
        question: Question,
        prepared: Any,
        plan: Arrays,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        """A series has small batches, so their lines are drawn together and then dealt out."""
        if "tuned_sizes" not in plan:
            return super().compute(question, prepared, plan, draws, rng, keep)
        sampler, shapes, samples = prepared[0], self.shapes(question, plan)[0], []
        sums: Arrays = {name: np.zeros((REPLICATES, *shape)) for name, shape in shapes.items()}
        for lines in sampler.draw(rng, list(blocks(draws, sampler.sampler.size))):
            crossing = sampler.cross(lines, plan["threshold"][0], sampler.guess(lines, 0))
            beyond = sampler.beyond(lines, crossing)
            # What the strata still do to a replicate must not build up from block to block.
            dealt = _dealing(len(beyond.weights))[rng.permutation(REPLICATES)]
            on_plane, inside = (Weighted(x.losses, dealt * x.weights) for x in (crossing, beyond))
            terms = crossing.weights, sampler.exceedance(lines, crossing, beyond), beyond.weights
            block = Block(
                [Plane(on_plane, *np.array(terms) @ dealt.T)],
                inside,
                Weighted(beyond.losses, beyond.weights),
            )
            add_block(question, sums, plan, block)
            if keep and not samples:
                samples = [beyond.drawn[:keep], beyond.weights[:keep]]
        return Batch(sums, dict(zip(("loss", "weight"), samples, strict=False)))

    def prepare(
        self, question: Question, sampler: Sampler, plan: Arrays
    ) -> tuple[LineSampler, Floats | None]:
        factors = None
        if "steering" in plan:
            sampler, factors = steered(sampler, plan["steering"])
        lines = _family(question, sampler.portfolio).lines(sampler, plan)
        if not sampler.portfolio.linear:
            lines.averaged = not (question.statistics or question.event or question.measure.loading)
        return lines, factors

    def draw_blocks(
        self, question: Question, prepared: Any, plan: Arrays, draws: int, rng: np.random.Generator
    ) -> Iterator[Block]:
        (sampler, factors), event = prepared, question.event
        control = controls.Controls(sampler, plan["usual_weight"]) if "control" in plan else None
        for lines in sampler.draw(rng, list(blocks(draws, sampler.sampler.size))):
            crossings = [
                sampler.cross(
                    lines, threshold, sampler.guess(lines, level), gradients=bool(control)
                )
                for level, threshold in enumerate(plan["threshold"])
            ]
            on_plane = question.kind == "var" or (event is not None and event.equalities.any())
            inside = crossings[0] if on_plane else sampler.beyond(lines, *crossings)
            if event is None:
                points = Weighted(inside.losses, inside.weights)
                sums = control and control.sums(lines, inside)
                drawn = Weighted(inside.drawn, inside.weights)
                yield Block(_planes(sampler, lines, crossings, inside), points, drawn, sums)
            else:
                losses = inside.losses / factors
                met = event.contains(losses, int(plan["constraint"]) if on_plane else -1)
                points = Weighted(losses, inside.weights * met)
                yield Block([], points, points)

    def add_own(self, prepared: Any, plan: Arrays, blocks: Blocks) -> None:
        """Subtract any control variates, with one matrix product for the whole batch."""
        found = [(own["plane"], block.source) for own, block in blocks if block.source is not None]
        if found:
            control = controls.Controls(prepared[0], plan["usual_weight"])
            values = control.values(np.array([sums for _, sums in found]))
            for (plane, _), correction in zip(
                found, np.sum(plan["control"] * values, axis=1), strict=True
            ):
                plane[0] -= correction

    def unseen_deviations(self, question: Question, plan: Arrays, sums: Arrays) -> list[Floats]:
        """The error of the pilot's dC/ds, over the way from the thresholds to VaR."""
        if "slope_error" not in plan or question.kind != "var" or question.statistics:
            return []
        moved = levels.value_at_risk(question, sums) - levels.mean_thresholds(sums)
        return [plan["slope_error"][0] * moved[0]]

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        """A path is tilted in only one of its periods."""
        return indices <= (2 if question.horizon.periods > 1 else self.lowest_tail_index)


@lru_cache(maxsize=32)
def _dealing(count: int) -> Floats:
    """By replicate, 1 for its lines: antithetic pairs, to and fro so that each gets like strata."""
    turns = np.arange(count) // 2 % (2 * REPLICATES)
    return 1.0 * (np.minimum(turns, 2 * REPLICATES - 1 - turns) == np.arange(REPLICATES)[:, None])


def _family(question: Question, portfolio: Portfolio) -> LineFamily:
    construction = construction_of(portfolio)
    if not portfolio.linear:
        return construction.revalued_lines
    return (question.horizon.periods > 1 and construction.path_lines) or construction.lines


def _planes(
    sampler: LineSampler, lines: Any, crossings: list[Points], inside: Points
) -> list[Plane]:
    between = inside.weights.sum()
    if len(crossings) == 2:
        beyond = sampler.exceedance(lines, crossings[1]).sum()
        masses = [(beyond + between, beyond + between), (beyond, beyond)]
    else:
        tail = None if inside is crossings[0] else inside
        beyond = sampler.exceedance(lines, crossings[0], tail).sum()
        masses = [(beyond, between if tail else beyond)]
    return [
        Plane(Weighted(crossing.losses, crossing.weights), crossing.weights.sum(), *mass)
        for crossing, mass in zip(crossings, masses, strict=True)
    ]


def lines_miss(question: Question, portfolio: Portfolio) -> bool:
    """Whether a trial run almost never meets an event's other constraints, once across its own."""
    event, line = question.event, LineSampling()
    if not portfolio.linear:
        return False
    if event is None or len(event.weights) < 2 or line.why_not(question, portfolio, 0):
        return False
    named = event.weights.any(axis=0)
    model = portfolio.model.select(np.array(portfolio.assets)[named].tolist())
    sampler = sampler_for(Portfolio.of(model, portfolio.exposures[named]))
    trial = Question(question.measure, replace(event, weights=event.weights[:, named]))
    rng = np.random.default_rng(0)
    plan = line.tune(trial, sampler, Sketch(np.zeros(0), np.zeros(0)), rng)
    blocks = line.draw_blocks(trial, line.prepare(trial, sampler, plan), plan, _TRIAL_DRAWS, rng)
    weights = np.concatenate([block.event.weights for block in blocks])
    return effective_size(weights) <= _FEWEST_HITS
