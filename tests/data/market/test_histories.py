import csv
import gzip
import io
import itertools
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import real_data

from riskalloc.data.files import limits
from riskalloc.data.files.reading import Reading
from riskalloc.data.market.history import read_history
from riskalloc.models import InputError

ROWS = [f"2020-01-{day},{100 + day},{50 + day % 3}" for day in range(10, 17)]
CLEAN = "\n".join(["date,NA,0700", *ROWS]) + "\n"


def saved(content, name="input.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def test_prices_become_simple_or_log_returns_under_their_names_as_typed():
    history = read_history(saved(CLEAN), "prices")
    assert history.assets == ("NA", "0700")
    assert_allclose(history.returns[:, 0], [1 / 110, 1 / 51])
    assert_allclose(
        read_history(saved(CLEAN), "prices", log=True).returns, np.log1p(history.returns)
    )
    assert_allclose(read_history(saved(CLEAN), "prices", window=5).returns, history.returns[:, 1:])


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CLEAN.encode()),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("-", ""),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(",", ";"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Prices, daily\nAs of,2020-01-20\n\n" + CLEAN + "\nSource: a vendor\n",
        "2020-01-20\n" + CLEAN + "Total,791,357\n",
        CLEAN.replace("date", ""),
        "Closing prices\n" + CLEAN.replace("date", ""),
        CLEAN.replace("date,", ""),
        CLEAN.replace("0700\n", "0700\n,USD,HKD\n"),
        CLEAN.replace(ROWS[3], f"date,NA,0700\n{ROWS[3]}"),
        CLEAN + "\nVolumes\n" + CLEAN.replace("113", "7"),
        CLEAN + ROWS[2],
        CLEAN + "Page 1,,\nCopyright 2020\n",
        CLEAN.replace("date,NA,0700", ",NA,0700\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST"),
        re.sub(r"2020-01-(..)", r"\1. März 2020", CLEAN),
        re.sub(r"2020-01-(..)", r"Sept \1th 2020", CLEAN),
        CLEAN.replace(",1", ",$1"),
        "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
        "".join(f",{line}\n" for line in CLEAN.splitlines()),
        CLEAN + "2020-01-20,,N/A\n",
        "\n".join(["date,NA,0700", *ROWS[::-1]]),
        "\n".join(["Datum,NA,0700", *(f"{row[8:10]}.01.2020{row[10:]}" for row in ROWS[::-1])]),
    ],
    ids=itertools.count(),
)
def test_other_ways_of_saving_give_the_same_history(content):
    assert (
        read_history(saved(content), "prices").digest()
        == read_history(saved(CLEAN), "prices").digest()
    )


def test_a_data_frame_gives_the_same_history():
    frame = pd.read_csv(saved(CLEAN), index_col=0, parse_dates=True)
    expected = read_history(saved(CLEAN), "prices").digest()
    for variant in (
        frame,
        frame[::-1],
        frame.reset_index(),
        frame.astype(str),
        frame.to_period("D"),
    ):
        assert read_history(variant, "prices").digest() == expected


def test_a_return_runs_from_the_last_price():
    history = read_history(saved(CLEAN.replace("113", "")), "prices")
    assert np.isnan(history.returns[0]).tolist() == [False, False, True, False, False, False]
    assert history.spans[0].tolist() == [1, 1, 1, 2, 1, 1]


def test_a_first_column_of_returns_is_an_asset_and_not_the_dates():
    history = read_history(saved("A,B\n" + "0.01,0.02\n-0.01,0.0\n" * 4), "returns")
    assert history.assets == ("A", "B")
    assert "no date column" in history.warnings[0]


def test_returns_in_percent_are_doubted_and_prices_given_as_returns_are_refused():
    assert (
        "percent"
        in read_history(
            saved("row,A\n" + "".join(f"{k},{(-1.2) ** k}\n" for k in range(8))), "returns"
        ).warnings[0]
    )
    with pytest.raises(InputError, match="look like prices"):
        read_history(saved(CLEAN), "returns")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,A\n", "no prices"),
        (CLEAN.replace("113", "inf"), "line 5, column 'NA': 'inf' is not a number"),
        (CLEAN.replace("113", "1_13"), "not a number"),
        (CLEAN.replace("113", '"1,130"'), "could be 1130 or 1.13.*`decimal`"),
        (CLEAN.replace(",", ";").replace("113", "1.130"), "could be 1.13 or 1130"),
        (CLEAN.replace("110", "110.5").replace("113", '"1,13"'), "line 5.*line 2 has '110.5'"),
        (CLEAN.replace("113", "1,130"), "line 5: .*4 cells"),
        (CLEAN.replace("113", '"113'), "line 5: a quote"),
        (CLEAN.replace("110", "oops"), "line 2, column 'NA'"),
        (CLEAN.replace("2020-01-10", "oops"), "line 2"),
        (CLEAN.replace("2020-01-13", "oops"), "line 5"),
        (CLEAN.replace("2020-01-16", "2020-0x-16"), "line 8"),
        (CLEAN.partition("\n")[2], "holds numbers, not names"),
        (CLEAN.replace("113", "-0.1"), "line 5, column 'NA': a price must be above 0"),
        (b"\xd0\xcf\x11\xe0 old", "old .xls"),
        (CLEAN[:-6], "line 8: it has 2 cells"),
        (CLEAN.replace("01-13", "01-12"), "line 5: the date 2020-01-12 comes twice, and NA has"),
        (CLEAN.replace("01-13", "13-45"), "line 5: '2020-13-45' is not a date"),
        (CLEAN.replace("0700", ""), "column 3 has no name"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        ("date,A\n01/02/2020,1\n03/01/2020,2\n02/03/2020,3\n", "day or the month.*`day_first`"),
        ("Date,Open,High,Low,Volume\n2020-01-01,1,2,1,2\n", "none of them is its close"),
        ("date,A\n2020-01-01,1\n2020-01-02,2\n", "at least 5"),
    ],
    ids=itertools.count(),
)
def test_a_doubtful_price_file_is_refused_with_its_place(content, words):
    with pytest.raises(InputError, match=f"input.csv.*{words}"):
        read_history(saved(content), "prices")


