"""An archive's allocations under other holdings, from its model or scenarios as they are."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cluster.blas import single_threaded_blas
from ...cluster.executors import connect
from ...data.archive.earlier import chosen_run
from ...data.archive.inputs import archived_rows, read_inputs_record
from ...data.archive.model import stored_model
from ...data.archive.schema import FIT
from ...data.archive.store import Archive
from ...data.benchmark import Benchmark
from ...data.files.limits import check_shape
from ...data.location import Location
from ...data.quality import Finding, check_warnings
from ...data.rows import Rows
from ...data.universe import Universe
from ...models.errors import InputError, blamed_on
from ...models.holdings import NO_LABEL, Holdings
from ..engine.source import Source
from ..engine.workspace import RunOptions, in_memory
from ..job.job import validated
from ..job.keys import PortfolioTable
from ..results.change import WhatIf
from .comparison import Comparison, with_estimation_errors
from .fit import fit_warnings
from .load import load_result, of_one_book
from .portfolio import position_warnings, read_holdings


def whatif_job(
    archive: str | os.PathLike[str],
    holdings: Any,
    keys: Mapping[str, Any],
    options: RunOptions,
    run: int | None = None,
) -> WhatIf:
    """`keys` are those of [portfolio], for reading the new holdings. The archive is only read."""
    location = Location.of(archive)
    table = validated(PortfolioTable, {**keys, "holdings": holdings})
    source = Path(holdings).expanduser() if isinstance(holdings, str | os.PathLike) else holdings
    with single_threaded_blas(), location.errors_named():
        return _compared(location, source, table, options, run)


def _compared(
    location: Location, holdings: Any, table: PortfolioTable, options: RunOptions, run: int | None
) -> WhatIf:
    archive, shown = chosen_run(Archive.open(location), run)
    loaded, inputs = load_result(archive).allocations, read_inputs_record(archive)
    model, job = stored_model(archive), archive.attributes["job"]
    old = next(iter(loaded.values()))._holdings
    kept, mixed = of_one_book(loaded, old)
    stored = list(kept.values())
    sources = {False: Source.of(model)} if model else {}
    if any(allocation.error_kind == "sampling" for allocation in stored):
        sources[True] = Source.of(_rows_in_memory(archive))
    assets = next(iter(sources.values())).assets
    if table.benchmark is not None:
        raise InputError(
            "a what-if keeps the archive's benchmark. To change that, run the job again."
        )
    market = inputs.get(
        "market", {"as_of": inputs.get("last"), "step": inputs.get("period") or "row"}
    )
    market |= table.model_dump(include={"rate", "period", "as_of"}, exclude_none=True)
    universe = Universe(assets, f"data in {location}", inputs.get("last_prices", {}), **market)
    value, benchmark = job["portfolio"].get("value"), inputs.get("benchmark")
    table = table.model_copy(update={"benchmark": benchmark})
    new = read_holdings(table, holdings, universe, "holdings", value, old.group_by)
    new = Benchmark(**benchmark).active(new, table.value or value) if benchmark else new
    options.progress.say("read", f"{new.source}: {new.summary or 'as listed'}")
    pairs = []
    with connect("threads", options.workers) as executor:
        for allocation in stored:
            source = sources[allocation.error_kind == "sampling"]
            comparison = Comparison(
                allocation._question,
                allocation.basis,
                source,
                job["seed"],
                executor,
                options.progress,
            )
            with blamed_on(allocation.name):
                pairs.append(comparison.pair(*_aligned(allocation._holdings, new, assets)))
        refitted = [pair for pair, own in zip(pairs, stored, strict=True) if own.refits]
        with in_memory(executor, options.progress) as workspace:
            done = with_estimation_errors(refitted, archive, workspace) if refitted else {}
    changes = {pair.name: (done.get(pair.name) or pair).change() for pair in pairs}
    findings = [Finding(**found) for found in inputs.get("findings", ())]
    warnings = [*mixed, *new.warnings, *_size_warning(old, new)]
    warnings += dict.fromkeys(x for own in (old, new) for x in position_warnings(own, universe))
    warnings += check_warnings(findings, old.held_assets | new.held_assets)
    if model is not None and archive.has(FIT.path):
        warnings += fit_warnings(model, archive.read(FIT.path), new)
    return WhatIf(allocations=changes, warnings=tuple(warnings), shown=shown)


def _rows_in_memory(archive: Archive) -> Rows:
    rows = archived_rows(archive)
    if rows.pieces:
        check_shape(rows.source, rows.pieces[-1].start, len(rows.assets))
    return replace(rows, values=rows.whole())


def _aligned(old: Holdings, new: Holdings, assets: Sequence[str]) -> tuple[Holdings, Holdings]:
    """Both, over the positions of either, with labels from the new or else from the old."""
    listed = {p.position: p.asset for p in old.positions}
    for position in new.positions:
        if listed.setdefault(position.position, position.asset) != position.asset:
            raise InputError(
                f"the position {position.position!r} was in {listed[position.position]!r}, and is "
                f"now in {position.asset!r}. Give it a new name."
            )
    if old.plain and new.plain:
        listed = {asset: asset for asset in assets if asset in listed}
    known = {name: dict(zip(old.names, own, strict=True)) for name, own in old.labels.items()}
    spelt = {name.casefold(): name for name in known}
    for name, own in new.labels.items():
        known.setdefault(spelt.get(name.casefold(), name), {}).update(
            zip(new.names, own, strict=True)
        )
    labels = {name: tuple(own.get(x, NO_LABEL) for x in listed) for name, own in known.items()}
    groups = tuple(spelt.get(name.casefold(), name) for name in new.group_by) or old.group_by

    either = {p.position: p for p in (*old.positions, *new.positions)}

    def over_all(holdings: Holdings) -> Holdings:
        own = dict(zip(holdings.names, holdings.positions, strict=True))
        positions = tuple(own.get(x) or either[x].sized(0.0) for x in listed)
        return Holdings(positions, labels, groups, benchmark=holdings.benchmark)

    return over_all(old), over_all(new)


def _size_warning(old: Holdings, new: Holdings) -> list[str]:
    before, after = np.abs(old.exposures).sum(), np.abs(new.exposures).sum()
    if old.benchmark:  # active exposures may well be near 0
        return []
    warning = (
        f"The gross exposure goes from {before:,.6g} to {after:,.6g}. The new holdings must be the "
        "whole portfolio after the trade, in the same unit."
    )
    return [warning] * (not before / 5 <= after <= 5 * before)
