"""From a file of loans to holdings, with the model of their factors."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, blamed_on, counted, suggestion
from ...models.holdings import NO_LABEL, Holdings
from ...models.loans import TERMS, LoanTable, basel_correlation
from ..files.headings import column_headed
from ..holdings.entries import numbered_names
from .loan_file import LoanFile
from .sectors import Sectors, named_rows

ONE_SECTOR = "economy"  # the factor of a book that names none
_USUAL_GROUPS = ("sector", "rating")


@dataclass(frozen=True)
class Defaults:
    """The keys of [credit] that complete a loan's row. An archive keeps them for later loans."""

    ratings: Mapping[str, float] = field(default_factory=dict)
    lgd: float | None = None
    lgd_sd: float = 0.0
    lgd_correlation: float = 0.0
    correlation: float | None = None
    df: float | None = None


def read_ratings(given: Any) -> dict[str, float]:
    """Each rating's probability of default, from a job's table or from a file."""
    with blamed_on("ratings"):
        if given is None or isinstance(given, Mapping):
            found, place = dict(given or {}), str
        else:
            rows = named_rows(given, "a table of each rating's pd, or a file of them")
            column = (
                rows.columns[column_headed(rows.columns, ["pd"]) or 0] if rows.columns else "pd"
            )
            values = rows.numbers(rows.names, [column])[:, 0]
            if "%" in column and not any("%" in str(row) for _, row in rows.table.sample):
                values /= 100
            found, place = dict(zip(rows.names, values.tolist(), strict=True)), rows.place
        for rating, pd in found.items():
            if not (isinstance(pd, int | float) and 0 <= pd <= 1):
                raise InputError(f"{place(rating)}: {_not_a_fraction('pd', pd)}")
        return {str(rating): float(pd) for rating, pd in found.items()}


def read_book(
    file: LoanFile, defaults: Defaults, correlations: Any, loadings: Any
) -> tuple[Holdings, Sectors]:
    """The loans, and their factors. Those have `correlations`, and any table of `loadings`."""
    rows = _Rows(file, defaults, None)
    if loadings is None:
        named = list(dict.fromkeys(rows.sectors))
        sectors = Sectors.of(1 if correlations is None else correlations, named)
        return rows.holdings(*rows.in_sectors(sectors), sectors), sectors
    with blamed_on("loadings"):
        table = named_rows(loadings, "a file with a row for each obligor or sector")
        sectors = Sectors.of(correlations or 0, table.columns)
        for name in set(table.columns) - set(sectors.names):
            raise InputError(
                f"{name!r} has no sector_correlation. {suggestion(name, sectors.names)}"
            )
        weights = np.zeros((len(table.names), len(sectors.names)))
        weights[:, [sectors.names.index(x) for x in table.columns]] = table.numbers(
            table.names, table.columns, gaps=True
        )
        squares = np.sum(weights @ sectors.correlation * weights, axis=1)
        for row in np.flatnonzero(squares > 1 + 1e-9)[:1].tolist():
            raise InputError(
                f"{table.place(table.names[row])}: the squares of the loadings of "
                f"{table.names[row]} sum to {squares[row]:.4g}, with their correlations. "
                "They may sum to at most 1."
            )
    indices = rows.matched(table.names)
    weights[squares == 0, 0] = 1
    weights /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
    return rows.holdings(indices, weights, squares[indices].clip(max=1), sectors), sectors


