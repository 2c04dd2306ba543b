"""A desk's controls, against closed forms and plain arithmetic on the history."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import page_of, riskalloc, synthetic_prices, write_job

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, backtest, load, run, whatif

Z = stats.norm.ppf(0.99)
MODEL = {
    "margins": {"A": {"family": "normal", "scale": 3}, "B": {"family": "normal", "scale": 1}},
    "copula": {"family": "gaussian", "corr": -0.3},
}
BOOK = [
    {"position": "shares", "asset": "A", "exposure": 2, "desk": "equity"},
    {"position": "bonds", "asset": "B", "exposure": 2, "desk": "rates"},
]
VAR = {"measure": "var", "level": 0.99}
PLAIN = {"measure": "es", "level": 0.95, "method": "historical"}


def deviation(a, b):
    return np.sqrt(9 * a * a + b * b - 1.8 * a * b)


def stated(*limits, **keys):
    rows = [dict(zip(("column", "label", "limit", "on"), x, strict=True)) for x in limits]
    held = {"positions": BOOK, **keys}
    if rows:
        pd.DataFrame(rows).to_csv("limits.csv", index=False)
        held["limits"] = "limits.csv"
    return {"model": MODEL, "portfolio": held, "allocate": {"a": VAR}}


def of_history(days=401, **tables):
    (prices := synthetic_prices(3, days)).to_csv("prices.csv")
    sizes = pd.Series([100.0, -40.0, 70.0], prices.columns)
    job = {"data": {"prices": "prices.csv"}, "portfolio": {"exposures": sizes.to_dict()}}
    return job | {"allocate": {"a": PLAIN}} | tables, -prices.pct_change().iloc[1:] * sizes


def test_a_desk_that_offsets_the_rest_breaches_only_its_stand_alone_limit():
    job = stated(("desk", "rates", 2.3, ""), ("desk", "rates", 2.3, "Stand-alone"))
    result = run(job, out="run.zarr")
    for limits in (result["a"].limits, load("run.zarr")["a"].limits):
        assert limits["on"].tolist() == ["contribution", "standalone"]
        assert_allclose(limits["used"], [Z * 0.4 / deviation(2, 2), 2 * Z])
        assert limits["breached"].tolist() == [False, True]
    assert "desk rates by itself is breached" in result["a"].warnings[0]
    assert "desk rates by itself" in page_of("run.zarr")
    trade = [{"position": "bonds", "asset": "B", "exposure": -1.5}]
    after = whatif("run.zarr", trades=trade, hedges=0)["a"].after
    assert_allclose(after.limits["used"].iloc[1], 0.5 * Z)
    assert not after.breached


def test_relative_var_follows_the_book_through_trades_and_new_questions():
    job = stated(("", "", "120%", "relative"), reference={"A": 25, "B": 75})
    printed = riskalloc("run", write_job("job.json", job), "--out", "run.zarr").stdout
    unit, found = deviation(0.25, 0.75), load("run.zarr")["a"]
    assert_allclose(found.to_dict()["relative"]["ratio"], deviation(2, 2) / (4 * unit))
    assert found.breached and "the ratio to the reference" in printed and "times that of" in printed
    trade = [{"position": "bonds", "asset": "B", "exposure": 4}]
    after = whatif("run.zarr", trades=trade, hedges=0)["a"].after
    assert_allclose(after.limits["used"], 1)
    asked = allocate("run.zarr", measure="es", level=0.9)
    assert_allclose(asked.relative["ratio"], found.relative["ratio"])


def test_refits_give_a_stand_alone_risk_its_own_error_and_cancel_in_a_ratio():
    job, losses = of_history(allocate={"a": VAR | {"refits": 30}})
    first, sizes = losses.columns[0], job["portfolio"]["exposures"]
    rows = [("asset", first, 1, "standalone"), ("", "", 2, "relative")]
    limits = pd.DataFrame(rows, columns=["column", "label", "limit", "on"])
    held = job["portfolio"] | {"limits": limits, "reference": sizes}
    found = run(job | {"portfolio": held}, out="run.zarr")["a"]
    alone = run(job | {"portfolio": {"exposures": {first: sizes[first]}}})["a"]
    pd.testing.assert_frame_equal(load("run.zarr")["a"].limits, found.limits)
    assert_allclose(found.limits["estimation_se"].iloc[0], alone.total_estimation_se, 0.01)
    assert abs(found.relative["ratio"] - 1) < 4 * found.relative["se"]
    assert found.relative["estimation_se"] < 0.1 * found.total_estimation_se / found.total
    after = whatif("run.zarr", trades={first: 100}, hedges=0)["a"].after.limits["estimation_se"]
    assert_allclose(after.iloc[0], 2 * alone.total_estimation_se, 0.01)
    assert after.iloc[1] > 3 * found.relative["estimation_se"]


@pytest.mark.parametrize(
    ("limit", "keys", "message"),
    [
        (("", "", 2, "relative"), {}, "needs a `reference`"),
        (("desk", "rates", 2, "relative"), {}, "line 2: a relative limit is on the total"),
        (("", "", 200, "relative"), {"reference": {"A": 1}}, "such as 2 or 200%"),
        (("desk", "rates", 2, "standalon"), {}, "cannot be on 'standalon'"),
        (("", "", 2, ""), {"reference": {"A": 1, "B": -1}}, "net value above 0"),
        (("", "", 2, ""), {"reference": {"A": 1}, "benchmark": {"A": 1}}, "Keep one"),
    ],
)
def test_a_control_that_cannot_be_measured_is_refused(limit, keys, message):
    with pytest.raises(InputError, match=message):
        run(stated(limit, **keys))


def test_shocks_give_the_loss_with_the_rest_moving_and_still():
    shocks = {"shocks": {"B": -1}}
    job = stated() | {"stress": {"given": shocks, "alone": shocks | {"others": "still"}}}
    printed = riskalloc("run", write_job("job.json", job), "--out", "run.zarr").stdout
    given, alone = load("run.zarr").stress.values()
    assert abs(given.total - (2 - 1.8)) < 4 * given.losses.total_se
    assert alone.to_frame()["loss"].tolist() == [0, 2] and given.details["still_total"] == 2
    assert printed.count("with all else still") == 2 and "with all else still" in page_of(
        "run.zarr"
    )


def test_still_shocks_serve_scenarios_and_loans():
    stress = {"stress": {"s": {"shocks": {"A": -3}, "others": "still"}}, "allocate": {"a": VAR}}
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 2)), columns=[*"AB"])
    assert run({"data": {"scenarios": rows}} | stress).stress["s"].total == 3
    loans = [{"sector": x, "exposure": 1, "pd": 0.01, "lgd": 1, "correlation": 0.36} for x in "AB"]
    found = run({"credit": {"loans": loans}} | stress).stress["s"].to_frame()["loss"]
    assert_allclose(found, stats.norm.cdf((np.array([1.8, 0]) - Z) / 0.8))


@pytest.mark.parametrize("out", [None, "run.zarr"])
def test_historical_simulation_is_the_mean_of_the_worst_days_beside_fhs(out):
    job, losses = of_history()
    job["allocate"] |= {"filtered": PLAIN | {"method": "fhs"}, "var": PLAIN | {"measure": "var"}}
    losses = losses.iloc[-400:]
    result, totals = run(job | {"fit": {"window": 400}}, out=out), losses.sum(axis=1)
    worst = losses.loc[totals.nlargest(20).index]
    assert_allclose(result["a"].contribution, worst.mean())
    assert_allclose(result["var"].total, np.sort(totals)[379])
    assert abs(result["filtered"].total / result["a"].total - 1) > 0.001
    assert_allclose(result["a"].samples()["loss"].sum("position").max(), totals.max())
    change = whatif(out or result, trades={losses.columns[0]: 100}, hedges=0)
    assert_allclose(change["a"].after.total, (losses @ [2, 1, 1]).nlargest(20).mean())
    assert_allclose(change["filtered"].before.total, result["filtered"].total)


def test_historical_simulation_is_backtested_on_each_day_s_own_window():
    job, losses = of_history(260, backtest={"window": 200, "refit_every": 30})
    found, totals = backtest(job)["a"], losses.sum(axis=1).to_numpy()
    wanted = [np.sort(totals[k - 200 : k])[-10:].mean() for k in range(200, len(totals))]
    assert_allclose(found.contribution.sum(axis=1), wanted)


def test_the_worst_stretch_has_the_highest_es_of_all():
    job, losses = of_history(700, stress={"worst": {"worst": 120}}, fit={"window": 300})
    found, totals = run(job).stress["worst"], losses.sum(axis=1)
    highest = totals.rolling(120).apply(lambda own: np.sort(own)[-6:].mean(), raw=True).max()
    own = totals[found.details["start"] : found.details["end"]].iloc[-120:]
    assert_allclose([found.details["historical_es"], own.nlargest(6).mean()], highest)
    assert found.details["periods"] == 120 and found.stressed["a"].total > 0
    with pytest.raises(InputError, match="Lower 'worst'"):
        run(job | {"stress": {"worst": {"worst": 5000}}})


def test_a_backtest_judges_actual_profits_on_the_days_that_have_one():
    job, losses = of_history(300, backtest={"window": 200, "refit_every": 50})
    usual = backtest(job)["a"]
    profits = (-1.3 * losses.sum(axis=1) - 0.1).rename("P&L").rename_axis("Date")
    profits.drop(profits.index[-5:-2])[::-1].to_csv("profits.csv")
    job["backtest"]["profits"] = "profits.csv"
    found, kept = backtest(job, out="run.zarr")["a"], np.r_[: len(usual.dates) - 5, -2, -1]
    assert_allclose(found.loss, 1.3 * usual.loss[kept] + 0.1)
    assert_allclose(found.var, usual.var[kept])
    assert "3 of" in found.warnings[0] and "against actual profits" in page_of("run.zarr")
    (-profits).to_csv("profits.csv")
    assert "correlation of -1.00" in backtest(job)["a"].warnings[0]
    Path("profits.csv").write_text("date,profit\n1990-01-02,1\n")
    with pytest.raises(InputError, match="no row for the book"):
        backtest(job)


def test_hedges_are_sought_only_among_the_candidates():
    run(stated(), out="run.zarr")
    assert whatif("run.zarr")["a"].hedges.index[0] == "A"
    assert whatif("run.zarr", candidates=["b"])["a"].hedges.index.tolist() == ["B"]
    assert "'C' has no" in riskalloc("whatif", "run.zarr", "--candidate", "C", status=2).stderr
