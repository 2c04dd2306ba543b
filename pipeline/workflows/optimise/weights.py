"""Which positions may change, and what the job's keys ask of them, as an optimiser's weights."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....data.holdings.resizing import with_assets
from ....data.market.universe import Universe
from ....models.arrays import Floats, Integers
from ....models.errors import InputError, blamed_on, name_list, suggestion
from ....models.holdings import Holdings
from ....tasks.optimise.programme import Programme, Row
from ...job.declarations import OptimiseKeys
from ..replay import column_named

MOST_WEIGHTS = 6000


@dataclass(frozen=True)
class Weights:
    """A weight is a position's amount over the `scale`, or for budgets by group, a group's."""

    keys: OptimiseKeys
    book: Holdings  # with a position for every candidate
    market: Universe
    free: np.ndarray  # marks the positions that may change
    by: str

    @staticmethod
    def of(keys: OptimiseKeys, book: Holdings, market: Universe, by: str) -> "Weights":
        """The weights for that book. `by` is the allocation's own grouping."""
        with blamed_on("candidates"):
            known, chosen = set(book.names), []
            for name in keys.candidates:
                if name not in known and book.loans:
                    raise InputError(f"there is no loan {name!r}. {suggestion(name, known)}")
                chosen.append(
                    name if name in known else column_named(name, market.assets, market.lacking)
                )
            book = with_assets(book, [x for x in dict.fromkeys(chosen) if x not in known], market)
        by = (keys.by or by) * (keys.objective == "budget")
        own = Weights(keys, book, market, np.isin(book.names, chosen), by)
        if not chosen:
            ceded = np.array([x.ceded for x in book.positions])
            last = ceded & ~np.isin(book.names, _inuring(book))
            usual = [not x.riskless for x in book.positions]
            stated = np.isin(book.names, list(keys.sizes))
            own = replace(own, free=(last if ceded.any() else own.summed & usual) | stated)
        own._check()
        return own

    @cached_property
    def held(self) -> Floats:
        """The positions' sizes, before any benchmark is taken off."""
        taken = [self.book.benchmark.get(x.position, 0) * x.outright for x in self.book.positions]
        return self.book.sizes + taken

    @cached_property
    def _amounts(self) -> Floats:
        """The exposure for each unit of size. It is 0 for a cover, or a benchmark's contract."""
        book = self.book
        own = [
            not x.ceded and (x.outright or x.position not in book.benchmark) for x in book.positions
        ]
        return book.resized(np.ones(len(own))).summable_exposures * own

    @property
    def summed(self) -> np.ndarray:
        """Marks the positions whose amounts make the sum."""
        return self._amounts != 0

    @cached_property
    def total(self) -> float:
        """The sum of the amounts, that bounds are shares of."""
        stated = self.keys.total
        return (
            float(self._amounts @ self.held) if stated in (None, "free", "gross") else float(stated)
        )

    @cached_property
    def scale(self) -> float:
        """The amount whose weight is 1."""
        if self.keys.total not in (None, "free", "gross"):
            return self.total
        return float(
            np.abs(self._units * self.held)[self.free].sum()
            or np.abs(self._amounts * self.held).sum()
            or 1
        )

    @cached_property
    def spans(self) -> Any:
        """Each position's size for a unit of each weight. A weight with a budget is positive."""
        rows, sizes = np.flatnonzero(self.free), self.scale / np.abs(self._units)
        if self.by:
            gross = np.bincount(self._codes, np.abs(self._units * self.held)[rows])
            sizes = np.zeros(len(sizes))
            sizes[rows] = self.held[rows] * self.scale / gross[self._codes]
        elif self.keys.objective == "budget":
            low, high = self._size_bounds
            sizes *= np.where(
                high <= 0, -1, np.where(low >= 0, 1, np.sign(self.held) + (self.held == 0))
            )
        return sparse.csr_array((sizes[rows], (rows, self._codes)), (len(sizes), len(self.names)))

    @cached_property
    def names(self) -> list[str]:
        """Of the weights."""
        return list(dict.fromkeys(self._labels))

    @cached_property
    def current(self) -> Floats:
        """Today's weights."""
        return (self.held @ self.spans) / np.maximum((self.spans**2).sum(axis=0), 1e-300)

    @cached_property
    def budgets(self) -> Floats:
        """Each weight's share of the risk."""
        given = self.keys.budgets
        if isinstance(given, Mapping):
            self._check_names("budgets", given, self.names)
            if lacking := [name for name in self.names if name not in given]:
                raise InputError(f"budgets: there is none for {name_list(lacking)}. Add one each.")
            given = [given[name] for name in self.names]
        found = np.array(given or [1.0] * len(self.names))
        if len(found) != len(self.names):
            raise InputError(f"budgets: there are {len(found)}, for {name_list(self.names)}.")
        return found / found.sum()

    def programme(self, profits: Floats, unit: float) -> Programme:
        """The constraints. `profits` are for each unit of size, and a risk of `unit` is 1."""
        keys, rows, trading = self.keys, np.flatnonzero(self.free), self.keys.objective == "trade"
        spans = self.spans.sum(axis=1)[rows]
        ends = np.array(self._size_bounds)[:, rows][:, spans != 0] / spans[spans != 0]
        lower, upper = np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)
        np.maximum.at(lower, self._codes[spans != 0], ends.min(axis=0))
        np.minimum.at(upper, self._codes[spans != 0], ends.max(axis=0))
        usual = (trading and not self.book.benchmark) or not self.summed[rows].any()
        kept = keys.total != "free" and not (usual and keys.total is None)
        total = self._row(f"the sum of {self.total:,.6g}", self._amounts, self.total, self.total)
        if keys.total == "gross":
            total = Row(
                "the gross exposure", np.ones(len(lower)), *[np.abs(self.current).sum()] * 2
            )
        lower = lower.clip(0 if keys.objective == "budget" else -np.inf)
        others = list(self._exposure_rows())
        if keys.profit is not None:
            others.append(
                self._row(f"the profit of {keys.profit:,.6g}", profits, keys.profit, np.inf)
            )
        prices = self._by_weight("cost", keys.cost, float(trading))
        if trading:
            prices = prices / (prices.max() or 1)
        costs = prices if trading else prices * self.scale / unit if prices.any() else None
        turnover = keys.turnover and keys.turnover * self._positive_total("turnover") / self.scale
        return Programme(
            self.current, lower, upper, total if kept else None, others, costs, turnover
        )

    @cached_property
    def _units(self) -> Floats:
        return np.where(self.summed, self._amounts, 1.0)

    @cached_property
    def _labels(self) -> list[str]:
        labels = self.book.labels_in(self.by) if self.by else self.book.names
        return [label for label, free in zip(labels, self.free.tolist(), strict=True) if free]

    @cached_property
    def _codes(self) -> Integers:
        places = {name: k for k, name in enumerate(self.names)}
        return np.array([places[label] for label in self._labels], int)

    @cached_property
    def _size_bounds(self) -> tuple[Floats, Floats]:
        keys, book = self.keys, self.book
        shares = np.tile([-np.inf, np.inf], (len(book.names), 1))
        if keys.objective != "trade" and not (self.by or keys.total == "gross"):
            shares[:] = 0, np.inf if keys.objective == "budget" else 1
        if isinstance(keys.bounds, Mapping):
            self._check_names("bounds", keys.bounds, book.names)
            shares[[book.names.index(name) for name in keys.bounds]] = list(keys.bounds.values())
        elif keys.bounds:
            shares[:] = keys.bounds
        shares[~self.summed] = -np.inf, np.inf
        whole = self._positive_total("bounds") if np.isfinite(shares[self.free]).any() else 1
        ends = np.sort(shares * whole / self._units[:, None], axis=1)
        ends[[x.ceded for x in book.positions]] = -1, 0
        self._check_names("sizes", keys.sizes, book.names)
        for name, own in keys.sizes.items():
            ends[book.names.index(name)] = own
        return ends[:, 0].clip(0 if book.loans else -np.inf), ends[:, 1]

    def _exposure_rows(self) -> Iterator[Row]:
        for column, given in self.keys.exposures.items():
            with blamed_on("exposures"):
                labels = self.book.labels_in(column)
            ranges = given if isinstance(given, Mapping) else dict.fromkeys(labels, given)
            self._check_names("exposures", ranges, labels)
            for label, ends in ranges.items():
                own = self._amounts * np.equal(labels, label)
                low, high = np.multiply(ends, self._positive_total("exposures"))
                yield self._row(f"the exposure of {column} {label}", own, low, high)

    def _row(self, name: str, per_size: Floats, low: float, high: float) -> Row:
        coefficients, rest = per_size @ self.spans, float(per_size @ (self.held * ~self.free))
        size = float(np.abs(coefficients).max()) or 1
        return Row(name, coefficients / size, (low - rest) / size, (high - rest) / size)

    def _by_weight(
        self, key: str, given: float | Mapping[str, float] | None, usual: float
    ) -> Floats:
        if not isinstance(given, Mapping):
            return np.full(len(self.names), given or usual)
        self._check_names(key, given, self.names)
        return np.array([given.get(name, usual) for name in self.names])

    def _positive_total(self, key: str) -> float:
        if not self.total > 1e-9 * self.scale:
            raise InputError(
                f"{key}: the exposures sum to {self.total:,.6g}, so nothing can be a share of "
                "that. Give `total`."
            )
        return self.total

    @staticmethod
    def _check_names(key: str, given: Mapping[str, Any], known: Sequence[str]) -> None:
        for name in sorted(given.keys() - set(known))[:1]:
            raise InputError(f"{key}: there is no {name!r}. {suggestion(name, set(known))}")

    def _check(self) -> None:
        book, budgeted = self.book, self.keys.objective == "budget"
        if not 0 < len(self.names) <= MOST_WEIGHTS:
            raise InputError(
                f"{len(self.names):,} positions may change, where from 1 to {MOST_WEIGHTS:,} can. "
                "Name `candidates`, or give budgets `by` a label."
            )
        earlier = _inuring(book)
        if inuring := [x for x in np.array(book.names)[self.free].tolist() if x in earlier]:
            raise InputError(
                f"other covers come after {name_list(inuring)}, so a contribution does not say "
                "what more of it would do. Name `candidates` without it."
            )
        if budgeted and (book.benchmark or not self.summed[self.free].any()):
            raise InputError("budgets are for exposures with a sum. Use objective = 'least'.")
        sizes = np.bincount(self._codes, np.abs(self.held[self.free]))
        if self.by and not sizes.all():
            raise InputError(
                f"nothing is held of {self.names[sizes.argmin()]}, to scale to a budget."
            )


def _inuring(book: Holdings) -> list[str]:
    """The covers that others come after."""
    return [name for position in book.positions for name in getattr(position, "after", ())]
