import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, riskalloc, synthetic_prices

from riskalloc.data import demo_portfolio
from riskalloc.models import InputError
from riskalloc.pipeline.cli.starting import init


def drafted(*files, out="job.toml", kind=None):
    init([Path(file) for file in files], Path(out), kind, force=True)
    return tomllib.loads(Path(out).read_text(encoding="utf-8"))


def losses(count):
    return pd.DataFrame(np.random.default_rng(0).lognormal(size=(count, 2)), columns=["a", "b"])


@pytest.fixture
def desk():
    """The files' names give nothing away."""
    prices, holdings = demo_portfolio(12, 300)
    prices.to_csv("b.csv")
    holdings.to_excel("a.xlsx")
    Path("c.csv").write_text("allocation,column,label,limit\nes975,,,9%\n")
    Path("notes.txt").write_text("Ask about the energy desk.\n")
    return holdings


@pytest.mark.slow
@pytest.mark.default_refits
def test_a_folder_becomes_a_job_that_runs(desk):
    printed = riskalloc("init").stdout
    assert all(x in printed for x in ("b.csv: prices", "a.xlsx: holdings", "c.csv: limits"))
    done = riskalloc("run", "job.toml", "--json", "--export", "out.csv")
    found = json.loads(done.stdout)["allocations"]["es975"]
    assert "limits" not in drafted("b.csv", "out.csv", out="again.toml")["portfolio"]
    assert found["exposure"] == desk["exposure"].tolist()
    assert found["groups"].keys() == {"sector"}
    assert found["refits"] == 20
    assert found["limits"][0]["limit"] == pytest.approx(0.09 * desk["exposure"].sum())


@pytest.mark.slow
def test_it_says_which_columns_will_count_as_risks():
    losses(300).assign(premium=lambda table: table["a"] ** 0.1).to_csv("claims.csv", index=False)
    assert "300 rows of a, b, premium" in riskalloc("init").stderr


def test_equal_weights_never_stand_in_for_holdings_that_cannot_be_read(desk, capsys):
    drafted()
    assert "equal weight" not in capsys.readouterr().err
    Path("a.xlsx").write_bytes(b"")
    with pytest.raises(InputError, match=r"a\.xlsx may be the holdings.*empty"):
        drafted()
    Path("a.xlsx").unlink()
    assert drafted()["portfolio"].get("holdings") is None
    assert "equal weight" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ticker,value,currency|SYN001,100,USD|SYN002,50,EUR", "exchange_rates"),
        ("ticker,value|SYN001,100|SYN002,50,7", "no name"),
    ],
)
def test_holdings_with_a_fault_are_still_the_holdings(prices_file, text, cause):
    Path("book.csv").write_text(text.replace("|", "\n"))
    assert cause in riskalloc("init", prices_file, "book.csv", status=2).stderr
    assert 'holdings = "book.csv"' in Path("job.toml").read_text()


def test_a_central_banks_rates_give_their_base(prices_file):
    prices = synthetic_prices()
    rates = (prices / prices.iloc[0]).iloc[:, :3] ** 0.2 * [1.12, 140, 10.5]
    rates.set_axis(["USD", "JPY", "SEK"], axis=1).to_csv("fx.csv")
    Path("book.csv").write_text("ticker,value,currency\nSYN001,100,USD\nSYN002,50,EUR")
    riskalloc("init", prices_file, "book.csv", "fx.csv")
    assert 'currency = "EUR"' in Path("job.toml").read_text()


def test_a_job_that_exists_is_kept(desk):
    Path("job.toml").write_text("mine")
    assert "--force" in riskalloc("init", status=2).stderr
    with pytest.raises(InputError, match=r"must end in \.toml"):
        drafted(out="b.csv")
    assert Path("job.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("kind", "table"),
    [
        ("prices", lambda: synthetic_prices().iloc[::-1]),
        ("prices", lambda: synthetic_prices().stack().rename("value")),
        (
            "prices",
            lambda: pd.DataFrame({"A": np.geomspace(90, 110, 15)}, synthetic_prices().index[:15]),
        ),
        ("returns", lambda: synthetic_prices().pct_change().dropna()),
        ("losses", lambda: losses(300)),
        ("losses", lambda: losses(300).set_index(pd.date_range("2020", periods=300, name="date"))),
        ("scenarios", lambda: losses(6000)),
        ("scenarios", lambda: losses(100).assign(probability=0.01)),
    ],
)
def test_the_content_tells_the_kind(kind, table):
    table().to_csv("file.csv")
    assert drafted("file.csv")["data"][kind] == "file.csv"


def test_the_kind_can_be_named_and_parquet_is_read_in_place():
    losses(300).to_parquet("file.parquet")
    assert "losses" in drafted()["data"]
    job = drafted(kind="scenarios")
    assert job["data"] == {"scenarios": "file.parquet"}
    assert "fit" not in job


def test_rates_a_benchmark_and_several_books_find_their_keys(desk):
    rates = synthetic_prices(2, 300).set_axis(["EURUSD", "USDCAD"], axis=1) / 100
    rates.to_csv("d.csv")
    desk.to_csv("benchmark.csv")
    desk.iloc[2:].to_csv("e.csv")
    job = drafted()
    assert job["data"] == {"prices": "b.csv", "exchange_rates": "d.csv", "currency": "USD"}
    assert job["portfolio"]["books"] == ["a.xlsx", "e.csv"]
    assert job["portfolio"]["benchmark"] == "benchmark.csv"


def test_a_matrix_of_members_gets_a_default_fund(prices_file):
    Path("book.csv").write_text("firm,SYN001,SYN002\nNorth,5,-2\nSouth,-5,2\n")
    job = drafted()
    assert (job["portfolio"]["holdings"], job["clearing"]["by"]) == ("book.csv", "firm")


def test_any_name_stays_text_and_paths_start_at_the_job(prices_file):
    name = 'a "b" \\ é\nseed = 5 #.csv'
    prices_file.rename(name)
    Path("jobs").mkdir()
    job = drafted(name, out="jobs/job.toml")
    assert (job["data"]["prices"], job["seed"]) == (f"../{name}", 0)


def test_a_folder_of_quotes_is_one_history():
    shutil.copytree(ROOT / "tests/inputs/folder-name-suffix/stocks", "stocks")
    assert drafted("stocks")["data"]["prices"] == "stocks"


def test_what_cannot_be_settled_is_named(prices_file):
    with pytest.raises(InputError, match="no such file"):
        drafted("price.csv")
    Path("holdings.csv").write_text("asset,exposure\nSYN001,1\nGONE,2\n")
    with pytest.raises(InputError, match="no file holds prices"):
        drafted("holdings.csv")
    with pytest.raises(InputError, match=r"does not run yet.*GONE"):
        drafted()
    assert 'holdings = "holdings.csv"' in Path("job.toml").read_text()
    losses(300).to_csv("claims.csv")
    with pytest.raises(InputError, match=r"claims.csv \(losses\).*prices.csv \(prices\)"):
        drafted()
