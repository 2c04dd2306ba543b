"""Line sampling: every draw lands exactly on the plane S = VaR, or inside the tail.

Given all but one coordinate of the latent vector, the probability of the tail and the density on
the plane have closed forms (conditional Monte Carlo: Fu, Hong and Hu 2009). There is no window,
bandwidth or chain. The method fails where the correlation matrix is singular in such a way that no
direction raises every position's loss.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.copulas import Independence
from ....models.errors import InputError
from ....models.portfolio import Portfolio
from ....models.revalued import RevaluedPortfolio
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
from ...simulate.presample import presample
from ...simulate.sampler import Sampler, blocks
from ...tally import levels
from ...tally.blocks import Arrays, Block, Plane, Weighted, effective_size
from ...tally.sketch import Sketch
from ..mc import CrudeMonteCarlo
from ..weighted import DIMENSIONS, LABELS, Blocks, WeightedMethod
from .steering import aim, steered

_TRIAL_DRAWS, _FEWEST_HITS, _PLAIN_DRAWS = 16384, 30, 2**22
_RARE_LEVEL = "a `level` in the event is too rare for plain draws to place. Give `min`."
_IN_STEPS = "the loss moves in jumps, so its lines cannot land on VaR"
_SLOPE_ERROR = 2e-5  # a line's roots are weighed by the tables' slopes, which are the less exact
_LINEAR_SEARCH, _CURVED_SEARCH = 1.0, 6.0  # what finding a line's roots costs, in plain periods
_STEERING = 30  # what tilting a period costs, in plain draws of one asset


class LineSampling(WeightedMethod):
    """It has no options: a pilot run tunes it. Its draws are not part of the estimate."""

    name = "line"
    follows_paths = revalues = True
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
        if not question.has_crisis:
            return "there is no crisis event for its lines to reach"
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
        if isinstance(portfolio, RevaluedPortfolio):
            if portfolio.expiring:
                return "its lines run through the last period, and an option expires before it"
            return _IN_STEPS if portfolio.moves_in_steps and question.tails.size else None
        for weights in [1.0] if event is None else event.weights:
            signs = np.sign(Portfolio(portfolio.model, portfolio.exposures * weights).net_exposures)
            if not construction.has_line(portfolio.model.copula, signs):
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
        return plan | _family(question, sampler).pilot(target, sampler, rng)

    def prepare(
        self, question: Question, sampler: Sampler, plan: Arrays
    ) -> tuple[LineSampler, Floats | None]:
        factors = None
        if "steering" in plan:
            sampler, factors = steered(sampler, plan["steering"])
        lines = _family(question, sampler).lines(sampler, plan)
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


def _family(question: Question, sampler: Sampler) -> LineFamily:
    construction = construction_of(sampler.portfolio)
    if not sampler.portfolio.linear:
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
    if event is None or len(event.weights) < 2 or line.why_unsuitable(question, portfolio, 0):
        return False
    named = event.weights.any(axis=0)
    model = portfolio.model.select(np.array(portfolio.assets)[named].tolist())
    sampler = sampler_for(Portfolio(model, portfolio.exposures[named]))
    trial = Question(question.measure, replace(event, weights=event.weights[:, named]))
    rng = np.random.default_rng(0)
    plan = line.tune(trial, sampler, Sketch(np.zeros(0), np.zeros(0)), rng)
    blocks = line.draw_blocks(trial, line.prepare(trial, sampler, plan), plan, _TRIAL_DRAWS, rng)
    weights = np.concatenate([block.event.weights for block in blocks])
    return effective_size(weights) <= _FEWEST_HITS


def quick_estimate(question: Question, portfolio: Portfolio) -> Floats:
    """Contributions from one batch on fixed random numbers, good to about a thousandth.

    Where lines do not apply, they come from plain draws.
    """
    if question.horizon.periods > 1 and len(portfolio.assets) == 1:
        portfolio = _alone(portfolio)
    method, rng, trial = LineSampling(), np.random.default_rng(0), _TRIAL_DRAWS
    draws = 2 ** (16 + (portfolio.linear and question.horizon.periods > 1))
    if method.why_unsuitable(question, portfolio, 0):
        method, draws = CrudeMonteCarlo(), _PLAIN_DRAWS
        if method.why_unsuitable(question, portfolio, draws // 100):
            raise InputError(_RARE_LEVEL)
        trial = max(method.presample_draws(question, draws), trial)
    sampler = sampler_for(portfolio, question.horizon)
    plan = method.calibrate(question, sampler, presample(sampler, trial, rng, 0)[0], rng)
    batch = method.compute(question, method.prepare(question, sampler, plan), plan, draws, rng, 0)
    return method.estimate(question, plan, {name: x.sum(axis=0) for name, x in batch.sums.items()})


def _alone(portfolio: Portfolio) -> Portfolio:
    """One asset needs no copula, unless its factors have variances of their own."""
    model = portfolio.model
    return (
        portfolio
        if model.factor_garch
        else replace(portfolio, model=replace(model, copula=Independence()))
    )
