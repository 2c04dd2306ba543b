"""Draw random lines by importance sampling, and follow them to and beyond a threshold.

The latent vector is Y = (z × b + R)/√V. A line fixes R and V and leaves z free. Lines come from a
mixture. Component k draws V from a gamma law, and moves R as if N were centred on distance × √V
in the component's direction. Its b is the main line's, or else moves one position alone.

A point on a plane S = s is weighted by the model's density over that of the whole mixture, as in
the balance heuristic of Veach and Guibas (1995). A point beyond the threshold is shared between
the lines through it as it would be on its own plane. Either way the estimate is unbiased,
whatever the mixture is.

Under a skewed copula the lines are the same, and each point's weight is multiplied by 2Φ(αᵀN).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from .. import table_kernels
from ..lines.base import Points, components_at, normal_places, stratified_uniforms
from ..lines.lattice import lattice
from . import kernels
from .leading import Leading
from .plan import EllipticalMixture, Parameter
from .sampler import SMALLEST_MIXING, EllipticalSampler
from .tilt import Tilt

_WIDEST, _LARGEST_LOG = 1.8, 500.0
_ALONG = 0.95  # a line this near the gradient leaves the root to V, which neighbours nearly share
_FARTHEST = 14.0  # a root beyond this many standard deviations carries no probability


@dataclass(frozen=True)
class Lines:
    """A block of lines."""

    components: Integers
    routes: Integers  # 0 for the main line, and from 1 up for the assets' own
    base: Floats  # R
    scales: Floats  # 1/√V
    readings: Floats  # of R: across each component's line, and then along each line
    log_mixing_ratios: Floats  # by component, of V and the leading readings, over the model's
    uniforms: Floats  # for placing a draw along the line
    tilt: Tilt


class EllipticalLines:
    """Lines from the mixture in a plan."""

    def __init__(self, sampler: EllipticalSampler, mixture: EllipticalMixture) -> None:
        line, directions, settings = mixture.line, mixture.directions, mixture.settings
        self.sampler, self.settings, self._tail_width = sampler, settings, mixture.tail_width
        correlation, own = sampler.correlation, settings[:, Parameter.OWN_LINE] > 0
        self._routes = np.where(own, np.cumsum(own), 0)
        self._assets = np.abs(directions[own]).argmax(axis=1)
        self._steps = np.zeros(0)
        lines, movements = line[None], (correlation @ line)[None]
        if own.any():
            alone = directions[own] * sampler.conditional_deviations
            lines = np.vstack([lines, alone @ sampler.precision])
            movements, self._steps = np.vstack([movements, alone]), alone.sum(axis=1)

        self.cosines = np.sum(directions * movements[self._routes], axis=1)
        sines = np.sqrt(np.maximum(1 - self.cosines**2, 0))
        # A component that lies along its line, or has no direction, leaves R as it is.
        across = (sines > 1e-3) & directions.any(axis=1)
        crosswise = directions - self.cosines[:, None] * lines[self._routes]
        crosswise *= np.where(across, 1 / np.maximum(sines, 1e-3), 0)[:, None]
        self.sines = np.where(across, sines, 0)

        readers = np.vstack([crosswise, lines])
        movers = np.vstack([crosswise @ correlation, movements])
        self._readers = np.ascontiguousarray(readers.T, dtype=np.float32)
        widths = np.where(across, settings[:, Parameter.WIDTH], 1)
        self._geometry = kernels.Geometry(
            movers=movers.astype(np.float32),
            coupling=movers @ readers.T,
            routes=self._routes,
            centres=self.sines * settings[:, Parameter.DISTANCE],
            widths=widths,
            log_widths=np.log(widths),
            precisions=1 / widths,
        )
        self._movements = self._geometry.movers[len(settings) :]
        self.movement = movements[0]  # of N along the main line
        self._gamma_terms = gamma_terms(settings, sampler.copula.mixing_df / 2)
        self._slant = sampler.slant
        self.leading = Leading.of(mixture.leading, correlation) if mixture.leading else None

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, of which only the last may be odd in size.

        The lines come in antithetic pairs. Across all the blocks they are stratified in the
        component and V, and their other uniforms come from a lattice.
        """
        chosen, mixing = mixture_strata(
            rng, sum(counts), self.settings, self.sampler.copula.mixing_df
        )
        leading = 0 if self.leading is None else len(self.leading.widths)
        for rows, normals, uniforms, scores in paired_normals(self.sampler, rng, counts, leading):
            yield self._block(normals, chosen[rows], mixing[rows], uniforms, scores)

    def guess(self, lines: Lines, level: int) -> Floats:
        """The roots if S were linear, and met the plane where the main component expects."""
        guide = np.where(lines.routes > 0, lines.components, level)
        distance = self.settings[guide, Parameter.DISTANCE] / lines.scales
        along = distance - self.sines[guide] * lines.readings[np.arange(len(guide)), guide]
        return along / np.maximum(self.cosines[guide], 1e-3)

    def cross(
        self, lines: Lines, threshold: float, guess: Floats, *, gradients: bool = False
    ) -> Points:
        """Solve S = threshold on each line. The mean of the weights estimates the density of S."""
        roots, slopes, losses = guess.copy(), np.empty(len(guess)), np.empty(lines.base.shape)
        derivatives = self._room_for_derivatives(lines, gradients)
        table_kernels.solve(
            self.sampler.losses.table, lines.base, lines.scales, self._movements, lines.routes,
            float(threshold), _FARTHEST, roots, slopes, losses, derivatives,
            alike=bool(self.cosines[0] > _ALONG) and not len(self._assets),
        )  # fmt: skip
        shares, ratios = self._shares(lines, roots, derivatives)
        density = shares * np.exp(-0.5 * roots**2) / (math.sqrt(2 * math.pi) * slopes)
        return Points(roots, losses, density * lines.tilt.at(roots), shares, derivatives, ratios)

    def beyond(
        self, lines: Lines, lower: Points, upper: Points | None = None, *, tilted: bool = True
    ) -> Points:
        """One draw from each line past `lower`, whose weights estimate the probability there.

        A width above 1 favours the far tail, so that weight × loss stays bounded.
        """
        width = self._tail_width if tilted else 1.0
        if len(self._assets) and upper is None:
            # Where other lines own the crossing, this one's share of the event lies farther out.
            on_route = self._routes == lines.routes[:, None]
            owned = (lower.ratios * on_route) @ self.settings[:, Parameter.WEIGHT] * lower.shares
            width = np.maximum(width, _WIDEST - (_WIDEST - 1) * owned * (lower.weights > 0))
        positions, masses = normal_places(
            lower.positions, upper and upper.positions, lines.uniforms, width
        )
        losses, derivatives = np.empty(lines.base.shape), self._room_for_derivatives(lines, False)
        table_kernels.evaluate(
            self.sampler.losses.table, lines.base, lines.scales, self._movements, lines.routes,
            positions, losses, derivatives, np.empty(len(positions)),
        )  # fmt: skip
        shares, ratios = self._shares(lines, positions, derivatives)
        weights = shares * masses * lines.tilt.at(positions)
        return Points(positions, losses, weights, shares, derivatives, ratios)

    def exceedance(self, lines: Lines, crossing: Points, tail: Points | None = None) -> Floats:
        """Terms whose mean estimates P(S > threshold). `tail` may save drawing beyond it again."""
        if not len(self._assets):
            return crossing.shares * lines.tilt.beyond(crossing.positions, lines.uniforms)
        # The lines' shares change along the way, so there is no closed form.
        return (tail or self.beyond(lines, crossing, tilted=False)).weights

    def normals_at(self, lines: Lines, points: Points) -> Floats:
        """The normal vector N at each point."""
        along = points.positions[:, None].astype(np.float32)
        return lines.base + along * self._movements[lines.routes]

    def distance_along(self, lines: Lines, points: Points, component: int) -> Floats:
        """Each point's N in the direction of a component on the main line."""
        count, coupling = len(self.settings), self._geometry.coupling
        columns = [component, count]
        moved = coupling[count + lines.routes][:, columns] * points.positions[:, None]
        return (lines.readings[:, columns] + moved) @ [
            self.sines[component],
            self.cosines[component],
        ]

    def _block(
        self, normals: Floats, chosen: Integers, mixing: Floats, uniforms: Floats, scores: Floats
    ) -> Lines:
        count, scales = len(chosen), 1 / np.sqrt(mixing)
        if self.leading:
            self.leading.impose(normals, scores, chosen[::2] == 0)
        base = np.empty((count, self.sampler.size), np.float32)
        readings = np.empty((count, self._readers.shape[1]))
        kernels.place(
            self._geometry, normals, normals @ self._readers, chosen, scales, base, readings
        )
        terms = np.empty((count, 3))
        terms[:, 0], terms[:, 1], terms[:, 2] = 1, np.log(mixing), mixing
        routes = self._routes[chosen]
        tilt = Tilt.of(self._slant, base, self._movements, routes)
        ratios = terms @ self._gamma_terms
        if self.leading:
            ratios[:, 0] += self.leading.log_ratios(base)
        return Lines(chosen, routes, base, scales, readings, ratios, uniforms, tilt)

    def _room_for_derivatives(self, lines: Lines, wanted: bool) -> Floats:
        return np.empty((len(lines.base) if wanted or len(self._assets) else 1, self.sampler.size))

    def _shares(
        self, lines: Lines, positions: Floats, derivatives: Floats
    ) -> tuple[Floats, Floats]:
        """Each line's likelihood ratio times its share of the point, and the components' ratios."""
        ratios = np.empty(lines.log_mixing_ratios.shape)
        kernels.log_ratios(
            self._geometry, lines.readings, lines.log_mixing_ratios, lines.routes, lines.scales,
            positions, ratios,
        )  # fmt: skip
        np.exp(np.clip(ratios, -_LARGEST_LOG, _LARGEST_LOG, out=ratios), out=ratios)
        if len(self._assets):
            kernels.scale_by_slopes(
                derivatives, self._movements[0], self._assets, self._steps, self._routes,
                lines.routes, ratios,
            )  # fmt: skip
        return 1 / (ratios @ self.settings[:, Parameter.WEIGHT]), ratios


