"""A synthetic price history with sectors, so that riskalloc can be tried without data."""

import numpy as np
import pandas as pd
from scipy import special

_SECTORS = (
    "Communications",
    "Consumer",
    "Energy",
    "Financials",
    "Health",
    "Industrials",
    "Materials",
    "Property",
    "Technology",
    "Utilities",
)
_COPULA_DF = 8


def demo_portfolio(
    assets: int = 500, days: int = 1250, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make synthetic prices and holdings, to try riskalloc without data.

    Returns follow GARCH(1,1) with t innovations, joined by a t copula with a market factor and one
    factor for each sector. No real asset is behind any of them.

    Parameters
    ----------
    assets : int
        How many.
    days : int
        The number of daily returns. There is one more row of prices.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    prices, holdings : pandas.DataFrame
        The holdings are worth about 100 million, and have the columns `exposure` and `sector`.

    Examples
    --------
    >>> prices, holdings = demo_portfolio(assets=3, days=250)
    >>> prices.shape, list(holdings)
    ((251, 3), ['exposure', 'sector'])
    """
    rng = np.random.default_rng(seed)
    sectors = np.arange(assets) % len(_SECTORS)
    market, sector = rng.uniform(0.4, 0.7, assets), rng.uniform(0.25, 0.5, assets)
    normals = (
        market * rng.standard_normal((days, 1))
        + sector * rng.standard_normal((days, len(_SECTORS)))[:, sectors]
        + np.sqrt(1 - market**2 - sector**2) * rng.standard_normal((days, assets))
    )
    latent = normals / np.sqrt(rng.chisquare(_COPULA_DF, (days, 1)) / _COPULA_DF)
    df = rng.uniform(4, 8, assets)
    shocks = special.stdtrit(df, special.stdtr(_COPULA_DF, latent)) * np.sqrt((df - 2) / df)

    alpha, persistence = rng.uniform(0.04, 0.1, assets), rng.uniform(0.94, 0.985, assets)
    usual = (rng.uniform(0.011, 0.02, len(_SECTORS))[sectors] * rng.lognormal(0, 0.2, assets)) ** 2
    variance, returns = usual, np.zeros((days + 1, assets))
    for day, shock in enumerate(shocks, start=1):
        returns[day] = 0.0003 + np.sqrt(variance) * shock
        variance = (1 - persistence) * usual + (alpha * shock**2 + persistence - alpha) * variance

    names = pd.Index([f"SYN{number + 1:03d}" for number in range(assets)], name="asset")
    dates = pd.bdate_range("2020-01-01", periods=days + 1, name="date")
    prices = pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), index=dates, columns=names)
    sizes = rng.lognormal(0, 0.8, assets)
    exposures = (1e8 * sizes / sizes.sum()).round(-3)
    return prices, pd.DataFrame(
        {"exposure": exposures, "sector": np.array(_SECTORS)[sectors]}, names
    )
