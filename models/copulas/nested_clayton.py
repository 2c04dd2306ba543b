"""The nested Clayton copula: groups of assets that are closer within than between."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Integers
from ..errors import InputError, asset_suggestion, blamed_on
from . import stable
from .clayton import ClaytonCopula
from .frailty import Archimedean, FrailtyCopula, log_polynomial
from .logs import draw_columns, log_gammas

LOWEST_THETA = 0.001  # a draw costs about 1/θ stable variates


@dataclass(frozen=True, eq=False)
class NestedClaytonCopula(FrailtyCopula):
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

    groups: Sequence[Mapping[str, Any]]
    _assets: tuple[str, ...] = field(default=(), init=False, repr=False)

    family = "nested_clayton"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta < LOWEST_THETA:
            raise InputError(f"theta must be at least {LOWEST_THETA:g}, not {self.theta:g}.")
        if not isinstance(self.groups, list | tuple):
            raise InputError('groups must be a list such as [{ assets = ["A", "B"], theta = 2 }].')
        groups = []
        for number, group in enumerate(self.groups, start=1):
            with blamed_on(f"group {number}"):
                groups.append(self._checked_group(group))
        for asset, count in Counter(a for group in groups for a in group["assets"]).items():
            if count > 1:
                raise InputError(f"{asset!r} is listed twice. Put each asset in at most one group.")
        object.__setattr__(self, "groups", tuple(groups))

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        for asset in (a for group in self.groups for a in group["assets"]):
            if asset not in assets:
                raise InputError(
                    f"{asset!r} is in a group, but has no margin. {asset_suggestion(asset, assets)}"
                )
        return self._with_assets(assets)

    def select(self, positions: Integers) -> Self:
        return self._with_assets(tuple(self._assets[position] for position in positions))

    def to_table(self) -> dict[str, Any]:
        return super().to_table() | {"groups": copy.deepcopy(list(self.groups))}

    @cached_property
    def root(self) -> ClaytonCopula:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ClaytonCopula(self.theta)

    def layout(self, size: int) -> tuple[tuple[Archimedean, ...], Integers]:
        if size != len(self._assets):
            raise InputError("a nested copula knows its assets' order only as part of a Model.")
        return self._layout

    def log_moment(self, orders: Integers, log_sums: Floats) -> Floats:
        log_bases, log_rate, factors = self._polynomials(orders, log_sums)
        weighted = reduce(_log_product, factors) + self._log_gamma_moments(orders)
        return log_polynomial(weighted, -log_rate) - log_rate / self.theta - log_bases @ orders

    def frailties_given_sums(
        self, rng: np.random.Generator, orders: Integers, log_sums: Floats
    ) -> Floats:
        log_bases, log_rate, factors = self._polynomials(orders, log_sums)
        products = list(accumulate(factors, _log_product, initial=np.zeros((len(log_rate), 1))))
        weighted = products.pop() + self._log_gamma_moments(orders)
        left = draw_columns(rng, weighted - np.outer(log_rate, np.arange(orders.sum() + 1)))
        log_root = log_gammas(rng, 1 / self.theta + left, len(left)) - log_rate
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

    def _polynomials(
        self, orders: Integers, log_sums: Floats
    ) -> tuple[Floats, Floats, list[Floats]]:
        """Given the shared V, each group gives exp(−V((1 + T)^α − 1)) times a polynomial in V.

        Returns each log(1 + T), the log of 1 plus the sum of those rates, and the polynomials.
        """
        log_bases = np.logaddexp(0, log_sums)
        log_powers = log_bases * self._alphas
        total = np.logaddexp.reduce(log_powers, axis=-1)
        factors = [
            log_powers[..., group, None] * np.arange(order + 1)
            + stable.derivative_coefficients(alpha, order)
            for group, (alpha, order) in enumerate(zip(self._alphas, orders.tolist(), strict=True))
        ]
        return log_bases, total + np.log1p((1 - len(orders)) * np.exp(-total)), factors

    def _log_gamma_moments(self, orders: Integers) -> Floats:
        return np.r_[0, np.cumsum(np.log(1 / self.theta + np.arange(orders.sum())))]

    def _checked_group(self, group: Any) -> dict[str, Any]:
        if not isinstance(group, Mapping) or group.keys() != {"assets", "theta"}:
            raise InputError("it needs the keys 'assets' and 'theta', and no others.")
        assets, theta = group["assets"], ClaytonCopula(group["theta"]).theta
        if not isinstance(assets, list | tuple) or not all(isinstance(a, str) for a in assets):
            raise InputError("assets must be a list of names.")
        if theta < self.theta:
            raise InputError(
                f"its theta, {theta:g}, must be at least the outer one, {self.theta:g}, or there "
                "is no such copula."
            )
        return {"assets": list(assets), "theta": theta}

    def _with_assets(self, assets: tuple[str, ...]) -> Self:
        held = set(assets)
        groups = [{**g, "assets": [a for a in g["assets"] if a in held]} for g in self.groups]
        copula = type(self)(self.theta, [g for g in groups if g["assets"]], survival=self.survival)
        object.__setattr__(copula, "_assets", assets)
        return copula

    @cached_property
    def _layout(self) -> tuple[tuple[Archimedean, ...], Integers]:
        places = {asset: k for k, group in enumerate(self.groups) for asset in group["assets"]}
        members = np.array([places.get(asset, len(self.groups)) for asset in self._assets])
        generators = (*(ClaytonCopula(group["theta"]) for group in self.groups), self.root)
        return generators[: members.max() + 1], members

    @cached_property
    def _alphas(self) -> Floats:
        return np.array([self.theta / generator.theta for generator in self._layout[0]])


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
