"""Metropolis moves of the whole latent vector, along directions in which Gibbs updates crawl."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.events import Event
from ..draws.elliptical import EllipticalSampler
from ..draws.frailty import FrailtySampler
from ..draws.sampler import Sampler
from .kernel import accepted

#: From proposals and their log ratios, to which of them were taken.
Attempt = Callable[[Floats, Floats], np.ndarray]


@dataclass(frozen=True)
class Collective:
    """Under an elliptical copula, `line` is a direction a into the event, with aᵀPa = 1."""

    sampler: Sampler
    line: Floats

    def move(self, event: Event, points: Floats, losses: Floats, rng: np.random.Generator) -> None:
        """Try each move once, in place."""
        sampler, count = self.sampler, len(points)

        def attempt(
            proposed: Floats, log_ratios: Floats, leaders: Integers | None = None
        ) -> np.ndarray:
            new = sampler.losses_at(proposed, np.ones(count))[0]
            if leaders is not None:  # the reverse move must pick the same one
                log_ratios = np.where(self._leaders(new) == leaders, log_ratios, -np.inf)
            taken, _ = accepted(np.where(event.contains(new), log_ratios, -np.inf), rng)
            np.copyto(points, proposed, where=taken[:, None])
            np.copyto(losses, new, where=taken[:, None])
            return taken

        leaders = self._leaders(losses)
        attempt(self._given(leaders, points, rng), np.zeros(count), leaders)
        if isinstance(sampler, EllipticalSampler):
            attempt(self._rotated(sampler, points, rng), np.zeros(count))
            self._move_elliptical(sampler, attempt, points, rng)
            return
        assert isinstance(sampler, FrailtySampler)
        values = sampler.log_density(points)
        swapped, _ = self._swapped(points, rng)
        new = sampler.log_density(swapped)
        values = np.where(attempt(swapped, new - values), new, values)
        shifted = points + np.outer(_steps(rng, count), np.sign(sampler.steps))
        attempt(shifted, sampler.log_density(shifted) - values)

    def _move_elliptical(
        self, sampler: EllipticalSampler, attempt: Attempt, points: Floats, rng: np.random.Generator
    ) -> None:
        """A swap, a shift and a stretch. Each changes yᵀPy in a way that needs no new product."""
        count, precision, along = len(points), sampler.precision, self._along
        pulls = points @ precision
        squares = np.einsum("ij,ij->i", points, pulls)

        def tried(proposed: Floats, new: Floats, log_jacobians: Floats | float = 0.0) -> Floats:
            gains = sampler.log_density_at(np.maximum(new, 0)) - sampler.log_density_at(squares)
            return np.where(attempt(proposed, gains + log_jacobians), new, squares)

        swapped, pairs = self._swapped(points, rng)
        changes, pulled = (np.take_along_axis(x, pairs, 1) for x in (swapped - points, pulls))
        changes[pairs[:, 0] == pairs[:, 1]] = 0
        bends = np.einsum("ijk,ik->ij", precision[pairs[:, :, None], pairs[:, None]], changes)
        squares = tried(swapped, squares + np.sum(changes * (2 * pulled + bends), axis=1))

        steps = _steps(rng, count)
        rise = steps * (2 * points @ along[1] + steps * (along[0] @ along[1]))
        squares = tried(points + np.outer(steps, along[0]), squares + rise)

        if math.isfinite(sampler.copula.mixing_df):
            logs = _steps(rng, count) / 2
            tried(points * np.exp(logs)[:, None], squares * np.exp(2 * logs), logs * sampler.size)

    @cached_property
    def _along(self) -> tuple[Floats, Floats]:
        """The line's direction among latent vectors, and that times P."""
        assert isinstance(self.sampler, EllipticalSampler)
        direction = self.sampler.correlation @ self.line
        return direction, direction @ self.sampler.precision

    def _leaders(self, losses: Floats) -> Integers:
        return np.abs(losses - self.sampler.losses.medians).argmax(axis=1)

    def _given(self, leaders: Integers, points: Floats, rng: np.random.Generator) -> Floats:
        """Draw all else afresh given the largest loss, which may come alone or with others."""
        logits = self.sampler.logits_of(leaders, points[np.arange(len(points)), leaders])
        base, scales = self.sampler.points_given(rng, leaders, logits)
        return base * scales[:, None]

    def _rotated(
        self, sampler: EllipticalSampler, points: Floats, rng: np.random.Generator
    ) -> Floats:
        """Turn the part across the line towards a fresh draw, which keeps the model's own law."""
        count, along = len(points), self._along[0]
        fresh = (
            sampler.normals.draw(rng, count)
            * sampler.scales_given(points, points @ sampler.precision, rng)[:, None]
        )
        angles = np.pi / 2 * np.minimum(0.05 ** rng.uniform(-1, 1, (count, 1)), 1)
        turned = np.cos(angles) * points + np.sin(angles) * fresh
        return turned + np.outer((points - turned) @ self.line, along)

    def _swapped(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """Hand the largest jump to another position. The reverse move is just as likely."""
        rows, first = np.arange(len(points)), np.abs(points).argmax(axis=1)
        second, sides = rng.integers(points.shape[1], size=len(points)), self.sampler.signs
        turns = np.where(sides[first] * sides[second] < 0, -1, 1)
        swapped = points.copy()
        swapped[rows, first] = turns * points[rows, second]
        swapped[rows, second] = turns * points[rows, first]
        return swapped, np.column_stack([first, second])


def _steps(rng: np.random.Generator, count: int) -> Floats:
    """Symmetric steps of many sizes, so that none needs tuning."""
    return rng.standard_normal(count) * np.exp(rng.uniform(-2, 0.5, count))
