"""Each family of margin, fitted to claims by maximum likelihood."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.margins import (
    Exponential,
    Gamma,
    GeneralisedPareto,
    Lognormal,
    Margin,
    Normal,
    Pareto,
    SkewT,
    Spliced,
    StudentT,
)
from .claims import Claims

SPLICED, USUAL_TAIL = "spliced", 0.1
FEWEST_IN_TAIL = 20
_REAL = ("normal", "student_t", "skew_t", SPLICED)
_LOWEST_SHAPE = -0.5  # below it, the likelihood is not regular


class _Search(NamedTuple):
    """A search for a family's likeliest margin, over parameters of about the size 1."""

    build: Callable[..., Margin]
    start: Sequence[float]
    bounds: Sequence[tuple[float, float]]
    solved: bool = False  # whether the start is the answer, if no loss is censored


def supports(family: str, least: float) -> bool:
    """Whether the family can give a loss as low as `least`."""
    return family in _REAL or least > 0 or (least == 0 and family not in ("gamma", "lognormal"))


def fit_family(family: str, claims: Claims, tail: float) -> Margin:
    """The family's maximum-likelihood margin. `tail` is the share of a spliced margin's GPD."""
    if family == SPLICED:
        return _fit_spliced(claims, tail)
    search = _SEARCHES[family](claims.losses)
    if not claims.censored.any():
        search = _gamma_at_mean(claims.losses) if family == "gamma" else search
        if search.solved:
            return search.build(*search.start)
    return _most_likely(claims, search)


def parameter_count(margin: Margin) -> int:
    """The number of parameters for AIC. A spliced margin's threshold is chosen, not fitted."""
    table = margin.to_table()
    return len(table) - 1 + (len(table["body"]) - 3 if "body" in table else 0)


def _fit_spliced(claims: Claims, share: float) -> Margin:
    values, _, reached = claims.distribution
    threshold = float(values[min(np.searchsorted(reached, 1 - share - 1e-12), len(values) - 1)])
    beyond, body = claims.losses > threshold, claims.losses[claims.losses <= threshold]
    if (count := np.count_nonzero(beyond & ~claims.censored)) < FEWEST_IN_TAIL or not np.ptp(body):
        raise InputError(
            f"only {count} of its losses lie in the tail, above {threshold:g}, and a spliced "
            f"margin needs {FEWEST_IN_TAIL}. Raise `tail`, or choose another margin."
        )
    excess = fit_family("gpd", claims.part(beyond, threshold), share).to_table()
    terms = threshold, claims.share_above(threshold), excess["shape"], excess["scale"]

    def with_body(search: _Search) -> Margin:
        whole = search._replace(build=lambda *point: Spliced(search.build(*point), *terms))
        return _most_likely(claims.part(~beyond), whole)

    bodies = ("lognormal", "gamma") if body[0] > 0 else ("student_t",)
    found = [with_body(_SEARCHES[name](body)) for name in bodies]
    return max(found, key=lambda margin: claims.log_likelihoods(margin).sum())


def _most_likely(claims: Claims, search: _Search) -> Margin:
    from scipy.optimize import minimize  # slow to import

    def cost(point: Floats) -> float:
        try:
            return min(-float(claims.log_likelihoods(search.build(*point)).mean()), 1e10)
        except InputError:  # a body that lies wholly above its threshold
            return 1e10

    point = np.array(search.start)
    options: dict[str, Any] = {"xatol": 1e-7, "fatol": 1e-12, "maxfev": 4000}
    for step in (0.3, 0.05):  # a second simplex recovers from one that collapsed
        simplex = point + step * np.vstack([np.zeros(len(point)), np.eye(len(point))])
        options["initial_simplex"] = simplex
        point = minimize(cost, point, method="Nelder-Mead", bounds=search.bounds, options=options).x
    return search.build(*point)


def _location_scale(family: Callable[[float, float], Margin], values: Floats) -> _Search:
    mean, deviation = float(values.mean()), float(values.std())

    def build(shift: float, log_scale: float) -> Margin:
        return family(mean + shift * deviation, math.exp(log_scale) * deviation)

    return _Search(build, [0.0, 0.0], [(-20, 20), (-3, 3)], solved=True)


def _t_type(losses: Floats, skewed: bool) -> _Search:
    first, median, third = np.quantile(losses, [0.25, 0.5, 0.75])

    def build(log_df: float, loc: float, log_scale: float, log_skew: float = 0.0) -> Margin:
        place = median + loc * (third - first), math.exp(log_scale) * (third - first)
        df = math.exp(log_df)
        return SkewT(df, math.exp(log_skew), *place) if skewed else StudentT(df, *place)

    bounds = [(math.log(0.3), math.log(500)), (-50, 50), (-8, 8), (-math.log(10), math.log(10))]
    count = 4 if skewed else 3
    return _Search(build, [1.5, 0, -0.5, 0][:count], bounds[:count])


def _pareto_type(losses: Floats, lomax: bool) -> _Search:
    median = float(np.median(losses))

    def build(shape: float, log_scale: float) -> Margin:
        scale = math.exp(log_scale) * median
        return Pareto(1 / shape, scale / shape) if lomax else GeneralisedPareto(shape, scale)

    return _Search(build, [0.3, 0.2], [(1e-3 if lomax else _LOWEST_SHAPE, 10), (-20, 20)])


def _exponential(losses: Floats) -> _Search:
    rate = 1 / float(losses.mean())
    return _Search(lambda x: Exponential(rate * math.exp(x)), [0.0], [(-10, 10)], solved=True)


def _gamma(losses: Floats) -> _Search:
    mean = float(losses.mean())
    start = min(max(2 * math.log(mean / losses.std()), -5), 19)

    def build(log_shape: float, log_rate: float) -> Margin:
        return Gamma(math.exp(log_shape), math.exp(log_shape + log_rate) / mean)

    return _Search(build, [start, 0.0], [(-6, 20), (-8, 8)])


def _gamma_at_mean(losses: Floats) -> _Search:
    """The search over a gamma's shape alone: without censoring, its mean is the losses' own."""
    build, start, bounds, _ = _gamma(losses)
    return _Search(lambda log_shape: build(log_shape, 0.0), start[:1], bounds[:1])


_SEARCHES: dict[str, Callable[[Floats], _Search]] = {
    "normal": lambda losses: _location_scale(Normal, losses),
    "student_t": lambda losses: _t_type(losses, skewed=False),
    "skew_t": lambda losses: _t_type(losses, skewed=True),
    "exponential": _exponential,
    "gamma": _gamma,
    "lognormal": lambda losses: _location_scale(Lognormal, np.log(losses)),
    "gpd": lambda losses: _pareto_type(losses, lomax=False),
    "pareto": lambda losses: _pareto_type(losses, lomax=True),
}
FAMILIES = (*_SEARCHES, SPLICED)
