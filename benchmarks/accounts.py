"""An insurer's internal model: 40 lines, a table of 100,000 events and 10 covers, at VaR 99.5%."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from riskalloc.pipeline import run
from riskalloc.tasks.methods.base import REPLICATES
from riskalloc.tasks.streams import stream

from .baselines import window_variance
from .harness import Finding, Panel, cpu_seconds, in_turns

_LEVEL, _WIDTH, _DF, _EVENTS = 0.995, 0.0025, 6, 100_000
_OUR_DRAWS, _NUMPY_DRAWS = 2_000_000, 200_000
_CAT, _CLAIMS, _OTHERS = (
    [f"{x}{k}" for k in range(10 * n)] for x, n in (("cat", 1), ("claims", 1), ("line", 2))
)
_LINES = [*_CAT, *_CLAIMS, *_OTHERS]
_COUNTS, _SIGMAS = np.geomspace(3, 100, 10), np.linspace(1.4, 0.8, 10)
_MEANS, _CVS = np.linspace(20, 120, 20), np.linspace(0.5, 0.12, 20)
_EACH = {"per": "event", "reinstatements": 1}
_COVERS: list[dict[str, Any]] = [
    {"assets": _CAT, "attachment": 100, "limit": 100, "premium": 20} | _EACH,
    {"assets": _CAT, "attachment": 200, "limit": 200, "premium": 15} | _EACH,
    {"assets": _CAT, "attachment": 400, "limit": 400, "premium": 12} | _EACH,
    {"assets": _CAT[:3], "attachment": 30, "limit": 30, "premium": 8} | _EACH,
    {"assets": _CLAIMS[:1], "attachment": 10, "limit": 40, "premium": 3} | _EACH,
    {"assets": _CLAIMS[1:4], "attachment": 15, "limit": 35, "premium": 5} | _EACH,
    {"assets": _OTHERS[-1:], "exposure": -0.3},
    {"assets": _OTHERS[:1], "attachment": 30, "limit": 30},
    {"assets": _OTHERS[1:6], "attachment": 260, "limit": 100},
    {"assets": _LINES, "attachment": 2900, "limit": 500, "exposure": -0.3},
]


def event_table(events: int) -> pd.DataFrame:
    """Eight events a year, each of which hits three neighbouring lines, as a vendor lists them."""
    rng = stream(0, "", "events")
    sizes = np.exp(rng.uniform(0, 7, events))
    rates = rng.exponential(size=events) * sizes**-1.1
    lines = (rng.integers(10, size=(events, 1)) + np.arange(3)) % 10
    means = (sizes[:, None] * rng.dirichlet([2, 2, 2], events)).ravel() + 0.01
    columns = {"EventID": np.arange(events).repeat(3), "Rate": (8 * rates / rates.sum()).repeat(3)}
    columns |= {"LOB": np.array(_CAT)[lines.ravel()], "Loss": means.round(3)}
    spreads = {
        "StdDevC": rng.uniform(0.3, 1.2, len(means)),
        "ExpValue": rng.uniform(9, 200, len(means)),
    }
    return pd.DataFrame(columns | {key: (means * x).round(3) for key, x in spreads.items()})


def _correlations(size: int) -> np.ndarray:
    loadings = np.r_[np.full(size - 30, 0.2), np.linspace(0.3, 0.6, 30)]
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def account_job(file: Any, **asked: Any) -> dict[str, Any]:
    margins: dict[str, Any] = {line: {"family": "event_table", "file": file} for line in _CAT}
    for line, count, sigma in zip(_CLAIMS, _COUNTS, _SIGMAS, strict=True):
        margins[line] = {"family": "compound", "frequency": {"family": "poisson", "mean": count}}
        margins[line]["severity"] = {"family": "lognormal", "sigma": sigma}
    for line, mean, cv in zip(_OTHERS, _MEANS, _CVS, strict=True):
        margins[line] = {"family": "lognormal", "mean": mean, "cv": cv}
    covers = [
        {"position": f"cover{k}", "kind": "layer", "exposure": -1, "per": "year"} | own
        for k, own in enumerate(_COVERS)
    ]
    copula = {"family": "t", "df": _DF, "corr": _correlations(40).tolist()}
    return {
        "model": {"margins": margins, "copula": copula},
        "portfolio": {"positions": [{"asset": x, "exposure": 1} for x in _LINES] + covers},
        "allocate": {"a": {"measure": "var", "level": _LEVEL} | asked},
    }


def _event_by_event(table: pd.DataFrame, rng: np.random.Generator, count: int) -> np.ndarray:
    """The positions' losses. Each line's years are put in the order of the copula's draws."""
    copula = stats.multivariate_t(shape=_correlations(31), df=_DF).rvs(count, rng)
    rates, lines = table["Rate"].to_numpy()[::3], table["LOB"].str[3:].to_numpy(int).reshape(-1, 3)
    mean, sd, top = (table[x].to_numpy().reshape(-1, 3) for x in ("Loss", "StdDevC", "ExpValue"))
    sizes, gross = mean * (top - mean) / sd**2 - 1, np.empty((count, 40))
    paid = np.zeros((count, len(_COVERS)))

    def add(rank: int, names: list[str], years: np.ndarray, losses: np.ndarray) -> None:
        sums = np.column_stack([np.bincount(years, own, count) for own in losses.T])
        moved = np.empty(count, int)
        moved[np.argsort(sums.sum(axis=1))] = np.argsort(copula[:, rank])
        gross[moved[:, None], list(map(_LINES.index, names))] = sums
        for k, cover in enumerate(_COVERS):
            if "per" in cover and (own := np.isin(names, cover["assets"])).any():
                layer = np.clip(losses @ own - cover["attachment"], 0, cover["limit"])
                paid[moved, k] += np.bincount(years, layer, count)

    years = np.arange(count).repeat(rng.poisson(rates.sum(), count))
    events, losses = (
        rng.choice(len(rates), len(years), p=rates / rates.sum()),
        np.zeros((len(years), 10)),
    )
    first = (sizes * mean / top)[events]
    damage = special.betaincinv(first, sizes[events] - first, rng.random((len(years), 1)))
    np.put_along_axis(losses, lines[events], damage * top[events], axis=1)
    add(0, _CAT, years, losses)
    for k, line in enumerate(_CLAIMS):
        years = np.arange(count).repeat(rng.poisson(_COUNTS[k], count))
        add(1 + k, [line], years, np.exp(_SIGMAS[k] * rng.standard_normal((len(years), 1))))
    sigmas, scores = np.sqrt(np.log1p(_CVS**2)), special.ndtri(special.stdtr(_DF, copula[:, 11:]))
    gross[:, 20:] = _MEANS * np.exp(sigmas * scores - sigmas**2 / 2)
    for k, cover in enumerate(_COVERS):
        if "per" in cover:
            whole = np.minimum(paid[:, k], 2 * cover["limit"])
            paid[:, k] = whole - cover["premium"] * np.minimum(whole / cover["limit"], 1)
        else:
            subject = gross @ np.isin(_LINES, cover["assets"]) - cover.get("attachment", 0)
            paid[:, k] = np.clip(subject, 0, cover.get("limit"))
    return np.hstack([gross, paid * [cover.get("exposure", -1) for cover in _COVERS]])


