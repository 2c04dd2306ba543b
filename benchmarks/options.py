"""A book of every stock and 2,000 options on them, long and short, at VaR 99.9%."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from riskalloc.models.portfolio import Portfolio
from riskalloc.models.positions import POSITIONS
from riskalloc.pipeline import allocate
from riskalloc.tasks.streams import stream

from .baselines import ScipyDraws, option_losses
from .harness import Finding, Panel, bare, cpu_seconds, in_turns
from .sampling import LEVEL, plain_window_variance

_OPTIONS, _STOCK = 2000, 10_000.0
_LINE_DRAWS, _SCIPY_DRAWS = 200_000, 2000


def book(panel: Panel) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stocks and the options. Each option is on about as much as is held of its stock."""
    rng, last = stream(0, "", "options"), panel.prices.iloc[-1]
    stocks = pd.DataFrame({"position": last.index, "asset": last.index, "exposure": _STOCK})
    chosen = rng.integers(len(last), size=_OPTIONS)
    prices, volatilities = last.to_numpy()[chosen], panel.returns[chosen, -250:].std(axis=1)
    options = {
        "position": [f"option {number}" for number in range(_OPTIONS)],
        "asset": last.index[chosen],
        "kind": rng.choice(["call", "put"], _OPTIONS),
        "quantity": rng.choice([-1, 1], _OPTIONS)
        * rng.uniform(0.5, 1.5, _OPTIONS)
        * _STOCK
        / prices,
        "price": prices,
        "strike": prices * rng.uniform(0.85, 1.15, _OPTIONS),
        "expiry": rng.uniform(0.02, 1, _OPTIONS),
        "volatility": volatilities * np.sqrt(252),
    }
    return stocks, pd.DataFrame(options)


def efficiency(panel: Panel) -> Iterator[Finding]:
    """Ours is a whole `allocate` call on one thread, as for the stocks alone."""
    (stocks, options), model, variances = book(panel), panel.model, []
    listed = [*stocks.to_dict("records"), *options.to_dict("records")]
    ask = partial(allocate, model, listed, measure="var", level=LEVEL, workers=1)
    ask(draws=1000)
    scipy_draws, columns = ScipyDraws(model), model.indices(options["asset"].tolist())

    def ours() -> None:
        variances.append(ask(draws=_LINE_DRAWS, seed=len(variances)).se ** 2)

    def theirs() -> None:
        for _ in range(8):
            losses = scipy_draws.draw(_SCIPY_DRAWS // 8)
            (_STOCK * losses).sum(axis=1) + option_losses(options, losses[:, columns]).sum(axis=1)

    seconds, scipy_seconds = in_turns(
        partial(cpu_seconds, ours), partial(cpu_seconds, theirs), turns=3
    )
    positions = [POSITIONS[row.pop("kind", "linear")](**row) for row in listed]
    portfolio, per_draw = Portfolio.holding(model, positions), scipy_seconds / _SCIPY_DRAWS
    window = pd.Series(plain_window_variance(portfolio), portfolio.columns)
    window = window[[position.position for position in positions]].to_numpy()
    ratio = np.median(window * per_draw / (np.mean(variances, axis=0) * seconds))
    detail = f"{seconds / _LINE_DRAWS * 1e6:.0f} µs a draw against {per_draw * 1e6:.0f} µs"
    yield Finding("VaR 99.9% efficiency, with 2,000 options", float(ratio), 1000, detail)


def whole_command(panel: Panel) -> Iterator[Finding]:
    stocks, options = book(panel)
    stocks.to_csv(panel.folder / "stocks.csv", index=False)
    pd.concat([stocks, options]).to_csv(panel.folder / "options.csv", index=False)
    asked = "allocate", panel.file, *bare(), "--measure", "var", "--level", LEVEL
    asked += "--implied-volatility", "fixed", "--holdings"
    runs = [
        lambda name=name: panel.command(*asked, name)[0] for name in ("options.csv", "stocks.csv")
    ]
    for run in runs:
        run()  # compiles
    with_options, alone = in_turns(*runs, turns=3)
    detail = f"{with_options:.1f} s against {alone:.1f} s"
    name = "the command with 2,000 options, over the stocks alone"
    yield Finding(name, with_options / alone, 4, detail, at_most=True)
