import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from riskalloc.data.history import read_history
from riskalloc.data.holdings import read_holdings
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
        CLEAN + "2020-01-20,,N/A\n",
        "\n".join(["date,NA,0700", *ROWS[::-1]]),
        "\n".join(["Datum,NA,0700", *(f"{row[8:10]}.01.2020{row[10:]}" for row in ROWS[::-1])]),
    ],
    ids=range(12),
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


def test_no_return_spans_a_gap():
    history = read_history(saved(CLEAN.replace("113", "")), "prices")
    assert np.isnan(history.returns[0]).tolist() == [False, False, True, True, False, False]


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
        (CLEAN.replace("113", '"1,130"'), "not a number"),
        (CLEAN[:-6], "line 8: it has 2 cells"),
        (CLEAN.replace("01-13", "01-12"), "line 5: the date 2020-01-12 comes twice"),
        (CLEAN.replace("01-13", "13-45"), "line 5: '2020-13-45' is not a date"),
        (CLEAN.replace(",", ";"), "semicolons"),
        (CLEAN.replace("0700", ""), "column 3 has no name"),
        (CLEAN.replace("0700", "é").encode("cp1252"), "line 1: this is not UTF-8"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        ("date,A\n01/02/2020,1\n03/01/2020,2\n02/03/2020,3\n", "day or the month"),
        ("Date,Open,High,Low,Close\n2020-01-01,1,2,1,2\n", "open, high, low and close"),
        ("date,A\n2020-01-01,1\n2020-01-02,2\n", "at least 5"),
    ],
    ids=range(14),
)
def test_a_doubtful_price_file_is_refused_with_its_place(content, words):
    with pytest.raises(InputError, match=f"input.csv.*{words}"):
        read_history(saved(content), "prices")


def test_holdings_are_summed_by_asset_and_keep_their_labels():
    text = "Asset,Exposure,Sector,trade\nNA,2,Banks,a\n0700,-1e3,,b\nNA,0.5,Banks,c\n"
    holdings = read_holdings(saved(text), ["sector"])
    assert holdings.exposures == {"NA": 2.5, "0700": -1000}
    assert holdings.labels == {"Sector": {"NA": "Banks", "0700": "(none)"}}


def test_holdings_from_python_objects():
    exposures = {"A": 0.1 + 0.2, "B": -1}
    frame = pd.Series(exposures).to_frame("exposure")
    for source in (
        exposures,
        pd.Series(exposures),
        frame,
        frame.rename_axis("asset").reset_index(),
    ):
        assert read_holdings(source).exposures == exposures
    with pytest.raises(InputError, match="matched by name"):
        read_holdings([0.5, 0.5])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("asset,amount\nA,1\n", "'asset' and 'exposure'"),
        ("asset,exposure,sector\nA,,x\n", "line 2: the exposure of 'A'"),
        ("asset,exposure,sector\nA,5%,x\n", "line 2: the exposure of 'A'"),
        ("asset,exposure,sector\n,1,x\n", "line 2: the asset has no name"),
        ("asset,exposure,sector\n", "no holdings"),
        ("asset,exposure,sectors\nA,1,x\n", "Did you mean 'sectors'"),
        ("asset,exposure,sector\nA,1,x\nA,1,y\n", "line 3.*one sector"),
    ],
)
def test_bad_holdings_are_refused_with_their_place(text, words):
    with pytest.raises(InputError, match=f"input.csv.*{words}"):
        read_holdings(saved(text), ["sector"])
