"""Importance sampling for the frailty that all assets share, on the logit of its own rank.

Under the model that logit is standard logistic. The proposal is a mixture of logistic laws, each a
row of (weight, centre, scale), made flat within the cells of a fine grid.
"""

import math

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ....models.copulas.logs import LOGIT_GRID

_KERNELS = 12
_WIDTHS = np.diff(LOGIT_GRID)


class SharedFrailty:
    """Draws of the shared frailty's logit from a proposal."""

    def __init__(self, mixture: Floats) -> None:
        weights, centres, scales = mixture.T
        below = special.expit((LOGIT_GRID[:, None] - centres) / scales) @ weights
        below = np.maximum.accumulate(below - below[0])
        self._below = below / below[-1]

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """The logits at uniforms in [0, 1), and their likelihood ratios."""
        cells = np.searchsorted(self._below, uniforms, side="right") - 1
        spans = _WIDTHS[cells] / (self._below[cells + 1] - self._below[cells])
        logits = LOGIT_GRID[cells] + (uniforms - self._below[cells]) * spans
        odds = np.exp(-np.abs(logits))
        return logits, odds / (1 + odds) ** 2 * spans


def breadth_for(tail: float, growth: float) -> float:
    """The scale of a logistic law that reaches this tail, if 1/growth is the tail index."""
    return max(-math.log(tail) / 2, 1.2 / (1 - growth), 1.5)


def defensive(breadth: float) -> Floats:
    """The model's own law, and one that reaches every tail that could matter."""
    return np.array([[0.3, 0.0, 1.0], [0.7, 0.0, breadth]])


def fit_proposal(logits: Floats, weights: Floats, breadth: float) -> Floats:
    """A smooth estimate of the weighted logits' law, with the defensive part beside it."""
    order, shares = np.argsort(logits), weights / weights.sum()
    beneath = np.cumsum(shares[order]) - shares[order] / 2
    centres = np.interp((np.arange(_KERNELS) + 0.5) / _KERNELS, beneath, logits[order])
    least = 0.005 + 3 * float(shares @ shares)
    gaps = np.diff(centres)
    scales = 0.6 * np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) + least
    sharp = np.column_stack([np.full(_KERNELS, 0.72 / _KERNELS), centres, scales])
    blunt = [0.12, centres.mean(), centres.std() + least]
    return np.vstack([sharp, blunt, defensive(breadth) * [0.16, 1, 1]])
