"""Tests of a series of VaR and ES forecasts against the losses that followed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ..models.arrays import Floats

_BASEL_PERIODS = 250
_SIMULATIONS, _RESAMPLES = 20_000, 4999
FEWEST_EXCEEDANCES = 8  # for a test of contributions
SLICES = 100  # of each forecast's tail


def coverage_tests(exceeded: np.ndarray, tail: float) -> dict[str, Any]:
    """Kupiec's (1995) test of the rate, and Christoffersen's (1998) of runs, and of both."""
    count, hits = len(exceeded), int(exceeded.sum())
    stated = special.xlogy(hits, tail) + special.xlog1py(count - hits, -tail)
    rate = 2 * (_log_likelihood(np.array([count - hits, hits])) - stated)
    moves = np.bincount(2 * exceeded[:-1] + exceeded[1:], minlength=4).reshape(2, 2)
    markov = _log_likelihood(moves[0]) + _log_likelihood(moves[1])
    runs = 2 * (markov - _log_likelihood(moves.sum(axis=0)))
    return {
        "kupiec": _chi_squared(rate, 1),
        "independence": _chi_squared(runs, 1),
        "christoffersen": _chi_squared(rate + runs, 2),
    }


def traffic_lights(exceeded: np.ndarray, tail: float) -> dict[str, Any]:
    """The Basel Committee's (1996) zone for all the forecasts, and for its windows of 250."""
    span = min(_BASEL_PERIODS, len(exceeded))
    counts = np.convolve(exceeded.astype(int), np.ones(span, int), "valid")
    windows = {"latest_250": int(counts[-1]), "worst_250": int(counts.max())}
    return {"traffic_light": zone(int(exceeded.sum()), len(exceeded), tail)} | {
        name: {"exceedances": hits, "traffic_light": zone(hits, span, tail)}
        for name, hits in windows.items()
    }


def zone(hits: int, count: int, tail: float) -> str:
    """The Basel zone. Yellow starts at a 95% chance of no more `hits`, and red at 99.99%."""
    # None at all can never count against it.
    chance = special.bdtr(hits, count, tail) if hits else 0
    return "green" if chance < 0.95 else "yellow" if chance < 0.9999 else "red"


def acerbi_szekely(
    losses: Floats, var: Floats, es: Floats, tails: Floats, tail: float, rng: np.random.Generator
) -> dict[str, float | None]:
    """Z₂ of Acerbi and Székely (2014), which is below 0 where ES is too low.

    Its p-value is simulated from the forecasts. Each row of `tails` holds equally likely losses
    beyond that period's VaR.
    """
    if not (len(es) and (es > 0).all()):
        return {"statistic": None, "p_value": None}
    found = np.sum(losses * (losses > var) / es)
    simulated = np.zeros(_SIMULATIONS)
    for ratios in tails / es[:, None]:
        hit = np.flatnonzero(rng.random(_SIMULATIONS) < tail)
        simulated[hit] += rng.choice(ratios, len(hit))
    return {
        "statistic": float(1 - found / (len(losses) * tail)),
        "p_value": (1 + int(np.sum(simulated >= found))) / (1 + _SIMULATIONS),
    }


def contribution_tests(errors: Floats, rng: np.random.Generator) -> list[dict[str, float | None]]:
    """Test whether each column's mean is 0, by a two-sided bootstrap of the t statistic.

    A row is a period beyond VaR, and holds each group's loss less its contribution to ES, over ES
    (Koike, Chen and Lin 2024). So few and so skewed, they do not follow Student's law.
    """
    count = len(errors)
    if count < FEWEST_EXCEEDANCES:
        return [{"mean": None, "statistic": None, "p_value": None} for _ in errors.T]
    means, centred = errors.mean(axis=0), errors - errors.mean(axis=0)
    weights = rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES) / count
    drawn = weights @ centred

    def t_statistics(means: Floats, variances: Floats) -> Floats:
        return means * np.sqrt((count - 1) / np.maximum(variances, 1e-18))

    found = t_statistics(means, centred.var(axis=0))
    beyond = np.abs(t_statistics(drawn, weights @ centred**2 - drawn**2)) >= np.abs(found)
    varies = np.abs(errors).max(axis=0) > 1e-9
    p_values = np.where(varies, (1 + beyond.sum(axis=0)) / (1 + _RESAMPLES), 1)
    return [
        {"mean": mean, "statistic": statistic, "p_value": p_value}
        for mean, statistic, p_value in np.column_stack([means, found, p_values]).tolist()
    ]


def verdict(tests: Mapping[str, Any]) -> str:
    """The worse of the traffic light and the test of ES, whose zones start at 5% and 0.01% too."""
    p_value = tests.get("acerbi_szekely", {}).get("p_value") or 1.0
    own = "red" if p_value <= 1e-4 else "yellow" if p_value <= 0.05 else "green"
    return max(tests["traffic_light"], own, key=("green", "yellow", "red").index)


def tail_slices(totals: Floats, weights: Floats) -> Floats:
    """The means of `SLICES` equally likely slices of a weighted sample."""
    order = np.argsort(totals)
    mass, sums = (
        np.r_[0, np.cumsum(x[order])] / weights.sum() for x in (weights, weights * totals)
    )
    return np.diff(np.interp(np.linspace(0, 1, SLICES + 1), mass, sums)) * SLICES


def _log_likelihood(counts: np.ndarray) -> float:
    """The log-likelihood of counts under their own frequencies."""
    return float(special.xlogy(counts, counts / max(counts.sum(), 1)).sum())


def _chi_squared(statistic: float, df: int) -> dict[str, float]:
    statistic = max(float(statistic), 0.0)
    return {"statistic": statistic, "p_value": float(special.chdtrc(df, statistic))}
