"""A sum of claims."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Floats
from ..errors import InputError, blamed_on
from ..families import from_table
from .base import Margin, MarginByLogits, MarginWithAtoms
from .claim_sums import ClaimSum, Knots
from .frequencies import FREQUENCIES, Frequency
from .scipy_law import checked_margin

_SPAN = 2.0  # in logits, over which the table's last slope is measured


@dataclass(frozen=True)
class Compound(MarginByLogits, MarginWithAtoms):
    """The sum of a random number of independent claims.

    It is tabulated to a probability of 1e-11, and a generalised Pareto tail continues it.

    Parameters
    ----------
    frequency : Poisson or NegativeBinomial
        The law of the number of claims.
    severity : margin
        The law of one claim, which is never negative.

    References
    ----------
    Grübel and Hermesmeier (1999).

    Examples
    --------
    >>> from riskalloc.models import Exponential, Poisson
    >>> print(round(Compound(Poisson(30), Exponential(2)).mean, 3))
    15.0
    """

    frequency: Frequency
    severity: Margin

    family = "compound"

    def __post_init__(self) -> None:
        if not isinstance(self.frequency, Frequency):
            with blamed_on("frequency"):
                object.__setattr__(self, "frequency", from_table(self.frequency, FREQUENCIES))
        severity = checked_margin("severity", self.severity)
        object.__setattr__(self, "severity", severity)
        negative, positive = severity.cdf(np.array(-1e-300)), severity.survival(np.array(0.0))
        if negative > 1e-12:
            raise InputError(
                f"severity: a claim is negative with probability {negative:.2g}. Use a margin of "
                "positive losses, such as lognormal, gamma or gpd."
            )
        if positive * self.frequency.mean < 1e-10:
            raise InputError("severity: next to no claim is above 0. Check it, and any attachment.")
        if np.count_nonzero(severity.atoms > 0) > 1:
            raise InputError("severity: only one size of claim above 0 may have a probability.")
        _knots(self.frequency, severity)

    def logit(self, loss: Floats) -> Floats:
        (losses, logits, _), (rate, shape) = self._knots, self._far_tail
        beyond = np.maximum(loss - losses[-1], 0) / rate
        extra = np.log1p(shape * beyond) / shape if shape else beyond
        return np.interp(loss, losses, logits, left=-np.inf) + extra

    def at_logit(self, logit: Floats) -> Floats:
        (losses, logits, _), (rate, shape) = self._knots, self._far_tail
        beyond = np.maximum(logit - logits[-1], 0)
        extra = np.expm1(shape * beyond) / shape if shape else beyond
        return np.interp(logit, logits, losses) + rate * extra

    @cached_property
    def _knots(self) -> Knots:
        return _knots(self.frequency, self.severity)

    @cached_property
    def _far_tail(self) -> tuple[float, float]:
        """The loss's rate of growth in the logit at the table's end, and that rate's own growth."""
        losses, logits, _ = self._knots
        earlier, later = np.diff(np.interp(logits[-1] - _SPAN * np.arange(3)[::-1], logits, losses))
        shape = 1 / self.tail_indices[1]
        if not shape and math.isinf(self.severity.support[1]) and later > earlier > 0:
            shape = math.log(later / earlier) / _SPAN
        later = later or float(self.severity.atoms.max(initial=0))
        return later * (-shape / math.expm1(-shape * _SPAN) if shape else 1 / _SPAN), shape

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def mean(self) -> float:
        return self.frequency.mean * self.severity.mean

    @property
    def tail_indices(self) -> tuple[float, float]:
        return math.inf, self.severity.tail_indices[1]

    @property
    def atoms(self) -> Floats:
        losses = self._knots.losses
        return np.union1d(losses[1:][np.diff(losses) == 0], losses[0])

    @property
    def numerical_error(self) -> float:
        return self._knots.error + self.severity.numerical_error

    @property
    def parts(self) -> tuple[Margin, ...]:
        return self, *self.severity.parts


@lru_cache(maxsize=1024)
def _knots(frequency: Frequency, severity: Margin) -> Knots:
    """The table of a sum of claims. It is cached, since a run reads its model several times."""
    return ClaimSum(frequency, severity).knots()
