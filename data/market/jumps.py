"""Tell splits and bad ticks from real moves, among the jumps of a history.

A jump is a split if it is far likelier to be a round ratio plus an ordinary day's move, with calm
days after it, than a crash or a rally of that size. The frequencies below are those of S&P 500
stocks' days, rounded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from ...models.arrays import Floats

# By ratio, its share of all splits. 4:3 and 5:4 are left out, since crashes of that size are more
# common even where no split was adjusted.
_SHARES = {1.5: 0.2, 2: 0.5, 3: 0.08, 4: 0.05, 5: 0.02, 10: 0.02}
_SHARES |= dict.fromkeys((6, 7, 8, 12, 15, 20, 25, 30, 40, 50, 100), 0.005)
_SHARES |= {1 / ratio: min(share, 0.02) for ratio, share in _SHARES.items() if ratio >= 2}
_RATIOS, _RATIO_SHARES = np.array(list(_SHARES.items())).T
_CLEAR, _POSSIBLE = 6.0, 0.5  # odds of a split
# The chances that the next five periods are calm, twice as lively as usual, or wild.
_UNREST_AFTER_SPLITS, _UNREST_AFTER_CRASHES = (0.92, 0.078, 0.002), (0.2, 0.45, 0.35)
_LOWEST_RATE = 2e-5  # of splits by asset and period: an adjusted history may have missed one
_RATE_OF_FALLS = 3e-4  # between the next two sizes, by asset and period
_SMALLEST_JUMP = 0.2  # in log price
_SMALLEST_DROP = 0.33  # smaller ones are far more often a bad day's news
_NEIGHBOURS = 30  # periods on each side, which give the usual size of a move
_SMALLEST_USUAL = 0.006


@dataclass(frozen=True)
class Jump:
    """A move that dwarfs the asset's usual ones. It is `clear` if the kind is beyond doubt."""

    row: int
    period: int
    kind: Literal["split", "tick", "jump", "drop", "move"]
    clear: bool = False
    ratio: float = 1.0  # of a split: new shares for an old one
    undone: int = 0  # of a tick: the period in which the price came back


def find_jumps(moves: Floats, usual: Floats | None = None) -> list[Jump]:
    """The jumps that may be no real move, in log returns by asset and period.

    `usual` has each asset's volatility, for a history that is too short to show it.
    """
    found = list(_candidates(moves, usual))
    # Falls too small for any split show how prone these assets are to crashes.
    falls = np.sum((moves < -_SMALLEST_JUMP) & (moves > -_SMALLEST_DROP))
    proneness = (4 + falls) / (4 + _RATE_OF_FALLS * np.isfinite(moves).sum())
    evidence = np.array([own for _, own in found]) / min(proneness, 2)
    # Where splits were not adjusted there are many, and each makes the next more credible.
    rate = _split_rate(0, moves)
    for _ in range(3):
        rate = _split_rate(int(np.sum(rate * evidence > _CLEAR)) - 1, moves)
    jumps = [
        replace(jump, kind="split", clear=odds > _CLEAR) if odds > _POSSIBLE else jump
        for (jump, _), odds in zip(found, (rate * evidence).tolist(), strict=True)
    ]
    # A feed that had the wrong basis for a while has a jump at each end.
    undoing = {(jump.row, round(1 / jump.ratio, 6)) for jump in jumps if jump.clear}
    return [
        replace(jump, clear=True)
        if jump.kind == "split" and (jump.row, round(jump.ratio, 6)) in undoing
        else jump
        for jump in jumps
        if jump.kind != "move"
    ]


def _split_rate(others: int, moves: Floats) -> float:
    """The posterior mean rate of splits by asset and period, under a weak gamma prior."""
    return max((0.5 + max(others, 0)) / (2000 + np.isfinite(moves).sum()), _LOWEST_RATE)


