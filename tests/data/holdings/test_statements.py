"""Brokers' and custodians' statements, under other headings than those in tests/inputs."""

import re
from pathlib import Path

import pytest

from riskalloc.data.market.universe import Universe
from riskalloc.models import InputError
from riskalloc.pipeline.job.keys import PortfolioTable
from riskalloc.pipeline.workflows.portfolio import read_holdings

UNIVERSE = Universe(["AA", "BB", "CC.B", "META"], "prices", {"AA": 10.0, "BB": 20.0})


def read(text, universe=UNIVERSE, **keys):
    (path := Path("input.csv")).write_text(text.replace("|", "\n") + "\n")
    return read_holdings(PortfolioTable(holdings=path, **keys), path, universe, "holdings")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "Ticker,Level,Value|AA,Position,1000|AA,Tax Lot,400|AA,Tax Lot,600|BB,Position,-500",
            "lots",
        ),
        ("Position Date,Ticker,MV|12/31/24,AA,1000|12/31/24,BB,-500|01/31/24,AA,7", "snapshot"),
        ("ticker,L/S,value|AA,Long,1000|BB,Short,500", "minus sign"),
        ("ticker,Buy/Sell,qty,price|AA,B,100,10|BB,S,25,20", "minus sign"),
        ("ticker,IsShort,value|AA,FALSE,1000|BB,TRUE,500", "minus sign"),
        ("ticker,Position Type,value|AA,Long,1000|BB,Short,500", "minus sign"),
        ("ticker,quantity,market value|AA,100,1000|BB,-25,500", "minus sign"),
        ("ticker,contracts,settle price,Contract Size|AA,2,10,50|BB,-1,20,25", None),
        ("ticker,type,Market Value,Notional|AA,Bond,1000,1100|BB,Swap,-12,-500", "notional"),
        ("ticker,type,qty,price,mult,value|AA,STK,100,10,1,1000|BB,FUT,-1,20,25,0", "notional"),
        ("ticker,qty,last,Cpn,Mat|AA,1250,80,3.5,2031-01-15|BB,-25,20,,", "per 100"),
        ("ticker,qty,price|AA,1250,80-00|BB,-25,20", "per 100"),
        ("ticker,qty,price|AA Govt,1250,80|BB Equity,-25,20", "per 100"),
        ("ticker,nominal,price|AA,1250,80%|BB,-500,100%", None),
        ("ticker,Free Qty,Blocked Qty,price|AA,60,40,10|BB,-25,0,20", "added"),
        ("ticker,shares,shares on loan,price|AA,0,100,10|BB,-25,0,20", "added"),
        ("ticker,shares,pledged,price|AA,100,40,10|BB,-25,0,20", "part of"),
        ("ticker,value,change,change,note,Note|AA,1000,5,0.5,a,b|BB,-500,1,0.2,c,d", None),
        ("ticker,value,Value|AA,1000,1000|BB,-500,-500", None),
        ("ticker;value;gain|AA;1.000;12,5|BB;-500;3,25", None),
        ("cusip,Par Value,Price|AA,1250,80|BB,-500,100", "per 100"),
        ("ticker,shares,price,ccy|AA,100,1000,GBX|BB,-25,20,GBP", "pence"),
        ("EPIC,Units held,Price (pence)|AA,100,1000|BB,-25,2000", "pence"),
        ("ticker,qty,price,value,ccy|AA,100,1000,1000,GBp|BB,-25,20,-500,GBP", None),
        (
            "ticker,qty,price,ccy,FX Rate To Base|AA,100,10,USD,1|BB,-20,20,EUR,1.25",
            "Currency risk",
        ),
        ("ticker,Market Value (Local),Market Value (Base)|AA,9,1000|BB,-7,-500", None),
        ("ticker,value|AA,1000|BB,-500|Cash & Cash Investments,70|Account Total,570", "cash"),
        ("ticker,asset class,value|AA,Equity,1000|BB,Equity,-500|USD,Cash,70", "cash"),
        ("ticker,value|Total,500|AA,1000|BB,-500", None),
        ("ticker,value|AA US Equity,1000|BB UN,-500", "as AA"),
        ("ticker,trade date,value|AA,2024-01-02,400|AA,2024-02-02,600|BB,2024-01-02,-500", None),
        ("ticker,holding period,value|AA,Short,1000|BB,Long,-500", None),
        ("ticker,strategy,value|AA,Short,1000|BB,Long,-500", "says 'short'"),
        ("ticker,delta,value|AA,0.5,1000|BB,1,-500", "'delta' may change"),
        ("ticker,value|AA,500|AA,200|AA,300|BB,-500", "sum of its others"),
        ("ticker,isin,value|AA,US01,400|AA,AU02,600|BB,US03,-500", "different securities"),
    ],
)
def test_one_book_as_many_statements_list_it(text, words):
    holdings = read(text)
    assert holdings.net_exposures == pytest.approx({"AA": 1000, "BB": -500})
    assert re.search(words, " ".join(holdings.warnings)) if words else not holdings.warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "date,ticker,value|2024-01-02,AA,1|2024-01-02,BB,1|2024-02-02,AA,2|2024-02-02,BB,2",
            "2 dates",
        ),
        ("ticker,security type,value|AA,Equity Option,5|BB,Equity,5", "is an option"),
        ("ticker,strike,value|AA,12.5,5|BB,,5", "is an option"),
        ("ticker,description,value|AA,AA JAN 17 2025 12 CALL,5", "is an option"),
        ("ticker,qty,price,currency|AA,1,10,USD|BB,1,20,JPY", "add one currency to another"),
        ("ticker,qty,price,ccy,fx rate|AA,1,10,USD,1|BB,1,20,JPY,150", "add one currency"),
        ("ticker,value,type|AA,1,Cash|DD,1,Cash", "'DD' has no prices"),
        ("ticker,name,value|AA,A Inc,1|CSH,Cash America International,1", "'CSH' has no prices"),
        ("ticker,value|AA LN Equity,1", "has no prices"),
    ],
)
def test_a_statement_with_no_sound_reading_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_options_can_be_left_out_or_have_their_own_scenarios():
    text = "ticker,put/call,value|AA,,5|AA,Put,7"
    assert read(text, drop_unmatched=True).net_exposures == {"AA": 5}
    hedged = read("asset,type,value|hedge,Option,7", Universe(["hedge"], "scenarios"))
    assert hedged.net_exposures == {"hedge": 7}


@pytest.mark.parametrize("name", ["CC/B", "cc-b", "CC B", "CC/B US Equity"])
def test_a_share_class_matches_in_any_punctuation(name):
    assert read(f"ticker,value|{name},1").net_exposures == {"CC.B": 1}


def test_another_company_is_never_suggested():
    with pytest.raises(InputError) as error:
        read("ticker,value|MET,1")
    assert "did you mean" not in str(error.value).casefold()


@pytest.mark.parametrize("header", ["ticker,value,qty,value", "ticker,qty,last,last"])
def test_a_repeated_heading_that_is_read_must_have_one_value(header):
    with pytest.raises(InputError, match="duplicate name"):
        read(f"{header}|AA,100,10,11|BB,-25,20,21")
