"""Every stock, 2,000 options whose volatility moves, and 500 bonds, at VaR 99.9%."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from riskalloc.models import Model, StudentT, TCopula
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import backtest, run
from riskalloc.tasks.streams import stream

from . import options
from .baselines import ScipyDraws, bond_losses, option_losses
from .harness import Finding, Panel, bare, cpu_seconds, in_turns
from .sampling import LEVEL, plain_window_variance

_BONDS, _LINE_DRAWS, _SCIPY_DRAWS = 500, 60_000, 1000
_TENORS = {"1y": 1, "2y": 2, "5y": 5, "10y": 10, "30y": 30}
_RATES = dict(zip(_TENORS, (4.5, 4.3, 4.0, 4.1, 4.4), strict=True))


def bonds() -> pd.DataFrame:
    rng = stream(0, "", "bonds")
    terms = {
        "face": rng.choice([-1, 1, 1], _BONDS) * 20_000.0,
        "coupon": rng.uniform(0, 0.07, _BONDS),
    }
    names = [f"bond {number}" for number in range(_BONDS)]
    return pd.DataFrame(
        {"position": names, "kind": "bond", "maturity": rng.uniform(0.3, 30, _BONDS), **terms}
    )


def whole_model(stocks: Model) -> Model:
    """The stocks, a volatility for each that is correlated −0.6 with it, and a curve."""
    corr, size = stocks.copula.to_table()["corr"], len(stocks.assets)
    own = 0.43 + 0.57 * np.eye(size)
    spans = np.log(list(_TENORS.values()))
    joint = np.zeros((2 * size + len(spans),) * 2)
    joint[: 2 * size, : 2 * size] = np.block(
        [[corr, -0.6 * corr], [-0.6 * corr, 0.36 * corr + 0.64 * own]]
    )
    joint[2 * size :, 2 * size :] = np.exp(-0.1 * np.abs(spans - spans[:, None]))
    margins = {f"{asset} volatility": StudentT(4, 0, 0.03) for asset in stocks.assets}
    margins |= dict.fromkeys(_TENORS, StudentT(5, 0, 0.045))
    return Model({**stocks.margins, **margins}, TCopula(joint, stocks.copula.to_table()["df"]))


def efficiency(panel: Panel) -> Iterator[Finding]:
    """Ours is a whole run on one thread, with its stand-alone risks and its risk classes."""
    (stocks, held), fixed, model = options.book(panel), bonds(), whole_model(panel.model)
    held["volatility_factor"] = held["asset"] + " volatility"
    listed = [row for part in (stocks, held, fixed) for row in part.to_dict("records")]
    job = {"model": model, "curves": {"GOV": {"tenors": _TENORS, "rates": _RATES}}}
    job |= {"portfolio": {"positions": listed}}
    asked, found = {"measure": "var", "level": LEVEL, "draws": _LINE_DRAWS}, []
    scipy_draws, years = ScipyDraws(model), list(_TENORS.values())
    columns = [
        model.indices(list(x))
        for x in (stocks["asset"], held["asset"], held["volatility_factor"], _TENORS)
    ]

    def ours() -> None:
        found.append(run(job | {"seed": len(found), "allocate": {"var": asked}}, workers=1)["var"])

    def theirs() -> None:
        for _ in range(4):
            shares, *moves, falls = (
                x[:, own] for x in [scipy_draws.draw(_SCIPY_DRAWS // 4)] for own in columns
            )
            total = shares @ stocks["exposure"].to_numpy() + option_losses(held, *moves).sum(axis=1)
            total += bond_losses(fixed, years, list(_RATES.values()), falls).sum(axis=1)

    seconds, scipy_seconds = in_turns(
        partial(cpu_seconds, ours), partial(cpu_seconds, theirs), turns=1
    )
    portfolio = Portfolio.holding(model, found[0].holdings.positions)
    window = pd.Series(plain_window_variance(portfolio), portfolio.columns)[
        list(found[0].positions)
    ]
    per_draw = scipy_seconds / _SCIPY_DRAWS
    ratio = np.median(window.to_numpy() * per_draw / (found[0].se ** 2 * seconds))
    detail = f"{seconds / _LINE_DRAWS * 1e6:.0f} µs a draw against {per_draw * 1e6:.0f} µs"
    yield Finding(
        "VaR 99.9% efficiency, with moving volatility and bonds", float(ratio), 5000, detail
    )


def whole_command(panel: Panel) -> Iterator[Finding]:
    """The volatilities follow the prior, and the yields are a random walk."""
    (stocks, held), dates = options.book(panel), panel.prices.index
    shocks = stream(0, "", "yields").standard_normal((len(dates), 1 + len(_TENORS)))
    walk = np.cumsum(0.03 * shocks[:, :1] + 0.01 * shocks[:, 1:], axis=0)
    curve = pd.DataFrame(walk - walk[-1] + list(_RATES.values()), dates, pd.Index(list(_TENORS)))
    curve.to_csv(panel.folder / "zero_yields.csv")
    stocks.to_csv(panel.folder / "stocks.csv", index=False)
    pd.concat([stocks, held, bonds()]).to_csv(panel.folder / "instruments.csv", index=False)
    asked = "allocate", panel.file, *bare(), "--measure", "var", "--level", LEVEL, "--holdings"
    runs = [("instruments.csv", "--yields", "zero_yields.csv"), ("stocks.csv",)]
    whole, alone = in_turns(
        *(lambda own=own: panel.command(*asked, *own)[0] for own in runs), turns=3
    )
    name = "the command with 2,000 options and 500 bonds, over the stocks alone"
    yield Finding(name, whole / alone, 3, f"{whole:.1f} s against {alone:.1f} s", at_most=True)


def option_backtest(panel: Panel) -> Iterator[Finding]:
    """Straddles on 20 stocks under the prior, at a tolerance of 0.1, beside the stocks alone."""
    prices, days = panel.prices.iloc[-751:, :20], 250
    terms = {"quantity": -1, "price": 100, "strike": 100, "expiry": 0.25, "volatility": 0.3}
    straddles = [{"asset": x, "kind": kind, **terms} for x in prices for kind in ("call", "put")]
    job: dict[str, Any] = {
        "data": {"prices": prices},
        "backtest": {"window": 500, "refit_every": days},
    }
    job["allocate"] = {"es": {"measure": "es", "level": 0.975, "tolerance": 0.1}}
    works = (
        partial(backtest, job | own, workers=1)
        for own in ({"portfolio": {"positions": straddles}}, {})
    )
    seconds, alone = in_turns(*(partial(cpu_seconds, work) for work in works), turns=2)
    detail = f"{seconds / days * 1e3:.0f} ms a day against {alone / days * 1e3:.0f} ms"
    yield Finding(
        "a backtest of 40 options, over their stocks", seconds / alone, None, detail, at_most=True
    )
