"""Read and check everything that a job refers to, before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ...data.archive.model import model_digest
from ...data.basis import MONEY, RELATIVE, Basis
from ...data.benchmark import Benchmark
from ...data.history import History, read_history
from ...data.quality import check_warnings
from ...data.rows import Rows, read_rows
from ...data.universe import Universe
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.model import Model
from ..fitting.updates import EarlierFit
from ..job.job import Job
from .portfolio import in_base_currency, job_holdings, position_warnings


@dataclass(frozen=True)
class Inputs:
    """The data or the stated model, the holdings, and what identifies an archive of them."""

    source: History | Rows | Model
    universe: Universe
    holdings: Holdings
    benchmark: Benchmark | None  # which has been taken off them
    identity: dict[str, Any]
    earlier: EarlierFit | None = None  # to be updated, in place of a new fit

    @property
    def assets(self) -> tuple[str, ...]:
        """All of the source's assets, held or not."""
        return self.source.assets

    @property
    def scenarios(self) -> Rows | None:
        """The rows, if they are used as they are."""
        return self.source if isinstance(self.source, Rows) and "fit" not in self.identity else None

    @property
    def basis(self) -> Basis:
        """What the figures will refer to."""
        unit = RELATIVE if self.holdings.relative else MONEY
        rest = unit, self.universe.currency, self.benchmark and self.benchmark.source
        if isinstance(self.source, History):
            return Basis(self.source.dates[-1], self.source.period, *rest)
        return Basis(None, None if isinstance(self.source, Model) else "row", *rest)

    def market(self) -> dict[str, Any]:
        """What the archive keeps, so that a what-if reads its holdings as these were read."""
        benchmark = {"benchmark": self.benchmark.record()} if self.benchmark else {}
        return {"market": self.universe.record(), **benchmark}

    def summaries(self) -> list[str]:
        """A line for each file, on how it was read."""
        lines = [] if isinstance(self.source, Model) else [self.source.summary()]
        return lines + [f"{self.holdings.source}: {self.holdings.summary}"] * bool(
            self.holdings.summary
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """How the files were read, and what the data check found in the assets held."""
        source, held = self.source, self.holdings.held_assets
        notes = () if isinstance(source, Model) else source.warnings
        findings = check_warnings(source.findings, held) if isinstance(source, History) else ()
        return (
            *notes,
            *self.holdings.warnings,
            *position_warnings(self.holdings, self.universe),
            *findings,
        )


def read_inputs(job: Job, *, whole: bool = False) -> Inputs:
    """The job's inputs, with the default exposures filled in. `whole` ignores the fit's window."""
    if job.data is None:
        with job.blamed():
            model = _stated_model(job.model)
        universe = _universe(job, model.assets, "margin in the model")
        return Inputs(
            model,
            universe,
            *job_holdings(job, universe, 1.0),
            {"model_digest": model_digest(model), "seed": job.seed},
        )

    kind = job.data.kind
    source = job.located(getattr(job.data, kind))
    if not job.data.is_history:
        rows = read_rows(source, kind, job.data.columns, job.data.reading(), job.data.sign)
        universe = _universe(job, rows.assets, f"{kind} in {rows.source}")
        held = universe, *job_holdings(job, universe, 1.0)
        if kind == "scenarios":
            return Inputs(rows, *held, {"scenarios_digest": rows.digest})
        return Inputs(
            rows,
            *held,
            {"data_digest": rows.digest, "fit": job.fit.model_dump(), "seed": job.seed},
        )

    earlier = None
    if job.fit.parameters is not None:
        with job.blamed("fit", "parameters"):
            earlier = EarlierFit.read(job.archive_at(job.fit.parameters), job.fit)
    reading, log = (
        job.data.reading(),
        (earlier.settings["returns"] if earlier else job.fit.returns) == "log",
    )
    history = read_history(
        source,
        kind,
        reading,
        log=log,
        as_of=job.fit.as_of,
        fewest=1 if earlier else 5,
        window=None if whole else job.fit.window,
        adjust_splits=job.data.adjust_splits,
        weekly=job.data.weekly,
        differences=job.data.differences,
        convert=partial(in_base_currency, job, reading=reading, log=log)
        if job.data.currency
        else None,
    )
    portfolio = job.portfolio
    stated = portfolio.holdings, portfolio.exposures, portfolio.positions, job.backtest.books
    if history.empty and all(x is None for x in stated):
        raise InputError(
            f"{history.source}: there are no {kind} under {name_list(history.empty)}, and by "
            "default every column is held. Remove those columns, or give holdings without them."
        )
    known = [a for a in earlier.model.assets if a in history.assets] if earlier else history.assets
    lacking = f"{kind} in {history.source}" + (
        f", or no fit in {earlier.source}" if earlier else ""
    )
    universe = _universe(job, known, lacking, history)
    held = job_holdings(job, universe, 1 / len(history.assets), history.assets)
    identity = {"fit": job.fit.identity(), "seed": job.seed}
    if earlier is not None:
        history, identity["parameters_digest"] = earlier.aligned(history), earlier.digest()
    return Inputs(history, universe, *held, {"data_digest": history.digest(), **identity}, earlier)


def _universe(
    job: Job, assets: Sequence[str], lacking: str, history: History | None = None
) -> Universe:
    table, currency = job.portfolio, job.data and job.data.currency
    universe = Universe(
        assets,
        lacking,
        currency=currency,
        as_of=table.as_of,
        rate=table.rate or 0,
        period=table.period,
    )
    if history is None:
        return universe
    return replace(
        universe,
        prices=history.last_prices,
        levels=history.levels,
        currencies=history.conversion.currencies,
        exchange_rates=history.conversion.rates,
        as_of=table.as_of or history.dates[-1],
        step=history.period,
    )


def _stated_model(stated: Any) -> Model:
    if isinstance(stated, Model):
        return stated
    if not isinstance(stated, Mapping):
        raise InputError("model: should be a table with 'copula' and 'margins'.")
    return Model.from_dict(stated)
