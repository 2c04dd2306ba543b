"""Holdings that are read against a finished run, as its own job would have read them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...data.holdings.benchmark import Benchmark
from ...data.holdings.resizing import read_resized
from ...data.holdings.trades import traded
from ...data.market.universe import Universe
from ...models.errors import InputError
from ...models.holdings import Holdings
from ..job.keys import PortfolioTable
from .credit import more_loans
from .lending import Lender
from .opened import Opened
from .portfolio import read_holdings


def stored_universe(
    run: Opened, assets: tuple[str, ...], table: PortfolioTable, kept: Sequence[str]
) -> Universe:
    """The run's assets and market. The keys of [portfolio] that are `kept` cannot change."""
    for key in kept:
        if key in table.model_fields_set and getattr(table, key) is not None:
            raise InputError(f"the archive's {key} is kept. To change that, run the job again.")
    inputs = run.inputs
    usual = {"as_of": inputs.get("last"), "step": inputs.get("period") or "row"}
    given = table.model_dump(include={"rate", "period", "as_of"}, exclude_none=True)
    market = inputs.get("market", usual) | given
    return Universe(
        assets, f"data in {run.name or 'the run'}", inputs.get("last_prices", {}), **market
    )


def new_book(
    run: Opened, table: PortfolioTable, universe: Universe, split_by: Sequence[str]
) -> Holdings:
    """The table's holdings as a whole book, less any benchmark of the run's."""
    if "credit" in run.inputs:
        return _loans(run, table, traded=False)
    table = table.model_copy(update={"benchmark": run.inputs.get("benchmark")})
    new = read_holdings(table, _source(table), universe, "holdings", _value(run), split_by)
    return _active(run, new, table)


def traded_book(run: Opened, old: Holdings, table: PortfolioTable, universe: Universe) -> Holdings:
    """The run's book after the trades that are the table's holdings."""
    source, held = _source(table), Benchmark.restored(old) if old.benchmark else old
    if (new := read_resized(source, table.reading(), held, universe)) is None:
        if "credit" in run.inputs:
            return _loans(run, table, traded=True)
        ungrouped = table.model_copy(update={"group_by": []})
        new = traded(
            held, read_holdings(ungrouped, source, universe, "trades", _value(run), old.group_by)
        )
    new = replace(new, group_by=tuple(map(new.column, table.group_by)) or new.group_by)
    return _active(run, new, table)


def _loans(run: Opened, table: PortfolioTable, *, traded: bool) -> Holdings:
    assert run.model is not None
    books = [own.book for own in run.result.allocations.values()] or [Lender.of(run).book]
    if books[0] is None:
        raise InputError(f"{run.name}: it has no finished allocation. Run its job again.")
    return more_loans(
        _source(table), run.inputs["credit"], run.model, books[0], table, traded=traded
    )


def _source(table: PortfolioTable) -> Any:
    source = table.holdings
    return Path(source).expanduser() if isinstance(source, str | os.PathLike) else source


def _value(run: Opened) -> float | None:
    return run.archive.attributes["job"]["portfolio"].get("value")


def _active(run: Opened, book: Holdings, table: PortfolioTable) -> Holdings:
    benchmark = run.inputs.get("benchmark")
    return Benchmark(**benchmark).active(book, table.value or _value(run)) if benchmark else book