def mixture_strata(
    rng: np.random.Generator, count: int, settings: Floats, df: float
) -> tuple[Integers, Floats]:
    """The component and V of each of so many lines, which come in pairs."""
    pairs = (count + 1) // 2
    strata = stratified_uniforms(rng, pairs)
    if count % 2:  # the pair that loses its second line must be a random one
        rng.shuffle(strata)
    chosen, within = components_at(strata, settings[:, Parameter.WEIGHT])
    mixing = np.ones(pairs)
    if math.isfinite(df):
        standard = special.gammaincinv(
            settings[chosen, Parameter.SHAPE], np.clip(within, 1e-17, 1 - 1e-16)
        )
        mixing = np.maximum(standard / settings[chosen, Parameter.RATE], SMALLEST_MIXING)
    return np.repeat(chosen, 2), np.repeat(mixing, 2)


def paired_normals(
    sampler: EllipticalSampler, rng: np.random.Generator, counts: Sequence[int], leading: int = 0
) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
    """For each block: its rows, an N for each pair of them, and a uniform for each row.

    Last come a pair's evenly spread normal scores, as many as `leading`, or else those behind N.
    """
    spread, start = lattice(rng, (sum(counts) + 1) // 2, leading or sampler.size), 0
    uniforms = 1 - (spread[0, :, None] + np.array([0, 0.5])).reshape(-1) % 1
    for count in counts:
        rows, halves = slice(start, start + count), slice(start // 2, (start + count + 1) // 2)
        scores = special.ndtri(spread[1:, halves].T)
        if len(spread) > 1 and not leading:
            drawn = sampler.normals.correlate(scores.astype(np.float32, "C"))
        else:
            drawn = sampler.normals.draw(rng, (count + 1) // 2)
        yield rows, drawn, uniforms[rows], scores
        start += count


def gamma_terms(settings: Floats, half_df: float) -> Floats:
    """The log of each component's density of V over the model's, as multiples of 1, log V and V."""
    if math.isinf(half_df):
        return np.zeros((3, len(settings)))
    shapes, rates = settings[:, Parameter.SHAPE], settings[:, Parameter.RATE]
    constants = shapes * np.log(rates) - special.gammaln(shapes)
    constants -= half_df * math.log(half_df) - math.lgamma(half_df)
    return np.array([constants, shapes - half_df, half_df - rates])
