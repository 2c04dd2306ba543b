"""An archive's allocations under other holdings, from its model or scenarios as they are."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...cluster.executors import connect
from ...data.archive.schema import FIT
from ...data.holdings.risk_limits import Limit
from ...data.market.asset_names import AssetNames
from ...data.market.quality import Finding, check_warnings
from ...models.errors import InputError, blamed_on
from ...models.holdings import Holdings
from ..engine.workspace import RunOptions, in_memory
from ..job.job import validated
from ..job.keys import PortfolioTable
from ..results.change import WhatIf
from .comparison import Comparison, Pair, with_estimation_errors
from .fit import fit_warnings
from .hedges import best_hedges
from .opened import Opened
from .pairing import aligned
from .portfolio import position_warnings
from .replay import column_named
from .stored_book import new_book, stored_universe, traded_book

_KEPT = ("benchmark", "reference", "factors", "loadings", "limits", "implied_volatility")


def compared(
    run: Opened,
    holdings: Any,
    trades: Any,
    keys: Mapping[str, Any],
    hedges: int,
    options: RunOptions,
    candidates: Sequence[str] = (),
) -> tuple[WhatIf, dict[str, Pair]]:
    """The run's book against a new one, which is read with these `keys` of [portfolio].

    Each allocation's pair of solutions comes too.
    """
    if holdings is not None and trades is not None:
        raise InputError("give either the whole new holdings or the trades, not both.")
    if isinstance(hedges, bool) or not isinstance(hedges, int) or hedges < 0:
        raise InputError(f"hedges is the number to name, such as 3, not {hedges!r:.40}.")
    stored, seed = list(run.result.allocations.values()), run.archive.attributes["job"]["seed"]
    table = validated(PortfolioTable, {**keys, "holdings": holdings if trades is None else trades})
    old = new = stored[0].book
    universe = stored_universe(run, run.source(stored[0]).assets, table, _KEPT)
    if trades is not None:
        new = traded_book(run, old, table, universe)
    elif holdings is not None:
        new = new_book(run, table, universe, old.group_by)
    if new is not old:
        options.progress.say("read", f"{new.source}: {new.summary or 'as listed'}")
    with blamed_on("candidates"):
        listed = [candidates] if isinstance(candidates, str) else candidates
        named: set[Any] = {
            column_named(str(name), universe.assets, universe.lacking) for name in listed
        }
    if not named and (own := run.archive.attributes["job"].get("optimise")):
        named = set(map(AssetNames(universe.assets).match, own["candidates"])) - {None}
        hedges *= bool(named)  # its job's may all be contracts
    pairs, changes = {}, {}
    with (
        connect("threads", options.workers) as executor,
        in_memory(executor, options.progress) as workspace,
    ):
        for own in stored:
            setting = (
                own.basis,
                run.source(own),
                seed,
                executor,
                options.progress,
                own.additions.limits,
                own.additions.reference,
                run.archive,
            )
            with blamed_on(own.name):
                books = aligned(own.book, new, universe.assets, own.question.by)
                pairs[own.name] = Comparison(own.question, *setting).pair(*books, own)
        if refitted := [pairs[own.name] for own in stored if own.refits]:
            pairs |= with_estimation_errors(refitted, run.archive, workspace)
        for name, pair in pairs.items():
            changes[name], source = pair.change(), pair.comparison.source
            if hedges and pair.comparison.question.is_euler and not new.loans:
                found = best_hedges(pair.runs[1], source, hedges, named, seed, workspace)
                changes[name] = replace(changes[name], hedges=found)
    findings = [Finding(**found) for found in run.inputs.get("findings", ())]
    warnings = [
        *run.mixed,
        *new.warnings * (new is not old),
        *_size_warning(old, new) * (trades is None),
        *_limit_warnings([limit for own in stored for limit in own.additions.limits], old, new),
    ]
    warnings += dict.fromkeys(x for own in (old, new) for x in position_warnings(own, universe))
    warnings += check_warnings(findings, old.held_assets | new.held_assets)
    if run.model is not None and run.archive.has(FIT.path):
        warnings += fit_warnings(run.model, run.archive.read(FIT.path), new)
    return WhatIf(allocations=changes, warnings=tuple(warnings), shown=run.result.shown), pairs


def _limit_warnings(limits: Sequence[Limit], old: Holdings, new: Holdings) -> list[str]:
    if new.value <= 0 and any(limit.share for limit in limits):
        return ["The new book has no net value, so its limits in percent are 0."]
    unknown = (
        "The archive does not say which of its limits are percentages, so all keep their amounts. "
        "Run its job again for percentages to follow the book's value."
    )
    return [unknown] * (new.value != old.value and any(x.share is None for x in limits))


def _size_warning(old: Holdings, new: Holdings) -> list[str]:
    before, after = np.abs(old.exposures).sum(), np.abs(new.exposures).sum()
    if old.benchmark:  # active exposures may well be near 0
        return []
    warning = (
        f"The gross exposure goes from {before:,.6g} to {after:,.6g}. The new holdings must be the "
        "whole portfolio after the trade, in the same unit. To give only the trades, use --trades."
    )
    return [warning] * (not before / 5 <= after <= 5 * before)
