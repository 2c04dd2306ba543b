"""What the Markov kernels have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np

from ....models.arrays import Floats
from ...records import Arrays


@dataclass(frozen=True)
class Step:
    """The chains after one transition, and what it reports for each."""

    losses: Floats
    weights: Floats  # the likelihood ratios of the states, if they were proposed by `line`
    statistics: Arrays


class Kernel(Protocol):
    """A Markov transition of many chains at once."""

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        ...


@dataclass(frozen=True)
class Interleaved:
    """A kernel, with another move of the losses after every few of its steps."""

    kernel: Kernel
    move: Callable[[Floats, np.random.Generator], Floats]
    every: int = 1

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        while True:
            for step in islice(self.kernel.run(self.move(losses, rng), weights, rng), self.every):
                losses = step.losses
                yield step


def trial(
    kernel: Kernel, losses: Floats, rng: np.random.Generator, steps: int
) -> tuple[Floats, float]:
    """A short run's losses, by (step, chain, asset), and its acceptance rate."""
    taken = list(islice(kernel.run(losses, np.ones(len(losses)), rng), steps))
    rate = np.mean([step.statistics["acceptance_rate"] for step in taken])
    return np.array([losses, *(step.losses for step in taken)]), float(rate)


def jitter_steps(
    step: float, steps: int, count: int, rng: np.random.Generator
) -> tuple[Floats, int]:
    """Each chain's step size, and the steps. The odd small one frees a chain from a corner."""
    small, shrunk, usual = rng.random(count) < 0.1, rng.random(count), rng.uniform(0.7, 1, count)
    length = int(rng.integers((steps + 1) // 2, steps + steps // 2 + 1))
    return step * np.where(small, 0.1 ** (2 * shrunk), usual), length


def accept(log_ratios: Floats, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
    """Which proposals to take, and their chances. One whose ratio is NaN has none."""
    chances = np.exp(np.minimum(np.nan_to_num(log_ratios, nan=-np.inf), 0))
    return rng.random(len(chances)) < chances, chances
