"""Tables of an event's loss over its mean, by the normal score of its rank.

A beta quantile costs a microsecond, and a table's look-up a hundredth of that. Where an event table
has too many shapes to tabulate each, those that matter least are rounded to a grid, which moves a
standard deviation by a few percent either way and keeps every mean.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from .secondary_uncertainty import EventLosses, standard_quantiles

REACH, PER_SCORE = 6, 16  # the scores run to ±REACH, with so many nodes in each unit
SCORES = np.linspace(-REACH, REACH, 2 * REACH * PER_SCORE + 1)
_MOST_EXACT, _GRID = 512, np.array([[0.125], [0.3]])  # steps in the logs of the two shapes
_NEAR_TOP, _FINE = 3, 0.04  # a second shape below which losses near their bound, and its steps
_AS_GAMMA = 200  # a second shape this many times the first, plus 1, is rounded to infinity


class DamageCurves(NamedTuple):
    """Each curve's values at the `SCORES`, and each entry's curve. Curve 0 is a certain loss."""

    values: Floats
    rows: Integers

    @staticmethod
    def of(law: EventLosses, rates: Floats) -> "DamageCurves":
        """The curves of a table whose entries occur at these rates."""
        entries, rows = np.flatnonzero(law.uncertain), np.zeros(len(law.means), int)
        shapes = law.shapes(entries)
        if len(entries) > _MOST_EXACT:
            variances = (rates * (law.independent + law.correlated) ** 2)[entries]
            minor = np.argpartition(-variances, _MOST_EXACT)[_MOST_EXACT:]
            own = shapes[:, minor]
            own[1, own[1] > _AS_GAMMA * (own[0] + 1)] = np.inf
            steps = np.where(own[1] < _NEAR_TOP, _FINE, _GRID)
            shapes[:, minor] = np.exp(np.round(np.log(own) / steps) * steps)
        (firsts, across), (seconds, down) = (np.unique(x, return_inverse=True) for x in shapes)
        pairs, places = np.unique(across * len(seconds) + down, return_inverse=True)
        across, down = np.divmod(pairs, max(len(seconds), 1))
        rows[entries] = places + 1
        curves = _curves(firsts[across, None], seconds[down, None])
        return DamageCurves(np.vstack([np.ones(len(SCORES)), curves]), rows)

    def cell_means(self, cells: int) -> tuple[Floats, Floats]:
        """Each curve's means in so many cells of the score, and the cells' probabilities."""
        steps = max(8 * len(SCORES) // cells, 1)
        edges = np.linspace(-REACH, REACH, cells * steps + 1)
        chances = np.diff(special.ndtr(np.r_[-np.inf, edges[1:-1], np.inf]))
        middles = (edges[:-1] + edges[1:]) / 2
        parts = np.array([np.interp(middles, SCORES, own) * chances for own in self.values])
        chances, parts = (x.reshape(-1, cells, steps).sum(axis=-1) for x in (chances, parts))
        return parts / parts.sum(axis=1, keepdims=True) / chances, chances[0]


def _curves(first: Floats, second: Floats) -> Floats:
    """Quantiles over their means, such that the straight lines between them have a mean of 1."""
    means = first / np.where(np.isinf(second), 1, first + second)
    curves = standard_quantiles(first, second, special.ndtr(SCORES)) / means
    excesses = np.exp(-(SCORES**2) / 2) / np.sqrt(2 * np.pi) - SCORES * special.ndtr(-SCORES)
    weights = -np.diff(np.r_[1, -np.diff(excesses) * PER_SCORE, 0])
    # A curve that is nearly a step is moved along the scores, which keeps it within its bounds.
    lacking, padded = 1 - curves @ weights[:, None], np.pad(curves, ((0, 0), (1, 1)), "edge")
    moves = np.where(lacking > 0, padded[:, 2:], padded[:, :-2]) - curves
    gains = np.abs(moves @ weights[:, None]) + 1e-300
    curves += moves * np.minimum(np.abs(lacking) / gains, 1)
    return curves / np.maximum(curves @ weights[:, None], 1e-300)
