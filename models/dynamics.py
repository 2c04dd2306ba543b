"""Losses over several periods: how volatility moves, and how the periods' losses combine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .arrays import Floats, Integers
from .errors import InputError, blamed_on, suggestion
from .families import checked_number


@dataclass(frozen=True)
class Volatility:
    """GJR-GARCH(1,1) (Glosten, Jagannathan and Runkle 1993), and its present variance.

    After a shock e to the return, the variance v becomes ω + (α + γ × [e < 0]) e² + βv. The margin
    is the loss at this `variance`. At another, it is stretched about its mean.
    """

    variance: float
    omega: float
    alpha: float
    beta: float
    gamma: float = 0.0

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            value = checked_number(name, getattr(self, name), positive=name == "variance")
            object.__setattr__(self, name, value)
        if min(self.omega, self.alpha, self.beta, self.alpha + self.gamma) < -1e-12:
            raise InputError("omega, alpha, beta and alpha + gamma must not be negative.")
        if self.alpha + self.gamma / 2 + self.beta > 1 + 1e-9:
            raise InputError("alpha + gamma/2 + beta is above 1, so the variance would explode.")

    @staticmethod
    def of(stated: Any) -> "Volatility":
        """The recursion that a job's table states."""
        if isinstance(stated, Volatility):
            return stated
        if not isinstance(stated, Mapping) or not stated.keys() >= set(PARAMETERS[:4]):
            raise InputError("it must be a table of variance, omega, alpha and beta.")
        for key in stated.keys() - set(PARAMETERS):
            raise InputError(f"unknown key {key!r}. {suggestion(str(key), PARAMETERS)}")
        return Volatility(**stated)


PARAMETERS = tuple(field.name for field in fields(Volatility))


@dataclass(frozen=True, eq=False)
class FactorVolatility:
    """The variances of independent common factors, and one for the assets' specific parts.

    `loadings` are the correlations of the copula's normals with the factors, by asset, and `skew`
    those of its hidden normal. In the factors' recursions and the assets' own, a squared shock e²
    at variance v counts as (c + 1) e²/(c − 2 + e²/v), where c is `news_df`.
    """

    loadings: Floats
    skew: Floats
    factors: tuple[Volatility, ...]
    specific: Volatility
    news_df: float

    def select(self, positions: Integers) -> "FactorVolatility":
        """A copy that keeps only the loadings of the assets at `positions`."""
        return replace(self, loadings=self.loadings[positions])

    def to_table(self, assets: Sequence[str]) -> dict[str, Any]:
        """The table `factor_garch`, as a job states it."""
        return {
            "loadings": dict(zip(assets, self.loadings.tolist(), strict=True)),
            "skew": self.skew.tolist(),
            "factors": [dict(vars(factor)) for factor in self.factors],
            "specific": dict(vars(self.specific)),
            "news_df": self.news_df,
        }

    @staticmethod
    def of(stated: Any, assets: Sequence[str]) -> "FactorVolatility":
        """The factors that a job's table `factor_garch` states."""
        keys = [field.name for field in fields(FactorVolatility)]
        if not isinstance(stated, Mapping) or stated.keys() != set(keys):
            raise InputError(f"it must be a table of {', '.join(keys)}, as `fit --json` prints.")
        try:
            skew = np.array(stated["skew"], float).reshape(len(stated["factors"]))
            loadings = np.array([stated["loadings"][asset] for asset in assets], float)
            loadings = loadings.reshape(len(assets), len(skew))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                "skew, and loadings under each asset, must have a number for each of factors."
            ) from None
        with blamed_on("factors"):
            factors = tuple(map(Volatility.of, stated["factors"]))
        with blamed_on("specific"):
            specific = Volatility.of(stated["specific"])
        if (news_df := checked_number("news_df", stated["news_df"])) <= 2:
            raise InputError(f"news_df must be above 2, not {news_df:g}.")
        return FactorVolatility(loadings, skew, factors, specific, news_df)


@dataclass(frozen=True)
class Horizon:
    """A number of periods, whose losses are summed, or with a `bound` on returns compounded.

    An asset that is `held` for the whole path, as under an option, is compounded with no `bound`.
    """

    periods: int = 1
    bound: float | None = None

    def mean(self, means: Floats, *, held: bool = False) -> Floats:
        """The horizon's loss per unit of exposure, if every period's loss is `means`."""
        if self.bound is None and not held:
            return self.periods * means
        bounded = means.clip(-self.bound, self.bound) if self.bound else np.minimum(means, 1)
        return 1 - (1 - bounded) ** self.periods

    def rules(self, held: np.ndarray, moving: np.ndarray) -> Floats:
        """By asset: the least and the greatest loss of a period, and 1 if it is compounded.

        A price that is held cannot fall below 0. Where its volatility is `moving`, it may at most
        double in a period, since such a product of returns would otherwise have no mean.
        """
        if self.bound is not None:
            return np.array([[-self.bound], [self.bound], [1.0]]).repeat(len(held), axis=1)
        return np.array([np.where(held & moving, -1, -np.inf), np.where(held, 1, np.inf), held])


ONE_PERIOD = Horizon()
