"""Copulas whose coordinates are independent given one frailty V for each group of assets.

Coordinate i is ψ(tᵢ), with tᵢ = Eᵢ/V, a unit exponential Eᵢ, and the Laplace transform ψ of its
group's frailty (Marshall and Olkin's construction). Densities and conditionals all follow from the
mixed moments E[∏ Vⁿ exp(−VT)], where a group has n coordinates whose t sum to T.
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from ..errors import InputError
from ..families import checked_number
from .base import Copula, End
from .logs import log_expm1_exp, log_exponentials

HIGHEST_THETA = 200.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True, eq=False)
class FrailtyCopula(Copula):
    """A copula of frailties, which like t are kept as logarithms. `survival` swaps its tails."""

    theta: float
    survival: bool = field(default=False, kw_only=True)

    construction = "frailty"
    draws_given = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", checked_number("theta", self.theta))
        if not isinstance(self.survival, bool):
            raise InputError("survival must be true or false.")
        if abs(self.theta) > HIGHEST_THETA:
            raise InputError(
                f"theta must be at most {HIGHEST_THETA:g} in size, not {self.theta:g}. For losses "
                "that move as one, use a gaussian copula with correlations of 1."
            )

    @property
    def size(self) -> None:
        return None

    @property
    @abstractmethod
    def root(self) -> "Archimedean":
        """The generator of the frailty that all assets share."""

    @abstractmethod
    def layout(self, size: int) -> tuple[tuple["Archimedean", ...], Integers]:
        """Each group's generator, and each asset's group."""

    @abstractmethod
    def log_moment(self, orders: Integers, log_sums: Floats) -> Floats:
        """log E[∏ Vⁿ exp(−VT)], with the groups along the last axis."""

    @abstractmethod
    def group_frailties(self, rng: np.random.Generator, log_root: Floats) -> Floats:
        """Draw a row of the groups' frailties for each value of the shared one."""

    @abstractmethod
    def frailties_given(self, rng: np.random.Generator, groups: Integers, log_t: Floats) -> Floats:
        """Draw the groups' frailties, given in each row one coordinate's t and its group."""

    @abstractmethod
    def frailties_given_sums(
        self, rng: np.random.Generator, orders: Integers, log_sums: Floats
    ) -> Floats:
        """Draw the groups' frailties under the weight ∏ Vⁿ exp(−VT), given each n and log T."""

    def frailties_given_all(self, rng: np.random.Generator, log_t: Floats) -> Floats:
        """Draw the groups' frailties, given every coordinate's t."""
        return self.frailties_given_sums(rng, *self._by_group(log_t))

    def log_density_of_logs(self, log_t: Floats, gradient: Floats | None = None) -> Floats:
        """The joint log density of the coordinates' log t. Fills in its `gradient`."""
        orders, log_sums = self._by_group(log_t)
        value = self.log_moment(orders, log_sums)
        if gradient is not None:
            gradient[...] = 1 - np.exp(self._log_frailty_means(orders, log_sums, value) + log_t)
        return value + log_t.sum(axis=-1)

    def flips(self, size: int) -> Floats:
        """−1 for each coordinate that is 1 − ψ(t), and 1 for the others."""
        return np.full(size, -1.0 if self.survival else 1.0)

    def frailties(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw `count` rows of the groups' frailties."""
        return self.group_frailties(rng, self.root.draw_frailty(rng, count))

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        log_t = log_exponentials(rng, (count, size))
        log_t -= self.frailties(rng, count)[:, self.layout(size)[1]]
        return self.by_generator("logit_at", log_t) * self.flips(size)

    def log_density(self, logits: Floats) -> Floats:
        log_t = self.log_arguments(logits)
        own = self.by_generator("log_derivative", log_t, 1).sum(axis=-1)
        return self.log_moment(*self._by_group(log_t)) - own

    def gradient(self, logits: Floats) -> Floats:
        log_t, size = self.log_arguments(logits), logits.shape[-1]
        orders, log_sums = self._by_group(log_t)
        means = self._log_frailty_means(orders, log_sums, self.log_moment(orders, log_sums))
        first, second = (self.by_generator("log_derivative", log_t, order) for order in (1, 2))
        rates = special.log_expit(logits) + special.log_expit(-logits) - first  # of t in the logit
        return self.flips(size) * (np.exp(means + rates) - np.exp(second - first + rates))

    def conditional(self, logits: Floats, position: int) -> Floats:
        log_t, size = self.log_arguments(logits), logits.shape[-1]
        orders, rest = self._by_group(log_t, without=position)
        own = np.arange(len(orders)) == self.layout(size)[1][position]

        def moment(extra: int, share: float) -> Floats:
            added = np.where(own, log_t[..., position, None] + np.log(share), -np.inf)
            return self.log_moment(orders + extra * own, np.logaddexp(rest, added))

        # The cumulative hazard. Where it is small, the difference has lost its digits.
        hazard = self.log_moment(orders, rest) - moment(0, 1.0)
        log_hazard = np.log(np.maximum(hazard, 1e-300))
        if (hazard < 1e-4).any():
            shares = (_NODES + 1) / 2
            rates = np.stack([moment(1, share) - moment(0, share) for share in shares], -1)
            integral = log_t[..., position] + _log_sum(rates + np.log(_WEIGHTS / 2))
            log_hazard = np.where(hazard < 1e-4, integral, log_hazard)
        return -self.flips(size)[position] * log_expm1_exp(log_hazard)

    def lower_tail_dependence(self, size: int) -> np.ndarray:
        generators, groups = self.layout(size)
        return self.flips(size) * [generators[group].dependent_tail for group in groups] < 0

    def ends(self, signs: Floats) -> Integers:
        (generators, groups), flips = self.layout(len(signs)), self.flips(len(signs))
        pulled = [generators[g].pulls[:: int(f)] for g, f in zip(groups, flips, strict=True)]
        return np.where(pulled, End.SINGULAR, End.FINITE)

    def joint_growth(self, rates: Floats, signs: Floats) -> tuple[float, float]:
        pulled = self.root.pulls[:: -1 if self.survival else 1]
        together = max(rates[signs == side].sum() * pulled[side > 0] for side in (1, -1))
        return together, rates.sum() if any(pulled) else together

    def log_density_at_end(self, logits: Floats, position: int) -> Floats:
        log_t = self.log_arguments(logits)
        given = self.log_moment(*self._by_group(log_t, without=position))
        own = self.by_generator("log_derivative", log_t, 1)[..., position]
        return self.log_moment(*self._by_group(log_t)) - given - own

    def log_arguments(self, logits: Floats) -> Floats:
        """Each coordinate's log t."""
        return self.by_generator("log_argument", logits * self.flips(logits.shape[-1]))

    def by_generator(self, function: str, values: Floats, *arguments: int) -> Floats:
        """Apply each generator's method named `function` to its own group's columns."""
        generators, groups = self.layout(values.shape[-1])
        results = np.empty(values.shape)
        for group, generator in enumerate(generators):
            columns = groups == group
            results[..., columns] = getattr(generator, function)(values[..., columns], *arguments)
        return results

    def _log_frailty_means(self, orders: Integers, log_sums: Floats, moment: Floats) -> Floats:
        """log E[V] of each coordinate's group, given every t. `moment` is `log_moment` there."""
        steps, groups = np.eye(len(orders), dtype=int), self.layout(int(orders.sum()))[1]
        raised = np.stack([self.log_moment(orders + step, log_sums) for step in steps], axis=-1)
        return (raised - moment[..., None])[..., groups]

    def _by_group(self, log_t: Floats, without: int = -1) -> tuple[Integers, Floats]:
        generators, groups = self.layout(log_t.shape[-1])
        members = groups == np.arange(len(generators))[:, None]
        members &= np.arange(len(groups)) != without
        return members.sum(axis=1), np.stack([_log_sum(log_t[..., row]) for row in members], -1)


@dataclass(frozen=True, eq=False)
class Archimedean(FrailtyCopula):
    """A frailty copula with one group. A family states its generator ψ and its frailty's law."""

    archimedean = True
    dependent_tail: ClassVar[int] = 0  # −1 for lower tail dependence, and 1 for upper

    @abstractmethod
    def log_argument(self, logit: Floats) -> Floats:
        """log t, where ψ(t) has this logit."""

    @abstractmethod
    def logit_at(self, log_t: Floats) -> Floats:
        """The logit of ψ(t)."""

    @abstractmethod
    def log_derivative(self, log_t: Floats, order: int) -> Floats:
        """log |ψ⁽ⁿ⁾(t)|, where n is the `order`."""

    @abstractmethod
    def far_growth(self, log_t: float) -> tuple[float, float]:
        """(b, r) such that −log ψ rises like log(1 + r(e^(bΔ) − 1))/r as a large log t gains Δ."""

    @abstractmethod
    def draw_frailty(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of log V."""

    @abstractmethod
    def draw_frailty_given(self, rng: np.random.Generator, log_t: Floats, order: int) -> Floats:
        """Draws of log V given that the t of `order` coordinates have these sums."""

    @abstractmethod
    def frailty_at(self, logit: Floats) -> Floats:
        """The quantile function of log V."""

    @property
    def pulls(self) -> tuple[bool, bool]:
        """Whether one coordinate pulls the others along without limit, as ψ(t) nears 0 and 1."""
        return False, False

    @property
    def root(self) -> "Archimedean":
        return self

    def select(self, positions: Integers) -> Self:
        return self

    def layout(self, size: int) -> tuple[tuple["Archimedean", ...], Integers]:
        return (self,), np.zeros(size, int)

    def log_moment(self, orders: Integers, log_sums: Floats) -> Floats:
        return self.log_derivative(log_sums[..., 0], int(orders[0]))

    def group_frailties(self, rng: np.random.Generator, log_root: Floats) -> Floats:
        return log_root[:, None]

    def frailties_given(self, rng: np.random.Generator, groups: Integers, log_t: Floats) -> Floats:
        return self.draw_frailty_given(rng, log_t, 1)[:, None]

    def frailties_given_sums(
        self, rng: np.random.Generator, orders: Integers, log_sums: Floats
    ) -> Floats:
        return self.draw_frailty_given(rng, log_sums[:, 0], int(orders[0]))[:, None]


def log_polynomial(log_coefficients: Floats, log_x: Floats) -> Floats:
    """log Σ cⱼxʲ, for coefficients that are not negative."""
    return _log_sum(log_coefficients + log_x[..., None] * np.arange(log_coefficients.shape[-1]))


def _log_sum(logs: Floats) -> Floats:
    if not logs.shape[-1]:
        return np.full(logs.shape[:-1], -np.inf)
    largest = logs.max(axis=-1)
    return largest + np.log(np.exp(logs - largest[..., None]).sum(axis=-1))
