"""Error against CPU time by method, at level 0.999: on the papers' models, and the panel."""

import statistics
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from riskalloc.models import InputError, Model
from riskalloc.pipeline import Allocation, allocate

from .harness import Finding, Panel, cpu_seconds, reference_job

LEVEL = 0.999
_MODELS = {
    "Koike–Hofert M1": "koike-hofert-m1-var-0.99",
    "Koike–Hofert M2": "koike-hofert-m2-var-0.99",
    "Koike–Hofert M3": "koike-hofert-m3-var-0.99",
    "Koike–Minami 1": "koike-minami-model1-var-0.999",
    "Koike–Minami 2": "koike-minami-model2-var-0.999",
    "Koike–Minami 3": "koike-minami-model3-var-0.999",
    "Koike–Minami 4": "koike-minami-model4-var-0.999",
    "Koike et al. 4.1": "koike-saporito-targino-4.1-gaussian-var-0.99",
    "Koike et al. 4.2": "koike-saporito-targino-4.2-lognormal-var-0.99",
    "Koike et al. 4.3": "koike-saporito-targino-4.3-clayton-normal-var-0.99",
    "Targino Gumbel 2": "targino-gumbel1.25-d2-es-0.999",
    "Targino Gumbel 5": "targino-gumbel1.25-d5-es-0.999",
    "Targino Clayton 5": "targino-clayton1-d5-es-0.999",
    "Targino nested 7": "targino-nested-clayton-d7-es-0.999",
}
_DRAWS = {"mc": 8_000_000, "line": 1_000_000, "importance": 2_000_000}
_DRAWS |= dict.fromkeys(("ibp", "kernel", "regression"), _DRAWS["mc"])
_PANEL_DRAWS = {"mc": 2_000_000, "line": 400_000, "importance": 400_000}
_PANEL_DRAWS |= {"mh": 524_288, "gibbs": 131_072, "hmc": 196_608, "smc": 131_072}
_PANEL_TARGETS = {"mh": 50, "gibbs": 20, "hmc": 20, "smc": 20}
_DYNAMIC_TARGETS = {"importance": 15, "smc": 15}


def methods(_: Panel) -> Iterator[Finding | str]:
    """Each model has its paper's measure. `line` stands in for `exact`, which has no error."""
    rows, gains = [], []
    for title, name in _MODELS.items():
        job = reference_job(name)
        model, measure = Model.from_dict(job["model"]), job["allocate"]["case"]["measure"]
        errors = {m: _error_in_a_second(model, measure, m, n) for m, n in _DRAWS.items()}
        gains.append((errors["mc"] / errors["line"]) ** 2)
        cells = ["–" if np.isnan(error) else f"{error:.3%}" for error in errors.values()]
        rows.append(f"| {title} | {measure} | {' | '.join(cells)} | {gains[-1]:,.0f}× |")
    detail = f"over {len(gains)} models"
    yield Finding("`auto` over `mc`, geometric mean", statistics.geometric_mean(gains), 100, detail)
    yield Finding("`auto` over `mc`, worst model", min(gains), 1, detail)
    heading = f"| model | measure | {' | '.join(_DRAWS)} | line over mc |\n" + "| --- " * 9 + "|"
    yield "\n".join(["", "Relative error in one CPU second:", "", heading, *rows, ""])


def _error_in_a_second(model: Model, measure: str, method: str, draws: int) -> float:
    """NaN if it is refused or has no error."""
    try:
        return _timed(model, measure, method, draws)[0]
    except InputError:
        return np.nan


def _timed(model: Model, measure: str, method: str, draws: int) -> tuple[float, Allocation]:
    """The relative error in one CPU second, from a whole `allocate` call on one thread."""
    ask = partial(allocate, model, measure=measure, level=LEVEL, method=method, workers=1)
    results: list[Allocation] = []
    with suppress(InputError):
        ask(draws=min(draws // 64, 20_000))  # imports and kernels are not part of the run
    seconds = cpu_seconds(lambda: results.append(ask(draws=draws)))
    error = np.linalg.norm(results[0].se) / np.linalg.norm(results[0].contribution)
    return float(error * seconds**0.5), results[0]


def on_panel(panel: Panel, *, dynamic: bool = False) -> Iterator[Finding]:
    """ES with equal weights. Tuning, warm-up and diagnostics count."""
    model, crude = panel.dynamic if dynamic else panel.model, np.nan
    for method, draws in _PANEL_DRAWS.items():
        error, found = _timed(model, "es", method, draws // (1 + (dynamic and method != "mc")))
        if method == "mc":
            crude = error
            continue
        detail = f"{error:.2%} in a CPU second against {crude:.1%}, from {found.draws:,} draws"
        detail += ", not mixed" * any("not mixed" in text for text in found.warnings)
        target = (_DYNAMIC_TARGETS if dynamic else _PANEL_TARGETS).get(method)
        yield Finding(f"ES 99.9%, `{method}` over `mc`", (crude / error) ** 2, target, detail)
