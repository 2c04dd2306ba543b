"""Draw paths by importance sampling, up to the start of a line through their last period.

They come in pairs, whose normals are opposed across the main direction in every period. A path
follows one of five components, and is weighted by the model's density over the mixture's:

- the `bridge` to the plane, or that to beyond it
- the model until a random period, in which one position jumps, and then a bridge
- a bridge, with a storm in one early period: V is small and the leading factor wide.
  That raises every volatility, which is how a hedged book most often comes to lose
- the model itself, which bounds every weight

Under a skewed copula the last period is drawn unskewed, and weighted by 2Φ(αᵀN) on its line.
"""

import math
from enum import IntEnum
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...records import Record, stored
from ...streams import apart
from ..jumps import JumpProposal
from ..lines.base import components_at, stratified_uniforms
from ..paths import Paths, PathSampler, Watcher
from ..sampler import Latents
from .bridge import Bins, Bridge
from .normals import move_normals
from .plan import CarriedBook
from .sampler import SMALLEST_MIXING, EllipticalSampler

_LARGEST = 1e150
_STORM_WIDTH = 1.3  # what a storm multiplies the factor's reading by
_STORM_SQUARE = 12.0  # it divides V by 1 + this/df, as a coordinate of that square would
_LAST_PLAIN = 0.05  # the share of a steered path's last periods that the model draws


class Component(IntEnum):
    """The first two are the bridge's aims."""

    PLANE = 0
    BEYOND = 1
    JUMP = 2
    STORM = 3
    PLAIN = 4


class PathMixture(Record):
    """What a pilot run learns about how one period moves a path, and the components' shares."""

    line: Floats = stored("asset")  # the direction of the line through the last period
    main: Floats = stored("asset")  # the direction that the bridge steers
    factor: Floats = stored("asset")  # the direction that a storm widens
    bin_edges: Floats = stored("bin_edge", name="bin_edge")
    steps: Floats = stored("step_part", "bin", "step_draw", name="step")  # G and ρ of the bridge
    by_loss: bool  # whether the bridge favours the far tail
    shares: Floats = stored("path_component", name="path_mixture")  # by `Component`
    jump_masses: Floats = stored("side", "asset", "jump_rung", name="ladder")
    tail_width: float
    book: CarriedBook | None = None


class Steered(NamedTuple):
    """A block of paths."""

    paths: Paths
    last: Latents  # with its place on the line still in it
    ratios: Floats  # each component's density over the model's
    readings: Floats  # of the main direction, at which the last period would reach the threshold


class Gauge:
    """The total's volatility as a path goes on, in units of a first period's typical loss."""

    def __init__(self, sampler: PathSampler, main: Floats) -> None:
        self._sampler, daily = sampler, cast(EllipticalSampler, sampler.daily)
        sizes = daily.losses.table.sizes
        shares = np.abs(sizes * (daily.correlation @ main)) + 1e-6 * np.abs(sizes)
        self._shares, self.centre = shares / shares.sum(), float(daily.losses.medians.sum())
        self.unit = float(shares.sum())

    def totals(self, paths: Paths, periods: int) -> Floats:
        """Each path's total over the periods so far, less their usual loss."""
        exposures = self._sampler.portfolio.exposures
        return (paths.losses @ exposures - periods * self.centre) / self.unit

    def volatilities(self, paths: Paths) -> Floats:
        """Each path's volatility in its next period."""
        return np.sqrt(self._sampler.mean_variances(paths, self._shares))


