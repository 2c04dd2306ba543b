"""Polars and Arrow tables give the numbers that pandas frames do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from riskalloc.data import demo_portfolio
from riskalloc.models import InputError
from riskalloc.pipeline import allocate, run, whatif

PRICES, HOLDINGS = demo_portfolio(4, 300)


def polars(frame):
    return pl.from_pandas(frame.reset_index())


KINDS = {
    "polars": polars,
    "lazy": lambda frame: polars(frame).lazy(),
    "dates and categories": lambda frame: polars(frame).cast(
        {pl.Datetime: pl.Date, pl.String: pl.Categorical}
    ),
    "arrow": lambda frame: polars(frame).to_arrow(),
    "arrow with an index": pa.table,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_prices_holdings_limits_and_trades(kind):
    limits = pd.DataFrame({"limit": [1e6]}, pd.Index(["es975"], name="allocation"))
    found = []
    for table in (pd.DataFrame, KINDS[kind]):
        keys = {"group_by": "sector", "portfolio": {"limits": table(limits)}, "draws": 2000}
        result = allocate(table(PRICES), table(HOLDINGS), **keys)
        change = whatif(result, trades=table(HOLDINGS.head(1)), hedges=0)
        found.append((result.to_dict(), change.to_dict()))
    assert found[0] == found[1]
    assert found[1][0]["as_of"] == f"{PRICES.index[-1]:%Y-%m-%d}"


def test_scenarios_of_decimals_and_books_by_name():
    rows = np.random.default_rng(0).integers(-999, 999, (2000, 2)) / 4
    table = pl.DataFrame(rows, ["A", "B"]).cast(pl.Decimal(10, 2))
    books = {"first": pl.DataFrame({"asset": ["A", "B"], "exposure": [1, 2]})}
    job = {"data": {"scenarios": table}, "portfolio": {"books": books}}
    found = run(job | {"allocate": {"es": {"measure": "es", "level": 0.9}}})["first"]["es"]
    assert found.total == pytest.approx(np.sort(rows @ [1, 2])[-200:].mean())


def test_a_null_price_is_a_missing_one():
    prices = PRICES.copy()
    prices.iloc[:40, 0] = np.nan
    assert polars(prices).null_count().sum_horizontal().item() == 40
    assert allocate(polars(prices), draws=2000).total == allocate(prices, draws=2000).total


def test_a_series_has_no_names_to_match():
    with pytest.raises(InputError, match="Series cannot be read as a table"):
        allocate(PRICES, pl.Series([1.0, 2.0, 3.0, 4.0]))
