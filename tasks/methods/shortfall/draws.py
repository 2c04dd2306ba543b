"""The draws behind the terms that join several margins.

Under heavy tails such a term has no variance, and with large exposures it is zero in all but the
rarest draws. Then most draws put one position far out, and carry a weight.
"""

import math
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ...simulate.jumps import JumpProposal, asset_masses, rungs_for
from ...simulate.sampler import Latents, blocks
from ...tally.blocks import Weighted
from .combined_margins import has_margins

_PLAIN = 0.3
_COARSE = 3  # rungs: problems whose depths round alike share their draws
HEAVY_INDEX, _DEEP = 8, 6


def tilt_for(depths: Floats, tail_indices: Floats) -> tuple[int, ...]:
    """The rung down to which each position's tail is drawn evenly, or nothing for plain draws."""
    rounded = _COARSE * np.ceil(depths / _COARSE).astype(int)
    return (
        tuple(rounded.tolist()) if rounded.max() > _DEEP or tail_indices.min() < HEAVY_INDEX else ()
    )


def jump_proposal_for(sampler: Any, tilt: tuple[int, ...]) -> JumpProposal | None:
    """The jump proposal for a tilt, unless the copula gives only plain draws.

    Past its depth, a position's masses fall as fast as the weight of its square does.
    """
    portfolio, size = sampler.portfolio, sampler.size
    if portfolio.assembled or not portfolio.model.copula.draws_given:
        return None
    if not has_margins(portfolio):
        return JumpProposal.of(sampler.assets, asset_masses(sampler, *tilt) * (1 - _PLAIN))
    indices, factors = portfolio.tail_indices()[1], sampler if portfolio.linear else sampler.assets
    depths = np.array(tilt)[:, None] + math.log2(size)  # many positions together reach farther
    chances, _ = rungs_for(factors, max(indices.min() / 2, 1.02), 0.5 ** float(depths.max()))
    rates = np.minimum(1 - 2 / indices, 0.4)[:, None]
    own = 0.5 ** (np.maximum(rates, 0.02) * np.maximum(np.arange(len(chances)) - depths, 0))
    masses = np.zeros((2, len(portfolio.assets), len(chances)))
    for position, rungs in zip(portfolio.positions, own, strict=True):
        places, deltas = portfolio.model.indices(position.factors), np.array(position.deltas)
        parts = np.abs(deltas * factors.losses.spreads[places]) if places[1:].size else np.ones(1)
        masses[(deltas < 0).astype(int), places] += np.outer(parts / parts.sum(), rungs)
    return JumpProposal.of(factors, masses * (1 - _PLAIN) / masses.sum())


def drawn(
    sampler: Any, proposal: JumpProposal | None, count: int, rng: np.random.Generator, dtype: str
) -> Weighted:
    """Independent draws, of which any first few are a sample too."""
    losses, weights, start = np.empty((count, sampler.size), dtype), np.ones(count), 0
    for size in blocks(count, sampler.size):
        if proposal is None:
            latents = sampler.points(rng, size)
        else:
            order = rng.permutation(size)
            latents = Latents(
                *(part[order] for part in proposal.points(rng, size, stratified=False))
            )
            weights[start : start + size] = 1 / proposal.density_ratios(latents, np.arange(size))
        if sampler.portfolio.linear:
            sampler.losses_at(*latents, out=losses[start : start + size])
        else:
            losses[start : start + size] = sampler.losses_at(*latents)[0]
        start += size
    return Weighted(losses, weights)
