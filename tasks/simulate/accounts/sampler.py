"""Draws of an assembled portfolio: its model's years, and then its positions' losses in them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.assembly import Assembly, flat_node
from ....models.cessions import Cessions
from ....models.margins import Compound, Margin
from ....models.portfolio import Portfolio
from ....models.positions import Layer, Position
from ..revalued import Scales
from ..sampler import DrawSource, Latents, Sampler, blocks
from .catalogues import Years
from .ladders import Ladders, Rungs
from .nodes import NodeSampler

_REORDERING_ERROR = (
    1.5e-4  # the catalogues' bias under strong dependence, relative to loss and spread
)
_LARGE_CLAIMS = 12  # a year, on average
_TRIAL_DRAWS, _TRIAL_DEPTH = 2048, 10
_BLOCK_WIDTH = 32  # blocks are as long as for so many columns, since each needs catalogues


class AccountSampler(DrawSource):
    """Plain draws. Those of one block share their catalogues, and so are not independent.

    It keeps the events that a cover could pay for, and in the lines `in_full` each year's largest.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        sampler_of: Callable[[Portfolio], Sampler],
        in_full: Sequence[str] = (),
    ) -> None:
        self.portfolio, self.size = portfolio, len(portfolio.columns)
        model, self._multiples = portfolio.model, None
        least = {line: _below_largest(model.margins[line]) for line in in_full}
        covers = [
            x for own in portfolio.positions if isinstance(own, Layer) for x in (own, *own.inuring)
        ]
        for cover in (cover for cover in covers if cover.per == "event"):
            least |= {x: min(least.get(x, np.inf), cover.attachment) for x in cover.lines}
        whole = isinstance(model.copula, Assembly) and model.copula
        root = whole.root if whole else flat_node(model.copula, model.assets)
        self.top = NodeSampler(root, (whole or model).margins, least, sampler_of)

    @cached_property
    def losses(self) -> Scales:
        """Rough figures for each column, from a few draws."""
        draws = AimedDraws(self, self.usual_rungs(np.inf, _TRIAL_DEPTH))
        losses, ratios = draws.points(np.random.default_rng(0), _TRIAL_DRAWS)
        order = np.argsort(losses, axis=0)
        reached = np.cumsum((weights := 1 / ratios / np.sum(1 / ratios))[order], axis=0)
        ranks = np.array([np.argmax(reached > level, axis=0) for level in (0.25, 0.5, 0.75)])
        low, medians, high = np.take_along_axis(losses, np.take_along_axis(order, ranks, 0), 0)
        usual = np.minimum(weights @ np.abs(losses - medians), np.ptp(losses, axis=0) / 100)
        spreads = np.maximum(np.maximum(high - low, usual), 1e-99)
        error = _REORDERING_ERROR * self.top.reorders
        error += max(margin.numerical_error for margin in self.portfolio.model.margins.values())
        return Scales(medians, spreads, self.top.sampler.losses, error)

    def usual_rungs(self, index: float, depth: int) -> Rungs:
        """Rungs down to that depth, for each line by the size of its largest position."""
        sizes: dict[str, float] = {}
        for position in self.portfolio.positions:
            for line, delta in zip(position.factors, position.deltas, strict=True):
                own = abs(delta or position.size) * (1 if position.ceded or delta >= 0 else -1)
                sizes[line] = max(sizes.get(line, 0.0), own, key=abs)
        return self.top.rungs(sizes, index, depth)

    def blocks(self, draws: int, size: int) -> Iterator[int]:
        return blocks(draws, _BLOCK_WIDTH)

    def years_at(self, rng: np.random.Generator, latents: Latents) -> Years:
        """The model's years at the top node's latent vectors."""
        self.top.joined(rng, latents, self.portfolio.model.margins)[1](
            slice(None), years := Years()
        )
        return years

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """The columns' losses, in place of latent vectors."""
        return Latents(self.columns_at(rng, self.top.sampler.points(rng, count)), np.ones(count))

    def columns_at(self, rng: np.random.Generator, latents: Latents) -> Floats:
        """The columns' losses at the top node's latent vectors, one draw to a row."""
        years = self.years_at(rng, latents)
        cessions, _ = years.cessions(rng)
        out = np.zeros((self.size, len(latents.scales)))
        for position, column in zip(self.portfolio.positions, self.portfolio.outputs, strict=True):
            out[column] += loss_of(position, years, cessions)
        return out.T if self._multiples is None else out.T * self._multiples

    def weighted(self, weights: Floats) -> Self:
        """The sampler of each column's loss times its weight."""
        other = copy.copy(self)
        other._multiples = weights if self._multiples is None else weights * self._multiples
        vars(other).pop("losses", None)
        return other


def _below_largest(margin: Margin) -> float:
    """A loss that a year's largest event all but surely exceeds."""
    if not isinstance(margin, Compound) or margin.frequency.mean <= _LARGE_CLAIMS:
        return 0.0
    return float(margin.severity.upper_quantile(np.array(_LARGE_CLAIMS / margin.frequency.mean)))


def loss_of(position: Position, years: Years, cessions: Cessions) -> Floats:
    """A position's loss in each of those years."""
    if isinstance(position, Layer) and not position.plain:
        return position.loss_in(cessions)
    return position.loss(*(years.losses[line] for line in position.factors))


@dataclass(frozen=True)
class AimedDraws(DrawSource):
    """Draws under the proposal with those rungs. Their points are losses and density ratios."""

    sampler: AccountSampler
    rungs: Rungs

    @cached_property
    def ladders(self) -> Ladders:
        """The proposal for the top node's latent vector."""
        return Ladders(self.sampler.top.sampler, self.rungs)

    def blocks(self, draws: int, size: int) -> Iterator[int]:
        return self.sampler.blocks(draws, size)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        latents = self.ladders.points(rng, count)
        return Latents(self.sampler.columns_at(rng, latents), self.ladders.density_ratios(latents))

    def density_ratios(self, latents: Latents, rows: Integers) -> Floats:
        """The density of these draws over the model's."""
        return latents.scales[rows]
