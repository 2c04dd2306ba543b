import re
from pathlib import Path

import pandas as pd
import pytest
from support import real_data

from riskalloc.data.market.universe import Universe
from riskalloc.models import InputError
from riskalloc.pipeline.job.keys import PortfolioTable
from riskalloc.pipeline.workflows.portfolio import read_holdings

UNIVERSE = Universe(["A", "NA", "0700", "BRK.B"], "prices", {"NA": 20.0, "0700": 5.0})


def read(source, universe=UNIVERSE, **keys):
    if isinstance(source, str):
        Path("input.csv").write_text(source)
        source = Path("input.csv")
    return read_holdings(PortfolioTable(holdings=source, **keys), source, universe, "holdings")


def test_holdings_are_summed_by_asset_and_keep_their_labels():
    text = "Asset,Exposure,Sector,trade\nNA,2,Banks,a\n0700,-1e3,,b\n na ,0.5,BANKS,c\n"
    holdings = read(text, group_by="sector")
    assert holdings.net_exposures == {"NA": 2.5, "0700": -1000}
    assert holdings.labels == {"Sector": ("Banks", "(none)")}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ('Fund X\nAs of,2024-01-02\n\nTicker,Market Value ($)\nNA,"$1,500.00"\n0700,($500)\n', {}),
        (
            "asset;exposure\nNA;1.500,00 €\n0700;500-\nTotal;1.000,00 €\n\nSource: the custodian\n",
            {},
        ),
        ('asset,exposure\nNA,"1,500"\n0700,-500\n,1000\n', {"decimal": "."}),
        ("asset,exposure\nNA,１５００．０\n0700,－５００\n", {}),
        ("symbol,shares\nNA,75\n0700,-100\n", {}),
        ("symbol,quantity,price\nNA,15,100\n0700,-50,10\n", {}),
        ("asset,weight\nNA,1.5\n0700,-0.5\n", {"value": 1000}),
        ("asset,weight\nNA,150%\n0700,-50%\n", {"value": 1000}),
        ("asset,weight\nNA,150\n0700,-50\n", {"value": 1000}),
        ("asset,Weight (%)\nNA,15\n0700,-5\n", {"value": 10_000}),
        ("asset,weight,shares,exposure\nNA,1,1,1500\n0700,1,1,-500\n", {}),
        ("asset,weight,lots\nNA,1,75\n0700,1,-100\n", {"column": "lots", "unit": "quantity"}),
        (",exposure\nNA,1500\n0700,-500\n", {}),
    ],
)
def test_money_weights_and_quantities_give_the_same_exposures(text, keys):
    assert read(text, **keys).net_exposures == pytest.approx({"NA": 1500, "0700": -500})


def test_holdings_from_python_objects_and_their_files():
    exposures = {"A": 0.1 + 0.2, "0700": -1}
    frame = pd.Series(exposures).to_frame("exposure")
    frame.to_parquet("held.parquet")
    listed = frame.rename_axis("asset").reset_index()
    for source in (
        exposures,
        pd.Series(exposures),
        frame,
        listed,
        listed[::-1],
        Path("held.parquet"),
    ):
        assert read(source).net_exposures == exposures
    with pytest.raises(InputError, match="matched by name"):
        read([0.5, 0.5])


def test_unmatched_names_are_listed_and_left_out_only_on_request():
    text = "asset,exposure\nA,60\nBRKB,30\n700,-10\n"
    listed = (
        r"'BRKB' \(did you mean 'BRK.B'\?\), '700' \(did you mean '0700'\?\).* 20 net, and 40.00%"
    )
    with pytest.raises(InputError, match=f"line 3.*{listed}.*drop_unmatched"):
        read(text)
    holdings = read(text, drop_unmatched=True)
    assert holdings.net_exposures == {"A": 60}
    assert re.search(listed, holdings.warnings[0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("asset,amount\nA,1\n", "'asset' and 'exposure'"),
        ("asset,exposure,sector\nA,,x\n", "line 2: the exposure of 'A'"),
        ("asset,exposure,sector\nA,1,x\nNA,1.5m,x\n", "line 3: the exposure of 'NA'"),
        ("asset,exposure,sector\nA,1,x\nB,,x\n", "line 3: the exposure of 'B'"),
        ("asset,exposure,sector\n,1,x\n", "line 2: the asset has no name"),
        ("asset,exposure,sector\n", "no holdings"),
        ("asset,exposure,sectors\nA,1,x\n", "Did you mean 'sectors'"),
        ("position,asset,exposure,sector\nP,A,1,x\nP,A,1,y\n", "line 3.*one sector"),
        ('asset,exposure,sector\nA,"1,500",x\n', "could be 1500 or 1.5.*--holdings-decimal"),
        ("asset,sector,exposure\nA,x,1,500\n", "line 2: .*4 cells"),
        ("asset,exposure,sector\nA,$1,x\nNA,€1,x\n", "one currency"),
        ("asset,exposure,side,sector\nA,1,Short,x\nNA,-1,Short,x\n", "minus sign"),
        ("asset,quantity,sector\nA,1,x\n", "has no price"),
        ("asset,exposure,sector\nA,1,x\nNA,1,x\nTotal,7,x\n", "'Total' has no prices"),
    ],
)
def test_bad_holdings_are_refused_with_their_place(text, words):
    with pytest.raises(InputError, match=f"input.csv.*{words}"):
        read(text, group_by="sector")


def test_a_real_fund():
    universe = Universe(["MSFT", "AAPL"], "prices")
    holdings = read(real_data("as-saved/spdr_SPY_holdings.xlsx"), universe, drop_unmatched=True)
    assert holdings.net_exposures == pytest.approx({"MSFT": 0.07020973, "AAPL": 0.06053475})
    assert "taken as percentages" in holdings.warnings[0]
