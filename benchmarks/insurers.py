"""Fifty lines of claims, with a cover on each claim and a stop-loss on each line, at VaR 99.5%."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from riskalloc.models.margins.compound import _knots
from riskalloc.pipeline import Allocation, run
from riskalloc.tasks.streams import stream

from .baselines import window_variance
from .harness import Finding, Panel, cpu_seconds, in_turns

_LINES, _LEVEL, _WIDTH, _DF = 50, 0.995, 0.0025, 5
_LINE_DRAWS, _NUMPY_DRAWS, _BLOCK = 400_000, 200_000, 20_000
_RETAINED, _COVERED, _CEDED = 10.0, 40.0, 0.8  # of each claim, and the stop-loss's share


def _lines() -> pd.DataFrame:
    """From 5 to 500 lognormal claims a year, with a median of 1. Every other count is Poisson."""
    rng, claims = stream(0, "", "lines"), np.geomspace(5, 500, _LINES)
    sigma, spread = rng.uniform(0.8, 1.5, _LINES), 0.15 * (np.arange(_LINES) % 2)
    mean = claims * np.exp(sigma**2 / 2)
    columns = {"claims": claims, "sigma": sigma, "spread": spread}
    columns |= {"attachment": np.round(1.1 * mean), "limit": np.round(0.5 * mean)}
    return pd.DataFrame(columns, [f"L{k:02}" for k in range(_LINES)])


def _correlations() -> np.ndarray:
    loadings = np.linspace(0.3, 0.7, _LINES)
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def _ours(copula: dict[str, Any], seed: int = 0, **asked: Any) -> Allocation:
    """A whole run on one thread, which tabulates every line afresh."""
    margins, positions = {}, []
    for name, line in _lines().iterrows():
        frequency: dict[str, Any] = {"family": "poisson", "mean": line.claims}
        if line.spread:
            variance = line.claims + (line.spread * line.claims) ** 2
            frequency |= {"family": "negative_binomial", "variance": variance}
        cover = {"attachment": _RETAINED, "limit": _COVERED}
        severity = {"family": "lognormal", "sigma": line.sigma, "net_of": cover}
        margins[name] = {"family": "compound", "frequency": frequency, "severity": severity}
        stop_loss = {"kind": "layer", "attachment": line.attachment, "limit": line.limit}
        positions += [
            {"asset": name, "exposure": 1, "line": name},
            {"asset": name, "exposure": -_CEDED, "line": name, **stop_loss},
        ]
    _knots.cache_clear()
    job = {
        "seed": seed,
        "model": {"margins": margins, "copula": copula},
        "portfolio": {"positions": positions, "group_by": ["line"]},
        "allocate": {"a": {"measure": "var", "level": _LEVEL} | asked},
    }
    return run(job, workers=1)["a"]


def _claim_by_claim(rng: np.random.Generator) -> np.ndarray:
    """Each line's net loss. Its years are put in the order of the copula's draws."""
    lines, gross = _lines(), np.empty((_NUMPY_DRAWS, _LINES))
    copula = stats.multivariate_t(shape=_correlations(), df=_DF).rvs(_NUMPY_DRAWS, rng)
    for k, line in enumerate(lines.itertuples()):
        totals = []
        for _ in range(_NUMPY_DRAWS // _BLOCK):
            mixing = rng.gamma(line.spread**-2, line.spread**2, _BLOCK) if line.spread else 1
            ends = np.cumsum(rng.poisson(line.claims * mixing, _BLOCK))
            claims = np.exp(line.sigma * rng.standard_normal(ends[-1]))
            claims -= np.clip(claims - _RETAINED, 0, _COVERED)
            totals.append(np.diff(np.r_[0, np.cumsum(claims)][ends], prepend=0))
        gross[np.argsort(copula[:, k]), k] = np.sort(np.concatenate(totals))
    attachment, limit = lines[["attachment", "limit"]].to_numpy().T
    return gross - _CEDED * np.clip(gross - attachment, 0, limit)


def efficiency(_: Panel) -> Iterator[Finding]:
    """Of the median line's net contribution."""
    ask = partial(_ours, {"family": "t", "df": _DF, "corr": _correlations()})
    ask(draws=1000)
    rng, found, years = stream(0, "", "claims"), [], []
    seconds, numpy_seconds = in_turns(
        partial(cpu_seconds, lambda: found.append(ask(len(found), draws=_LINE_DRAWS))),
        partial(cpu_seconds, lambda: years.append(_claim_by_claim(rng))),
        turns=3,
    )
    losses, per_draw = np.vstack(years), numpy_seconds / _NUMPY_DRAWS
    variance = np.mean([x.by("line")["se"].sort_index() ** 2 for x in found], axis=0)
    window = window_variance(losses, len(losses), _LEVEL, _WIDTH)
    detail = (
        f"{seconds / _LINE_DRAWS * 1e6:.0f} µs a draw against {per_draw * 1e6:.0f} µs. VaR is "
        f"{found[0].total:,.1f} against {np.quantile(losses.sum(axis=1), _LEVEL):,.0f}"
    )
    ratio = float(np.median(window * per_draw / (variance * seconds)))
    yield Finding("VaR 99.5% efficiency, 50 compound lines", ratio, 300, detail)


def beside_aggregate(_: Panel) -> Iterator[Finding]:
    """The same lines, independent. `aggregate` convolves them on one grid, and draws nothing."""
    from aggregate import build

    program = "port Book\n" + "".join(
        f"\tagg {name} {line.claims!r} claims sev lognorm {line.sigma!r} occurrence net of "
        f"{_COVERED} xs {_RETAINED} {f'mixed gamma {line.spread}' if line.spread else 'poisson'} "
        f"aggregate net of {_CEDED} so {line.limit} xs {line.attachment}\n"
        for name, line in zip(_lines().index, _lines().itertuples(), strict=True)
    )
    _ours({"family": "independence"}, draws=1000)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        book = build(program, update=False)
        book.update(log2=18, bs=1 / 16, approximation="exact", remove_fuzz=True, add_exa=False)
        totals = {"var": book.q(_LEVEL), "es": book.tvar(_LEVEL)}
    theirs = time.process_time() - start
    for measure, total in totals.items():
        start = time.process_time()
        found = _ours({"family": "independence"}, measure=measure)
        seconds = time.process_time() - start
        detail = (
            f"{found.total:,.1f} ± {found.total_se:.1f} in {seconds:.1f} s against {total:,.1f} in "
            f"{theirs:.1f} s"
        )
        yield Finding(
            f"{found.title}, `aggregate`'s time over ours", theirs / seconds, None, detail
        )
