"""The data check: what in a history looks like a fault of the data, and not like the market."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..models.arrays import Floats
from .closing_times import early_closers

# 4:3 and 5:4 are left out: ordinary crashes are as large, and far more common.
_SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_SMALLEST_JUMP = 0.2  # in log price
_NEIGHBOURS = 30  # periods on each side, which give the usual size of a move
_SHORTEST_STALE, _SHORTEST_BREAK = 5, 20
_SMALLEST_DROP = 0.33  # smaller ones are far more often a bad day's news
_MESSAGES = {
    "split": "likely unadjusted splits, which count as losses or gains. If so, use adjusted "
    "prices, or set `adjust_splits = true` under [data], or --adjust-splits.",
    "adjusted": "taken for splits, and adjusted. A crash of just that size would be removed too.",
    "tick": "likely bad ticks: a jump that is undone at once. Correct them, or empty those cells.",
    "jump": "a jump of over fivefold. Check for a change of unit or a corporate action.",
    "stale": "stale prices, which understate volatility and correlation.",
    "drop": "a fall of over a quarter with calm days after it, as at a spin-off or a special "
    "dividend. If it was one, it is no loss: use prices that are adjusted for it.",
    "stopped": "the last prices do not move, so the volatility may be too low. Check the feed.",
    "ended": "no value after that date, so the asset's volatility is as it was about then. Check "
    "that it still trades, and that it is still held.",
    "gap": "gaps. A return from prices runs across them, and counts for so many periods.",
    "break": "a long break. If the name passed to another security, empty the earlier prices.",
    "lag": "these follow the other assets' move of the period before, as when markets close at "
    "different hours. Their same-day correlations are too low, and so is the risk of a book that "
    "is long in both. Set `weekly = true` under [data], or --weekly, or give synchronised prices.",
    "pause": "rows seem to be missing, so one return spans several periods.",
    "repeat": "repeated dates. The rows agree, and were merged.",
}


@dataclass(frozen=True)
class Finding:
    """Something that may be a fault. With no asset, it concerns them all."""

    kind: str
    asset: str
    date: str
    detail: str = ""
    reviewed: bool = False  # by the user, so that it raises no warning

    def __str__(self) -> str:
        return " ".join(filter(None, (self.asset, self.date, self.detail and f"({self.detail})")))


def check_history(
    assets: Sequence[str], dates: Sequence[str], moves: Floats, start: str, *, adjust: bool = False
) -> tuple[list[Finding], dict[tuple[int, int], float]]:
    """The findings in log returns by asset and period, and each likely split's ratio by place."""
    findings, splits = [], {}
    for row, period, kind, ratio in _jumps(moves):
        detail = f"price × {np.exp(moves[row, period]):.3g}"
        if kind == "split":
            splits[row, period], kind = ratio, "adjusted" if adjust else kind
            detail = "3:2" if ratio == 1.5 else f"{ratio:g}:1" if ratio > 1 else f"1:{1 / ratio:g}"
        findings.append(Finding(kind, assets[row], dates[period], detail))
    known = np.isfinite(moves)
    inside = (
        np.maximum.accumulate(known, axis=1)
        & np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    )
    for kind, mask, shortest, what in (
        (
            "stale",
            (moves == 0) & (moves != 0).any(axis=1, where=known)[:, None],
            _SHORTEST_STALE,
            "unchanged",
        ),
        ("gap", inside & ~known, 1, "returns missing"),
    ):
        for row, first, length, others in _longest_runs(mask, shortest):
            detail = f"{length} {what}" + f", and {others} more such runs" * (others > 0)
            own = "break" if kind == "gap" and length >= _SHORTEST_BREAK else kind
            findings.append(Finding(own, assets[row], dates[first], detail))
    findings += _at_the_end(assets, (start, *dates), moves)
    lags = early_closers(moves).items()
    findings += [Finding("lag", assets[row], "", f"correlation {lag:.2f}") for row, lag in lags]
    return findings, splits


def _at_the_end(assets: Sequence[str], dates: Sequence[str], moves: Floats) -> Iterator[Finding]:
    """`dates` begins with the one before the first move."""
    known, moved = np.isfinite(moves), np.isfinite(moves) & (moves != 0)
    silent, still = known[:, ::-1].argmax(axis=1), moved[:, ::-1].argmax(axis=1)
    rates = np.maximum(1 - moved.sum(axis=1) / np.maximum(known.sum(axis=1), 1), 0.02)
    for row in np.flatnonzero(silent).tolist():
        yield Finding(
            "ended", assets[row], dates[-1 - int(silent[row])], f"{silent[row]} periods missing"
        )
    for row in np.flatnonzero((silent == 0) & (rates**still < 1e-4)).tolist():
        yield Finding(
            "stopped", assets[row], dates[-1 - int(still[row])], f"{still[row]} unchanged since"
        )


def check_calendar(times: np.ndarray, dates: Sequence[str]) -> list[Finding]:
    """Steps between rows that are far longer than usual, and longer than a holiday."""
    if times.dtype.kind != "M" or len(times) < 3:
        return []
    days = np.diff(times) / np.timedelta64(1, "D")
    long = np.flatnonzero(days > max(7.5, 1.8 * np.median(days))).tolist()
    return [Finding("pause", "", dates[k + 1], f"{days[k]:.0f} days after the last") for k in long]