DATES = pd.bdate_range("2021-01-04", periods=30, name="date")
PRICES = pd.DataFrame(
    (900 * np.exp(np.random.default_rng(0).normal(0.01, 0.02, (30, 3)).cumsum(axis=0))).round(2),
    DATES,
    ["0700", "NA", "TRUE"],
)
RETURNS = (PRICES.to_numpy()[1:] / PRICES.to_numpy()[:-1] - 1).T
LONG = PRICES.melt(ignore_index=False, var_name="asset", value_name="price").reset_index()
QUOTES = pd.concat(
    {"Open": PRICES + 5, "Close": PRICES + 9, "Adj Close": PRICES, "Volume": PRICES * 0},
    axis=1,
    names=["Price", "Ticker"],
)


def assert_same(history):
    assert history.assets == tuple(PRICES)
    assert np.array_equal(history.returns, RETURNS)
    assert history.dates[0] == "2021-01-05"


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    "frame",
    [
        PRICES,
        LONG.set_index("date"),
        LONG.sort_values("date", ascending=False, kind="stable").set_index(["asset", "date"]),
        LONG.rename(columns={"asset": "Ticker", "price": "Close"})
        .assign(Open=1.5, Volume=7)
        .set_index("date"),
        QUOTES,
        QUOTES.swaplevel(axis=1),
        QUOTES.set_axis([f"{asset}.{field}" for field, asset in QUOTES], axis=1),
    ],
    ids=["wide", "long", "long-newest", "long-quotes", "yfinance", "by-ticker", "flattened"],
)
def test_every_layout_in_every_format_gives_the_same_history(frame, form):
    path = Path(f"prices.{form}")
    if form == "xlsx":
        frame.to_excel(path, merge_cells="columns")
    elif form != "frame":
        getattr(frame, f"to_{form}")(path)
    assert_same(read_history(frame if form == "frame" else path, "prices"))


def test_a_folder_loses_no_asset_to_its_compression():
    Path("prices").mkdir()
    for name, ending in zip(PRICES, ("bz2", "xz", "zip"), strict=True):
        PRICES[name].rename("Close").to_csv(f"prices/{name}.csv.{ending}")
    assert_same(read_history(Path("prices"), "prices"))


def test_a_folder_has_a_file_for_each_asset_and_says_which_price_it_took():
    Path("prices").mkdir()
    by_asset = QUOTES.swaplevel(axis=1)
    by_asset["0700"].to_csv("prices/0700.csv.gz")
    PRICES["NA"].rename("Kurs").tz_localize("Asia/Tokyo").to_csv(
        "prices/NA.csv", sep=";", decimal=","
    )
    by_asset["TRUE"].drop(columns="Close").rename(columns={"Adj Close": "Close"})[::-1].to_excel(
        "prices/TRUE.xlsx"
    )
    Path("prices/README.txt").write_text("Closing prices")
    history = read_history(Path("prices"), "prices")
    assert_same(history)
    assert "under 'Adj Close' or 'Close'" in history.warnings[0]


def test_tickers_that_are_also_a_vendors_headings_stay_assets():
    history = read_history(PRICES.set_axis(["LOW", "OPEN", "X"], axis=1), "prices")
    assert history.assets == ("LOW", "OPEN", "X")


def spelt(value, marks, money):
    return money.format(f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]}))


