"""Pricers revalue a family of positions together, and give lines their sum's slope and bend."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.margins.carriers import Carrier
from ...models.positions import Position
from . import curve_kernels
from .curve_kernels import add_columns
from .curves import Curves

_STEP = 1e-7


class Pricer(ABC):
    """Some positions, revalued from draws of all the portfolio's factors, one to a row."""

    rows: Integers  # the positions' places in the portfolio

    @abstractmethod
    def losses(self, draws: Floats) -> Floats:
        """Each position's loss."""

    def totals(self, draws: Floats) -> Floats:
        """Two rows: the sum of the losses, and a convex function that bends wherever any does.

        Long and short options can hide a spike in their sum between two points. It cannot hide in
        the second row.
        """
        return np.array([self.losses(draws).sum(axis=1), np.zeros(len(draws))])

    @abstractmethod
    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        """Add the gradient of the sum, times each row's scale. Returns the sum."""

    @abstractmethod
    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        """Add to each factor's column what it does to the sum, while the others are at `rest`."""


class SlotPricer(Pricer):
    """Units, such as options, that each read a factor in each slot. One at −1 is still."""

    slots: Integers  # by slot and unit

    @abstractmethod
    def sums(self, moves: Sequence[Floats]) -> Floats:
        """Each unit's loss, given for each slot its factors' losses by row and unit."""

    def moves(self, draws: Floats) -> list[Floats]:
        """What `sums` takes."""
        return [draws[:, own] * (own >= 0) for own in self.slots]

    def losses(self, draws: Floats) -> Floats:
        return self.sums(self.moves(draws))

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        here = self.sums(moves := self.moves(draws))
        for k in self._used:
            steps = _STEP * (1 + np.abs(moves[k]))
            slopes = (self.sums([*moves[:k], moves[k] + steps, *moves[k + 1 :]]) - here) / steps
            add_columns(out, self.slots[k], slopes * scales[:, None])
        return here.sum(axis=1)

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        moves, still = self.moves(draws), self.moves(np.tile(rest, (len(draws), 1)))
        usual = self.sums([own[:1] for own in still])
        for k in self._used:
            moved = self.sums([*still[:k], moves[k], *still[k + 1 :]])
            add_columns(out, self.slots[k], moved - usual)

    @property
    def _used(self) -> list[int]:
        return np.flatnonzero(self.slots.max(axis=1) >= 0).tolist()


class Revaluation(SlotPricer):
    """Any one position, by its own `loss`."""

    def __init__(self, position: Position, row: int, factors: Integers) -> None:
        self.position, self.rows, self.slots = position, np.array([row]), factors[:, None]

    def sums(self, moves: Sequence[Floats]) -> Floats:
        return self.position.loss(*(own[:, 0] for own in moves))[:, None]


class Exposures(Pricer):
    """Linear positions, each in one of `count` factors."""

    def __init__(self, rows: Integers, factors: Integers, sizes: Floats, count: int) -> None:
        self.rows, self._factors, self._sizes = rows, factors, sizes
        self._net = np.bincount(factors, sizes, count)

    def losses(self, draws: Floats) -> Floats:
        return draws.take(self._factors, axis=1) * self._sizes

    def totals(self, draws: Floats) -> Floats:
        return np.array([draws @ self._net, np.zeros(len(draws))])

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        add_columns(out, self._factors, np.outer(scales, self._sizes))
        return draws @ self._net

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        out += (draws - rest) * self._net


class Tabulated(Pricer):
    """Positions on one factor each, by their curves, which have a column for each position."""

    def __init__(self, rows: Integers, factors: Integers, curves: Curves) -> None:
        self.rows, self._factors, self._curves = rows, factors, curves
        self._bends = curves.bends()

    def losses(self, draws: Floats) -> Floats:
        return self._curves.losses(draws.take(self._factors, axis=1))

    def totals(self, draws: Floats) -> Floats:
        return self._read(draws, 1)[0]

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        totals, slopes = self._read(draws, len(draws))
        add_columns(out, self._factors, slopes * scales[:, None])
        return totals[0]

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        moved, usual = (self._curves.net_losses(x[:, self._factors]) for x in (draws, rest[None]))
        out[:, self._factors] += moved - usual

    def _read(self, draws: Floats, rows: int) -> tuple[Floats, Floats]:
        totals, slopes = np.empty((2, len(draws))), np.empty((rows, len(self._factors)))
        own = draws.take(self._factors, axis=1)
        curve_kernels.sum_curves(self._curves.table, self._bends, own, totals, slopes)
        return totals, slopes


