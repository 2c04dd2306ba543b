"""The law of the summed losses of positions on one asset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from ..arrays import Floats
from ..margins import Constant, Margin
from ..margins.empirical import Discrete
from ..measures.discrete import discrete_risk
from ..measures.risk import RiskMeasure
from ..measures.standalone import mean_of, risk_of
from . import Layer, Position
from .rays import tail_indices_of_growth

# Of the grids of logits. Where branches interleave, the error is of first order in the step.
_REACH, _COARSE, _ONE_BRANCH, _SEVERAL = 30.0, 1201, 2**14 + 1, 2**18 + 1
_JUMP, _MOST_JUMPS = 100, 16  # the first is a rise over those beside it
_FAR = np.array([-1e13, -1e12, -1e11, 1e13, 1e12, 1e11])


def standalone_risk(margin: Margin, positions: Sequence[Position], measure: RiskMeasure) -> float:
    """The risk of some positions on one asset, whose loss per unit has that margin."""
    if isinstance(margin, Discrete):
        losses, chances = margin.steps
        return discrete_risk(measure, PositionLaw(margin, positions).loss(losses), chances)
    if all(position.linear for position in positions):
        size = sum(position.size for position in positions)
        return abs(size) * _unit_risk(margin, float(np.sign(size)), measure)
    law = PositionLaw(margin, positions)
    if isinstance(margin, Constant):
        return risk_of(Constant(float(law.loss(np.array(margin.mean)))), 1.0, measure)
    return risk_of(law, 1.0, measure)


_unit_risk = lru_cache(maxsize=2**14)(risk_of)  # many books of one model share them


@dataclass(frozen=True)
class PositionLaw:
    """A monotone position maps quantiles to quantiles. Others are sorted on a grid."""

    margin: Margin
    positions: Sequence[Position]

    def loss(self, asset_loss: Floats) -> Floats:
        """The sum of the positions' losses."""
        return np.sum([position.loss(asset_loss) for position in self.positions], axis=0)

    def quantile(self, probability: Floats) -> Floats:
        """The loss that is undercut with this probability."""
        return self._beyond(-1, probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        """The loss that is exceeded with this probability."""
        return self._beyond(1, probability)

    @property
    def mean(self) -> float:
        """The mean loss, or NaN where there is none."""
        return mean_of(self)

    @property
    def tail_indices(self) -> tuple[float, float]:
        """The tail indices of gains and of losses: the margin's, over the loss's growth."""
        indices = [math.inf, math.inf]
        for index, far in zip(self.margin.tail_indices, self._far, strict=True):
            outer, inner = (-np.diff(far)).tolist()
            if abs(outer) > 2 * abs(inner) > 0 and abs(outer) > 1e-6 * abs(far[0]):
                power = round(math.log10(abs(outer / inner)), 3)
                indices[outer > 0] = min(indices[outer > 0], index / power)
        return indices[0], indices[1]

    @property
    def support(self) -> tuple[float, float]:
        """The whole line, as a bound on the support."""
        return -math.inf, math.inf

    @property
    def bounds(self) -> Floats:
        """The least and the greatest loss. They are infinite unless it is known to move one way."""
        if not self._monotone:
            return np.array([-math.inf, math.inf])
        return np.sort(self.loss(np.clip(self.margin.support, _FAR[0], _FAR[3])))

    @property
    def continuous(self) -> bool:
        """Whether the loss is known to have no jumps."""
        return self.margin.smooth and all(position.continuous for position in self.positions)

    @property
    def largest_jump(self) -> float:
        """The widest gap between the losses on the two sides of a corner, or else 0."""
        logits = self._corners[np.abs(self._corners) < _REACH]
        near, far = (
            np.abs(np.subtract(*self.loss(self.margin.at_logit(logits + np.array([[x], [-x]])))))
            for x in (1e-8, 1e-6)
        )
        return float(near[near > 0.9 * far].max(initial=0))  # a steep slope shrinks, a jump stays

    @property
    def smooth_spread(self) -> float:
        """The interquartile range of the loss, or 0 if it takes a value in its body repeatedly."""
        losses = np.sort(self.loss(self.margin.quantile((np.arange(64) + 0.5) / 64)))
        return float(losses[48] - losses[15]) if np.diff(losses).all() else 0.0

    @property
    def bends(self) -> Floats:
        """The logits of its corners, where they are known."""
        if not self._monotone:
            losses, masses = self._sorted
            rises = np.diff(losses)
            jumps = np.flatnonzero(rises[1:-1] > _JUMP * (rises[:-2] + rises[2:])) + 1
            below, above = np.cumsum(masses)[jumps], np.cumsum(masses[::-1])[::-1][jumps + 1]
            largest = np.argsort(-rises[jumps] * np.minimum(below, above))[:_MOST_JUMPS]
            return np.r_[0.0, np.log(below / above)[largest]]
        if self.margin.smooth and self.positions[0].smoothly_monotone:
            return np.zeros(0)
        return self._corners * (1 if self._rising else -1)

    @cached_property
    def _corners(self) -> Floats:
        """The logits of the asset's loss at which the margin or a position bends."""
        kinks = np.concatenate([position.kinks for position in self.positions])
        logits = np.r_[self.margin.bends, self.margin.logit(kinks)]
        return logits[np.isfinite(logits)]

    @property
    def _monotone(self) -> bool:
        return len(self.positions) == 1 and self.positions[0].monotone

    @property
    def _rising(self) -> bool:
        return bool(self._far[1, 0] > self._far[0, 0])

    @cached_property
    def _far(self) -> Floats:
        return self.loss(_FAR).reshape(2, -1)

    def _beyond(self, side: int, chances: Floats) -> Floats:
        if self._monotone:
            upper = self._rising == (side > 0)
            return self.loss(_quantiles(self.margin, upper, chances.shape, chances.tobytes()))
        losses, masses = (values[::-side] for values in self._sorted)
        logs = np.log(np.cumsum(masses) - masses / 2)
        return np.interp(np.log(chances), logs, losses, left=math.nan)

    @cached_property
    def _sorted(self) -> tuple[Floats, Floats]:
        from scipy.interpolate import PchipInterpolator  # slow to import

        coarse = np.linspace(-_REACH, _REACH, _COARSE)
        quantiles = self.margin.at_logit(coarse)
        known = np.isfinite(quantiles)
        probes = np.concatenate([quantiles[known], *(p.kinks for p in self.positions)])
        steps = np.diff(self.loss(np.sort(probes.clip(*quantiles[known][[0, -1]]))))
        turns = min(steps.max(), -steps.min()) > 1e-12 * np.median(np.abs(steps)) + 1e-300
        edges = np.linspace(-_REACH, _REACH, _SEVERAL if turns else _ONE_BRANCH)
        edges = np.union1d(
            edges, self._corners[np.abs(self._corners) < _REACH]
        )  # no jump is blurred
        fine = (edges[:-1] + edges[1:]) / 2
        smoothed = PchipInterpolator(coarse[known], quantiles[known])
        losses = self.loss((smoothed if self.margin.smooth else self.margin.at_logit)(fine))
        masses, order = (
            special.expit(fine) * special.expit(-fine) * np.diff(edges),
            np.argsort(losses, kind="stable"),
        )
        return losses[order], masses[order] / masses.sum()


def tail_indices_of(position: Position, margins: Mapping[str, Margin]) -> tuple[float, float]:
    """The tail indices of a position's gains and of its losses."""
    core = position.risk_stages[0][1]
    if core.linear:
        own = margins[core.asset].tail_indices[:: 1 if core.size > 0 else -1]
    elif isinstance(core, Layer) and not core.plain:
        index = min(margins[x].tail_indices[1] for x in core.lines)
        own = (math.inf, math.inf if core.bounded else index)[:: 1 if core.size > 0 else -1]
    elif len(core.factors) == 1:
        own = PositionLaw(margins[core.asset], [core]).tail_indices
    elif core.proportional_factors:
        own = math.inf, math.inf
    else:
        own = tail_indices_of_growth(core.growth, [margins[x] for x in core.factors])
    others = [min(margins[x].tail_indices) for x in position.proportional_factors]
    return min([own[0], *others]), min([own[1], *others])


@lru_cache(maxsize=8)
def _quantiles(margin: Margin, upper: bool, shape: tuple[int, ...], chances: bytes) -> Floats:
    """An asset's options all ask for the same ones."""
    return (margin.upper_quantile if upper else margin.quantile)(
        np.frombuffer(chances).reshape(shape)
    )
