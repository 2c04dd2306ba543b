"""ES budgets and the least ES beside skfolio, where the answers are those of the variance."""

import json
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from riskalloc.data import demo_portfolio
from riskalloc.models import Model, StudentT, TCopula
from riskalloc.pipeline import optimise

from .harness import Finding, Panel

_LEVEL, _DF, _SCENARIOS, _SEEDS = 0.975, 5, 10_000, 3


def _exact(covariance: np.ndarray, objective: str) -> np.ndarray:
    root, size = linalg.cholesky(covariance / covariance.max()), len(covariance)
    if objective == "least":
        weights = optimize.nnls(root, linalg.solve_triangular(root, np.ones(size), "T"))[0]
    else:
        weights = np.ones(size)
        for _ in range(200):  # each weight in turn solves its own quadratic equation
            for k, row in enumerate(covariance):
                rest = row @ weights - row[k] * weights[k]
                weights[k] = (np.sqrt(rest**2 + 4 * row[k]) - rest) / (2 * row[k])
    return weights / weights.sum()


def _ours(covariance: np.ndarray, objective: str, seed: int) -> np.ndarray:
    """The margins' degrees of freedom are a millionth off, so that no closed form applies."""
    scales = np.sqrt(np.diag(covariance))
    margins = {str(k): StudentT(_DF + 1e-6, 0, x) for k, x in enumerate(scales.tolist())}
    model = Model(margins, TCopula(covariance / np.outer(scales, scales), _DF))
    job: dict[str, Any] = {"model": model, "allocate": {"a": {"measure": "es", "level": _LEVEL}}}
    found = optimise(job | {"seed": seed, "optimise": {"objective": objective}}, workers=1)
    assert found.diagnostics["draws"]
    return found.exposure / found.exposure.sum()


def _returns(covariance: np.ndarray, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((_SCENARIOS, len(covariance))) @ linalg.cholesky(covariance)
    return normals / np.sqrt(rng.chisquare(_DF, (_SCENARIOS, 1)) / _DF)


def _ours_on_scenarios(covariance: np.ndarray, objective: str, seed: int) -> np.ndarray:
    losses = pd.DataFrame(-_returns(covariance, seed)).add_prefix("asset ")
    job = {"data": {"scenarios": losses}, "allocate": {"a": {"measure": "es", "level": _LEVEL}}}
    found = optimise(job | {"optimise": {"objective": objective}}, workers=1).exposure
    return found / found.sum()


def _skfolio(covariance: np.ndarray, objective: str, seed: int) -> np.ndarray:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, RiskBudgeting

    solver = MeanRisk if objective == "least" else RiskBudgeting
    fitted = solver(risk_measure=RiskMeasure.CVAR, cvar_beta=_LEVEL).fit(_returns(covariance, seed))
    return fitted.weights_


def _trial(
    way: Any, covariance: np.ndarray, objective: str, seeds: int
) -> tuple[np.ndarray, float]:
    """The weights for each seed, and the median CPU time."""
    found, seconds = [], []
    for seed in range(seeds):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            found.append(way(covariance, objective, seed))
        seconds.append(time.process_time() - start)
    return np.array(found), float(np.median(seconds))


def _distance(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - wanted) ** 2) / np.mean(wanted**2)))


def beside_skfolio(panel: Panel) -> Iterator[Finding]:
    """A multivariate t with the panel's covariance. Ours is a whole call, with its fresh check."""
    covariance = np.cov(panel.returns) * (_DF - 2) / _DF
    for objective, title in (("budget", "equal ES budgets"), ("least", "long-only least ES")):
        ours, seconds = _trial(_ours, covariance, objective, _SEEDS)
        same, own_seconds = _trial(_ours_on_scenarios, covariance, objective, 1)
        peer, longer = _trial(_skfolio, covariance, objective, 1)
        error, theirs = (_distance(x, _exact(covariance, objective)) for x in (ours, peer))
        name = f"{title}, {len(covariance)} assets"
        yield Finding(
            f"{name}: time", longer / seconds, 20, f"{seconds:.1f} s against {longer:.0f} s"
        )
        yield Finding(f"{name}: error", theirs / error, 10, f"{error:.2%} against {theirs:.1%}")
        detail = f"{own_seconds:.1f} s, and the weights differ by {_distance(same, peer):.3%}"
        yield Finding(f"{name}: time on the same scenarios", longer / own_seconds, None, detail)


def many_assets(panel: Panel) -> Iterator[Finding]:
    """The command on 5,000 synthetic assets, with the dynamic model and no refits."""
    prices: pd.DataFrame = demo_portfolio(5000, 1000)[0]
    prices.to_parquet(panel.folder / "many.parquet")
    asked = {"a": {"measure": "es", "level": _LEVEL, "refits": 0}}
    for objective in ("budget", "least"):
        job = {"data": {"prices": "many.parquet"}, "allocate": asked}
        (path := panel.folder / "many.json").write_text(
            json.dumps(job | {"optimise": {"objective": objective}})
        )
        seconds, peak = panel.command("optimise", path)
        detail = f"{peak:,.0f} MB, in {seconds:.0f} s"
        yield Finding(
            f"{objective}, 5,000 assets: memory over 8 GB", peak / 8192, 1, detail, at_most=True
        )
