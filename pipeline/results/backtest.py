"""A backtest, as the user gets it and as the archive keeps it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...data.archive.store import Archive
from ...data.market.basis import Basis
from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...tasks.backtests import verdict
from ..text import printable
from .json_data import json_numbers
from .plots import new_axes, plot_forecasts, readable_numbers
from .tabular import INTERNAL, ByName, Tabular
from .trust import Trust, trust


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest(Tabular):
    """One allocation's forecasts by period, the losses that followed, and the tests of them.

    An exceedance is a loss above `var`, which for ES is VaR at the same level.

    Attributes
    ----------
    name, title, measure, level, method
        As the allocation has them.
    book : str or None
        The book's name, if the job has `books`.
    dates : tuple of str
        The periods that were forecast.
    loss, var, se : numpy.ndarray
        By period: what was lost, the forecast of VaR, and the standard error of the measure's
        forecast.
    contribution : numpy.ndarray
        By period and position.
    tests, league, contribution_tests : dict
        The tests of the total, against the rivals, and of the groups.
    warnings : tuple of str
        What its reader should know.
    basis
        The `as_of`, `period`, `unit`, `currency` and `benchmark` of its figures.

    Examples
    --------
    >>> from riskalloc.pipeline import backtest
    >>> from riskalloc.data import demo_portfolio
    >>> prices, holdings = demo_portfolio(assets=3, days=300)
    >>> job = {"data": {"prices": prices}, "backtest": {"window": 250, "refit_every": 50}}
    >>> job["allocate"] = {"var95": {"measure": "var", "level": 0.95, "tolerance": 0.02}}
    >>> list(backtest(job)["var95"].to_frame())
    ['loss', 'forecast', 'se', 'var', 'exceeded']
    """

    name: str
    title: str
    measure: str
    level: float
    method: str
    tests: Mapping[str, Any]
    warnings: tuple[str, ...]
    dates: tuple[str, ...] = field(repr=False)
    loss: Floats = field(repr=False)
    var: Floats = field(repr=False)
    se: Floats = field(repr=False)  # of the forecast
    contribution: Floats = field(repr=False)  # by period and position
    holdings: Holdings = field(repr=False, metadata=INTERNAL)
    basis: Basis = field(default_factory=Basis)
    book: str | None = None  # if the job has `books`
    league: Mapping[str, Any] = field(default_factory=dict, repr=False)
    contribution_tests: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def label(self) -> str:
        """The allocation's name, and the book's if it has one."""
        return self.name if self.book is None else f"{self.name}, book {self.book}"

    @property
    def trust(self) -> str:
        """Whether to trust the model for this book, in a sentence."""
        return trust_of(self).sentence

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names."""
        return self.holdings.names

    @property
    def assets(self) -> tuple[str, ...]:
        """Each position's asset."""
        return self.holdings.assets

    @property
    def forecasts(self) -> int:
        """How many periods were forecast."""
        return len(self.dates)

    @property
    def exceedances(self) -> int:
        """How many losses were above VaR."""
        return int(np.sum(self.loss > self.var))

    @property
    def verdict(self) -> str:
        """The traffic light of VaR's exceedances, or that of the test of ES if it is worse."""
        return verdict(self.tests)

    def to_frame(self) -> pd.DataFrame:
        """A row for each period."""
        columns = {"loss": self.loss, "forecast": self.contribution.sum(axis=1), "se": self.se}
        columns |= {"var": self.var, "exceeded": self.loss > self.var}
        return pd.DataFrame(columns, pd.Index(self.dates, name="date"))

    def to_xarray(self) -> xarray.Dataset:
        """The rows of `to_frame` along `date`, with the contributions by `position` too."""
        contribution = self.by().rename_axis(columns="position")
        return xarray.Dataset.from_dataframe(self.to_frame()).assign(contribution=contribution)

    def by(self, column: str | None = None) -> pd.DataFrame:
        """The contributions by period, and by position or by a column of the holdings."""
        frame = pd.DataFrame(
            self.contribution, pd.Index(self.dates, name="date"), pd.Index(self.positions)
        )
        if column is None:
            return frame
        labels = np.array(self.holdings.labels[self.holdings.column(column)])
        return pd.DataFrame(frame.T.groupby(labels).sum()).T

    def plot(self, ax: Any = None) -> Any:
        """Draw the losses against the forecasts, and mark the exceedances.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = ax or new_axes(3.2, width=10)
        plot_forecasts(self.to_frame(), ax, es=self.measure == "es")
        expected = expected_exceedances(self)
        counts = f"{self.exceedances} exceedances, for {expected:.3g} expected"
        ax.set_title(f"{printable(self.label)}: {counts}", parse_math=False)
        ax.legend(loc="lower left", ncols=4)
        readable_numbers(ax)
        return ax

    def to_dict(self) -> dict[str, Any]:
        """The result as `backtest --json` prints it."""
        groups = {column: self.by(column) for column in self.holdings.group_by}
        return {
            **{
                key: getattr(self, key)
                for key in ("measure", "level", "method", "forecasts", "exceedances")
            },
            "expected": expected_exceedances(self),
            **self.basis.to_dict(),
            "verdict": self.verdict,
            "trust": self.trust,
            **self.tests,
            "league": dict(self.league),
            "contribution_tests": dict(self.contribution_tests),
            "dates": list(self.dates),
            **json_numbers(self.to_frame(), ("loss", "forecast", "se", "var")),
            "groups": {
                column: json_numbers(frame, list(frame)) for column, frame in groups.items()
            },
            "warnings": list(self.warnings),
        }


@dataclass(frozen=True, eq=False)
class BookBacktests(Tabular):
    """One allocation's backtests, if the job has `books`. ``backtests[book]`` is one of them.

    Attributes
    ----------
    books : dict of Backtest
        By name.

    Examples
    --------
    >>> import pandas as pd
    >>> from riskalloc.pipeline import backtest
    >>> from riskalloc.data import demo_portfolio
    >>> prices, holdings = demo_portfolio(assets=3, days=300)
    >>> job = {"data": {"prices": prices}, "backtest": {"window": 250, "refit_every": 50}}
    >>> job["allocate"] = {"var95": {"measure": "var", "level": 0.95, "tolerance": 0.02}}
    >>> books = {"date": "2020-01-01", "book": ["a", "b"], "asset": "SYN001", "exposure": [1, -1]}
    >>> job["backtest"]["books"] = pd.DataFrame(books)
    >>> list(backtest(job)["var95"].books)
    ['a', 'b']
    """

    books: Mapping[str, Backtest]

    def __getitem__(self, book: str) -> Backtest:
        return self.books[book]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each book's warnings, under its name."""
        return tuple(f"{book}: {text}" for book, own in self.books.items() for text in own.warnings)

    def to_frame(self) -> pd.DataFrame:
        """A row for each book and period."""
        return pd.concat({book: own.to_frame() for book, own in self.books.items()}, names=["book"])

    def to_xarray(self) -> xarray.Dataset:
        """Each book's dataset, along the dimension `book`."""
        parts = [own.to_xarray() for own in self.books.values()]
        return xarray.concat(parts, pd.Index(list(self.books), name="book"), join="outer")

    def plot(self) -> list[Any]:
        """Draw each book's backtest in a figure of its own, and return their Matplotlib axes."""
        return [own.plot() for own in self.books.values()]

    def to_dict(self) -> dict[str, Any]:
        """The result as `backtest --json` prints it."""
        books = {book: own.to_dict() for book, own in self.books.items()}
        shared = {key: next(iter(books.values()))[key] for key in ("measure", "level", "method")}
        return shared | {"books": books}


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtests(ByName[Any]):
    """What a backtest of a job found. ``backtests[name]`` is that allocation's.

    Attributes
    ----------
    backtests : dict
        By name: a `Backtest`, or if the job has `books`, a `BookBacktests`.
    warnings : tuple of str
        The warnings that concern all the allocations.
    archive : path, str or None
        Where it is kept.
    reused : tuple of str
        What the archive already held.

    Examples
    --------
    >>> from riskalloc.pipeline import backtest
    >>> from riskalloc.data import demo_portfolio
    >>> prices, holdings = demo_portfolio(assets=3, days=300)
    >>> job = {"data": {"prices": prices}, "backtest": {"window": 250, "refit_every": 50}}
    >>> job["allocate"] = {"var95": {"measure": "var", "level": 0.95, "tolerance": 0.02}}
    >>> backtest(job).to_frame().index.names
    FrozenList(['allocation', 'date'])
    """

    backtests: Mapping[str, Any]
    warnings: tuple[str, ...]
    archive: Path | str | None
    reused: tuple[str, ...] = ()
    # The archive that a report then starts from.
    snapshot: Archive | None = field(default=None, repr=False, metadata=INTERNAL)

    _key = "backtests"

    @staticmethod
    def of(
        found: Sequence[Backtest],
        warnings: tuple[str, ...],
        archive: Path | str | None,
        reused: tuple[str, ...] = (),
    ) -> "Backtests":
        """Gather the backtests of every allocation and book under their names."""
        by_name: dict[str, Any] = {}
        for backtest in found:
            by_name.setdefault(backtest.name, {})[backtest.book] = backtest
        backtests = {name: own.get(None) or BookBacktests(own) for name, own in by_name.items()}
        return Backtests(backtests=backtests, warnings=warnings, archive=archive, reused=reused)

    def each(self) -> list[Backtest]:
        """The backtest of every allocation and book."""
        parts = [getattr(part, "books", {None: part}) for part in self.backtests.values()]
        return [backtest for own in parts for backtest in own.values()]


def expected_exceedances(backtest: Backtest) -> float:
    """How many losses would be above VaR, on average, if the model were right."""
    return backtest.forecasts * round(1 - backtest.level, 15)


def trust_of(backtest: Backtest) -> Trust:
    """Whether the backtest says to trust the model for its book."""
    counts = backtest.exceedances, expected_exceedances(backtest)
    return trust(backtest.tests, backtest.league, backtest.contribution_tests, *counts)
