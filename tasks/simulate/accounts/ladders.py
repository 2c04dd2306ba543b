"""A proposal for a node's latent vector: one member far out, or all of them along one direction.

Both have rungs of halving probability, as a `JumpProposal` has. The direction needs an elliptical
copula, and serves where many lines share the tail.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ...records import Record, stored
from ..elliptical.direction import normalise
from ..jumps import JumpProposal, step_masses
from ..lines.base import components_at, stratified_uniforms
from ..sampler import Latents

_PLAIN, _ALONG = 0.25, 0.35  # the usual shares of the draws
_SIDES = np.array([[1.0], [-1.0]])


class Rungs(Record):
    """The shares of the draws on each rung of each member, and on those of the direction."""

    jumps: Floats = stored("side", "member", "rung", name="member_ladder")
    along: Floats = stored("main_rung", name="main_ladder")
    direction: Floats = stored("member", name="main_direction")

    @property
    def shares(self) -> Floats:
        """Those of the plain draws, the direction's rungs and the members' rungs, in a row."""
        return np.r_[1 - self.along.sum() - self.jumps.sum(), self.along, self.jumps.ravel()]

    def with_shares(self, shares: Floats) -> "Rungs":
        """A copy with these `shares`."""
        _, along, jumps = np.split(shares, [1, 1 + len(self.along)])
        return self.replace(along=along, jumps=jumps.reshape(self.jumps.shape))


def rung_logits(count: int) -> Floats:
    """For each side, the logits at which so many rungs start."""
    return _SIDES * -special.logit(0.5 ** np.arange(1, count + 1))


def usual_rungs(sampler: Any, moves: Floats, power: float, depth: int) -> Rungs:
    """Rungs for members that move so far from their medians, by side, member and rung.

    Half of the jumps follow that power of the move. The rest are even down to rung `depth`.
    """
    sizes, count = np.abs(moves) / max(np.abs(moves).max(), 1e-300), moves.shape[-1]
    own = step_masses(sizes**power, 0.5 ** np.arange(1, count + 1))
    own /= np.sqrt(np.maximum(own.sum(axis=(0, 2), keepdims=True), 1e-300))
    reach = sizes[..., min(depth, count) - 1]
    even = (reach / max(reach.max(), 1e-300))[..., None] * (np.arange(count) < depth)
    jumps = sum(part / max(part.sum(), 1e-300) for part in (own, even)) / 2 + 0 * own
    jumps *= sampler.copula.draws_given
    direction, along = np.zeros(moves.shape[1]), np.zeros(0)
    if hasattr(sampler, "points_along") and sampler.size > 1:
        slopes = np.subtract(*moves[..., min(5, count - 1)])
        direction = normalise(slopes, sampler.correlation)
        along = np.full(depth, _ALONG / depth) if direction.any() else along
    return Rungs(jumps=jumps * (1 - _PLAIN - along.sum()), along=along, direction=direction)


@dataclass(frozen=True)
class Ladders:
    """The proposal with those rungs, for a sampler of the node's copula."""

    sampler: Any
    rungs: Rungs

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Latent vectors, stratified by rung. Those along the direction are in opposite pairs."""
        along = self.rungs.along
        pairs = int(count * along.sum() / 2 + rng.random())
        jumps = self._jumps.points(rng, count - 2 * pairs)
        if not pairs:
            return jumps
        rungs, shares = components_at(stratified_uniforms(rng, pairs), along / along.sum())
        tails = 0.5 ** (rungs + 1) * shares.clip(1e-9, 1)
        readings = self._law.at_logit(-special.logit(tails)).repeat(2)
        found = self.sampler.points_along(rng, self.rungs.direction, readings, 2)
        return Latents(*map(np.concatenate, zip(jumps, found, strict=True)))

    def density_ratios(self, latents: Latents) -> Floats:
        """The proposal's density over the copula's."""
        along = self.rungs.along
        own = self._jumps.density_ratios(latents, np.arange(len(latents.scales)))
        return (1 - along.sum()) * own + self._along_ratios(latents) @ along

    def parts(self, latents: Latents) -> Floats:
        """The density ratio of each part of the mixture, in the order of its `shares`."""
        points = (latents.base * latents.scales[:, None])[:, None, :, None] * _SIDES[..., None]
        edges = self._jumps.edges
        jumps = (points >= edges) * 2 ** np.arange(1, edges.shape[-1] + 1, dtype=np.float32)
        rest = [np.ones(len(points)), self._along_ratios(latents), jumps.reshape(len(points), -1)]
        return np.column_stack(rest)

    def _along_ratios(self, latents: Latents) -> Floats:
        readings = latents.base @ self.rungs.direction.astype(latents.base.dtype) * latents.scales
        return (readings[:, None] >= self._edges) * 2.0 ** np.arange(1, len(self._edges) + 1)

    @cached_property
    def _jumps(self) -> JumpProposal:
        return JumpProposal.of(self.sampler, self.rungs.jumps / (1 - self.rungs.along.sum()))

    @cached_property
    def _law(self) -> Any:
        return self.sampler.law_along(self.rungs.direction)

    @cached_property
    def _edges(self) -> Floats:
        count = len(self.rungs.along)
        return self._law.at_logit(rung_logits(count)[0]) if count else np.zeros(0)
