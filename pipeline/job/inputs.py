"""Read and check everything that a job refers to, before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...data.archive.model import model_digest
from ...data.history import History, read_history
from ...data.holdings import Holdings, Universe, holdings_of
from ...data.positions import read_positions
from ...data.quality import check_warnings
from ...data.rows import Rows, read_rows
from ...models.errors import InputError, name_list
from ...models.model import Model
from ..fitting.updates import EarlierFit
from .keys import PortfolioTable
from .submission import Submission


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
    def warnings(self) -> tuple[str, ...]:
        """How the files were read, and what the data check found in the assets held."""
        source, held = self.source, {asset for asset, x in self.holdings.exposures.items() if x}
        notes = () if isinstance(source, Model) else source.warnings
        doubts = check_warnings(source.findings, held) if isinstance(source, History) else ()
        return (*notes, *self.holdings.warnings, *doubts)


def read_inputs(submission: Submission, *, whole: bool = False) -> Inputs:
    """The job's inputs, with the default exposures filled in. `whole` ignores the fit's window."""
    job = submission.job
    if job.data is None:
        with submission.blamed():
            model = _stated_model(job.model)
        holdings = _holdings(submission, Universe(model.assets, "margin in the model"), 1.0)
        return Inputs(model, holdings, {"model_digest": model_digest(model), "seed": job.seed})

    kind = job.data.kind
    source = submission.located(getattr(job.data, kind))
    if not job.data.is_history:
        rows = read_rows(source, kind, job.data.columns, job.data.reading())
        holdings = _holdings(submission, Universe(rows.assets, f"{kind} in {rows.source}"), 1.0)
        if kind == "scenarios":
            return Inputs(rows, holdings, {"scenarios_digest": rows.digest})
        return Inputs(
            rows,
            holdings,
            {"data_digest": rows.digest, "fit": job.fit.model_dump(), "seed": job.seed},
        )

    earlier = None
    if job.fit.parameters is not None:
        with submission.blamed("fit", "parameters"):
            earlier = EarlierFit.read(submission.archive_at(job.fit.parameters), job.fit)
    history = read_history(
        source,
        kind,
        job.data.reading(),
        log=(earlier.settings["returns"] if earlier else job.fit.returns) == "log",
        as_of=job.fit.as_of,
        fewest=1 if earlier else 5,
        window=None if whole else job.fit.window,
        adjust_splits=job.data.adjust_splits,
    )
    if history.empty and job.portfolio.holdings is None and job.portfolio.exposures is None:
        raise InputError(
            f"{history.source}: there are no {kind} under {name_list(history.empty)}, and by "
            "default every column is held. Remove those columns, or give holdings without them."
        )
    known = [asset for asset in history.assets if not earlier or asset in earlier.model.margins]
    lacking = f"{kind} in {history.source}" + (
        f", or no fit in {earlier.source}" if earlier else ""
    )
    universe = Universe(known, lacking, history.last_prices)
    holdings = _holdings(submission, universe, 1 / len(history.assets), history.assets)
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
) -> Holdings:
    """Those in `source`, read as the table says.

    `name` stands for a source that is no file. `usual_value` scales weights if the table does not.
    """
    positions = read_positions(
        source, table.reading(), column=table.column, unit=table.unit, name=name
    )
    value = table.value or (usual_value if positions.unit in ("weight", "percent") else None)
    return holdings_of(
        positions, universe, table.group_by, value=value, drop_unmatched=table.drop_unmatched
    )


def _stated_model(stated: Any) -> Model:
    if isinstance(stated, Model):
        return stated
    if not isinstance(stated, Mapping):
        raise InputError("model: should be a table with 'copula' and 'margins'.")
    return Model.from_dict(stated)


def _holdings(
    submission: Submission, universe: Universe, default: float, assets: Sequence[str] = ()
) -> Holdings:
    """By default all the `assets` are held, which default to the universe's."""
    table = submission.job.portfolio
    if table.holdings is not None:
        return read_holdings(table, submission.located(table.holdings), universe, "holdings")
    place = submission.place("portfolio", "exposures")
    if table.exposures is None and len(assets) > len(universe.assets):
        return read_holdings(
            table, dict.fromkeys(assets, default), universe, "the default holdings"
        )
    if table.exposures is None:
        return Holdings("the default", dict.fromkeys(universe.assets, default * (table.value or 1)))
    if not table.exposures:
        raise InputError(f"{place}: there are none. Add an exposure for each asset held.")
    return read_holdings(table, table.exposures, universe, place)
