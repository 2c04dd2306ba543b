"""A column of losses, some of which may be known only to have reached their value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models.arrays import Floats
from ...models.margins import Margin


@dataclass(frozen=True)
class Claims:
    """Losses in rising order, and whether each is censored."""

    losses: Floats
    censored: np.ndarray

    @staticmethod
    def of(column: Floats, censored: np.ndarray | None = None) -> "Claims":
        """The claims in a column, in which NaN marks a missing loss."""
        flags = np.zeros(len(column), bool) if censored is None else censored
        order = np.lexsort((flags, column))[: np.isfinite(column).sum()]
        return Claims(column[order], flags[order])

    def part(self, rows: np.ndarray, less: float = 0.0) -> "Claims":
        """The claims in these rows, with `less` taken off each."""
        return Claims(self.losses[rows] - less, self.censored[rows])

    def log_likelihoods(self, margin: Margin) -> Floats:
        """Each claim's log density under the margin, or if censored its log survival."""
        logs = margin.log_density(self.losses)
        if self.censored.any():
            survivals = margin.survival(self.losses[self.censored])
            logs[self.censored] = np.log(np.maximum(survivals, 1e-300))
        return logs

    @cached_property
    def distribution(self) -> tuple[Floats, Floats, Floats]:
        """The distinct losses, and Kaplan and Meier's (1958) probability below and up to each."""
        values, firsts = np.unique(self.losses, return_index=True)
        seen = np.add.reduceat(1.0 * ~self.censored, firsts)
        reached = 1 - np.cumprod(1 - seen / (len(self.losses) - firsts))
        return values, np.r_[0, reached[:-1]], reached

    def quantiles(self, levels: Floats) -> Floats:
        """The empirical quantiles, which are NaN where censoring hides them."""
        if not self.censored.any():
            return np.quantile(self.losses, levels)
        values, _, reached = self.distribution
        return np.r_[values, np.nan][np.searchsorted(reached, levels - 1e-12)]

    def share_above(self, loss: float) -> float:
        """Kaplan and Meier's probability of a claim above `loss`."""
        values, _, reached = self.distribution
        return float(1 - np.r_[0, reached][np.searchsorted(values, loss, "right")])
