"""New questions and holdings, put to a finished run with none of its data files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...data.archive.inputs import archived_rows
from ...data.archive.observations import read_observations
from ...data.archive.schema import BOOKS, FIT, INPUTS, MODEL, OBSERVATIONS
from ...data.archive.snapshot import Snapshot
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...data.market.basis import MONEY, RELATIVE, Basis
from ...data.market.history import History
from ...data.market.quality import Finding, check_warnings
from ...data.scenarios.rows import Rows
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...models.model import Model
from ...models.positions import position_from
from ..engine.workspace import RunOptions
from ..job.allocation_table import HISTORICAL
from ..job.job import Job, validated
from ..job.keys import PortfolioTable
from ..job.single import single_job
from ..results.result import Result
from .allocate import Checked, allocated, checked_book
from .factors import FactorChoice
from .fit import Fitted, started
from .inputs import Inputs, factor_columns
from .lending import Lender
from .opened import Opened, opened
from .portfolio import position_warnings, reference_book
from .stored_book import new_book, stored_universe
from .stress import Stresses

_SHARED = (FIT.path, OBSERVATIONS.path, MODEL.path)  # the model comes last, as the mark of a fit


@dataclass(frozen=True)
class _StoredInputs(Inputs):
    """The inputs of a finished run, with other holdings."""

    run: Opened = field(kw_only=True)
    keeps_stresses = True

    @property
    def basis(self) -> Basis:
        unit = RELATIVE if self.holdings.relative else MONEY
        return replace(Basis.recorded(self.run.inputs), unit=unit)

    @property
    def warnings(self) -> tuple[str, ...]:
        findings = [Finding(**found) for found in self.run.inputs.get("findings", ())]
        return (
            *self.holdings.warnings,
            *position_warnings(self.holdings, self.universe),
            *check_warnings(findings, self.holdings.held_assets, self._shares),
        )

    def summaries(self) -> list[str]:
        own = self.holdings
        return [f"{own.source}: {own.summary}"] * bool(own.summary)

    def job_record(self, job: Job) -> dict[str, Any]:
        old, new = self.run.archive.attributes["job"], job.record()
        if value := old["portfolio"].get("value"):  # which scales any later weights
            new["portfolio"].setdefault("value", value)
        kept = "data", "fit", "curves", "credit", "stress", "optimise"
        return new | {key: old[key] for key in kept if key in old}

    def write(self, archive: Archive) -> None:
        new = {"holdings": self.holdings.source, "unit": self.basis.unit}
        archive.write(INPUTS.path, INPUTS.dataset(self.run.inputs | new))


def is_finished_run(given: Any) -> bool:
    """Whether what stands in the place of prices is an archive, or the result of a run."""
    if not isinstance(given, str | os.PathLike):
        return hasattr(given, "snapshot") or isinstance(given, Result)
    path = Location.of(given).path
    if path is None or path.suffix == ".zarr":
        return True
    whole = path.parent.parent if path.parent.name == BOOKS else path
    return (whole / "zarr.json").is_file()


def ask(
    given: Any,
    keys: Mapping[str, Mapping[str, Any]],
    tables: Sequence[Mapping[str, Any]],
    seed: int | None,
    options: RunOptions,
) -> Result:
    """Answer these tables of [allocate]. `keys` are those of the job's other tables, by name.

    The run is only read, unless it is also `out`.
    """
    for table in ("data", "fit"):
        for key in keys[table]:
            raise InputError(
                f"an archive keeps its data and its fit, so {key!r} cannot apply. Remove it, or "
                "give the data files in place of the archive."
            )
    with opened(given, unloaded=True) as run:
        lender = Lender.of(run)
        run = replace(run, archive=_with_shared_groups(run.archive))
        job, inputs = _job_and_inputs(run, lender, keys, tables, seed, options)
        stresses = Stresses.of(job, inputs, None)
        checked = Checked(
            job, inputs, FactorChoice.of(job, inputs), checked_book(job, inputs), stresses
        )
        with started(job, inputs, options) as workspace:
            archive, fitted = workspace.archive, None
            for path in _SHARED:
                if run.archive.has(path) and not archive.has(path):
                    archive.write(path, run.archive.read(path))
            if run.model is not None:
                fitted = Fitted(
                    run.model, archive.read(FIT.path) if archive.has(FIT.path) else None
                )
                workspace.progress.reuse("the model" if fitted.diagnostics is None else "the fit")
            lending = not archive.lasting and job.seed == run.archive.attributes["job"]["seed"]
            found = allocated(checked, fitted, workspace, lender=lender if lending else None)
            return replace(found, reused=workspace.progress.reused())


def _with_shared_groups(archive: Archive) -> Archive:
    """The archive, with the groups that every question needs read once."""
    groups = {path: archive.read(path) for path in (*_SHARED, INPUTS.path) if archive.has(path)}
    if isinstance(archive, Snapshot):
        return replace(archive, groups={**archive.groups, **groups})
    return Snapshot(archive.location, archive, groups, archive.attributes, whole=archive.whole)


def _job_and_inputs(
    run: Opened,
    lender: Lender,
    keys: Mapping[str, Mapping[str, Any]],
    tables: Sequence[Mapping[str, Any]],
    seed: int | None,
    options: RunOptions,
) -> tuple[Job, Inputs]:
    recorded, held = run.archive.attributes["job"], dict(keys["portfolio"])
    source, old = _source(run, options), lender.book
    stated = next((held.pop(x) for x in ("holdings", "exposures", "positions") if x in held), None)
    if stated is None and old is None:
        raise InputError(f"{run.name}: it has no finished allocation, so give holdings too.")
    held["group_by"] = held.get("group_by") or (
        list(old.group_by) if old and stated is None else []
    )
    held["holdings"] = old.source if old and stated is None else stated
    table = validated(PortfolioTable, held)
    universe = stored_universe(run, source.assets, table, ("benchmark", "implied_volatility"))
    if old and stated is None:
        relative = run.inputs.get("unit") == RELATIVE
        holdings = replace(old, group_by=tuple(map(old.column, table.group_by)), relative=relative)
    else:
        members = [own["by"] for own in tables if own.get("by")]
        holdings = new_book(run, table, universe, members)
    kind = next((x for x in ("losses", "scenarios") if x in recorded.get("data", ())), "returns")
    data = {"prices": source} if "data" not in recorded else {kind: run.name or "the run"}
    usual = {"refits": lender.usual_refits} if kind != "scenarios" and "data" in recorded else {}
    tables = [_with_defaults(own, usual) for own in tables]
    own_seed: int = recorded["seed"] if seed is None else seed
    job = single_job(data, held, tables, {}, own_seed, keys["archive"].get("keep_samples"))
    identity = run.archive.attributes["identity"]
    inputs = _StoredInputs(source, universe, holdings, None, identity, run=run)
    _check_answerable(job, inputs)
    reference = reference_book(job, universe)
    if reference is None and (kept := run.inputs.get("reference")):
        reference = Holdings(tuple(map(position_from, kept["positions"])), source=kept["source"])
    return job, replace(inputs, factors=factor_columns(job, universe), reference=reference)


def _with_defaults(table: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    return {**(usual if table.get("method") not in HISTORICAL else {}), **table}


def _source(run: Opened, options: RunOptions) -> History | Rows | Model:
    """The scenarios, or the data that was fitted if the run kept it, or else the model."""
    archive, identity = run.archive, run.archive.attributes["identity"]
    if "scenarios_digest" in identity:
        rows = replace(archived_rows(archive), digest=identity["scenarios_digest"])
        copied = options.out not in (None, archive.location) and "path" not in run.inputs
        return replace(rows, values=rows.whole()) if copied else rows
    if not archive.has(MODEL.path):
        raise InputError(f"{run.name}: its fit did not finish. Run its job with this --out.")
    assert run.model is not None
    return read_observations(archive) if archive.has(OBSERVATIONS.path) else run.model


def _check_answerable(job: Job, inputs: _StoredInputs) -> None:
    """Refuse a question that needs what the run did not keep, or that its data rules out."""
    lacking = isinstance(inputs.source, Model) and "fit" in inputs.identity
    for question in job.questions:
        if lacking and (question.refits or question.method in HISTORICAL):
            what = "refits need" if question.refits else f"method {question.method!r} needs"
            raise InputError(
                f"{inputs.run.name or 'the run'} lacks the data that was fitted, which {what}. It "
                "keeps that only if its job had refits. Run the job again with them."
            )
        levels = inputs.holdings.held_assets & set(inputs.universe.levels)
        if question.horizon.bound and (levels or inputs.log):
            what = "changes of a level" if levels else "the archive's log returns"
            raise InputError(f"{what} do not compound. Remove 'compound'.")