class Together(Pricer):
    """Several pricers as one."""

    def __init__(self, parts: Sequence[Pricer]) -> None:
        self.parts, self.rows = parts, np.concatenate([part.rows for part in parts])

    def losses(self, draws: Floats) -> Floats:
        return np.hstack([part.losses(draws) for part in self.parts])

    def totals(self, draws: Floats) -> Floats:
        return np.sum([part.totals(draws) for part in self.parts], axis=0)

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        return np.sum([part.add_gradients(draws, scales, out) for part in self.parts], axis=0)

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        for part in self.parts:
            part.add_net_losses(draws, rest, out)


class Converted(Pricer):
    """Positions in one foreign currency, with the `values` of each that are at stake in it."""

    def __init__(self, local: Pricer, factor: int, carrier: Carrier | None, values: Floats) -> None:
        self.rows, self._local, self._values = local.rows, local, values
        self._factor, self._carrier = factor, carrier

    def losses(self, draws: Floats) -> Floats:
        fall = self._fall(draws)[:, None]
        return self._local.losses(draws) * (1 - fall) + fall * self._values

    def totals(self, draws: Floats) -> Floats:
        totals = self._local.totals(draws)
        totals[0] += self._fall(draws) * (self._values.sum() - totals[0])
        return totals

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        fall = self._fall(draws)
        local = self._local.add_gradients(draws, scales * (1 - fall), out)
        if self._carrier is None:
            out[:, self._factor] += scales * (self._values.sum() - local)
        return local + fall * (self._values.sum() - local)

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        self._local.add_net_losses(draws, rest, out)
        out[:, self._factor] += self._values.sum() * (self._fall(draws) - self._fall(rest[None]))

    def _fall(self, draws: Floats) -> Floats:
        own = draws[:, self._factor]
        return self._carrier.loss(own) if self._carrier else own


class Combining(Pricer):
    """A pricer that also reads combinations of the factors, in further columns.

    `weights` are by factor and combination, and `used` are the factors that any position reads.
    """

    def __init__(self, inner: Pricer, weights: Floats, used: Integers) -> None:
        self.rows, self._inner, self._weights, self._used = inner.rows, inner, weights, used

    def losses(self, draws: Floats) -> Floats:
        return self._inner.losses(self._widened(draws))

    def totals(self, draws: Floats) -> Floats:
        return self._inner.totals(self._widened(draws))

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        wide = self._widened(draws)
        total = self._inner.add_gradients(wide, scales, gradients := np.zeros(wide.shape))
        own, combined = np.hsplit(gradients, [len(self._weights)])
        out += own + combined @ self._weights.T
        return total

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        usual, moved = self.totals(rest[None])[0], np.tile(rest, (len(draws), 1))
        for factor in self._used.tolist():
            moved[:, factor] = draws[:, factor]
            out[:, factor] += self.totals(moved)[0] - usual
            moved[:, factor] = rest[factor]

    def _widened(self, draws: Floats) -> Floats:
        return np.hstack([draws, draws @ self._weights])


@dataclass
class Carried(Pricer):
    """A pricer of factors whose draws are those of their `carriers`. It has no slope in them."""

    inner: Pricer
    carriers: Mapping[int, Carrier]

    def __post_init__(self) -> None:
        self.rows = self.inner.rows

    def losses(self, draws: Floats) -> Floats:
        return self.inner.losses(self._true(draws))

    def totals(self, draws: Floats) -> Floats:
        return self.inner.totals(self._true(draws))

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        before = out[:, list(self.carriers)]
        total = self.inner.add_gradients(self._true(draws), scales, out)
        out[:, list(self.carriers)] = before
        return total

    def add_net_losses(self, draws: Floats, rest: Floats, out: Floats) -> None:
        self.inner.add_net_losses(self._true(draws), self._true(rest[None])[0], out)

    def _true(self, draws: Floats) -> Floats:
        losses = draws.copy()
        for column, carrier in self.carriers.items():
            losses[:, column] = carrier.loss(draws[:, column])
        return losses
