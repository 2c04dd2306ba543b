"""The dynamic model against its rivals, on books that are chosen anew at each refit."""

import json
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from .harness import Finding, Panel

_WINDOW, _REFIT, _MOST_SECONDS = 1000, 250, 600
_HEDGED_DAYS = _WINDOW + 1500
_RIVALS = ("book_gjr", "riskmetrics", "fhs")


def league(panel: Panel) -> Iterator[Finding | str]:
    return _scored(panel, _clean_returns(panel.whole), _books)


def tight_hedges(panel: Panel) -> Iterator[Finding | str]:
    return _scored(panel, _clean_returns(panel.whole)[-_HEDGED_DAYS:], _tight_hedges)


def yield_hedges(panel: Panel) -> Iterator[Finding | str]:
    recent = panel.whole.dropna(how="all")[-_HEDGED_DAYS - 50 :]
    yields = recent.dropna(axis=1, thresh=int(0.98 * len(recent)) + 1).dropna()
    changes = yields.diff().dropna().add_prefix("change of ")[-_HEDGED_DAYS:] / 100
    return _scored(panel, changes, _tight_hedges)


def index_hedges(panel: Panel) -> Iterator[Finding | str]:
    """The panel's last column is the index."""
    return _scored(panel, _clean_returns(panel.whole)[-_HEDGED_DAYS:], _index_hedges)


def _scored(
    panel: Panel, returns: pd.DataFrame, choose: Callable[[pd.DataFrame], pd.DataFrame]
) -> Iterator[Finding | str]:
    returns = returns[-(_WINDOW + 2 * _REFIT) * panel.quick :]
    starts = range(_WINDOW, len(returns), _REFIT)
    books = {returns.index[k]: choose(returns[k - _WINDOW : k]).stack() for k in starts}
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
    size = f"{seconds:.0f} s: {returns.shape[1]} assets, {len(returns) - _WINDOW:,} days"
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


def _tight_hedges(window: pd.DataFrame) -> pd.DataFrame:
    """Every other of the eight tightest hedges of one asset by three."""
    covariance = window.cov()
    hedges = pd.DataFrame({asset: _hedge(covariance, asset, 3) for asset in window}).T
    left = (hedges @ covariance * hedges).sum(axis=1) / np.diag(covariance)
    chosen = hedges.loc[left.nsmallest(8).index[::2]]
    return chosen.set_axis([f"hedge_{k}" for k in range(len(chosen))])


def _index_hedges(window: pd.DataFrame) -> pd.DataFrame:
    """The last column against the few assets, and the many, that track it best."""
    covariance, counts = window.cov(), [k for k in (5, 20, 60) if k < window.shape[1]]
    return pd.DataFrame({f"{k} legs": _hedge(covariance, window.columns[-1], k) for k in counts}).T


def _hedge(covariance: pd.DataFrame, asset: str, count: int) -> pd.Series:
    """The asset less its regression on so many others, each the best given those before it."""
    rest, legs = covariance, []
    for _ in range(count):
        gains = (rest[asset] ** 2 / np.diag(rest).clip(1e-300)).drop([asset, *legs])
        legs.append(leg := gains.idxmax())
        rest = rest - np.outer(rest[leg], rest[leg]) / rest.loc[leg, leg]
    weights = pd.Series(covariance.index == asset, covariance.index, float)
    weights[legs] = -np.linalg.solve(covariance.loc[legs, legs], covariance.loc[legs, asset])
    return weights
