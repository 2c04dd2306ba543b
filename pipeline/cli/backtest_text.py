"""Backtests as text for a terminal."""

import math
import textwrap
from typing import Any

from ..results.backtest import Backtest, Backtests, contribution_frame, league_frame
from ..results.summaries import GROUPS_NOTE, LEAGUE_NOTE, backtest_summary
from ..results.trust import ENTRIES
from ..text import aligned, printable

_WIDTH = 100


def backtest_text(backtests: Backtests, top: int) -> str:
    """Each allocation's tests and league, with the `top` worst groups; all of them if it is 0."""
    parts = []
    for name in backtests.backtests:
        own = [backtest for backtest in backtests.each() if backtest.name == name]
        start, first = min(own, key=lambda backtest: -backtest.forecasts).dates[0], own[0]
        heading = f"{printable(name)}: {first.title}, {start} to {first.dates[-1]}"
        body = _one_book(first, top) if first.book is None else _several_books(own)
        parts.append(f"{heading}\n{first.basis.text()}\n" + "\n\n".join(body))
    return "\n\n".join(parts)


def _one_book(backtest: Backtest, top: int) -> list[str]:
    parts, league = [aligned([*backtest_summary(backtest).items()])], league_frame(backtest)
    if len(league):
        rows = [
            [str(name), f"{score:.2f}", _text(more, "+.2f"), _text(p_value, ".2g"), f"{hits:.0f}"]
            for name, (score, more, p_value, hits) in zip(
                league.index, league.to_numpy(), strict=True
            )
        ]
        heads = ["", "score", "less the model's", "p", "exceedances"]
        parts.append(f"{LEAGUE_NOTE}\n{aligned([heads, *rows])}")
    groups: Any = contribution_frame(backtest).sort_values("p_value", kind="stable")
    if len(groups):
        rows = [
            [f"{column} {label}", f"{test['mean']:+.1%}", f"{test['p_value']:.2g}"]
            for (column, label), test in groups.iloc[: top or None].iterrows()
        ]
        parts.append(f"{GROUPS_NOTE}\n{aligned([['', 'mean', 'p'], *rows])}")
    return [*parts, textwrap.fill(printable(backtest.trust), _WIDTH)]


def _several_books(backtests: list[Backtest]) -> list[str]:
    rivals = list(ENTRIES)[1:]
    rows = [["book", "exceedances", "expected", "Kupiec p", "verdict", *rivals]]
    for backtest in backtests:
        summary, league = backtest._summary(), backtest.league
        counts = (
            str(backtest.exceedances),
            f"{summary['expected']:.3g}",
            f"{summary['kupiec_p']:.2g}",
        )
        scores = [
            f"{league[name]['difference']:+.2f}{' *'[league[name]['p_value'] < 0.05]}"
            if league
            else ""
            for name in rivals
        ]
        rows.append([backtest.book or "", *counts, backtest.verdict, *scores])
    note = (
        "Rivals: their FZ0 score × 100 less the model's, so above 0 the model wins. * is p < 0.05."
    )
    sentences = (
        textwrap.fill(printable(f"{x.book}: {x.trust}"), _WIDTH, subsequent_indent="  ")
        for x in backtests
    )
    return [f"{aligned(rows)}\n{note}", "\n".join(sentences)]


def _text(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)
