"""Crude Monte Carlo: average the plain draws that fall in the crisis event.

For VaR the event has probability zero, so a window around it stands in (Koike and Minami 2019,
section 2.2). A regression on S within the window moves the mean onto the plane. That leaves the
bias from curvature, and makes the contributions sum to VaR. The method needs about 1/(1 − level)
draws for each one that counts, and has no standard error if the tail has no variance.

A loss that may have atoms is summed in cells instead. So is VaR when `auto` takes this method,
since a quadratic through the cells removes the bias from curvature.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...models.families import checked_number
from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.sampler import DrawSource, Latents, Simulator
from ..tally import cells, distortion, levels
from ..tally.blocks import Block, Plane, Weighted
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from ..tally.sums import WANTED, Count, Sums, labels_of
from .base import Review
from .weighted import ON_AN_ATOM, Blocks, WeightedMethod

_FEWEST_HITS, _FEWEST_JUMPS = 10, 20
PLAIN_DEPTH = 20.0
_NARROW = 16  # the tail over a window's half width, where the bias is far below the usual tolerance
_QUADRATIC_WIDTH = 0.7  # in logits on each side of VaR


class CrudeMonteCarlo(WeightedMethod):
    """The mean of plain draws in the event. Option `window`: its half width, as a probability."""

    name = "mc"
    options = ("window",)
    batch_factor = 4
    replays = True
    enough_draws = 100
    lowest_tail_index = 2.0
    labels = WeightedMethod.labels | labels_of("cell_term")

    def check_options(self, question: Question) -> None:
        if "window" in question.options and not question.tails.size:
            raise InputError("options.window needs a measure with a level. Remove it.")
        half_widths(question)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        needed = math.ceil(round(_FEWEST_HITS / _rarest(question), 3))
        if draws < needed:
            return (
                f"{draws:,} plain draws would put too few in the tail; it needs {needed:,} or more"
            )
        return why_no_hits(question)

    def presample_draws(self, question: Question, draws: int) -> int:
        return round(np.clip(draws, 50 / _rarest(question), 200 / _rarest(question)))

    def tune(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        if question.measure.distortion:
            return self.distortion_plan(question, sampler, sampler, PLAIN_DEPTH, rng)
        return level_plan(question, sampler, presample, presample.draws)

    def calibrate(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        """Under `auto`, jumps that plain draws seldom make are counted in the errors."""
        plan = super().calibrate(question, sampler, presample, rng)
        if question.method == "auto" and question.tails.size and not question.statistics:
            return plan.replace(jump_share=self.jump_shares(question, sampler.portfolio, plan))
        return plan

    def pilot(
        self, prepared: DrawSource, size: int, draws: int, rng: np.random.Generator
    ) -> Sketch:
        """The totals of so many draws, with their weights."""
        totals, weights = [], []
        for count in prepared.blocks(draws, size):
            latents = prepared.points(rng, count)
            totals.append(prepared.losses_at(*latents)[1])
            weights.append(self.weigh(prepared, latents, np.arange(count)))
        return Sketch.pooled(list(map(Sketch, totals, weights)))

    def distortion_plan(
        self,
        question: Question,
        sampler: Simulator,
        prepared: DrawSource,
        depth: float,
        rng: np.random.Generator,
    ) -> Plan:
        """The plan for a distortion, whose draws reach that logit."""
        own = question.measure.distortion
        assert own is not None
        pilot = self.pilot(prepared, sampler.size, 2 ** (13 if question.brief else 16), rng)
        tie = levels.tie(sampler.losses.spreads)
        return Plan(distortion=distortion.first_plan(own, pilot, depth, tie))

    def wanted_sums(self, question: Question, plan: Plan) -> Sums:
        sums = super().wanted_sums(question, plan)
        return sums.replace(product=WANTED) if question.tails.size and not plan.cells else sums

    def add_own(self, prepared: Any, plan: Plan, blocks: Blocks) -> None:
        for sums, block in blocks:
            if plan.cells:
                cells.add(sums, plan.cells, block.source)

    def at_levels(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        if plan.cells is None:
            return super().at_levels(question, plan, sums)
        if question.kind == "var":
            return cells.at_var(question.tails[0], plan.cells, sums, *_smoothing(question))
        return cells.tail_means(question.tails, sums)

    def mass_gained(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        if plan.cells is None:
            return super().mass_gained(question, plan, sums)
        beyond = sums.tail / sums.event[..., Count.DRAWS, None]
        return question.tails[0] * cells.tail_means(question.tails, sums) - beyond

    def unseen_deviations(self, question: Question, plan: Plan, sums: Sums) -> list[Floats]:
        found = super().unseen_deviations(question, plan, sums)
        if plan.cells and question.kind == "var":
            found += cells.var_doubts(question.tails[0], plan.cells, sums, *_smoothing(question))
        if plan.jump_share is not None:  # each count is Poisson, and the signs keep them apart
            shares, hits = plan.jump_share, max(self.evidence(question, plan, sums), 1)
            errors = _gap(plan) * np.sqrt(shares / hits) * (shares * hits < _FEWEST_JUMPS)
            found.append(errors * (-1.0) ** np.cumsum(errors > 0))
        return found

    def evidence(self, question: Question, plan: Plan, sums: Sums) -> float:
        if plan.cells is None:
            return super().evidence(question, plan, sums)
        width = _smoothing(question)[0] if question.kind == "var" else None
        return cells.effective_draws(question.tails, plan.cells, sums, width)

    def review(self, question: Question, portfolio: Portfolio, plan: Plan, sums: Sums) -> Review:
        review = super().review(question, portfolio, plan, sums)
        jumps = self.unseen_jumps(question, portfolio, plan, review.diagnostics["effective_draws"])
        on_atom = plan.cells is not None and cells.on_an_atom(question.tails, plan.cells, sums)
        unbiased = on_atom or plan.atom is not None or question.method == "auto"
        notes = [] if unbiased else self.bias(question)
        if on_atom:
            notes.append(ON_AN_ATOM)
        return replace(review, warnings=(*review.warnings, *jumps, *notes))

    def slopes(self, plan: Plan, sums: Sums) -> Floats:
        slopes = levels.regression_slopes(sums)
        return slopes if plan.atom is None else np.where(plan.atom[:, None], 0, slopes)

    def weigh(self, prepared: Any, latents: Latents, rows: Integers) -> Floats:
        """The likelihood ratios of these draws."""
        return np.ones(len(rows))

    def closeness(self, window: Floats, offsets: Floats) -> Floats:
        """How much each draw counts for the plane, given how far above it the draw is."""
        return 1.0 * ((offsets > window[0]) & (offsets <= window[1]))

    def draw_blocks(
        self,
        question: Question,
        prepared: DrawSource,
        plan: Plan,
        draws: int,
        rng: np.random.Generator,
    ) -> Iterator[Block]:
        for count in prepared.blocks(draws, len(plan.median)):
            latents = prepared.points(rng, count)
            losses, totals = prepared.losses_at(*latents)
            if question.tails.size:
                lowest = np.min(plan.threshold + plan.window.min(axis=1))
                rows = np.flatnonzero(totals > (plan.cells.edges[0] if plan.cells else lowest))
            else:
                event = question.event
                rows = np.arange(count) if event is None else np.flatnonzero(event.contains(losses))
            points = Weighted(losses[rows], self.weigh(prepared, latents, rows))
            planes, inside = self._planes(question, plan, points, totals[rows])
            if question.kind == "var" and question.statistics:
                inside = _onto_the_plane(plan, inside, losses)
            weights = np.zeros(count)
            weights[rows] = inside.weights
            source = points if plan.cells else latents
            yield Block(planes, inside, Weighted(losses, weights), source)

    def jump_shares(self, question: Question, portfolio: Portfolio, plan: Plan) -> Floats:
        """The share of the tail in which each position jumps most of the way to the threshold."""
        chances = portfolio.chances_above(plan.median + 0.7 * _gap(plan))
        return chances * question.horizon.periods / question.tails[0]

    def unseen_jumps(
        self, question: Question, portfolio: Portfolio, plan: Plan, hits: int
    ) -> list[str]:
        """A warning if a rare jump outweighs its position's error, and is not counted in it."""
        if not question.tails.size or plan.jump_share is not None:
            return []
        shares = self.jump_shares(question, portfolio, plan)
        matter = shares * _gap(plan) > plan.spread / math.sqrt(max(hits, 1))
        unseen = np.flatnonzero(matter & (shares * hits < _FEWEST_JUMPS))
        warning = (
            f"Rare large losses matter to the contributions of "
            f"{name_list([portfolio.columns[k] for k in unseen])}, and too few were drawn for "
            "their standard errors to show it. Use method 'auto'."
        )
        return [warning] if len(unseen) else []

    def bias(self, question: Question) -> list[str]:
        """The warning that the estimate is biased, if it is."""
        if question.kind != "var":
            return []
        return [
            f"Method {self.name!r} averages over a window of ±{half_widths(question)[0]:.3g} in "
            "probability around VaR, and the window's bias is not in the standard errors. "
            "Method 'line' has no window."
        ]

    def _planes(
        self, question: Question, plan: Plan, points: Weighted, totals: Floats
    ) -> tuple[list[Plane], Weighted]:
        """The planes, and the points with their weights in the event."""
        if not question.tails.size:
            return [], points
        planes, inside = [], np.zeros(len(totals))
        for level, window in enumerate(plan.window):
            offsets = totals - plan.threshold[level]
            near = Weighted(points.losses, points.weights * self.closeness(window, offsets))
            beyond = points.weights * (offsets > 0)
            closest = points.weights @ ((offsets > window[2]) & (offsets <= window[3]))
            density = closest / (window[3] - window[2]) if closest else 0.0
            planes.append(Plane(near, density, beyond.sum(), beyond.sum()))
            inside += (-1) ** level * (near.weights if question.kind == "var" else beyond)
        return planes, Weighted(points.losses, inside)


