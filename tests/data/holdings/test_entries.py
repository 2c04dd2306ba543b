"""Every source of holdings goes through the same rules, whatever the kind of position."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from riskalloc.data.market.universe import Universe
from riskalloc.models import InputError
from riskalloc.models.positions import POSITIONS, Cash, Linear, Position
from riskalloc.pipeline.job.keys import PortfolioTable
from riskalloc.pipeline.workflows.portfolio import read_holdings

MARKET = Universe(
    ["AA", "BRK.B", "SAP", "EUR", "10y"],
    "prices",
    {"AA": 200.0, "BRK.B": 400.0, "SAP": 125.0, "EUR": 1.25, "10y": 4.0},
    levels=["10y"],
    currency="USD",
    currencies={"SAP": "EUR", "EUR": "EUR"},
    exchange_rates={"EUR": 1.25},
    as_of="2024-12-13",
)
SOURCES = pytest.mark.parametrize("form", ["list", "frame", "file"])


def read(tables, form, **keys):
    source = tables if form == "list" else pd.DataFrame(tables)
    if form == "file":
        source.to_csv(source := Path("book.csv"), index=False)
    return read_holdings(PortfolioTable(holdings=source, **keys), source, MARKET, "holdings")


@SOURCES
def test_names_cash_and_currencies_follow_one_set_of_rules(form):
    tables = [
        {"asset": "brk/b", "exposure": 100},
        {"asset": "SAP", "exposure": 40},
        {"asset": "USD", "exposure": 7},
        {"asset": "Cash", "kind": "cash", "exposure": 8, "currency": "EUR"},
        {"asset": "AA", "kind": "future", "quantity": -2, "multiplier": 10},
    ]
    held = read(tables, form)
    assert set(held.positions) == {
        Linear("BRK.B", "BRK.B", 100),
        Linear("SAP", "SAP", 50),
        Cash("USD", "USD", 7),
        Linear("EUR", "EUR", 10),
        Linear("AA", "AA", -4000),
    }
    assert held.value == 167
    assert "read brk/b as BRK.B" in held.warnings[0]


@SOURCES
def test_an_option_is_named_by_its_symbol_and_its_group(form):
    lot = {"asset": "AA250321P00190000", "quantity": 1, "volatility": 0.25}
    held = read([lot | {"desk": desk} for desk in "xyx"], form, group_by="desk")
    assert held.names == ("AA250321P00190000 (x)", "AA250321P00190000 (y)")
    assert [position.size for position in held.positions] == [2, 1]


@SOURCES
def test_a_holding_with_no_data_is_refused_or_left_out(form):
    tables = [{"asset": "AA", "exposure": 75}, {"asset": "ZZ", "exposure": -25}]
    with pytest.raises(InputError, match="the holding 'ZZ' has no prices"):
        read(tables, form)
    held = read(tables, form, drop_unmatched=True)
    assert held.net_exposures == {"AA": 75}
    assert "-25 net, and 25.00%" in held.warnings[0]


def test_a_quantity_of_a_level_is_money_per_unit_under_any_heading():
    held = read([{"asset": "10y", "lots": -3}], "file", column="lots", unit="quantity")
    assert held.net_exposures == {"10y": -3}


@dataclass(frozen=True)
class Note(Position):
    kind, size_key = "credit_note", "face"

    face: float
    fixed_rate: float
    curve: str
    call_years: tuple[float, ...] = ()
    agents: tuple[str, ...] = ()
    cap: float | None = None

    def loss(self, asset_loss):
        return self.face * self.fixed_rate * asset_loss


@SOURCES
def test_a_new_kind_of_position_needs_only_its_class(form, monkeypatch):
    monkeypatch.setitem(POSITIONS, Note.kind, Note)
    note = {"asset": "SAP", "kind": "credit_note", "face": 800, "fixed_rate": 0.04, "curve": "bund"}
    lists = {"call_years": (1, 2.5), "agents": ("North Bank", "South")}
    note |= lists if form == "list" else {"call_years": "1 2.5", "agents": "North Bank, South"}
    _, found = read([{"asset": "AA", "exposure": 5}, note, note], form).positions
    expected = Note("SAP credit_note", "SAP", 2000, 0.04, "bund", **lists).to_table()
    assert found.to_table() | {"call_years": tuple(found.call_years)} == expected
    del note["curve"]
    with pytest.raises(InputError, match="credit_note needs the parameter 'curve'"):
        read([note], form)
