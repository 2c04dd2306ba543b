"""Error per CPU second, and the cost of plain draws."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from riskalloc.models import Model
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import allocate
from riskalloc.tasks.simulate.constructions import sampler_for
from riskalloc.tasks.simulate.elliptical.normals import CorrelatedNormals, FactorNormals
from riskalloc.tasks.simulate.presample import presample
from riskalloc.tasks.simulate.sampler import blocks
from riskalloc.tasks.streams import stream

from .baselines import ScipyDraws, window_variance
from .harness import Finding, Panel, cpu_seconds, in_turns

LEVEL, WIDTH = 0.999, 0.0005
_LINE_DRAWS, _WINDOW_DRAWS, _SCIPY_DRAWS = 1_000_000, 2_000_000, 4000


def efficiency(panel: Panel, *, dynamic: bool = False) -> Iterator[Finding]:
    """SciPy has no skew-t copula, so the dynamic model's baseline has the static one's speed."""
    targets = 7e6, 1.5e5 if dynamic else 5e5
    for (book, exposures), target in zip(panel.books().items(), targets, strict=True):
        if dynamic:
            yield _efficiency(panel, panel.dynamic, f"{book}, dynamic", exposures, target)
        else:
            yield _efficiency(panel, panel.model, book, exposures, target)


def _efficiency(
    panel: Panel, model: Model, book: str, exposures: np.ndarray, target: float | None
) -> Finding:
    """Ours is a whole `allocate` call on one thread: presample, pilot, Dask and archive."""
    scipy_draws = ScipyDraws(panel.model)
    holdings, variances = dict(zip(model.assets, exposures, strict=True)), []
    ask = partial(allocate, model, holdings, measure="var", level=LEVEL, workers=1)
    ask(draws=1000)

    def ours() -> None:
        variances.append(ask(draws=_LINE_DRAWS, seed=len(variances)).se ** 2)

    def theirs() -> None:
        for _ in range(4):
            (scipy_draws.draw(_SCIPY_DRAWS // 4) * exposures).sum(axis=1)

    seconds, scipy_seconds = in_turns(
        partial(cpu_seconds, ours), partial(cpu_seconds, theirs), turns=3
    )
    per_draw = scipy_seconds / _SCIPY_DRAWS
    window = plain_window_variance(Portfolio.of(model, exposures))
    ratio = np.median(window * per_draw / (np.mean(variances, axis=0) * seconds))
    detail = f"{seconds / _LINE_DRAWS * 1e6:.1f} µs a draw against {per_draw * 1e6:.0f} µs"
    return Finding(f"VaR 99.9% efficiency, {book}", float(ratio), target, detail)


def plain_window_variance(portfolio: Portfolio) -> np.ndarray:
    """It depends on the draws' law alone, so our faster sampler supplies enough of them."""
    sampler, rng = sampler_for(portfolio), stream(0, "", "window")
    cutoff = presample(sampler, 100_000, rng, 0)[0].exceeded_with(3 * (1 - LEVEL))
    draws = (sampler.draw(rng, count) for count in blocks(_WINDOW_DRAWS, sampler.size))
    top = np.vstack([losses[totals > cutoff] for losses, totals in draws])
    return window_variance(top, _WINDOW_DRAWS, LEVEL, WIDTH)


def plain_draws(panel: Panel) -> Iterator[Finding]:
    sampler = sampler_for(Portfolio.of(panel.model, np.ones(len(panel.model.assets))))
    scipy_draws, rng = ScipyDraws(panel.model), stream(0, "", "plain")
    ours, theirs = in_turns(
        lambda: cpu_seconds(lambda: presample(sampler, 40_000, rng, 0)) / 40_000,
        lambda: cpu_seconds(lambda: scipy_draws.draw(1000)) / 1000,
        turns=15,
    )
    yield Finding(
        "plain draws", theirs / ours, 35, f"{ours * 1e6:.1f} µs against {theirs * 1e6:.0f} µs"
    )


def floor(panel: Panel) -> Iterator[Finding]:
    """A draw beside its normals and their matrix product alone, which a pair of lines shares."""
    sampler = sampler_for(Portfolio.of(panel.model, np.ones(len(panel.model.assets))))
    normals = CorrelatedNormals(panel.model.copula.corr)
    rng = stream(0, "", "floor")
    count = 200_000
    ask = partial(allocate, panel.model, measure="var", level=LEVEL, workers=1, draws=count)
    least, plain, line = in_turns(
        lambda: cpu_seconds(
            lambda: [len(normals.draw(rng, n)) for n in blocks(count, sampler.size)]
        ),
        lambda: cpu_seconds(lambda: presample(sampler, count, rng, 0)),
        lambda: cpu_seconds(ask),
        turns=3,
    )
    rows = ("a plain draw", plain, least, None), ("a line", line, least / 2, 2.5)
    for name, seconds, bound, target in rows:
        detail = f"{seconds / count * 1e6:.1f} µs against {bound / count * 1e6:.1f} µs"
        yield Finding(f"{name} over its floor", seconds / bound, target, detail, at_most=True)


def factors(_: Panel) -> Iterator[Finding]:
    rng = stream(0, "", "factors")
    loadings = rng.uniform(-0.2, 0.2, (5000, 20))
    corr = loadings @ loadings.T + np.diag(1 - np.sum(loadings**2, axis=1))
    dense, factored = in_turns(
        *(
            partial(
                cpu_seconds, lambda way=way: [len(way.draw(rng, n)) for n in blocks(1024, 5000)]
            )
            for way in (CorrelatedNormals(corr), FactorNormals(corr, loadings))
        )
    )
    detail = f"{factored / 1024 * 1e6:.0f} µs against {dense / 1024 * 1e6:.0f} µs"
    yield Finding(
        "normals of 5,000 assets, 20 factors over the dense product", dense / factored, None, detail
    )
