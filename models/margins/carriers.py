"""A margin with atoms or corners, as a function of a smooth one.

The tables that draw an asset's loss need a smooth quantile function. So such an asset is drawn as
its carrier, a Student's t with a tail as heavy, and the margin becomes part of each position's
curve, where a corner is exact.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from . import Margin, StudentT

_DEGREES = (2.5, 3.0, 4.0, 6.0, 10.0, 30.0)  # few, so that assets share their tables
_ENDS = math.log(1e15) * np.array([-1, -0.999, 0.999, 1])  # logits. A power continues it there


@dataclass(frozen=True)
class Carrier:
    """The smooth law that is drawn in place of a margin, and the map from it to the margin."""

    margin: Margin

    @cached_property
    def law(self) -> StudentT:
        """The Student's t law that is drawn, whose tail is about as heavy as the margin's."""
        index = min(self.margin.tail_indices)
        if index < _DEGREES[0]:
            return StudentT(index)
        median, near, far = self.margin.upper_quantile(np.array([0.5, 1e-3, 1e-6])).tolist()
        growth = math.log((far - median) / (near - median)) if near > median else math.inf
        index = min(index, math.log(1e3) / max(growth, 1e-3))
        return StudentT(max((df for df in _DEGREES if df <= index), default=_DEGREES[0]))

    def loss(self, carried: Floats) -> Floats:
        """The asset's loss, where the carrier has these values."""
        ends, slopes = self._ends
        inside = np.clip(carried, *ends)
        powers = np.maximum(self.law.df / np.array(self.margin.tail_indices), 0.01)
        end, slope, power = (np.where(carried < 0, *x) for x in (ends, slopes, powers))
        beyond = slope * end * (np.maximum(carried / end, 1) ** power - 1) / power
        return self.margin.at_logit(self.law.logit(inside)) + beyond

    def kinks(self, losses: Floats) -> Floats:
        """The carrier's values at the margin's own corners, and at these losses."""
        logits = np.r_[self.margin.bends, self.margin.logit(losses)]
        return np.r_[self.law.at_logit(logits[np.abs(logits) < _ENDS[-1]]), self._ends[0]]

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        carried, losses = self.law.at_logit(_ENDS), self.margin.at_logit(_ENDS)
        return carried[::3], (np.diff(losses) / np.diff(carried))[::2]
