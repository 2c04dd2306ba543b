"""The ways in which a revalued portfolio can reach its threshold, before a pilot run tunes them.

The tail need not lie where the deltas point. So the search for its directions starts from them,
and from both sides of the leading factors, and follows the gradient of S out there. Every asset
that can reach the threshold nearly alone, on either side, gets a line too.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ..elliptical.direction import main_factors, normalise
from ..elliptical.early_periods import EarlyMixture
from ..elliptical.plan import Parameter
from ..lines import tuning
from ..lines.target import Target
from ..revalued import RevaluedSampler
from .elliptical import EllipticalRays
from .lines import search_range

_SCORES, _STEP = np.linspace(-7.5, 7.5, 121, retstep=True)
_MASSES = np.exp(-(_SCORES**2) / 2) * _STEP / math.sqrt(2 * math.pi)
_SLIGHT = 1e-4  # of the way to the threshold: an asset that adds less to ES steers no line
_MIDDLE = len(_SCORES) // 2
_SMOOTHING = 6  # steps to either side, for what the other coordinates do to an asset's
_FEW_ASSETS, _MOST_JUMPS, _ALIKE = 12, 256, 0.97
# The parts of the way to the threshold that one early shock and the drift go.
_BLENDS = ((0, 0.5), (0, 1), (0.6, 0.6), (1.1, 0.2))


@dataclass(frozen=True)
class Profile:
    """The sum of each asset's positions, against the normal score of the asset's loss."""

    sampler: RevaluedSampler

    @cached_property
    def rises(self) -> Floats:
        """By score and asset: the loss over that at the median."""
        losses = self.sampler.net_losses_at_logits(
            special.log_ndtr(_SCORES) - special.log_ndtr(-_SCORES)
        )
        return losses - losses[_MIDDLE]

    @cached_property
    def sizes(self) -> Floats:
        """About how far each asset's positions move for one unit of its score."""
        return np.ptp(self.rises[np.abs(_SCORES) <= 3], axis=0) / 4 + 1e-200

    @cached_property
    def tail_index(self) -> float:
        """The lowest tail index that matters, which may be lower near by than in the limit."""
        logits = np.log([[1e3], [1e6]]) * [1, -1]
        daily, index = self.sampler.daily, np.min(self.sampler.portfolio.tail_indices())
        near, far = np.abs(daily.losses_at_logits(logits.ravel()) - daily.losses.medians).reshape(
            2, -1
        )
        local = math.log(1e3) / max(
            np.log(np.maximum(far, 1e-300) / np.maximum(near, 1e-300)).max(), 1e-3
        )
        return max(float(min(index, max(local, 2.5))), tuning.LOWEST_TAIL_INDEX)

    def at(self, scores: Floats) -> tuple[Floats, Floats]:
        """For rows of scores: the total's rise, and its smoothed gradient."""
        rows = np.round(scores / _STEP).astype(int).clip(_SMOOTHING - _MIDDLE, _MIDDLE - _SMOOTHING)
        below, here, above = (
            np.take_along_axis(self.rises, rows + _MIDDLE + k * _SMOOTHING, 0) for k in (-1, 0, 1)
        )
        return here.sum(axis=1), above - below

    def rarest_score(self, target: Target) -> float:
        """The farthest normal score beyond which half of an asset's mean rise still lies."""
        order = np.argsort(np.abs(_SCORES), kind="stable")
        means = np.cumsum((np.maximum(self.rises, 0) * _MASSES[:, None])[order], axis=0)
        halfway = np.abs(_SCORES[order])[np.argmax(means >= means[-1] / 2, axis=0)]
        matters = means[-1] > _SLIGHT * target.tails[0] * max(float(target.gaps[0]), 0)
        return float(halfway[matters].max(initial=0))

    def jumps(self, target: Target) -> list[tuning.Jumps]:
        """The jumps of the assets that gain, and of those that lose, the greatest effect first."""
        gap, tail = max(float(target.gaps[0]), 0), float(target.tails[0])
        reached, found = (self.rises > 0.7 * gap) * _MASSES[:, None] * (gap > 0), []
        for chances in (reached[:_MIDDLE].sum(axis=0), reached[_MIDDLE:].sum(axis=0)):
            effects = chances / tail * gap / self.sizes
            assets = np.argsort(-effects, kind="stable")[
                : min(np.sum(effects > 0.005), _MOST_JUMPS)
            ]
            own = chances[assets]
            found.append(tuning.Jumps(assets, own, own / tail, effects[assets]))
        return found

    def axes(self, target: Target) -> tuple[Floats, Floats, Floats]:
        """For each asset's own line: its chance of a jump, its first share, and its least."""
        chances, shares, floors = np.zeros((3, len(self.sizes)))
        for jumps in self.jumps(target):
            for sums, values in zip(
                (chances, shares, floors), (jumps.chances, *jumps.weights(True)), strict=True
            ):
                sums[jumps.assets] += values
        floors *= 0.3 / max(floors.sum(), 0.3)
        matters = self.sizes > 1e-9 * self.sizes.max()
        if matters.sum() <= _FEW_ASSETS:  # then no point of the plane is grazed by every line
            floors = np.maximum(floors, 0.1 / matters.sum() * matters)
        return chances, np.maximum(shares, floors), floors


