"""Fits up to a date, their daily update, and filtered historical simulation."""

import numpy as np
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from support import assert_agree, synthetic_prices

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, fit, load, report, run, whatif

PRICES = synthetic_prices(3, 900)
DAY = str(PRICES.index[800].date())


def fitted(prices, out=None, **keys):
    return fit({"data": {"prices": prices}, "fit": keys}, out=out)


def filtered(prices, row):
    """`arch`'s filter under our parameters, in percent."""
    model = arch_model(100 * prices.pct_change().dropna(), o=1, rescale=False)
    return model.fix([100 * row["mu"], 1e4 * row["omega"], row["alpha"], row["gamma"], row["beta"]])


def test_as_of_is_the_same_as_cutting_the_file():
    later = PRICES.copy()
    later.iloc[850:] = -1
    assert fitted(later, as_of=DAY, window=500).to_dict() == fitted(PRICES[300:801]).to_dict()
    with pytest.raises(InputError, match=r"as_of.*starts at"):
        fitted(PRICES, as_of="1999-01-01")


def test_an_update_filters_new_prices_through_the_stored_parameters():
    first = fitted(PRICES, "first.zarr", as_of=DAY, volatility="gjr")
    updated = fitted(PRICES, parameters="first.zarr")
    kept = ["mu", "omega", "alpha", "beta", "gamma", "df"]
    assert updated.to_frame()[kept].equals(first.to_frame()[kept])
    assert updated.to_dict()["model"]["copula"] == first.to_dict()["model"]["copula"]
    for asset, row in updated.to_frame().iterrows():
        variance = filtered(PRICES[asset], row).forecast().variance.iloc[-1, 0]
        assert 100 * row["volatility"] == pytest.approx(np.sqrt(variance), rel=1e-4)

    fitted(PRICES[800:802], "second.zarr", parameters="first.zarr")
    in_steps = fitted(PRICES[790:], parameters="second.zarr")
    assert_allclose(in_steps.to_frame()["volatility"], updated.to_frame()["volatility"])
    assert (
        allocate(PRICES, fit={"parameters": "first.zarr"}).total
        == allocate(updated.model, updated.exposures).total
    )
    for prices, keys, words in (
        (PRICES[810:], {}, f"no row for {DAY}"),
        (PRICES, {"margin": "normal"}, "fitted with margin = 'skew_t'"),
        (PRICES.assign(NEW=1.0), {}, "'NEW' has no .* fit"),
    ):
        with pytest.raises(InputError, match=words):
            fitted(prices, parameters="first.zarr", **keys)


@pytest.mark.slow
def test_historical_simulation_rescales_the_residuals_own_rows():
    tables = {name: {"measure": "es", "level": 0.95, "method": name} for name in ("fhs", "line")}
    result = run(
        {"data": {"prices": PRICES}, "fit": {"model": "static"}, "allocate": tables}, out="run.zarr"
    )
    rows = [
        -(row["mu"] + row["volatility"] * filtered(PRICES[asset], row).std_resid) / 3
        for asset, row in fitted(PRICES, model="static").to_frame().iterrows()
    ]
    # The two recursions start differently, which the first few dozen rows still show.
    expected = allocate(scenarios=np.transpose(rows), level=0.95)
    assert_allclose(result["fhs"].contribution, expected.contribution, atol=expected.se.min() / 2)
    assert (result["fhs"].method, result["fhs"].error_kind) == ("fhs", "sampling")
    assert_agree(result["fhs"], result["line"])
    assert load("run.zarr").to_dict() == result.to_dict()
    change = whatif("run.zarr", dict.fromkeys(PRICES, 2 / 3))["fhs"]
    assert change.difference.total == pytest.approx(result["fhs"].total)
    report("run.zarr", "run.html")


def test_rows_that_an_asset_lacks_are_filled_in_and_keep_its_dependence():
    prices = synthetic_prices(20, 900)
    whole = allocate(prices, method="fhs", level=0.9)
    prices.iloc[:550, 0] = np.nan
    ragged = allocate(prices, method="fhs", level=0.9)
    assert ragged.draws == whole.draws
    assert any(f"{prices.columns[0]} (550)" in text for text in ragged.warnings)
    assert_agree(ragged, whole)
