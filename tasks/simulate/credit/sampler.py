"""Draws of a portfolio of loans. No matrix is larger than its loans by its sectors."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.loans import LoanTable, mixing_roots
from ....models.portfolio import Portfolio
from ...records import ABSENT
from ..sampler import DrawSource, Latents
from .kernels import Obligors, Tally, draw_defaults
from .shifts import Shifts

_ALONE, _GROUPS = 24, 40  # the largest obligors, which each have their own tilt, and other groups
_THINNED = 1024  # obligors, beside those
_MIXING_SCORES = np.linspace(-12, 12, 3073)
_VALUES_AT_ONCE = 2**21
_TABLES_ERROR, _CURVES_ERROR = 2e-5, 2e-4
_NO_ROWS = np.zeros((0, 0))


class _Scales(NamedTuple):
    medians: Floats
    spreads: Floats
    error: float

    def relative_error(self, tail_probability: float) -> float:
        return self.error


class LoanSampler(DrawSource):
    """Plain draws, and the defaults at any points of independent normals, of which V's is last."""

    def __init__(self, portfolio: Portfolio) -> None:
        assert portfolio.loans is not None
        self.portfolio, self.size, self.table = portfolio, len(portfolio.columns), portfolio.loans
        table, model = self.table, portfolio.model.select(portfolio.loans.sectors)
        values, vectors = np.linalg.eigh(model.copula.score_correlation(len(table.sectors)))
        root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-10]
        self.loadings = table.weights @ root  # by index and normal
        self.normals = root.shape[1] + bool(table.df)
        self.book = _obligors(table, portfolio.outputs)

    @cached_property
    def losses(self) -> _Scales:
        """A loan usually loses nothing, so its mean loss stands for its spread."""
        means = np.bincount(self.portfolio.outputs, np.abs(self.table.expected_losses)).astype(
            float
        )
        return _Scales(
            0 * means, means + 1e-99, _CURVES_ERROR if len(self.book.curves) else _TABLES_ERROR
        )

    @cached_property
    def thinned(self) -> tuple[Obligors, Floats]:
        """A sample of the obligors with about the book's mean at any factors, and its loadings."""
        book, sums = self.book, np.add.reduceat(self.book.amounts, self.book.starts[:-1])
        firsts = book.places[book.starts[:-1]]
        sizes = np.abs(sums) * np.sqrt(self.table["pd"][firsts])
        chances = np.minimum(_THINNED * sizes / max(sizes.sum(), 1e-300), 1)
        chances[book.groups[:-1]] = 1
        kept = np.random.default_rng(0).random(len(self.table.names))[firsts] < chances
        loans = kept.repeat(np.diff(book.starts))
        used, indices = np.unique(book.indices[kept], return_inverse=True)
        fields = {key: getattr(book, key)[kept] for key in ("thresholds", "slopes")}
        fields |= {
            key: getattr(book, key)[loans]
            for key in ("places", "columns", "amounts", "rows", "links")
        }
        starts, groups = (np.r_[0, np.cumsum(x)] for x in (np.diff(book.starts)[kept], kept))
        own = book._replace(
            groups=groups[book.groups],
            starts=starts,
            counts=1 / chances[kept],
            indices=indices,
            **fields,
        )
        return own, self.loadings[used]

    def factors_at(self, points: Floats, loadings: Floats) -> tuple[Floats, Floats]:
        """The indices that have those loadings, and √V."""
        values = points[:, : loadings.shape[1]] @ loadings.T
        if not self.table.df:
            return values, np.ones(len(points))
        return values, np.exp(np.interp(points[:, -1], _MIXING_SCORES, self._log_roots))

    def drawn(
        self,
        rng: np.random.Generator,
        points: Floats,
        weights: Floats,
        target: float,
        **wanted: Any,
    ) -> Tally:
        """The defaults at these points, with any fields of a `Tally` that are `wanted`."""
        out = Tally(
            np.empty(len(points)), weights.copy(), _NO_ROWS, ABSENT, _NO_ROWS, _NO_ROWS
        )._replace(**wanted)
        seeds, step = (
            rng.bit_generator.random_raw(len(points)),
            _VALUES_AT_ONCE // len(self.loadings) + 1,
        )
        for rows in (slice(k, k + step) for k in range(0, len(points), step)):
            part = out._replace(
                totals=out.totals[rows], weights=out.weights[rows], losses=out.losses[rows]
            )
            draw_defaults(
                self.book, *self.factors_at(points[rows], self.loadings), seeds[rows], target, part
            )
        return out

    def blocks(self, draws: int, size: int) -> Iterator[int]:
        most = max(_VALUES_AT_ONCE // size, 2)
        return (min(most, draws - start) for start in range(0, draws, most))

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """The columns' losses, in place of latent vectors."""
        points, losses = rng.standard_normal((count, self.normals)), np.zeros((count, self.size))
        return Latents(losses, self.drawn(rng, points, np.ones(count), 0.0, losses=losses).weights)

    def weighted(self, weights: Floats) -> Self:
        """The sampler of each column's loss times its weight."""
        other = copy.copy(self)
        other.book = self.book._replace(amounts=self.book.amounts * weights[self.book.columns])
        return other

    @cached_property
    def _log_roots(self) -> Floats:
        return np.log(mixing_roots(self.table.df, _MIXING_SCORES))


@dataclass(frozen=True)
class ShiftedDraws(DrawSource):
    """Draws with those shifts and their tilt. Their points are losses and density ratios."""

    sampler: LoanSampler
    shifts: Shifts

    def tallied(self, rng: np.random.Generator, count: int, **wanted: Any) -> Tally:
        """So many draws, with any fields of a `Tally` that are `wanted`."""
        return self.sampler.drawn(rng, *self.shifts.draw(rng, count), self.shifts.target, **wanted)

    def blocks(self, draws: int, size: int) -> Iterator[int]:
        return self.sampler.blocks(draws, size)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        found = self.tallied(rng, count, losses=np.zeros((count, self.sampler.size)))
        return Latents(found.losses, 1 / np.maximum(found.weights, 1e-300))

    def density_ratios(self, latents: Latents, rows: Integers) -> Floats:
        """The density of these draws over the model's."""
        return latents.scales[rows]


def _obligors(table: LoanTable, columns: Integers) -> Obligors:
    """Loans are one obligor's if they have its name and its terms."""
    known: dict[Any, int] = {}
    terms = zip(
        table.obligors,
        *(x.tolist() for x in (table["pd"], table["correlation"], table.indices)),
        strict=True,
    )
    owners = np.array([known.setdefault(key, len(known)) for key in terms])
    amounts = table["exposure"] * table["lgd"]
    sums = np.bincount(owners, amounts).astype(float)
    steps = np.log2(max(sums.max(), 1e-290) / np.maximum(sums, 1e-300))
    groups = _ALONE + np.minimum(2 * steps, _GROUPS).astype(int)
    largest = np.argsort(-sums, kind="stable")[:_ALONE]
    groups[largest] = np.arange(len(largest))
    order = np.argsort(groups, kind="stable")
    loans = np.argsort(np.argsort(order)[owners], kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(owners)[order])]
    firsts, link = loans[starts[:-1]], table["lgd_correlation"][loans]
    rho = table["correlation"][firsts]
    own = np.sqrt((1 - rho).clip(1e-12))
    return Obligors(
        np.r_[np.unique(groups[order], return_index=True)[1], len(order)],
        table.thresholds[firsts] / own,
        np.sqrt(rho) / own,
        table.indices[firsts],
        starts,
        np.ones(len(order)),
        loans,
        columns[loans],
        amounts[loans],
        table.curves.values if table.curves.rows.any() else _NO_ROWS,
        table.curves.rows[loans],
        np.column_stack([link, np.sqrt(1 - link**2)]),
    )
