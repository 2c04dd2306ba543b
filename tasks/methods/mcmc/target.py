"""The law that chains sample, and the independent draws that guide them into it."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.events import Event
from ...question import Question
from ...records import Record, stored
from ...simulate.constructions import Mixture, moves_for
from ...simulate.elliptical.plan import EllipticalMixture
from ...simulate.markov.density import Density
from ...simulate.markov.kernel import Interleaved, Kernel
from ...simulate.markov.moves import Moves, Renew
from ...simulate.sampler import Sampler
from ...simulate.sweeps import Sweeper
from ...tally.blocks import Block, Weighted
from ...tally.plan import Plan
from ..base import REPLICATES
from ..line.method import LineSampling, PreparedLines
from ..options import collective_option
from ..smc.descent import into_event
from .transfers import Transfers

GUIDE = LineSampling()
_MOST_POOL_VALUES, _MOST_POOLS = 1 << 22, 16 * REPLICATES


class ChainTuning(Record):
    """How chains start and move, and the presample in the event that they are checked against."""

    guide: Mixture | None = None  # of method `line`. An old archive's may be of no known kind
    guided: float  # see `Target`
    probability: float  # roughly that of the event
    quantiles: Floats = stored("quantile_level", "asset", name="quantile")
    quantile_draws: float  # the number of equal draws that the presample is worth
    kernel: Any = None  # the method's own record of its kernel's settings


@dataclass(frozen=True)
class Target:
    """The law of the losses given the crisis event, with the draws that guide chains into it."""

    question: Question
    sampler: Sampler
    plan: Plan  # the guide's, whose thresholds fix the event
    guided: float = 0.0  # the effective share of the guide's draws, or 0 if too few are of use

    @cached_property
    def event(self) -> Event:
        """The crisis event as constraints."""
        if self.question.event is not None:
            return self.question.event
        thresholds = self.plan.threshold
        upper = np.inf if self.question.kind == "es" else thresholds[-1]
        return Event(np.ones((1, self.sampler.size)), thresholds[:1], np.array([upper]))

    @cached_property
    def density(self) -> Density:
        """The losses' density, before the event."""
        return Density(self.sampler)

    @cached_property
    def collective(self) -> Moves:
        """The moves of all latent coordinates at once."""
        guide = self.plan.tuning
        return moves_for(self.sampler, guide.line if isinstance(guide, EllipticalMixture) else None)

    @cached_property
    def renew(self) -> Renew | None:
        """The independent proposal of the whole latent vector, where one applies."""
        in_tail = self.question.event is None and self.question.kind != "var"
        return self.collective.renewal() if in_tail else None

    def renewal_rate(self, starts: Floats, rng: np.random.Generator) -> float:
        """The share of proposed renewals that a trial takes."""
        if self.renew is None:
            return 0.0
        points, losses = self.density.latent(starts), starts.copy()
        return float(np.mean([self.renew(self.event, points, losses, rng) for _ in range(8)]))

    def with_collective_moves(self, kernel: Kernel, every: int) -> Kernel:
        """Steps in the losses seldom change the mode, or under heavy tails the common scale."""
        density, event = self.density, self.event
        if not collective_option(self.question):
            return kernel
        on_plane = self.question.kind == "var"
        if on_plane and (latent := self.collective.on_plane(density, float(event.lower[0]), 1)):
            return Interleaved(kernel, latent.move, every)
        if event.equalities.any():
            return Interleaved(kernel, Transfers(density, event).move, every)

        def move(losses: Floats, rng: np.random.Generator) -> Floats:
            moved = losses.copy()
            self.collective.move_all(event, density.latent(losses), moved, rng)
            return moved

        return Interleaved(kernel, move, every)

    def guide(
        self, draws: int, rng: np.random.Generator, threshold: Floats | None = None
    ) -> list[Block]:
        """Blocks of method `line`'s draws, at these thresholds or else at the plan's."""
        plan = self.plan if threshold is None else self.plan.replace(threshold=threshold)
        return list(GUIDE.draw_blocks(self.question, self._lines, plan, draws, rng))

    def guide_points(self, draws: int, rng: np.random.Generator) -> Weighted:
        """The guide's draws from the event, in random order."""
        points = Weighted.joined([block.sample for block in self.guide(draws, rng)])
        order = rng.permutation(draws)
        return Weighted(points.losses[order], points.weights[order])

    def proposals(self, rng: np.random.Generator, steps: int, chains: int) -> Weighted:
        """The guide's draws by step and chain. Different replicates get independent ones."""
        parts = [self.guide_points(steps * chains // REPLICATES, rng) for _ in range(REPLICATES)]
        losses = np.concatenate(
            [p.losses.reshape(steps, -1, self.sampler.size) for p in parts], axis=1
        )
        return Weighted(losses, np.hstack([p.weights.reshape(steps, -1) for p in parts]))

    def descend(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Points in an event that `line` seldom hits, and roughly its probability."""
        if self.event.equalities.any():
            raise InputError(
                "the crisis event was not reached: too few draws on its plane meet its other "
                "constraints. Loosen them."
            )
        sweeper = Sweeper(self.sampler, collective=self.collective)
        ((_, particles),) = deque(into_event(sweeper, self.event, count, rng), maxlen=1)
        return particles.losses, float(particles.weights.mean())

    def starts(self, chains: int, rng: np.random.Generator) -> Weighted:
        """Dispersed states, resampled by weight from a pool of draws for each replicate."""
        share, each = self.guided, chains // REPLICATES
        if not share:
            losses, _ = self.descend(max(chains, 512), rng)
            return Weighted(losses[rng.choice(len(losses), chains, replace=False)], np.ones(chains))
        draws = int(min(max(32 * each, 128) / share, _MOST_POOL_VALUES / self.sampler.size))
        parts = []
        for _ in range(_MOST_POOLS):
            pool = self.guide_points(draws, rng).counted()
            chances = pool.weights
            if self.sampler.portfolio.linear:
                chances = chances * np.isfinite(self.density.value(pool.losses))
            if chances.any():
                rows = rng.choice(len(chances), each, p=chances / chances.sum())
                parts.append(Weighted(pool.losses[rows], pool.weights[rows]))
            if len(parts) == REPLICATES:
                return Weighted.joined(parts)
        raise InputError(
            "the chains cannot start: almost no draw in the crisis event has a density that can be "
            "computed, as at the very end of a bounded loss. Use method 'line' or 'smc'."
        )

    @cached_property
    def _lines(self) -> PreparedLines:
        return GUIDE.prepare(self.question, self.sampler, self.plan)
