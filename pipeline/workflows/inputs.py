"""Read and check everything that a job refers to, before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from ...data.archive.inputs import write_inputs
from ...data.archive.model import model_digest
from ...data.archive.names import digest
from ...data.archive.store import Archive
from ...data.holdings.benchmark import Benchmark
from ...data.market.basis import MONEY, RELATIVE, Basis
from ...data.market.factors import with_factors
from ...data.market.history import History, read_history
from ...data.market.panel import FILE_ENDINGS
from ...data.market.quality import check_warnings, mark_reviewed, minor_findings
from ...data.market.synchronisation import Synchronisation
from ...data.market.universe import Universe
from ...data.model_files import read_model
from ...data.scenarios.rows import Roles, Rows, read_rows
from ...models.arrays import Floats
from ...models.errors import InputError, counted, name_list
from ...models.holdings import Holdings
from ...models.margins import EventLine
from ...models.model import Model
from ...models.positions import Layer
from ..fitting.updates import EarlierFit
from ..job.job import Job
from ..job.keys import DataTable
from .credit import read_credit
from .market import job_universe, with_side_series
from .portfolio import job_holdings, position_warnings, reference_book


@dataclass(frozen=True)
class Inputs:
    """The data or the stated model, the holdings, and what identifies an archive of them."""

    source: History | Rows | Model
    universe: Universe
    holdings: Holdings
    benchmark: Benchmark | None  # which has been taken off them
    identity: dict[str, Any]
    earlier: EarlierFit | None = None  # to be updated, in place of a new fit
    factors: tuple[str, ...] = ()  # the assets that stand for them
    synchronisation: Synchronisation | None = None  # which has been applied to the history
    credit: dict[str, Any] | None = None  # what completes the row of a loan
    reference: Holdings | None = None  # which is worth 1
    keeps_stresses: ClassVar[bool] = False  # whether a run leaves its archive's stress tests alone

    @property
    def assets(self) -> tuple[str, ...]:
        """All of the source's assets, held or not."""
        return self.source.assets

    @property
    def scenarios(self) -> Rows | None:
        """The rows, if they are used as they are."""
        return self.source if isinstance(self.source, Rows) and "fit" not in self.identity else None

    @property
    def log(self) -> bool:
        """Whether the source holds log returns."""
        settings = self.earlier.settings if self.earlier else self.identity.get("fit", {})
        return settings.get("returns") == "log"

    @property
    def basis(self) -> Basis:
        """What the figures will refer to."""
        unit = RELATIVE if self.holdings.relative else MONEY
        rest = unit, self.universe.currency, self.benchmark and self.benchmark.source
        if isinstance(self.source, History):
            return Basis(self.source.dates[-1], self.source.period, *rest)
        return Basis(None, None if isinstance(self.source, Model) else "row", *rest, self._insurer)

    @property
    def _insurer(self) -> bool:
        """Whether the losses are claims: fitted as such, summed from events, or never negative."""
        if isinstance(source := self.source, Model):
            held = self.holdings.held_assets & source.margins.keys()
            return all(source.margins[x].support[0] >= 0 for x in held) and bool(held)
        return "fit" in self.identity or (isinstance(source, Rows) and source.of_events)

    def job_record(self, job: Job) -> dict[str, Any]:
        """The job as its archive records it."""
        return job.record()

    def write(self, archive: Archive) -> None:
        """Describe them in the archive, so that later holdings and data are read as these were."""
        market: dict[str, Any] = {"market": self.universe.record()}
        market |= {"benchmark": self.benchmark.record()} if self.benchmark else {}
        market |= {"synchronisation": self.synchronisation.record()} if self.synchronisation else {}
        market |= {"insurer": True} if self.basis.insurer else {}
        market |= {"credit": self.credit} if self.credit else {}
        if own := self.reference:
            tables = [position.to_table() for position in own.positions]
            market["reference"] = {"source": own.source, "positions": tables}
        held = self.holdings.source
        write_inputs(archive, self.source, held, self.basis, self.summaries(), market)

    def summaries(self) -> list[str]:
        """A line for each file, on how it was read."""
        lines = [] if isinstance(self.source, Model) else [self.source.summary()]
        findings = self.source.findings if isinstance(self.source, History) else ()
        if count := sum(finding.reviewed for finding in findings):
            lines[0] += f"; {counted(count, 'finding')} of the data check marked as reviewed"
        if count := minor_findings(findings, self.holdings.held_assets, self._shares):
            lines[0] += f"; {counted(count, 'minor finding')} of the data check in the report"
        if self.holdings.summary:
            lines.append(f"{self.holdings.source}: {self.holdings.summary}")
        return lines

    @property
    def warnings(self) -> tuple[str, ...]:
        """How the files were read, and what the data check found in the assets held."""
        source, held = self.source, self.holdings.held_assets
        notes = source.notes if isinstance(source, Model) else source.warnings
        found = source.findings if isinstance(source, History) else ()
        return (
            *notes,
            *self.holdings.warnings,
            *(self.reference.warnings if self.reference else ()),
            *self._unstated_basis(),
            *position_warnings(self.holdings, self.universe),
            *check_warnings(found, held, self._shares),
        )

    def _unstated_basis(self) -> list[str]:
        """A warning for layers on catastrophe losses that do not say what they apply to."""
        source, covers = self.source, (x for x in self.holdings.positions if isinstance(x, Layer))
        margins = source.margins.items() if isinstance(source, Model) else ()
        lines = {line for line, margin in margins if isinstance(margin, EventLine)}
        lines |= set(source.assets if isinstance(source, Rows) and source.of_events else ())
        vague = (x for x in covers if not (x.per or x.contract.proportional))
        names = [x.position for x in vague if lines.issuperset(x.lines)]
        warning = (
            f"{name_list(names)}: with no `per`, a layer applies to the sum of a year's events. "
            'Add per = "year" to confirm that, or per = "event" for a cover on each.'
        )
        return [warning] * bool(names)

    @property
    def _shares(self) -> dict[str, float] | None:
        """Each asset's share of the gross exposure, where exposures can be compared."""
        if self.universe.levels or not self.holdings.outright:
            return None
        sizes = {asset: abs(net) for asset, net in self.holdings.net_exposures.items()}
        gross = sum(sizes.values()) or 1
        return {asset: size / gross for asset, size in sizes.items()}


