"""A pricer of many bonds and swaps on one curve.

A move multiplies each discount factor by a ratio that is smooth between the curve's nodes. So each
flow is shared among three fixed times around it, by Lagrange's weights, and a draw costs as much
for a thousand bonds as for one. A move of 100 basis points errs by about 1e-8 of the value.

The arrays here have a column for each draw, so that the kernels' inner loops vectorise.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.positions.fixed_income import SPREAD_MOVES, FixedIncome
from ...models.positions.yield_curve import HIGHEST_RATE, LEAST_DISCOUNT, LOWEST_RATE, YieldCurve
from ..compiled import lean_kernel
from .curve_kernels import add_columns
from .pricers import SlotPricer
from .series import exp

_POINTS = (1 - np.cos(np.pi * np.array([1, 3, 5]) / 6)) / 2  # Chebyshev's, within a segment
_NONE = np.zeros((0, 0))


class _Grid(NamedTuple):
    """The fixed times. The log of each one's ratio is linear in two zero rates and a spread."""

    sources: Integers  # those three, as rows of the moves
    slopes: Floats
    worths: Floats  # of all the flows' shares, before any move


class CashFlows(SlotPricer):
    """Positions on one curve. They are all one unit, with a slot for each tenor and spread."""

    def __init__(
        self, rows: Integers, held: Sequence[FixedIncome], places: Mapping[str, int]
    ) -> None:
        self.rows, curve = rows, held[0].curve
        tenors = max((position.tenors for position in held), key=len)
        names, kinds = np.unique([p.spread_factor for p in held], return_inverse=True)
        self.slots = np.array([[places[x]] for x in (*tenors, *names.tolist())])
        flows = [position.flows.nearer(position.period) for position in held]
        owners = np.repeat(np.arange(len(held)), [len(own.times) for own in flows])
        times, amounts, delays = map(np.concatenate, zip(*flows, strict=True))
        sizes, spreads = np.array([(p.size, p.spread) for p in held])[owners].T
        worths = sizes * amounts * curve.discounts(times) * np.exp(-spreads * (times + delays))

        edges = np.union1d(curve.nodes, np.arange(np.ceil(times.max()) + 2))
        segments = np.searchsorted(edges, times, "right") - 1
        keys = np.column_stack([segments, delays.round(9), kinds[owners]])
        cells, homes = np.unique(keys, axis=0, return_inverse=True)
        starts, widths = edges[cells[:, 0].astype(int)], np.diff(edges)[cells[:, 0].astype(int)]
        homes = homes.ravel()
        within = (times - starts[homes]) / widths[homes]
        shares = np.vander(within, len(_POINTS)) @ np.linalg.inv(np.vander(_POINTS))
        weights = np.zeros((len(cells), len(held), len(_POINTS)))
        np.add.at(weights, (homes, owners), worths[:, None] * shares)
        self._weights = weights.transpose(0, 2, 1).reshape(-1, len(held))
        self._carry = np.array([p.value for p in held]) - np.bincount(owners, worths)

        grid = (starts[:, None] + widths[:, None] * _POINTS).ravel()
        _, delays, kinds = cells.repeat(len(_POINTS), axis=0).T
        logs = curve.log_discounting(grid).T
        nodes = np.argsort(logs, axis=1, kind="stable")[:, :2]
        slopes = np.take_along_axis(logs, nodes, axis=1)
        self._rates = _ZeroRates(curve, len(tenors), int(nodes.max()) + 1)
        self._grid = _Grid(
            np.column_stack([nodes, self._rates.count + kinds.astype(int)]),
            np.column_stack([slopes, -(grid + delays) / 100]),
            self._weights.sum(axis=1),
        )

    def sums(self, moves: Sequence[Floats]) -> Floats:
        return self._total(np.hstack(moves).T)[:, None]

    def losses(self, draws: Floats) -> Floats:
        gains = np.empty((len(self._weights), len(draws)))
        self._total(self._falls(draws), gains)
        return self._carry - gains.T @ self._weights

    def totals(self, draws: Floats) -> Floats:
        return np.array([self._total(self._falls(draws)), np.zeros(len(draws))])

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        gradients = np.empty((len(self.slots), len(draws)))
        total = self._total(self._falls(draws), gradients=gradients)
        add_columns(out, self.slots[:, 0], (gradients * scales).T)
        return total

    def _falls(self, draws: Floats) -> Floats:
        return draws.T[self.slots[:, 0]] * (self.slots >= 0)

    def _total(self, falls: Floats, gains: Floats = _NONE, gradients: Floats = _NONE) -> Floats:
        """The sum of the losses. It fills in each ratio less 1, and the gradient, if asked."""
        rates, count = self._rates, falls.shape[1]
        tenors, widening = falls[: rates.tenors], -falls[rates.tenors :]
        moves = np.empty((rates.count + len(widening), count))
        moves[rates.count :] = widening.clip(*SPREAD_MOVES)
        steps = rates.write_changes(tenors, moves[: rates.count])
        total = np.full(count, self._carry.sum())
        pulls = np.zeros(moves.shape) if len(gradients) else _NONE
        _discount(self._grid, moves, np.empty(count), total, gains, pulls)
        if len(gradients):
            gradients[: rates.tenors] = rates.pulled_back(steps, pulls[: rates.count])
            gradients[rates.tenors :] = -pulls[rates.count :] * (moves[rates.count :] == widening)
        return total


