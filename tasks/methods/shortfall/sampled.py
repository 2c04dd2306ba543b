"""The expected loss and its derivatives from draws or scenarios, as sums that add over batches.

Under a model, the one-margin terms are left to quadrature. So are the means in a product of two
curves, which leaves only their covariance to the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ....models.measures.shortfall.curves import Hinge
from ....models.measures.shortfall.loss import Loss
from ...compiled import kernel
from ...records import ABSENT, Summable, stored
from ...tally.blocks import Weighted
from .evaluation import Evaluation, Means, sum_of_others
from .pair_sums import hinge_hessian, hinge_terms

_BLOCK_VALUES = 1 << 17
_MOST_REPLICATES = 512


class LossSums(Summable):
    """Sums over draws of the loss function and its derivatives."""

    terms: Floats  # by replicate: those of the gradient, and last the value
    rows: Floats  # by replicate: the number of draws, or the sum of the scenarios' weights
    moments: Floats  # the second and fourth of the value, about its mean
    hessian: Floats = stored(default=ABSENT)
    hessian_rows: Floats = stored(default=ABSENT)


@dataclass(frozen=True)
class Probe:
    """Where to evaluate the loss, and what need not be sampled."""

    loss: Loss
    allocation: Floats
    factors: Floats
    window: Floats
    smooth: Floats | float = 0.0
    known: bool = False  # whether the constant, the one-margin terms and linear parts are left out
    pair_means: Means | None = None  # if so, those of the pairs' curve

    def sums(self, points: Weighted, groups: int, *, hessian: bool) -> LossSums:
        """Row k joins replicate k mod `groups`. `terms` are those of the gradient and the value."""
        (count, size), loss = points.losses.shape, self.loss
        terms, values = np.zeros((groups, size + 1)), np.empty(count)
        step = max(_BLOCK_VALUES // (size * groups), 1) * groups
        with np.errstate(all="ignore"):  # the solver steps back from an overflow
            if self.pair_means is not None and loss.pair == Hinge():
                _add_pairs(
                    *points, self.factors, self.allocation, *self.pair_means[:2], terms, values
                )
                terms, values = terms * loss.pair_weight, values * loss.pair_weight
            else:
                for start in range(0, count, step):
                    rows = slice(start, start + step)
                    block = self._terms(points.losses[rows] * self.factors - self.allocation)
                    block *= points.weights[rows, None]
                    values[rows] = block[:, -1]
                    block = np.pad(block, ((0, -len(block) % groups), (0, 0)))
                    terms += block.reshape(-1, groups, size + 1).sum(axis=0)
            squares = (values - values.mean()) ** 2
            sums = LossSums(
                terms=terms,
                rows=np.bincount(np.arange(count) % groups, minlength=groups).astype(float),
                moments=np.array([squares.sum(), squares @ squares]),
            )
            if hessian:
                used = count if loss.custom is None else min(count, max(2048, 2**21 // size**2))
                parts = [slice(start, min(start + step, used)) for start in range(0, used, step)]
                total = sum(
                    self._hessian(Weighted(*(part[rows] for part in points))) for rows in parts
                )
                return sums.replace(hessian=np.asarray(total), hessian_rows=np.array(float(used)))
        return sums

    def _terms(self, x: Floats) -> Floats:
        loss, terms = self.loss, np.zeros((len(x), x.shape[1] + 1))
        gradients, values = terms[:, :-1], terms[:, -1]
        if loss.custom is not None:
            gradients += loss.custom.gradients(x, self.window)
            values += loss.custom.values(x)
        elif not self.known:
            own, slopes = loss.own_at(x, self.smooth, self.window)
            gradients += loss.own_weight * slopes
            values += loss.own_weight * own.sum(axis=1) + loss.constant
        if loss.pair is not None:
            own, slopes = self._centred_curve(x)
            others = loss.pair_weight * sum_of_others(own)
            gradients += slopes * others
            values += np.einsum("ij,ij->i", own, others) / 2
        if loss.whole is not None:
            totals, linear = x.sum(axis=1), loss.whole.linear * self.known
            whole, slopes = loss.whole.at(totals, np.min(self.smooth), self.window.mean())
            gradients += loss.whole_weight * (slopes - linear)[:, None]
            values += loss.whole_weight * (whole - linear * totals)
        if loss.sums is not None:
            terms += loss.sums_weight * loss.sums.kink * hinge_terms(x, self.smooth)
            gradients += loss.joint_slope * (not self.known)
            values += loss.joint_slope * (not self.known) * x.sum(axis=1)
        return terms

    def _hessian(self, points: Weighted) -> Floats:
        loss, weights, window = self.loss, points.weights, self.window
        if self.pair_means is not None and loss.pair == Hinge():
            slopes, own = np.empty(points.losses.shape, np.float32), np.zeros(len(window))
            _pair_curvature(
                *points, self.factors, self.allocation, window, *self.pair_means, slopes, own
            )
            hessian = (slopes.T @ slopes).astype(float)
            np.fill_diagonal(hessian, own)
            return loss.pair_weight * hessian
        x = points.losses * self.factors - self.allocation
        hessian = np.zeros((len(window), len(window)))
        if loss.custom is not None:
            for row, step in zip(hessian, np.diag(window), strict=True):
                ahead, behind = (loss.custom.gradients(x + side * step, window) for side in (1, -1))
                row += weights @ (ahead - behind) / (2 * step.sum())
            return (hessian + hessian.T) / 2
        if loss.pair is not None:
            own, slopes = self._centred_curve(x)
            bends = loss.pair.bend(x, window) - (self.pair_means.bends if self.pair_means else 0)
            hessian = (slopes * weights[:, None]).T @ slopes
            np.fill_diagonal(hessian, weights @ (bends * sum_of_others(own)))
            hessian *= loss.pair_weight
        if loss.sums is not None:
            hessian += loss.sums_weight * loss.sums.kink * hinge_hessian(x, weights, window)
        if not self.known:
            hessian += np.diag(loss.own_weight * weights @ loss.own_bends(x, window))
        if loss.whole is not None:
            hessian += (
                loss.whole_weight
                * weights
                @ loss.whole.bend(x.sum(axis=1), np.min(self.smooth) or window.mean())
            )
        return hessian

    def _centred_curve(self, x: Floats) -> tuple[Floats, Floats]:
        assert self.loss.pair is not None
        values, slopes = self.loss.pair.at(x, self.smooth, self.window)
        means = self.pair_means
        return (values, slopes) if means is None else (values - means.values, slopes - means.slopes)


def pool(parts: Sequence[LossSums]) -> LossSums:
    """The sums of several batches, in a bounded number of replicates."""
    period = min(max(_MOST_REPLICATES // len(parts[0].rows), 1), len(parts))
    slots, curved = [parts[k::period] for k in range(period)], [x for x in parts if x.hessian.size]
    return LossSums(
        terms=np.concatenate([np.sum([x.terms for x in slot], axis=0) for slot in slots]),
        rows=np.concatenate([np.sum([x.rows for x in slot], axis=0) for slot in slots]),
        moments=np.sum([x.moments for x in parts], axis=0),
        hessian=np.sum([x.hessian for x in curved], axis=0) if curved else ABSENT,
        hessian_rows=np.array(np.sum([x.hessian_rows for x in curved])),
    )


def average(sums: LossSums) -> Evaluation:
    """The means, with their sampling error."""
    rows, terms = sums.rows[sums.rows > 0], sums.terms[sums.rows > 0]
    with np.errstate(all="ignore"):
        means, count = terms.sum(axis=0) / rows.sum(), len(rows)
        deviations = (
            (terms - np.outer(rows, means)) / rows.sum() * np.sqrt(count / max(count - 1, 1))
        )
    size = len(means) - 1
    hessian = sums.hessian / sums.hessian_rows if sums.hessian.size else np.zeros((size, size))
    return Evaluation(float(means[-1]), means[:-1], hessian, 1e-13 * np.abs(means), deviations)


def variance_draws(sums: LossSums) -> float:
    """How many equal draws the variance of the loss rests on."""
    second, fourth = sums.moments
    return float(second / fourth * second) if fourth else float(sums.rows.sum())


@kernel
def _add_pairs(
    losses: Floats, weights: Floats, factors: Floats, allocation: Floats, means: Floats,
    chances: Floats, terms: Floats, values: Floats,
) -> None:  # fmt: skip
    """The pairs' covariances for (C4), in O(d) a draw."""
    size = losses.shape[1]
    for row in range(len(losses)):
        total = square = 0.0
        for k in range(size):
            own = max(losses[row, k] * factors[k] - allocation[k], 0.0) - means[k]
            total += own
            square += own * own
        weight, group = weights[row], row % len(terms)
        values[row] = weight * (total * total - square) / 2
        terms[group, size] += values[row]
        for k in range(size):
            x = losses[row, k] * factors[k] - allocation[k]
            slope = (1.0 if x >= 0 else 0.0) - chances[k]
            terms[group, k] += weight * slope * (total - max(x, 0.0) + means[k])


@kernel
def _pair_curvature(
    losses: Floats, weights: Floats, factors: Floats, allocation: Floats, window: Floats,
    means: Floats, chances: Floats, densities: Floats, slopes: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    """The diagonal of the pairs' Hessian, and rows whose product matrix gives the rest of it."""
    size, heights = losses.shape[1], 0.5 / window
    for row in range(len(losses)):
        total, weight, root = 0.0, weights[row], np.sqrt(weights[row])
        for k in range(size):
            total += max(losses[row, k] * factors[k] - allocation[k], 0.0) - means[k]
        for k in range(size):
            x = losses[row, k] * factors[k] - allocation[k]
            slopes[row, k] = root * ((1.0 if x >= 0 else 0.0) - chances[k])
            bend = (heights[k] if abs(x) < window[k] else 0.0) - densities[k]
            diagonal[k] += weight * bend * (total - max(x, 0.0) + means[k])
