"""Control variates for the mean on the plane: three for each position, all with mean zero.

An antithetic pair cancels the part of a loss that is odd in R, if its two weights are equal. What
is left is mostly the loss's curvature, and the odd part where the weights differ, as in a hedged
book. With Σ the covariance of R, and h the normal density at the root, the controls for these are

    a(V) × (R² − diag Σ)      for the untilted R, where a(V) is about the pair's weight over V
    h R − Σ ∇h                by Stein's lemma, under the model

The third is the part of the second in the leading readings, which the event spreads more widely.
∇h is a multiple of the gradient of S, and of α under a skewed copula, so it costs nothing.
They need every line to be the main one. A pilot run fixes the coefficients, which keeps the
estimate unbiased.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....models.arrays import Floats
from ...compiled import lean_kernel
from ..lines.base import Points
from .lines import EllipticalLines, Lines
from .plan import ControlPlan, Parameter

_NODES = 16
_COMMON = 0.05  # components with this weight or more have the curvature's control
_LEAST_GAIN = 1.25  # pays for the work
_SHRINKAGE = 0.95  # leaves a 400th of a variance, which rounding and the tables' errors stay below


@dataclass(frozen=True)
class Controls:
    """The controls of one mixture. `usual` is the mean weight of a line, by its log scale."""

    sampler: EllipticalLines
    usual: Floats

    def sums(self, lines: Lines, crossing: Points) -> Floats:
        """A block's sums of the first control, of h R, and of ∇h."""
        curved, pushes, pulls = self._factors(lines, crossing)
        sums = np.zeros((3, lines.base.shape[1]))
        _add(lines.base, crossing.derivatives, curved, pushes, pulls, sums)
        main = lines.components[1::2] == 0
        sums[0] -= np.array([curved @ ~main, curved @ main]) @ self._variances
        if (slant := self.sampler.sampler.slant) is not None:
            sums[2] += (pushes @ lines.tilt.log_slopes(crossing.positions)) * slant
        return sums

    def values(self, sums: Floats) -> Floats:
        """The controls from such sums, which may have leading axes."""
        pulls, movement = sums[..., 2, :], self.sampler.movement
        spread = self.sampler.sampler.normals.times_correlation(pulls)
        spread -= (pulls @ movement)[..., None] * movement
        odd = [sums[..., 1, :] - spread]
        if leading := self.sampler.leading:
            odd.append(odd[0] @ leading.readers @ leading.movers)
        return np.stack([sums[..., 0, :], *odd], axis=-2)

    def by_pair(self, lines: Lines, crossing: Points) -> Floats:
        """The controls of each pair."""
        curved, pushes, pulls = self._factors(lines, crossing)
        halves = (lines.base[::2] - lines.base[1::2]) / 2
        gradients = pulls[:, None] * crossing.derivatives
        if (slant := self.sampler.sampler.slant) is not None:
            gradients += np.outer(pushes * lines.tilt.log_slopes(crossing.positions), slant)
        terms = (
            curved[:, None] * (halves**2 - self._variances[1 * (lines.components[::2] == 0)]),
            _pair_sums(pushes[:, None] * lines.base),
            _pair_sums(gradients),
        )
        return self.values(np.stack(terms, axis=1))

    @cached_property
    def _variances(self) -> Floats:
        """The variances of R: under the other common components, and under the main one."""
        plain, widened = 1 - self.sampler.movement.astype(float) ** 2, 0.0
        if leading := self.sampler.leading:
            widths = np.r_[self.sampler.settings[0, Parameter.WIDTH], leading.widths[1:]]
            widened = (widths**2 - 1) @ leading.movers.astype(float) ** 2
        return np.array([plain, plain + widened])

    def _factors(self, lines: Lines, crossing: Points) -> tuple[Floats, Floats, Floats]:
        scales = lines.scales[1::2]
        common = self.sampler.settings[lines.components[1::2], Parameter.WEIGHT] >= _COMMON
        curved = common * np.interp(np.log(scales), *self.usual)
        roots = crossing.positions
        pushes = crossing.shares * np.exp(-0.5 * roots**2) / math.sqrt(2 * math.pi)
        falls = roots - lines.tilt.log_slopes(roots) * lines.tilt.rises
        return curved, pushes * lines.tilt.at(roots), crossing.weights * falls * lines.scales


def fit_controls(sampler: EllipticalLines, lines: Lines, crossing: Points) -> ControlPlan | None:
    """Fit the controls, or return None if they do not pay on pairs that the fit has not seen."""
    common = sampler.settings[lines.components[::2], Parameter.WEIGHT] >= _COMMON
    weights, scales = _pair_sums(crossing.weights), lines.scales[::2]
    if common.sum() < 8 * _NODES or not weights.any():
        return None
    bins = np.array_split(np.flatnonzero(common)[np.argsort(scales[common])], _NODES)
    usual = np.array([[np.log(scales[k]).mean(), (weights * scales**2)[k].mean()] for k in bins]).T
    usual[0] += 1e-9 * np.arange(_NODES)  # a Gaussian copula has only one scale
    centred = crossing.losses - np.average(crossing.losses, 0, crossing.weights)
    errors = _pair_sums(crossing.weights[:, None] * centred)
    controls = Controls(sampler, usual).by_pair(lines, crossing)
    # The pairs come in order of V. Differences of neighbours drop what stratification removes.
    errors, controls = np.diff(errors, axis=0)[::2], np.diff(controls, axis=0)[::2]
    left = sum(
        np.sum(
            (
                errors[k::2]
                - np.sum(_slopes(errors[1 - k :: 2], controls[1 - k :: 2]) * controls[k::2], axis=1)
            )
            ** 2,
            axis=0,
        )
        for k in range(2)
    )
    if not np.median(np.sum(errors**2, axis=0) / np.maximum(left, 1e-300)) > _LEAST_GAIN:
        return None
    return ControlPlan(coefficients=_SHRINKAGE * _slopes(errors, controls), usual_weights=usual)


def _slopes(errors: Floats, controls: Floats) -> Floats:
    """Each position's regression on its own controls."""
    sizes = np.maximum(np.sqrt(np.einsum("nki,nki->ki", controls, controls)), 1e-150)
    products = np.einsum("nki,nli->ikl", controls / sizes, controls / sizes) + 1e-6 * np.eye(
        len(sizes)
    )
    moments = np.einsum("nki,ni->ik", controls / sizes, errors)
    return np.linalg.solve(products, moments[..., None])[..., 0].T / sizes


def _pair_sums(values: Floats) -> Floats:
    return values[::2] + values[1::2]


@lean_kernel
def _add(
    base: Floats, derivatives: Floats, curved: Floats, pushes: Floats, pulls: Floats, sums: Floats
) -> None:
    for row in range(len(base)):
        for i in range(base.shape[1]):
            sums[1, i] += pushes[row] * base[row, i]
            sums[2, i] += pulls[row] * derivatives[row, i]
        if row % 2:
            for i in range(base.shape[1]):
                half = 0.5 * (base[row, i] - base[row - 1, i])
                sums[0, i] += curved[row // 2] * half * half