def marked(findings: Sequence[Finding], reviewed: Sequence[str]) -> tuple[Finding, ...]:
    """With those reviewed that are named as a warning names them, with or without the detail."""
    names = {" ".join(text.casefold().split()) for text in reviewed}
    return tuple(
        replace(
            x, reviewed=bool({str(x).casefold(), str(replace(x, detail="")).casefold()} & names)
        )
        for x in findings
    )


def check_warnings(findings: Sequence[Finding], held: Collection[str]) -> list[str]:
    """One warning for each kind of finding, which names every held asset that has it."""
    warnings = []
    for kind, message in _MESSAGES.items():
        by_asset: dict[str, list[Finding]] = {}
        for finding in findings:
            concerns = not finding.asset or finding.asset in held
            if finding.kind == kind and concerns and not finding.reviewed:
                by_asset.setdefault(finding.asset, []).append(finding)
        parts = [
            ", ".join(map(str, own[:5])) + f" and {len(own) - 5} more" * (len(own) > 5)
            for own in by_asset.values()
        ]
        if parts and not (kind == "lag" and set(held) <= by_asset.keys()):  # no pair is at fault
            warnings.append(f"{', '.join(parts)}: {message}")
    return warnings


def _jumps(moves: Floats) -> Iterator[tuple[int, int, str, float]]:
    """Moves that dwarf their neighbours once the market's, the median asset's, is taken out."""
    places, markets, undone = np.argwhere(np.abs(moves) > _SMALLEST_JUMP).tolist(), {}, set()
    for row, period in places:
        if period not in markets:
            column = moves[np.isfinite(moves[:, period]), period]
            markets[period] = float(np.median(column)) if len(column) >= 5 else 0.0
        move, market = moves[row, period], markets[period]
        own = move - market * (abs(market) < _SMALLEST_JUMP)
        before, after = moves[row, max(period - _NEIGHBOURS, 0) : period], moves[row, period + 1 :]
        usual = _usual_size(np.r_[before, after[:_NEIGHBOURS]])
        if (row, period) in undone or not abs(own) > max(8 * usual, _SMALLEST_JUMP):
            continue
        left = np.abs(move + np.nancumsum(after[:3]))
        back = np.flatnonzero(
            (left < 0.1 * abs(move) + 2 * usual) & (np.abs(after[:3]) > 0.7 * abs(move))
        )
        if len(back):
            undone.add((row, period + 1 + int(back[0])))
            if abs(own) > 0.4 or not abs(own) < 8 * _usual_size(
                np.r_[before[-3:], after[back[0] + 1 :][:4]]
            ):
                yield row, period, "tick", 1.0  # and not a swing in turbulent days
        elif ratio := _split_ratio(own, market, np.fmin(_usual_size(before), usual), after[:5]):
            yield row, period, "split", ratio
        elif abs(own) > np.log(5):
            yield row, period, "jump", 1.0
        elif own < -_SMALLEST_DROP and _calm(after[:5], usual):
            yield row, period, "drop", 1.0


def _calm(after: Floats, usual: float) -> bool:
    """A crash leaves wild days behind it, and a change of the share's basis does not."""
    sizes = np.abs(after[np.isfinite(after)])
    return sizes.sum() <= len(sizes) * max(1.5 * usual, 0.015)


def _split_ratio(move: float, market: float, usual: float, after: Floats) -> float | None:
    """A split is a round ratio plus an ordinary day's move, and leaves the next days calm."""
    misses = np.abs(abs(move) - np.log(_SPLIT_RATIOS))
    ratio = float(_SPLIT_RATIOS[misses.argmin()])
    slack = np.clip(4 * usual, 0.07, 0.12) if ratio > 1.5 else np.clip(3 * usual, 0.03, 0.045)
    if misses.min() > slack or (move > 0 and ratio == 1.5):
        return None
    after = np.abs(after[np.isfinite(after)])
    plain = ratio >= 4 or (ratio >= 2 and misses.min() < 0.02 and abs(market) < 0.03)
    unrest = after[:2].max(initial=0) if ratio == 1.5 else after.sum() / max(len(after), 1)
    if not plain and unrest > max(2.5 * usual, 0.03):
        return None
    return ratio if move < 0 else 1 / ratio


def _usual_size(moves: Floats) -> float:
    """The standard deviation, from the median size. NaN if there are too few moves to say."""
    sizes = np.abs(moves[np.isfinite(moves)])
    return 1.4826 * float(np.median(sizes)) if len(sizes) >= 3 else np.nan


def _longest_runs(mask: np.ndarray, shortest: int) -> Iterator[tuple[int, int, int, int]]:
    """For each row with runs so long: the longest one's start and length, and the others' count."""
    for row in np.flatnonzero(mask.sum(axis=1) >= shortest).tolist():
        edges = np.flatnonzero(np.diff(mask[row], prepend=False, append=False))
        lengths = edges[1::2] - edges[::2]
        if lengths.max() >= shortest:
            start = int(edges[2 * lengths.argmax()])
            yield row, start, int(lengths.max()), int((lengths >= shortest).sum()) - 1
