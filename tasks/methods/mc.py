"""Crude Monte Carlo: average the plain draws that fall in the crisis event.

For VaR the event has probability zero, so a window around it stands in (Koike and Minami 2019,
section 2.2). A regression on S within the window moves the mean onto the plane. That leaves the
bias from curvature, and makes the contributions sum to VaR. The method needs about 1/(1 − level)
draws for each one that counts, and has no standard error if the tail has no variance.
"""

import math

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ...models.families import checked_number
from ...models.portfolio import Portfolio
from ..draws.presample import Sketch
from ..draws.sampler import Sampler, blocks
from . import tail_sums
from .base import Arrays, Batch, Method, Question, Review, replicate_sizes
from .tail_sums import Term, ratio

_FEWEST_HITS, _ENOUGH_HITS = 10, 100


class CrudeMonteCarlo(Method):
    """Option `window`: half the window's width, as a probability."""

    name = "mc"
    options = ("window",)
    batch_factor = 4
    dimensions = tail_sums.DIMENSIONS | {
        "window": ("level", "edge"),  # relative to the threshold; the inner pair gives the density
        "product": ("level", "asset"),  # losses × S in the window
    }
    labels = tail_sums.LABELS

    def check_options(self, question: Question) -> None:
        _half_widths(question)

    def objection(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        needed = math.ceil(round(_FEWEST_HITS / _rarest(question), 3))
        if draws < needed:
            return (
                f"{draws:,} plain draws would put too few in the tail; it needs {needed:,} or more"
            )
        return None

    def presample_draws(self, question: Question, draws: int) -> int:
        return round(np.clip(draws, 50 / _rarest(question), 200 / _rarest(question)))

    def calibrate(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        tails, widths = question.tails[:, None], _half_widths(question)[:, None]
        thresholds = presample.exceeded_with(question.tails)
        inner = np.minimum(tails / 4, 0.05)
        edges = presample.exceeded_with(tails + np.hstack([widths, -widths, inner, -inner]))
        plan = tail_sums.first_plan(question, sampler, presample, thresholds, presample.draws)
        return plan | {"window": edges - thresholds[:, None]}

    def replan(self, question: Question, plan: Arrays, sums: Arrays) -> Arrays:
        return tail_sums.refined_thresholds(question, plan, sums)

    def shapes(self, question: Question, size: int) -> tuple[dict[str, tuple[int, ...]], ...]:
        sums, sample = tail_sums.shapes(question, size)
        return sums | {"product": sums["plane"]}, sample

    def compute(
        self,
        question: Question,
        prepared: Sampler,
        plan: Arrays,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        batch, start = tail_sums.empty_batch(self.shapes(question, prepared.size), keep), 0
        for replicate, size in enumerate(replicate_sizes(draws)):
            sums = {name: values[replicate] for name, values in batch.sums.items()}
            for count in blocks(size, prepared.size):
                losses, totals = prepared.draw(rng, count)
                in_event = _add_block(sums, plan, losses, totals)
                tail_sums.keep_samples(batch, start, losses, in_event)
                start += count
        return batch

    def estimate(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        hits = sums["scalars"][..., Term.PLANE_WEIGHT, None]
        total = sums["plane"].sum(axis=-1, keepdims=True)
        covariances = sums["product"] - sums["plane"] * ratio(total, np.where(hits > 1, hits, 0))
        slopes = ratio(covariances, covariances.sum(axis=-1, keepdims=True))
        return tail_sums.contributions(question, sums, slopes)

    def review(
        self, question: Question, portfolio: Portfolio, plan: Arrays, sums: Arrays
    ) -> Review:
        measure, scalars, warnings = question.measure.name, sums["scalars"], []
        beyond = scalars[:, Term.EXCEEDANCE]
        inside = {"var": scalars[0, Term.PLANE_WEIGHT], "rvar": beyond[0] - beyond[-1]}
        hits = int(min(beyond[-1], inside.get(measure, math.inf)))
        if hits < _ENOUGH_HITS:
            warnings.append(
                f"Only {hits} draws fell in the crisis event, too few to trust the standard "
                "errors. Raise draws, or use method 'line'."
            )
        unseen = _unseen_jumps(question, portfolio, plan, hits)
        if unseen:
            warnings.append(
                f"Rare large losses matter to the contributions of {name_list(unseen)}, and too "
                "few were drawn for their standard errors to show it. Use method 'line'."
            )
        if measure == "var":
            warnings.append(
                f"Method 'mc' averages over a window of ±{_half_widths(question)[0]:.3g} in "
                "probability around VaR, and the window's bias is not in the standard errors. "
                "Method 'line' has no window."
            )
        gains, losses = portfolio.tail_indices()
        # On or near the plane a loss can only be large if another position gains as much.
        if measure == "es" and losses.min() <= 2:
            wild = np.minimum(gains, losses) <= 2
        else:
            wild = (np.minimum(gains, losses) <= 1) & (max(gains.min(), losses.min()) <= 1)
            wild &= len(wild) > 1
        return Review(
            settled=hits >= _ENOUGH_HITS,
            warnings=tuple(warnings),
            infinite_variance=tuple(np.flatnonzero(wild).tolist()),
            diagnostics={"effective_draws": hits},
        )


def _half_widths(question: Question) -> Floats:
    if "window" not in question.options:
        return np.minimum(question.tails / 2, 0.005)
    width = checked_number("options.window", question.options["window"], positive=True)
    if width >= round(question.tails.min(), 15):
        raise InputError(
            f"options.window must be below the tail probability, {question.tails.min():g}. "
            f"Try {question.tails.min() / 2:g}."
        )
    return np.full(len(question.tails), width)


def _rarest(question: Question) -> float:
    return float(min(question.tails.min(), 2 * _half_widths(question).min()))


def _unseen_jumps(question: Question, portfolio: Portfolio, plan: Arrays, hits: int) -> list[str]:
    """Positions whose jump to the threshold would outweigh their error, but is seldom drawn."""
    gap = max(float(plan["threshold"][0] - plan["median"].sum()), 0)
    shares = portfolio.chances_above(plan["median"] + 0.7 * gap) / question.tails[0]
    unseen = (shares * hits < 20) & (shares * gap > plan["spread"] / math.sqrt(max(hits, 1)))
    return [portfolio.assets[position] for position in np.flatnonzero(unseen)]


def _add_block(sums: Arrays, plan: Arrays, losses: Floats, totals: Floats) -> Floats:
    """Add the draws to one replicate's sums. Returns 1 for each that is in the event."""
    in_event = np.zeros(len(totals))
    for level, (threshold, window) in enumerate(
        zip(plan["threshold"], plan["window"], strict=True)
    ):
        low, high, inner_low, inner_high = threshold + window
        near = (totals > low) & (totals <= high)
        beyond = totals > threshold
        scalars, nearby = sums["scalars"][level], losses[near]
        scalars[Term.DRAWS] += len(totals)
        scalars[Term.THRESHOLD] += len(totals) * threshold
        scalars[[Term.EXCEEDANCE, Term.TAIL_WEIGHT]] += np.count_nonzero(beyond)
        scalars[[Term.PLANE_WEIGHT, Term.PLANE_SQUARE]] += len(nearby)
        closest = np.count_nonzero((totals > inner_low) & (totals <= inner_high))
        scalars[Term.DENSITY] += closest / (inner_high - inner_low) if closest else 0
        sums["plane"][level] += nearby.sum(axis=0)
        sums["product"][level] += totals[near] @ nearby
        in_event += (-1) ** level * (beyond if "tail" in sums else near)
    if "tail" in sums:
        sums["tail"] += losses[in_event > 0].sum(axis=0)
    return in_event
