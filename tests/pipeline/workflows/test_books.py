"""Many books in one job. The reference for each is a job that has that book alone."""

import json
import shutil
import threading
from pathlib import Path

import pandas as pd
import pytest
import xarray
from distributed import Client, LocalCluster
from support import LOOPBACK, page_of, riskalloc, snapshot, synthetic_prices, write_job

from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files.location import Location
from riskalloc.models import InputError
from riskalloc.pipeline import AllocationWarning, allocate, backtest, fit, load, run, whatif
from riskalloc.pipeline.fitting.refitter import Refitter

FUNDS = {
    "Global Equity": "asset,exposure,desk\nSYN001,200,a\nSYN002,100,b\nSYN003,50,a\n",
    "hedged": "asset,exposure,desk\nSYN001,100,a\nSYN004,-90,b\n",
}
ASKED = {
    "es": {"measure": "es", "level": 0.975, "draws": 4000},
    "var": {"measure": "var", "level": 0.99, "method": "fhs"},
}


@pytest.fixture(autouse=True)
def funds(in_a_scratch_folder):
    synthetic_prices().to_csv("prices.csv")
    Path("funds").mkdir()
    for name, text in FUNDS.items():
        Path(f"funds/{name}.csv").write_text(text)


def job(allocate=ASKED, **portfolio):
    portfolio = portfolio or {"books": "funds"}
    return {"data": {"prices": "prices.csv"}, "portfolio": portfolio, "allocate": allocate}


def alone(name, allocate=ASKED, **portfolio):
    return run(job(allocate, holdings=f"funds/{name}.csv", **portfolio)).to_dict()


@pytest.mark.parametrize("out", [None, "run.zarr"])
def test_each_book_has_the_bits_that_it_has_alone(out):
    found = run(job(books="funds", group_by="desk"), out=out)
    expected = {name: alone(name, group_by="desk") for name in FUNDS}
    assert found.to_dict()["books"] == expected
    assert list(found.to_frame().index.unique("book")) == list(FUNDS)
    assert found.to_xarray()["book"].values.tolist() == list(FUNDS)
    assert len(found.totals) == len(FUNDS) * len(ASKED)


def test_the_archive_holds_one_model_and_every_book():
    found = run(job(), out="run.zarr")
    shutil.rmtree("funds")
    assert load("run.zarr").to_dict() == found.to_dict()
    assert load("run.zarr/books/Global Equity").to_dict() == found["Global Equity"].to_dict()
    assert [x.as_posix() for x in Path("run.zarr").rglob("model")] == ["run.zarr/model"]
    tree = xarray.open_datatree("run.zarr", engine="zarr")
    assert float(tree["books/hedged/allocations/es/total"]) == found["hedged"]["es"].total
    assert "SYN004" in page_of("run.zarr/books/hedged")
    shutil.copytree("run.zarr/books/hedged", "apart/books/hedged")
    with pytest.raises(InputError, match="taken out of its archive"):
        load("apart/books/hedged")
    with pytest.raises(InputError, match=r"no book 'other'.*hedged"):
        load("run.zarr/books/other")


def test_no_book_writes_what_they_share(monkeypatch):
    writers, put = {}, Location.put_all

    def noted(location, contents, **keys):
        for key in contents if location.address == "run.zarr" else ():
            writers.setdefault(key.partition("/")[0], set()).add(threading.current_thread())
        put(location, contents, **keys)

    monkeypatch.setattr(Location, "put_all", noted)
    run(job(ASKED | {"es": ASKED["es"] | {"refits": 2}}), out="run.zarr")
    for group in ("model", "fit", "scenarios", "observations"):
        assert writers[group] == {threading.current_thread()}


def test_a_what_if_starts_from_one_book():
    run(job(), out="run.zarr")
    run(job(holdings="funds/hedged.csv"), out="alone.zarr")
    Path("trades.csv").write_text("asset,exposure\nSYN004,-10\n")
    found, expected = (
        whatif(x, trades="trades.csv").to_dict() for x in ("run.zarr/books/hedged", "alone.zarr")
    )
    assert found["allocations"] == expected["allocations"]
    with pytest.raises(InputError, match=r"many books\. Name one"):
        whatif("run.zarr", trades="trades.csv")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"asset,exposure\nNOPE,1\n", "NOPE"),
        (b"asset,exposure\nSYN001,lots\n", "lots"),
        (b"", "bad.csv"),
        (bytes(range(256)), "bad.csv"),
    ],
)
def test_a_bad_file_stops_no_other_book(content, words):
    Path("funds/bad.csv").write_bytes(content)
    with pytest.warns(AllocationWarning, match="bad failed"):
        found = run(job())
    assert list(found.failed) == ["bad"] and words in found.failed["bad"]
    assert found["hedged"].to_dict() == alone("hedged")
    with pytest.raises(KeyError, match="'bad' failed"):
        found["bad"]


