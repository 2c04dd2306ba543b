"""A risk near some weights: the gradient that was measured, and a curvature from the covariance.

Less its mean, an elliptical risk r has r²/2 quadratic, with a multiple of the covariance as its
Hessian. That is the first guess for any risk, and Broyden, Fletcher, Goldfarb and Shanno's update
corrects it wherever the measured gradients clearly say otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ..estimate import Estimate

_CLEAR, _MISFIT = 3.0, 0.15  # an update needs so many standard errors, and so large a share
_RIDGE = 1e-9

Marginals = Callable[[Floats, int], Estimate]  # each position's, at some sizes, from so many draws


@dataclass(frozen=True)
class Book:
    """The positions' sizes are `fixed` + `spans` @ weights. A unit of each has those moments."""

    fixed: Floats
    spans: Any  # sparse, by position and weight
    means: Floats
    root: Floats  # with a column for each position: its product matrix is their covariance

    def sizes(self, weights: Floats) -> Floats:
        """Of the positions."""
        return self.fixed + self.spans @ weights

    def within(self, members: Floats) -> "Book":
        """The book of just the positions that are marked with 1."""
        return replace(self, fixed=self.fixed * members, spans=self.spans * members[:, None])

    @cached_property
    def loadings(self) -> Floats:
        """The root of the weights' covariance."""
        return self.root @ self.spans


class RiskModel:
    """One risk of a book, as it was last measured. `unit` is the amount that counts as 1."""

    def __init__(self, book: Book, marginals: Marginals, unit: float, *, centred: bool) -> None:
        self.book, self._marginals, self.unit = book, marginals, unit
        self.means = book.means / unit * (not centred)
        self.curvature = np.zeros((0, 0))  # the Hessian of r²/2

    def measure(self, weights: Floats, draws: int) -> None:
        """Move to those weights."""
        last = (self.weights, self._slope(), self.noise) if len(self.curvature) else None
        self.weights, self.sizes = weights, self.book.sizes(weights)
        found = self._marginals(self.sizes, draws)
        self.marginals, self.deviations = (
            found.values / self.unit,
            np.nan_to_num(found.deviations) / self.unit,
        )
        self.spread = max(float((self.marginals - self.means) @ self.sizes), 1e-9)  # r
        self.noise = self.spread * (self.deviations @ self.book.spans)
        if last is None:
            self.curvature = self._first_curvature()
        else:
            self._update(
                weights - last[0], self._slope() - last[1], np.vstack([self.noise, last[2]])
            )

    def gradient(self, marginals: Floats) -> Floats:
        """By weight, for the positions' marginal risks."""
        return marginals @ self.book.spans

    @property
    def hessian(self) -> Floats:
        """An upper bound on that of the risk, which is flat along the book itself."""
        return self.curvature / self.spread

    def part(self, members: Floats, marginals: Floats) -> tuple[float, Floats, float]:
        """The contribution of the positions marked with 1: its value, gradient and error."""
        own, slope = self.sizes * members, self.gradient(marginals - self.means)
        moved = self._multiple * ((self.book.root @ own) @ self.book.loadings)
        bend = (moved - slope * ((marginals - self.means) @ own)) / self.spread
        gradient = self.gradient(marginals * members) + bend * (not members.all())
        return float(marginals @ own), gradient, float(np.linalg.norm(self.deviations @ own))

    @property
    def _multiple(self) -> float:
        """The squared risk over the variance."""
        return self.spread**2 / max(np.sum((self.book.root @ self.sizes) ** 2), 1e-300)

    def _slope(self) -> Floats:
        return self.spread * self.gradient(self.marginals - self.means)

    def _first_curvature(self) -> Floats:
        multiple = float(np.clip(self._multiple * self.unit**2, 0.1, 1e4)) / self.unit**2
        found = multiple * (self.book.loadings.T @ self.book.loadings)
        least = np.maximum(np.diag(found), self.gradient(self.marginals - self.means) ** 2)
        np.fill_diagonal(found, least + _RIDGE * (least + least.mean()) + 1e-12)
        return found

    def _update(self, step: Floats, change: Floats, noise: Floats) -> None:
        expected = self.curvature @ step
        guess, found = step @ expected, step @ change
        if abs(found - guess) <= max(_MISFIT * guess, _CLEAR * np.linalg.norm(noise @ step), 1e-14):
            return
        if found < 0.3 * guess:  # Powell's damping keeps it positive definite
            change = expected + (change - expected) * 0.7 * guess / (guess - found)
        self.curvature += np.outer(change, change / (step @ change))
        self.curvature -= np.outer(expected, expected / guess)
