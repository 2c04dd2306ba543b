"""Correlations that move towards a target, as in Engle's (2002) DCC, with fixed rates.

Estimated rates collapse to 0 among hundreds of assets. The diagonal is not reset to 1: it corrects
each asset's variance, so that any book's forecast follows that book's own recent shocks.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ....models.arrays import Floats

_NEWS, _MEMORY = 0.007, 0.9885  # a half-life of 60 periods
_FORGOTTEN = 800  # periods, after which one has a ten-thousandth of its first weight


@dataclass(frozen=True)
class Correlations:
    """Of calmed scores over their `sizes`."""

    sizes: Floats
    target: Floats
    current: Floats
    _known: dict[str, Floats] = field(default_factory=dict, repr=False)

    def after(self, calmed: Floats) -> "Correlations":
        """Once those periods have passed. A missing score counts as the target would expect it."""
        rows = (calmed[:, -_FORGOTTEN:] / self.sizes[:, None]).T.copy()
        weights, kept = _NEWS * _MEMORY ** np.arange(len(rows))[::-1], _MEMORY ** calmed.shape[1]
        current = kept * self.current + (1 - kept - weights.sum()) * self.target
        patterns: dict[bytes, list[int]] = {}
        for period in np.flatnonzero(np.isnan(rows).any(axis=1)).tolist():
            patterns.setdefault(np.isnan(rows[period]).tobytes(), []).append(period)
        for periods in patterns.values():
            missing = np.flatnonzero(np.isnan(rows[periods[0]]))
            pulls = self._precision[missing]
            unknown = np.linalg.inv(pulls[:, missing])
            rows[np.ix_(np.array(periods), missing)] = (
                -np.nan_to_num(rows[periods]) @ pulls.T @ unknown
            )
            current[np.ix_(missing, missing)] += weights[periods].sum() * unknown
        rows *= np.sqrt(weights)[:, None]
        current += rows.T @ rows
        return replace(self, current=current)

    @property
    def _precision(self) -> Floats:
        if "precision" not in self._known:  # later periods share it
            self._known["precision"] = np.linalg.inv(self.target)
        return self._known["precision"]
