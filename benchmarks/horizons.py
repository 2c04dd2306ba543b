"""VaR 99% over 10 days: `line` beside plain paths, and a hedged book to the default tolerance."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from riskalloc.models import Model
from riskalloc.pipeline import Allocation, allocate

from . import options
from .harness import Finding, Panel, cpu_seconds

_ASKED: dict[str, Any] = {"measure": "var", "level": 0.99, "horizon": 10}


def stocks(panel: Panel, *, dynamic: bool = False) -> Iterator[Finding]:
    model = panel.dynamic if dynamic else panel.model
    for (book, exposures), target in zip(panel.books().items(), (100, 30), strict=True):
        held = dict(zip(model.assets, exposures, strict=True))
        name = book + ", dynamic" * dynamic
        yield _over_mc(name, model, held, 150_000, None if dynamic else target)


def with_options(panel: Panel) -> Iterator[Finding]:
    listed = [row for part in options.book(panel) for row in part.to_dict("records")]
    yield _over_mc("with 2,000 options", panel.model, listed, 50_000, 30)


def to_tolerance(panel: Panel) -> Iterator[Finding]:
    """On all cores."""
    held = dict(zip(panel.model.assets, panel.books()["alternating signs"], strict=True))
    start = time.perf_counter()
    found = allocate(panel.model, held, **_ASKED)
    error = np.linalg.norm(found.se) / np.linalg.norm(found.contribution)
    detail = f"{found.draws:,} paths in {time.perf_counter() - start:.0f} s"
    name = "the error of alternating signs over the default tolerance"
    yield Finding(name, float(error / 0.005), 1, detail, at_most=True)


def _over_mc(book: str, model: Model, held: Any, draws: int, target: float | None) -> Finding:
    """The median position's 1/(variance × CPU time), for whole calls on one thread."""
    ask, costs, seconds = partial(allocate, model, held, **_ASKED, workers=1), [], []
    ask(horizon=2, draws=1000)
    for method in ("line", "mc"):
        found: list[Allocation] = []
        seconds.append(cpu_seconds(lambda m=method, x=found: x.append(ask(method=m, draws=draws))))
        costs.append(found[0].se ** 2 * seconds[-1])
    detail = "{:.0f} µs a path against {:.0f} µs".format(*np.array(seconds) / draws * 1e6)
    ratio = float(np.median(costs[1] / costs[0]))
    return Finding(f"VaR 99% over 10 days, `line` over `mc`, {book}", ratio, target, detail)
