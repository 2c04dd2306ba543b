"""A pricer of many options, whose volatilities move."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.positions.options import Option, OptionTerms
from ...models.positions.pricing import LEAST_DEVIATION, LEAST_EARLY_DEVIATION, Contract
from ...models.positions.volatility_prior import CORNER, ON_NOISE, ON_SCORE, ON_SIZE, USUAL_SCORE
from ..compiled import inlined, lean_kernel
from .curve_kernels import add_shares
from .early_exercise import early_call
from .pricers import SlotPricer
from .series import exp, scaled_tail

_NONE = np.zeros((0, 0))
_FARTHEST, _STEP = 8.5, 1e-6  # of a normal score, and of a log for a slope
# The rows of the kernel's terms, of those for early exercise, and of its scratch.
_AMOUNT, _HELD, _PAID, _MONEYNESS, _DEVIATION, _POWER, _PUT, _PREMIUM, _DELTA = range(9)
_RESPONSE, _NOISY, _PER_MOVE = range(9, 12)
_PRICE, _STRIKE, _RATIO, _INTEREST, _PAYOUT = range(5)
_LOSS, _LOG, _WIDTH, _NOISE, _CALL, _SHARES, _VEGA, _SOFTNESS, _EARLY = range(9)


class Options(SlotPricer):
    """Options, to about nine digits. Either all or none of them are exercised early."""

    def __init__(
        self, rows: Integers, options: Sequence[Option], places: Mapping[str, int]
    ) -> None:
        self.rows = rows
        self.slots = np.array([[places[x] for x in p.slots] for p in options]).T.copy()
        terms = np.array([(*p.terms[:-1], *p.terms.later) for p in options], float).T
        count = len(Contract._fields)
        later = Contract(*terms[-count:])
        self._terms = own = OptionTerms._make([*terms[:-count], later])
        held = own.price * np.exp(-later.dividend_yield * later.years)
        paid = later.strike * np.exp(-later.rate * later.years)
        deviations = np.maximum(own.volatility * np.sqrt(later.years), LEAST_DEVIATION)
        moneyness = np.log(held / paid)
        self._table = np.array([
            own.amount, held, paid, moneyness, deviations, own.power, later.side < 0, own.premium,
            special.ndtr(moneyness / deviations + deviations / 2),
            own.prior * np.sqrt(own.periods), own.prior * ON_NOISE, 1 / own.usual_move,
        ])  # fmt: skip
        self._early = None
        if options[0].exercised_early:
            ratios = np.log(own.price / later.strike)
            self._early = np.array([own.price, later.strike, ratios, *later.rates_as_call()])
        self._factors, slots = np.unique(np.r_[-1, self.slots.ravel()], return_inverse=True)
        self._places = slots[1:].reshape(self.slots.shape).astype(np.uint32)

    def sums(self, moves: Sequence[Floats]) -> Floats:
        return self._terms.loss(*moves, early=self._early is not None)

    def losses(self, draws: Floats) -> Floats:
        losses = np.empty((len(draws), len(self.rows)))
        self._revalue(draws, losses, _NONE)
        return losses

    def totals(self, draws: Floats) -> Floats:
        return self._revalue(draws, _NONE, _NONE)

    def add_gradients(self, draws: Floats, scales: Floats, out: Floats) -> Floats:
        gradients = np.zeros((len(draws), len(self._factors)))
        totals = self._revalue(draws, _NONE, gradients)
        add_shares(out, np.arange(len(out)), scales, self._factors, gradients)
        return totals[0]

    def _revalue(self, draws: Floats, losses: Floats, gradients: Floats) -> Floats:
        moves, totals = draws.take(self._factors, axis=1), np.empty((2, len(draws)))
        moves[:, 0] = 0  # the factor that is still
        logs, work = np.log(np.maximum(1 - moves, 1e-300)), np.ones((_EARLY + 3, len(self.rows)))
        terms = self._table, self._early, self._places, bool(self._terms.prior.any())
        _revalue(*terms, moves, logs, work, totals, losses, gradients)
        return totals


@inlined
def _exercise(terms: Floats, early: Floats, work: Floats, values: int) -> None:
    """Add what early exercise gains. A second and a third value give the slopes."""
    for value in range(values):
        by_price, by_width = _STEP * (value == 1), _STEP * (value == 2)
        growth, found = math.exp(by_price), work[_EARLY + value]
        for j in range(terms.shape[1]):
            price = early[_PRICE, j] * max(1 - work[_LOSS, j], 0.0) * growth
            side, strike = 1 - 2 * terms[_PUT, j], early[_STRIKE, j]
            moneyness = side * (early[_RATIO, j] + work[_LOG, j] + by_price)
            width = max(work[_WIDTH, j] * (1 + by_width), LEAST_EARLY_DEVIATION)
            worth = early_call(moneyness, width, early[_INTEREST, j], early[_PAYOUT, j])
            worth, most = (worth * strike, price) if side > 0 else (worth * price, strike)
            sound = (early[_PAYOUT, j] > 0) & (worth < most)
            found[j] = max(worth if sound else 0.0, side * (price - strike))
    for j in range(terms.shape[1]):
        held, worth = terms[_HELD, j] * max(1 - work[_LOSS, j], 0.0), work[_EARLY, j]
        call = worth - terms[_PUT, j] * (terms[_PAID, j] - held)
        if call > work[_CALL, j]:
            slope = (work[_EARLY + 1, j] - worth) / _STEP / max(held, 1e-200)
            work[_CALL, j], work[_SHARES, j] = call, slope + terms[_PUT, j]
            work[_VEGA, j] = (work[_EARLY + 2, j] - worth) / _STEP


@lean_kernel
def _revalue(
    terms: Floats, early: Floats | None, places: Integers, prior: bool, moves: Floats,
    logs: Floats, work: Floats, totals: Floats, losses: Floats, gradients: Floats,
) -> None:  # fmt: skip
    """Fill in `Pricer.totals`, and the losses and the gradients if they have rows."""
    count = terms.shape[1]
    for row in range(len(moves)):
        for j in range(count):
            work[_LOSS, j], work[_LOG, j] = moves[row, places[0, j]], logs[row, places[0, j]]
            work[_WIDTH, j], work[_NOISE, j] = logs[row, places[1, j]], moves[row, places[2, j]]
        for j in range(count):
            work[_WIDTH, j] = terms[_DEVIATION, j] * exp(terms[_POWER, j] * work[_WIDTH, j])
        for j in range(count if prior else 0):
            score = work[_LOSS, j] * terms[_PER_MOVE, j]
            size = math.sqrt(score * score + CORNER * CORNER) - USUAL_SCORE
            push = terms[_RESPONSE, j] * (ON_SCORE * score + ON_SIZE * size)
            push -= terms[_NOISY, j] * work[_NOISE, j]
            work[_SOFTNESS, j] = math.sqrt(1 + push * push)
            growth = work[_SOFTNESS, j] + abs(push)
            work[_WIDTH, j] *= growth if push > 0 else 1 / growth
        for j in range(count):
            width, held = work[_WIDTH, j], terms[_HELD, j] * max(1 - work[_LOSS, j], 0.0)
            upper = (terms[_MONEYNESS, j] + work[_LOG, j]) / width + width / 2
            lower = upper - width
            density = exp(-0.5 * upper * upper) if abs(upper) < _FARTHEST else 0.0
            above, paid = density * scaled_tail(upper), held * density * scaled_tail(lower)
            shares = 1 - above if upper > 0 else above
            work[_CALL, j] = held * shares - (terms[_PAID, j] - paid if lower > 0 else paid)
            work[_SHARES, j] = shares
            work[_VEGA, j] = held * density * width / math.sqrt(2 * math.pi)
        if early is not None:
            _exercise(terms, early, work, 3 if len(gradients) else 1)
        total = bent = 0.0
        for j in range(count):
            held = terms[_HELD, j] * max(1 - work[_LOSS, j], 0.0)
            bent += abs(terms[_AMOUNT, j]) * (work[_CALL, j] - terms[_DELTA, j] * held)
            worth = work[_CALL, j] + terms[_PUT, j] * (terms[_PAID, j] - held)
            work[_CALL, j] = terms[_AMOUNT, j] * (terms[_PREMIUM, j] - worth)
            total += work[_CALL, j]
        totals[0, row], totals[1, row] = total, bent
        for j in range(count if len(losses) else 0):
            losses[row, j] = work[_CALL, j]
        for j in range(count if len(gradients) else 0):
            amount, loss = terms[_AMOUNT, j], work[_LOSS, j]
            slope = amount * terms[_HELD, j] * (work[_SHARES, j] - terms[_PUT, j]) * (loss < 1)
            vega, left = amount * work[_VEGA, j], 1 - moves[row, places[1, j]]
            gradients[row, places[1, j]] += vega * terms[_POWER, j] / left if left > 0 else 0.0
            if prior:
                score, vega = loss * terms[_PER_MOVE, j], vega / work[_SOFTNESS, j]
                response = ON_SCORE + ON_SIZE * score / math.sqrt(score * score + CORNER * CORNER)
                slope -= vega * terms[_RESPONSE, j] * response * terms[_PER_MOVE, j]
                gradients[row, places[2, j]] += vega * terms[_NOISY, j]
            gradients[row, places[0, j]] += slope
