"""The nested Clayton and Gumbel copulas, in which a group's frailty is stable, or tilted stable.

Given the shared frailty V, a group's has the Laplace transform exp(−V((c + t)^α − c)), where α is
the outer θ over the group's. For Clayton's c is 1, and for Gumbel's 0 (Hofert 2011).
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate

import numpy as np

from ..arrays import Floats, Integers
from . import stable
from .clayton import ClaytonCopula
from .frailty import FrailtyCopula, log_polynomial
from .gumbel import GumbelCopula
from .logs import draw_columns, log_gammas
from .nesting import Nested


@dataclass(frozen=True, eq=False)
class _NestedStable(Nested, FrailtyCopula):  # pyright: ignore[reportIncompatibleVariableOverride]
    """Given V, each group gives exp(−V((c + T)^α − c)) times a polynomial in V."""

    def log_moment(self, orders: Integers, log_sums: Floats) -> Floats:
        log_bases, log_rate, factors = self._polynomials(orders, log_sums)
        weighted = reduce(_log_product, factors) + self._log_moments(log_rate, int(orders.sum()))
        return log_polynomial(weighted, 0 * log_rate) - log_bases @ orders

    def frailties_given_sums(
        self, rng: np.random.Generator, orders: Integers, log_sums: Floats
    ) -> Floats:
        log_bases, log_rate, factors = self._polynomials(orders, log_sums)
        products = list(accumulate(factors, _log_product, initial=np.zeros((len(log_rate), 1))))
        left = draw_columns(rng, products.pop() + self._log_moments(log_rate, int(orders.sum())))
        log_root = self._root_given(rng, log_rate, left)
        frailties = np.empty(log_sums.shape)
        for group in reversed(range(len(orders))):  # share the power of V out among the groups
            order, alpha, before = int(orders[group]), self._alphas[group], products[group]
            rests = left[:, None] - np.arange(order + 1)
            others = np.take_along_axis(before, np.clip(rests, 0, before.shape[1] - 1), axis=1)
            possible = (rests >= 0) & (rests < before.shape[1])
            jumps = draw_columns(rng, np.where(possible, factors[group] + others, -np.inf))
            sizes, left = log_root + alpha * log_bases[:, group], left - jumps
            frailties[:, group] = stable.draw_with_jumps(rng, alpha, sizes, order, jumps)
        return frailties - log_bases

    def _polynomials(
        self, orders: Integers, log_sums: Floats
    ) -> tuple[Floats, Floats, list[Floats]]:
        """Each log(c + T), the log of c plus the sum of the groups' rates, and the polynomials."""
        log_bases = np.logaddexp(self._log_tilt, log_sums)
        log_powers = log_bases * self._alphas
        total = np.logaddexp.reduce(log_powers, axis=-1)
        factors = [
            log_powers[..., group, None] * np.arange(order + 1)
            + stable.derivative_coefficients(alpha, order)
            for group, (alpha, order) in enumerate(zip(self._alphas, orders.tolist(), strict=True))
        ]
        surplus = np.log1p(
            (1 - len(orders)) * np.exp(self._log_tilt - total) * (self._log_tilt == 0)
        )
        return log_bases, total + surplus, factors

    _log_tilt = 0.0  # log c

    @abstractmethod
    def _log_moments(self, log_rate: Floats, most: int) -> Floats:
        """log E[Vᵏ exp(−V(rate − c))] for k from 0 to `most`, along a new last axis."""

    @abstractmethod
    def _root_given(self, rng: np.random.Generator, log_rate: Floats, powers: Integers) -> Floats:
        """Draws of log V under the weights Vᵏ exp(−V(rate − c)), where k is each power."""


