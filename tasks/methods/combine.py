"""Combine batches into contributions with standard errors, by a jackknife over replicates."""

from functools import cached_property, partial

import numpy as np

from ..estimate import Estimate
from ..question import Question
from ..tally.blocks import Arrays
from ..tally.jackknife import jackknife, with_floor
from .base import SamplingMethod

_SLOTS = 32  # of batches: 512 replicates fix a standard error to 3%


class Accumulator:
    """Sums by replicate. Later batches are added onto earlier ones, so its size is bounded."""

    def __init__(self, slots: int | None = None) -> None:
        self._added, self._period = 0, slots or _SLOTS
        self._slots: list[Arrays] = []

    def add(self, sums: Arrays) -> None:
        """Take the next batch or pool. The order of the calls fixes the result's bits."""
        if self._added < self._period:
            self._slots.append({name: values.copy() for name, values in sums.items()})
        else:
            for name, values in self._slots[self._added % self._period].items():
                values += sums[name]
        self._added += 1
        vars(self).pop("by_replicate", None)
        vars(self).pop("total", None)

    @cached_property
    def by_replicate(self) -> Arrays:
        """Each sum, with the replicates along its first axis."""
        return {
            name: np.concatenate([slot[name] for slot in self._slots]) for name in self._slots[0]
        }

    @cached_property
    def total(self) -> Arrays:
        """Each sum over all draws."""
        return {name: values.sum(axis=0) for name, values in self.by_replicate.items()}


def combine(
    method: SamplingMethod, question: Question, plan: Arrays, batches: Accumulator
) -> Estimate | None:
    """The estimate, or None if there are too few draws in the event to give it an error."""
    values, deviations = jackknife(partial(method.estimate, question, plan), batches.by_replicate)
    if not (np.isfinite(values).all() and np.isfinite(deviations).all()):
        return None
    deviations = np.vstack([deviations, *method.unseen_deviations(question, plan, batches.total)])
    return with_floor(question, plan, values, deviations)
