"""GJR-GARCH about a level that itself drifts (Engle and Lee 1999), with bounded news.

In units of a series' mean square, with variance v, level q and a squared shock e²:

    news = (c + 1) e² / (c − 2 + e²/v)
    v ← (1 − α − γ/2 − β) q + (α + γ × [it fell]) news + β v
    q ← q + 0.005 (news − q) + 0.002 (1 − q)

The news is the score of a t law with c degrees of freedom (Harvey and Chakravarty 2008), so a jump
on one day does not raise the variance for months.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.dynamics import Volatility
from ..margins import LONGEST_CLOSURE
from ..resample import WHOLE, Resample
from .recursion import likelihoods, variance_paths

NEWS_DF = 12.0
UNBOUNDED = 1e12
_DRIFT = 0.005
_RELATIVE_SD = 1.4  # in 1/c and the drift, over their values. A quarter of refits take each as 0
_CHANCE_GAIN = 0.5  # in log-likelihood, that fitting gives a variance that never moves
_LOWEST, _HIGHEST = (-4.0, -7.0, 0.0), (7.0, 4.0, 1.0)


class Prior(NamedTuple):
    """A normal prior on logit(persistence), the logit of the news' share in it, and asymmetry."""

    centre: tuple[float, float, float]
    precision: tuple[float, float, float]
    df: float  # of the t law in the likelihood
    news_df: float = NEWS_DF


