"""Whether a backtest says to trust the model for its book, in a sentence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...models.errors import name_list
from ...tasks.backtests import verdict

ENTRIES = {
    "model": "the job's model",
    "fhs": "filtered historical simulation",
    "riskmetrics": "RiskMetrics",
    "book_gjr": "GJR-GARCH on the book",
}
_SIGNIFICANT = 0.05


class Trust(NamedTuple):
    """A verdict on a model. `tone` is "good", "unknown", "caution" or "bad"."""

    tone: str
    sentence: str


def trust(
    tests: Mapping[str, Any],
    league: Mapping[str, Any],
    by_group: Mapping[str, Mapping[str, Any]],
    exceedances: int,
    expected: float,
) -> Trust:
    """Judge a model by a backtest's tests, its league of rivals, and its tests by group."""
    colour, counts = verdict(tests), f"{exceedances} exceedances for {expected:.3g} expected"
    apart = {k: x["difference"] for k, x in league.items() if x.get("p_value", 1) < _SIGNIFICANT}
    ahead, behind = ([ENTRIES[k] for k, x in apart.items() if sign * x > 0] for sign in (-1, 1))
    faults = []
    if colour != "green":
        faults.append(f"losses beyond VaR were too many or too large ({counts})")
    elif exceedances < expected and tests["kupiec"]["p_value"] < _SIGNIFICANT:
        faults.append(f"it overstates the risk ({counts})")
    if ahead:
        faults.append(f"{name_list(ahead)} scored significantly better")
    if wrong := misallocated(by_group):
        faults.append(f"the contributions of {name_list(wrong)} do not match their losses")
    if faults:
        lead = "Do not trust the model" if colour == "red" else "Use the model with care"
        tone = "bad" if colour == "red" else "caution"
        return Trust(tone, f"{lead} for this book: {'; '.join(faults)}.")
    if expected < 5:
        return Trust(
            "unknown",
            "The backtest is too short to say whether to trust the model for this book "
            f"({counts}).",
        )
    standing = f"it beats {name_list(behind)}" if behind else "no rival is significantly better"
    text = f"The backtest supports the model for this book: it passes its tests, and {standing}."
    return Trust("good", text)


def misallocated(by_group: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The groups whose test fails, once Bonferroni's rule allows for their number."""
    tests = [(label, test["p_value"]) for own in by_group.values() for label, test in own.items()]
    return [label for label, p in tests if p is not None and p * len(tests) < _SIGNIFICANT]
