"""The sections on backtests."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..results.backtest import Backtest, expected_exceedances
from ..results.trust import ENTRIES
from . import charts
from .columns import PLAIN, Kind, column, formatted, plain_columns
from .sections import Cut, Section, Table

_TESTS = {
    "kupiec": "Kupiec: the rate",
    "independence": "Christoffersen: independence",
    "christoffersen": "Christoffersen: both",
    "acerbi_szekely": "Acerbi–Székely: ES",
}


def backtest_sections(backtests: Sequence[Backtest]) -> Iterator[Section]:
    """Each allocation's backtest. Where it has several books, a terminal shows only their list."""
    for name in dict.fromkeys(own.name for own in backtests):
        books = [own for own in backtests if own.name == name]
        if books[0].book is not None:
            yield _books_section(books)
        yield from map(_backtest_section, books)


def _opening(backtest: Backtest, start: str) -> list[str]:
    return [
        f"{backtest.name}: {backtest.title}, {start} to {backtest.dates[-1]}",
        backtest.basis.text(),
    ]


def _backtest_section(backtest: Backtest) -> Section:
    frame, grouping = backtest.to_frame(), next(iter(backtest.holdings.group_by), None)
    exceeded = frame.loc[frame["exceeded"]]
    columns = plain_columns(["loss", "forecast", "var"])
    exceedances = Table(exceeded, columns, "", "Exceedances", detail=True)
    tables = [_league_table(backtest), _group_table(backtest), exceedances]
    return Section(
        f"Backtest of {backtest.label}: {backtest.title}",
        _opening(backtest, backtest.dates[0]),
        guide="Each forecast uses only earlier data. A small p-value counts against the model.",
        facts=_facts(backtest),
        charts=[charts.forecasts(backtest), charts.contributions_over_time(backtest, grouping)],
        tables=[replace(table, folded=True) for table in tables if len(table.frame)],
        closing=[backtest.trust],
        keys={"allocation": backtest.label},
        detail=backtest.book is not None,
    )


def _facts(backtest: Backtest) -> dict[str, str]:
    tests, expected = backtest.tests, expected_exceedances(backtest)
    facts = {
        "method": backtest.method,
        "forecasts": f"{backtest.forecasts:,}",
        "exceedances of VaR": f"{backtest.exceedances} ({expected:.3g} expected)",
        "traffic light": tests["traffic_light"],
    }
    if backtest.forecasts > 250:
        for which in ("latest", "worst"):
            facts[f"in the {which} 250"] = "{exceedances} ({traffic_light})".format(
                **tests[f"{which}_250"]
            )
    for key, name in _TESTS.items():
        if key in tests and tests[key]["p_value"] is None:
            facts[name] = "needs ES above 0"
        elif key in tests:
            facts[name] = "{statistic:.3g} (p = {p_value:.2g})".format(**tests[key])
    if "acerbi_szekely" in tests:
        facts["verdict: the worse of VaR's and ES's"] = backtest.verdict
    return facts


def _league_table(backtest: Backtest) -> Table:
    columns = [
        column("score", formatted(".2f")),
        column("less the model's", formatted("+.2f", missing=""), "difference"),
        column("p", formatted(".2g", missing=""), "p_value"),
        column("exceedances", formatted(".0f")),
    ]
    rows = {ENTRIES[name]: own for name, own in backtest.league.items()}
    frame = pd.DataFrame.from_dict(rows, "index").reindex(columns=[x.fields[0] for x in columns])
    note = "The league: mean FZ0 score × 100, where lower is better, with Diebold–Mariano tests."
    return Table(frame, columns, "league", "The rivals", frame.rename_axis("forecast"), note)


def _group_table(backtest: Backtest) -> Table:
    rows = [
        (by, label, test["mean"], test["p_value"])
        for by, tests in backtest.contribution_tests.items()
        for label, test in tests.items()
        if test["p_value"] is not None
    ]
    data = pd.DataFrame(rows, columns=pd.Index(["column", "label", "mean", "p_value"]))
    frame = data.set_axis([f"{by} {label}" for by, label, *_ in rows])
    return Table(
        frame.sort_values("p_value", kind="stable"),
        [column("mean", formatted("+.1%")), column("p", formatted(".2g"), "p_value")],
        "contributions",
        "The groups' tests",
        data=data.set_index(["column", "label"]),
        note="Beyond VaR: each group's mean loss less its contribution, as a share of ES.",
        cut=Cut(),
    )


def _books_section(backtests: Sequence[Backtest]) -> Section:
    rivals, first = list(ENTRIES)[1:], backtests[0]
    frame = summary_rows(backtests).set_axis(pd.Index([x.book for x in backtests], name="book"))
    frame = frame.assign(**{name: [x.league.get(name) for x in backtests] for name in rivals})
    columns = [
        column("exceedances", PLAIN),
        column("expected", formatted(".3g")),
        column("Kupiec p", formatted(".2g"), "kupiec_p"),
        column("verdict", PLAIN),
        *(column(name, Kind(_rival_text)) for name in rivals),
    ]
    note = (
        "Rivals: their FZ0 score × 100 less the model's, so above 0 the model wins. * is p < 0.05."
    )
    return Section(
        f"Backtests of {first.name}: {first.title}",
        _opening(first, max(backtests, key=lambda own: own.forecasts).dates[0]),
        tables=[Table(frame, columns, "", note=note)],
        closing=[f"{own.book}: {own.trust}" for own in backtests],
        keys={"allocation": first.name},
    )


def _rival_text(entry: Any) -> str:
    if entry is None:
        return ""
    return f"{entry['difference']:+.2f}{'*' if entry['p_value'] < 0.05 else ' '}"


def summary_rows(backtests: Sequence[Backtest]) -> pd.DataFrame:
    """A row for each backtest, with its counts, p-values and verdict."""
    rows = {
        own.label: {
            "title": own.title,
            "method": own.method,
            "forecasts": own.forecasts,
            "exceedances": own.exceedances,
            "expected": expected_exceedances(own),
            "traffic_light": own.tests["traffic_light"],
            **{f"{name}_p": x["p_value"] for name, x in own.tests.items() if "p_value" in x},
            "verdict": own.verdict,
            **own.basis.to_dict(),
            "trust": own.trust,
        }
        for own in backtests
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("allocation")
