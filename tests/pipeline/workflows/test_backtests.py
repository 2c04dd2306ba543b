import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arch.univariate import backtest as arch_tests
from scipy import stats
from support import riskalloc, synthetic_prices, write_job

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, backtest, fit, report
from riskalloc.tasks.backtests import acerbi_szekely, coverage_tests, zone

PRICES = synthetic_prices(3, 320)
TABLES = {
    "var": {"measure": "var", "level": 0.95},
    "es": {"measure": "es", "level": 0.95},
    "fhs": {"measure": "es", "level": 0.95, "method": "fhs"},
}
JOB = {
    "data": {"prices": PRICES},
    "backtest": {"window": 300, "refit_every": 8},
    "allocate": TABLES,
}


def test_a_forecast_is_the_allocation_as_of_the_period_before():
    found = backtest(JOB)
    returns = PRICES.pct_change().mean(axis=1)
    assert found["var"].loss == pytest.approx(-returns.iloc[301:])
    day = [str(date.date()) for date in PRICES.index]
    fit({"data": {"prices": PRICES}, "fit": {"as_of": day[308], "window": 300}}, out="fit.zarr")
    for name, table in TABLES.items():
        keys = {"as_of": day[313], "parameters": "fit.zarr", "window": 300}
        expected, row = allocate(PRICES, fit=keys, **table), found[name].to_frame().loc[day[314]]
        error = (
            4 * np.hypot(row["se"], expected.total_se) if name != "fhs" else expected.total / 100
        )
        assert abs(row["forecast"] - expected.total) < error
    assert found["es"].var == pytest.approx(found["var"].var, rel=0.02)


def test_later_prices_change_no_forecast():
    changed = PRICES.copy()
    changed.iloc[312:] *= np.random.default_rng(0).lognormal(0, 0.1, changed.iloc[312:].shape)
    changed.iloc[315:, 0] = np.nan
    first, second = backtest(JOB), backtest(JOB | {"data": {"prices": changed}})
    for name in TABLES:
        same = (first[name].contribution == second[name].contribution).all(axis=1)
        assert same.tolist() == [
            date <= str(PRICES.index[312].date()) for date in first[name].dates
        ]


@pytest.mark.slow
def test_the_command_resumes_on_any_cluster_and_has_a_report():
    PRICES.to_csv("prices.csv")
    pd.DataFrame({"exposure": [1, 2, -1], "desk": list("aab")}, PRICES.columns).to_csv("held.csv")
    portfolio = {"holdings": "held.csv", "group_by": "desk"}
    keys = {"data": {"prices": "prices.csv"}, "fit": {"model": "static"}, "portfolio": portfolio}
    job = write_job("job.json", JOB | keys)
    whole = backtest(job, out="run.zarr")
    first, second, _ = sorted(
        path for path in Path("run.zarr/forecasts").iterdir() if path.is_dir()
    )
    shutil.rmtree(first)
    next(second.glob("var/c*")).write_bytes(b"damaged")
    done = riskalloc(
        "backtest", job, "--out", "run.zarr", "--json", "--cluster", "local", "--workers", 2
    )
    printed = json.loads(done.stdout)
    assert printed == whole.to_dict()
    assert "1 batch of forecasts" in done.stderr
    found = printed["backtests"]["es"]
    assert (found["forecasts"], found["exceedances"]) == (
        len(PRICES) - 301,
        sum(np.greater(found["loss"], found["var"])),
    )
    assert np.add(*found["groups"]["desk"].values()) == pytest.approx(found["forecast"])
    assert "Acerbi–Székely" in riskalloc("backtest", job, "--out", "run.zarr").stdout
    report("run.zarr", "run.html")
    assert "Contributions by desk" in Path("run.html").read_text()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"backtest": {"window": 400}}, "Lower `window`"),
        ({"data": {"losses": PRICES}, "allocate": {"es": TABLES["es"]}}, "needs a history"),
        ({"allocate": {"sd": {"measure": "std"}}}, "nothing to backtest"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        backtest(JOB | keys)


@pytest.mark.slow
def test_the_true_model_passes_and_a_thin_tailed_one_fails():
    rng, periods = np.random.default_rng(0), 3500
    shocks = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=4).rvs(periods, rng) / np.sqrt(2)
    variance, returns = np.full(2, 1e-4), np.empty((periods, 2))
    for period, shock in enumerate(shocks):
        returns[period] = np.sqrt(variance) * shock
        variance = 5e-6 + 0.08 * returns[period] ** 2 + 0.87 * variance
    job = {
        "data": {"returns": pd.DataFrame(returns, columns=["A", "B"])},
        "backtest": {"window": 1500, "refit_every": 500},
        "allocate": {"es": {"measure": "es", "level": 0.995, "tolerance": 0.02}},
    }
    right = backtest(job)["es"]
    assert abs(right.exceedances - 10) < 4 * np.sqrt(10)
    assert right.tests["acerbi_szekely"]["p_value"] > 0.01
    thin = backtest(job | {"fit": {"margin": "normal", "copula": "gaussian"}})["es"]
    assert thin.tests["acerbi_szekely"]["p_value"] < 0.01
    assert thin.tests["traffic_light"] != "green"


@pytest.mark.parametrize("hits", [[], [7], [3, 4, 5, 90], range(0, 300, 9)])
def test_the_statistics_match_arch(hits):
    exceeded = np.isin(np.arange(300), hits)
    ours, series = coverage_tests(exceeded, 0.01), (-2.0 * exceeded, np.ones(300))
    theirs = {
        "kupiec": arch_tests.kupiec_pof(*series, 0.01),
        "independence": arch_tests.christoffersen_independence(*series),
        "christoffersen": arch_tests.christoffersen_conditional_coverage(*series, 0.01),
    }
    for name, test in theirs.items():
        assert list(ours[name].values()) == pytest.approx([test.stat, test.pval])


def test_the_traffic_light_is_basels_table():
    assert [zone(hits, 250, 0.01) for hits in range(12)] == ["green"] * 5 + ["yellow"] * 5 + [
        "red"
    ] * 2


@pytest.mark.slow
def test_right_forecasts_are_rejected_at_the_nominal_rate():
    rng, tail, periods = np.random.default_rng(0), 0.05, 200
    slices = stats.norm.isf(tail * (np.arange(100) + 0.5) / 100)
    var, es = (np.full(periods, x) for x in (stats.norm.isf(tail), slices.mean()))
    p_values = [
        acerbi_szekely(rng.normal(size=periods), var, es, np.tile(slices, (periods, 1)), tail, rng)[
            "p_value"
        ]
        for _ in range(100)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > stats.norm.sf(4)
    trials = [coverage_tests(rng.random(5000) < tail, tail) for _ in range(2000)]
    for name in trials[0]:
        rejected = np.mean([tests[name]["p_value"] < 0.05 for tests in trials])
        assert abs(rejected - 0.05) < 4 * np.sqrt(0.05 * 0.95 / len(trials))
