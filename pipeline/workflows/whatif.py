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

from ...cluster.blas import single_threaded_blas
from ...cluster.executors import Executor, connect
from ...data.archive.earlier import chosen_run
from ...data.archive.inputs import archived_rows, read_inputs_record
from ...data.archive.model import stored_model
from ...data.archive.schema import FIT
from ...data.archive.store import Archive
from ...data.basis import Basis
from ...data.benchmark import Benchmark
from ...data.files.limits import check_shape
from ...data.location import Location
from ...data.quality import Finding, check_warnings
from ...data.rows import Rows
from ...data.universe import Universe
from ...models.errors import InputError, blamed_on
from ...models.holdings import NO_LABEL, Holdings
from ...models.portfolio import RIDING
from ...models.positions import Linear
from ...tasks.estimate import Estimate
from ...tasks.methods.empirical.paired import difference_deviations
from ...tasks.precision import Precision
from ...tasks.question import Question
from ...tasks.streams import stream
from ..engine.problem import Problem
from ..engine.progress import Progress
from ..engine.solve import solve
from ..engine.source import Source
from ..engine.workspace import RunOptions, in_memory
from ..job.allocation_table import HISTORICAL
from ..job.job import validated
from ..job.keys import PortfolioTable
from ..results.allocation import Allocation
from ..results.change import Change, WhatIf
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
    changes = {}
    with connect("threads", options.workers) as executor:
        for allocation in stored:
            source = sources[allocation.error_kind == "sampling"]
            comparison = _Comparison(
                allocation._question,
                allocation.basis,
                source,
                job["seed"],
                executor,
                options.progress,
            )
            with blamed_on(allocation.name):
                changes[allocation.name] = comparison.change(
                    *_aligned(allocation._holdings, new, assets)
                )
    findings = [Finding(**found) for found in inputs.get("findings", ())]
    warnings = [*mixed, *new.warnings, *_size_warning(old, new)]
    warnings += dict.fromkeys(x for own in (old, new) for x in position_warnings(own, universe))
    warnings += check_warnings(findings, old.held_assets | new.held_assets)
    if model is not None and archive.has(FIT.path):
        warnings += fit_warnings(model, archive.read(FIT.path), new)
    return WhatIf(allocations=changes, warnings=tuple(warnings), shown=shown)