def read_more(
    file: LoanFile, defaults: Defaults, book: Holdings, sectors: Sectors, *, traded: bool
) -> Holdings:
    """A new book for a run's factors, or if `traded` the run's own with these changes.

    What a row leaves out is that of the book's loan or obligor of the same name.
    """
    assert book.loans is not None
    rows, old = _Rows(file, defaults, book, traded), book.loans
    stated = [k for k, x in enumerate(sectors.names) if x in old.sectors]
    weights = np.zeros((len(old.weights), len(sectors.names)))
    weights[:, stated] = old.weights[:, [old.sectors.index(sectors.names[k]) for k in stated]]
    # A sector that is no factor has the loadings of the book's loans in it.
    homes = {x: k for k, x in enumerate(book.labels.get("sector", ())) if x not in sectors.names}
    like = np.array([homes.get(x, -1) for x in rows.sectors])
    moved = (rows.kin < 0) | [x in sectors.names for x in file.texts("sector")]
    like = np.where(moved, like, rows.kin)
    indices, own, _ = rows.in_sectors(sectors, like < 0)
    indices = np.where(like < 0, indices + len(weights), old.indices[like])
    loaded = np.where((like >= 0) & (rows.kin < 0), old["correlation"][like], np.nan)
    new = rows.holdings(indices, np.vstack([weights, own]), loaded, sectors)
    return _traded(book, new, file) if traded else new


