"""Today's book through past periods: a stated one, and the worst."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.market.asset_names import AssetNames
from ...data.market.basis import Basis
from ...data.market.history import History, place_of_date
from ...data.market.quality import check_warnings
from ...models.arrays import Floats
from ...models.errors import InputError, asset_suggestion, name_list
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.explain.replay import Past
from ...tasks.question import Question
from ..engine.solver import solve_in_process
from ..engine.source import Source
from ..fitting.window import window_model
from ..job.job import Job
from ..job.stress_table import StressTable
from ..results.stress import Stress, losses_of
from .inputs import Inputs, read_inputs

_WORST_DAYS, _FEWEST_TO_FIT = 10, 100


@dataclass(frozen=True)
class Replay:
    """A period's loss, and the history of the assets held, with no gap in it."""

    stress: Stress
    window: History
    warnings: tuple[str, ...]


def whole_history(job: Job, inputs: Inputs) -> History | None:
    """All of the data up to `as_of`, whatever the fit's window, and synchronised as that is."""
    source: Any = inputs.source
    if isinstance(source, History) and job.fit.window:
        try:
            source = read_inputs(job, whole=True).source
            if inputs.synchronisation:
                source = inputs.synchronisation.applied(source)[0]
        except InputError:  # the window may be there to leave out bad rows
            if any(x.worst or (x.start and x.start < source.dates[0]) for x in job.stress.values()):
                raise
    return source if isinstance(source, History) else None


def column_named(name: str, assets: Sequence[str], lacking: str) -> str:
    """The asset that a name means, in any spelling."""
    if (asset := AssetNames(assets).match(name)) is None:
        raise InputError(f"{name!r} has no {lacking}. {asset_suggestion(name, assets)}")
    return asset


def _periods(table: StressTable, history: History) -> tuple[slice, str]:
    """The periods from the close of `start` to that of `end`, and the date of the first close."""
    assert table.start is not None and table.end is not None
    closes = (history.start, *history.dates) if history.start else history.dates
    first, last = (place_of_date(closes, day, "right") for day in (table.start, table.end))
    first -= table.start == table.end and place_of_date(closes, table.start) < first
    if (
        first < bool(history.start)
        or not place_of_date(closes, table.start, "right")
        or (place_of_date(closes, table.end) == len(closes))
    ):
        raise InputError(
            f"{table.start} to {table.end} is outside {history.source}, which runs from "
            f"{closes[0]} to {closes[-1]}. Give a longer history, and a `window` under [fit] to "
            "keep the fit on recent rows."
        )
    if first == last:
        raise InputError(f"{history.source} has no return from {table.start} to {table.end}.")
    offset = bool(history.start)
    return slice(first - offset, last - offset), closes[max(first - 1, 0)]


def _worst_stretch(totals: Floats, count: int, tail: float) -> tuple[slice, float]:
    """The consecutive periods with the highest ES, and that. Of equals, the most volatile."""
    windows = np.lib.stride_tricks.sliding_window_view(totals, count)
    shares = np.clip(count * tail - np.arange(count), 0, 1) / (count * tail)
    risks = np.array([np.sort(own)[::-1] @ shares for own in windows])
    tied = np.flatnonzero(np.isclose(risks, risks.max(), 1e-12, 0))
    first = int(tied[np.argmax(np.mean(windows[tied] ** 2, axis=1))])
    return slice(first, first + count), float(risks[first])


