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
from ..simulate.sampler import Latents, Sampler, blocks
from ..tally import cells, distortion, levels, statistics
from ..tally.blocks import Arrays, Block, Plane, Shapes, Weighted
from ..tally.means import Count
from ..tally.sketch import Sketch
from .base import Review
from .weighted import DIMENSIONS, LABELS, ON_AN_ATOM, Blocks, WeightedMethod

_FEWEST_HITS, _FEWEST_JUMPS = 10, 20
_PLAIN_DEPTH = 20.0
_NARROW = 16  # the tail over a window's half width, where the bias is far below the usual tolerance
_QUADRATIC_WIDTH = 0.7  # in logits on each side of VaR


class CrudeMonteCarlo(WeightedMethod):
    """Option `window`: half the window's width, as a probability."""

    name = "mc"
    options = ("window",)
    batch_factor = 4
    replays = True
    enough_draws = 100
    lowest_tail_index = 2.0
    # The window is relative to the threshold. Its inner pair of edges gives the density.
    dimensions = (
        DIMENSIONS
        | {"window": ("level", "edge")}
        | {"keeps_atoms": (), "jump_share": ("asset",)}
        | cells.DIMENSIONS
    )
    labels = LABELS | cells.LABELS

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
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        if question.measure.distortion:
            return self.steps(question, sampler, sampler, _PLAIN_DEPTH, rng)
        return level_plan(question, sampler, presample, presample.draws)

    def calibrate(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        """Under `auto`, jumps that plain draws seldom make are counted in the errors."""
        plan = super().calibrate(question, sampler, presample, rng)
        if question.method == "auto" and question.tails.size and not question.statistics:
            plan["jump_share"] = self.jump_shares(question, sampler.portfolio, plan)
        return plan

    def pilot(self, prepared: Any, size: int, draws: int, rng: np.random.Generator) -> Sketch:
        """The totals of so many draws, with their weights."""
        totals, weights = [], []
        for count in blocks(draws, size):
            latents, _, drawn = self.draw(prepared, rng, count)
            totals.append(drawn)
            weights.append(self.weigh(prepared, latents, np.arange(count)))
        return Sketch.pooled(list(map(Sketch, totals, weights)))

    def steps(
        self,
        question: Question,
        sampler: Any,
        prepared: Any,
        depth: float,
        rng: np.random.Generator,
    ) -> Arrays:
        """The plan for a distortion, whose draws reach that logit."""
        assert question.measure.distortion is not None
        pilot = self.pilot(prepared, sampler.size, 2 ** (13 if question.brief else 16), rng)
        tie = levels.tie(sampler.losses.spreads)
        return distortion.first_plan(question.measure.distortion, pilot, depth, tie)

    def own_shapes(self, question: Question, plan: Arrays) -> Shapes:
        if "cell_edge" in plan:
            return cells.shapes(plan)
        shape = len(question.tails), len(plan["median"])
        return {"product": shape} if question.tails.size else {}

    def add_own(self, prepared: Any, plan: Arrays, blocks: Blocks) -> None:
        for sums, block in blocks:
            if "cell_edge" in plan:
                cells.add(sums, plan, block.source)

    def replan(self, question: Question, plan: Arrays, sums: Arrays) -> Arrays:
        if "cell_edge" not in plan:
            return super().replan(question, plan, sums)
        updates = cells.refined_thresholds(question.tails, plan, sums)
        if question.statistics:
            updates |= statistics.refined_cuts(question, plan, sums, updates)
        return updates

    def at_levels(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        if "cell_edge" not in plan:
            return super().at_levels(question, plan, sums)
        if question.kind == "var":
            return cells.at_var(question.tails[0], plan, sums, *_smoothing(question))
        return cells.tail_means(question.tails, sums)

    def gained(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        if "cell_edge" not in plan:
            return super().gained(question, plan, sums)
        beyond = sums["tail"] / sums["event"][..., Count.DRAWS, None]
        return question.tails[0] * cells.tail_means(question.tails, sums) - beyond

    def unseen_deviations(self, question: Question, plan: Arrays, sums: Arrays) -> list[Floats]:
        found = super().unseen_deviations(question, plan, sums)
        if "cell_edge" in plan and question.kind == "var":
            found += cells.var_doubts(question.tails[0], plan, sums, *_smoothing(question))
        if "jump_share" in plan:  # each jump's count is Poisson, and the signs keep them apart
            shares, hits = plan["jump_share"], max(self.evidence(question, plan, sums), 1)
            errors = _gap(plan) * np.sqrt(shares / hits) * (shares * hits < _FEWEST_JUMPS)
            found.append(errors * (-1.0) ** np.cumsum(errors > 0))
        return found

    def evidence(self, question: Question, plan: Arrays, sums: Arrays) -> float:
        if "cell_edge" not in plan:
            return super().evidence(question, plan, sums)
        width = _smoothing(question)[0] if question.kind == "var" else None
        return cells.effective_draws(question.tails, plan, sums, width)

    def review(
        self, question: Question, portfolio: Portfolio, plan: Arrays, sums: Arrays
    ) -> Review:
        review = super().review(question, portfolio, plan, sums)
        jumps = self.unseen_jumps(question, portfolio, plan, review.diagnostics["effective_draws"])
        on_atom = "cell_edge" in plan and cells.on_an_atom(question.tails, plan, sums)
        unbiased = on_atom or "atom" in plan or question.method == "auto"
        notes = [ON_AN_ATOM] * on_atom + ([] if unbiased else self.bias(question))
        return replace(review, warnings=(*review.warnings, *jumps, *notes))

    def slopes(self, plan: Arrays, sums: Arrays) -> Floats:
        slopes = levels.regression_slopes(sums)
        return np.where(plan["atom"][:, None], 0, slopes) if "atom" in plan else slopes

    def draw(
        self, prepared: Any, rng: np.random.Generator, count: int
    ) -> tuple[Latents, Floats, Floats]:
        """Latent vectors, with the positions' losses and their totals."""
        latents = prepared.points(rng, count)
        return latents, *prepared.losses_at(*latents)

    def weigh(self, prepared: Any, latents: Latents, rows: Integers) -> Floats:
        """The likelihood ratios of these draws."""
        return np.ones(len(rows))

    def closeness(self, window: Floats, offsets: Floats) -> Floats:
        """How much each draw counts for the plane, given how far above it the draw is."""
        return 1.0 * ((offsets > window[0]) & (offsets <= window[1]))

    def draw_blocks(
        self, question: Question, prepared: Any, plan: Arrays, draws: int, rng: np.random.Generator
    ) -> Iterator[Block]:
        for count in blocks(draws, len(plan["median"])):
            latents, losses, totals = self.draw(prepared, rng, count)
            if question.tails.size:
                lowest = np.min(plan["threshold"] + plan["window"].min(axis=1))
                rows = np.flatnonzero(totals > plan.get("cell_edge", [lowest])[0])
            else:
                event = question.event
                rows = np.arange(count) if event is None else np.flatnonzero(event.contains(losses))
            points = Weighted(losses[rows], self.weigh(prepared, latents, rows))
            planes, inside = self._planes(question, plan, points, totals[rows])
            if question.kind == "var" and question.statistics:
                inside = _onto_the_plane(plan, inside, losses)
            weights = np.zeros(count)
            weights[rows] = inside.weights
            source = points if "cell_edge" in plan else latents
            yield Block(planes, inside, Weighted(losses, weights), source)

    def jump_shares(self, question: Question, portfolio: Portfolio, plan: Arrays) -> Floats:
        """The share of the tail in which each position jumps most of the way to the threshold."""
        chances = portfolio.chances_above(plan["median"] + 0.7 * _gap(plan))
        return chances * question.horizon.periods / question.tails[0]

    def unseen_jumps(
        self, question: Question, portfolio: Portfolio, plan: Arrays, hits: int
    ) -> list[str]:
        """A warning if a rare jump outweighs its position's error, and is not counted in it."""
        if not question.tails.size or "jump_share" in plan:
            return []
        shares = self.jump_shares(question, portfolio, plan)
        matter = shares * _gap(plan) > plan["spread"] / math.sqrt(max(hits, 1))
        unseen = np.flatnonzero(matter & (shares * hits < _FEWEST_JUMPS))
        warning = (
            f"Rare large losses matter to the contributions of "
            f"{name_list([portfolio.columns[k] for k in unseen])}, and too few were drawn for "
            "their standard errors to show it. Use method 'auto'."
        )
        return [warning] * bool(len(unseen))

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
        self, question: Question, plan: Arrays, points: Weighted, totals: Floats
    ) -> tuple[list[Plane], Weighted]:
        """The planes, and the points with their weights in the event."""
        if not question.tails.size:
            return [], points
        planes, inside = [], np.zeros(len(totals))
        for level, window in enumerate(plan["window"]):
            offsets = totals - plan["threshold"][level]
            near = Weighted(points.losses, points.weights * self.closeness(window, offsets))
            beyond = points.weights * (offsets > 0)
            closest = points.weights @ ((offsets > window[2]) & (offsets <= window[3]))
            density = closest / (window[3] - window[2]) if closest else 0.0
            planes.append(Plane(near, density, beyond.sum(), beyond.sum()))
            inside += (-1) ** level * (near.weights if question.kind == "var" else beyond)
        return planes, Weighted(points.losses, inside)


def _onto_the_plane(plan: Arrays, points: Weighted, drawn: Floats) -> Weighted:
    """The window would smear every quantile, so each position gives up part of a point's offset."""
    if "atom" in plan:
        return points
    sizes = np.abs(points.losses - plan["median"]) + plan["spread"]
    for k, column in enumerate(np.sort(drawn.T) if "keeps_atoms" in plan else ()):
        sizes[:, k] = _room(column, points.losses[:, k])
    offsets = points.losses.sum(axis=1) - plan["threshold"][0]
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


def level_plan(question: Question, sampler: Sampler, sketch: Sketch, worth: int) -> Arrays:
    """Thresholds with windows or cells, from a sketch of S that is worth so many draws."""
    if not question.tails.size:
        return {}
    linear, tie = sampler.portfolio.linear, levels.tie(sampler.losses.spreads)
    if question.kind == "var" and question.statistics:  # its event must be known before the draws
        return plane_plan(question, sampler, sketch, worth)
    if linear and not (question.kind == "var" and question.method == "auto"):
        return _window_plan(question, sketch, worth)
    return cells.first_plan(sketch, question.tails, tie)


def plane_plan(question: Question, sampler: Sampler, sketch: Sketch, worth: int) -> Arrays:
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


def _window_plan(question: Question, sketch: Sketch, worth: int) -> Arrays:
    tails, widths = question.tails[:, None], half_widths(question)[:, None]
    thresholds, inner = sketch.exceeded_with(question.tails), np.minimum(tails / 4, 0.05)
    edges = sketch.exceeded_with(tails + np.hstack([widths, -widths, inner, -inner]))
    windows = edges - thresholds[:, None]
    return {"threshold": thresholds, "threshold_draws": np.array(float(worth)), "window": windows}


def _with_atom(question: Question, plan: Arrays, sketch: Sketch, tie: float) -> Arrays:
    """If VaR falls within an atom of S, that is its window. Otherwise it stops short of any."""
    found = cells.first_plan(sketch, question.tails, tie)
    edges, atoms = found["cell_edge"], found["cell_atom"]
    plan = plan | {"keeps_atoms": np.array(1.0)}
    if atoms[np.searchsorted(edges, found["threshold"][0]) - 1]:
        return plan | {key: found[key] for key in ("threshold", "window")} | {"atom": np.ones(1)}
    room = np.abs(edges[atoms > 0] - plan["threshold"][0]).min(initial=np.inf)
    return plan | {"window": plan["window"].clip(-0.7 * room, 0.7 * room)}


def half_widths(question: Question) -> Floats:
    """Those of the windows, as probabilities."""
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


def _gap(plan: Arrays) -> float:
    """How far the first threshold lies above the positions' medians."""
    return max(float(plan["threshold"][0] - plan["median"].sum()), 0)


def _rarest(question: Question) -> float:
    return float(np.r_[question.tails, 2 * half_widths(question), 1].min())
