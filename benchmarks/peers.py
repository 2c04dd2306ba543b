"""Error against time beside other libraries, on a multivariate t whose answers are exact."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats

from riskalloc.models import Model, StudentT, TCopula
from riskalloc.pipeline import allocate

from .harness import Finding, Panel

LEVEL, DF, SCALE = 0.99, 5, 0.01
_ROWS = {50: 100_000, 500: 20_000}
_SEEDS = 3

Estimator = Callable[[np.ndarray, str, int], np.ndarray | None]


def peers(_: Panel) -> Iterator[Finding | str]:
    """Each library's time includes its draws. Ours is `line`, since `exact` would have no error."""
    rows = []
    for size in _ROWS:
        loadings = np.linspace(0.3, 0.8, size)
        corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        for measure in ("var", "es"):
            found = {name: _trial(way, corr, measure) for name, way in _LIBRARIES.items()}
            costs = {name: pair[0] ** 2 * pair[1] for name, pair in found.items() if pair}
            ours, best = costs.pop("riskalloc"), min(costs, key=costs.__getitem__)
            yield Finding(
                f"{measure} 99%, {size} assets, over the best peer", costs[best] / ours, None, best
            )
            cells = (
                f"{pair[0]:.3%} in {pair[1]:.2g} s" if pair else "–" for pair in found.values()
            )
            rows.append(f"| {size} | {measure} | {' | '.join(cells)} |")
    heading = f"| assets | measure | {' | '.join(_LIBRARIES)} |\n" + "| --- " * 6 + "|"
    yield "\n".join(
        ["", "Relative error of the contributions, and CPU time:", "", heading, *rows, ""]
    )


def _trial(estimator: Estimator, corr: np.ndarray, measure: str) -> tuple[float, float] | None:
    weights, quantile = np.full(len(corr), 1 / len(corr)), stats.t.ppf(LEVEL, DF)
    shortfall = stats.t.pdf(quantile, DF) * (DF + quantile**2) / (DF - 1) / (1 - LEVEL)
    betas = weights * (corr @ weights) / np.sqrt(weights @ corr @ weights)
    truth, squares, seconds = SCALE * betas * (quantile if measure == "var" else shortfall), [], []
    for seed in range(_SEEDS):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            found = estimator(corr, measure, seed)
        if found is None:
            return None
        seconds.append(time.process_time() - start)
        squares.append(np.sum((np.ravel(found) - truth) ** 2) / (truth @ truth))
    return statistics.fmean(squares) ** 0.5, statistics.median(seconds)  # the first has imports


def _returns(corr: np.ndarray, seed: int) -> pd.DataFrame:
    rng, count = np.random.default_rng(seed), _ROWS[len(corr)]
    normals = rng.standard_normal((count, len(corr))) @ np.linalg.cholesky(corr).T
    return pd.DataFrame(SCALE * normals / np.sqrt(rng.chisquare(DF, (count, 1)) / DF)).rename(
        columns=str
    )


def _riskalloc(corr: np.ndarray, measure: str, seed: int) -> np.ndarray:
    model = Model({str(k): StudentT(DF, 0, SCALE) for k in range(len(corr))}, TCopula(corr, DF))
    held = dict.fromkeys(model.assets, 1 / len(corr))
    asked = {"measure": measure, "level": LEVEL, "draws": _ROWS[len(corr)], "seed": seed}
    return allocate(model, held, method="line", workers=1, **asked).contribution


def _riskfolio(corr: np.ndarray, measure: str, seed: int) -> np.ndarray:
    import riskfolio

    returns = _returns(corr, seed)
    weights = pd.DataFrame({"weights": 1 / len(corr)}, returns.columns)
    name = {"var": "VaR", "es": "CVaR"}[measure]
    return riskfolio.Risk_Contribution(weights, returns, cov=corr, rm=name, alpha=1 - LEVEL)


def _skfolio(corr: np.ndarray, measure: str, seed: int) -> np.ndarray:
    from skfolio import ExtraRiskMeasure, Portfolio, RiskMeasure

    weights = np.full(len(corr), 1 / len(corr))
    portfolio = Portfolio(_returns(corr, seed), weights, cvar_beta=LEVEL, value_at_risk_beta=LEVEL)
    name = {"var": ExtraRiskMeasure.VALUE_AT_RISK, "es": RiskMeasure.CVAR}[measure]
    return np.asarray(portfolio.contribution(name))


def _rcopula(corr: np.ndarray, measure: str, seed: int) -> np.ndarray | None:
    """It has contributions for ES only."""
    import rcopula
    from rcopula.risk import risk_contributions

    if measure == "var":
        return None
    copula = rcopula.StudentCopula(rcopula.P2p(corr), dim=len(corr), dispstr="un", df=DF)
    margin = stats.t(DF, scale=SCALE)
    return risk_contributions(copula, margin, alpha=LEVEL, n=_ROWS[len(corr)], random_state=seed)


_LIBRARIES: dict[str, Estimator] = {
    "riskalloc": _riskalloc,
    "Riskfolio-Lib": _riskfolio,
    "skfolio": _skfolio,
    "rcopula": _rcopula,
}