def efficiency(_: Panel) -> Iterator[Finding]:
    """Of the median position, for a whole run that reads the table."""
    table, rng, found, years = event_table(_EVENTS), stream(0, "", "years"), [], []
    run(account_job(event_table(100), draws=20_000), workers=1)

    def ours() -> None:
        job = account_job(table, draws=_OUR_DRAWS) | {"seed": len(found)}
        found.append(run(job, workers=1)["a"])

    def plain() -> None:
        years.append(_event_by_event(table, rng, _NUMPY_DRAWS))

    seconds, numpy_seconds = in_turns(*(partial(cpu_seconds, x) for x in (ours, plain)), turns=3)
    losses, per_draw = np.vstack(years), numpy_seconds / _NUMPY_DRAWS
    # As for the baseline, it is the variance alone. A standard error also allows for any bias.
    replicates = REPLICATES * min(found[0].diagnostics["batches"], 32)
    variance = np.mean([np.sum(x.estimate.deviations[:replicates] ** 2, 0) for x in found], axis=0)
    window = window_variance(losses, len(losses), _LEVEL, _WIDTH)
    errors = variance, np.mean([own.se**2 for own in found], axis=0)
    ratio, stated = (float(np.median(window * per_draw / (own * seconds))) for own in errors)
    detail = (
        f"{seconds / _OUR_DRAWS * 1e6:.1f} µs a draw against {per_draw * 1e6:.0f} µs. VaR is "
        f"{found[0].total:,.0f} against {np.quantile(losses.sum(axis=1), _LEVEL):,.0f}. By its "
        f"standard errors, with their allowance for bias, the ratio is {stated:.0f}×"
    )
    yield Finding("VaR 99.5% efficiency, 40 lines with 100,000 events", ratio, 200, detail)


def whole_command(panel: Panel) -> Iterator[Finding]:
    """The command with its defaults, from a file of events, and from one ten times as long."""
    figures = []
    for events in (100, _EVENTS, 10 * _EVENTS):  # the first compiles the kernels
        event_table(events).to_csv(panel.folder / "events.csv", index=False)
        (job := Path(panel.folder, "account.json")).write_text(
            json.dumps(account_job("events.csv"))
        )
        figures.append(panel.command("run", job))
    _, (seconds, peak), (longer, larger) = figures
    detail = f"{longer:.0f} s and {larger:,.0f} MB against {seconds:.1f} s"
    yield Finding("ten times the events", longer / seconds, 10, detail, at_most=True)
    yield Finding("peak memory over 2 GB", peak / 2048, 1, f"{peak:,.0f} MB", at_most=True)