class _Rows:
    """A file's rows, with the place in any earlier `book` of each one's loan or obligor."""

    def __init__(
        self, file: LoanFile, defaults: Defaults, book: Holdings | None, traded: bool = False
    ) -> None:
        self.file, self.defaults, self.book, self.traded = file, defaults, book, traded
        stated, obligors = file.texts("loan"), file.texts("obligor")
        repeated = {name for name, count in Counter(stated).items() if name and count > 1}
        file.refuse(
            [x in repeated for x in stated],
            lambda k: f"the loan {stated[k]!r} is listed twice. Give each its own name.",
        )
        taken = set(stated) | set(book.names if book and traded else ())
        self.names = [
            x or _unused(own or f"loan {k + 1}", taken)
            for k, (x, own) in enumerate(zip(stated, obligors, strict=True))
        ]
        by_name, by_obligor = (
            {x: k for k, x in enumerate(own)}
            for own in ((book.names, book.assets) if book else ((), ()))
        )
        self.same = np.array([by_name.get(x, -1) for x in self.names])
        self.obligors = [
            x or (book.assets[k] if book and k >= 0 else name)
            for x, name, k in zip(obligors, self.names, self.same.tolist(), strict=True)
        ]
        self.kin = np.array([by_obligor.get(x, -1) for x in self.obligors])
        self.sectors = [
            x or ONE_SECTOR
            for x in _one_spelling(
                file.texts("sector"), book.labels.get("sector", ()) if book else ()
            )
        ]

    def in_sectors(self, sectors: Sectors, wanted: Any = True) -> tuple[Integers, Floats, None]:
        """Each `wanted` row's index, as just its sector's factor, and the indices' weights."""
        places, named = {x.casefold(): k for k, x in enumerate(sectors.names)}, self.sectors
        indices = np.array([places.get(name.casefold(), -1) for name in named])
        blank = np.array([not name for name in self.file.texts("sector")]) & (len(places) > 1)
        self.file.refuse(blank & wanted, lambda k: "it has no sector. Give it one.")
        self.file.refuse(
            (indices < 0) & wanted,
            lambda k: f"unknown sector {named[k]!r}. {suggestion(named[k], sectors.names)}",
        )
        return indices, np.eye(len(places)), None

    def matched(self, names: Sequence[str]) -> Integers:
        """Each row's place among the names of loadings, which are obligors, loans or sectors."""
        places = {name: k for k, name in enumerate(names)}
        keys = zip(self.obligors, self.names, self.sectors, strict=True)
        found = np.array([next((places[x] for x in own if x in places), -1) for own in keys])
        self.file.refuse(
            found < 0,
            lambda k: (
                f"the loadings have no row for {self.obligors[k]!r}, nor for its sector. Add one."
            ),
        )
        return found

    def holdings(
        self, indices: Integers, weights: Floats, loaded: Floats | None, sectors: Sectors
    ) -> Holdings:
        """The loans with those indices. `loaded` are any correlations of loadings."""
        file, defaults, exposure = self.file, self.defaults, self.file.numbers("exposure")
        file.refuse(np.isnan(exposure), lambda k: "the exposure is missing. Fill it in.")
        file.refuse(
            (exposure < 0) & (not self.traded),
            lambda k: f"the exposure is negative, {exposure[k]:g}. A loan's is 0 or more.",
        )
        pd = self._fractions("pd", self._rated(), self._inherited("pd", self.kin))
        lgd = self._fractions(
            "lgd", self._inherited("lgd", self.same), defaults.lgd, self._inherited("lgd", self.kin)
        )
        usual_sd = np.minimum(defaults.lgd_sd, 0.9 * np.sqrt(lgd * (1 - lgd)))
        sd = self._fractions("lgd_sd", self._inherited("lgd_sd", self.same), usual_sd)
        file.refuse(
            sd**2 > lgd * (1 - lgd) + 1e-12,
            lambda k: f"no beta law has the lgd {lgd[k]:g} and the lgd_sd {sd[k]:g}. Lower that.",
        )
        if defaults.lgd_correlation and not (sd.any() or self.book):
            raise InputError("lgd_correlation needs a loss given default that varies. Give lgd_sd.")
        rho = self._fractions(
            "correlation",
            loaded,
            self._inherited("correlation", self.kin),
            defaults.correlation,
            basel_correlation(pd),
        )
        if loaded is not None:
            file.refuse(
                np.abs(rho - loaded) > 1e-4,
                lambda k: (
                    f"its correlation is {rho[k]:g}, and its loadings' {loaded[k]:g}. Remove one."
                ),
            )
        self._check_obligors({"pd": pd, "correlation": rho, "sector": indices})
        terms = np.column_stack(
            np.broadcast_arrays(
                exposure, pd, lgd, rho, sd, defaults.lgd_correlation, defaults.df or 0
            )
        )
        loans = LoanTable(self.names, self.obligors, terms, indices, weights, sectors.names)
        earned = file.numbers("spread")
        file.refuse(np.abs(earned) > 1, lambda k: _not_a_fraction("spread", earned[k]))
        stated = file.numbers("expected_profit")
        profits = np.where(np.isnan(stated), earned * exposure - loans.expected_losses, stated)
        known = self.book.labels if self.book else {}
        labels = {
            key: tuple(x or NO_LABEL for x in _one_spelling(own, known.get(key, ())))
            for key, own in file.labels.items()
        }
        labels |= {"obligor": tuple(self.obligors)} if "obligor" in labels else {}
        return Holdings(
            loans.positions(),
            labels,
            tuple(x for x in _USUAL_GROUPS if len(set(labels.get(x, ()))) > 1)[:1],
            file.table.source,
            tuple(file.table.reading.notes),
            f"{counted(len(terms), 'loan')} to {counted(len(set(self.obligors)), 'obligor')}",
            value=float(exposure.sum()),
            expected_profits={
                x: y for x, y in zip(self.names, profits.tolist(), strict=True) if y == y
            },
        )

    def _rated(self) -> Floats:
        known, ratings = self.defaults.ratings, self.file.texts("rating")
        spelt = {name.casefold(): pd for name, pd in known.items()} | dict(known)
        found = np.array([spelt.get(x, spelt.get(x.casefold(), np.nan)) for x in ratings])
        needed = (
            np.isnan(found) & np.isnan(self.file.numbers("pd")) & np.array([*map(bool, ratings)])
        )
        hint = "Give `ratings` under [credit], or a column 'pd'."
        needed &= bool(known) | (self.kin < 0)
        self.file.refuse(
            needed,
            lambda k: (
                f"unknown rating {ratings[k]!r}. {suggestion(ratings[k], known) if known else hint}"
            ),
        )
        return found

    def _inherited(self, term: str, places: Integers) -> Floats | None:
        loans = self.book and self.book.loans
        return np.where(places >= 0, loans[term][places], np.nan) if loans else None

    def _fractions(self, term: str, *others: Floats | float | None) -> Floats:
        """A column, whose gaps are filled from the first of the `others` that can."""
        found = self.file.numbers(term)
        self.file.refuse((found < 0) | (found > 1), lambda k: _not_a_fraction(term, found[k]))
        for other in (x for x in others if x is not None):
            found = np.where(np.isnan(found), other, found)
        more = {"pd": ", or a rating", "lgd": ", or give one `lgd` under [credit]"}.get(term, "")
        self.file.refuse(np.isnan(found), lambda k: f"it has no {term}. Fill in that column{more}.")
        return found

    def _check_obligors(self, terms: Mapping[str, Any]) -> None:
        firsts: dict[str, int] = {}
        rows = np.array([firsts.setdefault(name, k) for k, name in enumerate(self.obligors)])
        for term, own in terms.items():
            others = own[rows]
            if (
                self.traded
                and term in TERMS
                and (old := self._inherited(term, self.kin)) is not None
            ):
                others = np.where(np.isnan(old), others, old)
            self.file.refuse(
                own != others,
                lambda k, term=term: (
                    f"{self.obligors[k]!r} has another {term} on an earlier loan. "
                    "An obligor's loans default together, so give them one."
                ),
            )


