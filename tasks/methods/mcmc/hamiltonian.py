"""Hamiltonian Monte Carlo with reflection (Koike and Hofert 2020, section 3.3 and appendix A).

The momentum is standard normal in the frame's coordinates. It is carried as the losses' velocity,
which saves a matrix product in every step. Every half step subtracts the potential's gradient:
algorithms 2 and A1 print a plus for some.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ...compiled import kernel
from ...simulate.markov.density import Density
from ...simulate.markov.kernel import Step, accept, jitter_steps, trial
from .frame import Frame

_MOST_BOUNCES = 200
MOST_STEPS = 1000


class Walls(NamedTuple):
    """The event's inequalities, and the ends of the margins' supports."""

    weights: Floats
    lower: Floats  # of each row of weights, and then of each loss
    upper: Floats
    kicks: Floats  # for each of those: the velocity that a unit push on it gives

    @staticmethod
    def of(event: Event, supports: Floats, metric: Floats) -> "Walls":
        """The walls of an event and of the supports. `metric` is the velocity's covariance."""
        rows = event.inequalities()
        lower, upper = np.r_[rows.lower, supports[:, 0]], np.r_[rows.upper, supports[:, 1]]
        return Walls(
            np.ascontiguousarray(rows.weights),
            lower,
            upper,
            np.vstack([rows.weights @ metric, metric]),
        )


class Phase(NamedTuple):
    """Points of phase space, with the log density and the acceleration there."""

    losses: Floats
    velocities: Floats
    values: Floats
    forces: Floats


@dataclass(frozen=True)
class Hamiltonian:
    """The Hamiltonian kernel in a frame of the losses.

    With `jitter`, each trajectory draws its own step size below `step`, and its own length.
    """

    density: Density
    event: Event
    frame: Frame
    walls: Walls
    step: float
    steps: int
    jitter: bool

    @staticmethod
    def of(
        density: Density, event: Event, frame: Frame, step: float, steps: int, jitter: bool
    ) -> "Hamiltonian":
        """The kernel for an event."""
        walls = Walls.of(event, density.sampler.portfolio.supports(), frame.axes.T @ frame.axes)
        return Hamiltonian(density, event, frame, walls, step, steps, jitter)

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        here, count = self.at(losses, losses), len(losses)
        while True:
            here = here._replace(
                velocities=rng.standard_normal((count, self.frame.size)) @ self.frame.axes
            )
            sizes, steps, there = np.full(count, self.step), self.steps, here
            if self.jitter:
                sizes, steps = jitter_steps(self.step, steps, count, rng)
            for _ in range(steps):
                there = self.leapfrog(there, sizes)
            errors = self.error(here, there)
            taken, chances = accept(-errors, rng)
            here = Phase(
                *(
                    np.where(taken.reshape(-1, *[1] * (new.ndim - 1)), new, old)
                    for new, old in zip(there, here, strict=True)
                )
            )
            yield Step(here.losses, weights, {"acceptance_rate": chances, "energy_error": errors})

    def at(self, losses: Floats, velocities: Floats) -> Phase:
        """The point of phase space."""
        values, gradients = self.density.with_gradient(losses)
        return Phase(
            losses, velocities, values, gradients @ self.walls.kicks[len(self.walls.weights) :]
        )

    def leapfrog(self, start: Phase, sizes: Floats) -> Phase:
        """Take one leapfrog step, of each chain's own size."""
        halves = sizes[:, None] / 2
        losses, velocities = start.losses.copy(), start.velocities + halves * start.forces
        drift(self.walls, losses, velocities, sizes)
        end = self.at(losses, velocities)
        return end._replace(velocities=velocities + halves * end.forces)

    def error(self, start: Phase, end: Phase) -> Floats:
        """The change in the Hamiltonian, at most 1e30."""
        with np.errstate(all="ignore"):
            kinetic = [
                np.sum((p.velocities @ self.frame.readers) ** 2, axis=1) / 2 for p in (start, end)
            ]
            errors = kinetic[1] - kinetic[0] - end.values + start.values
        return np.clip(np.nan_to_num(errors, nan=1e30), -1e30, 1e30)