def replayed(
    table: StressTable, history: History, past: Past, inputs: Inputs, tail: float
) -> Replay:
    """The stress test of a past period. The `worst` is that with the highest ES beyond `tail`."""
    holdings, assets, found = inputs.holdings, history.assets, {}
    held = np.isin(assets, list(holdings.held_assets))
    lacking, stated = f"history in {history.source}", table.proxy or {}
    if isinstance(stated, str):
        proxy = column_named(stated, assets, lacking)
        kinds = {x: (x in history.levels, history.classes.get(x)) for x in assets}
        stated = {asset: stated for asset in assets if kinds[asset] == kinds[proxy]}
    places = {asset: place for place, asset in enumerate(assets)}
    proxies = {
        places[asset if asset in places else column_named(asset, assets, lacking)]: places[
            proxy if proxy in places else column_named(proxy, assets, lacking)
        ]
        for asset, proxy in stated.items()
    }
    if not table.worst:
        periods, start = _periods(table, history)
    elif table.worst > len(history.dates):
        raise InputError(
            f"{history.source} has only {len(history.dates):,} returns. Lower 'worst'."
        )
    else:
        each = past.losses(past.filled(slice(None), held, proxies), running=False)
        periods, risk = _worst_stretch(
            holdings.losses_at(assets, each).sum(axis=1), table.worst, tail
        )
        start = (history.start or history.dates[0], *history.dates)[periods.start]
        found = {"historical_es": risk, "level": 1 - tail}
    used, absent = {}, past.absent(periods).sum(axis=1) > 0
    for row in np.flatnonzero(held & absent).tolist():
        if row in proxies and absent[proxies[row]]:
            raise InputError(f"the proxy {assets[proxies[row]]} did not trade throughout either.")
        usual = "no change" if past.apart[row] else "the mean return of the assets that traded"
        used[assets[row]] = assets[proxies[row]] if row in proxies else usual
    returns, dates = past.filled(periods, held, proxies), history.dates[periods]
    path = holdings.losses_at(assets, past.losses(returns, running=True))
    worst = int(path.sum(axis=1).argmax())
    details = {"start": start, "end": dates[-1], "periods": len(dates), "proxies": used}
    details |= {"worst_loss": float(path[worst].sum()), "worst_date": dates[worst], **found}
    title = f"{start} to {dates[-1]}"
    losses = losses_of(title, holdings, Estimate.certain(path[-1] + 0.0), inputs.basis)
    window = History(history.source, tuple(np.array(assets, object)[held]), returns[held], dates)
    warnings = *_proxy_warnings(used, holdings), *unseen_findings(history, dates, inputs)
    return Replay(Stress(title=title, details=details, losses=losses), window, warnings)


def unseen_findings(history: History, dates: Sequence[str], inputs: Inputs) -> list[str]:
    """The data check's warnings about those dates, where they lie before the fit's window."""
    fitted: Any = inputs.source
    unseen = set(dates) - set(fitted.dates)
    found = [x for x in history.findings if x.date in unseen]
    return check_warnings(found, inputs.holdings.held_assets)


def _proxy_warnings(used: Mapping[str, str], holdings: Holdings) -> tuple[str, ...]:
    sizes, warnings = np.abs(holdings.risky.summable_exposures), []
    for proxy in dict.fromkeys(used.values()):
        names = [asset for asset, own in used.items() if own == proxy]
        affected = [not set(names).isdisjoint(p.factors) for p in holdings.risky.positions]
        share = sizes[affected].sum() / (sizes.sum() or 1)
        warnings.append(
            f"{name_list(names)} ({share:.1%} of the gross exposure) did not trade throughout. "
            f"Where they did not, their proxy is {proxy}."
        )
    return tuple(warnings)


def worst_days(history: History, past: Past, holdings: Holdings) -> list[dict[str, Any]]:
    """The periods in which the book would have lost the most."""
    held = np.isin(history.assets, list(holdings.held_assets))
    returns = past.filled(slice(None), held, {})
    losses = holdings.losses_at(history.assets, past.losses(returns, running=False))
    totals = losses.sum(axis=1)
    return [
        {
            "date": history.dates[k],
            "loss": float(totals[k]),
            "worst_position": holdings.names[losses[k].argmax()],
            "its_loss": float(losses[k].max()),
        }
        for k in np.argsort(-totals, kind="stable")[:_WORST_DAYS].tolist()
    ]


def with_stressed_risks(
    replay: Replay, questions: Sequence[Question], holdings: Holdings, basis: Basis, seed: int
) -> tuple[Stress, list[str]]:
    """The stress test with the risks under a fit of its period, and any warnings."""
    stressed, warnings = {}, list(replay.warnings)
    if len(replay.window.dates) < _FEWEST_TO_FIT or not questions:
        return replay.stress, warnings
    rows = [k for k, p in enumerate(holdings.positions) if p.size and not p.riskless]
    places = [rows.index(k) if k in rows else -1 for k in range(len(holdings.positions))]
    try:
        source = Source(window_model(replay.window), None, {})
        for question in questions:
            found = solve_in_process(source, holdings.select(rows), replace(question, by=""), seed)
            estimate = found.estimate.picked(places)
            stressed[question.name] = losses_of(
                f"stressed {question.title}", holdings, estimate, basis
            )
            warnings += [f"{question.name}: {text}" for text in found.warnings]
    except InputError as error:
        warnings.append(f"There is no stressed risk: {error}")
    return replace(replay.stress, stressed=stressed), warnings
