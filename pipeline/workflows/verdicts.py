"""A backtest's forecasts, end to end beside the losses that followed, and the tests of them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from xarray import Dataset

from ...data.holdings.books import Book
from ...data.market.history import History
from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...tasks.backtests import acerbi_szekely, contribution_tests, coverage_tests, traffic_lights
from ...tasks.league import RIVALS, league
from ...tasks.question import Question
from ...tasks.streams import stream
from ..results.backtest import Backtest

_MOST_POSITIONS = 30  # that are tested one by one, where there are no groups
_ENOUGH_DAYS = 20


def with_history(holdings: Holdings, assets: Collection[str]) -> np.ndarray:
    """Which positions have all of their factors among those assets."""
    known = set(assets)
    return np.array(
        [known.issuperset(position.observed_factors) for position in holdings.positions]
    )


class Record:
    """All the forecasts. `parts` has each block's assets, first period and stored group.

    Any `actual` losses, by book and period, are judged in place of the positions' own.
    """

    def __init__(
        self,
        history: History,
        books: Sequence[Book],
        parts: Sequence[tuple[Integers, int, Dataset]],
        actual: Sequence[Floats] = (),
    ) -> None:
        self._actual = actual
        self._history, self._books, self._parts = history, books, parts
        self._periods = range(parts[0][1], len(history.dates))
        self._returns = history.returns[:, self._periods.start :].T
        self._lengths = [len(part["se"]) for *_, part in parts]
        fitted = [np.isin(range(len(history.assets)), assets) for assets, *_ in parts]
        self._live = np.repeat(fitted, self._lengths, axis=0)
        self._arrays = {
            key: np.concatenate([part[key].values for *_, part in parts])
            for key in ("contribution", "slices", "se", "var", "es", "settled", "rivals")
        }

    def warnings(self) -> list[str]:
        """The warnings about the assets that are held."""
        held, assets = np.zeros(self._live.shape, bool), np.array(self._history.assets)
        places = {asset: place for place, asset in enumerate(self._history.assets)}
        for book in self._books:
            for position, sizes in zip(
                book.holdings.positions, book.during(self._periods).T, strict=True
            ):
                held[:, [places[x] for x in position.observed_factors]] |= sizes[:, None] != 0
        fallbacks = [asset for *_, part in self._parts for asset in part.attrs["fallbacks"]]
        gaps = (
            "some returns are missing, and count as no loss"
            if self._history.spans is None
            else "some prices are missing, and the move counts on the day of the next one"
        )
        faults = {
            "left out of both forecast and loss while they had no recent history": ~self._live,
            gaps: self._live & np.isnan(self._returns),
            "in some windows GARCH could not be fitted, and the fallback was used": np.isin(
                assets, fallbacks
            ),
        }
        named = {
            text: assets[(held & fault).any(axis=0)].tolist() for text, fault in faults.items()
        }
        return [f"{name_list(names, 30)}: {text}." for text, names in named.items() if names]

    def judged(self, questions: Sequence[Question], seed: int) -> Iterator[Backtest]:
        """Each question's backtest of each book, from that book's first date."""
        realised = list(map(self._losses, self._books))
        for k, question in enumerate(questions):
            for number, (book, losses) in enumerate(zip(self._books, realised, strict=True)):
                days = np.arange(max(book.starts[0] - self._periods.start, 0), len(self._periods))
                whole, actual = len(days), self._actual[number] if self._actual else None
                days = days if actual is None else days[np.isfinite(actual[days])]
                if not len(days):
                    raise InputError(f"the profits of {book.name} all come before its first date.")
                own = {key: values[days, number, k] for key, values in self._arrays.items()}
                losses, contributions = losses[days], own["contribution"][:, : losses.shape[1]]
                if question.by:
                    members = book.holdings.members(question.by)
                    losses, contributions = losses @ members, contributions @ members
                    book = replace(book, holdings=book.holdings.grouped(question.by))
                dates = tuple(self._history.dates[self._periods.start + day] for day in days)
                method = self._parts[-1][2].attrs["methods"][number][k]
                asked, notes = replace(question, method=method), []
                if actual is not None:
                    notes = _actual_warnings(actual[days], losses.sum(axis=1), whole)
                    losses = actual[days, None]
                found = _judged(asked, book, dates, losses, contributions + 0.0, own, seed)
                title = found.title + " against actual profits" * (actual is not None)
                yield replace(found, title=title, warnings=(*notes, *found.warnings))

    def _losses(self, book: Book) -> Floats:
        """The losses by period and position, of those that were forecast."""
        assets, holdings = np.array(self._history.assets), book.holdings
        kinds = {own.tobytes(): own for own, *_ in self._parts}
        known = {key: with_history(holdings, assets[own].tolist()) for key, own in kinds.items()}
        live = [known[own.tobytes()] for own, *_ in self._parts]
        units = holdings.resized(np.ones(len(holdings.positions)))
        losses = units.losses_at(self._history.assets, -np.nan_to_num(self._returns))
        return losses * book.during(self._periods) * np.repeat(live, self._lengths, axis=0)


def _actual_warnings(actual: Floats, hypothetical: Floats, forecasts: int) -> list[str]:
    """About days that lack a profit, and profits that seem to be of another book or unit."""
    warnings = []
    if lacking := forecasts - len(actual):
        warnings.append(
            f"{lacking:,} of {forecasts:,} forecasts have no profit, and were left out."
        )
    if len(actual) >= _ENOUGH_DAYS and actual.std() and hypothetical.std():
        link, ratio = np.corrcoef(actual, hypothetical)[0, 1], actual.std() / hypothetical.std()
        if link < 0.5 or not 0.5 < ratio < 2:
            warnings.append(
                f"The actual profits have a correlation of {link:.2f} with those of the positions, "
                f"and {ratio:.3g} times their size. Check their sign, unit and dates. If the book "
                "has changed, give its past holdings as `books` under [backtest]."
            )
    return warnings


def _judged(
    question: Question,
    book: Book,
    dates: tuple[str, ...],
    by_position: Floats,
    contribution: Floats,
    own: dict[str, Floats],
    seed: int,
) -> Backtest:
    tail, losses, holdings = float(question.tails[0]), by_position.sum(axis=1), book.holdings
    # Rounding alone must not take a certain loss beyond its own VaR.
    var = np.where(
        np.isclose(losses, own["var"], rtol=1e-9, atol=0),
        np.maximum(losses, own["var"]),
        own["var"],
    )
    exceeded, forecast = losses > var, contribution.sum(axis=1)
    tests: dict[str, Any] = coverage_tests(exceeded, tail) | traffic_lights(exceeded, tail)
    by_group = {}
    if question.kind == "es":
        rng, risky = (
            stream(seed, question.name, "backtest of ES"),
            by_position.any(axis=1) | (forecast != 0),
        )
        tests["acerbi_szekely"] = acerbi_szekely(
            losses[risky], var[risky], forecast[risky], own["slices"][risky], tail, rng
        )
        rows = exceeded & (forecast > 0)
        errors = (by_position - contribution)[rows] / forecast[rows, None]
        groupings = {column: holdings.labels[column] for column in holdings.group_by}
        if not groupings and 1 < len(holdings.names) <= _MOST_POSITIONS:
            groupings = {"position": holdings.names}
        for column, labels in groupings.items() if by_position.shape == contribution.shape else ():
            names, places = np.unique(np.array(labels, object), return_inverse=True)
            found = contribution_tests(errors @ np.eye(len(names))[places], rng)
            by_group[column] = dict(zip(names.tolist(), found, strict=True))
    entries = {"model": np.column_stack([var, own["es"]])}
    entries |= {name: own["rivals"][:, k] for k, name in enumerate(RIVALS)}
    warnings = []
    if unsettled := int(np.sum(own["settled"] == 0)):
        warnings.append(
            f"{unsettled} forecasts rest on too few draws or rows. Raise max_draws or the "
            "window, or lower the level."
        )
    if tail * len(forecast) < 5:
        warnings.append(
            f"Only {tail * len(forecast):.2g} exceedances are expected, so the tests have "
            "little power and their p-values are rough. Lower the level, or add history."
        )
    return Backtest(
        name=question.name,
        book=book.name,
        title=question.title,
        measure=question.measure.name,
        level=question.measure.levels[0],
        method=question.method,
        dates=dates,
        loss=losses,
        var=var,
        se=own["se"],
        contribution=contribution,
        tests=tests,
        league=league(losses, entries, tail),
        contribution_tests=by_group,
        warnings=tuple(warnings),
        holdings=holdings,
    )
