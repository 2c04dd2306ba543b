"""The dynamic model against its rivals, on nine books that are chosen anew at each refit."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .harness import Finding, Panel

_WINDOW, _REFIT, _MOST_SECONDS = 1000, 250, 600
_RIVALS = ("book_gjr", "riskmetrics", "fhs")


def league(panel: Panel) -> Iterator[Finding | str]:
    returns = _clean_returns(panel.whole)[-(_WINDOW + 2 * _REFIT) * panel.quick :]
    starts = range(_WINDOW, len(returns), _REFIT)
    books = {returns.index[k]: _books(returns[k - _WINDOW : k]).stack() for k in starts}
    pd.concat(books, names=["date", "book", "asset"]).to_frame("exposure").to_csv(
        panel.folder / "books.csv"
    )
    returns.to_csv(panel.folder / "returns.csv", index_label="date")
    job = {
        "data": {"returns": "returns.csv"},
        "fit": {"model": "dynamic"},
        "backtest": {"window": _WINDOW, "refit_every": _REFIT, "books": "books.csv"},
        "allocate": {
            name: {"measure": name, "level": level, "tolerance": 0.05}
            for name, level in (("es", 0.975), ("var", 0.99))
        },
    }
    (panel.folder / "league.json").write_text(json.dumps(job))
    seconds, _ = panel.command("backtest", "league.json", "--export", "found.json")
    found = json.loads((panel.folder / "found.json").read_text())["backtests"]
    size = f"{seconds:.0f} s: {returns.shape[1]} assets, {len(returns) - _WINDOW:,} days, 9 books"
    yield Finding("the league over ten minutes", seconds / _MOST_SECONDS, 1, size, at_most=True)
    yield "\nThe model's score less each rival's, and the days beyond its VaR 99%:\n"
    rows = {
        book: {rival: -own["league"][rival]["difference"] for rival in _RIVALS}
        | {
            "beyond": 100 * var["exceedances"] / var["forecasts"],
            "passes": var["kupiec"]["p_value"] > 0.05,
        }
        for (book, own), var in zip(
            found["es"]["books"].items(), found["var"]["books"].values(), strict=True
        )
    }
    table = pd.DataFrame.from_dict(rows, orient="index").astype(float)
    yield pd.concat([table, table.mean().to_frame("mean").T]).round(2).to_string() + "\n"


def _clean_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """The assets and years with next to no gaps, less holidays, stale series and bad ticks."""
    covered = prices.sort_index().dropna(thresh=int(np.ceil(0.7 * prices.shape[1])))
    filled = covered.dropna(axis=1, thresh=int(np.ceil(0.98 * len(covered)))).ffill().dropna()
    returns = filled[filled.diff().eq(0).mean(axis=1) < 0.5].pct_change()[1:]
    logs = np.log1p(returns)
    undone = logs.abs().gt(0.4) & logs.add(logs.shift(-1)).abs().lt(0.1)
    faulty = (undone | logs.abs().gt(1)).any() | returns.eq(0).mean().ge(0.15)
    return returns.drop(columns=returns.columns[faulty])


def _books(window: pd.DataFrame) -> pd.DataFrame:
    """A row for each book."""
    size, rng, covariance = window.shape[1], np.random.default_rng(0), window.cov()
    equal = pd.Series(1 / size, window.columns)

    def drawn(count: int) -> pd.Series:
        return (
            equal.index.isin(equal.index[rng.choice(size, count, replace=False)]) / count
            + 0 * equal
        )

    def top_less_bottom(signal: pd.Series) -> pd.Series:
        ranks, third = signal.rank(method="first"), size // 3
        return (ranks.gt(size - third).astype(float) - ranks.le(third)) / third

    shrunk = covariance * (0.8 + 0.2 * np.eye(size))
    calmest = pd.Series(np.linalg.solve(shrunk, equal), equal.index)
    books = {"equal": equal, "short": -equal, "five": drawn(5), "three": drawn(3)}
    books |= {
        "active": drawn(size // 2) - equal,
        "alternating": equal * np.resize([1, -1], size),
        "beta_spread": top_less_bottom(covariance @ equal),
        "momentum": top_less_bottom(np.log1p(window[-250:-20]).sum()),
        "min_variance": calmest / calmest.sum(),
    }
    return pd.DataFrame(books).T
