"""The best single hedges of a book: found by a formula, and then checked by full runs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ...tasks.estimate import Estimate
from ...tasks.explain.hedges import better_trade, likely_hedges, unit_risks
from ..engine.apart import solved_apart
from ..engine.source import Source
from ..engine.workspace import Workspace
from ..results.allocation import Allocation

_COLUMNS = ["exposure", "total", "total_se", "change", "change_se"]
_DRAWS = 8192, 65_536


def best_hedges(
    run: Allocation, source: Source, count: int, seed: int, workspace: Workspace
) -> pd.DataFrame:
    """By asset: the exposure to add, and the risk then. Unheld assets ride along in the `run`."""
    positions, question = run.holdings.positions, run.question
    rows = list({p.asset: k for k, p in enumerate(positions) if p.linear and p.size}.values())
    assets = [positions[row].asset for row in rows]
    law = source.model or _columns(source, assets)
    means, risks = unit_risks(law, assets, question.measure, question.horizon.periods)
    marginals = run.contribution[rows] / run.exposure[rows] - means
    net = run.holdings.net_exposures
    risk = run.estimate.total - means @ [net[asset] for asset in assets]
    draws = int(np.clip(run.draws, *_DRAWS))
    trials = likely_hedges(float(risk), marginals, risks, count)
    calls = [
        (_tried, run, source, seed, draws, rows[k], x, marginals[k], means[k])
        for k, x in trials.items()
    ]
    calls += [(_with_trade, run, source, seed, draws, 0, 0.0)] * bool(calls)
    *found, base = workspace.map("trying hedges", calls) or [None]
    hedges = {}
    for place, own in zip(trials, found, strict=True):
        if own and base and own[1].total < base.total:
            trade, after = own
            change = Estimate.combined([(1, after), (-1, base)], paired=source.model is not None)
            hedges[assets[place]] = (
                trade,
                after.total,
                after.total_error,
                change.total,
                change.total_error,
            )
    frame = pd.DataFrame.from_dict(hedges, "index", float, _COLUMNS).rename_axis("asset")
    return frame.sort_values("change")


def _columns(source: Source, assets: list[str]) -> np.ndarray:
    assert source.scenarios is not None
    return source.scenarios.evened()[:, [source.assets.index(asset) for asset in assets]]


def _with_trade(
    run: Allocation, source: Source, seed: int, draws: int, row: int, trade: float
) -> Estimate:
    positions = list(run.holdings.positions)
    positions[row] = positions[row].sized(positions[row].size + trade)
    holdings = replace(run.holdings, positions=tuple(positions))
    return solved_apart(source, holdings, run.question, seed, draws).estimate


def _tried(
    run: Allocation,
    source: Source,
    seed: int,
    draws: int,
    row: int,
    trade: float,
    marginal: float,
    mean: float,
) -> tuple[float, Estimate] | None:
    """The better of that trade and of one that is corrected by its run."""
    try:
        tried = {trade: _with_trade(run, source, seed, draws, row, trade)}
        size = run.exposure.item(row) + trade
        later = tried[trade].values.item(row) / size - mean if abs(size) > 1e-6 * abs(trade) else 0
        if (other := better_trade(trade, marginal, later)) is not None:
            tried[other] = _with_trade(run, source, seed, draws, row, other)
    except InputError:  # such as a short position in a loss whose other tail has no mean
        return None
    return min(tried.items(), key=lambda pair: pair[1].total)
