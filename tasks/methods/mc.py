"""Crude Monte Carlo: average the plain draws that fall in the crisis event.

For VaR the event has probability zero, so a window around it stands in (Koike and Minami 2019,
section 2.2). A regression on S within the window moves the mean onto the plane. That leaves the
bias from curvature, and makes the contributions sum to VaR. The method needs about 1/(1 − level)
draws for each one that counts, and has no standard error if the tail has no variance.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...models.families import checked_number
from ...models.portfolio import Portfolio
from ..draws.presample import Sketch
from ..draws.sampler import Latents, Sampler, blocks
from ..question import Question
from ..tally import distortion, levels
from ..tally.blocks import Arrays, Block, Plane, Shapes, Weighted
from .weighted import DIMENSIONS, LABELS, WeightedMethod

_FEWEST_HITS = 10
_PLAIN_DEPTH = 20.0


class CrudeMonteCarlo(WeightedMethod):
    """Option `window`: half the window's width, as a probability."""

    name = "mc"
    options = ("window",)
    batch_factor = 4
    replays = True
    follows_paths = revalues = distorts = True
    enough_draws = 100
    lowest_tail_index = 2.0
    # The window is relative to the threshold. Its inner pair of edges gives the density.
    dimensions = DIMENSIONS | {"window": ("level", "edge")}
    labels = LABELS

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
        plan = window_plan(question, presample, presample.draws)
        if sampler.portfolio.linear or not question.tails.size:
            return plan
        return _with_atoms(question, plan, presample, levels.tie(sampler.losses.spreads))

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
        shape = len(question.tails), len(plan["median"])
        return {"product": shape} if question.tails.size else {}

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
                rows = np.flatnonzero(totals > lowest)
            else:
                event = question.event
                rows = np.arange(count) if event is None else np.flatnonzero(event.contains(losses))
            points = Weighted(losses[rows], self.weigh(prepared, latents, rows))
            planes, inside = self._planes(question, plan, points, totals[rows])
            weights = np.zeros(count)
            weights[rows] = inside.weights
            yield Block(planes, inside, Weighted(losses, weights), latents)

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Arrays, effective: int
    ) -> list[str]:
        biased = self.bias(question) if "atom" not in plan else []
        return unseen_jumps(question, portfolio, plan, effective) + biased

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
        if question.kind == "var" and question.statistics:
            # The window would smear every quantile, so each position gives up part of the offset.
            sizes = np.abs(points.losses - plan["median"]) + plan["spread"]
            offsets = (totals - plan["threshold"][0]) / sizes.sum(axis=1)
            return planes, Weighted(points.losses - offsets[:, None] * sizes, inside)
        return planes, Weighted(points.losses, inside)


def why_no_hits(question: Question) -> str | None:
    """Why no plain draw could fall in the event, if none could."""
    if question.event is not None and question.event.equalities.any():
        return "a constraint whose min equals its max has probability zero"
    return None


def window_plan(question: Question, sketch: Sketch, worth: int) -> Arrays:
    """Thresholds and windows from a sketch of S, which is worth that many of the run's draws."""
    if not question.tails.size:
        return {}
    tails, widths = question.tails[:, None], half_widths(question)[:, None]
    thresholds, inner = sketch.exceeded_with(question.tails), np.minimum(tails / 4, 0.05)
    edges = sketch.exceeded_with(tails + np.hstack([widths, -widths, inner, -inner]))
    windows = edges - thresholds[:, None]
    return {"threshold": thresholds, "threshold_draws": np.array(float(worth)), "window": windows}


def _with_atoms(question: Question, plan: Arrays, sketch: Sketch, tie: float) -> Arrays:
    """If a level falls within an atom of S, that is its window. Others stop short of any."""
    thresholds, windows, atoms = plan["threshold"].copy(), plan["window"].copy(), []
    tied = sketch.values[:-2][sketch.values[:-2] - sketch.values[2:] < 0.01 * tie]
    for level, threshold in enumerate(plan["threshold"]):
        beyond = np.cumsum(sketch.counts) >= question.tails[level] * sketch.draws
        quantile = sketch.values[beyond.argmax()]
        mass = sketch.counts[np.abs(sketch.values - quantile) <= tie].sum()
        atoms.append(mass > max(5, 0.1 * question.tails[level] * sketch.draws))
        if atoms[-1]:
            thresholds[level], windows[level] = quantile + tie, [-2 * tie, 0] * 2
        elif len(tied):
            room = max(np.abs(tied - threshold).min() - tie, tie)
            windows[level] = windows[level].clip(-0.7 * room, 0.7 * room)
    found = {"atom": np.array(atoms, float)} if any(atoms) else {}
    return plan | {"threshold": thresholds, "window": windows} | found


def half_widths(question: Question) -> Floats:
    """Those of the windows, as probabilities."""
    if "window" not in question.options:
        return np.minimum(question.tails / 2, 0.005)
    width = checked_number("options.window", question.options["window"], positive=True)
    if width >= round(question.tails.min(), 15):
        raise InputError(
            f"options.window must be below the tail probability, {question.tails.min():g}. "
            f"Try {question.tails.min() / 2:g}."
        )
    return np.full(len(question.tails), width)


def unseen_jumps(question: Question, portfolio: Portfolio, plan: Arrays, hits: int) -> list[str]:
    """A warning if a position's jump to the threshold outweighs its error, but is seldom drawn."""
    if not question.tails.size:
        return []
    gap = max(float(plan["threshold"][0] - plan["median"].sum()), 0)
    shares = portfolio.chances_above(plan["median"] + 0.7 * gap) / question.tails[0]
    shares *= question.horizon.periods
    unseen = (shares * hits < 20) & (shares * gap > plan["spread"] / math.sqrt(max(hits, 1)))
    names = [portfolio.columns[position] for position in np.flatnonzero(unseen)]
    warning = (
        f"Rare large losses matter to the contributions of {name_list(names)}, and too few were "
        "drawn for their standard errors to show it. Use method 'line'."
    )
    return [warning] if names else []


def _rarest(question: Question) -> float:
    return float(np.r_[question.tails, 2 * half_widths(question), 1].min())
