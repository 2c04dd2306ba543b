"""A body of one family, with a generalised Pareto tail (Scarrott and MacDonald 2012)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number
from .base import Margin
from .pareto import GeneralisedPareto
from .scipy_law import checked_margin


@dataclass(frozen=True)
class Spliced(Margin):
    """One law for ordinary losses, and a generalised Pareto tail for large ones.

    Parameters
    ----------
    body : margin
        The law below the threshold.
    threshold : float
        Where the tail starts.
    tail : float
        The probability of a loss beyond it.
    shape, scale : float
        The parameters of the excess over the threshold, as for `GeneralisedPareto`.

    References
    ----------
    Scarrott and MacDonald (2012).

    Examples
    --------
    >>> from riskalloc.models import Lognormal
    >>> print(Spliced(Lognormal(), threshold=4, tail=0.1, shape=0.5).quantile(0.999).round(3))
    22.0
    """

    body: Margin
    threshold: float
    tail: float
    shape: float
    scale: float = 1.0

    family = "spliced"
    smooth = False

    def __post_init__(self) -> None:
        for key in ("threshold", "tail", "shape", "scale"):
            number = checked_number(key, getattr(self, key), positive=key in ("tail", "scale"))
            object.__setattr__(self, key, number)
        if self.tail >= 1:
            raise InputError(f"tail must be a probability below 1, not {self.tail:g}.")
        object.__setattr__(self, "body", checked_margin("body", self.body))
        if not self.body.smooth or len(self.body.atoms):
            raise InputError("body must be a continuous margin. Put any `zero` beside it.")
        if not self.body.cdf(np.array(self.threshold)) > 0:
            raise InputError(f"the body has no losses below the threshold, {self.threshold:g}.")

    @cached_property
    def _excess(self) -> Margin:
        return GeneralisedPareto(self.shape, self.scale)

    @cached_property
    def _body_weight(self) -> float:
        return (1 - self.tail) / float(self.body.cdf(np.array(self.threshold)))

    def cdf(self, loss: Floats) -> Floats:
        below = self._body_weight * self.body.cdf(np.minimum(loss, self.threshold))
        return below + self.tail * self._excess.cdf(loss - self.threshold)

    def survival(self, loss: Floats) -> Floats:
        beyond = self.tail * self._excess.survival(loss - self.threshold)
        return np.where(loss < self.threshold, 1 - self.cdf(loss), beyond)

    def quantile(self, probability: Floats) -> Floats:
        return self._loss_at(probability, 1 - probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self._loss_at(1 - probability, probability)

    def _loss_at(self, below: Floats, above: Floats) -> Floats:
        body = self.body.quantile(np.minimum(below, 1 - self.tail) / self._body_weight)
        excess = self._excess.upper_quantile(np.minimum(above / self.tail, 1))
        body = np.minimum(body, self.threshold)
        return np.where(above > self.tail, body, self.threshold + excess)

    def log_density(self, loss: Floats) -> Floats:
        body = self.body.log_density(loss) + math.log(self._body_weight)
        tail = self._excess.log_density(loss - self.threshold) + math.log(self.tail)
        return np.where(loss <= self.threshold, body, tail)

    def score(self, loss: Floats) -> Floats:
        tail = self._excess.score(np.maximum(loss - self.threshold, 0))
        return np.where(loss <= self.threshold, self.body.score(loss), tail)

    @property
    def support(self) -> tuple[float, float]:
        return self.body.support[0], self.threshold + self._excess.support[1]

    @property
    def tail_indices(self) -> tuple[float, float]:
        return self.body.tail_indices[0], self._excess.tail_indices[1]

    @property
    def bends(self) -> Floats:
        return -special.logit(np.array([self.tail]))

    @property
    def parts(self) -> tuple[Margin, ...]:
        return self, *self.body.parts
