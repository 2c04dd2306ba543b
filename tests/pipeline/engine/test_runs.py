"""Several books in one archive, what each result refers to, and jobs that cannot finish."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import riskalloc, synthetic_prices

from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files.location import Location
from riskalloc.models import InputError
from riskalloc.pipeline import allocate, backtest, load, report, run, whatif
from riskalloc.tasks.backtests import verdict

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")


def job(size, name="es", **keys):
    prices = synthetic_prices(2)
    return {
        "data": {"prices": prices},
        "portfolio": {"exposures": dict.fromkeys(prices.columns, size)},
        "backtest": {"window": 390},
        "allocate": {name: {"measure": "es", "level": 0.9, **keys}},
    }


@pytest.mark.slow
def test_each_books_results_are_kept_and_never_mixed():
    first = run(job(1, "old"), out="a.zarr")
    backtest(job(1, "old"), out="a.zarr")
    second = run(job(3, "new"), out="a.zarr")
    assert load("a.zarr").to_dict() == second.to_dict()
    assert load("a.zarr", run=1).to_dict() == first.to_dict()
    assert not find_damage(Location.of("a.zarr"))
    book = job(2)["portfolio"]["exposures"]
    assert list(whatif("a.zarr", book).allocations) == ["new"]
    assert whatif("a.zarr", book, run=1)["old"].before.exposure.tolist() == [1, 1]
    for number, tested in ((None, False), (1, True)):
        report("a.zarr", "page.html", run=number)
        page = Path("page.html").read_text()
        assert ("Backtest of old" in page) == tested
        assert f"This is run {number or 2} of 2" in page
    assert "This is run 1 of 2" in riskalloc("show", "a.zarr", "--run", "1").stdout
    assert "no run 3" in riskalloc("show", "a.zarr", "--run", "3", status=2).stderr


def test_another_question_under_one_name_is_a_new_run_and_a_tighter_tolerance_is_not():
    run(job(1), out="a.zarr")
    run(job(1, tolerance=0.002), out="a.zarr")
    assert not load("a.zarr").shown
    run(job(1, level=0.95), out="a.zarr")
    assert [load("a.zarr", run=k)["es"].level for k in (1, 2)] == [0.9, 0.95]


@pytest.mark.slow
@pytest.mark.default_refits
def test_every_output_has_the_date_the_period_and_the_unit(prices_file):
    last = f"{synthetic_prices().index[-1]:%Y-%m-%d}"
    done = riskalloc("allocate", prices_file, "--weekly", "--out", "a.zarr")
    line = f"as of {last}, over one week, as a fraction of the portfolio's value"
    assert line in done.stdout
    assert done.stderr.startswith("read: ")
    (found,) = json.loads(riskalloc("show", "a.zarr", "--json").stdout)["allocations"].values()
    assert (found["as_of"], found["period"]) == (last, "week")
    load("a.zarr").export("a.xlsx")
    assert pd.read_excel("a.xlsx", "totals")["as_of"].tolist() == [last]
    report("a.zarr", "page.html")
    assert f"as of {last}, over one week" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("light", "p_value", "wanted"),
    [
        ("green", 0.3, "green"),
        ("green", 0.01, "yellow"),
        ("green", 5e-5, "red"),
        ("red", 0.3, "red"),
    ],
)
def test_a_failed_test_of_es_is_never_green(light, p_value, wanted):
    assert verdict({"traffic_light": light, "acerbi_szekely": {"p_value": p_value}}) == wanted


@pytest.mark.parametrize("name", ["cvar", "TVaR", "cte"])
def test_other_names_of_es(name):
    rows = pd.DataFrame({"A": np.arange(1000.0) ** 2})
    found = allocate(scenarios=rows, measure=name, level=0.9)
    assert (found.measure, found.total) == ("es", pytest.approx(rows["A"][900:].mean()))


def test_enormous_jobs_are_refused_before_any_work(monkeypatch):
    with pytest.raises(InputError, match="draws would take at least"):
        run(job(1, draws=10**15), out="a.zarr")
    monkeypatch.setenv("RISKALLOC_MAX_HOURS", "inf")
    with pytest.raises(InputError, match="the disk has"):
        run(job(1, draws=10**18), out="a.zarr")
    monkeypatch.setenv("RISKALLOC_MAX_HOURS", "1")
    returns = np.random.default_rng(0).normal(0, 0.01, (30, 19_000))
    with pytest.raises(InputError, match="fitting 19,000 assets"):
        allocate(returns=pd.DataFrame(returns).add_prefix("S"))
    assert not Path("a.zarr").exists()