def read_inputs(job: Job, *, whole: bool = False) -> Inputs:
    """The job's inputs, with the default exposures filled in.

    With `whole`, a history is as it was recorded: not cut to the fit's window, nor synchronised.
    """
    inputs = _own_inputs(job, whole)
    return replace(inputs, reference=reference_book(job, inputs.universe))


def _own_inputs(job: Job, whole: bool) -> Inputs:
    if job.credit is not None:
        model, loans, record = read_credit(job)
        identity = {"model_digest": model_digest(model), "seed": job.seed}
        universe = Universe(model.assets, "factor in the loans' model")
        return Inputs(model, universe, loans, None, identity, credit=record)
    if job.data is None:
        with job.blamed():
            model = _stated_model(job)
        universe = job_universe(job, model.assets, "margin in the model")
        factors = factor_columns(job, universe)
        held = job_holdings(job, universe, 1.0, apart=factors)
        if (logits := model.copula.fixed_draws()) is not None:
            rows = _scenarios_of(job, model, logits)
            return Inputs(rows, universe, *held, {"scenarios_digest": rows.digest}, factors=factors)
        identity = {"model_digest": model_digest(model), "seed": job.seed}
        return Inputs(model, universe, *held, identity, factors=factors)

    kind = job.data.kind
    if not job.data.is_history:
        source = job.located(getattr(job.data, kind))
        rows = read_rows(source, kind, job.data.roles(), job.data.reading(), job.seed)
        universe = job_universe(job, rows.assets, f"{kind} in {rows.source}")
        factors = factor_columns(job, universe)
        held = universe, *job_holdings(job, universe, 1.0, apart=factors)
        if kind == "scenarios":
            return Inputs(rows, *held, {"scenarios_digest": rows.digest}, factors=factors)
        identity = {"data_digest": rows.digest, "fit": job.fit.identity(), "seed": job.seed}
        return Inputs(rows, *held, identity, factors=factors)

    earlier = None
    if job.fit.parameters is not None:
        with job.blamed("fit", "parameters"):
            earlier = EarlierFit.read(job.archive_at(job.fit.parameters), job.fit)
    window = None if whole else job.fit.window
    log = (earlier.settings["returns"] if earlier else job.fit.returns) == "log"
    history = _history(job, earlier, window, log=log)
    portfolio = job.portfolio
    stated = portfolio.holdings, portfolio.exposures, portfolio.positions, portfolio.books
    if history.empty and all(x is None for x in (*stated, job.backtest.books)):
        raise InputError(
            f"{history.source}: there are no {kind} under {name_list(history.empty)}, and by "
            "default every column is held. Remove those columns, or give holdings without them."
        )
    known = [a for a in earlier.model.assets if a in history.assets] if earlier else history.assets
    lacking = f"{kind} in {history.source}"
    lacking += f", or no fit in {earlier.source}" if earlier else ""
    universe = job_universe(job, known, lacking, history, earlier)
    factors = factor_columns(job, universe, history.factors)
    apart = (*factors, *history.added)
    assets = [asset for asset in history.assets if asset not in apart]
    held = job_holdings(job, universe, 1 / max(len(assets), 1), assets, apart=apart)
    if any(q.horizon.bound for q in job.questions) and held[0].held_assets & set(history.levels):
        raise InputError(f"{job.place('allocate')}: yields do not compound. Remove 'compound'.")
    identity = {"fit": job.fit.identity(), "seed": job.seed}
    if earlier is not None:
        with job.blamed("fit", "parameters"):
            history = earlier.aligned(history, job.data)
        identity["parameters_digest"] = earlier.digest()
    # The data as read identifies a run: logs and moved returns may round otherwise on another CPU.
    plain = _history(job, earlier, window, log=log, logs_of_prices=False) if log else history
    identity = {"data_digest": plain.select(history.assets).digest(), **identity}
    history, moved = (history, None) if whole else _synchronise(history, job.data, earlier)
    identity |= {"synchronisation_digest": digest([*map(list, moved.zones)])} if moved else {}
    history = replace(history, findings=mark_reviewed(history.findings, job.data.reviewed or ()))
    return Inputs(history, universe, *held, identity, earlier, factors, moved)