class _Steps(NamedTuple):
    """What a gradient needs of the way from the tenors to the zero rates."""

    free: np.ndarray  # where a tenor is within its bounds
    growths: Floats = _NONE
    annuities: Floats = _NONE


class _ZeroRates:
    """`YieldCurve.zero_rates` at the first `count` nodes, as the first `tenors` move."""

    def __init__(self, curve: YieldCurve, tenors: int, count: int) -> None:
        self.tenors, self.count, self._par = tenors, count, curve.kind == "par"
        self._levels = np.array(curve.rates)[:tenors, None]
        self._today = curve.zero_rates()[:count, None]
        self._to_nodes = curve.to_nodes[:tenors, :count].T / 100
        self._to_nodes /= curve.frequency if self._par else 1
        self._short = curve.short_nodes
        self._growths = 1 + (curve.rates @ curve.to_nodes)[:count, None] / 100 / curve.frequency
        self._spans = np.maximum(curve.nodes[:count, None], 1 / curve.frequency)

    def write_changes(self, falls: Floats, out: Floats) -> _Steps:
        """Write each zero rate's change from today's."""
        levels = self._levels - falls
        bounded = levels.clip(LOWEST_RATE, HIGHEST_RATE)
        changes, steps = self._to_nodes @ (bounded - self._levels), _Steps(bounded == levels)
        if not self._par:
            out[:] = changes
            return steps
        changes += self._growths
        steps = steps._replace(growths=changes, annuities=np.zeros((self.count + 1, out.shape[1])))
        _bootstrap(self._short, steps.growths, steps.annuities, out)
        np.log(out, out=out)
        out *= -1 / self._spans
        out -= self._today
        return steps

    def pulled_back(self, steps: _Steps, pulls: Floats) -> Floats:
        """The gradient in the tenors' falls, from that in the zero rates."""
        if self._par:
            pulls *= -1 / self._spans
            _unwind(self._short, steps.growths, steps.annuities, pulls, np.zeros(pulls.shape[1]))
        return -(self._to_nodes.T @ pulls) * steps.free


@lean_kernel
def _bootstrap(short: int, growths: Floats, annuities: Floats, discounts: Floats) -> None:
    """Fill in the annuity before each node, and the node's discount factor."""
    for node in range(len(growths)):
        before, after, growth = annuities[node], annuities[node + 1], growths[node]
        for k in range(len(growth)):
            after[k] = (before[k] + 1) / growth[k]
            discounts[node, k] = max(after[k] - before[k], LEAST_DISCOUNT)
            after[k] *= node >= short


@lean_kernel
def _unwind(short: int, growths: Floats, annuities: Floats, pulls: Floats, later: Floats) -> None:
    """Turn a gradient in the log discount factors into one in the growths, in place."""
    for node in range(len(growths) - 1, -1, -1):
        before, growth, pull = annuities[node], growths[node], pulls[node]
        for k in range(len(growth)):
            after = (before[k] + 1) / growth[k]
            direct = pull[k] / (after - before[k]) if after - before[k] > LEAST_DISCOUNT else 0.0
            whole = (direct + later[k] * (node >= short)) / growth[k]
            pull[k], later[k] = -whole * after, whole - direct


@lean_kernel
def _discount(
    grid: _Grid, moves: Floats, ratios: Floats, total: Floats, gains: Floats, pulls: Floats
) -> None:
    """Take the gains off the total. Fill in `gains`, and the gradient `pulls`, if asked."""
    for point in range(len(grid.worths)):
        sources, slopes, worth = grid.sources[point], grid.slopes[point], grid.worths[point]
        first, second, spread = moves[sources[0]], moves[sources[1]], moves[sources[2]]
        on_first, on_second, on_spread = slopes[0], slopes[1], slopes[2]
        for k in range(len(total)):
            ratios[k] = exp(on_first * first[k] + on_second * second[k] + on_spread * spread[k])
        for k in range(len(total)):
            total[k] -= worth * (ratios[k] - 1)
        for k in range(len(total) if len(gains) else 0):
            gains[point, k] = ratios[k] - 1
        for source in range(3 if len(pulls) else 0):
            pull, slope = pulls[sources[source]], worth * slopes[source]
            for k in range(len(total)):
                pull[k] -= slope * ratios[k]
