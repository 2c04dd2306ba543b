"""Many loans as arrays, with all that can be said of each loan by itself."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import special

from .arrays import Floats, Integers, fingerprint
from .margins.damage_curves import REACH, DamageCurves
from .margins.secondary_uncertainty import EventLosses
from .measures.discrete import risk_of_steps
from .measures.risk import MEAN, RiskMeasure
from .positions import Loan, Position

TERMS = ("exposure", "pd", "lgd", "correlation", "lgd_sd", "lgd_correlation", "df")
_CELLS, _NODES = (
    192,
    17,
)  # of the score of a loss given default, and where a default's chance is known
_MIXING_SCORES = np.linspace(-7.5, 4.5, 41)
_AT_ONCE = 4096  # loans
_SURE = 1e30  # the threshold of a default that is certain


def basel_correlation(pd: Floats) -> Floats:
    """The asset correlation of a corporate with that default probability, under Basel II."""
    share = np.expm1(-50 * pd) / np.expm1(-50)
    return 0.12 * share + 0.24 * (1 - share)


def mixing_roots(df: float, scores: Floats) -> Floats:
    """√V at these normal scores, where V is χ²/df."""
    upper = special.gammainccinv(df / 2, special.ndtr(-scores))
    lower = special.gammaincinv(df / 2, special.ndtr(scores))
    return np.sqrt(np.where(scores > 0, upper, lower).clip(1e-250) / (df / 2))


@dataclass(frozen=True, eq=False)
class LoanTable:
    """The loans' `TERMS`, and each one's index: a row of `weights` on the `sectors`."""

    names: Sequence[str]
    obligors: Sequence[str]
    terms: Floats  # by loan and term
    indices: Integers
    weights: Floats
    sectors: Sequence[str]

    @staticmethod
    def of(positions: Sequence[Position]) -> "LoanTable | None":
        """The table of these positions, if they are loans."""
        if not (positions and isinstance(positions[0], Loan)):
            return None
        indices: dict[Any, int] = {}
        own = [
            indices.setdefault(x, len(indices))
            for x in map(attrgetter("sectors", "weights"), positions)
        ]
        sectors = {
            x: k for k, x in enumerate(dict.fromkeys(x for names, _ in indices for x in names))
        }
        weights = np.zeros((len(indices), len(sectors)))
        for row, (names, values) in zip(weights, indices, strict=True):
            row[[sectors[name] for name in names]] = values
        return LoanTable(
            [loan.position for loan in positions],
            [loan.asset for loan in positions],
            np.array(list(map(attrgetter(*TERMS), positions)), float),
            np.array(own),
            weights,
            list(sectors),
        )

    def positions(self) -> tuple[Loan, ...]:
        """The inverse of `of`."""
        places = [np.flatnonzero(row) for row in self.weights]
        indices = [
            (tuple(self.sectors[k] for k in own.tolist()), tuple(row[own].tolist()))
            for row, own in zip(self.weights, places, strict=True)
        ]
        rows = zip(
            self.names, self.obligors, self.terms.tolist(), self.indices.tolist(), strict=True
        )
        return tuple(Loan(name, obligor, *terms, *indices[k]) for name, obligor, terms, k in rows)

    def __getitem__(self, term: str) -> Floats:
        return self.terms[:, TERMS.index(term)]

    @property
    def df(self) -> float:
        """The degrees of freedom of the t copula, or 0 for the Gaussian."""
        return self["df"].item(0)

    @cached_property
    def identity(self) -> str:
        """A digest of the table."""
        texts = "\0".join([*self.names, *self.obligors, *self.sectors]).encode(errors="replace")
        return fingerprint(self.terms, self.indices, self.weights, np.frombuffer(texts, np.uint8))

    @cached_property
    def thresholds(self) -> Floats:
        """The latent values below which the obligors default."""
        chances, places = np.unique(self["pd"], return_inverse=True)
        found = special.stdtrit(self.df, chances) if self.df else special.ndtri(chances)
        return np.select([chances == 0, chances == 1], [-_SURE, _SURE], found)[places]

    @cached_property
    def curves(self) -> DamageCurves:
        """Each loss given default over its mean, by the normal score of its rank."""
        ones = np.ones(len(self.terms))
        law = EventLosses(np.arange(len(ones)), self["lgd"], 0 * ones, self["lgd_sd"], ones)
        return DamageCurves.of(law, self["pd"] * self["exposure"] ** 2)

    def own_risks(self, measure: RiskMeasure) -> Floats:
        """Each loan's risk by itself."""
        risks = np.empty(len(self.terms))
        for rows, losses, chances in self._laws(
            np.zeros(len(self.weights)), np.ones(len(self.weights))
        ):
            chances *= self["pd"][rows, None] / np.maximum(
                chances.sum(axis=1, keepdims=True), 1e-300
            )
            first, second = (np.sum(chances * losses**k, axis=1) for k in (1, 2))
            if measure.name in ("mean", "std"):
                risks[rows] = first if measure == MEAN else np.sqrt((second - first**2).clip(0))
            else:
                reached = np.cumsum(chances[:, ::-1], axis=1).clip(max=1)
                risks[rows] = risk_of_steps(measure, losses[:, ::-1], reached)
        return risks

    @cached_property
    def expected_losses(self) -> Floats:
        """Each loan's mean loss."""
        if (self["lgd_correlation"] * self["lgd_sd"]).any():
            return self.own_risks(MEAN)
        return self["exposure"] * self["pd"] * self["lgd"]

    def losses_given(self, correlation: Floats, known: Mapping[str, float]) -> Floats:
        """Each loan's mean loss, given the factors of some sectors.

        `correlation` is that of the table's sectors, followed by the `known` ones.
        """
        size = len(self.sectors)
        across = self.weights @ correlation[:size, size:]
        slopes = across @ np.linalg.pinv(correlation[size:, size:], 1e-10, hermitian=True)
        means, variances = slopes @ list(known.values()), 1 - np.sum(slopes * across, axis=1)
        return self._means_given(means, variances.clip(0))

    def losses_at(self, factors: Mapping[str, float]) -> Floats:
        """Each loan's mean loss where some sectors have these factors, and the rest have 0."""
        values = self.weights @ [factors.get(sector, 0.0) for sector in self.sectors]
        return self._means_given(values, 0 * values)

    def granular_risks(self, measure: RiskMeasure) -> Floats:
        """Each loan's part of VaR, RVaR or ES in an infinitely granular book with one factor."""
        tails, rho, scores = measure.tails, self["correlation"], special.ndtri(self["pd"])
        factors, weights = special.ndtri(tails), np.ones(1)
        if measure.name != "var":
            nodes, weights = np.polynomial.legendre.leggauss(32)
            low, high = special.ndtri([max(tails[1:].sum(), 1e-10 * tails[0]), tails[0]])
            factors = low + (high - low) * (nodes + 1) / 2
            weights = weights * np.exp(-(factors**2) / 2)
        chances = sum(
            weight * special.ndtr((scores - np.sqrt(rho) * z) / np.sqrt((1 - rho).clip(1e-12)))
            for z, weight in zip(factors, weights / weights.sum(), strict=True)
        )
        return self["exposure"] * self["lgd"] * chances

    def _means_given(self, means: Floats, variances: Floats) -> Floats:
        laws = self._laws(means, variances)
        return np.concatenate([np.sum(own * chances, axis=1) for _, own, chances in laws])

    def _laws(self, means: Floats, variances: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """For some loans at a time: rising losses, and the chance of a default with each.

        The indices have these means and variances.
        """
        random = bool(self.curves.rows.any())
        curves = self.curves.cell_means(_CELLS)[0] if random else np.ones((1, 1))
        for start in range(0, len(self.terms), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            sizes, index = (self["exposure"] * self["lgd"])[rows, None], self.indices[rows]
            chances = self._chances(
                rows, means[index, None], variances[index, None], curves.shape[1]
            )
            yield rows, sizes * curves[self.curves.rows[rows]], chances

    def _chances(self, rows: slice, mean: Floats, variance: Floats, cells: int) -> Floats:
        """A loss given default's score and the obligor's latent numerator are jointly normal."""
        rho, link = (
            self["correlation"][rows, None],
            self["lgd_correlation"][rows, None] * (cells > 1),
        )
        centre, spread = -link * mean, np.sqrt((1 - link**2 * (1 - variance)).clip(1e-12))
        slope = -link * np.sqrt(rho) * variance / spread
        rest = np.sqrt((1 - rho * (1 - variance) - slope**2).clip(1e-12))
        nodes = np.linspace(-REACH, REACH, _NODES) if link.any() else np.zeros(1)
        roots, weights = np.ones(1), np.ones(1)
        if self.df:
            roots, weights = mixing_roots(self.df, _MIXING_SCORES), np.exp(-(_MIXING_SCORES**2) / 2)
        given = sum(
            weight
            * special.ndtr(
                (root * self.thresholds[rows, None] - np.sqrt(rho) * mean - slope * nodes) / rest
            )
            for root, weight in zip(roots, weights / weights.sum(), strict=True)
        )
        edges = np.linspace(-REACH, REACH, cells + 1)
        masses = np.diff(special.ndtr((np.r_[-np.inf, edges[1:-1], np.inf] - centre) / spread))
        if link.any():  # a chance's own normal score is nearly linear in that of the loss
            places = (
                (((edges[:-1] + edges[1:]) / 2 - centre) / spread + REACH)
                * (_NODES - 1)
                / (2 * REACH)
            )
            left = places.astype(int).clip(0, _NODES - 2)
            scores = special.ndtri(np.clip(given, 1e-300, 1 - 1e-16))
            low, high = (np.take_along_axis(scores, left + k, axis=1) for k in (0, 1))
            given = special.ndtr(low + (high - low) * (places - left).clip(0, 1))
        return masses * given
