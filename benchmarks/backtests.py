"""What a backtest costs, and how each model fares in one."""

import json
from collections.abc import Iterator

from riskalloc.pipeline import backtest

from .harness import Finding, Panel, bare, in_turns

_FORECASTS = 500
_VAR, _ES = {"measure": "var", "level": 0.99}, {"measure": "es", "level": 0.975}
_MODELS = {"static": {"model": "static"}, "dynamic": {"model": "dynamic"}}


def cost(panel: Panel) -> Iterator[Finding]:
    job = {
        "data": {"prices": str(panel.file)},
        "fit": _MODELS["static"],
        "backtest": {"window": panel.returns.shape[1] - _FORECASTS, "refit_every": 25},
        "allocate": {"var": {"measure": "var", "level": 0.999}},
    }
    (panel.folder / "backtest.json").write_text(json.dumps(job))
    main = ("allocate", panel.file, "--measure", "var", "--level", "0.999", *bare())
    (once,) = in_turns(lambda: panel.command(*main)[0], turns=3)
    seconds, _ = panel.command("backtest", "backtest.json")
    detail = f"{seconds:.0f} s against {once:.1f} s"
    yield Finding("500 forecasts over the main job", seconds / once, 40, detail, at_most=True)


def models(panel: Panel) -> Iterator[str]:
    """The last 500 periods of the whole file, ragged histories included, with equal weights."""
    yield (
        "\n| model | measure | exceedances | light | Kupiec | independence | both | Z₂ |\n"
        + "| --- " * 8
        + "|"
    )
    notes = []
    for title, fit in _MODELS.items():
        tables = {f"{title} 1": _VAR, f"{title} 2": _ES}
        for number, table in enumerate((_VAR, _ES), start=1):
            tables[f"{title}, fhs {number}"] = table | {"method": "fhs"}
        rolling = {"window": panel.returns.shape[1] - _FORECASTS}
        job = {"data": {"prices": panel.whole}, "fit": fit, "backtest": rolling, "allocate": tables}
        for name, found in backtest(job).backtests.items():
            tests, expected = found.tests, found.forecasts * (1 - found.level)
            cells = [
                name[:-2],
                found.title,
                f"{found.exceedances} for {expected:.3g}",
                tests["traffic_light"],
            ]
            cells += [
                f"{tests[k]['p_value']:.2g}" for k in ("kupiec", "independence", "christoffersen")
            ]
            shortfall = tests.get("acerbi_szekely")
            cells.append("{statistic:.2f} ({p_value:.2g})".format(**shortfall) if shortfall else "")
            yield f"| {' | '.join(cells)} |"
            if found.measure == "var":
                march = [
                    day[-2:]
                    for day in found.to_frame().query("exceeded").index
                    if day[:7] in ("2020-02", "2020-03")
                ]
                notes.append(f"{name[:-2]}: {len(march)} ({' '.join(march)})")
    yield f"\n{found.dates[0]} to {found.dates[-1]}. VaR exceeded in February and March 2020:"
    yield "; ".join(notes) + "\n"
