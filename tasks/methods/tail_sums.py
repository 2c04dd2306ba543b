"""VaR, RVaR and ES contributions from weighted draws on and beyond a provisional threshold.

Each batch works at the best threshold known when it was planned. With P the exceedance
probability, f the density of S and C(s) = E[X | S = s], the sums move to the true threshold by

    VaR = threshold + (P − p)/f
    C(VaR) = C(s) + (VaR − s) × dC/ds
    p × ES = E[X; S > threshold] + (p − P) × C(halfway between the threshold and VaR)

Because VaR is estimated from the same replicates, its error is in every standard error.
"""

from enum import IntEnum

import numpy as np

from ...models.arrays import Floats
from ..draws.presample import Sketch
from ..draws.sampler import Sampler
from .base import REPLICATES, Arrays, Batch, Question


class Term(IntEnum):
    """The scalar sums kept for each level."""

    DRAWS = 0
    THRESHOLD = 1
    EXCEEDANCE = 2  # estimates P(S > threshold)
    DENSITY = 3  # estimates the density of S at the threshold
    PLANE_WEIGHT = 4  # the weights behind `plane`
    PLANE_SQUARE = 5  # their squares
    TAIL_WEIGHT = 6  # the weights behind `tail`, as an estimate of P(S > threshold)


DIMENSIONS = {
    "threshold": ("level",),
    "threshold_draws": (),  # how many of the run's own draws the first threshold is worth
    "relative_error": (),
    "portfolio_spread": (),  # spreads are distances between quartiles
    "median": ("asset",),
    "spread": ("asset",),
    "scalars": ("level", "term"),
    "plane": ("level", "asset"),  # weighted losses where S is at the threshold
    "tail": ("asset",),  # weighted losses beyond the threshold, or between the two
    "loss": ("asset",),
    "weight": (),
}
LABELS = {"term": tuple(term.name.lower() for term in Term)}


def first_plan(
    question: Question, sampler: Sampler, presample: Sketch, thresholds: Floats, worth: float
) -> Arrays:
    """The part of a plan that every method on thresholds has."""
    table = sampler.losses
    return {
        "threshold": thresholds,
        "threshold_draws": np.array(float(worth)),
        "relative_error": np.array(table.relative_error(float(question.tails.min()))),
        "portfolio_spread": presample.exceeded_with(0.25) - presample.exceeded_with(0.75),
        "median": table.medians,
        "spread": table.spreads,
    }


def shapes(question: Question, size: int) -> tuple[dict[str, tuple[int, ...]], ...]:
    """The shapes of one replicate's sums, and those of one sample."""
    levels = len(question.tails)
    sums: dict[str, tuple[int, ...]] = {"scalars": (levels, len(Term)), "plane": (levels, size)}
    if question.measure.name != "var":
        sums["tail"] = (size,)
    return sums, {"loss": (size,), "weight": ()}


def empty_batch(shapes: tuple[dict[str, tuple[int, ...]], ...], keep: int) -> Batch:
    """A batch of zeros to add to."""
    sums, samples = shapes
    return Batch(
        {name: np.zeros((REPLICATES, *shape)) for name, shape in sums.items()},
        {name: np.zeros((keep, *shape)) for name, shape in samples.items()},
    )


def keep_samples(batch: Batch, start: int, losses: Floats, weights: Floats) -> None:
    """Copy a block's draws into whatever room the batch has from row `start`."""
    room = max(len(batch.samples["weight"]) - start, 0)
    batch.samples["loss"][start : start + len(losses)] = losses[:room]
    batch.samples["weight"][start : start + len(losses)] = weights[:room]


def value_at_risk(question: Question, sums: Arrays) -> Floats:
    """VaR at each level."""
    scalars = sums["scalars"]
    draws = scalars[..., Term.DRAWS]
    surplus = scalars[..., Term.EXCEEDANCE] - question.tails * draws
    return scalars[..., Term.THRESHOLD] / draws + ratio(surplus, scalars[..., Term.DENSITY])


def refined_thresholds(question: Question, plan: Arrays, sums: Arrays) -> Arrays:
    """The first thresholds and the run's own, averaged by the draws behind each."""
    draws = sums["scalars"][0, Term.DRAWS]
    share = draws / (draws + plan["threshold_draws"])
    refined = plan["threshold"] + share * (value_at_risk(question, sums) - plan["threshold"])
    usable = np.isfinite(refined).all() and (np.diff(refined) > 0).all()
    return {"threshold": refined if usable else plan["threshold"]}


def contributions(question: Question, sums: Arrays, slopes: Floats) -> Floats:
    """The Euler contributions, given dC/ds at each level."""
    scalars, quantiles = sums["scalars"], value_at_risk(question, sums)[..., None]
    means = ratio(sums["plane"], scalars[..., Term.PLANE_WEIGHT, None])
    on_plane = means + slopes * (quantiles - means.sum(axis=-1, keepdims=True))
    if question.measure.name == "var":
        return on_plane[..., 0, :]
    draws = scalars[..., Term.DRAWS, None]
    halfway = on_plane + slopes * (scalars[..., Term.THRESHOLD, None] / draws - quantiles) / 2
    missing = question.tails[:, None] - scalars[..., Term.TAIL_WEIGHT, None] / draws
    signs = np.array([1, -1])[: len(question.tails)]
    mass = sums["tail"] / draws[..., 0, :] + (signs[:, None] * halfway * missing).sum(axis=-2)
    return mass / (signs @ question.tails)


def effective_draws(sums: Arrays) -> Floats:
    """Kish's effective sample size on the plane of each level."""
    scalars = sums["scalars"]
    return np.nan_to_num(ratio(scalars[:, Term.PLANE_WEIGHT] ** 2, scalars[:, Term.PLANE_SQUARE]))


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator, a sum of weights, is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
