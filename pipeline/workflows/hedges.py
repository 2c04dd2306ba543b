"""The best single hedges of a book: found by a formula, and then checked by full runs."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.errors import InputError
from ...tasks.estimate import Estimate
from ...tasks.explain.factors import marginal_rows
from ...tasks.explain.hedges import better_trade, likely_hedges, unit_risks
from ..engine.solution import Solution
from ..engine.solver import in_series, prepare, side_question
from ..engine.source import Source
from ..engine.workspace import Workspace

_COLUMNS = ["exposure", "total", "total_se", "change", "change_se"]
_DRAWS, _CARRIED_DRAWS = (8192, 65_536), 4096
_Solve = Callable[[Floats], Solution]  # of the book at those sizes


def best_hedges(
    run: Solution,
    source: Source,
    count: int,
    candidates: Collection[str],
    seed: int,
    workspace: Workspace,
) -> pd.DataFrame:
    """By asset: the exposure to add, and the risk then. The `run` has the marginal risks.

    If there are any `candidates`, only those assets are tried.
    """
    assert run.marginal is not None
    holdings, question = run.holdings, run.question
    places = marginal_rows(holdings, run.marginal)
    places = {asset: row for asset, row in places.items() if not candidates or asset in candidates}
    assets, rows = list(places), list(places.values())
    law = source.model or _columns(source, assets)
    means, risks = unit_risks(law, assets, question.measure, question.horizon.periods)
    marginals = run.marginal.values[rows] - means
    risk = run.estimate.total - means @ [holdings.net_exposures[asset] for asset in assets]
    asked = side_question(question, source, int(np.clip(run.answer.draws, *_DRAWS)))
    if run.warm_start:
        asked = in_series(side_question(question, source, _CARRIED_DRAWS), source, holdings)
    solve = partial(
        prepare(source, holdings, asked, seed, marginals=True).solve, warm_start=run.warm_start
    )
    sizes = holdings.sizes
    trials = likely_hedges(float(risk), marginals, risks, count)
    calls = [(_tried, solve, sizes, rows[k], x, marginals[k], means[k]) for k, x in trials.items()]
    calls += [(_with_trade, solve, sizes, 0, 0.0)] * bool(calls)
    *found, base = workspace.map("trying hedges", calls) or [None]
    hedges = {}
    for place, own in zip(trials, found, strict=True):
        if own and base and own[1].total < base.estimate.total:
            trade, after = own
            terms = (1, after), (-1, base.estimate)
            change = Estimate.combined(terms, paired=source.model is not None)
            if run.warm_start:  # whose draws were too few for the level
                after = Estimate.combined([(1, run.estimate), (1, change)], paired=False)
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


def _with_trade(solve: _Solve, sizes: Floats, row: int, trade: float) -> Solution:
    return solve(sizes + trade * (np.arange(len(sizes)) == row))


def _tried(
    solve: _Solve, sizes: Floats, row: int, trade: float, marginal: float, mean: float
) -> tuple[float, Estimate] | None:
    """The better of that trade and of one that is corrected by its run."""
    try:
        first = _with_trade(solve, sizes, row, trade)
        assert first.marginal is not None
        tried, later = {trade: first.estimate}, np.nan_to_num(first.marginal.values[row] - mean)
        if (other := better_trade(trade, marginal, float(later))) is not None:
            tried[other] = _with_trade(solve, sizes, row, other).estimate
    except InputError:  # such as a short position in a loss whose other tail has no mean
        return None
    return min(tried.items(), key=lambda pair: pair[1].total)