def _onto_the_plane(plan: Plan, points: Weighted, drawn: Floats) -> Weighted:
    """The window would smear every quantile, so each position gives up part of a point's offset."""
    if plan.atom is not None:
        return points
    sizes = np.abs(points.losses - plan.median) + plan.spread
    for k, column in enumerate(np.sort(drawn.T) if plan.keeps_atoms else ()):
        sizes[:, k] = _room(column, points.losses[:, k])
    offsets = points.losses.sum(axis=1) - plan.threshold[0]
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    return Weighted(points.losses - offsets[:, None] * shares, points.weights)


def _room(ordered: Floats, losses: Floats) -> Floats:
    """How far each loss lies from the nearer of its neighbours in rank: not at all on an atom."""
    ranks = np.searchsorted(ordered, losses)
    steps = 1 + np.minimum(ranks, len(ordered) - 1 - ranks) // 4
    padded = np.r_[-np.inf, ordered, np.inf]
    below, above = padded[(ranks + 1 - steps).clip(0)], padded[ranks + 1 + steps]
    tied = padded[ranks + 2] == losses
    return np.nan_to_num(np.minimum(losses - below, above - losses), posinf=0) * ~tied


def why_no_hits(question: Question) -> str | None:
    """Why no plain draw could fall in the event, if none could."""
    if question.event is not None and question.event.equalities.any():
        return "a constraint whose min equals its max has probability zero"
    return None


