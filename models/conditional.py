"""The law of one asset's loss given all the others."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .arrays import Floats
from .copulas.base import FARTHEST_LOGIT, Copula
from .margins import Margin


@dataclass(frozen=True, eq=False)
class Conditional:
    """One asset's law given the others, at several points. Arguments broadcast against those."""

    _margin: Margin
    _copula: Copula
    _logits: Floats
    _position: int

    def cdf(self, loss: Floats) -> Floats:
        """P(X ≤ loss | the others)."""
        return special.expit(self._logit(loss))

    def survival(self, loss: Floats) -> Floats:
        """P(X > loss | the others)."""
        return special.expit(-self._logit(loss))

    def quantile(self, probability: Floats) -> Floats:
        """The conditional quantile: the inverse of `cdf`."""
        return self._at_logit(special.logit(probability))

    def upper_quantile(self, probability: Floats) -> Floats:
        """The loss that is exceeded with this probability, given the others."""
        return self._at_logit(-special.logit(probability))

    def _logit(self, loss: Floats) -> Floats:
        own = self._margin.logit(np.asarray(loss, float))
        chosen = np.arange(self._logits.shape[-1]) == self._position
        inside = np.clip(own, -FARTHEST_LOGIT, FARTHEST_LOGIT)[..., None]
        given = self._copula.conditional(np.where(chosen, inside, self._logits), self._position)
        return np.where(np.isinf(own), own, given)

    def _at_logit(self, wanted: Floats) -> Floats:
        own = self._copula.conditional_quantile(self._logits, self._position, np.asarray(wanted))
        return self._margin.at_logit(own)
