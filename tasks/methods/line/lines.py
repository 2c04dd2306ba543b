"""Draw random lines by importance sampling, and follow them to and beyond a threshold.

The latent vector is Y = (z × b + R)/√V. A line fixes R and V and leaves z free. R and V come from
a mixture: component k draws V from a gamma law, and moves R as if N were centred on distance × √V
in its own direction. Each line is weighted by the model's density over the whole mixture's, so
the estimate is unbiased whatever the mixture is.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...compiled import kernel
from ...draws import table_kernels
from ...draws.sampler import SMALLEST_MIXING, Sampler

_GOLDEN = (math.sqrt(5) - 1) / 2


class Setting(IntEnum):
    """What describes a component, beside its direction."""

    WEIGHT = 0
    DISTANCE = 1
    WIDTH = 2  # the standard deviation along its direction
    SHAPE = 3  # of V's gamma law
    RATE = 4


@dataclass(frozen=True)
class Lines:
    """A block of lines."""

    base: Floats  # R
    scales: Floats  # 1/√V
    offsets: Floats  # R's coordinate along each component's direction
    weights: Floats  # likelihood ratios
    ratios: Floats  # each component's density over the model's
    uniforms: Floats  # for placing a draw along the line


@dataclass(frozen=True)
class Crossing:
    """Where each line meets a plane S = threshold."""

    roots: Floats
    losses: Floats
    density: Floats  # its mean estimates the density of S
    exceedance: Floats  # its mean estimates P(S > threshold)


class LineSampler:
    """Lines in the direction `line`, from the mixture with these directions and settings."""

    def __init__(
        self, sampler: Sampler, line: Floats, directions: Floats, settings: Floats
    ) -> None:
        self.sampler = sampler
        movement = sampler.correlation @ line
        self.movement = movement.astype(np.float32)
        self.cosines = directions @ movement
        sines = np.sqrt(np.maximum(1 - self.cosines**2, 0))
        # A component that lies along the line, or has no direction, leaves R as it is.
        across = (sines > 1e-3) & directions.any(axis=1)
        crosswise = directions - np.outer(self.cosines, line)
        crosswise *= np.where(across, 1 / np.maximum(sines, 1e-3), 0)[:, None]
        self._readers = np.vstack([crosswise, line]).T.astype(np.float32)
        movers = crosswise @ sampler.correlation
        self._movers = movers.astype(np.float32)
        self.sines = np.where(across, sines, 0)
        self.settings = settings
        self._centres = self.sines * settings[:, Setting.DISTANCE]
        self._widths = np.where(across, settings[:, Setting.WIDTH], 1)
        self._coupling = crosswise @ movers.T
        self._gamma_terms = _gamma_terms(settings, sampler.copula.mixing_df / 2)

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, of which only the last may be odd in size.

        The lines come in antithetic pairs. Across all the blocks they are stratified in the
        component and V, and their uniforms form a randomly shifted lattice.
        """
        pairs, weights = (sum(counts) + 1) // 2, self.settings[:, Setting.WEIGHT]
        strata = (np.arange(pairs) + rng.random(pairs)) / max(pairs, 1)
        if sum(counts) % 2:  # the pair that loses its second line must be a random one
            rng.shuffle(strata)
        edges = np.r_[0, np.cumsum(weights)]
        chosen = np.minimum(np.searchsorted(edges, strata, side="right") - 1, len(weights) - 1)
        mixing = self._mixing(chosen, (strata - edges[chosen]) / weights[chosen])
        lattice = (np.arange(pairs) * _GOLDEN + rng.random())[:, None] + np.array([0, 0.5])
        uniforms, start = 1 - lattice.reshape(-1) % 1, 0
        for count in counts:
            own = slice(start // 2, (start + count + 1) // 2)
            yield self._block(rng, chosen[own], mixing[own], uniforms[start : start + count])
            start += count

    def _block(
        self, rng: np.random.Generator, chosen: Integers, mixing: Floats, uniforms: Floats
    ) -> Lines:
        pairs, count, weights = len(chosen), len(uniforms), self.settings[:, Setting.WEIGHT]
        normals, roots = self.sampler.normals.draw(rng, pairs), np.sqrt(mixing)
        base = np.empty((2 * pairs, self.sampler.size), np.float32)
        offsets, ratios = np.empty((2, 2 * pairs, len(weights)))
        _place(
            normals, normals @ self._readers, chosen, roots, self._log_mixing_ratios(mixing),
            self._centres, self._widths, self.movement, self._movers, self._coupling,
            base, offsets, ratios,
        )  # fmt: skip
        ratios = np.exp(ratios[:count], out=ratios[:count])
        scales = np.repeat(1 / roots, 2)[:count]
        return Lines(
            base[:count], scales, offsets[:count], 1 / (ratios @ weights), ratios, uniforms
        )

    def guess(self, lines: Lines, component: int) -> Floats:
        """The roots if S were linear, and met the plane where `component` expects."""
        distance = self.settings[component, Setting.DISTANCE] / lines.scales
        along = distance - self.sines[component] * lines.offsets[:, component]
        return along / max(self.cosines[component], 1e-3)

    def cross(self, lines: Lines, threshold: float, guess: Floats) -> Crossing:
        """Solve S = threshold along each line."""
        roots, slopes, losses = guess.copy(), np.empty(len(guess)), np.empty(lines.base.shape)
        table = self.sampler.losses.table
        table_kernels.solve(
            table, lines.base, lines.scales, self.movement, float(threshold), roots, slopes, losses
        )
        density = lines.weights * np.exp(-0.5 * roots**2) / (math.sqrt(2 * math.pi) * slopes)
        return Crossing(roots, losses, density, lines.weights * special.ndtr(-roots))

    def beyond(
        self, lines: Lines, lower: Floats, upper: Floats | float, width: float
    ) -> tuple[Floats, Floats]:
        """Losses and weights of one draw from each line, between two roots.

        A `width` above 1 favours the far tail, so that weight × loss stays bounded.
        """
        top = special.ndtr(-upper / width)
        mass = np.maximum(special.ndtr(-lower / width) - top, 0)
        positions = -width * special.ndtri(np.clip(top + lines.uniforms * mass, 1e-300, 1 - 1e-16))
        ratio = width * np.exp(0.5 * positions**2 * (width**-2 - 1))
        losses, _ = self.sampler.losses_at(lines.base, lines.scales, self.movement, positions)
        return losses, lines.weights * mass * ratio

    def _mixing(self, chosen: Integers, uniforms: Floats) -> Floats:
        if math.isinf(self.sampler.copula.mixing_df):
            return np.ones(len(chosen))
        shapes, rates = self.settings[chosen, Setting.SHAPE], self.settings[chosen, Setting.RATE]
        standard = special.gammaincinv(shapes, np.clip(uniforms, 1e-17, 1 - 1e-16))
        return np.maximum(standard / rates, SMALLEST_MIXING)

    def _log_mixing_ratios(self, mixing: Floats) -> Floats:
        terms = np.empty((len(mixing), 3))
        terms[:, 0], terms[:, 1], terms[:, 2] = 1, np.log(mixing), mixing
        return terms @ self._gamma_terms


def _gamma_terms(settings: Floats, half_df: float) -> Floats:
    """The log of each component's density of V over the model's, as multiples of 1, log V and V."""
    if math.isinf(half_df):
        return np.zeros((3, len(settings)))
    shapes, rates = settings[:, Setting.SHAPE], settings[:, Setting.RATE]
    constants = shapes * np.log(rates) - special.gammaln(shapes)
    constants -= half_df * math.log(half_df) - math.lgamma(half_df)
    return np.array([constants, shapes - half_df, half_df - rates])


@kernel
def _place(
    normals: Floats,
    readings: Floats,
    chosen: Integers,
    roots_of_mixing: Floats,
    log_mixing_ratios: Floats,
    centres: Floats,
    widths: Floats,
    movement: Floats,
    movers: Floats,
    coupling: Floats,
    base: Floats,
    offsets: Floats,
    log_ratios: Floats,
) -> None:
    """Turn each ±N into R under its component, with every component's log density ratio there."""
    components = len(centres)
    log_widths, precisions = np.empty(components), np.empty(components)
    for k in range(components):
        log_widths[k], precisions[k] = math.log(widths[k]), 1 / widths[k]
    for row in range(len(base)):
        pair, sign = row // 2, 1.0 - 2 * (row % 2)
        own, root = chosen[pair], roots_of_mixing[pair]
        along = sign * readings[pair, components]
        push = centres[own] * root + (widths[own] - 1) * sign * readings[pair, own]
        a, b, c = np.float32(sign), np.float32(along), np.float32(push)
        for i in range(normals.shape[1]):
            base[row, i] = a * normals[pair, i] - b * movement[i] + c * movers[own, i]
        for k in range(components):
            offset = sign * readings[pair, k] + push * coupling[own, k]
            standard = (offset - centres[k] * root) * precisions[k]
            offsets[row, k] = offset
            log_ratio = 0.5 * (offset * offset - standard * standard) - log_widths[k]
            log_ratios[row, k] = min(max(log_ratio + log_mixing_ratios[pair, k], -600.0), 600.0)
