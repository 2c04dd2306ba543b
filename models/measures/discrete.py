"""Risk measures of a law that takes finitely many values, such as weighted draws."""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from .risk import RiskMeasure

_ROUNDING = 1e-9  # relative: a probability this near a level's is that level's


def discrete_risk(measure: RiskMeasure, values: Floats, weights: Floats) -> float:
    """The measure of a loss that takes these values, with probabilities in these proportions."""
    chances = weights / weights.sum()
    if measure.name in ("mean", "std"):
        mean = float(chances @ values)
        return mean if measure.name == "mean" else math.sqrt(chances @ (values - mean) ** 2)
    order = np.argsort(-values)
    return risk_of_steps(measure, values[order], np.cumsum(chances[order]).clip(max=1))


def risk_of_steps(measure: RiskMeasure, values: Floats, reached: Floats) -> Any:
    """The measure of falling values, each of which is reached or passed with that probability.

    They lie along the last axis. Any probability that they leave is that of no loss.
    """
    tails = measure.tails
    if measure.distortion:
        weights = measure.distortion.at(reached)
    elif measure.name == "var":
        weights = 1.0 * (reached > tails[0] * (1 + _ROUNDING))
    else:
        weights = np.clip((reached - tails[1:].sum()) / (tails[0] - tails[1:].sum()), 0, 1)
        weights += 2 * measure.loading * weights * (1 - weights)
    steps = np.diff(weights, prepend=0)
    return np.sum(steps * np.where(steps, values, 0), axis=-1)