def tune_by_paper(untuned: Hamiltonian, losses: Floats, rng: np.random.Generator) -> Hamiltonian:
    """Algorithm 4, whose missing step (2-3) is taken to be the least acceptance of any one step."""
    size, count = untuned.frame.size, len(losses)
    step, turns = size**-0.25, np.zeros(count)
    for _ in range(16):
        step, least, distances, turns = step / 2, 1.0, np.zeros(count), np.zeros(count)
        here = untuned.at(losses, rng.standard_normal((count, size)) @ untuned.frame.axes)
        for number in range(MOST_STEPS):
            there = untuned.leapfrog(here, np.full(count, step))
            least = min(least, math.exp(-max(untuned.error(here, there)[turns == 0].max(), 0)))
            reached = np.linalg.norm((there.losses - losses) @ untuned.frame.readers, axis=1)
            turns[(turns == 0) & (reached < distances)] = number
            here, distances = there, reached
            if turns.all() or least < (1 + 0.65 * (size - 1)) / size - 1e-3:
                break
        else:
            break
        if turns.all() and least >= (1 + 0.65 * (size - 1)) / size - 1e-3:
            break
    return replace(
        untuned, step=step, steps=int(np.where(turns, turns, MOST_STEPS).mean()), jitter=False
    )


def tune_by_trials(untuned: Hamiltonian, losses: Floats, rng: np.random.Generator) -> Hamiltonian:
    """The step size under which a quarter turn of a normal law moves farthest for its cost."""
    best, most, step = untuned, 0.0, 2 * untuned.frame.size**-0.25
    for _ in range(16):
        candidate = replace(untuned, step=step, steps=min(math.ceil(1.6 / step), 64), jitter=True)
        path, rate = trial(candidate, losses, rng, 4)
        gain = untuned.frame.jump(path) * rate / (candidate.steps + 1)
        if gain > most:
            best, most = candidate, gain
        if rate > 0.8:
            break
        step *= 0.7 if rate > 0.1 else 0.4
    return best


def tune_latent(untuned: Any, losses: Floats, rng: np.random.Generator) -> Any:
    """The fewest steps of a quarter turn under which most trajectories are taken."""
    tried = []
    for steps in (2, 3, 5, 8, 14, 24):
        candidate = replace(untuned, step=1.8 / steps, steps=steps)
        rate = trial(candidate, losses, rng, 6)[1]
        tried.append((rate / (steps + 2), steps, candidate))
        if rate > 0.8:
            break
    return max(tried)[2]


@kernel
def drift(walls: Walls, losses: Floats, velocities: Floats, times: Floats) -> None:
    """Move in straight lines for these times, reflecting at each wall on the way.

    This is algorithm A1's step (3), with the time that is left in place of ε, and with only the
    walls that are being approached. A chain that bounces without end is lost, and so rejected.
    """
    rows, size = len(walls.weights), losses.shape[1]
    for chain in range(len(losses)):
        x, v, left = losses[chain], velocities[chain], times[chain]
        for bounce in range(_MOST_BOUNCES + 1):
            time, hit, approach = left, -1, 0.0
            for wall in range(rows + size):
                if wall < rows:
                    place = speed = 0.0
                    for i in range(size):
                        place += walls.weights[wall, i] * x[i]
                        speed += walls.weights[wall, i] * v[i]
                else:
                    place, speed = x[wall - rows], v[wall - rows]
                gap = walls.upper[wall] - place if speed > 0 else place - walls.lower[wall]
                if gap < time * abs(speed) and speed != 0:
                    time, hit, approach = max(gap, 0) / abs(speed), wall, speed
            for i in range(size):
                x[i] += time * v[i]
            if hit < 0:
                break
            kick, inertia, left = walls.kicks[hit], 0.0, left - time
            for i in range(size):
                inertia += kick[i] * (walls.weights[hit, i] if hit < rows else i == hit - rows)
            for i in range(size):
                v[i] -= 2 * approach / inertia * kick[i]
            if bounce == _MOST_BOUNCES:
                x[:] = math.nan
                v[:] = math.nan