def level_plan(question: Question, sampler: Simulator, sketch: Sketch, worth: int) -> Plan:
    """Thresholds with windows or cells, from a sketch of S that is worth so many draws."""
    if not question.tails.size:
        return Plan()
    linear, tie = sampler.portfolio.linear, levels.tie(sampler.losses.spreads)
    if question.kind == "var" and question.statistics:  # its event must be known before the draws
        return plane_plan(question, sampler, sketch, worth)
    if linear and not (question.kind == "var" and question.method == "auto"):
        return _window_plan(question, sketch, worth)
    return cells.first_plan(sketch, question.tails, cells.place_cells(sketch, question.tails, tie))


def plane_plan(question: Question, sampler: Simulator, sketch: Sketch, worth: int) -> Plan:
    """A threshold at VaR with a window around it, which is the atom itself if VaR lies on one."""
    plan = _window_plan(question, sketch, worth)
    if sampler.portfolio.linear:
        return plan
    return _with_atom(question, plan, sketch, levels.tie(sampler.losses.spreads))


def _smoothing(question: Question) -> tuple[float, int]:
    """The reach in logits, and the degree, of the polynomial through the cells around VaR."""
    if question.method == "auto":
        return _QUADRATIC_WIDTH, 2
    tail = question.tails[0]
    return float(special.logit(tail) - special.logit(tail - half_widths(question)[0])), 1


def _window_plan(question: Question, sketch: Sketch, worth: int) -> Plan:
    tails, widths = question.tails[:, None], half_widths(question)[:, None]
    thresholds, inner = sketch.exceeded_with(question.tails), np.minimum(tails / 4, 0.05)
    edges = sketch.exceeded_with(tails + np.hstack([widths, -widths, inner, -inner]))
    windows = edges - thresholds[:, None]
    return Plan(threshold=thresholds, threshold_draws=worth, window=windows)


def _with_atom(question: Question, plan: Plan, sketch: Sketch, tie: float) -> Plan:
    """If VaR falls within an atom of S, that is its window. Otherwise it stops short of any."""
    own = cells.place_cells(sketch, question.tails, tie)
    found, plan = cells.first_plan(sketch, question.tails, own), plan.replace(keeps_atoms=True)
    if own.atoms[np.searchsorted(own.edges, found.threshold[0]) - 1]:
        return plan.replace(threshold=found.threshold, window=found.window, atom=np.ones(1))
    room = np.abs(own.edges[own.atoms > 0] - plan.threshold[0]).min(initial=np.inf)
    return plan.replace(window=plan.window.clip(-0.7 * room, 0.7 * room))


def half_widths(question: Question) -> Floats:
    """The half width of the window at each level, as a probability."""
    if "window" not in question.options:
        narrow = question.method == "auto" and question.kind == "var" and question.statistics
        return np.minimum(question.tails / (_NARROW if narrow else 2), 0.005)
    width = checked_number("options.window", question.options["window"], positive=True)
    if width >= round(question.tails.min(), 15):
        raise InputError(
            f"options.window must be below the tail probability, {question.tails.min():g}. "
            f"Try {question.tails.min() / 2:g}."
        )
    return np.full(len(question.tails), width)


def _gap(plan: Plan) -> float:
    """How far the first threshold lies above the positions' medians."""
    return max(float(plan.threshold[0] - plan.median.sum()), 0)


def _rarest(question: Question) -> float:
    return float(np.r_[question.tails, 2 * half_widths(question), 1].min())
