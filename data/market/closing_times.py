"""Group a history's assets by the hour at which their market closes, from their returns alone.

A market that closes early takes up the others' last hours in its next period. The assets are split
in two on half of the periods, the split is tested on the other half, and each side is split again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats, Integers

_FEWEST_PERIODS = 100
_LEAST_LAG = 0.1  # a correlation
_PLAIN_LAG = 0.2  # beyond all that stale prices could explain
# In standard errors. Chance passes the first in about one history of 10,000. Less evidence is
# needed for a further zone, once the history is known to have several.
_FIRST_SPLIT, _FURTHER_SPLIT = 4.0, 3.0


def closing_zones(returns: Floats) -> list[Integers]:
    """The rows of each zone, from the earliest close to the last. One market has one zone.

    `returns` is by asset and period, with NaN where there is no return over just that period.
    """
    if returns.shape[1] <= _FEWEST_PERIODS:
        return [np.arange(len(returns))]
    scores = _scores(returns)
    return _zones(scores, np.flatnonzero(np.count_nonzero(scores, axis=1) >= 20), _FIRST_SPLIT)


def market_weights(scores: Floats) -> Floats:
    """Each row's correlation with the first principal component, over three periods at a time."""
    sums = _unit(scores[:, 2:] + scores[:, 1:-1] + scores[:, :-2])
    weights = sums @ sums[np.abs(sums @ sums.sum(axis=0)).argmax()]
    for _ in range(4):
        weights = sums @ _unit(weights @ sums)
    return weights


def _scores(returns: Floats) -> Floats:
    """Returns of a like size in every asset and period, so that no few wild days decide."""
    known = np.isfinite(returns)
    scores = np.where(known, returns, 0).astype(np.float32)
    for axis in (1, 0, 1):
        sizes, counts = np.abs(scores).sum(axis=axis), np.count_nonzero(scores, axis=axis)
        if axis == 0:
            sizes, counts = (np.convolve(x, np.ones(21), "same") for x in (sizes, counts))
        scores /= np.expand_dims(np.maximum(sizes, 1e-30) / np.maximum(counts, 1e-9), axis)
        scores.clip(-3.5, 3.5, out=scores)
    means = scores.sum(axis=1) / np.maximum(np.count_nonzero(scores, axis=1), 1)
    return scores - means.astype(np.float32)[:, None] * (scores != 0)


def _zones(scores: Floats, rows: Integers, errors: float) -> list[Integers]:
    early = _early(scores[rows], errors) if len(rows) > 1 else None
    if early is None:
        return [rows]
    return [
        *_zones(scores, rows[early], _FIRST_SPLIT),
        *_zones(scores, rows[~early], _FURTHER_SPLIT),
    ]


def _early(scores: Floats, errors: float) -> np.ndarray | None:
    """Which assets close before the others, or None if they all close together."""
    scores = scores * market_weights(scores)[:, None]
    now, before = scores[:, 1:], scores[:, :-1]
    halves, tests = np.arange(now.shape[1]) // 5 % 2 == 0, []
    for half in (halves, ~halves):
        chosen = _followers(now[:, half], before[:, half])
        tests.append(_Lag.of(scores[chosen].sum(axis=0), scores[~chosen].sum(axis=0), ~half))
    if not _Lag.pooled(*tests).shows_an_earlier_close(errors):
        return None
    early = _followers(now, before)
    final = _Lag.of(scores[early].sum(axis=0), scores[~early].sum(axis=0), halves | ~halves)
    # Of many stocks, a few follow their own market a little, and not only by chance.
    rarity = np.log(len(early) / early.sum()) / np.sqrt(early.sum())
    sure = final.shows_an_earlier_close(errors + 0.3 * rarity, _LEAST_LAG + 0.035 * rarity)
    return early if sure else None