@dataclass(frozen=True)
class Variances:
    """The recursions of several series, and where each stands. Arrays have a row for each."""

    unit: Floats  # the mean square
    terms: Floats  # α, γ, β, c, and the level's drift
    state: Floats  # v, q, and the periods since the last shock

    @staticmethod
    def fit(
        squares: Floats,
        fell: np.ndarray,
        unit: Floats,
        prior: Prior,
        weight: Floats | float = 1.0,
        resample: Resample = WHOLE,
    ) -> "Variances":
        """Fit the posterior mode, at the series' start. `weight` multiplies each likelihood."""
        centre, precision = np.array(prior.centre), np.array(prior.precision)
        centre = centre + _prior_shift(prior, len(unit), resample)
        counts, moves = resample.weights(squares.shape[1]), resample.perturbation("variances", 2)
        bound = prior.news_df / float(np.clip(1 + _RELATIVE_SD * moves[0], 1e-6, 3))
        drift = _DRIFT * float(np.clip(1 + _RELATIVE_SD * moves[1], 0, 4))
        scaled, weights = squares / unit[:, None], np.broadcast_to(weight, len(unit))

        def evaluate(free: Floats, rows: Integers) -> tuple[Floats, Floats, Floats]:
            (terms, rates), gaps = _terms(free, bound, drift), free - centre[rows]
            sums = likelihoods(scaled, fell, rows, terms, _start(len(rows)), prior.df, counts)
            sums *= weights[rows, None, None]
            pulls = np.einsum("mk,mkj->mj", sums[:, 3, :3], rates) - precision * gaps
            information = rates.swapaxes(1, 2) @ sums[:, :3, :3] @ rates + np.diag(precision + 0.05)
            return sums[:, 3, 3] + np.sum(gaps**2 * precision, axis=1) / 2, pulls, information

        free, lengths = np.clip(centre, _LOWEST, _HIGHEST), np.ones(len(unit))
        costs, pulls, information = evaluate(free, np.arange(len(unit)))
        for _ in range(30):  # Fisher's scoring. A series that has settled no longer moves
            pinned = ((free <= _LOWEST) & (pulls < 0)) | ((free >= _HIGHEST) & (pulls > 0))
            stiff = information + 1e12 * pinned[:, :, None] * np.eye(3)
            steps = np.linalg.solve(stiff, pulls[..., None])[..., 0]
            lengths *= lengths * np.sum(steps * pulls, axis=1) > 0.004
            if not len(moving := np.flatnonzero(lengths)):
                break
            steps *= (lengths / np.maximum(np.abs(steps).max(axis=1), 1))[:, None]
            trial = np.clip(free + steps, _LOWEST, _HIGHEST)[moving]
            found = evaluate(trial, moving)
            better = found[0] < costs[moving]
            for old, new in zip((free, costs, pulls, information), (trial, *found), strict=True):
                old[moving[better]] = new[better]
            lengths[moving] = np.minimum(lengths[moving] * np.where(better, 2, 1 / 3), 1)
        return Variances(unit, _terms(free, bound, drift)[0], _start(len(unit)))

    @staticmethod
    def usual(unit: Floats, prior: Prior) -> "Variances":
        """Recursions with the prior's terms, which no history has chosen."""
        free = np.tile(prior.centre, (len(unit), 1))
        return Variances(unit, _terms(free, prior.news_df, _DRIFT)[0], _start(len(unit)))

    def shrink_news(
        self, squares: Floats, fell: np.ndarray, df: float, resample: Resample = WHOLE
    ) -> "Variances":
        """Scale the reaction to news by the probability that the variance moves at all."""
        constant, counts = self.terms * [0, 0, 0, 1, 0], resample.weights(squares.shape[1])
        news = squares / self.unit[:, None], fell, np.arange(len(squares))
        costs = [
            likelihoods(*news, terms, _start(len(terms)), df, counts)[:, 3, 3]
            for terms in (constant, self.terms)
        ]
        return self.with_news_scaled(special.expit(costs[0] - costs[1] - _CHANCE_GAIN))

    def with_news_scaled(self, belief: Floats | float) -> "Variances":
        """A copy with each reaction to news times `belief`, and the same persistence."""
        terms = self.terms.copy()
        terms[:, 2] += (1 - belief) * (terms[:, 0] + terms[:, 1] / 2)
        terms[:, [0, 1, 4]] *= np.reshape(belief, (-1, 1))
        return replace(self, terms=terms)

    @staticmethod
    def concatenate(parts: "list[Variances]") -> "Variances":
        """The recursions of several blocks of series, in order."""
        return Variances(*(np.concatenate([vars(x)[key] for x in parts]) for key in vars(parts[0])))

    @property
    def current(self) -> Floats:
        """The next period's variances."""
        return self.unit * self.state[:, 0]

    def select(self, rows: Integers) -> "Variances":
        """The recursions of the series in these rows."""
        return Variances(self.unit[rows], self.terms[rows], self.state[rows])

    def at_start(self) -> "Variances":
        """The recursions as they stood before their first period."""
        return replace(self, state=_start(len(self.unit)))

    def run(
        self, squares: Floats, fell: np.ndarray, spans: Integers | None = None
    ) -> tuple[Floats, "Variances"]:
        """Each period's variance, and the recursions after the last. NaN is a missing shock.

        A square that `spans` a closure is per period. Its news is all of it that the closed
        periods were not already credited with, since a fall on reopening is one shock.
        """
        state = self.state.copy()
        path = variance_paths(squares / self.unit[:, None], fell, self.terms, state, spans)
        path *= self.unit[:, None]
        return path, replace(self, state=state)

    def as_garch(self) -> list[Volatility]:
        """Each recursion as plain GJR-GARCH, with its level held where it is."""
        alpha, gamma, beta, *_ = self.terms.T
        omega = (1 - alpha - gamma / 2 - beta) * self.state[:, 1] * self.unit
        rows = np.column_stack([self.current, omega, alpha, beta, gamma])
        return [Volatility(*row) for row in rows.tolist()]


def _prior_shift(prior: Prior, count: int, resample: Resample) -> Floats:
    """A refit's draw of the prior's error, half of whose variance is common to all the series."""
    topic, precision = f"prior {prior.centre}", np.array(prior.precision, float)
    moves = resample.perturbation(topic, 3) + resample.block_perturbation(topic, count, 3)
    return moves / np.sqrt(2 * np.where(precision > 0, precision, np.inf))


def _start(count: int) -> Floats:
    return np.tile([1.0, 1.0, LONGEST_CLOSURE], (count, 1))


def _terms(free: Floats, news_df: float, drift: float) -> tuple[Floats, Floats]:
    """The terms, and the derivatives of the first three in the free parameters."""
    (persistence, share), lean = special.expit(free[:, :2].T), free[:, 2]
    news, zero = persistence * share, np.zeros(len(free))
    terms = np.array([news * (1 - lean), 2 * news * lean, persistence - news])
    by_share = np.array([1 - lean, 2 * lean, zero - 1]) * news * (1 - share)
    rates = np.array([terms * (1 - persistence), by_share, [-news, 2 * news, zero]])
    return np.column_stack([*terms, zero + news_df, zero + drift]), rates.T