class SteeredPaths:
    """Paths from a mixture, which aim at the threshold."""

    def __init__(self, sampler: PathSampler, mixture: PathMixture, threshold: float) -> None:
        self._sampler, self._daily = sampler, cast(EllipticalSampler, sampler.daily)
        self.shares, self._periods = mixture.shares, sampler.horizon.periods
        self._gauge, self._main = Gauge(sampler, mixture.main), mixture.main
        self._way = float(threshold - self._periods * self._gauge.centre)
        self._way /= self._gauge.unit
        bins = Bins(self._daily.law_along(self._main), mixture.bin_edges)
        self._by_loss = mixture.by_loss
        self._aim = Component.BEYOND if self._by_loss else Component.PLANE  # with a jump or a storm
        self.bridge = Bridge.of(
            bins, mixture.steps, self._way, self._periods, by_loss=self._by_loss
        )
        self._jump_proposal = (
            JumpProposal.of(self._daily, mixture.jump_masses) if mixture.jump_masses.any() else None
        )
        correlation, line = self._daily.correlation, mixture.line
        self._factor = np.array([mixture.factor, correlation @ mixture.factor], np.float32)
        early = np.arange(self._periods - 1, 0, -1)
        self._storm_chances = early / early.sum()
        self.cosine = float(self._main @ correlation @ line)
        self._sine = math.sqrt(max(1 - self.cosine**2, 0)) * (self.cosine < 1 - 1e-6)
        across = (self._main - self.cosine * line) / (self._sine or math.inf)
        self._across, self._mover = (x.astype(np.float32) for x in (across, correlation @ across))

    def draw(self, rng: np.random.Generator, count: int, watch: Watcher | None = None) -> Steered:
        """Stratified in the component, and in each period's reading.

        A draw of V uses up more or fewer numbers by its law. So each has a generator of its own,
        and paths under two like models stay in step.
        """
        pairs, sampler, last = (count + 1) // 2, self._sampler, self._periods - 1
        chosen = components_at(rng.permutation(stratified_uniforms(rng, pairs)), self.shares)[
            0
        ].repeat(2)
        jumping = rng.integers(self._periods, size=pairs).repeat(2)
        storming = rng.choice(last, pairs, p=self._storm_chances).repeat(2)
        jumping[chosen != Component.JUMP], storming[chosen != Component.STORM] = -1, -1
        aims = np.array([Component.PLANE, Component.BEYOND, -1, self._aim, -1])[chosen]
        jumps = self._jump_proposal and self._jump_proposal.points(
            apart(rng), int(np.sum(jumping >= 0)), stratified=False
        )
        paths, ratios = sampler.start(2 * pairs), np.ones((len(Component), 2 * pairs))
        ratios[[Component.JUMP, Component.STORM]] = 0

        for period in range(last):
            rows = self.bridge.rows(self._states(paths, period), self._periods - period)
            stormy, uniforms = (
                storming == period,
                rng.permutation(stratified_uniforms(rng, pairs)).repeat(2),
            )
            readings = self.bridge.drawn(rows, np.where(stormy, -1, aims), uniforms)
            latents = self._daily.points_along(apart(rng), self._main, readings, 2)
            self._stir(latents, np.flatnonzero(stormy))
            jumped = self._with_jumps(latents, jumps, jumping, period)
            readings = latents.base @ self._main.astype(np.float32) * latents.scales
            stormed = self._storm_ratios(latents) * self._storm_chances[period]
            self._weigh(ratios, self.bridge.ratios_at(rows, readings), jumped, stormed)
            sampler.advance(paths, latents, rng)
            if watch:
                watch(period + 1, paths.losses)
            aims[jumping == period] = self._aim

        readings = self.bridge.reading_for(self._states(paths, last))
        latents = self._last(apart(rng), aims, readings)
        jumped = self._with_jumps(latents, jumps, jumping, last) * self._tilts(latents)
        self._weigh(ratios, self._last_ratios(latents, readings), jumped, 0.0)
        sampler.before_last(paths)
        paths, latents = Paths(*(x[:count] for x in paths)), Latents(*(x[:count] for x in latents))
        return Steered(paths, latents, ratios.T[:count], readings[:count])

    def _states(self, paths: Paths, period: int) -> Floats:
        return (self._way - self._gauge.totals(paths, period)) / self._gauge.volatilities(paths)

    def _weigh(
        self, ratios: Floats, steered: Floats, jumped: Floats, stormed: Floats | float
    ) -> None:
        """Take a period into the components' ratios, given its own under each way to draw it."""
        ratios[[Component.JUMP, Component.STORM]] *= steered[self._aim]
        ratios[Component.JUMP] += jumped / self._periods
        ratios[Component.STORM] += stormed * ratios[self._aim]
        ratios[: Component.JUMP] *= steered
        np.minimum(ratios, _LARGEST, out=ratios)

    def _stir(self, latents: Latents, rows: Integers) -> None:
        """Turn those rows, which are draws from the model, into storms."""
        reader, mover = self._factor
        latents.base[rows] += np.outer((_STORM_WIDTH - 1) * (latents.base[rows] @ reader), mover)
        latents.scales[rows] *= math.sqrt(1 + _STORM_SQUARE / self._daily.copula.mixing_df)

    def _storm_ratios(self, latents: Latents) -> Floats:
        (reader, mover), half = self._factor, self._daily.copula.mixing_df / 2
        readings = (latents.base @ reader).astype(float)
        logs = readings**2 * (1 - _STORM_WIDTH**-2) / 2 - math.log(_STORM_WIDTH)
        if math.isfinite(half):
            logs += (
                half * math.log1p(_STORM_SQUARE / 2 / half) - _STORM_SQUARE / 2 / latents.scales**2
            )
        if (slant := self._daily.slant) is not None:
            along = latents.base @ slant.astype(np.float32)
            before = along - (1 - 1 / _STORM_WIDTH) * readings * (mover @ slant)
            logs += special.log_ndtr(before) - special.log_ndtr(along)
        return np.exp(np.minimum(logs, 300))

    def _with_jumps(
        self, latents: Latents, jumps: Latents | None, jumping: Integers, period: int
    ) -> Floats:
        """Put in the jumps that are due. Returns the jump proposal's density over the model's."""
        if self._jump_proposal is None or jumps is None:
            return np.ones(len(latents.scales))
        for part, own in zip(latents, jumps, strict=True):
            part[jumping == period] = own[jumping[jumping >= 0] == period]
        return self._jump_proposal.density_ratios(latents, np.arange(len(latents.scales)))

    def _tilts(self, latents: Latents) -> Floats | float:
        slant = self._daily.slant
        return 1.0 if slant is None else 2 * special.ndtr(latents.base @ slant)

    def _laws(self, readings: Floats) -> tuple[Floats, Floats, Floats]:
        """By aim, in the last period: V's shape and rate, and the centre across the line."""
        df, aimed = self._daily.copula.mixing_df, np.array([readings, np.maximum(readings, 0)])
        half = 1.0 if math.isinf(df) else df / 2
        shapes = np.array([[half + 0.25], [half * (0.75 if self._by_loss else 1)]])
        return shapes, half * (1 + aimed**2 / df), self._sine * aimed

    def _last(self, rng: np.random.Generator, aims: Integers, readings: Floats) -> Latents:
        pairs, df, rows = len(aims) // 2, self._daily.copula.mixing_df, np.arange(len(aims))
        normals = self._daily.normals.draw(rng, pairs)
        steered = (aims >= 0) & (rng.random(pairs) > _LAST_PLAIN).repeat(2)
        (shapes, rates, centres), mixing = self._laws(readings), np.ones(len(aims))
        if math.isfinite(df):
            standard = rng.gamma(np.where(steered, shapes[aims, 0], df / 2)[::2]).repeat(2)
            mixing = np.maximum(
                standard / np.where(steered, rates[aims, rows], df / 2), SMALLEST_MIXING
            )
        pushes = steered * centres[aims, rows] * np.sqrt(mixing)
        normals = move_normals(normals, pushes[:, None], self._mover[None])
        return Latents(normals, 1 / np.sqrt(mixing))

    def _last_ratios(self, latents: Latents, readings: Floats) -> Floats:
        (shapes, rates, centres), half = self._laws(readings), self._daily.copula.mixing_df / 2
        centres, mixing = centres / latents.scales, latents.scales**-2
        logs = centres * (latents.base @ self._across - centres / 2)
        if math.isfinite(half):
            logs += shapes * np.log(rates) - special.gammaln(shapes)
            logs += math.lgamma(half) - half * math.log(half)
            logs += (shapes - half) * np.log(mixing) + (half - rates) * mixing
        return _LAST_PLAIN + (1 - _LAST_PLAIN) * np.exp(np.minimum(logs, 300))