@dataclass(frozen=True, eq=False)
class NestedClaytonCopula(_NestedStable):
    """Groups of assets that are bound more closely to one another than to the rest.

    Given the shared gamma frailty, a group's frailty is tilted stable with index θ/θ_group.

    Parameters
    ----------
    theta : float
        The outer θ, which joins the groups, and any asset that is in none.
    groups : list of dict
        Each has the names of its "assets", and a "theta" that is at least the outer one.
    survival : bool
        Swap the two tails.

    References
    ----------
    Targino, Peters and Shevchenko (2015), section 7.3.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> copula = NestedClaytonCopula(0.5, [{"assets": ["A", "B"], "theta": 2}])
    >>> Model({"A": Normal(), "B": Normal(), "C": Normal()}, copula).sample(1000, rng=0).shape
    (1000, 3)
    """

    family = "nested_clayton"
    generator = ClaytonCopula
    lowest_theta = 0.001  # a draw costs about 1/θ stable variates

    def group_frailties(self, rng: np.random.Generator, log_root: Floats) -> Floats:
        return np.column_stack([stable.draw_tilted(rng, alpha, log_root) for alpha in self._alphas])

    def frailties_given(self, rng: np.random.Generator, groups: Integers, log_t: Floats) -> Floats:
        log_base = np.logaddexp(0, log_t)
        log_sizes = log_gammas(rng, 1 / self.theta + 1, len(log_t))
        frailties = self.group_frailties(rng, log_sizes - self._alphas[groups] * log_base)
        for group, alpha in enumerate(self._alphas):
            rows = groups == group
            own = stable.draw_with_jumps(rng, alpha, log_sizes[rows], 1, 1)
            frailties[rows, group] = own - log_base[rows]
        return frailties

    def _log_moments(self, log_rate: Floats, most: int) -> Floats:
        rising = np.r_[0, np.cumsum(np.log(1 / self.theta + np.arange(most)))]
        return rising - log_rate[..., None] * (1 / self.theta + np.arange(most + 1))

    def _root_given(self, rng: np.random.Generator, log_rate: Floats, powers: Integers) -> Floats:
        return log_gammas(rng, 1 / self.theta + powers, len(powers)) - log_rate


@dataclass(frozen=True, eq=False)
class NestedGumbelCopula(_NestedStable):
    """Groups of assets whose large losses come together more often than those of the rest.

    Parameters
    ----------
    theta : float
        The outer θ, from 1 up, which joins the groups, and any asset that is in none.
    groups : list of dict
        Each has the names of its "assets", and a "theta" that is at least the outer one.
    survival : bool
        Swap the two tails.

    References
    ----------
    McNeil (2008). Hofert (2011).

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> copula = NestedGumbelCopula(1.2, [{"assets": ["A", "B"], "theta": 2}])
    >>> Model({"A": Normal(), "B": Normal(), "C": Normal()}, copula).sample(1000, rng=0).shape
    (1000, 3)
    """

    family = "nested_gumbel"
    generator = GumbelCopula
    lowest_theta = 1.0
    _log_tilt = -1e6  # as good as −∞, and still a number where a group has no coordinates

    def group_frailties(self, rng: np.random.Generator, log_root: Floats) -> Floats:
        own = [stable.draw_stable(rng, alpha, len(log_root)) for alpha in self._alphas]
        return np.column_stack(own) + log_root[:, None] / self._alphas

    def frailties_given(self, rng: np.random.Generator, groups: Integers, log_t: Floats) -> Floats:
        log_rates = self._alphas[groups] * log_t
        log_root = self.root.draw_frailty_given(rng, log_rates, 1)
        frailties = self.group_frailties(rng, log_root)
        for group, alpha in enumerate(self._alphas):
            rows = groups == group
            own = stable.draw_with_jumps(rng, alpha, (log_root + log_rates)[rows], 1, 1)
            frailties[rows, group] = own - log_t[rows]
        return frailties

    def _log_moments(self, log_rate: Floats, most: int) -> Floats:
        return np.stack([self.root.log_derivative(log_rate, k) for k in range(most + 1)], axis=-1)

    def _root_given(self, rng: np.random.Generator, log_rate: Floats, powers: Integers) -> Floats:
        found = np.empty(len(powers))
        for power in np.unique(powers).tolist():
            rows = powers == power
            found[rows] = self.root.draw_frailty_given(rng, log_rate[rows], power)
        return found


def _log_product(first: Floats, second: Floats) -> Floats:
    """The product of two polynomials, whose coefficients are logarithms along the last axis."""
    short, long = sorted((first.T, second.T), key=len)
    long = np.ascontiguousarray(long)
    # Each power's terms are summed relative to their largest: logaddexp is several times slower.
    largest = np.full((len(short) + len(long) - 1, *long.shape[1:]), np.finfo(float).min)
    for power, coefficient in enumerate(short):
        part = largest[power : power + len(long)]
        np.maximum(part, long + coefficient, out=part)
    sums = np.zeros_like(largest)
    for power, coefficient in enumerate(short):
        powers = slice(power, power + len(long))
        sums[powers] += np.exp(long + coefficient - largest[powers])
    with np.errstate(divide="ignore"):
        return (largest + np.log(sums)).T
