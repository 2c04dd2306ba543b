"""An archive's allocations under other holdings, from its model or scenarios as they are.

Both portfolios are run on the same assets and random streams, so their errors mostly cancel. An
asset that one does not hold rides along with a vanishing exposure, which gives its marginal risk.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cluster.blas import single_threaded_blas
from ..data.archive.inputs import archived_rows, read_inputs_record
from ..data.archive.location import Location
from ..data.archive.model import stored_model
from ..data.archive.store import Archive
from ..data.files.limits import check_shape
from ..data.holdings import NO_LABEL, Holdings, Universe
from ..data.quality import Finding, check_warnings
from ..models.arrays import Floats
from ..models.errors import blamed_on
from ..models.model import Model
from ..models.portfolio import RIDING, Portfolio
from ..tasks.estimate import Estimate
from ..tasks.scenarios.paired import difference_deviations
from ..tasks.streams import stream
from .driver import Setting, run_job
from .fitting.modelling import fit_doubts
from .job.allocation_table import HISTORICAL, AllocationTable
from .job.inputs import read_holdings
from .job.keys import PortfolioTable
from .job.submission import read_job, validated
from .results.allocation import Allocation
from .results.book import Book
from .results.change import Change, WhatIf
from .results.records import Record, load_records
from .scenarios.solver import query_for


def compare(
    archive: str | os.PathLike[str], holdings: Any, keys: Mapping[str, Any], setting: Setting
) -> WhatIf:
    """`keys` are those of [portfolio], for reading the new holdings. The archive is only read."""
    location = Location.of(archive)
    table = validated(PortfolioTable, {**keys, "holdings": holdings})
    source = Path(holdings).expanduser() if isinstance(holdings, str | os.PathLike) else holdings
    with single_threaded_blas(), location.errors_named():
        return _compared(location, source, table, setting)


def _compared(location: Location, holdings: Any, table: PortfolioTable, setting: Setting) -> WhatIf:
    archive = Archive.open(location)
    records = load_records(archive)
    inputs = read_inputs_record(archive)
    model = stored_model(archive)
    sampled = any(record.solved.error_kind == "sampling" for record in records)
    rows = _frame_of(archive) if sampled else None
    assets = model.assets if model else tuple(rows if rows is not None else ())
    universe = Universe(assets, f"data in {location}", inputs.get("last_prices", {}))
    old_value = archive.attributes["job"]["portfolio"].get("value")
    new = read_holdings(table, holdings, universe, "holdings", usual_value=old_value)
    seed, changes = archive.attributes["job"]["seed"], {}
    for record in records:
        source = rows if record.solved.error_kind == "sampling" else model
        assert source is not None
        with blamed_on(record.name):
            changes[record.name] = _Trial(record, source, assets, seed, setting).change(new)
    held = {asset: x for change in changes.values() for asset, x in _gross(change).items()}
    findings = [Finding(**found) for found in inputs.get("findings", ())]
    warnings = [
        *new.warnings,
        *_size_warning(records[0].book, new),
        *check_warnings(findings, held),
    ]
    if model is not None and archive.has("fit"):
        warnings += fit_doubts(archive.read("fit"), Portfolio.of(model, new.exposures))
    return WhatIf(allocations=changes, warnings=tuple(warnings))


@dataclass(frozen=True)
class _Trial:
    """One allocation's question, put to any holdings."""

    record: Record
    source: Model | pd.DataFrame
    assets: Sequence[str]
    seed: int
    setting: Setting

    @property
    def table(self) -> AllocationTable:
        return self.record.table

    @property
    def is_euler(self) -> bool:
        return self.table.additive and self.table.event is None and not self.table.is_shortfall

    def change(self, new: Holdings) -> Change:
        old = self.record.book
        given = dict(zip(old.assets, old.exposures.tolist(), strict=True)), dict(new.exposures)
        listed = tuple(asset for asset in self.assets if any(asset in own for own in given))
        books = [_book(listed, own, old, new) for own in given]
        runs = self._paired([self._as_run(own, listed) for own in given])
        before, after = (self._listing(run, book) for run, book in zip(runs, books, strict=True))
        estimate, doubts = self._difference(before, after)
        own = [f"{w}: {t}" for w, a in (("Before", before), ("After", after)) for t in a.warnings]
        difference = replace(
            after._beside(f"change in {after.title}", estimate, after._asked, {}),
            warnings=(*own, *doubts),
            _book=replace(books[1], exposures=books[1].exposures - books[0].exposures),
        )
        marginal = _marginal(*runs) if self.is_euler else None
        return Change(before=before, after=after, difference=difference, marginal=marginal)

    def _as_run(self, exposures: dict[str, float], listed: Sequence[str]) -> dict[str, float]:
        if self.table.is_shortfall:  # it has no marginal risks to read
            return exposures
        filled = {asset: exposures.get(asset, 0.0) for asset in listed}
        riders, size = list(self.assets), max(map(abs, exposures.values()))
        if isinstance(self.source, Model):
            # A tail with no variance could rule out the method, or the measure itself.
            margins = self.source.margins
            riders = [asset for asset in riders if min(margins[asset].tail_indices) > 2]
            size *= Portfolio.of(self.source, exposures).at_risk is not None
        riding = {asset: RIDING * size for asset in riders if size and not filled.get(asset)}
        return filled | riding if self.is_euler else filled

    def _paired(self, books: Sequence[dict[str, float]]) -> list[Allocation]:
        """Each to its tolerance, and then the shorter run as far as the longer."""
        runs = [self._run(exposures, {}) for exposures in books]
        most = max(run.draws for run in runs)
        if self.table.is_shortfall or not all(run.draws for run in runs):
            return runs
        return [
            run if run.draws == most else self._run(exposures, {"draws": most})
            for run, exposures in zip(runs, books, strict=True)
        ]

    def _run(self, exposures: Mapping[str, float], changes: Mapping[str, Any]) -> Allocation:
        modelled = isinstance(self.source, Model)
        table = self.table.record() | {"group_standalone": False, **changes}
        if self.is_euler and (modelled or self.table.method != "kernel"):
            table |= {"method": "auto", "options": {}}
        elif self.table.method == HISTORICAL:  # its rows are the scenarios now
            table["method"] = "auto"
        job = {
            "seed": self.seed,
            "portfolio": {"exposures": dict(exposures)},
            "archive": {"keep_samples": 0},
            "allocate": {self.record.name: table},
        }
        job |= (
            {"model": self.source}
            if modelled
            else {"data": {"scenarios": self.source, "columns": list(self.assets)}}
        )
        return run_job(read_job(job), self.setting)[self.record.name]

    def _listing(self, run: Allocation, book: Book) -> Allocation:
        """The run's answer over the book's assets, with nothing for those that only rode along."""
        places = {asset: k for k, asset in enumerate(run.assets)}
        held = zip(book.assets, book.exposures, strict=True)
        columns = [places.get(a, -1) if x or not self.is_euler else -1 for a, x in held]
        standalone = run.standalone
        return replace(
            run._beside(run.title, run._estimate.picked(columns), run._asked, run.diagnostics),
            standalone=None if standalone is None else np.r_[standalone, 0][columns],
            _book=book,
        )

    def _difference(self, before: Allocation, after: Allocation) -> tuple[Estimate, list[str]]:
        old, new = before._estimate, after._estimate
        if self.table.is_shortfall:
            return new.less_unpaired(old), [_UNPAIRED] * bool(before.draws)
        if isinstance(self.source, pd.DataFrame):
            known = np.isfinite(old.deviations).all() and np.isfinite(new.deviations).all()
            deviations = self._resampled(before, after) * (1 if known else np.nan)
            return replace(new.less_unpaired(old), deviations=deviations), []
        if len(old.deviations) == len(new.deviations) or not (before.draws and after.draws):
            return new.less(old), []
        return new.less_unpaired(old), [_UNPAIRED]

    def _resampled(self, before: Allocation, after: Allocation) -> Floats:
        assert isinstance(self.source, pd.DataFrame)
        rows = self.source[list(before.assets)].to_numpy()
        method = "kernel" if before.method == "kernel" else "auto"
        query = query_for(self.table.model_copy(update={"method": method}), before.assets)
        losses = [rows * before.exposure, rows * after.exposure]
        return difference_deviations(query, losses, stream(self.seed, self.record.name, "whatif"))