@dataclass(frozen=True)
class _Lag:
    """The correlations of a follower's move and a leader's, and then of their moves before."""

    corr: Floats
    periods: int

    @staticmethod
    def of(follower: Floats, leader: Floats, periods: np.ndarray) -> "_Lag":
        series = np.array([follower[1:], leader[1:], follower[:-1], leader[:-1]], float)
        series = _unit(series[:, periods & series.all(axis=0)])
        return _Lag(series @ series.T, series.shape[1])

    @staticmethod
    def pooled(one: "_Lag", other: "_Lag") -> "_Lag":
        return _Lag((one.corr + other.corr) / 2, one.periods + other.periods)

    def shows_an_earlier_close(self, errors: float, least: float = _LEAST_LAG) -> bool:
        """Stale prices lag too, but they follow their own last move as much as the leader's."""
        (_, same, own, lag), (*_, lead, leaders_own) = self.corr[:2]
        # Each series' correlation with the other's last move, given its own last move.
        spread = np.sqrt(max(1 - same**2, 1e-6))
        partial, reverse = (lag - own * same) / spread, (lead - leaders_own * same) / spread
        unexplained = lag - max(own, 0) - max(lead, 0)
        return bool(
            self.periods >= _FEWEST_PERIODS
            and lag > min(least, max(0.7 * same, _LEAST_LAG))
            and unexplained > min(0.55 * lag, _PLAIN_LAG)
            and partial - max(reverse, 0) > errors / np.sqrt(self.periods)
        )


def _followers(now: Floats, before: Floats) -> np.ndarray:
    """The assets that seem to close early, from their moves and those of the period before."""
    early, seen = _best_cut(now, before), (now != 0).astype(now.dtype)
    errors = 1 / np.sqrt(seen.sum(axis=1).clip(1))
    lagged, same = (_with_group(now, others, seen) for others in (before, now))
    for _ in range(4):
        early, last = _members(early, lagged(~early), same(early) - same(~early), errors), early
        if np.array_equal(early, last):
            break
    return early


def _best_cut(now: Floats, before: Floats) -> np.ndarray:
    """The assets that most follow the market: as many as then best follow the rest."""
    follows = _unit(now) @ before.sum(axis=0) - _unit(before) @ now.sum(axis=0)
    order = np.argsort(-follows, kind="stable")
    first, earlier = np.cumsum(now[order], axis=0), np.cumsum(before[order], axis=0)
    lags = _correlation(first[:-1], earlier[-1] - earlier[:-1])
    lags -= _correlation(earlier[:-1], first[-1] - first[:-1])
    return np.isin(np.arange(len(now)), order[: lags.argmax() + 1])


def _members(early: np.ndarray, lags: Floats, nearer: Floats, errors: Floats) -> np.ndarray:
    """The assets that follow the late group, and are `nearer` to the early one on the same day."""
    alike = (nearer > 0) & (lags > 3 * errors) | (nearer > 4 * errors) & (lags > 0)
    strongest = np.where(early, lags / errors, -np.inf).argmax()
    found = alike | (lags > 5 * errors) & (lags > 0.6 * lags[strongest])
    found[strongest], found[np.where(early, np.inf, lags).argmin()] = True, False
    return found


def _with_group(series: Floats, others: Floats, seen: Floats) -> Callable[[np.ndarray], Floats]:
    """A function of a group: each row's correlation with the group's sum of other rows."""
    own = others * seen
    cross, squares, sizes = (
        np.einsum("ij,ij->i", *pair) for pair in ((series, own), (own, own), (series, series))
    )

    def correlations(group: np.ndarray) -> Floats:
        total = group.astype(others.dtype) @ others
        whole = seen @ total**2
        rest = whole - group * (2 * (own @ total) - squares)
        lengths = np.sqrt(np.where(rest > 1e-4 * whole, rest, np.inf) * sizes.clip(1e-30))
        return (series @ total - group * cross) / lengths

    return correlations


def _correlation(one: Floats, other: Floats) -> Floats:
    """The correlation of each pair of rows, for series whose mean is 0."""
    products = (np.einsum("ij,ij->i", x, y) for x, y in ((one, other), (one, one), (other, other)))
    both, first, second = (x.astype(float) for x in products)
    return both / np.sqrt(np.maximum(first * second, 1e-30))


def _unit(series: Floats) -> Floats:
    return series / np.maximum(np.linalg.norm(series, axis=-1, keepdims=True), 1e-30)
