"""Options, ladders, futures and cash, as jobs and files state them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from revaluation import loss_of, option, worth
from support import riskalloc

from riskalloc.data.market.universe import Universe
from riskalloc.models import InputError
from riskalloc.models.positions import Call, Cash, Function, Ladder, Linear, Put
from riskalloc.pipeline.job.keys import PortfolioTable
from riskalloc.pipeline.workflows.portfolio import read_holdings

MARKET = Universe(
    ["AA", "BB", "10y"],
    "prices",
    {"AA": 200.0, "BB": 50.0, "10y": 4.0},
    ["10y"],
    as_of="2024-12-13",
)
YEARS = 98 / 365  # to 2025-03-21
PUT = Put("", "AA", -3, 200, 190, YEARS, 0.25, 100)
PREMIUM = f"{worth('put', 200, 190, YEARS, 0.25):.10f}"


def read(source, market=MARKET, **keys):
    if isinstance(source, str):
        Path("book.csv").write_text(source.replace("|", "\n"))
        source = Path("book.csv")
    return read_holdings(PortfolioTable(holdings=source, **keys), source, market, "holdings")


def terms(position):
    return {key: x for key, x in position.to_table().items() if key != "position"}


@pytest.mark.parametrize(
    "text",
    [
        "asset,kind,exposure,quantity,multiplier,price,strike,expiry,volatility|BB,,500,,,,,,"
        "|AA,put,,-3,100,200,190,2025-03-21,0.25",
        "asset,kind,exposure,quantity,multiplier,strike,expiry,volatility|BB,linear,500,,,,,"
        f"|AA,Put,,-3,100,190,{YEARS},25%",
        "asset,kind,quantity,multiplier,strike,expiry,option_price|BB,stock,10,,,,"
        f"|AA,put,-3,100,190,21 Mar 2025,{PREMIUM}",
        f"Symbol,Quantity,Last Price|BB,10,50|AA    250321P00190000,-3,{PREMIUM}",
        "Symbol,Quantity,Price,Market Value|BB,10,$50.00,$500.00"
        f"|AA 03/21/2025 190.00 P,-3,${PREMIUM},-${300 * float(PREMIUM)}",
        f"Symbol,Type,Quantity,Price|BB,Stock,10,50|AA 21MAR25 190 P,Written Put,3,{PREMIUM}",
        f"symbol,quantity,premium,last price|BB,10,,50|AA250321P00190000,-3,1.2,{PREMIUM}",
        "underlying,put/call,quantity,multiplier,strike,expiry,vol (%)|BB,,10,,,,"
        "|AA,P,-3,100,190,03/21/2025,25",
        "asset,kind,quantity,volatility|BB,,10,|AA250321P00190000,,-3,0.25",
        f"Symbol,Quantity,Current Value|BB,10,500| -AA250321P190,-3,{-300 * float(PREMIUM)}",
        "Symbol,UnderlyingSymbol,AssetClass,Put/Call,Strike,Expiry,"
        "Multiplier,Quantity,MarkPrice,PositionValue,Side"
        "|BB,,STK,,,,1,10,50,500,Long"
        f"|P AA MAR,AA,OPT,P,190,20250321,100,3,{PREMIUM},{300 * float(PREMIUM)},Short",
        "Ticker;Type;Shares;Multiplier;Strike;Expiration;IV;Underlying price|BB;Equity;10;;;;;"
        "|AA;Put;-3;100;190,0;21.03.2025;25,0;200,0",
    ],
)
def test_the_same_put_in_many_files(text):
    stock, put = read(text).positions
    assert stock == Linear("BB", "BB", 500)
    assert terms(put) == pytest.approx(terms(PUT))


def test_lots_of_one_option_are_summed_and_other_strikes_are_not():
    rows = "|AA250321P00190000,{},25%" * 2 + "|AA250321P00180000,1,25%"
    held = read("symbol,quantity,implied volatility" + rows.format(-1, -2))
    assert held.names == ("AA250321P00190000", "AA250321P00180000")
    assert [position.size for position in held.positions] == [-3, 1]


def test_ladders_futures_and_cash_in_a_file():
    held = read(
        "position,asset,kind,exposure,quantity,multiplier,moves,profits"
        '|note,AA,ladder,,,,-10% 0 10%,"[-900, 0, 200]"'
        "|hedge,BB,future,,-2,10,,|bund,10y,future,,3,-,,|till,USD,cash,70,,,,"
    )
    assert held.positions == (
        Ladder("note", "AA", (-0.1, 0, 0.1), (-900, 0, 200)),
        Linear("hedge", "BB", -1000),
        Linear("bund", "10y", 3),
        Cash("till", "USD", 70),
    )
    assert held.value == 70


def test_a_row_of_totals_is_no_option():
    text = (
        "asset,kind,exposure,quantity,strike,expiry,iv|BB,,500,,,,|BB,,70,,,,|AA,put,,-3,190,1,0.2"
    )
    assert read(f"{text}|Total,,570,-3,190,,").names == read(text).names


def test_a_multiplier_follows_the_market_value():
    (put,) = read("symbol,shares,price,market value|AA250321P00190000,1000,5.5,5500").positions
    assert (put.multiplier, put.premium) == pytest.approx((1, 5.5))


def test_a_future_counts_by_its_contracts_and_not_its_gain():
    text = "symbol,kind,quantity,multiplier,market value|AA,,1,1,200|BB,future,-2,10,35"
    assert read(text).exposures.tolist() == [200, -1000]
    text = "symbol,type,underlying,quantity,multiplier,price|ESH5,FUT,BB,-2,10,51"
    assert read(text).net_exposures == {"BB": -1020}


@pytest.mark.parametrize("premium", [0, 49.9])
def test_a_price_with_no_time_value_does_not_block_the_book(premium):
    held = read(f"symbol,quantity,price|AA250321C00{150 if premium else 400}000,1,{premium}")
    assert held.exposures[0] == pytest.approx(20_000 * bool(premium), abs=100)
    assert "no time value" in held.warnings[0]


def test_the_files_own_rate_and_pence_apply_to_options():
    head = (
        "symbol,currency,FX rate to base,put/call,strike,expiry,multiplier,quantity,price,iv"
        "|BB,USD,1,,,,1,1,50,"
    )
    for currency, rate, factor in (("EUR", 1.5, 1.5), ("GBX", 1.25, 0.0125)):
        held = read(f"{head}|AA,{currency},{rate},P,190,2025-03-21,100,-3,5,0.25")
        assert held.exposures[1] == pytest.approx(factor * PUT.delta_exposure)


def test_a_ladder_with_decimal_commas():
    (ladder,) = read("asset;moves;profits|AA;-0,1 0 0,1;-1.000 0 500").positions
    assert (ladder.moves, ladder.profits) == ((-0.1, 0, 0.1), (-1000, 0, 500))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("P,78,100", "not days"),
        ("P,Mar-25,100", "has no day"),
        ("P,04/03/2025,100", "day_first"),
        ("P,0.5,", "no multiplier"),
        (",0.5,100", "without its call or put"),
    ],
)
def test_terms_that_are_in_doubt_are_refused(cells, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        read(f"symbol,kind,quantity,strike,iv,put/call,expiry,multiplier|AA,,1,190,0.3,{cells}")


def test_a_column_of_other_kinds_is_still_a_label():
    held = read("asset,exposure,kind|AA,1,growth|BB,2,value")
    assert held.labels["kind"] == ("growth", "value")
    assert "taken for labels" in held.warnings[0]


def test_weights_in_several_currencies_are_warned_of():
    held = read("asset,weight,currency|AA,0.5,USD|BB,0.5,EUR")
    assert "Currency risk is left out" in held.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"expiry": 0}, "has expired.*Remove it"),
        ({"expiry": "2024-12-13"}, "has expired.*as of 2024-12-13"),
        ({"strike": 0}, "strike must be above 0"),
        ({"volatility": -0.2}, "volatility must be above 0"),
        ({"kind": "swaption"}, "unknown kind 'swaption'"),
        ({"kind": "putt"}, "unknown kind 'putt'.*'put'"),
        ({"asset": "10y"}, "as a ladder"),
        ({"volatility": "", "option_price": 500}, "no volatility gives"),
        ({"volatility": ""}, "needs a 'volatility'"),
    ],
)
def test_a_bad_option_is_named(change, message):
    row = {k: x for k, x in (option("AA", "put", 1, 95) | change).items() if x != ""}
    with pytest.raises(InputError, match=f"position 2: .*{message}"):
        read([{"asset": "BB", "exposure": 1}, row])
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        read(f"{','.join(row)}|{','.join(map(str, row.values()))}")


def test_the_command_names_a_ladder_out_of_order(prices_file):
    Path("book.csv").write_text("asset,kind,moves,profits\nSYN001,ladder,0.1 0 -0.1,5 0 -9\n")
    error = riskalloc("allocate", prices_file, "--holdings", "book.csv", status=2).stderr
    assert "line 2: the ladder's moves must rise" in error
    assert "Sort them" in error


def test_a_date_needs_a_day_to_count_from():
    with pytest.raises(InputError, match="Give `as_of`"):
        read([option("AA", "put", 1, 95, "2025-03-21")], Universe(["AA"], "margin"))


@pytest.mark.parametrize(("step", "years"), [("day", 1 / 252), ("week", 1 / 52), ("month", 1 / 12)])
def test_a_period_follows_the_rows(step, years):
    held = read([option("AA", "put", 1, 95)], Universe(["AA"], "prices", step=step))
    assert held.positions[0].period == years


@given(
    kind=st.sampled_from([Call, Put]),
    strike=st.floats(60, 150),
    expiry=st.floats(0.001, 5),
    volatility=st.floats(0.05, 1.5),
    rate=st.floats(-0.02, 0.1),
)
def test_an_options_loss_and_delta(kind, strike, expiry, volatility, rate):
    position = kind("", "A", -3, 100, strike, expiry, volatility, 10, rate)
    stated, losses = option("A", kind.kind, -30, strike, expiry, volatility), np.linspace(-2, 2, 41)
    assert_allclose(position.loss(losses), loss_of(stated, losses, rate=rate), atol=1e-9)
    down, up = loss_of(stated, np.array([-1e-6, 1e-6]), elapsed=0, rate=rate)
    assert position.delta_exposure == pytest.approx((up - down) / 2e-6, abs=1e-3)


def test_hulls_example():
    """Options, Futures, and Other Derivatives: a call of 4.76 and a put of 0.81."""
    call, put = (kind("", "A", 1, 42, 40, 0.5, 0.2, rate=0.1) for kind in (Call, Put))
    assert (call.premium, put.premium) == pytest.approx((4.76, 0.81), abs=0.005)


@pytest.mark.parametrize(
    "function",
    [lambda x: np.abs(x - 0.0123), lambda x: 7.0 * (x > 0.04), np.expm1, lambda x: max(x, 0) ** 2],
    ids=["kink", "jump", "overflows", "scalar"],
)
def test_a_functions_table(function):
    losses = np.random.default_rng(0).standard_t(3, 2000) * 0.05
    expected = [function(loss) for loss in losses]
    assert_allclose(Function.of("", "A", function).loss(losses), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "message"),
    [(np.log, "not finite"), (lambda: 1, "fails at a loss"), ("exp", "must be a Python function")],
)
def test_a_bad_function(function, message):
    with pytest.raises(InputError, match=f"position 1: .*{message}"):
        read([{"asset": "AA", "function": function}])


@pytest.mark.parametrize(("heading", "word"), [("C/P Code", "P"), ("Seite", "Put"), ("Art", "PE")])
def test_calls_and_puts_under_any_heading(heading, word):
    header = f"symbol,{heading},strike,expiry,qty,multiplier,iv"
    (position,) = read(f"{header}|AA,{word},190,2025-03-21,-3,100,0.25").positions
    assert terms(position) == pytest.approx(terms(PUT))
