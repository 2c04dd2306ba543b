"""Read and check everything that a job refers to, before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...data.archive.model import model_digest
from ...data.basis import MONEY, RELATIVE, Basis
from ...data.history import History, read_history
from ...data.holding_rows import read_holding_rows
from ...data.holdings import Universe, holdings_of, listed_holdings
from ...data.quality import check_warnings
from ...data.rows import Rows, read_rows
from ...models.errors import InputError, name_list
from ...models.model import Model
from ...models.positions import Holdings
from ..fitting.updates import EarlierFit
from ..job.job import Job
from ..job.keys import PortfolioTable


@dataclass(frozen=True)
class Inputs:
    """The data or the stated model, the holdings, and what identifies an archive of them."""

    source: History | Rows | Model
    holdings: Holdings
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
        if isinstance(self.source, History):
            return Basis(self.source.dates[-1], self.source.period, unit)
        return Basis(None, None if isinstance(self.source, Model) else "row", unit)

    def summaries(self) -> list[str]:
        """A line for each file, on how it was read."""
        lines = [] if isinstance(self.source, Model) else [self.source.summary()]
        return lines + [f"{self.holdings.source}: {self.holdings.summary}"] * bool(
            self.holdings.summary
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """How the files were read, and what the data check found in the assets held."""
        source, held = (
            self.source,
            {
                asset
                for asset, x in zip(self.holdings.assets, self.holdings.exposures, strict=True)
                if x
            },
        )
        notes = () if isinstance(source, Model) else source.warnings
        findings = check_warnings(source.findings, held) if isinstance(source, History) else ()
        return (*notes, *self.holdings.warnings, *findings)


def read_inputs(job: Job, *, whole: bool = False) -> Inputs:
    """The job's inputs, with the default exposures filled in. `whole` ignores the fit's window."""
    if job.data is None:
        with job.blamed():
            model = _stated_model(job.model)
        holdings = _holdings(job, Universe(model.assets, "margin in the model"), 1.0)
        return Inputs(model, holdings, {"model_digest": model_digest(model), "seed": job.seed})

    kind = job.data.kind
    source = job.located(getattr(job.data, kind))
    if not job.data.is_history:
        rows = read_rows(source, kind, job.data.columns, job.data.reading(), job.data.sign)
        holdings = _holdings(job, Universe(rows.assets, f"{kind} in {rows.source}"), 1.0)
        if kind == "scenarios":
            return Inputs(rows, holdings, {"scenarios_digest": rows.digest})
        return Inputs(
            rows,
            holdings,
            {"data_digest": rows.digest, "fit": job.fit.model_dump(), "seed": job.seed},
        )

    earlier = None
    if job.fit.parameters is not None:
        with job.blamed("fit", "parameters"):
            earlier = EarlierFit.read(job.archive_at(job.fit.parameters), job.fit)
    history = read_history(
        source,
        kind,
        job.data.reading(),
        log=(earlier.settings["returns"] if earlier else job.fit.returns) == "log",
        as_of=job.fit.as_of,
        fewest=1 if earlier else 5,
        window=None if whole else job.fit.window,
        adjust_splits=job.data.adjust_splits,
        weekly=job.data.weekly,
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
    universe = Universe(known, lacking, history.last_prices)
    holdings = _holdings(job, universe, 1 / len(history.assets), history.assets)
    identity = {"fit": job.fit.identity(), "seed": job.seed}
    if earlier is not None:
        history, identity["parameters_digest"] = earlier.aligned(history), earlier.digest()
    return Inputs(history, holdings, {"data_digest": history.digest(), **identity}, earlier)


def read_holdings(
    table: PortfolioTable,
    source: Any,
    universe: Universe,
    name: str,
    usual_value: float | None = None,
    split_by: Sequence[str] = (),
) -> Holdings:
    """Those in `source`, read as the table says.

    `name` stands for a source that is no file. `usual_value` scales weights if the table does not.
    """
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        return listed_holdings(source, name, universe, table.group_by)
    positions = read_holding_rows(
        source, table.reading(), column=table.column, unit=table.unit, name=name
    )
    value = table.value or (usual_value if positions.unit in ("weight", "percent") else None)
    return holdings_of(
        positions,
        universe,
        table.group_by,
        value=value,
        drop_unmatched=table.drop_unmatched,
        split_by=split_by,
    )


def _stated_model(stated: Any) -> Model:
    if isinstance(stated, Model):
        return stated
    if not isinstance(stated, Mapping):
        raise InputError("model: should be a table with 'copula' and 'margins'.")
    return Model.from_dict(stated)


def _holdings(job: Job, universe: Universe, default: float, assets: Sequence[str] = ()) -> Holdings:
    """By default all the `assets` are held, which default to the universe's."""
    table = job.portfolio
    if table.holdings is not None:
        return read_holdings(table, job.located(table.holdings), universe, "holdings")
    key = "exposures" if table.positions is None else "positions"
    place, stated = job.place("portfolio", key), getattr(table, key)
    if stated is None and len(assets) > len(universe.assets):
        return read_holdings(
            table, dict.fromkeys(assets, default), universe, "the default holdings"
        )
    if stated is None:
        equal = dict.fromkeys(universe.assets, default * (table.value or 1))
        relative = bool(assets) and table.value is None
        return replace(Holdings.of(equal, "the default"), relative=relative)
    if not stated:
        raise InputError(f"{place}: there are none. Add an exposure for each asset held.")
    return read_holdings(table, stated, universe, place)