def first_mixture(
    target: Target, profile: Profile, modes: Floats, factors: Floats
) -> tuple[EllipticalRays, Floats]:
    """The mixture before tuning, and the least share of each component. The `modes` come first."""
    daily, es = profile.sampler.daily, target.kind == "es"
    df, latent, index = daily.copula.mixing_df, daily.copula.latent, profile.tail_index
    half = 1.0 if math.isinf(df) else df / 2  # unused without a mixing variable
    # Most of a path's way to the threshold is behind it by its last period.
    far = float(latent.upper_quantile(target.tails[:1])[0]) / profile.sampler.periods**0.25
    rows = [
        (mode, 0.6 / len(modes), 0.08 / len(modes), half + 0.25 * (not es), far) for mode in modes
    ]
    rows += [(factor, 0.03, 0.01, half, 0.8 * far) for factor in factors]
    rows.append((modes[0], 0.1, 0.02, half, 0.0))
    if math.isfinite(df):
        farthest = float(latent.upper_quantile(target.tails[-1:])[0])
        rows.append(
            (modes[0], 0.1, 0.05 if es else 0.02, half * (1 - 1 / index if es else 0.7), farthest)
        )
    chances, shares, floors = profile.axes(target)
    reaches = latent.upper_quantile(np.clip(chances, 1e-9 * target.tails[0], 0.5))
    for asset in np.flatnonzero(shares):
        reach = reaches[asset] if chances[asset] else far
        rows.append(
            (1.0 * (np.arange(daily.size) == asset), shares[asset], floors[asset], half, reach)
        )
    directions, shares, floors, shapes, distances = (np.array(x) for x in zip(*rows, strict=True))
    gammas = np.column_stack([shapes, half * (1 + distances**2 / df)])
    if math.isfinite(df) and profile.sampler.map.medians.sum() > target.thresholds[0]:
        # A book that is long in options loses most when nothing moves, and V is then large.
        calm = special.gammainccinv(half, target.tails[0])
        gammas[: len(modes) + len(factors)] = calm, half
    reach, width = tail_search(target, profile, df)
    mixture = EllipticalRays(
        shares=shares / shares.sum(),
        search_range=reach,
        tail_width=width,
        directions=directions,
        gammas=gammas,
    )
    return mixture, floors


def tail_search(target: Target, profile: Profile, df: float) -> tuple[float, float]:
    """How far the lines are searched, and how widely they are drawn from beyond the threshold.

    A rare loss must also be drawn on the lines that are beyond the threshold without it.
    """
    rarest = profile.rarest_score(target) if target.kind == "es" else 0.0
    width = math.sqrt(1 + (target.kind == "es") / (profile.tail_index - 1) / (1 + 10 / df))
    return max(search_range(float(target.tails[-1])), rarest + 1), max(width, rarest / 2)


def directions(target: Target, profile: Profile, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The directions of the modes, the worst first, and those of the leading factors."""
    correlation, reach = (
        profile.sampler.daily.correlation,
        -special.ndtri(min(target.tails[0], 0.1)),
    )
    factors = main_factors(profile.sizes, correlation, rng)
    factors = factors[factors.any(axis=1)]
    deltas = normalise(profile.at(np.zeros((1, len(correlation))))[1], correlation)
    modes = np.vstack([deltas, -deltas, factors, -factors])
    modes = modes[modes.any(axis=1)]
    for _ in range(6):
        gradients = normalise(profile.at(reach * modes @ correlation)[1], correlation)
        moved = normalise(
            modes
            + gradients
            * np.where(np.sum(gradients * (modes @ correlation), axis=1) > 0, 2, 0)[:, None],
            correlation,
        )
        modes = np.where(moved.any(axis=1, keepdims=True), moved, modes)
    modes = modes[np.argsort(-profile.at(reach * modes @ correlation)[0], kind="stable")]
    alike = np.triu(modes @ correlation @ modes.T > _ALIKE, 1)
    return modes[~alike.any(axis=0)], factors


def early_mixture(target: Target, profile: Profile, modes: Floats) -> tuple[EarlyMixture, Floats]:
    """The mixture for the periods before the last, and the least share of each component."""
    daily, periods, tail = profile.sampler.daily, profile.sampler.periods, float(target.tails[-1])
    df, es = daily.copula.mixing_df, target.kind == "es"
    half, width = (1.0 if math.isinf(df) else df / 2, tail_search(target, profile, df)[1])
    far = float(daily.copula.latent.upper_quantile(np.array(tail / periods)))
    steady = -special.ndtri(tail) / math.sqrt(periods)
    rows = [(modes[0], 0.1, 0.03, 0.0, 0.0)]
    for mode in modes:
        share = 0.7 / len(modes) / len(_BLENDS)
        rows += [(mode, share, share / 10, shock * far, drift * steady) for shock, drift in _BLENDS]
    for side, jumps in zip((-1.0, 1.0), profile.jumps(target), strict=True):
        for asset, share, floor in list(zip(jumps.assets, *jumps.weights(True), strict=True))[:64]:
            axis = side * (np.arange(daily.size) == asset)
            rows += [(axis, share / 4, floor / 4, x * far, y * steady) for x, y in _BLENDS[1::2]]
    directions, shares, floors, distances, drifts = (np.array(x) for x in zip(*rows, strict=True))
    settings, shocked = np.zeros((len(rows), len(Parameter))), distances >= far
    settings[:, Parameter.WEIGHT], settings[:, Parameter.DISTANCE] = (
        shares / shares.sum(),
        distances,
    )
    settings[:, Parameter.WIDTH] = np.where(shocked, max(width, 1.1), 1)
    settings[:, Parameter.SHAPE] = half * (1 - (es & shocked) / profile.tail_index)
    settings[:, Parameter.RATE] = half * (1 + distances**2 / df)
    return EarlyMixture(directions=directions, settings=settings, drifts=drifts), floors
