"""The law of a latent coordinate: what a sampler draws, before the table turns it into a loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.copulas.frailty import Archimedean
from ...models.copulas.skew_latent import SkewLatent
from ...models.margins import Margin


@dataclass(frozen=True)
class FrailtyLatent:
    """flip × (log V − log E − centre)/unit, which has the quartiles of a standard normal law."""

    generator: Archimedean
    flip: float

    @cached_property
    def centre(self) -> float:
        """The median of −log t."""
        return -float(self.generator.log_argument(np.zeros(())))

    @cached_property
    def unit(self) -> float:
        """The change in log t for one latent unit."""
        first, third = self.generator.log_argument(math.log(3) * np.array([-1, 1]))
        return float(first - third) / 1.349

    def logit(self, points: Floats) -> Floats:
        """The logit of the distribution function."""
        return self.flip * self.generator.logit_at(self._log_t(points))

    def at_logit(self, logit: Floats) -> Floats:
        """The inverse of `logit`."""
        return (
            -self.flip * (self.generator.log_argument(self.flip * logit) + self.centre) / self.unit
        )

    def log_density(self, points: Floats) -> Floats:
        """The log density."""
        log_t = self._log_t(points)
        return log_t + self.generator.log_derivative(log_t, 1) + math.log(self.unit)

    def far_growth(self, point: float) -> tuple[float, float]:
        """`Archimedean.far_growth` beyond a far point. For small t the tail is exponential."""
        if self.flip * point > 0:
            return 1.0, 1.0
        speed, bend = self.generator.far_growth(float(self._log_t(np.array(point))))
        return speed * self.unit, bend

    def _log_t(self, points: Floats) -> Floats:
        return -self.centre - self.flip * self.unit * points


Latent = Margin | FrailtyLatent | SkewLatent
#: Laws, and the columns that have each. One law may differ between its columns.
LatentGroups = Sequence[tuple[Latent, Integers]]


def group_columns(latents: Sequence[Latent]) -> LatentGroups:
    """Group the columns by their law, given a law for each column."""
    return [
        (latent, np.flatnonzero([other == latent for other in latents]))
        for latent in dict.fromkeys(latents)
    ]
