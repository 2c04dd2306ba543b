"""A backtest from start to end: plan the fits, compute what the archive lacks, and judge it."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...cluster.graph import Graph
from ...data.archive.groups import Dataset
from ...data.archive.names import digest
from ...data.archive.temporary import TemporaryArchive
from ...data.history import History, place_of_date
from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...tasks.backtests import acerbi_szekely, coverage_tests, traffic_lights
from ...tasks.streams import stream
from ..driver import Setting, at_work
from ..fitting.modelling import record_job
from ..job.allocation_table import AllocationTable
from ..job.inputs import read_inputs
from ..job.submission import Submission
from ..results.backtest import Backtest, Backtests, save_backtest
from ..results.book import Book
from ..results.result import named
from .forecasts import SLICES, Stretch, fit_window, forecast_stretch

_LONGEST_STRETCH = 25
_FEWEST_RETURNS = 5  # in the window, and the most periods since an asset's last one
_DEFAULT_WINDOW = 500


@dataclass(frozen=True)
class _Refit:
    """A window, the places of its assets among those held, and the forecasts that it serves."""

    window: History
    assets: Integers
    stretches: list[Stretch]


def backtest_job(submission: Submission, setting: Setting) -> Backtests:
    """Backtest each one-period VaR and ES allocation of the job."""
    job, (tables, skipped) = submission.job, _tables(submission)
    inputs = read_inputs(submission)
    history = read_inputs(submission, whole=True).source if job.fit.window else inputs.source
    assert isinstance(history, History)
    book = Book.of(inputs.assets, inputs.holdings)
    rows = [history.assets.index(asset) for asset in book.assets]
    held = History(history.source, book.assets, history.returns[rows], history.dates)
    with submission.blamed("backtest"):
        refits = list(_refits(submission, held, book.exposures, tables))
    with at_work(setting, inputs) as (custody, executor):
        archive, progress, graph = custody.archive, custody.progress, Graph()
        record_job(archive, submission, inputs)
        if not archive.has("forecasts"):  # so that no two tasks create it
            archive.write("forecasts", Dataset())
        wanted = []
        for refit in refits:
            missing = [stretch for stretch in refit.stretches if not archive.has(stretch.group)]
            if len(missing) < len(refit.stretches):
                progress.reuse("forecasts", len(refit.stretches) - len(missing))
            fitted = graph.add(fit_window, refit.window, job.fit) if missing else None
            wanted += [
                graph.add(forecast_stretch, archive, fitted, s, tables, job.seed) for s in missing
            ]
        if wanted:
            progress.follow("forecasting", executor, graph, wanted)
        parts = [(refit, s, archive.read(s.group)) for refit in refits for s in refit.stretches]
        series = _Series.joined(parts, held, book)
        warnings = (*inputs.warnings, *skipped, *series.warnings)
        found = {
            name: series.judged(k, name, table, job.seed)
            for k, (name, table) in enumerate(tables.items())
        }
        for backtest in found.values():
            save_backtest(archive, backtest, warnings)
    lasting = not isinstance(archive, TemporaryArchive)
    return Backtests(
        backtests=found,
        warnings=warnings,
        archive=named(archive.location) if lasting else None,
        reused=progress.ledger.reuses(),
    )


def _tables(submission: Submission) -> tuple[dict[str, AllocationTable], list[str]]:
    job = submission.job
    tables = {
        name: table
        for name, table in job.allocate.items()
        if table.measure in ("var", "es") and table.additive and table.horizon == 1
    }
    with submission.blamed():
        if job.data is None or not job.data.is_history:
            raise InputError("a backtest needs a history: give `prices` or `returns` under [data].")
        if job.fit.parameters is not None:
            raise InputError("a backtest makes its own fits. Remove `parameters` from [fit].")
        if not tables:
            raise InputError(
                "there is nothing to backtest. Add a one-period 'var' or 'es' allocation."
            )
    others = [name for name in job.allocate if name not in tables]
    note = f"{name_list(others)}: not backtested, as only one-period VaR and ES are."
    return tables, [note] * bool(others)


def _refits(
    submission: Submission, held: History, exposures: Floats, tables: Mapping[str, AllocationTable]
) -> Iterator[_Refit]:
    job, periods = submission.job, len(held.dates)
    window = job.backtest.window or job.fit.window or _DEFAULT_WINDOW
    step = job.backtest.refit_every
    first = window if job.backtest.start is None else place_of_date(held.dates, job.backtest.start)
    if not window <= first < periods:
        raise InputError(
            f"a window of {window:,} returns must come before the first forecast, and the history "
            f"has {periods:,}, from {held.dates[0]} to {held.dates[-1]}. Lower `window`"
            + (", or move `start`." if job.backtest.start else ".")
        )
    asked = [(name, table.record()) for name, table in tables.items()]
    for start in range(first, periods, step):
        seen = np.isfinite(held.returns[:, start - window : start])
        live = (seen.sum(axis=1) >= _FEWEST_RETURNS) & seen[:, -_FEWEST_RETURNS:].any(axis=1)
        assets = np.flatnonzero(live & (exposures != 0))
        if not len(assets):
            raise InputError(
                f"no asset that is held has a history by {held.dates[start]}. Set `start`."
            )
        names, returns = tuple(held.assets[k] for k in assets), held.returns[assets]
        past = History(
            held.source,
            names,
            returns[:, start - window : start],
            held.dates[start - window : start],
        )
        stretches, end = [], min(start + step, periods)
        for begin in range(start, end, _LONGEST_STRETCH):
            stop = min(begin + _LONGEST_STRETCH, end)
            since = dataclasses.replace(past, returns=returns[:, start : stop - 1])
            key = digest(
                past.digest(), since.digest(), begin, stop, exposures[assets].tolist(), asked
            )
            stretches.append(
                Stretch(f"forecasts/{key}", begin, stop - begin, since.returns, exposures[assets])
            )
        yield _Refit(past, assets, stretches)


@dataclass(frozen=True)
class _Series:
    """Every stretch's forecasts, end to end, beside the losses that followed."""

    dates: tuple[str, ...]
    losses: Floats
    arrays: Mapping[str, Floats]
    methods: Sequence[str]
    book: Book
    warnings: Sequence[str]

    @staticmethod
    def joined(
        parts: Sequence[tuple[_Refit, Stretch, Dataset]], held: History, book: Book
    ) -> "_Series":
        first = parts[0][1].first
        returns = held.returns[:, first:].T
        holding = np.zeros((len(held.dates) - first, len(held.assets)), bool)
        arrays = {
            key: np.concatenate([p[key] for *_, p in parts], axis=1)
            for key in ("tail", "se", "var", "settled")
        }
        arrays["contribution"] = np.zeros((len(arrays["se"]), *holding.shape))
        for refit, stretch, stored in parts:
            periods = slice(stretch.first - first, stretch.first - first + stretch.length)
            holding[periods, refit.assets] = True
            arrays["contribution"][:, periods, refit.assets] = stored["contribution"]
        losses = -(np.nan_to_num(returns) * holding) @ book.exposures
        assets = np.array(held.assets)
        doubts = {
            "left out of both forecast and loss while they had no recent history": assets[
                ~holding.all(axis=0) & (book.exposures != 0)
            ].tolist(),
            "some returns are missing, and count as no loss": assets[
                (holding & np.isnan(returns)).any(axis=0)
            ].tolist(),
            "in some windows GARCH could not be fitted, and the volatility was constant": sorted(
                {a for *_, p in parts for a in p.attributes["fallbacks"]}
            ),
        }
        warnings = [f"{name_list(names, 30)}: {text}." for text, names in doubts.items() if names]
        return _Series(
            held.dates[first:], losses, arrays, parts[0][2].attributes["methods"], book, warnings
        )

    def judged(self, number: int, name: str, table: AllocationTable, seed: int) -> Backtest:
        own = {key: values[number] for key, values in self.arrays.items()}
        tail = float(table.risk_measure.tails[0])
        forecast, exceeded = own["contribution"].sum(axis=1), self.losses > own["var"]
        tests: dict[str, Any] = coverage_tests(exceeded, tail) | traffic_lights(exceeded, tail)
        if table.measure == "es":
            rng, tails = stream(seed, name, "backtest of ES"), own["tail"].reshape(-1, SLICES)
            tests["acerbi_szekely"] = acerbi_szekely(
                self.losses, own["var"], forecast, tails, tail, rng
            )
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
            name=name,
            title=table.title,
            measure=str(table.measure),
            level=table.risk_measure.levels[0],
            method=self.methods[number],
            dates=self.dates,
            loss=self.losses,
            var=own["var"],
            se=own["se"],
            contribution=own["contribution"],
            tests=tests,
            warnings=tuple(warnings),
            _book=self.book,
        )
