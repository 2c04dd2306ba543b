"""Draws of a node: its copula's latent vector, and then each member's losses at its own rank."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.margins import Compound, Constant, EventLine, Margin
from ....models.margins.base import MarginByLogits
from ....models.model import Model
from ....models.portfolio import Portfolio
from ....models.trees import Node
from ..sampler import Latents, Sampler
from .catalogues import FEWEST_YEARS, Catalogue, Subtotal, Years
from .ladders import Ladders, Rungs, rung_logits, usual_rungs
from .sources import ClaimSource, TableSource

_FEWEST_RUNGS, _MOST_RUNGS, _INNER_DEPTH = 24, 120, 14
_DRAWS_A_YEAR = 2  # a copula's draws for each year of a catalogue, which costs more


@dataclass(frozen=True)
class _Logit(MarginByLogits):
    """The standard logistic law, whose value is its own logit."""

    family = "logit"

    def logit(self, loss: Floats) -> Floats:
        return loss

    def at_logit(self, logit: Floats) -> Floats:
        return logit

    def log_density(self, loss: Floats) -> Floats:
        return special.log_expit(loss) + special.log_expit(-loss)

    def score(self, loss: Floats) -> Floats:
        return -np.tanh(loss / 2)


@dataclass(frozen=True)
class _Line:
    """A line that is read from its margin. The node's table has it only if that is smooth."""

    lines: tuple[str, ...]
    margin: Margin

    @property
    def tabulated(self) -> bool:
        return self.margin.smooth and not isinstance(self.margin, Constant)

    def at_logit(self, logits: Floats) -> Floats:
        return self.margin.at_logit(logits)


class NodeSampler(Subtotal):
    """A node's draws. `least` has the smallest event that matters, for the lines where any does."""

    def __init__(
        self,
        node: Node,
        margins: Mapping[str, Margin],
        least: Mapping[str, float],
        sampler_of: Callable[[Portfolio], Sampler],
    ) -> None:
        self.members: list[Any] = [
            NodeSampler(x, margins, least, sampler_of)
            if isinstance(x, Node)
            else _leaf(x, margins, least)
            for x in node.members
        ]
        self.lines = tuple(line for member in self.members for line in member.lines)
        self.tail_index = min(min(margins[line].tail_indices) for line in self.lines)
        laws = [
            x.margin if isinstance(x, _Line) and x.tabulated else _Logit() for x in self.members
        ]
        model = Model(dict(zip(node.names, laws, strict=True)), node.copula)
        self.sampler = sampler_of(Portfolio.of(model, np.ones(len(laws))))

    @property
    def reorders(self) -> bool:
        """Whether any member's losses come from a catalogue."""
        return any(isinstance(member, Subtotal) for member in self.members)

    def catalogue(self, rng: np.random.Generator, count: int) -> Catalogue:
        latents = self._ladders.points(rng, count)
        totals, fill = self.joined(rng, latents, self.lines, count)
        return Catalogue(totals, 1 / self._ladders.density_ratios(latents), fill)

    def joined(
        self, rng: np.random.Generator, latents: Latents, wanted: Collection[str], years: int = 0
    ) -> tuple[Floats, Callable[[Any, Years], None]]:
        """At these latent vectors: the total of the members with `wanted` lines, and a `fill`."""
        values = self.sampler.losses_at(*latents)[0].T.astype(float, order="C")
        years = years or max(len(latents.scales) // _DRAWS_A_YEAR, FEWEST_YEARS)
        lines, subtotals, totals = {}, [], np.zeros(len(latents.scales))
        for member, own in zip(self.members, values, strict=True):
            if not any(line in wanted for line in member.lines):
                continue
            if isinstance(member, _Line):
                losses = own if member.tabulated else _in_order(member.at_logit, own)
                lines |= dict.fromkeys(member.lines, losses)
            else:
                catalogue = member.catalogue(rng, years)
                subtotals.append((catalogue, rows := _in_order(catalogue.rows_at, own)))
                losses = catalogue.totals[rows]
            totals += losses
        return totals, partial(_fill, lines, subtotals)

    def rungs(self, sizes: Mapping[str, float], index: float, depth: int) -> Rungs:
        """The usual rungs for lines held in these sizes, and a mean whose tail has that index."""
        count = np.clip(depth + 12 / (1 - 1 / max(index, 1.01)), _FEWEST_RUNGS, _MOST_RUNGS)
        logits = rung_logits(round(count))
        usable = np.abs(self.sampler.quantiles(logits[0])).max(axis=1) < 1e30
        moves = self._moves(sizes, logits[:, usable]).swapaxes(0, 1)
        return usual_rungs(self.sampler, moves, 2 if index > 4 else 1, depth)

    def _moves(self, sizes: Mapping[str, float], logits: Floats) -> Floats:
        """By member: the loss of lines of these sizes at each logit, less that at the first."""
        with np.errstate(all="ignore"):
            losses = np.array([member.at_logit(logits) for member in self.members])
        held = [max((sizes.get(line, 0) for line in x.lines), key=abs) for x in self.members]
        moves = np.nan_to_num(losses - losses[..., :1], posinf=0, neginf=0).clip(-1e100, 1e100)
        return (moves.T * held).T

    @cached_property
    def _ladders(self) -> Ladders:
        rungs = self.rungs(dict.fromkeys(self.lines, 1.0), self.tail_index, _INNER_DEPTH)
        return Ladders(self.sampler, rungs)


def _leaf(lines: tuple[str, ...], margins: Mapping[str, Any], least: Mapping[str, float]) -> Any:
    first, smallest = margins[lines[0]], min(least.get(line, math.inf) for line in lines)
    if isinstance(first, EventLine):
        if any(margins[line].mean for line in lines):
            return TableSource({line: margins[line] for line in lines}, smallest)
        return _Line(lines, Constant())
    if isinstance(first, Compound) and lines[0] in least:
        return ClaimSource(lines[0], first, smallest)
    return _Line(lines, first)


def _in_order(search: Callable[[Floats], Any], logits: Floats) -> Any:
    """The results of a search at each logit. It is several times faster on sorted ones."""
    order = np.argsort(logits)
    found = np.empty_like(own := search(logits[order]))
    found[order] = own
    return found


def _fill(
    lines: Mapping[str, Floats], subtotals: list[tuple[Catalogue, Integers]], picks: Any, out: Years
) -> None:
    out.losses |= {line: own[picks] for line, own in lines.items()}
    for catalogue, rows in subtotals:
        catalogue.fill(rows[picks], out)
