"""Correlations that move towards a target, as in Engle's (2002) DCC, with fixed rates.

Estimated rates collapse to 0 among hundreds of assets, so the history decides only whether they
move at all. The diagonal is not reset to 1: it corrects each asset's variance, so that any book's
forecast follows that book's own recent shocks.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, special

from ....models.arrays import Floats
from ..resample import Resample

_NEWS, _MEMORY = 0.009, 0.9885  # a half-life of 60 periods
_SPEED_SD = 0.8  # in logs: nine refits in ten have a half-life of 16 to 220 periods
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
    def _precision(self) -> Floats:
        if "precision" not in self._known:  # later periods share it
            self._known["precision"] = np.linalg.inv(self.target)
        return self._known["precision"]


def perturb_rates(news: float, resample: Resample) -> tuple[float, float]:
    """The weights of the news and of the memory, given the main fit's news.

    A refit's correlations either move or do not, with the odds that the main fit found. If they
    move, it draws how fast they forget, and the share of that which goes to the news.
    """
    if resample.kept is None:
        return news, _MEMORY
    moves, speed, share = resample.perturbation("correlations", 3)
    fading = (1 - _MEMORY) * float(np.exp(_SPEED_SD * min(speed, 2.5)))
    share = special.expit(special.logit(_NEWS / (1 - _MEMORY)) + share)
    return float(fading * share * (special.ndtr(moves) < news / _NEWS)), 1 - fading


def fit_news(scores: Floats, target: Floats) -> float:
    """The news' weight: the usual one, times the posterior probability that correlations move.

    If they do, periods that lie close together point in more alike directions than others do. The
    evidence is the slope of a period's products on their recent mean, which is 0 if they do not.
    """
    rows = linalg.solve_triangular(
        np.linalg.cholesky(target), scores[:, -_TESTED:], lower=True, check_finite=False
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
    return float(_NEWS * special.expit(odds / 2))
