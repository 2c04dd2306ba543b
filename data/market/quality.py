"""The data check: what in a history looks like a fault of the data, and not like the market."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats
from ...models.errors import name_list
from .jumps import Jump

_SHORTEST_STALE, _SHORTEST_BREAK = 5, 20
_SMALL_SHARE = 0.02  # of the gross exposure
_ROUTINE = ("gap", "repeat")  # the fit allows for these
_GRAVE = ("split", "jump", "lag")  # a small position with one of these can still rule the risk
_MESSAGES = {
    "split": "possible splits, which count as losses or gains. If they are, use adjusted prices.",
    "adjusted": "splits, which were divided out.",
    "tick": "possible bad ticks: a jump that is undone at once. If they are, empty those cells.",
    "removed": "bad ticks, which were taken as missing prices.",
    "jump": "a jump of over fivefold. Check for a change of unit or a corporate action.",
    "stale": "stale prices, which understate volatility and correlation.",
    "drop": "a fall of over a quarter with calm days after it, as at a spin-off or a special "
    "dividend. If it was one, it is no loss: use prices that are adjusted for it.",
    "stopped": "the last prices do not move, so the volatility may be too low. Check the feed.",
    "frozen": "the last prices do not move, and were taken as missing. Check the feed.",
    "ended": "no value after that date, so the asset's volatility is as it was about then. Check "
    "that it still trades, and that it is still held.",
    "break": "a long break. If the name passed to another security, empty the earlier prices.",
    "lag": "these close earlier than the other assets, and were not synchronised. The risk of a "
    "book that is long in both is too low, and that of a hedge too high.",
    "moved": "these close earlier than the other assets, and were synchronised to the last close.",
    "pause": "rows seem to be missing, so one return spans several periods.",
}
_MENDED = {"split": "adjusted", "tick": "removed"}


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
    assets: Sequence[str],
    dates: Sequence[str],
    moves: Floats,
    start: str,
    jumps: Sequence[Jump],
    mended: Collection[Jump],
    *,
    frozen: bool,
) -> list[Finding]:
    """The findings in log returns by asset and period, with those jumps among them.

    `frozen` says that the last prices of a feed that has stopped were taken as missing.
    """
    findings, mended = [], set(mended)
    for jump in jumps:
        detail, ratio = f"price × {np.exp(moves[jump.row, jump.period]):.3g}", jump.ratio
        if jump.kind == "split":
            detail = "3:2" if ratio == 1.5 else f"{ratio:g}:1" if ratio > 1 else f"1:{1 / ratio:g}"
        kind = _MENDED[jump.kind] if jump in mended else jump.kind
        findings.append(Finding(kind, assets[jump.row], dates[jump.period], detail))
    known = np.isfinite(moves)
    inside = (
        np.maximum.accumulate(known, axis=1)
        & np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    )
    stale = (moves == 0) & (moves != 0).any(axis=1, where=known)[:, None]
    for kind, mask, shortest, what in (
        ("stale", stale, _SHORTEST_STALE, "unchanged"),
        ("gap", inside & ~known, 1, "returns missing"),
    ):
        for row, first, length, others in _longest_runs(mask, shortest):
            detail = f"{length} {what}" + (f", and {others} more such runs" if others else "")
            own = "break" if kind == "gap" and length >= _SHORTEST_BREAK else kind
            findings.append(Finding(own, assets[row], dates[first], detail))
    return [*findings, *_at_the_end(assets, (start, *dates), moves, frozen)]


def _at_the_end(
    assets: Sequence[str], dates: Sequence[str], moves: Floats, mended: bool
) -> Iterator[Finding]:
    """The assets that have ended or stopped. `dates` starts before the first move."""
    silent = np.isfinite(moves)[:, ::-1].argmax(axis=1)
    for row in np.flatnonzero(silent).tolist():
        yield Finding(
            "ended", assets[row], dates[-1 - int(silent[row])], f"{silent[row]} periods missing"
        )
    for row, still in stopped_periods(moves).items():
        kind = "frozen" if mended else "stopped"
        yield Finding(kind, assets[row], dates[-1 - still], f"{still} unchanged since")


def stopped_periods(moves: Floats) -> dict[int, int]:
    """For how many last periods each row's price is unchanged, if chance cannot explain it."""
    known, moved = np.isfinite(moves), np.isfinite(moves) & (moves != 0)
    still = moved[:, ::-1].argmax(axis=1)
    before = np.maximum(known.sum(axis=1) - still, 1)
    rates = np.maximum(1 - moved.sum(axis=1) / before, 0.02)
    rows = np.flatnonzero(known[:, -1] & (rates**still < 1e-4))
    return dict(zip(rows.tolist(), still[rows].tolist(), strict=True))


