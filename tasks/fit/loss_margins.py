"""Fit one column of losses: any mass at zero, and the family that AIC prefers for the rest."""

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.margins import Constant, Margin, ZeroInflated
from . import loss_families
from .claims import Claims
from .loss_families import SPLICED, USUAL_TAIL, supports

#: The candidates of an automatic choice. `pareto` is left out, since `gpd` includes it.
AUTOMATIC = ("normal", "student_t", "skew_t", "exponential", "gamma", "lognormal", "gpd")
FEWEST_LOSSES = 20
TAIL_LEVEL = 0.99
TAIL_LEVELS = np.array([0.5, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])  # of the diagnostics
_LARGEST_ATOM, _MOST_ZEROS = 0.2, 0.02


@dataclass(frozen=True)
class MarginFit:
    """The chosen margin, and how well it fits."""

    margin: Margin
    aics: dict[str, float]  # of every candidate that could be fitted
    observations: int
    tied: float = 0.0  # the share of losses that equal another, but for zeros and censored ones
    log_likelihood: float = math.nan
    kolmogorov: float = math.nan  # the largest gap between the fitted and the observed law
    fitted_q99: float = math.nan
    observed_q99: float = math.nan
    tail_p_value: float = math.nan  # of the number of losses above the fitted quantile
    #: At each of `TAIL_LEVELS`: the fitted and observed quantiles, and the losses above the first.
    tail: Floats = field(default_factory=lambda: np.full((len(TAIL_LEVELS), 3), math.nan))


def fit_margin(
    claims: Claims, families: Sequence[str], tail: float | None = None, zeros: bool | None = None
) -> MarginFit:
    """Fit each of the families to the claims, and choose by AIC.

    A resample is told whether to have a mass at zero, and is not refused for its own ties.
    """
    losses, count = claims.losses, len(claims.losses)
    if count >= FEWEST_LOSSES and not np.ptp(losses):
        return MarginFit(Constant(float(losses[0])), {}, count, 1.0)
    inflated = _has_zeros(losses, families) if zeros is None else zeros
    rest = claims.part((losses != 0) | (not inflated))
    exact = rest.losses[~rest.censored]
    if len(exact) < FEWEST_LOSSES:
        which = " that are neither zero nor censored" if len(exact) < count else ""
        raise InputError(
            f"it has {len(exact)} losses{which}, and a fit needs at least {FEWEST_LOSSES}. Add "
            "rows."
        )
    values, counts = np.unique(exact, return_counts=True)
    if zeros is None:
        _refuse_atoms(values, counts / len(rest.losses), " that are not 0" if inflated else "")
    if tuple(families) == AUTOMATIC and (tail or len(exact) < count):
        # Claims that are never negative should not be drawn so.
        families = (*(x for x in families if losses[0] < 0 or not supports(x, -1)), SPLICED)
    fits = _candidates(rest, families, tail or USUAL_TAIL)
    zero = 1 - len(rest.losses) / count
    of_zeros = -count * float(special.entr(zero) + special.entr(1 - zero))
    likelihoods = {k: float(rest.log_likelihoods(x).sum()) + of_zeros for k, x in fits.items()}
    aics = {
        name: 2 * (loss_families.parameter_count(fits[name]) + bool(zero)) - 2 * likelihood
        for name, likelihood in likelihoods.items()
    }
    best = min(aics, key=aics.__getitem__)
    margin = ZeroInflated(fits[best], zero) if zero else fits[best]
    tied = float(counts[counts > 1].sum() / count)
    goodness = _goodness_of_fit(claims, margin)
    return MarginFit(margin, aics, count, tied, likelihoods[best], *goodness)


def _has_zeros(losses: Floats, families: Sequence[str]) -> bool:
    """Whether to fit a mass at 0. A few zeros may be rounding, if some family can give them."""
    if (count := np.count_nonzero(losses == 0)) and losses[0] == 0:
        few = count == 1 or count <= _MOST_ZEROS * len(losses)
        return not (few and any(supports(name, 0) for name in families))
    return bool(count > _LARGEST_ATOM * len(losses))


def _refuse_atoms(values: Floats, shares: Floats, which: str) -> None:
    for place in np.flatnonzero(shares > _LARGEST_ATOM):
        raise InputError(
            f"{shares[place]:.0%} of its values{which} equal {values[place]:g}. That is a point "
            "mass, which no margin can fit. If it is a policy's limit, give that as `censored` "
            "under [data]. Or use the rows as they are, as `scenarios`, or leave the column out "
            "with `columns`."
        )


def _candidates(claims: Claims, families: Sequence[str], tail: float) -> dict[str, Margin]:
    fits, least = {}, float(claims.losses[0])
    for name in (name for name in families if supports(name, least)):
        optional = name == SPLICED and len(families) > 1  # its tail may have too few losses
        with suppress(InputError) if optional else nullcontext():
            fits[name] = loss_families.fit_family(name, claims, tail)
    if not fits:
        raise InputError(
            f"its least loss is {least:g}, which {' or '.join(families)} cannot give. Choose "
            "another margin, or correct the data."
        )
    return fits


def _goodness_of_fit(claims: Claims, margin: Margin) -> tuple[float, float, float, float, Floats]:
    """The measures of fit in a `MarginFit`, from `kolmogorov` on."""
    (values, below, reached), count = claims.distribution, len(claims.losses)
    gaps = margin.cdf(np.nextafter(values, -np.inf)) - below, reached - margin.cdf(values)
    fitted, observed = margin.quantile(TAIL_LEVELS), claims.quantiles(TAIL_LEVELS)
    above = np.array([round(count * claims.share_above(loss)) for loss in fitted.tolist()], float)
    above[(fitted >= values[-1]) & (reached[-1] < 1)] = np.nan
    at = TAIL_LEVELS.tolist().index(TAIL_LEVEL)
    chance, chances = float(margin.survival(fitted[at])), np.nan
    if math.isfinite(above[at]):
        hits = int(above[at])
        as_few = special.bdtr(hits, count, chance)
        chances = min(as_few, special.bdtr(count - hits, count, 1 - chance))
    table = np.column_stack([fitted, observed, above])
    return float(np.max(gaps)), float(fitted[at]), float(observed[at]), min(2 * chances, 1.0), table