def _scenarios_of(job: Job, model: Model, logits: Floats) -> Rows:
    """The margins' losses at each row of a table of uniforms."""
    if job.stress or any(question.horizon.periods > 1 for question in job.questions):
        raise InputError(
            f"{job.place('model', 'copula')}: a table of uniforms gives scenarios, which have no "
            "paths and take no shocks. Remove any 'horizon' and [stress]."
        )
    losses = pd.DataFrame(model.combine(model.by_margin("at_logit", logits)))
    found = read_rows(
        losses.set_axis(model.assets, axis=1), "scenarios", Roles(model.assets, "loss")
    )
    return replace(found, source="the copula's table")


def _history(
    job: Job,
    earlier: EarlierFit | None,
    window: int | None,
    *,
    log: bool,
    logs_of_prices: bool = True,
) -> History:
    """The job's prices or returns, with its other histories and those of any factors."""
    data = job.data
    assert data is not None
    reading = data.reading()
    if earlier and data.kind == "returns" and data.percent is None:
        reading = replace(reading, percent=earlier.percent)
    history = read_history(
        job.located(data.sources[0]),
        data.kind,
        reading,
        log=log and (logs_of_prices or data.kind == "returns"),
        as_of=job.fit.as_of,
        fewest=1 if earlier else 5,
        window=window,
        adjust_splits=data.adjust_splits,
        weekly=data.weekly,
        differences=data.differences,
        tenors=[name for curve in job.curves.values() for name in curve.tenors],
        only_yields=getattr(data, data.kind) is None,
        volatilities=earlier.volatilities if earlier else None,
    )
    log &= logs_of_prices
    history = with_side_series(job, history, reading, log=log)
    if (factors := _factor_history(job)) is None:
        return history
    own = replace(reading, sheet=None, percent=None, notes=[])
    return with_factors(history, factors, own, log=log, adjust_splits=data.adjust_splits)


def _synchronise(
    history: History, data: DataTable, earlier: EarlierFit | None
) -> tuple[History, Synchronisation | None]:
    """The history with any early markets moved, if the job allows it, and what moved them."""
    found = earlier.synchronisation if earlier else Synchronisation.of(history)
    if earlier and not data.synchronise:  # so that the next update knows of them too
        return replace(history, findings=(*history.findings, *earlier.unmoved)), None
    if found is None:
        return history, None
    history = replace(
        history, findings=(*history.findings, *found.findings(moved=data.synchronise))
    )
    if not data.synchronise:
        return history, None
    return found.applied(history, earlier.first_new(history) if earlier else None)


def _factor_history(job: Job) -> Any:
    """The source of the factors, unless they are columns of the data."""
    given = job.portfolio.factors
    if isinstance(given, str) and not given.casefold().endswith(FILE_ENDINGS):
        return job.located(given) if job.located(given).exists() else None
    return None if isinstance(given, list | tuple) else job.located(given)


def factor_columns(job: Job, universe: Universe, joined: Sequence[str] = ()) -> tuple[str, ...]:
    if (given := joined or job.portfolio.factors) is None:
        return ()
    with job.blamed("portfolio", "factors"):
        if not joined and _factor_history(job) is not None:
            raise InputError("a history of factors needs prices or returns. Name columns instead.")
        given = [given] if isinstance(given, str) else given
        if not given or not all(isinstance(name, str) for name in given):
            raise InputError('give the names of columns, such as ["SPX"], or a history file.')
        found = [
            universe.names.find(x, f"the factor {x!r} has no {universe.lacking}") for x in given
        ]
    return tuple(dict.fromkeys(found))


def _stated_model(job: Job) -> Model:
    if isinstance(stated := job.model, Model):
        return stated
    if not isinstance(stated, Mapping):
        raise InputError("model: should be a table with 'copula' and 'margins'.")
    return read_model(stated, job.located)
