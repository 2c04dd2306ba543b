"""Metropolis moves of the whole latent vector, along directions in which Gibbs updates crawl."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.events import Event
from ..draws.elliptical import EllipticalSampler
from ..draws.frailty import FrailtySampler
from ..draws.sampler import Sampler
from .kernel import accepted

Move = Callable[
    [Floats, np.random.Generator], tuple[Floats, Floats | float]
]  # and its log Jacobian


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
        moves: list[Move] = [self._swap, self._shift]
        if isinstance(sampler, EllipticalSampler):
            attempt(self._rotated(sampler, points, rng), np.zeros(count))
            moves += [self._stretch] * math.isfinite(sampler.copula.mixing_df)
        values = sampler.log_density(points)
        for move in moves:
            proposed, log_jacobians = move(points, rng)
            new = sampler.log_density(proposed)
            values = np.where(attempt(proposed, new - values + log_jacobians), new, values)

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
        count, along = len(points), sampler.correlation @ self.line
        fresh = (
            sampler.normals.draw(rng, count)
            * sampler.scales_given(points, points @ sampler.precision, rng)[:, None]
        )
        angles = np.pi / 2 * np.minimum(0.05 ** rng.uniform(-1, 1, (count, 1)), 1)
        turned = np.cos(angles) * points + np.sin(angles) * fresh
        return turned + np.outer((points - turned) @ self.line, along)

    def _shift(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        sampler = self.sampler
        if isinstance(sampler, FrailtySampler):
            return points + np.outer(_steps(rng, len(points)), np.sign(sampler.steps)), 0.0
        assert isinstance(sampler, EllipticalSampler)
        return points + np.outer(_steps(rng, len(points)), sampler.correlation @ self.line), 0.0

    def _stretch(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        logs = _steps(rng, len(points)) / 2
        return points * np.exp(logs)[:, None], logs * points.shape[1]

    def _swap(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """Hand the largest jump to another position. The reverse move is just as likely."""
        rows, first = np.arange(len(points)), np.abs(points).argmax(axis=1)
        second, sides = rng.integers(points.shape[1], size=len(points)), self.sampler.signs
        turns = np.where(sides[first] * sides[second] < 0, -1, 1)
        swapped = points.copy()
        swapped[rows, first] = turns * points[rows, second]
        swapped[rows, second] = turns * points[rows, first]
        return swapped, 0.0


def _steps(rng: np.random.Generator, count: int) -> Floats:
    """Symmetric steps of many sizes, so that none needs tuning."""
    return rng.standard_normal(count) * np.exp(rng.uniform(-2, 0.5, count))
