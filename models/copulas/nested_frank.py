"""The nested Frank copula.

Given the shared logarithmic frailty V, a group's frailty is the sum of V counts that follow
Sibuya's law with index α = θ/θ_group, tilted by (1 − exp(−θ_group))ᵏ (Hofert 2011).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from . import stable
from .frank import FrankCopula
from .logs import log_exponentials
from .nesting import Nested

_MOST_COUNTS = 1000  # a sum of more is given its limiting law, which errs by about one over this
_LARGEST_POISSON = 1e15


@dataclass(frozen=True, eq=False)
class NestedFrankCopula(Nested):
    """Groups of assets that are bound more closely than the rest, with no dependence in the tails.

    It is solved by `importance` or `mc`.

    Parameters
    ----------
    theta : float
        The outer θ, above 0, which joins the groups, and any asset that is in none.
    groups : list of dict
        Each has the names of its "assets", and a "theta" that is at least the outer one.
    survival : bool
        Swap the two tails.

    References
    ----------
    Hofert (2011).

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> copula = NestedFrankCopula(2, [{"assets": ["A", "B"], "theta": 6}])
    >>> Model({"A": Normal(), "B": Normal(), "C": Normal()}, copula).sample(1000, rng=0).shape
    (1000, 3)
    """

    family = "nested_frank"
    generator = FrankCopula
    lowest_theta = 0.001

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        shared = np.exp(self.root.draw_frailty(rng, count)).round()
        generators, _ = self.layout(size)
        return self._logits(rng, [self._sums(rng, x.theta, shared, -x.theta) for x in generators])

    def sample_given(self, rng: np.random.Generator, positions: Integers, logits: Floats) -> Floats:
        generators, groups = self._layout
        flipped, frailties = -logits if self.survival else logits, []
        shared = np.exp(self.root.draw_frailty_given(rng, self.root.log_argument(flipped), 1))
        for group, own in enumerate(generators):
            # Given a coordinate u, its group's counts are tilted further, and one is size-biased.
            given = groups[positions] == group
            log_gaps = -own.theta * np.where(given, special.expit(flipped), 1)
            sums = self._sums(rng, own.theta, shared.round() - given, log_gaps)
            rates = rng.standard_gamma(1 - self.theta / own.theta, len(sums)) * np.expm1(-log_gaps)
            frailties.append(sums + given * (1 + _poisson(rng, rates)))
        found = self._logits(rng, frailties)
        found[np.arange(len(logits)), positions] = logits
        return found

    def _logits(self, rng: np.random.Generator, frailties: list[Floats]) -> Floats:
        generators, groups = self._layout
        found = log_exponentials(rng, (len(frailties[0]), len(groups)))
        for group, (own, frailty) in enumerate(zip(generators, frailties, strict=True)):
            columns = groups == group
            found[:, columns] = own.logit_at(found[:, columns] - np.log(frailty)[:, None])
        return -found if self.survival else found

    def _sums(
        self, rng: np.random.Generator, theta: float, counts: Floats, log_gaps: Floats | float
    ) -> Floats:
        """Sums of so many Sibuya counts, each tilted by (1 − gap)ᵏ."""
        if (alpha := self.theta / theta) == 1:
            return counts
        log_gaps, many = np.broadcast_to(log_gaps, counts.shape), counts > _MOST_COUNTS
        homes = np.arange(len(counts)).repeat(np.where(many, 0, counts).astype(int))
        sums, log_tilts = np.zeros(len(counts)), np.log(-np.expm1(log_gaps))
        while len(homes):
            chances = rng.beta(alpha, 1 - alpha, len(homes)).clip(1e-200, 1 - 1e-16)
            extra = np.floor(rng.standard_exponential(len(homes)) / -np.log1p(-chances))
            taken = extra * -log_tilts[homes] < rng.standard_exponential(len(homes))
            sums += np.bincount(homes[taken], 1 + extra[taken], len(sums))
            homes = homes[~taken]
        powers = alpha * log_gaps[many]
        log_sizes = np.log(counts[many]) + powers - np.log(-np.expm1(powers))
        rates = np.exp(stable.draw_tilted(rng, alpha, log_sizes)) * np.expm1(-log_gaps[many])
        sums[many] = np.maximum(_poisson(rng, rates), counts[many])
        return sums


def _poisson(rng: np.random.Generator, rates: Floats) -> Floats:
    return np.where(rates < _LARGEST_POISSON, rng.poisson(rates.clip(max=_LARGEST_POISSON)), rates)
