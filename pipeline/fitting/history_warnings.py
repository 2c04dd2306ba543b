"""What the holder of a portfolio should know about the fit behind it."""

import numpy as np
import pandas as pd
from xarray import Dataset

from ...models.errors import counted
from ...models.portfolio import Portfolio
from ...tasks.fit.correlation import EIGENVALUE_FLOOR, FEWEST_SHARED
from ...tasks.fit.garch import LOWEST_DF
from ...tasks.fit.margins import FALLBACK_DF, FEWEST_FOR_VOLATILITY, Status
from ..results.fit_tables import asset_table

_SLIGHT = 0.01  # of the positions' summed volatilities: short histories below it need no action


def history_warnings(diagnostics: Dataset, portfolio: Portfolio) -> list[str]:
    """Warnings about the assets held, each of which is named."""
    table, settings = asset_table(diagnostics), diagnostics.attrs["settings"]
    held = table.loc[list(portfolio.assets)][portfolio.exposures != 0]
    random = held["status"] != Status.CONSTANT
    normal = settings["margin"] == "normal"
    tail = "normal" if normal else f"t with {FALLBACK_DF:g} degrees of freedom"
    fallback = f"The fallback is zero mean and the series' own constant volatility, {tail}."
    short, dynamic = fallback, settings.get("model") == "dynamic"
    if dynamic:
        short = f"It has a typical asset's terms about its own variance, and its tail is {tail}."
        fallback = f"Only the factors move its volatility, and its tail is {tail}."
    warnings = []

    def about(chosen: pd.Series, text: str, detail: str = "") -> None:
        rows = held[chosen].to_dict("index")
        names = [f"{asset}{detail.format(**row)}" for asset, row in rows.items()]
        if names:
            warnings.append(f"{', '.join(names)}: {text}")

    sizes = np.abs(portfolio.exposures[portfolio.exposures != 0]) * held["volatility"]
    too_short = held["status"] == Status.SHORT
    about(
        too_short & (not dynamic or sizes[too_short].sum() > _SLIGHT * sizes.sum()),
        f"too short for GARCH, which needs {settings['min_history']} returns. {short}",
        " ({observations} returns)",
    )
    about(
        random & (held["observations"] < FEWEST_FOR_VOLATILITY),
        f"with under {FEWEST_FOR_VOLATILITY} returns, the volatility is at least the median "
        "asset's. Supply a proxy's history if the position matters.",
    )
    about(
        held["status"] == Status.STALE,
        f"too many unchanged prices for GARCH. {fallback} Check the prices.",
    )
    about(held["status"] == Status.FAILED, f"GARCH did not converge. {fallback} Check the prices.")
    about(~random, "the return never changes, so the position is treated as riskless.")
    about(
        held["df"] < LOWEST_DF + 0.01,
        "the fitted tail is as heavy as the model allows. Look for bad or stale prices.",
    )
    about(
        held["duplicate_of"] != "",
        "the same returns as another column, so the two are treated as one asset.",
        " (as {duplicate_of})",
    )
    if "filled_pairs" in held and len(held) > 1:
        # An asset that overlaps with none would otherwise put every other one on the list.
        half = ((table["status"] != Status.CONSTANT).sum() - 1) / 2
        loners = np.count_nonzero(table["filled_pairs"] > half)
        about(
            (held["filled_pairs"] > loners) | (held["filled_pairs"] > half),
            f"under {FEWEST_SHARED} periods in common with some assets. Those correlations were "
            "filled in from a one-factor model.",
            " ({filled_pairs} pairs)",
        )
    return warnings + _repair_warnings(diagnostics, table, portfolio)


def _repair_warnings(diagnostics: Dataset, table: pd.DataFrame, portfolio: Portfolio) -> list[str]:
    if "unrepaired_corr" not in diagnostics:
        return []
    copula = vars(portfolio.model.copula)
    rows = table.index.get_indexer(list(portfolio.assets))
    before, after = diagnostics["unrepaired_corr"].values[np.ix_(rows, rows)], copula["corr"]
    i, j = np.unravel_index(np.argmax(np.abs(after - before)), after.shape)
    if i == j:
        return []
    sizes = portfolio.exposures * table["volatility"].to_numpy()[rows]
    old, new = sizes @ before @ sizes, sizes @ after @ sizes
    effect = "Before the change, this portfolio's variance was not positive: do not trust its risk."
    if old > 0:
        effect = f"It changes this portfolio's volatility by {np.sqrt(new / old) - 1:+.2%}."
    if copula.get("loadings") is not None:
        typical = np.sqrt(np.mean((after - before) ** 2) * len(rows) / (len(rows) - 1))
        count = diagnostics.attrs["settings"]["factors"]
        return [
            f"The correlations are approximated by {counted(count, 'factor')}, and that "
            f"error is not in the standard errors. They move by {typical:.3f} in root mean square, "
            f"and most for {portfolio.assets[i]} with {portfolio.assets[j]}, from "
            f"{before[i, j]:.3f} to {after[i, j]:.3f}. {effect}"
        ]
    return [
        "The correlation matrix was not positive definite (smallest eigenvalue "
        f"{diagnostics.attrs['smallest_eigenvalue']:.3g}), and was repaired with an "
        f"eigenvalue floor of {EIGENVALUE_FLOOR:g}. The largest change is {portfolio.assets[i]} "
        f"with {portfolio.assets[j]}, from {before[i, j]:.3f} to {after[i, j]:.3f}. {effect}"
    ]
