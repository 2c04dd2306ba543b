"""Find assets whose market closes before that of others, and so reacts a period later."""

import numpy as np

from ..models.arrays import Floats

_FEWEST_PERIODS, _LEAST_LAG = 100, 0.1


def early_closers(moves: Floats) -> dict[int, float]:
    """Their rows, each with its correlation with the other assets' move of the period before.

    The assets are split in two on half of the periods, and the split is tested on the other half.
    """
    count, periods = moves.shape
    if count < 2 or periods < _FEWEST_PERIODS:
        return {}
    # Signs are proof against a few wild days, and against changes of volatility.
    signs = np.sign(np.nan_to_num(moves)).astype(np.float32)
    now, before, halves = signs[:, 1:], signs[:, :-1], np.arange(periods - 1) // 5 % 2 == 0
    lags = []
    for half in (halves, ~halves):
        late = _reacting_late(now[:, half], before[:, half])
        first, second = signs[late].sum(axis=0), signs[~late].sum(axis=0)
        lags.append(_lag(first, second, ~half) - max(_lag(second, first, ~half), 0))
    if np.mean(lags) < max(_LEAST_LAG, 3.5 / np.sqrt(periods)):
        return {}
    late = _reacting_late(now, before)
    leading, every = signs[~late].sum(axis=0), np.ones(periods - 1, bool)
    own = {row: _lag(signs[row], leading, every) for row in np.flatnonzero(late).tolist()}
    return {row: lag for row, lag in own.items() if lag > max(own.values()) / 3}


def _reacting_late(now: Floats, before: Floats) -> np.ndarray:
    """The upper of the two clusters of: following the market, less leading it."""
    scores = now @ before.mean(axis=0) - before @ now.mean(axis=0)
    ranked, lower = np.sort(scores), np.arange(1, len(scores))
    gaps = np.cumsum(ranked - ranked.mean())[:-1] ** 2 / (lower * (len(scores) - lower))
    return scores > ranked[gaps.argmax()]


def _lag(follower: Floats, leader: Floats, periods: np.ndarray) -> float:
    one, other = (x[periods] - x[periods].mean() for x in (follower[1:], leader[:-1]))
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) or 1))
