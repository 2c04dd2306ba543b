"""The expected loss at one allocation, with its derivatives and their errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats


@dataclass(frozen=True)
class Evaluation:
    """Errors have a column for each entry of the gradient, and a last one for the value."""

    value: float  # E[ℓ(X − m)]
    gradient: Floats  # E[∇ℓ], which is minus the derivative in m
    hessian: Floats
    floor: Floats  # bounds on the numerical errors
    deviations: Floats  # rows whose product matrix is the sampling covariance

    @staticmethod
    def of(
        value: float, gradient: Floats, hessian: Floats, floor: Floats | float = 0
    ) -> "Evaluation":
        """An evaluation with no sampling error."""
        columns = len(gradient) + 1
        return Evaluation(
            value, gradient, hessian, floor + np.zeros(columns), np.zeros((0, columns))
        )

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            self.floor + other.floor,
            np.vstack([self.deviations, other.deviations]),
        )

    def __mul__(self, weight: float) -> "Evaluation":
        parts = self.gradient, self.hessian, self.floor, self.deviations
        return Evaluation(weight * self.value, *(weight * part for part in parts))

    @property
    def terms(self) -> Floats:
        """The gradient and the value, in the order of the errors' columns."""
        return np.append(self.gradient, self.value)


class Means(NamedTuple):
    """The means of a curve, its slope and its second derivative, for each position."""

    values: Floats
    slopes: Floats
    bends: Floats

    def products(self, errors: Floats) -> Evaluation:
        """Σ_{j<k} of the values' products: the pairs' term, but for their covariances."""
        others = sum_of_others(self.values)
        hessian = np.outer(self.slopes, self.slopes)
        np.fill_diagonal(hessian, self.bends * others)
        floor = np.append(self.slopes * errors.sum(), others @ errors)
        return Evaluation.of(float(self.values @ others / 2), self.slopes * others, hessian, floor)


def sum_of_others(values: Floats) -> Floats:
    """For each entry along the last axis, the sum of all the others."""
    return values.sum(axis=-1, keepdims=True) - values