def _candidates(moves: Floats, given: Floats | None) -> Iterator[tuple[Jump, float]]:
    """Each jump as what it is if it is no split, and the odds of a split for a unit rate."""
    market_move, undone = cache(lambda k: _market_move(moves[np.isfinite(moves[:, k]), k])), set()
    for row, period in np.argwhere(np.abs(moves) > _SMALLEST_JUMP).tolist():
        move, market = moves[row, period], market_move(period)
        own = move - market if abs(market) < _SMALLEST_JUMP else move
        before, after = moves[row, max(period - _NEIGHBOURS, 0) : period], moves[row, period + 1 :]
        usual = _usual_size(np.r_[before, after[:_NEIGHBOURS]], _NEIGHBOURS // 2)
        if np.isnan(usual):
            usual = _usual_size(moves[row]) if given is None else given[row]
        usual = float(np.maximum(usual, _SMALLEST_USUAL))
        if (row, period) in undone or not abs(own) > max(7 * usual, _SMALLEST_JUMP):
            continue
        if tick := _tick(row, period, move, usual, before, after):
            undone.add((row, tick.undone))
            yield tick, 0.0
            continue
        next_days = after[:5][np.isfinite(after[:5])]
        calm = np.abs(next_days).sum() <= len(next_days) * max(1.5 * usual, 0.015)
        kind = "jump" if abs(own) > np.log(5) else "move"
        kind = "drop" if kind == "move" and own < -_SMALLEST_DROP and calm else kind
        ratio, evidence = _split_evidence(own, float(np.hypot(usual, market / 2)), next_days)
        yield Jump(row, period, kind, ratio=ratio), evidence


def _market_move(moves: Floats) -> float:
    """The median asset's move in one period, unless several splits in a few assets made that."""
    median, quiet = float(np.median(moves)), moves[np.abs(moves) < 0.05]
    if abs(median) > _SMALLEST_JUMP and len(moves) > 1 and 6 * len(quiet) < len(moves):
        return median
    if len(moves) < 5:
        return 0.0
    return median if abs(median) < _SMALLEST_JUMP else float(np.median(quiet))


def _tick(
    row: int, period: int, move: float, usual: float, before: Floats, after: Floats
) -> Jump | None:
    """The jump as a bad tick, if a like move undoes it within three periods."""
    left = np.abs(move + np.nancumsum(after[:3]))
    back = (left < 0.1 * abs(move) + 2 * usual) & (np.abs(after[:3]) > 0.7 * abs(move))
    if not back.any():
        return None
    wait = int(back.argmax())
    around = _usual_size(np.r_[before[-3:], after[wait + 1 :][:4]])
    if abs(move) < min(0.4, 8 * around):  # a swing in turbulent days
        return Jump(row, period, "move", undone=period + 1 + wait)
    ordinary = max(left[wait] / np.sqrt(wait + 2), np.nanmax(np.abs(after[:wait]), initial=0))
    clear = abs(move) > np.log(5) or (ordinary < 4 * usual and abs(move) > 10 * usual)
    return Jump(row, period, "tick", bool(clear), undone=period + 1 + wait)


def _split_evidence(move: float, usual: float, after: Floats) -> tuple[float, float]:
    """The likeliest ratio, and the likelihood of that split over the frequency of real moves."""
    splits = _RATIO_SHARES * _density(move + np.log(_RATIOS), np.hypot(usual, 0.005))
    size, liveliness = abs(move), max(usual / 0.02, 0.6) ** 2
    real = 8e-6 * liveliness / size**4 * np.exp(min(1.6 - 2 * size, 0)) / (3 if move > 0 else 1)
    scales = usual, 2 * usual, max(3 * usual, min(0.1 * size, 0.07))
    unrest = np.array([_density(after, scale).prod() for scale in scales])
    aftermath = (unrest @ _UNREST_AFTER_SPLITS) / (unrest @ _UNREST_AFTER_CRASHES)
    best = int(splits.argmax())
    near = abs(move + np.log(_RATIOS[best])) < np.clip(5 * usual, 0.07, 0.2)
    return float(_RATIOS[best]), float(near * splits[best] * aftermath / real)


def _density(moves: Floats, scale: float) -> Floats:
    """Student's t density with 4 degrees of freedom."""
    return 0.375 / scale * (1 + (moves / scale) ** 2 / 4) ** -2.5


def _usual_size(moves: Floats, fewest: int = 3) -> float:
    """The standard deviation, from the median size of the moves that are not 0. NaN if few."""
    sizes = np.abs(moves[np.abs(moves) > 0])
    return 1.4826 * float(np.median(sizes)) if len(sizes) >= fewest else np.nan
