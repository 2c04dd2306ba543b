"""Chebyshev interpolation of the expectations (5.2), as in section 5 and appendix C.2.

N nodes have the angles π(2i + 1)/2N: the paper prints 2N − 1 for the denominator. The variable is
asinh of the standardised cut, so that an interval far into a heavy tail needs no more nodes.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ....models.arrays import Floats, Integers
from .quadratic import Pairs, Singles

SINGLE_NODES = 3  # one variable's nodes are cheap, so it has this many times more


@dataclass(frozen=True)
class Intervals:
    """The interval of each position on which its series holds."""

    lower: Floats
    upper: Floats
    centres: Floats
    widths: Floats  # beyond which the variable grows like a logarithm

    def __getitem__(self, positions: Integers) -> "Intervals":
        return Intervals(
            *(x[positions] for x in (self.lower, self.upper, self.centres, self.widths))
        )

    def nodes(self, count: int) -> Floats:
        """The Chebyshev nodes by (position, node), rising."""
        first, last = self._warp(self.lower), self._warp(self.upper)
        warped = first[:, None] + np.outer(last - first, (chebyshev.chebpts1(count) + 1) / 2)
        return self.centres[:, None] + self.widths[:, None] * np.sinh(warped)

    def basis(self, cuts: Floats, count: int) -> Floats:
        """The polynomials at one cut for each position, by (position, derivative, degree)."""
        first = self._warp(self.lower)
        last = self._warp(self.upper)
        offsets = cuts - self.centres
        places = np.clip(2 * (self._warp(cuts) - first) / (last - first) - 1, -1, 1)
        values = np.cos(np.outer(np.arccos(places), np.arange(count)))
        squares = offsets**2 + self.widths**2
        slopes = values @ _derivative(count)
        rates = (2 / (last - first) / np.sqrt(squares))[:, None]
        bends = (
            slopes @ _derivative(count) * rates**2 - slopes * rates * (offsets / squares)[:, None]
        )
        return np.stack([values, slopes * rates, bends], axis=1)

    def _warp(self, cuts: Floats) -> Floats:
        return np.arcsinh((cuts - self.centres) / self.widths)


def coefficients(values: Floats, axes: int) -> Floats:
    """The coefficients that interpolate values at the nodes, along the last one or two axes."""
    count = values.shape[-1]
    transform = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1) * 2 / count
    transform[:, 0] /= 2
    return values @ transform if axes == 1 else transform.T @ values @ transform


@dataclass(frozen=True)
class Series:
    """All that a solve needs. Errors are estimated by leaving out the last quarter of the terms."""

    intervals: Intervals
    own: Floats  # (position, [E(x⁺)², E x⁺], degree)
    own_errors: Floats  # relative, of the node values
    first: Integers
    second: Integers
    joint: Floats  # (pair, degree, degree)

    def scaled(self, ratios: Floats) -> "Series":
        """The series of each position's loss times its ratio, which must be positive."""
        intervals = Intervals(*(ratios * own for own in vars(self.intervals).values()))
        pairs = (ratios[self.first] * ratios[self.second]).astype(self.joint.dtype)
        own = self.own * np.column_stack([ratios**2, ratios])[..., None]
        return replace(self, intervals=intervals, own=own, joint=self.joint * pairs[:, None, None])

    def singles(self, cuts: Floats) -> Singles:
        """The positions' own expectations, at one cut for each position."""
        count = self.own.shape[-1]
        basis, last = self.intervals.basis(cuts, count), slice(count - count // 4, None)
        values = basis @ self.own.transpose(0, 2, 1)
        errors = np.abs(self.own[..., last]).sum(axis=-1).T
        errors += self.own_errors * np.abs(values[:, 0].T) + 1e-15 * np.abs(self.own).sum(axis=-1).T
        slope_errors = 3 * np.abs(self.own[:, 1, last] * basis[:, 1, last]).sum(axis=-1)
        squares, excesses = values[:, 0].T
        return Singles(
            squares, excesses, -values[:, 1, 1], values[:, 2, 1], errors[0], errors[1], slope_errors
        )

    def pairs(self, cuts: Floats, *, last_terms: bool = False) -> Pairs:
        """The pairs' expectations, at one cut for each position.

        With `last_terms`, it is only what the last quarter of the degrees adds.
        """
        count = self.joint.shape[-1]
        basis = self.intervals.basis(cuts, count).astype(self.joint.dtype)

        def summed(basis: Floats) -> Floats:
            return (basis[self.first] @ self.joint @ basis[self.second].transpose(0, 2, 1)).astype(
                float
            )

        values = summed(basis)
        if last_terms:
            values -= summed(basis * (np.arange(count) < count - max(count // 4, 1)))
        return Pairs(self.first, self.second, values)


@cache
def _derivative(count: int) -> Floats:
    """Column n holds the series of Tₙ′."""
    return np.vstack([chebyshev.chebder(np.eye(count)), np.zeros(count)])
