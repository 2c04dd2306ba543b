"""Hamiltonian Monte Carlo with reflection, in the latent coordinates of an elliptical copula.

With hundreds of unlike margins, the losses are too far from normal for one step size. Here
Y = (z × b + R)/√V, and the coordinates are R, log V and u = log(S − its median): z is where the
line has that total. So the event's walls are values of u, and on a plane u stands still.

R's own normal law turns it exactly, and only the rest of the density kicks it (Beskos et al. 2011).
The force leaves out how the line's slope changes. The energy does not, so the chain is exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ....models.events import Event
from .. import table_kernels
from ..markov.density import Density
from ..markov.kernel import Step, accept, jitter_steps
from .sampler import EllipticalSampler
from .tilt import hazards

_FARTHEST = 40.0


class _Point(NamedTuple):
    """The chains' states, with the log density beside R's normal one, and its gradients."""

    across: Floats  # R
    places: Floats  # u and log V
    roots: Floats
    losses: Floats
    values: Floats
    slopes: Floats  # in `places`
    gradients: Floats  # in R
    forces: Floats  # those times R's covariance


@dataclass(frozen=True)
class LatentHamiltonian:
    """The Hamiltonian kernel in latent coordinates.

    `line` is the direction a. Unit momenta move u and log V by the rows of `axes`.
    """

    density: Density
    sampler: EllipticalSampler
    line: Floats
    event: Event
    axes: Floats  # upper triangular
    step: float
    steps: int

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        here = self._at(*self._coordinates(losses, rng))
        while True:
            there, errors = self._trajectory(here, rng)
            taken, chances = accept(-errors, rng)
            for new, old in zip(there, here, strict=True):
                new[~taken] = old[~taken]
            here = there
            losses = np.where(np.isfinite(here.values)[:, None], here.losses, losses)
            yield Step(losses, weights, {"acceptance_rate": chances, "energy_error": errors})

    def matched_axes(self, losses: Floats, rng: np.random.Generator) -> Floats:
        """The `axes` that match the spread of these states."""
        covariance = np.cov(self._coordinates(losses, rng)[1].T)
        axes = np.linalg.cholesky(covariance + 1e-12 * np.eye(2)).T
        return axes * [[self._walls[0] < self._walls[1]], [math.isfinite(self._half_df)]]

    def _trajectory(self, here: _Point, rng: np.random.Generator) -> tuple[_Point, Floats]:
        count, there = len(here.values), here
        sizes, steps = jitter_steps(self.step, self.steps, count, rng)
        turn = [f(sizes)[:, None].astype(np.float32) for f in (np.cos, np.sin)]
        velocities, momenta = (
            self._across(self.sampler.normals.draw(rng, count)),
            rng.normal(size=(count, 2)),
        )
        gained = -np.sum(momenta**2, axis=1) / 2
        for number in range(steps + 1):
            times = sizes / (1 + (number in (0, steps)))
            kicks = times[:, None].astype(np.float32) * there.forces
            gained += times * np.einsum("ij,ij->i", there.gradients, velocities + kicks / 2)
            velocities += kicks
            momenta += times[:, None] * there.slopes @ self.axes.T
            if number < steps:
                across = turn[0] * there.across + turn[1] * velocities
                velocities = turn[0] * velocities - turn[1] * there.across
                there = self._at(across, self._drift(there.places, momenta, sizes), there.roots)
        with np.errstate(invalid="ignore"):
            errors = gained + np.sum(momenta**2, axis=1) / 2 - there.values + here.values
        return there, np.clip(np.nan_to_num(errors, nan=1e30), -1e30, 1e30)

    def _drift(self, places: Floats, momenta: Floats, times: Floats) -> Floats:
        """Reflected at the walls, which turns the first momentum round in place."""
        (low, high), moves = self._walls, momenta * times[:, None]
        if low < high:
            width = min(high - low, 1e3)
            folded = (places[:, 0] + moves[:, 0] * self.axes[0, 0] - low + width) % (
                2 * width
            ) - width
            momenta[:, 0] *= np.where(folded < 0, -1, 1)
            moves[:, 0] = (low + np.abs(folded) - places[:, 0]) / self.axes[0, 0]
        return places + moves @ self.axes

    def _at(self, across: Floats, places: Floats, guesses: Floats) -> _Point:
        sampler, count, half = self.sampler, len(across), self._half_df
        (excess, mixing), movement = np.exp(np.clip(places.T, -300, 300)), self._movement
        roots, slopes, scales = guesses.copy(), np.empty(count), mixing**-0.5
        losses, derivatives = np.empty(across.shape), np.empty(across.shape)
        table_kernels.solve(
            sampler.losses.table, across, scales, movement[None], np.zeros(count, int),
            self._origin + excess, _FARTHEST, roots, slopes, losses, derivatives,
        )  # fmt: skip
        values, pulls = places[:, 0] - roots**2 / 2 - np.log(slopes), roots.copy()
        tilts = np.zeros(count)
        if (slant := sampler.slant) is not None:
            readings = across @ slant.astype(np.float32) + roots * (movement @ slant)
            values, tilts = values + special.log_ndtr(readings), hazards(readings)
            pulls -= tilts * (movement @ slant)
        pulls /= slopes
        with np.errstate(all="ignore"):  # a trajectory that has gone astray is rejected
            gradients = (derivatives * (pulls * scales)[:, None]).astype(np.float32)
            outward = np.einsum("ij,ij->i", gradients, across) + roots * (gradients @ movement)
            by_place = np.column_stack([1 - pulls * excess, np.zeros(count)])
            if math.isfinite(half):
                values += half * (places[:, 1] - mixing)
                by_place[:, 1] = half * (1 - mixing) + (1 - outward) / 2
            if slant is not None:
                gradients += np.outer(tilts, slant).astype(np.float32)
        lost = ~np.isfinite(values + outward) | (np.abs(outward) > 1e12)
        values[lost], by_place[lost], gradients[lost] = -np.inf, 0, 0
        forces = self._across(gradients @ sampler.single_correlation)
        return _Point(across, places, roots, losses, values, by_place, gradients, forces)

    def _coordinates(self, losses: Floats, rng: np.random.Generator) -> tuple[Floats, ...]:
        points = self.density.latent(losses)
        scales = self.sampler.scales_behind(points, rng)
        normals = (points / scales[:, None]).astype(np.float32)
        totals = np.clip(losses.sum(axis=1), self.event.lower[0], self.event.upper[0])
        places = np.column_stack([np.log(totals - self._origin), -2 * np.log(scales)])
        return self._across(normals), places, normals @ self.line

    def _across(self, vectors: Floats) -> Floats:
        return vectors - np.outer(vectors @ self.line.astype(np.float32), self._movement)

    @property
    def _movement(self) -> Floats:
        return self.sampler.mover(self.line).astype(np.float32)

    @property
    def _half_df(self) -> float:
        return self.sampler.copula.mixing_df / 2

    @property
    def _origin(self) -> float:
        """The total's median, or lower where the threshold is near it."""
        losses = self.sampler.losses
        return min(losses.medians.sum(), self.event.lower[0] - np.linalg.norm(losses.spreads))

    @property
    def _walls(self) -> Floats:
        return np.log(np.r_[self.event.lower, self.event.upper] - self._origin)
