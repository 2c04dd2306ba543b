import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import real_data, synthetic_prices

from riskalloc.data.market.history import read_history
from riskalloc.pipeline import allocate


def found(history):
    return {(finding.kind, finding.asset, finding.date) for finding in history.findings}


def test_each_fault_is_named_with_its_asset_and_date_if_the_asset_is_held():
    prices = synthetic_prices(6).set_axis(list("ABCDEF"), axis=1)
    assert not read_history(prices, "prices").findings
    day = prices.index.strftime("%Y-%m-%d")
    prices.iloc[100:, 0] /= 2
    prices.iloc[120, 1] *= 10
    prices.iloc[140:150, 2] = prices.iloc[139, 2]
    prices.iloc[160:163, 3] = np.nan
    prices.iloc[180:, 4] *= 0.74  # a crash
    prices = pd.concat([prices.drop(prices.index[200:215]), prices.iloc[[30]]])
    assert found(read_history(prices, "prices")) == {
        ("split", "A", day[100]),
        ("tick", "B", day[120]),
        ("stale", "C", day[140]),
        ("gap", "D", day[160]),
        ("pause", "", day[215]),
        ("repeat", "", day[30]),
    }
    warnings = " ".join(allocate(prices, {"A": 1, "E": 1}, draws=1000).warnings)
    assert f"A {day[100]} (2:1)" in warnings
    assert day[120] not in warnings


@pytest.mark.parametrize("ratio", [2, 3, 7, 1 / 10])
def test_adjusting_a_split_restores_the_returns(ratio):
    prices = synthetic_prices()
    clean = read_history(prices, "prices").returns
    prices.iloc[250:, 2] /= ratio
    for source, kind in ((prices, "prices"), (prices.pct_change(), "returns")):
        assert_allclose(read_history(source, kind, adjust_splits=True).returns, clean, atol=1e-14)


def test_real_splits_are_flagged_and_real_crashes_are_not():
    history = read_history(real_data("sp500_2003_2007_unadjusted.csv.gz"), "prices")
    assert {item for item in found(history) if item[1] in ("MSFT", "AAPL", "MRK", "BIIB")} == {
        ("split", "MSFT", "2003-02-18"),
        ("split", "AAPL", "2005-02-28"),
    }


@pytest.mark.slow
def test_a_real_file_full_of_faults_runs_with_warnings():
    allocation = allocate(real_data("qrmdata_ftse_const.csv.gz"), tolerance=0.05)
    assert allocation.total > 0
    assert any("ARM.L 1998-06-19" in text and "bad ticks" in text for text in allocation.warnings)