@given(
    dates=st.sampled_from(
        [
            *("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y"),
            *("%b %d, %Y", "%A, %d %B %Y", "%Y/%m/%d %H:%M", "%Y-%m-%dT16:00:00-05:00", "%d%m%Y"),
        ]
    ),
    marks=st.sampled_from(
        [("", "."), (",", "."), (".", ","), ("\xa0", ","), ("'", "."), ("", ",")]
    ),
    money=st.sampled_from(["{}", "${}", "{} €", " {} ", "USD {}"]),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    titles=st.lists(
        st.sampled_from([[], ["Prices"], ["From", "2021-01-04"], ["Rows:", "30"], ["", ""]]),
        max_size=3,
    ),
    footer=st.sampled_from([[], ["© a vendor, 2021"], ["Page 1 of 1", "", ""]]),
    order=st.permutations(range(len(PRICES))),
)
def test_any_mix_of_spellings_gives_the_same_history(
    tmp_path_factory, dates, marks, money, delimiter, encoding, titles, footer, order
):
    rows = [
        [DATES[k].strftime(dates), *(spelt(x, marks, money) for x in PRICES.iloc[k])] for k in order
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([*titles, ["Date", *PRICES], *rows, footer])
    path = tmp_path_factory.mktemp("spelt") / "prices.csv"
    assert_same(read_history(saved(text.getvalue().encode(encoding), path), "prices"))


@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)), st.integers(0, 9), st.text('\n\t",;-.0a\0é', max_size=4)
        ),
        max_size=4,
    )
)
def test_a_mangled_file_is_read_or_refused_and_never_crashes(tmp_path_factory, edits):
    text, path = CLEAN, tmp_path_factory.mktemp("mangled") / "prices.csv"
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    try:
        history = read_history(saved(text, path), "prices")
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert history.returns.shape == (len(history.assets), len(history.dates))


def test_returns_with_percent_signs_brackets_and_marks_for_missing():
    cells = ["1.5%", "(0.25%)", "−2%", "#N/A N/A", "-99.99", "0.5 %", "null", "1%", "-1%"]
    text = "date,A,B\n" + "".join(f"2020{k + 1:02},{cell},0.01\n" for k, cell in enumerate(cells))
    history = read_history(saved(text), "returns")
    assert_allclose(
        history.returns[0], [0.015, -0.0025, -0.02, np.nan, np.nan, 0.005, np.nan, 0.01, -0.01]
    )
    assert not history.warnings


def test_options_settle_what_is_ambiguous():
    text = "date,é\n" + "".join(f'0{k % 2 + 1}/0{k}/2020,"1,00{k}"\n' for k in range(1, 8))
    path = saved(text.replace("é", "ř").encode("cp1250"))
    history = read_history(path, "prices", Reading(decimal=",", day_first=True, encoding="cp1250"))
    assert (history.last_prices, history.dates[-1], history.warnings) == (
        {"ř": 1.007},
        "2020-07-02",
        (),
    )
    history = read_history(path, "prices", Reading(decimal=".", day_first=False))
    assert (history.last_prices, history.dates[-1]) == ({"ø": 1007}, "2020-02-07")
    assert "`encoding`" in history.warnings[0]
    percentages = pd.DataFrame(100 * RETURNS.T)
    assert_allclose(read_history(percentages, "returns", Reading(percent=True)).returns, RETURNS)
    assert not read_history(percentages, "returns", Reading(percent=False)).warnings


def test_a_workbook_with_several_sheets_says_which_was_read():
    with pd.ExcelWriter("book.xlsx") as writer:
        (PRICES + 1).to_excel(writer, sheet_name="Old")
        PRICES.to_excel(writer, sheet_name="New", startrow=2, startcol=1)
    assert "`sheet`" in read_history(Path("book.xlsx"), "prices").warnings[0]
    assert_same(read_history(Path("book.xlsx"), "prices", Reading(sheet="new")))


def test_limits(monkeypatch):
    wide = "date," + ",".join(f"A{k}" for k in range(20_001)) + "\n2020-01-01" + ",1" * 20_001
    with pytest.raises(InputError, match="20,001 assets, and the limit is 20,000"):
        read_history(saved(wide), "prices")
    with open("input.csv", "wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        read_history(Path("input.csv"), "prices")
    monkeypatch.setattr(limits, "MOST_BYTES", 100_000)
    with zipfile.ZipFile("input.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet.xml", "0" * 200_000)
    for path in (Path("input.xlsx"), saved(gzip.compress(b"0" * 200_000))):
        with pytest.raises(InputError, match="once decompressed"):
            read_history(path, "prices")


@pytest.mark.parametrize(
    ("name", "asset", "price"),
    [
        ("german_dax_semicolon.csv", "german_dax_semicolon", 9925.89),
        ("investing_com_sp500_weekly.csv", "investing_com_sp500_weekly", 5614.67),
        ("long_vega_stocks.csv", "AAPL", 223.02),
        ("nasdaq_com_HistoricalQuotes.csv", "nasdaq_com_HistoricalQuotes", 1419.85),
        ("yahoo_classic_AGFS.csv", "yahoo_classic_AGFS", 7.16),
        ("yfinance_multiindex_TSLA_daily.csv", "TSLA", 430.41),
    ],
)
def test_real_files(name, asset, price):
    history = read_history(real_data(f"as-saved/{name}"), "prices")
    assert history.last_prices[asset] == pytest.approx(price)