@dataclass(frozen=True)
class _Comparison:
    """One allocation's question, put to any holdings."""

    question: Question
    basis: Basis
    source: Source
    seed: int
    executor: Executor
    progress: Progress

    def change(self, old: Holdings, new: Holdings) -> Change:
        """The two list the same positions."""
        (first, first_places), (second, second_places) = map(
            self._with_riders, (old, new), (new, old)
        )
        runs = self._paired([first, second])
        before, after = map(self._listing, runs, (old, new), (first_places, second_places))
        estimate, warnings = self._difference(before, after)
        own = [f"{w}: {t}" for w, a in (("Before", before), ("After", after)) for t in a.warnings]
        trades = map(Linear, new.names, new.assets, (new.exposures - old.exposures).tolist())
        difference = replace(
            after._beside(f"change in {after.title}", estimate, after._question, {}),
            warnings=(*own, *warnings),
            _holdings=replace(new, positions=tuple(trades), benchmark={}),
        )
        marginal = _marginal(*runs) if self.question.is_euler else None
        return Change(before=before, after=after, difference=difference, marginal=marginal)

    def _with_riders(self, listed: Holdings, other: Holdings) -> tuple[Holdings, list[int]]:
        """The positions to run, and the place among them of each listed one, or -1."""
        model, euler = self.source.model, self.question.is_euler
        size = np.abs(listed.risky.exposures).max(initial=0)
        held = {p.asset for p in listed.risky.positions if p.size and p.linear}
        riders = [asset for asset in self.source.assets if euler and size and asset not in held]
        if model is not None:
            # A tail with no variance could rule out the method, or the measure itself.
            at_risk = bool(riders) and Problem(self.question, listed.risky, model).part is not None
            riders = [a for a in riders if at_risk and min(model.margins[a].tail_indices) > 2]
        riding = {a: Linear(f"{a} (marginal)", a, float(RIDING * size)) for a in riders}
        run = [(k, listed.positions[k]) for k in listed.risky_rows]
        run = [(k, p) for k, p in run if p.asset not in riding or not p.linear]
        if euler and size and model is not None:  # so that both runs revalue the same contracts
            run = [
                (k, p) if p.size or p.linear else (-1, p.sized(RIDING * other.positions[k].size))
                for k, p in run
            ]
        order = {asset: place for place, asset in enumerate(self.source.assets)}
        run = sorted([*run, *((-1, p) for p in riding.values())], key=lambda x: order[x[1].asset])
        places = {k: place for place, (k, p) in enumerate(run) if p.size or not euler}
        return Holdings(tuple(p for _, p in run)), [
            places.get(k, -1) for k in range(len(listed.names))
        ]

    def _paired(self, books: Sequence[Holdings]) -> list[Allocation]:
        """Each to its tolerance, and then the shorter run as far as the longer."""
        precision = self.question.precision
        runs = [self._run(holdings, precision) for holdings in books]
        most = max(run.draws for run in runs)
        if self.question.shortfall or not all(run.draws for run in runs):
            return runs
        return [
            run if run.draws == most else self._run(holdings, replace(precision, draws=most))
            for run, holdings in zip(runs, books, strict=True)
        ]

    def _run(self, holdings: Holdings, precision: Precision) -> Allocation:
        question = replace(self.question, precision=precision, group_standalone=False)
        smoothed = self.source.model is None and question.method == "kernel"
        if (question.is_euler and not smoothed) or question.method == HISTORICAL:
            question = replace(question, method="auto", options={})
        with in_memory(self.executor, self.progress) as workspace:
            return solve(self.source, holdings, [question], self.seed, workspace)[question.name]

    def _listing(self, run: Allocation, holdings: Holdings, places: list[int]) -> Allocation:
        """The run's answer over those positions, with nothing for those that only rode along."""
        return replace(
            run._beside(run.title, run._estimate.picked(places), run._question, run.diagnostics),
            standalone=None if run.standalone is None else np.r_[run.standalone, 0][places],
            basis=self.basis,
            _holdings=holdings,
        )

    def _difference(self, before: Allocation, after: Allocation) -> tuple[Estimate, list[str]]:
        old, new = before._estimate, after._estimate
        if self.question.shortfall:
            return new.less_unpaired(old), [_UNPAIRED] * bool(before.draws)
        if rows := self.source.scenarios:
            known = np.isfinite(old.deviations).all() and np.isfinite(new.deviations).all()
            values = rows.whole().take(
                [
                    0 if p.riskless else rows.assets.index(p.asset)
                    for p in before._holdings.positions
                ],
                axis=1,
            )
            losses = [side._holdings.losses(values) for side in (before, after)]
            question = Problem(before._question, before._holdings, None).question
            rng = stream(self.seed, question.name, "whatif")
            deviations = difference_deviations(question, losses, rng) * (1 if known else np.nan)
            return replace(new.less_unpaired(old), deviations=deviations), []
        if len(old.deviations) == len(new.deviations) or not (before.draws and after.draws):
            return new.less(old), []
        return new.less_unpaired(old), [_UNPAIRED]


_UNPAIRED = (
    "The two runs' draws cannot be paired, so the difference's standard errors are upper bounds."
)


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


def _marginal(before: Allocation, after: Allocation) -> pd.DataFrame:
    """By Euler's theorem, a contribution is the exposure times the risk's derivative in it."""
    columns = {}
    for name, run in (("before", before), ("after", after)):
        linear = np.array([position.linear for position in run._holdings.positions])
        exposure = pd.Series(run.exposure * linear, pd.Index(run.assets, name="asset")).replace(
            0, np.nan
        )
        own: Any = {name: run.contribution / exposure, f"{name}_se": run.se / exposure.abs()}
        columns |= {key: x.groupby(level=0, sort=False).first() for key, x in own.items()}
    return pd.DataFrame(columns)


def _size_warning(old: Holdings, new: Holdings) -> list[str]:
    before, after = np.abs(old.exposures).sum(), np.abs(new.exposures).sum()
    if old.benchmark:  # active exposures may well be near 0
        return []
    warning = (
        f"The gross exposure goes from {before:,.6g} to {after:,.6g}. The new holdings must be the "
        "whole portfolio after the trade, in the same unit."
    )
    return [warning] * (not before / 5 <= after <= 5 * before)
