"""Combine batches into contributions with standard errors, by a jackknife over replicates."""

from functools import cached_property, partial

import numpy as np

from ..estimate import Estimate
from ..question import Question
from ..tally.jackknife import jackknife, with_floor
from ..tally.plan import Plan
from ..tally.sums import Sums
from .base import SamplingMethod

_SLOTS = 32  # of batches: 512 replicates fix a standard error to 3%


class Accumulator:
    """Sums by replicate. Later batches are added onto earlier ones, so its size is bounded."""

    def __init__(self, slots: int | None = None) -> None:
        self._added, self._period = 0, slots or _SLOTS
        self._slots: list[Sums] = []

    def add(self, sums: Sums) -> None:
        """Take the next batch or pool. The order of the calls fixes the result's bits."""
        if self._added < self._period:
            self._slots.append(sums.map(np.ndarray.copy))
        else:
            self._slots[self._added % self._period].add(sums)
        self._added += 1
        vars(self).pop("by_replicate", None)
        vars(self).pop("total", None)

    @cached_property
    def by_replicate(self) -> Sums:
        """Each sum, with the replicates along its first axis."""
        return Sums.join(self._slots, np.concatenate)

    @cached_property
    def total(self) -> Sums:
        """Each sum over all draws."""
        return self.by_replicate.total()


def combine(
    method: SamplingMethod, question: Question, plan: Plan, batches: Accumulator
) -> Estimate | None:
    """The estimate, or None if there are too few draws in the event to give it an error."""
    estimator = partial(method.estimate, question, plan)
    values, deviations = jackknife(estimator, batches.by_replicate, batches.total)
    if not (np.isfinite(values).all() and np.isfinite(deviations).all()):
        return None
    deviations = np.vstack([deviations, *method.unseen_deviations(question, plan, batches.total)])
    return with_floor(question, plan, values, deviations)
