"""Fit one column of losses by maximum likelihood, and choose between families by AIC."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.margins import (
    Constant,
    Exponential,
    Gamma,
    GeneralisedPareto,
    Lognormal,
    Margin,
    Normal,
    Pareto,
    SkewT,
    StudentT,
)

#: The candidates of an automatic choice. `pareto` is left out, since `gpd` includes it.
AUTOMATIC = ("normal", "student_t", "skew_t", "exponential", "gamma", "lognormal", "gpd")
FEWEST_LOSSES = 20
TAIL_LEVEL = 0.99
_LARGEST_ATOM, _MOST_ZEROS = 0.2, 0.02
_REAL = ("normal", "student_t", "skew_t")


@dataclass(frozen=True)
class MarginFit:
    """The chosen margin, and how well it fits."""

    margin: Margin
    aics: dict[str, float]  # of every candidate that could be fitted
    observations: int
    tied: float = 0.0  # the share of losses that equal another
    log_likelihood: float = math.nan
    kolmogorov: float = math.nan  # the largest gap between the fitted and the observed law
    fitted_q99: float = math.nan
    observed_q99: float = math.nan
    tail_p_value: float = math.nan  # of the number of losses above the fitted quantile


def fit_margin(column: Floats, families: Sequence[str], *, checked: bool = False) -> MarginFit:
    """The best of these families. NaN marks a missing loss.

    A resample of a column that was `checked` for point masses is not refused for its own ties.
    """
    losses = np.sort(column[np.isfinite(column)])
    if len(losses) < FEWEST_LOSSES:
        raise InputError(
            f"it has {len(losses)} losses, and a fit needs at least {FEWEST_LOSSES}. Add rows."
        )
    values, counts = np.unique(losses, return_counts=True)
    if len(values) == 1:
        return MarginFit(Constant(float(values[0])), {}, len(losses), 1.0)
    if not checked:
        _refuse_atoms(values, counts)
    fits = {name: _FITTERS[name](losses) for name in families if _supports(name, losses[0])}
    if not fits:
        raise InputError(
            f"its least loss is {losses[0]:g}, which {' or '.join(families)} cannot give. Choose "
            "another margin, or correct the data."
        )
    likelihoods = {name: float(margin.log_density(losses).sum()) for name, margin in fits.items()}
    aics = {name: 2 * (len(fits[name].to_table()) - 1) - 2 * x for name, x in likelihoods.items()}
    best = min(aics, key=aics.__getitem__)
    margin, count = fits[best], len(losses)
    gaps = margin.cdf(losses) - np.arange(count) / count
    quantile = float(margin.quantile(np.array(TAIL_LEVEL)))
    above = int(np.count_nonzero(losses > quantile))
    sides = (
        special.bdtr(above, count, 1 - TAIL_LEVEL),
        special.bdtr(count - above, count, TAIL_LEVEL),
    )
    return MarginFit(
        margin,
        aics,
        count,
        tied=float(counts[counts > 1].sum() / count),
        log_likelihood=likelihoods[best],
        kolmogorov=float(max(gaps.max(), 1 / count - gaps.min())),
        fitted_q99=quantile,
        observed_q99=float(np.quantile(losses, TAIL_LEVEL)),
        tail_p_value=float(min(2 * min(sides), 1)),
    )


def _refuse_atoms(values: Floats, counts: np.ndarray) -> None:
    shares = counts / counts.sum()
    limits = np.where((values == 0) & (values[0] == 0), _MOST_ZEROS, _LARGEST_ATOM)
    for place in np.flatnonzero((shares > limits) & (counts > 1)):
        raise InputError(
            f"{shares[place]:.0%} of its values equal {values[place]:g}. That is a point mass, "
            "which no continuous margin can fit. Use the rows as they are, as `scenarios`, or "
            "leave the column out with `columns`."
        )


def _supports(family: str, least: float) -> bool:
    return family in _REAL or least > 0 or (least == 0 and family not in ("gamma", "lognormal"))


def _most_likely(
    losses: Floats,
    build: Callable[..., Margin],
    start: Sequence[float],
    bounds: Sequence[tuple[float, float]],
) -> Margin:
    from scipy.optimize import minimize  # slow to import

    def cost(point: Floats) -> float:
        return min(-float(build(*point).log_density(losses).mean()), 1e10)

    point, options = np.array(start), {"xatol": 1e-7, "fatol": 1e-12, "maxfev": 4000}
    for step in (0.3, 0.05):  # a second simplex recovers from one that collapsed
        simplex = point + step * np.vstack([np.zeros(len(point)), np.eye(len(point))])
        point = minimize(
            cost,
            point,
            method="Nelder-Mead",
            bounds=bounds,
            options=options | {"initial_simplex": simplex},
        ).x
    return build(*point)


def _t_type(losses: Floats, skewed: bool) -> Margin:
    first, median, third = np.quantile(losses, [0.25, 0.5, 0.75])

    def build(log_df: float, loc: float, log_scale: float, log_skew: float = 0.0) -> Margin:
        place = median + loc * (third - first), math.exp(log_scale) * (third - first)
        df = math.exp(log_df)
        return SkewT(df, math.exp(log_skew), *place) if skewed else StudentT(df, *place)

    bounds = [(math.log(0.3), math.log(500)), (-50, 50), (-8, 8), (-math.log(10), math.log(10))]
    return _most_likely(losses, build, [1.5, 0, -0.5, 0][: 3 + skewed], bounds[: 3 + skewed])


def _pareto_type(losses: Floats, lowest_shape: float) -> GeneralisedPareto:
    median = float(np.median(losses))

    def build(shape: float, log_scale: float) -> Margin:
        return GeneralisedPareto(shape, math.exp(log_scale) * median)

    margin = _most_likely(losses, build, [0.3, 0.2], [(lowest_shape, 10), (-20, 20)])
    assert isinstance(margin, GeneralisedPareto)
    return margin


def _pareto(losses: Floats) -> Margin:
    margin = _pareto_type(losses, 1e-3)
    return Pareto(1 / margin.shape, margin.scale / margin.shape)


def _gamma(losses: Floats) -> Margin:
    mean = float(losses.mean())
    start = min(max(2 * math.log(mean / losses.std()), -5), 19)
    return _most_likely(
        losses, lambda x: Gamma(math.exp(x), math.exp(x) / mean), [start], [(-6, 20)]
    )


_FITTERS: dict[str, Callable[[Floats], Margin]] = {
    "normal": lambda losses: Normal(float(losses.mean()), float(losses.std())),
    "student_t": lambda losses: _t_type(losses, skewed=False),
    "skew_t": lambda losses: _t_type(losses, skewed=True),
    "exponential": lambda losses: Exponential(1 / float(losses.mean())),
    "gamma": _gamma,
    "lognormal": lambda losses: Lognormal(
        float(np.log(losses).mean()), float(np.log(losses).std())
    ),
    "gpd": lambda losses: _pareto_type(losses, -0.5),  # below it, the likelihood is not regular
    "pareto": _pareto,
}
FAMILIES = tuple(_FITTERS)
