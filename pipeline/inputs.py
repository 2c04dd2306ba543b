"""Read and check everything that a job refers to, before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..data.archive.model import model_digest
from ..data.history import History, read_history
from ..data.holdings import Holdings, read_holdings
from ..data.rows import Rows, read_rows
from ..models.errors import InputError, name_list
from ..models.model import Model
from .job_files import Submission


@dataclass(frozen=True)
class Inputs:
    """The data or the stated model, the holdings, and what identifies an archive of them."""

    source: History | Rows | Model
    holdings: Holdings
    identity: dict[str, Any]

    @property
    def assets(self) -> tuple[str, ...]:
        """All of the source's assets, held or not."""
        return self.source.assets

    @property
    def scenarios(self) -> Rows | None:
        """The rows, if they are used as they are."""
        return self.source if isinstance(self.source, Rows) and "fit" not in self.identity else None


def read_inputs(submission: Submission) -> Inputs:
    """The job's inputs, with the default exposures filled in."""
    job = submission.job
    if job.data is None:
        with submission.blamed():
            model = _stated_model(job.model)
        holdings = _holdings(submission, model.assets, 1.0)
        holdings.check_against(model.assets, "margin in the model")
        return Inputs(model, holdings, {"model_digest": model_digest(model), "seed": job.seed})

    kind = job.data.kind
    source = submission.located(getattr(job.data, kind))
    if not job.data.is_history:
        rows = read_rows(source, kind, job.data.columns)
        holdings = _holdings(submission, rows.assets, 1.0)
        holdings.check_against(rows.assets, f"{kind} in {rows.source}")
        if kind == "scenarios":
            return Inputs(rows, holdings, {"scenarios_digest": rows.digest})
        return Inputs(
            rows,
            holdings,
            {"data_digest": rows.digest, "fit": job.fit.model_dump(), "seed": job.seed},
        )

    history = read_history(source, kind, log=job.fit.returns == "log", window=job.fit.window)
    if history.empty and job.portfolio.holdings is None and job.portfolio.exposures is None:
        raise InputError(
            f"{history.source}: there are no {kind} under {name_list(history.empty)}, and by "
            "default every column is held. Remove those columns, or give holdings without them."
        )
    holdings = _holdings(submission, history.assets, 1 / len(history.assets))
    holdings.check_against(history.assets, f"{kind} in {history.source}")
    identity = {"data_digest": history.digest(), "fit": job.fit.model_dump(), "seed": job.seed}
    return Inputs(history, holdings, identity)


def _stated_model(stated: Any) -> Model:
    if isinstance(stated, Model):
        return stated
    if not isinstance(stated, Mapping):
        raise InputError("model: should be a table with 'copula' and 'margins'.")
    return Model.from_dict(stated)


def _holdings(submission: Submission, assets: Sequence[str], default: float) -> Holdings:
    table = submission.job.portfolio
    if table.holdings is not None:
        return read_holdings(submission.located(table.holdings), table.group_by)
    place = submission.place("portfolio", "exposures")
    exposures = dict.fromkeys(assets, default) if table.exposures is None else table.exposures
    if not exposures:
        raise InputError(f"{place}: there are none. Add an exposure for each asset held.")
    return Holdings(place, exposures, {}, dict.fromkeys(exposures, place))
