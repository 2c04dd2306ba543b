"""The same work as a competent user would write it with NumPy, SciPy and arch."""

import warnings

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import special, stats

from riskalloc.models import Model


class ScipyDraws:
    """Vectorised draws from a t copula with skew-t margins, on SciPy's raw ufuncs."""

    def __init__(self, model: Model) -> None:
        tables = [{"skew": 1.0} | margin.to_table() for margin in model.margins.values()]
        self.df, self.skew, self.loc, self.scale = (
            np.array([table[key] for table in tables]) for key in ("df", "skew", "loc", "scale")
        )
        copula = model.copula.to_table()
        self.copula_df, self.factor = copula["df"], np.linalg.cholesky(copula["corr"])
        self.rng = np.random.default_rng(0)

    def draw(self, count: int) -> np.ndarray:
        normals = self.rng.standard_normal((count, len(self.df))) @ self.factor.T
        mixing = self.rng.chisquare(self.copula_df, (count, 1)) / self.copula_df
        uniforms = special.stdtr(self.copula_df, normals / np.sqrt(mixing))
        mass = 1 / (1 + self.skew**2)
        below = uniforms < mass
        tails = np.where(below, uniforms / mass, (1 - uniforms) / (1 - mass))
        stretch = np.where(below, 1 / self.skew, -self.skew)
        return self.loc + self.scale * stretch * special.stdtrit(self.df, tails / 2)


def option_losses(
    options: pd.DataFrame,
    losses: np.ndarray,
    falls: np.ndarray | float = 0,
    period: float = 1 / 252,
) -> np.ndarray:
    """Full revaluation with no interest, from each option's losses of its asset and volatility."""
    strike, volatility, price, expiry, quantity = (
        options[key].to_numpy() for key in ("strike", "volatility", "price", "expiry", "quantity")
    )
    side = np.where(options["kind"] == "call", 1, -1)

    def worth(prices: np.ndarray, years: np.ndarray, growth: np.ndarray | float = 1) -> np.ndarray:
        deviation = volatility * growth * np.sqrt(years)
        upper = np.log(prices / strike) / deviation + deviation / 2
        return side * (
            prices * special.ndtr(side * upper) - strike * special.ndtr(side * (upper - deviation))
        )

    return quantity * (
        worth(price, expiry)
        - worth(
            price * np.maximum(1 - losses, 1e-300), expiry - period, np.maximum(1 - falls, 1e-9)
        )
    )


def bond_losses(
    bonds: pd.DataFrame, tenors: list[int], rates: list[float], falls: np.ndarray
) -> np.ndarray:
    """Full revaluation of half-yearly bonds on a zero curve, with all their flows in one array."""
    times = [np.arange(maturity, 0, -0.5) for maturity in bonds["maturity"]]
    owners, times = np.repeat(np.arange(len(bonds)), list(map(len, times))), np.concatenate(times)
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    amounts = bonds["coupon"].to_numpy()[owners] / 2 + np.isin(np.arange(len(owners)), starts)

    def worth(levels: np.ndarray, years: np.ndarray) -> np.ndarray:
        weights = np.array([np.interp(years, tenors, unit) for unit in np.eye(len(tenors))])
        return np.add.reduceat(amounts * np.exp(levels @ (weights * years / -100)), starts, -1)

    later = worth(np.array(rates) - falls, np.maximum(times - 1 / 252, 0))
    return bonds["face"].to_numpy() * (worth(np.array(rates), times) - later)


def window_variance(losses: np.ndarray, draws: int, level: float, width: float) -> np.ndarray:
    """Draws × the variance of each mean over the window of ranks level ± width.

    `losses` are the positions' losses in at least the top rows of `draws` plain draws. The last
    term is the error of the window's place, which moves the mean along its regression on S.
    """
    totals = losses.sum(axis=1)
    ranks = np.round((1 - level + np.array([-width, width])) * draws).astype(int)
    rows = np.argsort(-totals)[ranks[0] : ranks[1]]
    window, totals = losses[rows], totals[rows]
    slopes = (totals - totals.mean()) @ window / (len(rows) * totals.var())
    residuals = window - np.outer(totals, slopes)
    density = 2 * width / np.ptp(totals)
    return residuals.var(axis=0) / (2 * width) + slopes**2 * level * (1 - level) / density**2


def arch_fits(returns: np.ndarray, dist: str) -> None:
    """In percent, which arch needs in order to converge."""
    with warnings.catch_warnings(action="ignore"):
        for series in returns:
            arch_model(100 * series, dist=dist).fit(disp="off", show_warning=False)


def scipy_taus(series: np.ndarray) -> None:
    """Tau for each series with the next one."""
    for first, second in zip(series, np.roll(series, 1, axis=0), strict=True):
        stats.kendalltau(first, second)
