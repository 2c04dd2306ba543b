"""Rival forecasts of a book's VaR and ES, and the score that ranks them beside the model's.

Forecasts are arrays whose last axis is VaR and then ES.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ..models.arrays import Floats
from ..models.measures.risk import RiskMeasure
from ..models.measures.standalone import risk_of
from .fit.filtering import variances_after
from .fit.margins import fit_block

RIVALS = ("fhs", "riskmetrics", "book_gjr")
_DECAY = 0.94
_FEWEST_FOR_GARCH = 100


def empirical_var_es(totals: Floats, tail: float) -> Floats:
    """The empirical VaR and ES of equally likely losses, which lie along the last axis."""
    descending, count = -np.sort(-totals, axis=-1), round(tail * totals.shape[-1], 9)
    shares = np.clip(count - np.arange(totals.shape[-1]), 0, 1) / count
    return np.stack([descending[..., math.floor(count)], descending @ shares], axis=-1)


def riskmetrics(losses: Floats, tail: float) -> Floats:
    """RiskMetrics' VaR and ES for the period after these losses: normal, with decay 0.94."""
    weights = _DECAY ** np.arange(losses.shape[-1])[::-1]
    quantile = -special.ndtri(tail)
    standard = quantile, math.exp(-(quantile**2) / 2) / math.sqrt(2 * math.pi) / tail
    return np.multiply.outer(np.sqrt(losses**2 @ weights / weights.sum()), standard)


def book_gjr(losses: Floats, fitted: int, levels: list[float]) -> Floats:
    """VaR and ES by skew-t GJR-GARCH, fitted to the first `fitted` periods of each row.

    The forecasts are by row, level and period, from the one after the fit's.
    """
    fits, _ = fit_block(-losses[:, :fitted], "skew_t", _FEWEST_FOR_GARCH, 0.0, fitted, True)
    volatilities, found = np.sqrt(variances_after(fits, -losses[:, fitted:])), []
    for fit, path in zip(fits, volatilities, strict=True):
        risks = [
            [risk_of(fit.margin, 1.0, RiskMeasure.of(name, level)) for name in ("var", "es")]
            for level in levels
        ]
        stretches = path / (fit.volatility or 1)
        found.append((np.array(risks) + fit.mu)[:, None] * stretches[:, None] - fit.mu)
    return np.array(found)


def fz0(losses: Floats, forecasts: Floats, tail: float) -> Floats:
    """The score of Patton, Ziegel and Chen (2019), whose mean is least for the true VaR and ES."""
    var, es = forecasts[..., 0], forecasts[..., 1]
    return np.maximum(losses - var, 0) / (tail * es) + var / es + np.log(es) - 1


def diebold_mariano(differences: Floats) -> dict[str, float]:
    """Diebold and Mariano's (1995) two-sided test of mean 0, with Newey and West's variance."""
    count, centred = len(differences), differences - differences.mean()
    lags = min(math.floor(4 * (count / 100) ** (2 / 9)), count - 1)
    variance = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)
    )
    if count < 2 or variance < 1e-18 * count:
        return {"statistic": 0.0, "p_value": 1.0}
    statistic = float(differences.sum() / math.sqrt(variance))
    return {"statistic": statistic, "p_value": float(2 * special.stdtr(count - 1, -abs(statistic)))}


def league(losses: Floats, entries: Mapping[str, Floats], tail: float) -> dict[str, Any]:
    """Each entry's exceedances and score, and each rival's test against the entry `model`.

    Only periods in which every ES is above 0 can be scored. With none, the league is empty.
    """
    scored = np.all([own[:, 1] > 0 for own in entries.values()], axis=0)
    if not scored.any():
        return {}
    scores = {name: 100 * fz0(losses[scored], own[scored], tail) for name, own in entries.items()}
    table = {}
    for name, own in scores.items():
        table[name] = {
            "score": float(own.mean()),
            "exceedances": int(np.sum(losses > entries[name][:, 0])),
        }
        if name != "model":
            differences = own - scores["model"]
            table[name] |= {"difference": float(differences.mean()), **diebold_mariano(differences)}
    return table
