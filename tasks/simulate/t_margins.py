"""The quantiles of many t margins at once, to about ten digits.

SciPy finds each by iteration. But log(quantile/L), with L = −2 log(2 × tail), is smooth in log L
and in 1/df, so one Chebyshev series in both serves all.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ...models.arrays import Floats
from ...models.margins import Margin, SkewT, StudentT

_FEWEST_DF, _RAREST = 2.0, 1e-17
_SHIFT = 2 * math.log(2)  # L has a singularity at minus this
_WIDTH = math.log1p(-2 * math.log(2 * _RAREST) / _SHIFT)
_TERMS = 32, 36  # in the tail, and in df


def is_t(margin: Margin) -> bool:
    """Whether `t_losses` takes it."""
    return isinstance(margin, StudentT | SkewT) and margin.df >= _FEWEST_DF


def t_losses(margins: Sequence[Margin], tails: Floats) -> tuple[Floats, Floats]:
    """The losses and their log densities. `tails` are by margin, upper or lower side, and point."""
    rows = [(x.df, getattr(x, "skew", 1), x.loc, x.scale) for x in margins]  # pyright: ignore[reportAttributeAccessIssue]
    df, skew, loc, scale = np.array(rows, float).T[..., None, None]
    sides = np.array([[1.0], [-1.0]])
    stretches = skew**sides
    masses = 1 / (1 + stretches**-2)  # of each side of the mode
    outer = tails < masses
    own = np.where(outer, tails / masses, (1 - tails) / (1 - masses))
    sizes = _upper_quantiles(df, own)
    losses = loc + scale * sides * np.where(outer, stretches, -1 / stretches) * sizes
    peaks = 2 / (skew + 1 / skew) / scale / np.sqrt(df) / special.beta(0.5, df / 2)
    return losses, np.log(peaks) - (df + 1) / 2 * np.log1p(sizes**2 / df)


def _upper_quantiles(df: Floats, both_tails: Floats) -> Floats:
    lengths = -2 * np.log(both_tails)
    terms = chebyshev.chebvander(_df_place(df.ravel()), _TERMS[1] - 1) @ _series().T
    places = np.log1p(lengths / _SHIFT) * (2 / _WIDTH) - 1
    return lengths * np.exp(chebyshev.chebval(places, terms.T[..., None, None], tensor=False))


def _df_place(df: Floats) -> Floats:
    return 2 * np.sqrt(_FEWEST_DF / df) - 1


@cache
def _series() -> Floats:
    nodes = [chebyshev.chebpts1(count) for count in _TERMS]
    lengths = _SHIFT * np.expm1((nodes[0][:, None] + 1) * _WIDTH / 2)
    df = _FEWEST_DF / ((nodes[1] + 1) / 2) ** 2
    values = np.log(-special.stdtrit(df, np.exp(-lengths / 2) / 2) / lengths)
    first, second = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes)
    return first @ values @ second.T