def test_a_book_that_fails_on_a_worker_stops_no_other():
    margins = {"A": {"family": "normal"}, "B": {"family": "pareto", "shape": 0.05}}
    books = {"light": {"exposures": {"A": 1}}, "heavy": {"exposures": {"A": 1, "B": 1}}}
    asked = {"portfolio": {"books": books}, "allocate": {"var": {"measure": "var", "level": 0.975}}}
    found = run({"model": {"margins": margins, "copula": {"family": "independence"}}} | asked)
    assert (list(found.books), list(found.failed)) == (["light"], ["heavy"])
    assert found["light"]["var"].total == pytest.approx(1.959964)
    assert "too heavy" in found.failed["heavy"]


def test_a_rerun_computes_only_the_book_that_changed_and_marks_old_figures():
    run(job(), out="run.zarr")
    before = snapshot("run.zarr/books/hedged/stages")
    Path("funds/Global Equity.csv").write_text("asset,exposure\nSYN002,7\nSYN003,1\n")
    again = run(job(), out="run.zarr")
    assert again["Global Equity"].to_dict() == alone("Global Equity")
    assert "8 batches of es" in again["hedged"].reused and not again["Global Equity"].reused
    assert snapshot("run.zarr/books/hedged/stages") == before

    Path("funds/hedged.csv").write_text("asset,exposure\nNOPE,1\n")
    assert list(run(job(), out="run.zarr").books) == list(load("run.zarr").books) == [min(FUNDS)]
    assert "These figures are old" in load("run.zarr/books/hedged").warnings[0]


def test_damage_to_a_book_is_found_and_repaired():
    expected = run(job(), out="run.zarr").to_dict()
    (lost,) = Path("run.zarr").glob("books/hedged/stages/line-*/sums/single/c.0.0")
    lost.write_bytes(b"")
    assert [x.key for x in find_damage(Location.of("run.zarr"))] == [str(lost)[9:]]
    assert run(job(), out="run.zarr").to_dict() == expected
    assert not find_damage(Location.of("run.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize("out", [None, "run.zarr"])
def test_one_refit_serves_every_book(out, monkeypatch):
    asked = {"es": ASKED["es"] | {"refits": 3}}
    expected, made, refit = {name: alone(name, asked) for name in FUNDS}, [], Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *x: made.append(x[2]) or refit(*x))
    assert run(job(asked), out=out).to_dict()["books"] == expected
    assert sorted(made) == [0, 1, 2]


@pytest.mark.parametrize(
    "books",
    [
        "funds/*.csv",
        [f"funds/{name}.csv" for name in FUNDS],
        {name: {"holdings": f"funds/{name}.csv"} for name in FUNDS},
    ],
)
def test_the_ways_to_list_them(books):
    Path("funds/~$hedged.csv").write_text("a lock")
    asked = {"var": ASKED["var"]}
    assert run(job(asked, books=books)).to_dict() == run(job(asked)).to_dict()


@pytest.mark.parametrize(
    ("portfolio", "words"),
    [
        ({"books": "nowhere"}, "no holdings file at"),
        ({"books": []}, "there are none"),
        ({"books": "funds", "holdings": "funds/hedged.csv"}, "books"),
        ({"books": ["funds/hedged.csv", "hedged.xlsx"]}, "share the name 'hedged'"),
        ({"books": {"a": {"exposures": {"SYN001": 1}, "rate": 0.1}}}, "applies to every book"),
        ({"books": {"a": {"exposures": {"NOPE": 1}}}}, "NOPE"),
    ],
)
def test_a_fault_of_the_whole_job_is_raised(portfolio, words):
    with pytest.raises(InputError, match=words):
        run(job(**portfolio), out="run.zarr")
    assert not Path("run.zarr").exists()


def test_what_takes_one_book_says_so():
    with pytest.raises(InputError, match=r"either \[portfolio\] or \[backtest\]"):
        backtest(job() | {"backtest": {"books": "books.csv"}})
    with pytest.raises(InputError, match="allocate takes one book"):
        allocate("prices.csv", portfolio={"books": "funds"})


@pytest.mark.slow
def test_worker_processes_give_the_same_bits():
    asked = job({"es": ASKED["es"] | {"refits": 2}, "var": ASKED["var"]})
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert run(asked, cluster=client, out="run.zarr").to_dict() == run(asked).to_dict()
    assert not Path("run.zarr/transit").exists()


@pytest.mark.slow
def test_the_command_gives_the_others_and_then_fails():
    Path("funds/bad.csv").write_text("asset,exposure\nNOPE,1\n")
    path = write_job("job.json", job())
    done = riskalloc("run", path, "--out", "run.zarr", "--export", "all.csv", status=2)
    assert "2 books on one model, and 1 that failed" in done.stdout
    assert "1 of 3 books failed: bad" in done.stderr
    assert set(pd.read_csv("all.csv")["book"]) == set(FUNDS)
    shown = json.loads(riskalloc("show", "run.zarr", "--json", status=2).stdout)
    assert shown["books"]["hedged"] == alone("hedged")
    assert "finished books: Global Equity, hedged" in riskalloc("status", "run.zarr").stdout


def test_the_fit_of_many_books_claims_no_portfolio():
    Path("one.csv").write_text("asset,exposure\nA,5\n")
    job = {"model": {"margins": {"A": {"family": "normal"}}}, "portfolio": {"books": ["one.csv"]}}
    assert fit(job).to_dict()["portfolio"] == {}