def check_calendar(times: np.ndarray, dates: Sequence[str]) -> list[Finding]:
    """Steps between rows that are far longer than usual, and longer than a holiday."""
    if times.dtype.kind != "M" or len(times) < 3:
        return []
    days = np.diff(times) / np.timedelta64(1, "D")
    long = np.flatnonzero(days > max(7.5, 1.8 * np.median(days))).tolist()
    return [Finding("pause", "", dates[k + 1], f"{days[k]:.0f} days after the last") for k in long]


def mark_reviewed(findings: Sequence[Finding], reviewed: Sequence[str]) -> tuple[Finding, ...]:
    """The findings, marked where `reviewed` names one as its warning does, or less its detail."""
    names = {" ".join(text.casefold().split()) for text in reviewed}
    spellings = ({str(x).casefold(), str(replace(x, detail="")).casefold()} for x in findings)
    return tuple(
        replace(x, reviewed=bool(own & names)) for x, own in zip(findings, spellings, strict=True)
    )


def check_warnings(
    findings: Sequence[Finding], held: Collection[str], shares: Mapping[str, float] | None = None
) -> list[str]:
    """One warning for each kind of finding that the holder of those assets should know of.

    Given the assets' `shares` of the gross exposure, doubts about a sliver of it are left out.
    """
    warnings = []
    for kind, by_asset in _concerns(findings, held).items():
        if not _is_minor(kind, by_asset, shares):
            parts = [name_list(list(map(str, own)), 5) for own in by_asset.values()]
            listed = (
                name_list(parts, 20) if kind in ("moved", *_MENDED.values()) else ", ".join(parts)
            )
            warnings.append(f"{listed}: {_MESSAGES[kind]}")
    return warnings


def minor_findings(
    findings: Sequence[Finding], held: Collection[str], shares: Mapping[str, float] | None
) -> int:
    """How many findings in the assets held `check_warnings` leaves to the report."""
    return sum(
        sum(map(len, by_asset.values()))
        for kind, by_asset in _concerns(findings, held).items()
        if _is_minor(kind, by_asset, shares)
    )


def _concerns(
    findings: Sequence[Finding], held: Collection[str]
) -> dict[str, dict[str, list[Finding]]]:
    """The unreviewed findings about the assets held, by kind and asset."""
    kinds: dict[str, dict[str, list[Finding]]] = {kind: {} for kind in (*_MESSAGES, *_ROUTINE)}
    for finding in findings:
        if (not finding.asset or finding.asset in held) and not finding.reviewed:
            kinds[finding.kind].setdefault(finding.asset, []).append(finding)
    if set(held) <= kinds["lag"].keys():  # no pair is at fault
        del kinds["lag"]
    return {kind: by_asset for kind, by_asset in kinds.items() if by_asset}


def _is_minor(kind: str, assets: Collection[str], shares: Mapping[str, float] | None) -> bool:
    if kind in _ROUTINE:
        return True
    if shares is None or kind in (*_GRAVE, "moved", *_MENDED.values()):
        return False
    return sum(shares.get(asset, 1) for asset in assets) < _SMALL_SHARE


def _longest_runs(mask: np.ndarray, shortest: int) -> Iterator[tuple[int, int, int, int]]:
    """For each row with runs so long: the longest one's start and length, and the others' count."""
    for row in np.flatnonzero(mask.sum(axis=1) >= shortest).tolist():
        edges = np.flatnonzero(np.diff(mask[row], prepend=False, append=False))
        lengths = edges[1::2] - edges[::2]
        if lengths.max() >= shortest:
            start = int(edges[2 * lengths.argmax()])
            yield row, start, int(lengths.max()), int((lengths >= shortest).sum()) - 1
