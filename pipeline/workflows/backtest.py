"""A backtest from start to end: plan the fits, compute what the archive lacks, and judge it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph
from ...data.archive.names import digest
from ...data.archive.schema import FORECASTS
from ...data.history import History, place_of_date
from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...models.positions import Holdings
from ...tasks.backtests import SLICES, acerbi_szekely, coverage_tests, traffic_lights
from ...tasks.question import Question
from ...tasks.streams import stream
from ..engine.workspace import RunOptions
from ..job.job import Job
from ..results.backtest import Backtest, Backtests
from ..results.result import archive_name
from ..results.stored import save_backtest
from .demands import check_demands
from .fit import started
from .forecasts import Stretch, fit_window, forecast_stretch
from .inputs import read_inputs

_LONGEST_STRETCH = 25
_FEWEST_RETURNS = 5  # in the window, and the most periods since an asset's last one
_DEFAULT_WINDOW = 500


@dataclass(frozen=True)
class _Refit:
    """A window, the places of its assets among those held, and the forecasts that it serves."""

    window: History
    assets: Integers
    stretches: list[Stretch]


def backtest_job(job: Job, options: RunOptions) -> Backtests:
    """Backtest each one-period VaR and ES allocation of the job."""
    (questions, skipped), inputs = _questions(job), read_inputs(job)
    history = read_inputs(job, whole=True).source if job.fit.window else inputs.source
    assert isinstance(history, History)
    holdings, exposures = inputs.holdings, inputs.holdings.simulated_exposures
    rows = [row for row, asset in enumerate(history.assets) if asset in exposures]
    held = history.part(rows)
    with job.blamed("backtest"):
        refits = list(_refits(job, held, np.array([exposures[a] for a in held.assets]), questions))
    check_demands(job, inputs, options, allocating=False)
    with started(job, inputs, options) as workspace:
        archive, progress, graph, wanted = workspace.archive, workspace.progress, Graph(), []
        if not archive.has(FORECASTS.path):  # so that no two tasks create it
            archive.write(FORECASTS.path, Dataset())
        for refit in refits:
            missing = [stretch for stretch in refit.stretches if not archive.has(stretch.group)]
            if len(missing) < len(refit.stretches):
                progress.reuse("forecasts", len(refit.stretches) - len(missing))
            fitted = graph.add(fit_window, refit.window, job.fit) if missing else None
            wanted += [
                graph.add(forecast_stretch, archive, fitted, s, questions, job.seed)
                for s in missing
            ]
        workspace.compute("forecasting", graph, wanted)
        parts = [(refit, s, archive.read(s.group)) for refit in refits for s in refit.stretches]
        series = _Series.joined(parts, held, holdings)
        warnings = (*inputs.warnings, *skipped, *series.warnings)
        found = {
            q.name: replace(series.judged(k, q, job.seed), basis=inputs.basis)
            for k, q in enumerate(questions)
        }
        for backtest in found.values():
            save_backtest(archive, backtest, warnings)
    return Backtests(
        backtests=found, warnings=warnings, archive=archive_name(archive), reused=progress.reused()
    )


def _questions(job: Job) -> tuple[list[Question], list[str]]:
    questions = [
        q
        for q in job.questions
        if q.measure.name in ("var", "es") and q.additive and q.horizon.periods == 1
    ]
    with job.blamed():
        if job.data is None or not job.data.is_history:
            raise InputError("a backtest needs a history: give `prices` or `returns` under [data].")
        if job.fit.parameters is not None:
            raise InputError("a backtest makes its own fits. Remove `parameters` from [fit].")
        if not questions:
            raise InputError(
                "there is nothing to backtest. Add a one-period 'var' or 'es' allocation."
            )
    others = [question.name for question in job.questions if question not in questions]
    note = f"{name_list(others)}: not backtested, as only one-period VaR and ES are."
    return questions, [note] * bool(others)


def _refits(
    job: Job, held: History, exposures: Floats, questions: Sequence[Question]
) -> Iterator[_Refit]:
    periods = len(held.dates)
    window = job.backtest.window or job.fit.window or _DEFAULT_WINDOW
    step = job.backtest.refit_every
    first = window if job.backtest.start is None else place_of_date(held.dates, job.backtest.start)
    if not window <= first < periods:
        raise InputError(
            f"a window of {window:,} returns must come before the first forecast, and the history "
            f"has {periods:,}, from {held.dates[0]} to {held.dates[-1]}. Lower `window`"
            + (", or move `start`." if job.backtest.start else ".")
        )
    asked = [(question.name, question.to_table()) for question in questions]
    for start in range(first, periods, step):
        seen = np.isfinite(held.returns[:, start - window : start])
        live = (seen.sum(axis=1) >= _FEWEST_RETURNS) & seen[:, -_FEWEST_RETURNS:].any(axis=1)
        assets = np.flatnonzero(live & (exposures != 0))
        if not len(assets):
            raise InputError(
                f"no asset that is held has a history by {held.dates[start]}. Set `start`."
            )
        past = held.part(assets, slice(start - window, start))
        stretches, end = [], min(start + step, periods)
        for begin in range(start, end, _LONGEST_STRETCH):
            stop = min(begin + _LONGEST_STRETCH, end)
            since = held.part(assets, slice(start, stop - 1))
            key = digest(
                past.digest(), since.digest(), begin, stop, exposures[assets].tolist(), asked
            )
            stretches.append(
                Stretch(f"{FORECASTS.path}/{key}", begin, stop - begin, since, exposures[assets])
            )
        yield _Refit(past, assets, stretches)


@dataclass(frozen=True)
class _Series:
    """Every stretch's forecasts, end to end, beside the losses that followed."""

    dates: tuple[str, ...]
    losses: Floats
    arrays: Mapping[str, Floats]
    methods: Sequence[str]
    holdings: Holdings
    warnings: Sequence[str]

    @staticmethod
    def joined(
        parts: Sequence[tuple[_Refit, Stretch, Dataset]], held: History, holdings: Holdings
    ) -> "_Series":
        first = parts[0][1].first
        returns = held.returns[:, first:].T
        holding = np.zeros((len(held.dates) - first, len(held.assets)), bool)
        arrays = {
            key: np.concatenate([p[key].values for *_, p in parts], axis=1)
            for key in ("tail", "se", "var", "settled")
        }
        arrays["contribution"] = np.zeros((len(arrays["se"]), *holding.shape))
        for refit, stretch, stored in parts:
            periods = slice(stretch.first - first, stretch.first - first + stretch.length)
            holding[periods, refit.assets] = True
            arrays["contribution"][:, periods, refit.assets] = stored["contribution"].values
        exposures = np.array([holdings.simulated_exposures[asset] for asset in held.assets])
        losses = -(np.nan_to_num(returns) * holding) @ exposures
        columns = [held.assets.index(asset) for asset in holdings.assets]
        arrays["contribution"] = arrays["contribution"].take(columns, -1) * holdings.shares()
        assets = np.array(held.assets)
        faults = {
            "left out of both forecast and loss while they had no recent history": assets[
                ~holding.all(axis=0) & (exposures != 0)
            ].tolist(),
            "some returns are missing, and count as no loss"
            if held.spans is None
            else "some prices are missing, and the move counts on the day of the next one": assets[
                (holding & np.isnan(returns)).any(axis=0)
            ].tolist(),
            "in some windows GARCH could not be fitted, and the volatility was constant": sorted(
                {a for *_, p in parts for a in p.attrs["fallbacks"]}
            ),
        }
        warnings = [f"{name_list(names, 30)}: {text}." for text, names in faults.items() if names]
        return _Series(
            held.dates[first:], losses, arrays, parts[0][2].attrs["methods"], holdings, warnings
        )

    def judged(self, number: int, question: Question, seed: int) -> Backtest:
        own = {key: values[number] for key, values in self.arrays.items()}
        tail = float(question.tails[0])
        forecast, exceeded = own["contribution"].sum(axis=1), self.losses > own["var"]
        tests: dict[str, Any] = coverage_tests(exceeded, tail) | traffic_lights(exceeded, tail)
        if question.kind == "es":
            rng, tails = (
                stream(seed, question.name, "backtest of ES"),
                own["tail"].reshape(-1, SLICES),
            )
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
            name=question.name,
            title=question.title,
            measure=question.measure.name,
            level=question.measure.levels[0],
            method=self.methods[number],
            dates=self.dates,
            loss=self.losses,
            var=own["var"],
            se=own["se"],
            contribution=own["contribution"],
            tests=tests,
            warnings=tuple(warnings),
            _holdings=self.holdings,
        )
