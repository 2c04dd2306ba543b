"""Limits, returns on capital, trades and hedges, and reviewed findings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from normal_laws import CORR, ES, SCALES, assert_near, normal_model, tail_means
from support import riskalloc, synthetic_prices, write_job

from riskalloc.models import GaussianCopula, InputError, Model, Normal, StudentT
from riskalloc.pipeline import allocate, load, whatif

EXPOSURES = np.array([40.0, 20, 5, 35])
BOOK = pd.DataFrame(
    {"exposure": EXPOSURES, "desk": ["Rates", "Rates", "FX", "Credit"]}, list("ABCD")
)
TRUTH = EXPOSURES * tail_means(EXPOSURES)
HEADER = "allocation,column,label,limit\n"


def limited(rows, **keys):
    Path("limits.csv").write_text(HEADER + rows)
    return allocate(normal_model(), BOOK, portfolio={"limits": "limits.csv"}, **keys)


def test_use_headroom_and_breaches():
    found = limited("es975,,,300%\nES975,Desk,rates,100\n,asset,C,1\n", out="run.zarr")
    limits, used = found.limits, [TRUTH.sum(), TRUTH[:2].sum(), TRUTH[2]]
    assert list(limits.index) == [("", ""), ("desk", "Rates"), ("asset", "C")]
    assert limits["headroom"].tolist() == pytest.approx(np.subtract([300, 100, 1], used))
    assert limits["use"].tolist() == pytest.approx(np.divide(used, [300, 100, 1]))
    assert limits["breached"].tolist() == [False, True, False]
    assert found.warnings[0].startswith("The limit on desk Rates is breached")
    assert load("run.zarr")["es975"].to_dict() == found.to_dict()


def test_a_limit_within_the_error_is_close():
    keys = {"refits": 20, "draws": 8192}
    total = allocate(synthetic_prices(), draws=8192).total
    found = allocate(synthetic_prices(), portfolio={"limits": [{"limit": 1.02 * total}]}, **keys)
    assert found.limits[["breached", "close"]].to_numpy().tolist() == [[False, True]]


@pytest.mark.slow
def test_a_breach_fails_the_command_only_when_asked():
    Path("limits.csv").write_text(HEADER + "es,total,,100\n")
    Path("trades.csv").write_text("asset,exposure\nA,-39\nB,-19\n")
    job = {"model": normal_model().to_dict(), "allocate": {"es": {"measure": "es", "level": 0.975}}}
    held = {"exposures": BOOK["exposure"].to_dict(), "limits": "limits.csv"}
    command = ("run", write_job("job.json", job | {"portfolio": held}), "--out", "run.zarr")
    printed = riskalloc(*command, "--fail-on-breach", "--json", status=3).stdout
    assert json.loads(printed)["allocations"]["es"]["limits"][0]["breached"] is True
    assert "BREACH" in riskalloc("show", "run.zarr").stdout
    after = riskalloc("whatif", "run.zarr", "--trades", "trades.csv", "--fail-on-breach").stdout
    assert "within" in after


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("es975,desk,Rats,5\n", "line 2: no position has the desk 'Rats'. Did you mean 'Rates'"),
        ("es975,book,x,5\n", "no column 'book'"),
        ("var,,,5\n", "no allocation 'var'"),
        ("es975,,,-5\n", "A loss is positive"),
        ("es975,,,\n", "a limit must be"),
        ("es975,,,5\nes975,,,6\n", "already"),
        ("", "no limits"),
    ],
)
def test_bad_limits_are_refused_before_any_work(rows, words):
    with pytest.raises(InputError, match=words):
        limited(rows, out="run.zarr")
    assert not Path("run.zarr").exists()


def test_return_on_capital():
    book = BOOK.assign(expected_profit=[4, 6, 1, np.nan]).rename_axis("asset")
    book.to_csv("book.csv")
    allocate(normal_model(), "book.csv", group_by="desk", out="run.zarr")
    found = load("run.zarr")["es975"]
    assert found.return_on_capital == pytest.approx(11 / TRUTH.sum())
    assert found.by("desk")["return_on_capital"]["Rates"] == pytest.approx(10 / TRUTH[:2].sum())
    returns = found.to_dict()["return_on_capital"]
    assert returns == pytest.approx(np.array([4, 6, 1, 0]) / TRUTH)
    hedged = allocate(normal_model(), book.assign(exposure=[40, -2, 5, 35]))
    assert hedged.contribution[1] < 0
    assert hedged.to_dict()["return_on_capital"][1] is None
    listed = allocate(normal_model(), [{"asset": "A", "exposure": 1, "expected_profit": 2}])
    assert listed.return_on_capital == 2 / listed.total
    worded = allocate(normal_model(), BOOK.assign(expected_profit=["high", "1", "2", "3"]))
    assert worded.return_on_capital is None
    assert "'high' is not an amount" in worded.warnings[0]


def test_trades_give_what_the_whole_new_book_gives():
    start = allocate(normal_model(), BOOK.drop("D"), group_by="desk")
    trades = pd.DataFrame(
        {"asset": list("ACDA"), "exposure": [-10, -5, 35, 3], "desk": ["Rates", "", "Credit", "FX"]}
    )
    after = whatif(start, trades=trades)["es975"].after
    net = np.array([33, 20, 0, 35])
    means = tail_means(net)
    assert after.total == pytest.approx(net @ means)
    groups = {"Credit": 35 * means[3], "FX": 3 * means[0], "Rates": means[:2] @ [30, 20]}
    assert after.by("desk")["contribution"].to_dict() == pytest.approx(groups)
    with pytest.raises(InputError, match="not both"):
        whatif(start, BOOK, trades=trades)


@pytest.mark.parametrize("simulated", [False, True])
def test_the_best_hedges_are_those_of_least_variance(simulated):
    margins = [StudentT(1e9, 0, x) if simulated else Normal(0, x) for x in SCALES]
    model, book = (
        Model(dict(zip("ABCD", margins, strict=True)), GaussianCopula(CORR)),
        EXPOSURES * [1, 1, 1, 0],
    )
    start = allocate(model, dict(zip("ABC", book, strict=False)), draws=8192)
    hedges, covariance = whatif(start)["es975"].hedges, CORR * np.outer(SCALES, SCALES)
    trades = -covariance @ book / SCALES**2
    shares = np.sqrt(1 - trades**2 * SCALES**2 / (book @ covariance @ book))
    best = np.argsort(shares)[:3]
    assert list(hedges.index) == ["ABCD"[k] for k in best]
    assert hedges["exposure"].tolist() == pytest.approx(trades[best], 0.03)
    for asset, (trade, total, error, *_) in hedges.iterrows():
        hedged = book + trade * np.equal(list("ABCD"), asset)
        assert_near(total, error, ES * np.sqrt(hedged @ covariance @ hedged))


def test_a_reviewed_finding_is_silent_and_a_new_one_is_not():
    prices = synthetic_prices().set_axis(list("ABCDE"), axis=1)
    prices.iloc[100:, 0] /= 4
    prices.iloc[200:, 1] /= 4
    first, second = (f"{a} {prices.index[k].date()}" for a, k in (("A", 100), ("B", 200)))
    assert first in allocate(prices, draws=4096).warnings[0]
    found = allocate(prices, data={"reviewed": [first]}, draws=4096)
    for warnings in (found.warnings, whatif(found, hedges=0).warnings):
        assert warnings[0].startswith(f"{second} (4:1): splits")
        assert not any(first in text for text in warnings)
