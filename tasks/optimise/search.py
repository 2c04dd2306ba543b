"""Sequential quadratic programming on measured gradients, with more draws as the steps shrink."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...models.arrays import Floats
from ...models.errors import InputError
from .models import RiskModel
from .programme import Programme, Row, Step, Tail

_MOST_STEPS, _MOST_NEWTON = 60, 40
_EXACT = 1e-6  # the tolerance where nothing is drawn
_MOST_GROWTH, _MARGIN = 32, 1.2  # of the draws: over the last, and over the need
_SAFETY, _SLACK = 3.0, 0.005  # a drawn limit is kept by so many standard errors, and this share
_COLLAPSED = 1e-4  # of the risk, below which the budgets' multiplier means that there is no answer
_FIRST_TAILS = 2.5  # how many times the tail the scenarios of a first programme fill


class Cap(NamedTuple):
    """A limit on the part of a risk that is due to some positions. It may be linear in weights."""

    name: str
    model: RiskModel
    members: Floats
    amount: float
    slopes: Floats


class Optimum(NamedTuple):
    """The weights, their relative simulation error, and whether the steps came to rest."""

    weights: Floats
    error: float
    steps: int
    draws: int
    settled: bool


@dataclass
class Search:
    """The least `risk`, or with `budgets` those shares of it. With no risk, the least cost.

    Budgets minimise the risk less λ Σ b log w, with the λ that keeps the sum. Weights on a bound
    then miss their budgets, and the rest stay in proportion (Richard and Roncalli 2019).
    """

    programme: Programme
    risk: RiskModel | None
    caps: Sequence[Cap] = ()
    budgets: Floats | None = None
    tail: Tail | None = None  # if the risk is the ES of these scenarios
    _prices: Floats = field(default_factory=lambda: np.zeros(0))
    _rows: Any = False  # which of the tail's scenarios have mattered
    _drawn: bool = False

    def run(self, start: Floats, tolerance: float, draws: int, most: int, seed: int) -> Optimum:
        """Step from `start`. `most` is the largest number of draws, or 0 if none are made."""
        models = {cap.model for cap in self.caps} | ({self.risk} if self.risk else set())
        weights, rng, share, last = start, np.random.default_rng(seed), 1.0, np.inf
        self._prices, self._drawn, error = np.zeros(len(self.caps)), bool(most), 0.0
        for count in range(1, _MOST_STEPS + 1):
            for model in models:
                model.measure(weights, draws)
            if count == 1 and not self.risk:  # a first guess at the multipliers bounds the step
                self._prices += [
                    1 / max(np.abs(row.coefficients).max(), 1e-3)
                    for row in self._limits(weights, {})
                ]
            step = self._step(weights, {})
            self._prices, size = step.limit_prices, max(float(np.linalg.norm(step.weights)), 1e-3)
            move = float(np.linalg.norm(step.weights - weights)) / size
            if not self.tail and any(model.deviations.any() for model in models):
                shaken = {
                    x: x.marginals + rng.standard_normal(len(x.deviations)) @ x.deviations
                    for x in sorted(models, key=lambda x: x.spread)
                }
                error = (
                    float(np.linalg.norm(self._step(weights, shaken).weights - step.weights)) / size
                )
            wanted = (
                max(tolerance / 2, 2 * error) if most else max(_EXACT, min(error / 10, tolerance))
            )
            share = min(1.5 * share, 1) if move < 0.9 * last or move <= wanted else share / 2
            met = all(
                self._excess(row, weights) < (_SLACK / 2 if most else _EXACT)
                for row in self._limits(weights, {}, safely=False)
            )
            weights, last = weights + share * (step.weights - weights), move
            if (self.tail and not self.caps) or (move <= wanted and (met or move <= wanted / 10)):
                if error <= tolerance or draws >= most:
                    self._check_limits(step.weights)
                    return Optimum(
                        step.weights, error * bool(most), count, draws * bool(most), True
                    )
                growth = np.clip(_MARGIN * (error / tolerance) ** 2, 2, _MOST_GROWTH)
                draws, last = min(int(draws * growth), most), np.inf
        self._check_limits(weights)
        return Optimum(
            weights, max(error * bool(most), last), _MOST_STEPS, draws * bool(most), False
        )

    def moved_by(self, weights: Floats, model: RiskModel, shift: Floats) -> Floats:
        """The weights after one more step, if a model's marginal risks were higher by so much."""
        return self._step(weights, {model: model.marginals + shift / model.unit}).weights

    def _step(self, weights: Floats, marginals: Mapping[RiskModel, Floats]) -> Step:
        size, risk = len(weights), self.risk
        hessian: Any = sparse.eye_array(size) * 1e-9 if self.tail else np.eye(size) * 1e-9
        linear = -(hessian @ weights)
        pairs = zip((cap.model for cap in self.caps), self._prices.tolist(), strict=True)
        for model, price in [*pairs, *([(risk, 1.0)] if risk and not self.tail else [])]:
            if price > 1e-7:
                own = price * model.hessian
                hessian, linear = hessian + own, linear - own @ model.weights
        if risk and not self.tail:
            linear = linear + risk.gradient(marginals.get(risk, risk.marginals))
        if self.budgets is None:
            return self._solved(
                self.programme, hessian, linear, weights, self._limits(weights, marginals)
            )
        return self._balanced(hessian, linear, weights)

    def _balanced(self, hessian: Any, linear: Floats, weights: Floats) -> Step:
        """Newton's method on the logarithms, which keep the weights above 0 in place of bounds."""
        budgets, own, total = self.budgets, self.programme, self.programme.total
        assert budgets is not None and self.risk and total
        own = replace(own, lower=np.where(own.lower > 0, own.lower, -np.inf))
        price = max(float(self.risk.gradient(self.risk.marginals) @ weights), self.risk.spread / 10)
        first = price
        for _ in range(_MOST_NEWTON):
            bend = sparse.diags_array(price * budgets / weights**2)
            step = self._solved(
                own, hessian + bend, linear - 2 * price * budgets / weights, weights
            )
            new = np.maximum(step.weights, weights / 5)
            free = (new > own.lower) & (new < own.upper)
            change = (
                step.sum_price * (total.coefficients @ (new * free)) / (budgets @ free + 1e-300)
            )
            done = np.abs(new / weights - 1).max() < 1e-4 and abs(change) < 1e-6 * price
            price, weights = float(np.clip(price - change, price / 3, price * 3)), new
            if done:
                break
            if price < _COLLAPSED * first:
                raise InputError(
                    "no sizes of these signs meet the budgets: some mix has no risk, or the one "
                    "that does has another sign of sum. Try total = 'gross', or other `candidates`."
                )
        return Step(weights, 0.0, np.zeros(0))

    def _solved(
        self,
        own: Programme,
        hessian: Any,
        linear: Floats,
        weights: Floats,
        limits: Sequence[Row] = (),
    ) -> Step:
        """Scenarios join the programme only once their loss comes near VaR."""
        if (tail := self.tail) is None:
            return own.solved(hessian, linear, limits)
        step = None
        while True:
            losses = tail.losses @ weights + tail.offsets
            if step and not (losses[~self._rows] > step.var + 1e-9).any():
                return step
            if step or self._rows is False:
                order = np.argsort(-losses, kind="stable")
                depth = 1.2 if step else _FIRST_TAILS
                worst = order[: 1 + np.searchsorted(np.cumsum(tail.shares[order]), depth)]
                worst = np.r_[worst, order[~(self._rows | np.zeros(len(order), bool))[order]][:1]]
                self._rows = self._rows | np.isin(np.arange(len(losses)), worst)
            step = own.solved(hessian, linear, limits, Tail(*(x[self._rows] for x in tail)))
            weights = step.weights

    def _limits(
        self, weights: Floats, marginals: Mapping[RiskModel, Floats], *, safely: bool = True
    ) -> list[Row]:
        """Each limit to first order. `safely`, it leaves room for the errors of a fresh run."""
        rows = []
        for name, model, members, amount, slopes in self.caps:
            used, gradient, error = model.part(members, marginals.get(model, model.marginals))
            room = _SAFETY * error + _SLACK * abs(used) if self._drawn else 10 * _EXACT * abs(used)
            high = amount - used + float(gradient @ model.weights) - room * safely
            rows.append(Row(name, gradient - slopes, high=high))
        return rows

    def _excess(self, row: Row, weights: Floats) -> float:
        return float(row.coefficients @ weights - row.high)

    def _check_limits(self, weights: Floats) -> None:
        rows = self._limits(weights, {}, safely=False)
        if breached := [row.name for row in rows if self._excess(row, weights) > _EXACT]:
            raise InputError(
                f"no trade was found that meets {' and '.join(breached)}. Add `candidates`, or "
                "loosen the other constraints."
            )