_UNPAIRED = (
    "The two runs' draws cannot be paired, so the difference's standard errors are upper bounds."
)


def _frame_of(archive: Archive) -> pd.DataFrame:
    rows = archived_rows(archive)
    if rows.pieces:
        check_shape(rows.source, rows.pieces[-1].start, len(rows.assets))
    return pd.DataFrame(rows.whole(), columns=pd.Index(rows.assets), copy=False)


def _book(
    assets: tuple[str, ...], exposures: Mapping[str, float], old: Book, new: Holdings
) -> Book:
    """An asset has its labels from the new holdings, or else from the old."""
    known = {name: dict(zip(old.assets, own, strict=True)) for name, own in old.labels.items()}
    spelt = {name.casefold(): name for name in known}
    for name, own in new.labels.items():
        known.setdefault(spelt.get(name.casefold(), name), {}).update(own)
    labels = {name: tuple(own.get(a, NO_LABEL) for a in assets) for name, own in known.items()}
    groups = [spelt.get(name.casefold(), name) for name in new.group_by] or old.group_by
    return Book(assets, np.array([exposures.get(a, 0.0) for a in assets]), labels, tuple(groups))


def _marginal(before: Allocation, after: Allocation) -> pd.DataFrame:
    """By Euler's theorem, a contribution is the exposure times the risk's derivative in it."""
    columns = {}
    for name, run in (("before", before), ("after", after)):
        exposure = pd.Series(run.exposure, pd.Index(run.assets, name="asset")).replace(0, np.nan)
        columns |= {name: run.contribution / exposure, f"{name}_se": run.se / exposure.abs()}
    return pd.DataFrame(columns)


def _gross(change: Change) -> dict[str, float]:
    sizes = np.abs(change.before.exposure) + np.abs(change.after.exposure)
    return {asset: x for asset, x in zip(change.before.assets, sizes, strict=True) if x}


def _size_warning(old: Book, new: Holdings) -> list[str]:
    before, after = np.abs(old.exposures).sum(), sum(map(abs, new.exposures.values()))
    warning = (
        f"The gross exposure goes from {before:,.6g} to {after:,.6g}. The new holdings must be the "
        "whole portfolio after the trade, in the same unit."
    )
    return [warning] * (not before / 5 <= after <= 5 * before)
