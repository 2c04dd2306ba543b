"""Effective samples per CPU second for the worst coordinate, and the memory of long chains."""

import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray
from arviz_stats.base.array import array_stats

from riskalloc.models import ClaytonCopula, GeneralisedPareto, Model, StudentT, TCopula
from riskalloc.pipeline import allocate

from . import paper_chains
from .harness import Finding, Panel

_M1 = Model(dict.fromkeys("ABC", GeneralisedPareto(0.3)), ClaytonCopula(2, survival=True))
_DF, _SIZE = 5, 500


def samplers(panel: Panel) -> Iterator[Finding]:
    threshold = allocate(_M1, measure="var", level=0.99).total
    plane, tail = {"min": threshold, "max": threshold}, {"min": threshold}
    start = np.full(3, threshold / 3)
    axes = 2 * np.linalg.svd(np.ones((1, 3)))[2][1:]  # the losses' spread on the plane is about 2
    baselines: dict[str, tuple[dict[str, Any], int, Callable[[], np.ndarray]]] = {
        "mh": (
            {"event": plane, "options": {"proposal": "random_walk"}},
            6_000_000,
            lambda: paper_chains.random_walk(start, axes, 30_000),
        ),
        "hmc": ({"event": plane}, 3_000_000, lambda: paper_chains.hamiltonian(start, axes, 3000)),
        "gibbs": (
            {"event": tail},
            600_000,
            lambda: paper_chains.gibbs(1.1 * start, threshold, 60_000),
        ),
    }
    for method, (asked, draws, baseline) in baselines.items():
        allocate(_M1, method=method, draws=4096, **asked)
        ours, theirs = _ours(panel, _M1, method=method, draws=draws, **asked), _one_chain(baseline)
        yield Finding(
            f"`{method}` on M1", ours / theirs, 50, f"{ours:,.0f} a second against {theirs:,.0f}"
        )


def nuts(panel: Panel) -> Iterator[Finding]:
    corr = panel.model.copula.to_table()["corr"]
    loadings = np.resize(corr.mean(axis=1) / np.sqrt(corr.mean()), _SIZE).clip(0, 0.9)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    model = Model({f"X{k}": StudentT(_DF) for k in range(_SIZE)}, TCopula(corr, _DF))
    ours = _ours(panel, model, measure="var", level=0.999, method="mh", draws=200_000)
    theirs = _one_chain(_blackjax(corr, allocate(model, measure="var", level=0.999).contribution))
    yield Finding(
        "`mh` over NUTS, 500 assets",
        ours / theirs,
        1,
        f"{ours:,.0f} a second against {theirs:,.0f}",
    )


def memory(panel: Panel) -> Iterator[Finding]:
    path, peaks = panel.folder / "chains.json", []
    for draws in (500_000, 5_000_000):
        asked = {"measure": "var", "level": 0.99, "method": "mh", "draws": draws}
        path.write_text(json.dumps({"model": _M1.to_dict(), "allocate": {"var": asked}}))
        peaks.append(panel.command("run", path)[1])
    detail = f"{peaks[1]:.0f} MB against {peaks[0]:.0f} MB"
    yield Finding(
        "peak memory, chains ten times as long", peaks[1] / peaks[0], 1.25, detail, at_most=True
    )


def _ours(panel: Panel, model: Model, **asked: Any) -> float:
    """A whole `allocate` call on one thread, with its tuning and warm-up."""
    out = panel.folder / f"chains-{len(model.assets)}-{asked['method']}.zarr"
    start = time.process_time()
    result = allocate(model, out=out, workers=1, **asked)
    seconds = time.process_time() - start
    stages = xarray.open_datatree(out, engine="zarr")["stages"]
    (stage,) = (stage for stage in stages.children.values() if "posterior" in stage.children)
    return (
        float(np.min(stage["posterior/loss"].to_numpy().var(axis=(0, 1)) / result.se**2)) / seconds
    )


def _one_chain(run: Callable[[], np.ndarray]) -> float:
    """Sampling alone: tuning and warm-up are free."""
    start = time.process_time()
    path = run()
    seconds = time.process_time() - start
    return float(array_stats.ess(path.T[:, None], method="mean").min()) / seconds


def _blackjax(corr: np.ndarray, start: np.ndarray) -> Callable[[], np.ndarray]:
    """An adapted and compiled chain, in an orthonormal basis of the plane."""
    import blackjax
    import jax

    basis, precision = np.linalg.svd(np.ones((1, _SIZE)))[2][1:], np.linalg.inv(corr)
    inner, cross = (
        jax.numpy.array(x) for x in (basis @ precision @ basis.T, basis @ precision @ start)
    )
    constant = float(start @ precision @ start)

    def log_density(point: Any) -> Any:
        return (
            -(_DF + _SIZE)
            / 2
            * jax.numpy.log1p((constant + point @ (inner @ point + 2 * cross)) / _DF)
        )

    first = jax.numpy.array(np.random.default_rng(0).standard_normal(_SIZE - 1) * 2)
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(
        jax.random.key(0), first, 1000
    )
    step = blackjax.nuts(log_density, **tuned).step

    def advance(state: Any, key: Any) -> tuple[Any, Any]:
        state, _ = step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(1), 4000)
    chain = jax.jit(lambda: jax.lax.scan(advance, state, keys)[1]).lower().compile()
    return lambda: np.asarray(chain()) @ basis
