"""Correlations that move towards a target, as in Engle's (2002) DCC.

Estimated rates collapse to 0 among hundreds of assets, so the history decides only whether they
move at all, and among few assets whether they move faster than usual. The diagonal is not reset to
1: it corrects each asset's variance, so that any book's forecast follows its own recent shocks.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ....models.arrays import Floats
from ..resample import Resample

_NEWS, _MEMORY = 0.009, 0.9885  # a half-life of 60 periods
_SPEED_SD = 0.8  # in logs: nine refits in ten have a half-life of 16 to 220 periods
_SPEEDS, _FEW_ASSETS = np.array([1.0, 2.0, 3.0]), 100  # the first are multiples of the usual rates
_SPEED_DF, _DIRECTIONS_WORTH = 8, 2  # of the likelihood, and as how many series all its terms count
_TESTED = 2000  # periods
# Few directions move, so among many assets the slope is small: about 6 over their number.
_USUAL_SLOPE, _MOVING_DIRECTIONS = 0.3, 6
_FORGOTTEN = 800  # periods, after which one has a ten-thousandth of its first weight


@dataclass(frozen=True)
class Correlations:
    """The DCC recursion of the devolatilised scores, each divided by its entry in `sizes`."""

    news: float  # the latest period's weight
    sizes: Floats
    target: Floats
    current: Floats
    memory: float = _MEMORY
    _known: dict[str, Floats] = field(default_factory=dict, repr=False)

    def after(self, scores: Floats) -> "Correlations":
        """The recursion after these scores. A missing one counts as the target expects it."""
        rows = (scores[:, -_FORGOTTEN:] / self.sizes[:, None]).T.copy()
        weights = self.news * self.memory ** np.arange(len(rows))[::-1]
        kept = self.memory ** scores.shape[1]
        current = kept * self.current + (1 - kept - weights.sum()) * self.target
        patterns: dict[bytes, list[int]] = {}
        for period in np.flatnonzero(np.isnan(rows).any(axis=1)).tolist():
            patterns.setdefault(np.isnan(rows[period]).tobytes(), []).append(period)
        for periods in patterns.values():
            missing = np.flatnonzero(np.isnan(rows[periods[0]]))
            pulls = self._precision[missing]
            unknown = np.linalg.inv(pulls[:, missing])
            expected = -np.nan_to_num(rows[periods]) @ pulls.T @ unknown
            rows[np.ix_(np.array(periods), missing)] = expected
            current[np.ix_(missing, missing)] += weights[periods].sum() * unknown
        rows *= np.sqrt(weights)[:, None]
        current += rows.T @ rows
        return replace(self, current=current)

    @property
    def rates(self) -> "Rates":
        """The rates that give this news and memory."""
        speed = (1 - self.memory) / (1 - _MEMORY)
        return Rates(min(self.news / speed / _NEWS, 1.0), speed)

    @property
    def _precision(self) -> Floats:
        if "precision" not in self._known:  # later periods share it
            self._known["precision"] = np.linalg.inv(self.target)
        return self._known["precision"]


class Rates(NamedTuple):
    """The probability that correlations move, and their speed as a multiple of the usual one."""

    belief: float
    speed: float

    @staticmethod
    def fit(scores: Floats, target: Floats) -> "Rates":
        """The rates that the latest scores suggest."""
        scores = scores[:, -_TESTED:]
        return Rates(_probability_of_moving(scores, target), _speed(scores, target))

    def weights(self, resample: Resample) -> tuple[float, float]:
        """The weights of the news and of the memory.

        A refit's correlations either move or do not, with the odds that the main fit found. If they
        move, it draws how fast they forget, and the share of that which goes to the news.
        """
        fading = (1 - _MEMORY) * self.speed
        if resample.kept is None:
            return _NEWS * self.belief * self.speed, 1 - fading
        moves, speed, share = resample.perturbation("correlations", 3)
        fading *= float(np.exp(_SPEED_SD * min(speed, 2.5)))
        share = special.expit(special.logit(_NEWS / (1 - _MEMORY)) + share)
        return float(fading * share * (special.ndtr(moves) < self.belief)), 1 - fading


def _speed(scores: Floats, target: Floats) -> float:
    """The speed's posterior mean, by how well it forecasts the principal components' squares.

    Futures' spreads and a curve's butterflies change their volatility faster than shares' do.
    """
    if len(target) >= _FEW_ASSETS or not scores.size:
        return 1.0
    squares = (scores.T @ np.linalg.eigh(target)[1]) ** 2
    squares /= np.maximum(squares.mean(axis=0), 1e-12)
    news, memory = _NEWS * _SPEEDS[:, None], 1 - (1 - _MEMORY) * _SPEEDS[:, None]
    rises = np.zeros((len(squares), len(_SPEEDS), len(target)))
    for period, surprise in enumerate(squares[:-1] - 1):
        rises[period + 1] = memory * rises[period] + news * surprise
    ratios = squares[:, None] / (1 + rises) / (_SPEED_DF - 2)
    costs = np.sum(np.log1p(rises) + (_SPEED_DF + 1) * np.log1p(ratios), axis=0).mean(axis=1) / 2
    return float(special.softmax(-_DIRECTIONS_WORTH * costs) @ _SPEEDS)


def _probability_of_moving(scores: Floats, target: Floats) -> float:
    """The posterior probability that correlations move.

    If they do, periods that lie close together point in more alike directions than others do. The
    evidence is the slope of a period's products on their recent mean, which is 0 if they do not.
    """
    rows = linalg.solve_triangular(
        np.linalg.cholesky(target), scores, lower=True, check_finite=False
    ).T
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    alike = (rows @ rows.T) ** 2
    alike += alike.mean() - np.add.outer(*[alike.mean(axis=0)] * 2)
    later, earlier = np.tril_indices(len(rows), -1)
    if len(later) < 2 or np.trace(alike) < 1e-6:
        return 0.0
    weights, pairs = _MEMORY ** (later - earlier - 1.0), alike[later, earlier]
    unit = (1 - _MEMORY) * np.sum(weights**2) * np.trace(alike) / len(rows)
    weights -= weights.mean()
    slope, noise = weights @ pairs / unit, (weights @ weights) * pairs.var() / unit**2
    usual = min(_USUAL_SLOPE, _MOVING_DIRECTIONS / len(target))
    still, moving = noise + (0.07 * usual) ** 2, noise + (usual / 2) ** 2
    odds = max(slope, 0) ** 2 / still - min(slope - usual, 0) ** 2 / moving + np.log(still / moving)
    return float(special.expit(odds / 2))
