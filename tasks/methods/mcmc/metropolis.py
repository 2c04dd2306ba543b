"""Metropolis–Hastings (Koike and Minami 2019, sections 3 and 4) inside any linear event."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ...simulate.markov.density import Density
from ...simulate.markov.kernel import Step, accept
from ...simulate.markov.moves import Renew
from ...tally.blocks import Weighted
from .frame import Frame

_DF = 4  # of the elliptical proposal

#: From the chains' coordinates to the proposed ones, and log q(new → old)/q(old → new).
Propose = Callable[[Floats, np.random.Generator], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Metropolis:
    """The kernel for any proposal."""

    density: Density
    event: Event
    frame: Frame
    propose: Propose

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        places, values = self.frame.coordinates(losses), self.density.value(losses)
        walls = self.event.inequalities()
        while True:
            moved, corrections = self.propose(places, rng)
            proposed = self.frame.losses(moved)
            new = np.where(walls.contains(proposed), self.density.value(proposed), -np.inf)
            with np.errstate(invalid="ignore"):
                taken, chances = accept(new - values + corrections, rng)
            values, rows = np.where(taken, new, values), taken[:, None]
            places, losses = np.where(rows, moved, places), np.where(rows, proposed, losses)
            yield Step(losses, weights, {"acceptance_rate": chances})


def random_walk(scale: float) -> Propose:
    """Equation (20), with normal steps."""

    def propose(places: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return places + scale * rng.standard_normal(places.shape), np.zeros(len(places))

    return propose


def elliptical() -> Propose:
    """Equation (21), with a t law."""

    def propose(places: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        count, size = places.shape
        moved = rng.standard_normal(places.shape) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        return moved, (_DF + size) / 2 * np.log((_DF + _squares(moved)) / (_DF + _squares(places)))

    return propose


def mpcn(scale: float) -> Propose:
    """Equation (22), with 1 − ρ = scale². The gamma law's rate is printed there as its scale."""

    def propose(places: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        (count, size), squares = places.shape, _squares(places)
        spreads = scale * np.sqrt(squares / rng.chisquare(size, count))
        moved = math.sqrt(1 - scale**2) * places + spreads[:, None] * rng.standard_normal(
            places.shape
        )
        return moved, size / 2 * np.log(_squares(moved) / squares)

    return propose


def dirichlet(frame: Frame, corner: Floats, shapes: Floats) -> Propose:
    """Equation (21), on the simplex of losses that lie beyond `corner` and have the frame's sum."""
    room = float((frame.centre - corner).sum())

    def propose(places: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        old, new = (frame.losses(places) - corner) / room, rng.dirichlet(shapes, len(places))
        logs = np.log(np.maximum(old, 1e-300)) - np.log(np.maximum(new, 1e-300))
        return frame.coordinates(corner + room * new), logs @ (shapes - 1)

    return propose


def dirichlet_shapes(points: Weighted, corner: Floats) -> Floats:
    """The Dirichlet shapes that match the points' means, with a little more than their variance."""
    parts = points.losses - corner
    parts /= parts.sum(axis=1, keepdims=True)
    means = np.average(parts, 0, points.weights)
    variance = np.average((parts - means) ** 2, 0, points.weights).sum()
    return np.maximum(0.8 * means * ((means @ (1 - means)) / variance - 1), 0.1)


@dataclass(frozen=True)
class Renewing:
    """Equation (21) for the latent vector, whose elliptical law the copula itself gives."""

    density: Density
    event: Event
    renew: Renew

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        points = self.density.latent(losses)
        while True:
            losses = losses.copy()
            taken = self.renew(self.event, points, losses, rng)
            yield Step(losses, weights, {"acceptance_rate": taken})


@dataclass(frozen=True)
class Resampler:
    """The independence sampler whose proposals are weighted draws from the event."""

    draw: Callable[[np.random.Generator, int, int], Weighted]  # by step and chain

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        while True:
            for proposed, new in zip(*self.draw(rng, 32, len(losses)), strict=True):
                with np.errstate(divide="ignore"):
                    taken, chances = accept(np.log(new) - np.log(weights), rng)
                losses = np.where(taken[:, None], proposed, losses)
                weights = np.where(taken, new, weights)
                yield Step(losses, weights, {"acceptance_rate": chances})


def _squares(places: Floats) -> Floats:
    return np.einsum("ij,ij->i", places, places)