def _traded(book: Holdings, trades: Holdings, file: LoanFile) -> Holdings:
    """Each trade adds to the loan of its name, or else is a new one with its obligor's labels."""
    positions, labels = list(book.positions), {key: list(own) for key, own in book.labels.items()}
    places, kin = ({x: k for k, x in enumerate(own)} for own in (book.names, book.assets))
    stated, profits = (
        {key.casefold(): own for key, own in trades.labels.items()},
        dict(book.expected_profits),
    )
    sizes = np.array(
        [
            x.size + (positions[places[x.position]].size if x.position in places else 0)
            for x in trades.positions
        ]
    )
    file.refuse(
        sizes < -1e-9 * np.abs(trades.sizes),
        lambda k: f"it leaves an exposure of {sizes[k]:g}. A loan's is 0 or more.",
    )
    for k, (trade, size) in enumerate(zip(trades.positions, sizes.clip(0).tolist(), strict=True)):
        if (row := places.get(trade.position)) is not None:
            if trade.position in profits and positions[row].size:
                profits[trade.position] *= size / positions[row].size
            positions[row] = trade.sized(size)
            continue
        positions.append(trade)
        profits |= {x: y for x, y in trades.expected_profits.items() if x == trade.position}
        for key, own in labels.items():
            label = stated[key.casefold()][k] if key.casefold() in stated else NO_LABEL
            inherits = label == NO_LABEL and trade.asset in kin
            own.append(
                own[kin[trade.asset]] if inherits else trade.asset if key == "obligor" else label
            )
    return replace(
        book,
        positions=tuple(positions),
        labels={key: tuple(own) for key, own in labels.items()},
        source=trades.source,
        summary=trades.summary,
        warnings=trades.warnings,
        value=book.value + trades.value,
        expected_profits=profits,
    )


def _one_spelling(labels: Sequence[str], earlier: Sequence[str]) -> list[str]:
    """The labels, each in the letter case in which it came first."""
    firsts: dict[str, str] = {}
    spelt = {x: firsts.setdefault(x.casefold(), x) for x in dict.fromkeys([*earlier, *labels])}
    return [spelt[label] for label in labels]


def _unused(stem: str, taken: set[str]) -> str:
    taken.add(name := next(x for x in numbered_names(stem) if x not in taken))
    return name


def _not_a_fraction(term: str, value: Any) -> str:
    hint = (
        f" For {value:g}%, write {value / 100:g} or {value:g}%."
        if isinstance(value, float) and 1 < value <= 100
        else ""
    )
    return f"the {term} is {value}, which is not between 0 and 1.{hint}"
