"""Line sampling: every draw lands exactly on the plane S = VaR, or inside the tail.

Given all but one coordinate of the latent vector, the probability of the tail and the density on
the plane have closed forms (conditional Monte Carlo: Fu, Hong and Hu 2009). There is no window,
bandwidth or chain. The method fails where the correlation matrix is singular in such a way that no
direction raises every position's loss.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, get_args

import numpy as np

from ....models.arrays import Floats
from ....models.portfolio import Portfolio
from ...question import Question
from ...simulate.constructions import LINE_LABELS, LineFamily, Mixture, construction_of, sampler_for
from ...simulate.elliptical.controls import Controls
from ...simulate.elliptical.plan import EllipticalMixture
from ...simulate.lines.base import LineSampler, Points
from ...simulate.lines.target import Target
from ...simulate.sampler import Simulator, blocks
from ...tally import levels
from ...tally.blocks import Block, Plane, Weighted, effective_size
from ...tally.plan import Plan
from ...tally.sketch import Sketch
from ...tally.sums import Sums
from ..base import REPLICATES, Batch
from ..needs import Need
from ..weighted import Blocks, WeightedMethod, add_block
from .steering import aim, steer

_TRIAL_DRAWS, _FEWEST_HITS = 16384, 30
_IN_STEPS = "the loss moves in jumps, so its lines cannot land on VaR"
_SLOPE_ERROR = 2e-5  # a line's roots are weighed by the tables' slopes, which are the less exact
_LINEAR_SEARCH, _CURVED_SEARCH = 1.0, 6.0  # what finding a line's roots costs, in plain periods
_STEERING = 30  # what tilting a period costs, in plain draws of one asset
_MOST_EXPIRING = 0.25  # of the gross exposure
_NO_SAMPLES = Weighted(np.zeros((0, 0)), np.zeros(0))


class PreparedLines(NamedTuple):
    """What a worker builds once from the first plan."""

    lines: LineSampler
    factors: Floats | float  # by which the steering of a stated event scales the losses
    controls: Controls | None


class LineSampling(WeightedMethod):
    """Line sampling, which has no options. A pilot run tunes it, and is no part of the estimate."""

    name = "line"
    needs = (Need.STRUCTURE, Need.CRISIS, Need.CURVES)
    lands_on_planes = True
    enough_draws = 300
    lowest_tail_index = 1.05  # the tilt that suits index 1.1 keeps the variance finite down to here
    tunings = get_args(Mixture)
    labels = WeightedMethod.labels | LINE_LABELS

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
            if portfolio.expiring and (event or portfolio.groups or _mostly_expires(portfolio)):
                return "its lines run through the last period, and options expire before it"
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

    def numerical_error(self, question: Question, sampler: Simulator, plan: Plan) -> float:
        error = super().numerical_error(question, sampler, plan)
        return error if sampler.portfolio.linear or question.kind != "var" else error + _SLOPE_ERROR

    def tune(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        steering = None
        if question.event is None:
            target = Target.at_levels(question.kind, question.tails, sampler, presample)
        else:
            steering, target = aim(question.event, sampler, rng)
            sampler, _ = steer(sampler, steering.weights)
        family = _family(question, sampler.portfolio)
        if family.warm_start and self.starts_warm(question, sampler.portfolio):
            return family.warm_start.first_plan(target, sampler, rng, question.precision.total_only)
        return family.pilot(target, sampler, rng).replace(steering=steering)

    def starts_warm(self, question: Question, portfolio: Portfolio) -> bool:
        plain = question.measure.name in ("var", "es") and question.is_euler
        plain &= question.horizon.periods == 1 or portfolio.linear
        return question.in_series and plain and bool(_family(question, portfolio).warm_start)

    def carry(
        self, question: Question, sampler: Simulator, plan: Plan, rng: np.random.Generator
    ) -> Plan | None:
        starts = _family(question, sampler.portfolio).warm_start
        carried = starts.carry(plan, question.tails, sampler, rng) if starts else None
        scales = sampler.losses
        return carried.replace(median=scales.medians, spread=scales.spreads) if carried else None

    def slopes(self, plan: Plan, sums: Sums) -> Floats:
        """dC/ds: the pilot's, unless the plan is carried to other books than the pilot saw."""
        return plan.slope if plan.tuned_sizes is None else levels.excess_slopes(sums)

    def compute(
        self,
        question: Question,
        prepared: PreparedLines,
        plan: Plan,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        """A series has small batches, so their lines are drawn together and then dealt out."""
        if plan.tuned_sizes is None:
            return super().compute(question, prepared, plan, draws, rng, keep)
        sampler, sums, samples = prepared.lines, self.zero_sums(question, plan), _NO_SAMPLES
        for lines in sampler.draw(rng, list(blocks(draws, sampler.sampler.size))):
            crossing = sampler.cross(lines, plan.threshold[0], sampler.guess(lines, 0))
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
            if keep and samples is _NO_SAMPLES:
                samples = Weighted(beyond.drawn[:keep], beyond.weights[:keep])
        return Batch(sums, samples)

    def prepare(self, question: Question, sampler: Simulator, plan: Plan) -> PreparedLines:
        factors, mixture, controls = 1.0, plan.tuning, None
        if plan.steering:
            sampler, factors = steer(sampler, plan.steering.weights)
        lines = _family(question, sampler.portfolio).lines(sampler, plan)
        if not sampler.portfolio.linear:
            lines.averaged = not (question.statistics or question.event or question.measure.loading)
            lines.atoms = [] if plan.atom is None else plan.threshold[plan.atom > 0].tolist()
        if isinstance(mixture, EllipticalMixture) and mixture.controls:
            controls = Controls(lines, mixture.controls.usual_weights)
        return PreparedLines(lines, factors, controls)

    def draw_blocks(
        self,
        question: Question,
        prepared: PreparedLines,
        plan: Plan,
        draws: int,
        rng: np.random.Generator,
    ) -> Iterator[Block]:
        (sampler, factors, control), event = prepared, question.event
        for lines in sampler.draw(rng, list(blocks(draws, sampler.sampler.size))):
            crossings = [
                sampler.cross(
                    lines, threshold, sampler.guess(lines, level), gradients=bool(control)
                )
                for level, threshold in enumerate(plan.threshold)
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
                crossed = plan.steering.constraint if plan.steering and on_plane else -1
                met = event.contains(losses, crossed)
                points = Weighted(losses, inside.weights * met)
                yield Block([], points, points)

    def add_own(self, prepared: PreparedLines, plan: Plan, blocks: Blocks) -> None:
        """Subtract any control variates, with one matrix product for the whole batch."""
        found = [(own.plane, block.source) for own, block in blocks]
        if prepared.controls and found:
            values = prepared.controls.values(np.array([sums for _, sums in found]))
            corrections = np.sum(plan.tuning.controls.coefficients * values, axis=1)
            for (plane, _), correction in zip(found, corrections, strict=True):
                plane[0] -= correction

    def unseen_deviations(self, question: Question, plan: Plan, sums: Sums) -> list[Floats]:
        """The error of the pilot's dC/ds, over the way from the thresholds to VaR."""
        if plan.slope_error is None or question.kind != "var" or question.statistics:
            return []
        moved = levels.value_at_risk(question, sums) - levels.mean_thresholds(sums)
        return [plan.slope_error[0] * moved[0]]

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        """A path is tilted in only one of its periods."""
        return indices <= (2 if question.horizon.periods > 1 else self.lowest_tail_index)


@lru_cache(maxsize=32)
def _dealing(count: int) -> Floats:
    """A row for each replicate, with 1 for the lines that are dealt to it.

    Antithetic pairs are dealt in turn, so each replicate gets like strata and a lattice of its own.
    """
    return 1.0 * (np.arange(count) // 2 % REPLICATES == np.arange(REPLICATES)[:, None])


def _mostly_expires(portfolio: Portfolio) -> bool:
    """Whether much of the exposure ends early, so that too little may be left to move on a line."""
    sizes, ending = np.abs(portfolio.exposures), list(portfolio.expiring)
    return bool(sizes[ending].sum() >= _MOST_EXPIRING * sizes.sum())


def _family(question: Question, portfolio: Portfolio) -> LineFamily:
    construction = construction_of(portfolio)
    paths = question.horizon.periods > 1 and construction.path_lines
    family = (paths or construction.lines) if portfolio.linear else construction.curved_lines
    assert family is not None
    return family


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
