"""Draw random lines under a frailty copula, and follow them to and beyond a threshold.

Given the frailties, the losses are independent, each a monotone function of its exponential E. A
line rescales the E of a block of positions whose losses all move the same way. Their sum R is then
gamma, and independent of the rest. A block is one position that jumps, or all those whose loss
rises as E falls, or all the others. Position z on a line has R = n exp(∓z) for a block of n.

A component of the mixture is a block, and for the two large blocks also a version under which each
log E is shifted and stretched. Points are weighted by the model's density over the mixture's, as
for elliptical copulas. Arrays here have a row for each asset, and a column for each line.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...records import Record, stored
from .. import table_kernels
from ..lines.base import Points, components_at, stratified_uniforms
from ..lines.lattice import lattice
from .sampler import FrailtySampler
from .shared_frailty import SharedFrailty

_FARTHEST = 70.0  # a root beyond this carries no probability
# Two jumps at once are rare, and the skew from their weights would spoil the standard errors. So on
# this share of a jump's lines, another position's log E is stretched.
_PAIRED, _PAIRED_STRETCH = 0.2, 4.0


class FrailtyMixture(Record):
    """The mixture that a pilot run tunes. Components are tilted blocks, plain ones, and jumps."""

    jumps: Floats = stored("jump_number", name="jump")  # the positions with lines of their own
    shares: Floats = stored("component", name="share")
    shifts: Floats = stored("block", "asset", name="shift")
    stretches: Floats = stored("block", name="stretch")
    frailty: Floats = stored("kernel", "kernel_setting")  # the proposal of `shared_frailty`
    #: The usual root, as a mean of ∓log t over the block.
    guides: Floats = stored("level", "route", name="guide")
    #: The inverse of the tail index that draws beyond the plane allow for.
    growths: Floats = stored("asset", name="growth")


@dataclass(frozen=True)
class Lines:
    """A block of lines."""

    routes: Integers  # the large blocks come first, and then the jumps
    log_exponentials: Floats  # at position 0
    base: Floats  # the latent vectors there, one to a row
    heights: Floats  # the mean of ∓log t over the line's block
    logits: Floats  # of the shared frailty
    frailty_ratios: Floats
    uniforms: Floats  # for placing a draw along the line


def large_blocks(sampler: FrailtySampler) -> Floats:
    """A row for each, with ±1 for its members: 1 if their losses rise as E falls."""
    senses = sampler.signs * sampler.flips
    return np.array([senses * (senses == sense) for sense in (1, -1) if (senses == sense).any()])


class FrailtyLines:
    """Lines from the mixture in a plan."""

    def __init__(self, sampler: FrailtySampler, mixture: FrailtyMixture) -> None:
        self.sampler, self.mixture, large = sampler, mixture, large_blocks(sampler)
        self._jumps, self.blocks = mixture.jumps.astype(int), len(large)
        alone = np.zeros((len(self._jumps), sampler.size))
        alone[np.arange(len(alone)), self._jumps] = large.sum(axis=0)[self._jumps]
        moves = np.vstack([large, alone])
        self.moves, self._members = np.ascontiguousarray(moves.T), np.abs(moves)
        self._counts, self._senses = self._members.sum(axis=1), np.sign(moves.sum(axis=1))
        self._movements = (moves * sampler.steps).astype(np.float32)
        self._rates = large.sum(axis=0) * sampler.steps
        self._growths = (self._members * mixture.growths).max(axis=1)
        self._routes = np.r_[np.arange(self.blocks), np.arange(len(moves))]
        self._stretches = 1 + (mixture.stretches[:, None] - 1) * self._members[: self.blocks]
        self._frailty = SharedFrailty(mixture.frailty)

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, stratified in the component and the shared frailty.

        With few assets, all their other uniforms come from a randomly shifted lattice.
        """
        total, size, shares = sum(counts), self.sampler.size, self.mixture.shares
        strata = stratified_uniforms(rng, total)
        chosen, within = components_at(strata, shares)
        paired = _PAIRED * (chosen >= 2 * self.blocks)
        doubled = within < paired
        within = np.where(doubled, within / _PAIRED, (within - paired) / (1 - paired))
        logits, ratios = self._frailty.draw(np.clip(within, 0, 1 - 1e-16))
        copula = self.sampler.copula
        frailties = copula.group_frailties(rng, copula.root.frailty_at(logits)).T
        uniforms, start = lattice(rng, total, size), 0
        for count in counts:
            rows, start = slice(start, start + count), start + count
            if len(uniforms) > 1:
                logs = np.log(-np.log(uniforms[1:, rows]))
            else:
                logs = np.log(rng.standard_exponential((size, count)) + 1e-300)
            routes = self._routes[chosen[rows]]
            self._add_second_jumps(logs, routes, np.flatnonzero(doubled[rows]))
            moves = self._place(logs, chosen[rows], routes)
            levels = frailties[:, rows][self.sampler.groups] - logs
            heights = np.einsum("ij,ij->j", moves, levels) / self._counts[routes]
            base = self.sampler.points_at(levels).base
            yield Lines(routes, logs, base, heights, logits[rows], ratios[rows], uniforms[0, rows])

    def guess(self, lines: Lines, level: int) -> Floats:
        """The place on each line where its block is as high as it usually is at the root."""
        return self.mixture.guides[level, lines.routes] - lines.heights

    def cross(
        self, lines: Lines, threshold: float, guess: Floats, *, gradients: bool = False
    ) -> Points:
        """Solve S = threshold on each line. The mean of the weights estimates the density of S."""
        roots, slopes = guess.copy(), np.empty(len(guess))
        losses, derivatives = np.empty(lines.base.shape), np.empty(lines.base.shape)
        table_kernels.solve(
            self.sampler.losses.table, lines.base, np.ones(len(roots)), self._movements,
            lines.routes, float(threshold), _FARTHEST, roots, slopes, losses, derivatives,
        )  # fmt: skip
        shares, ratios = self._shares(lines, roots, derivatives)
        return Points(
            roots, losses, lines.frailty_ratios * shares / slopes, shares, derivatives, ratios
        )

    def beyond(self, lines: Lines, lower: Points, upper: Points | None = None) -> Points:
        """One draw from each line past `lower`, whose weights estimate the probability there.

        It comes from a logistic law that falls as the true one does at the root, or more slowly
        where the loss grows, so that weight × loss stays bounded.
        """
        counts, senses, growths = (
            x[lines.routes] for x in (self._counts, self._senses, self._growths)
        )
        falls = counts * np.abs(np.expm1(-senses * np.clip(lower.positions, 0, 7))) * (1 - growths)
        rates = np.minimum(
            np.sqrt(falls**2 + counts * np.minimum(counts, 2)),
            np.where(senses > 0, counts - growths, np.inf),
        )
        top = 0.0 if upper is None else special.expit(-rates * upper.positions)
        mass = np.maximum(special.expit(-rates * lower.positions) - top, 0)
        above = np.clip(top + lines.uniforms * mass, 1e-300, 1 - 1e-16)
        positions = np.log(1 / above - 1) / rates
        losses, derivatives = np.empty(lines.base.shape), np.empty(lines.base.shape)
        table_kernels.evaluate(
            self.sampler.losses.table, lines.base, np.ones(len(mass)), self._movements,
            lines.routes, positions, losses, derivatives, np.empty(len(mass)),
        )  # fmt: skip
        shares, ratios = self._shares(lines, positions, derivatives)
        weights = lines.frailty_ratios * shares * mass / (rates * above * (1 - above))
        return Points(positions, losses, weights, shares, derivatives, ratios)

    def exceedance(self, lines: Lines, crossing: Points, tail: Points | None = None) -> Floats:
        """Terms whose mean estimates P(S > threshold). `tail` may save drawing beyond it again."""
        return (tail or self.beyond(lines, crossing)).weights

    def log_exponentials_at(self, lines: Lines, positions: Floats) -> Floats:
        """Each log E at those places on the lines."""
        return np.minimum(lines.log_exponentials - self.moves[:, lines.routes] * positions, 600)

    def slopes(self, derivatives: Floats) -> Floats:
        """How fast each position's loss rises along a line of its own."""
        return np.clip(derivatives.T * self._rates[:, None], 1e-200, 1e300, order="C")

    def _add_second_jumps(self, logs: Floats, routes: Integers, columns: Integers) -> None:
        """A jump's own E is about to be replaced, so it is free to choose the second position."""
        own = self._jumps[routes[columns] - self.blocks]
        second = (-np.expm1(-np.exp(logs[own, columns])) * (1 - 1e-15) * len(self._jumps)).astype(
            int
        )
        logs[self._jumps[second], columns] *= np.where(
            self._jumps[second] == own, 1, _PAIRED_STRETCH
        )

    def _second_jump_ratios(self, logs: Floats, exponentials: Floats) -> Floats:
        """What second jumps do to the density of each jump's lines, given the jumps' log E."""
        standard = logs / _PAIRED_STRETCH
        stretched = np.exp(standard - np.exp(standard) + exponentials - logs) / _PAIRED_STRETCH
        # Summed from both sides, since the own term can dwarf the rest.
        others = np.ones(logs.shape)
        others[1:] += np.cumsum(stretched[:-1], axis=0)
        others[:-1] += np.cumsum(stretched[:0:-1], axis=0)[::-1]
        return 1 - _PAIRED + _PAIRED * others / len(logs)

    def _place(self, logs: Floats, chosen: Integers, routes: Integers) -> Floats:
        """Tilt each log E by its component, and slide it to position 0. Returns the moves."""
        for block in range(self.blocks):
            tilted = logs[:, slice(*np.searchsorted(chosen, [block, block + 1]))]
            tilted *= self._stretches[block, :, None]
            tilted += self.mixture.shifts[block, :, None]
        moves = self.moves[:, routes]
        members = np.abs(moves)
        logs -= members * np.log(
            np.einsum("ij,ij->j", members, np.exp(logs)) / self._counts[routes]
        )
        return moves

    def _shares(
        self, lines: Lines, positions: Floats, derivatives: Floats
    ) -> tuple[Floats, Floats]:
        """1 over the mixture's ratio, and each component's, per unit of the own line's slope.

        A component's ratio is the density of its lines through the point over the model's density.
        """
        logs, count = self.log_exponentials_at(lines, positions), self.blocks
        exponentials = np.exp(logs)
        members = self._members[:count]
        sizes = self._counts[:count, None]
        ratios, constants = np.empty((len(self._routes), len(positions))), special.gammaln(sizes)
        with np.errstate(all="ignore"):  # a ratio that overflows gives its point no weight
            sums = members @ exponentials
            ratios[count : 2 * count] = constants + sums - sizes * np.log(sums)
            ratios[2 * count :] = exponentials[self._jumps] - logs[self._jumps]
            common = (exponentials - logs).sum(axis=0)
            for block, stretch in enumerate(self.mixture.stretches):
                standard = (logs - self.mixture.shifts[block, :, None]) / self._stretches[
                    block, :, None
                ]
                own, others = np.array([members[block], 1 - members[block]]) @ np.exp(
                    np.minimum(standard, 600)
                )
                line = (
                    constants[block]
                    - sizes[block] * np.log(own)
                    - (sizes[block] - 1) * math.log(stretch)
                )
                ratios[block] = common + standard.sum(axis=0) - others + line
            alone = self.slopes(derivatives)
            slopes = np.vstack([members @ alone, alone[self._jumps]])
            slopes /= slopes[lines.routes, np.arange(len(positions))]
            ratios = np.exp(ratios, out=ratios) * np.clip(slopes, 1e-80, 1e80)[self._routes]
            ratios[2 * count :] *= self._second_jump_ratios(
                logs[self._jumps], exponentials[self._jumps]
            )
            shares = 1 / (self.mixture.shares @ ratios)
        return np.where(np.isfinite(shares), shares, 0), ratios.T
