"""A book of shares, options, bonds and foreign futures on histories in files of their own."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from revaluation import worth
from scipy import stats
from support import assert_agree, page_of, real_data, riskalloc, write_job

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, backtest, explain, fit, load, run, whatif

DAYS = pd.bdate_range("2020-01-01", periods=700, name="date")
NORMAL_ES = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
ES = {"es": {"measure": "es", "level": 0.975, "tolerance": 0.02}}
DATA = {
    "prices": "prices.csv",
    "yields": ["curve.csv", "spreads.csv"],
    "implied_volatilities": "implied.csv",
    "implied_tenor": 0.25,
    "currency": "USD",
    "exchange_rates": "fx.csv",
    "currencies": {"BUND": "EUR"},
}


def option(asset, kind, quantity, **terms):
    usual = {"price": 100, "strike": 100, "expiry": 0.25, "volatility": 0.2}
    return {"asset": asset, "kind": kind, "quantity": quantity} | usual | terms


def straddle(asset, quantity, **terms):
    return [option(asset, kind, quantity, **terms) for kind in ("call", "put")]


BOND = {"kind": "bond", "face": 1e6, "coupon": 0.04, "maturity": "2030-02-15"}
BOOK = [
    {"asset": "AAA", "exposure": 2e5},
    *straddle("AAA", -3000),
    option("BBB", "put", 2000, exercise="american", rate=0.04),
    BOND | {"price": 93, "spread_factor": "IG_OAS"},
    {"kind": "swap", "notional": -5e5, "fixed_rate": 0.03, "maturity": 5},
    {"asset": "BUND", "exposure": 3e5},
    {"asset": "BUND", "kind": "future", "exposure": -3e5},
]


@pytest.fixture(autouse=True)
def market():
    """Normal moves of known sizes. The other files skip or add dates."""
    rng = np.random.default_rng(11)
    z = rng.standard_normal((10, len(DAYS)))

    def walk(start, moves, days=DAYS):
        return pd.DataFrame({k: start * np.cumprod(1 + x) for k, x in moves.items()}, days)

    prices = walk(
        100, {"AAA": 0.012 * z[0], "BBB": 0.012 * (0.6 * z[0] + 0.8 * z[1]), "BUND": 3e-4 * z[2]}
    )
    implied = walk(20, {"AAA": 0.04 * (0.8 * z[3] - 0.6 * z[0])})
    curve = {
        f"{x} Yr": 3 + np.cumsum(0.05 * z[4] + 0.01 * own)
        for x, own in zip((2, 5, 10), z[5:8], strict=True)
    }
    files = {
        "prices": prices,
        "implied": implied,
        "curve": pd.DataFrame(curve, DAYS).drop(DAYS[30:600:60]),
        "spreads": pd.DataFrame({"IG_OAS": 150 + np.cumsum(2 * z[8])}, DAYS),
        "fx": walk(1.1, {"EURUSD": 0.006 * z[9]}).resample("D").ffill(),
    }
    for name, frame in files.items():
        frame.to_csv(f"{name}.csv")
    return files


def job_of(positions, data=DATA, **tables):
    return {"data": data, "portfolio": {"positions": positions}, "allocate": ES} | tables


def risk(positions, **keys):
    return run(job_of(positions, **keys))["es"]


def test_a_foreign_position_has_the_currency_risk_of_its_value(market):
    unit = 1e6 * market["fx"].iloc[-1, 0] * NORMAL_ES
    bond, future = {"asset": "BUND", "exposure": 1e6}, {"asset": "BUND", "kind": "future"}
    assert risk([future | {"exposure": 1e6}]).total == pytest.approx(3e-4 * unit, rel=0.2)
    assert risk([bond | {"currency_hedged": True}]).total == pytest.approx(3e-4 * unit, rel=0.2)
    hedged = risk([bond, future | {"exposure": -1e6}])
    assert hedged.total == pytest.approx(0.006 * unit, rel=0.2)
    assert hedged.positions == ("BUND", "BUND future")
    assert hedged.risk_classes.loc["currencies", "share"] == pytest.approx(1, abs=1e-3)
    forward = {"asset": "EUR", "kind": "forward", "exposure": -1e6}
    assert risk([bond, forward]).total == pytest.approx(3e-4 * unit, rel=0.2)


def test_a_straddle_follows_its_history_scaled_for_its_expiry():
    for expiry in (0.25, 2):
        found = risk(straddle("AAA", 1000, expiry=expiry))
        vega = 2000 * 100 * expiry**0.5 * stats.norm.pdf(0.1 * expiry**0.5)
        alone = vega * 0.2 * 0.04 * (expiry / 0.25) ** -0.44 * NORMAL_ES
        assert found.risk_classes.loc["volatility", "contribution"] == pytest.approx(
            alone, rel=0.25
        )
        assert found.to_frame()["vega"].sum() == pytest.approx(vega / 100)


@pytest.mark.parametrize("method", ["auto", "fhs"])
@pytest.mark.parametrize(
    ("data", "words"), [(DATA, "a proxy"), ({"prices": "prices.csv"}, "prior")]
)
def test_no_option_on_a_history_is_without_volatility_risk(data, words, method):
    job = job_of(straddle("BBB", 1000), data, allocate={"es": ES["es"] | {"method": method}})
    moving = run(job)
    fixed = run(job | {"portfolio": job["portfolio"] | {"implied_volatility": "fixed"}})
    with_history = risk(straddle("AAA", 1000)).total
    assert 5 * fixed["es"].total < moving["es"].total == pytest.approx(with_history, rel=0.5)
    assert any(words in text for text in moving.warnings)


def test_a_backtests_losses_follow_the_days_changes_of_volatility(market):
    tested = backtest(job_of(straddle("AAA", -1000), backtest={"window": 660, "refit_every": 40}))
    moves = [
        1 + market[name]["AAA"].pct_change().to_numpy()[661:] for name in ("prices", "implied")
    ]
    wanted = sum(
        1000
        * (
            worth(kind, 100 * moves[0], 100, 0.25 - 1 / 252, 0.2 * moves[1])
            - worth(kind, 100, 100, 0.25, 0.2)
        )
        for kind in ("call", "put")
    )
    assert np.allclose(tested["es"].loss, wanted)


def test_the_whole_book_by_lines_plain_draws_and_history_over_one_day_and_five():
    asked = {
        f"{method}{days}": ES["es"] | {"method": method, "horizon": days}
        for method in ("line", "mc", "fhs")
        for days in (1, 5)
    }
    found = run(job_of(BOOK, allocate=asked))
    for days in (1, 5):
        assert_agree(found[f"line{days}"], found[f"mc{days}"])
        assert found[f"fhs{days}"].total == pytest.approx(found[f"line{days}"].total, rel=0.2)
    for own in found.allocations.values():
        assert list(own.risk_classes.index) == [
            "prices",
            "currencies",
            "rates",
            "spreads",
            "volatility",
        ]
        assert own.risk_classes["contribution"].sum() == pytest.approx(own.total)


def test_stress_tests_move_every_factor_and_word_yields_in_basis_points():
    stresses = {
        "up": {"shocks": {"yields": 1}},
        "fall": {"shocks": {"AAA": -0.04}},
        "past": {"start": "2020-03-02", "end": "2020-03-20"},
    }
    result = run(job_of(BOOK, stress=stresses))
    rows, up = result["es"].to_frame(), result.stress["up"]
    assert up.title == "2 Yr +100 bp, 5 Yr +100 bp, 10 Yr +100 bp"
    swap = rows.index[5]
    assert up.to_frame().loc[swap, "loss"] == pytest.approx(100 * rows.loc[swap, "dv01"], rel=0.06)
    held = job_of(BOOK, stress=stresses)
    held["portfolio"]["implied_volatility"] = "fixed"
    legs = slice(1, 3)
    fixed = run(held).stress["fall"].losses.contribution[legs].sum()
    assert result.stress["fall"].losses.contribution[legs].sum() > fixed + 500
    assert result.stress["past"].losses.contribution.all()


@pytest.mark.default_refits
def test_an_archive_takes_new_instruments_updates_and_reports():
    job = job_of(BOOK, allocate={"es": ES["es"] | {"refits": 3}})
    old = run(job, as_of=str(DAYS[-6].date()), out="old.zarr")["es"]
    assert old.total_estimation_se > 0 and load("old.zarr")["es"].to_dict() == old.to_dict()
    trades = [*straddle("BUND", 1e4), BOND | {"maturity": 3}]
    change = whatif("old.zarr", trades=trades, hedges=1)["es"]
    again = run(job_of([*BOOK, *trades]), as_of=str(DAYS[-6].date()))["es"]
    assert change.after.positions == again.positions
    assert_agree(change.after, again)
    assert not any("volatility" in name for name in change.marginal.index)
    new = run(job_of(BOOK), parameters="old.zarr", out="new.zarr")["es"]
    explained = explain("old.zarr", "new.zarr")["es"]
    error = 4 * np.hypot(old.total_se, new.total_se) + 4 * explained.difference.total_se
    assert explained.difference.total == pytest.approx(new.total - old.total, abs=error)
    page = page_of("new.zarr")
    assert all(
        words in page for words in ("By risk class", "By underlying", "AAA with its options")
    )


def test_a_benchmark_and_many_books_take_bonds_and_foreign_shares():
    book = [BOND, {"asset": "BUND", "exposure": 3e5}, {"asset": "AAA", "exposure": 1e5}]
    job = job_of(book)
    job["portfolio"]["benchmark"] = [*book[:2], {"asset": "BBB", "exposure": 1e5}]
    active, spread = run(job)["es"], risk([book[2], {"asset": "BBB", "exposure": -1e5}])
    assert active.to_frame().loc["BUND", "exposure"] == 0
    assert active.total == pytest.approx(
        spread.total, abs=4 * np.hypot(active.total_se, spread.total_se)
    )
    books = {"one": {"positions": book}, "two": {"positions": BOOK}}
    many = run(job | {"portfolio": {"books": books}})
    assert many["two"]["es"].total == risk(BOOK).total


FUND = """\
Name;Ticker;Asset Class;Market Value;Par Value;Price;Coupon (%);Maturity
US TREASURY N/B;T;Fixed Income;1.001.234,00;1.000.000;99,5;3,125;15.08.2029
AAA INC;AAA;Fixed Income;-455.000,00;500.000;90,25;4,5;28.02.2031
BBB CORP;BBB;Equity;25.000,00;250;100;-;-
"""


def test_a_funds_file_gives_the_positions_that_a_job_would_state():
    Path("fund.csv").write_text(FUND)
    read = fit({"data": DATA, "portfolio": {"holdings": "fund.csv"}}).positions
    stated = [
        BOND | {"coupon": 0.03125, "maturity": "2029-08-15", "price": 99.5},
        BOND | {"face": -5e5, "coupon": 0.045, "maturity": "2031-02-28", "price": 90.25},
        {"asset": "BBB", "exposure": 25_000},
    ]
    wanted = fit(job_of(stated)).positions
    assert [p.value for p in read] == pytest.approx([p.value for p in wanted])
    assert [p.position for p in read] == ["T", "AAA", "BBB"]
    assert read[1].spread_factor == "IG_OAS"
    with pytest.raises(InputError, match=r"fund.csv, line 2.*no yield curve"):
        allocate("prices.csv", "fund.csv")


def test_yields_are_the_same_as_fractions_with_signs_among_prices_or_alone(market):
    curve, bond = market["curve"].round(4), [BOND | {"maturity": 7}]
    forms = {"plain": curve, "fractions": curve / 100, "signs": curve.map("{}%".format)}
    totals = []
    for name, frame in forms.items():
        frame.to_csv(f"{name}.csv")
        totals += [risk(bond, data={key: f"{name}.csv"}).total for key in ("yields", "prices")]
    assert totals == pytest.approx([totals[0]] * 6, rel=1e-3)


def test_init_knows_each_file_and_its_job_runs():
    Path("fund.csv").write_text(FUND)
    Path("implied.csv").rename("second.csv")
    riskalloc("init")
    text = Path("job.toml").read_text()
    assert 'yields = ["curve.csv", "spreads.csv"]' in text and "[curves.yields]" in text
    assert 'implied_volatilities = "second.csv"' in text and 'exchange_rates = "fx.csv"' in text
    found = json.loads(riskalloc("run", "job.toml", "--json").stdout)["allocations"]["es975"]
    assert found["risk_classes"]["labels"] == ["prices", "rates", "spreads"]


def test_a_matured_bond_is_refused_by_the_command_with_its_row():
    Path("fund.csv").write_text(FUND.replace("15.08.2029", "15.08.2021"))
    write_job("job.json", {"data": DATA, "portfolio": {"holdings": "fund.csv"}, "allocate": ES})
    message = " ".join(riskalloc("run", "job.json", status=2).stderr.split())
    assert "line 2" in message and "has matured" in message


def test_a_bond_of_its_duration_tracks_a_real_fund():
    """IEF holds Treasuries of seven to ten years."""
    files = map(real_data, ("bond_etfs_total_return.csv.gz", "ust_par_yields.csv.gz"))
    data = dict(zip(("prices", "yields"), map(str, files), strict=True))
    bond = {"kind": "bond", "face": -1e6, "coupon": 0.035, "maturity": 8.7}
    tested = backtest(
        job_of(
            [{"asset": "IEF", "exposure": 1e6}],
            data,
            fit={"model": "static"},
            backtest={"start": "2023-01-03", "refit_every": 200},
        )
    )
    hedge = backtest(
        job_of(
            [bond],
            data,
            fit={"model": "static"},
            backtest={"start": "2023-01-03", "refit_every": 200},
        )
    )
    fund, short = tested["es"], hedge["es"]
    assert np.std(fund.loss + short.loss) < 0.3 * np.std(fund.loss)
    assert np.mean(short.var) == pytest.approx(np.mean(fund.var), rel=0.2)
