"""Scenarios with probabilities, and the tables of catastrophe models."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_cover, assert_within_errors, of_many_rows, page_of, riskalloc

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, explain, load, whatif

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.gamma([1, 2, 3], size=(600, 3)).round(1), columns=list("ABC"))
COUNTS = RNG.integers(0, 6, len(ROWS))
WEIGHTED, REPEATED = ROWS.assign(p=COUNTS / COUNTS.sum()), ROWS.loc[ROWS.index.repeat(COUNTS)]
BY_P = {"probability": "p"}
ES = {"measure": "es", "level": 0.9}


@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "var", "level": 0.9, "method": "empirical"},
        ES,
        ES | {"net_of_mean": True},
        ES | {"statistic": {"measure": "var", "level": 0.7}},
        {"measure": "rvar", "level": [0.8, 0.95]},
        {"measure": "std"},
        {"measure": "gini", "level": 0.9, "loading": 0.25},
        {"measure": "wang", "loading": 1},
        {"event": [{"asset": "A", "level": 0.8}, {"weights": {"B": 1}, "min": 1}]},
        {"measure": "shortfall", "loss": {"family": "exponential"}, "threshold": 1},
    ],
    ids=lambda keys: "-".join(map(str, keys)) + keys.get("measure", ""),
)
def test_weighted_rows_equal_repeated_ones(keys):
    found, twin = (
        allocate(scenarios=WEIGHTED, data=BY_P, **keys),
        allocate(scenarios=REPEATED, **keys),
    )
    slack = 0.02 * twin.se.max() if "loss" in keys else 1e-10  # the solver stops within its error
    assert_allclose(found.contribution, twin.contribution, atol=slack)
    if twin.standalone is not None:
        assert_allclose(found.standalone, twin.standalone)


@pytest.mark.parametrize("kind", ["csv", "parquet", "zarr"])
def test_files_of_profits_with_probabilities(kind):
    table, path = (-ROWS).assign(p=WEIGHTED["p"]), f"s.{kind}"
    if kind == "zarr":
        xarray.Dataset.from_dataframe(table).to_zarr(path, consolidated=False)
    else:
        getattr(table, f"to_{kind}")(path, index=False)
    found = allocate(scenarios=path, data=BY_P | {"sign": "profit"}, out="a.zarr", **ES)
    assert_allclose(found.contribution, allocate(scenarios=REPEATED, **ES).contribution)
    assert load("a.zarr")["es90"].se.tolist() == found.se.tolist()
    book = {"A": 2, "B": 1, "C": 1}
    after = whatif("a.zarr", book)["es90"].after
    assert_allclose(after.contribution, allocate(None, book, scenarios=REPEATED, **ES).contribution)
    if kind == "csv":
        assert "weighted by" in page_of("a.zarr")
        allocate(None, book, scenarios=path, data=BY_P | {"sign": "profit"}, out="b.zarr", **ES)
        causes = explain("a.zarr", "b.zarr")["es90"].causes
        assert causes["positions"].total == pytest.approx(after.total - found.total)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"measure": "es", "level": 0.999}, {"measure": "rvar", "level": [0.99, 0.999]}]
)
def test_intervals_cover_where_the_tail_is_oversampled(keys):
    def estimate(seed):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(3000, 2)) + 2 * (rng.random((3000, 1)) < 0.5)
        weights = 1 / (1 + np.exp(2 * rows.sum(axis=1) - 4))
        table = pd.DataFrame(rows, columns=["A", "B"]).assign(p=weights / weights.sum())
        return of_many_rows(allocate(scenarios=table, data=BY_P, **keys))

    levels = np.r_[keys["level"], 1][:2]
    truth = -np.diff(stats.norm.pdf(stats.norm.ppf(levels))) / np.diff(levels) / np.sqrt(2)
    assert_cover([estimate(seed) for seed in range(300)], truth.repeat(2))


@pytest.mark.parametrize(
    ("chances", "words"),
    [
        ([0.5, -0.1, 0.6], "line 3, column 'p': the probability is negative"),
        ([0.5, 0.1, 0.3], "sum to 0.9, not to 1"),
        ([0.5, np.nan, 0.5], "the probability is missing"),
    ],
)
def test_bad_probabilities(chances, words):
    ROWS[:3].assign(p=chances).to_csv("s.csv", index=False)
    with pytest.raises(InputError, match=words):
        allocate(scenarios="s.csv", data=BY_P)


def events(periods=400):
    rng = np.random.default_rng(1)
    years = np.sort(rng.integers(1, periods + 1, 500))
    columns = {"Period": years, "EventId": np.arange(500), "SummaryId": rng.integers(1, 3, 500)}
    return pd.DataFrame(columns | {"Loss": rng.pareto(3, 500).round(4)})


def by_period(table, periods, index="Period"):
    sums = table.pivot_table("Loss", index, "SummaryId", "sum", fill_value=0).rename(columns=str)
    return sums.reset_index(drop=True).reindex(range(periods), fill_value=0)


@pytest.mark.slow
def test_a_period_loss_table_counts_the_periods_without_loss():
    table = events().assign(PeriodWeight=0.001, Year=2020, Month=3, ImpactedExposure=1e6)
    table.to_csv("plt.csv", index=False)
    twin = allocate(scenarios=by_period(table, 1000), **ES).to_frame()["contribution"]
    found = allocate(scenarios="plt.csv", data={"periods": 1000}, **ES)
    assert found.draws == 1000
    assert_allclose(found.to_frame()["contribution"], twin[list(found.assets)])
    command = "allocate", "plt.csv", "--kind", "scenarios"
    assert "--periods" in riskalloc(*command, status=2).stderr
    assert "count as having no loss" in riskalloc(*command, "--periods", "1000").stderr
    for periods, words in ((300, "up to number"), (2000, "does not suit 2,000")):
        with pytest.raises(InputError, match=words):
            allocate(scenarios="plt.csv", data={"periods": periods})


def test_samples_of_a_period_are_scenarios_and_statistics_are_not():
    table = events()
    samples = [table.assign(SampleId=k, Loss=table["Loss"] * k**2) for k in (-1, 1, 2)]
    found = allocate(scenarios=pd.concat(samples, ignore_index=True), data={"periods": 400}, **ES)
    twin = allocate(scenarios=by_period(pd.concat(samples[1:]), 800, ["Period", "SampleId"]), **ES)
    assert found.total == pytest.approx(twin.total)


def test_a_peril_may_be_typed_in_another_letter_case():
    table = pd.DataFrame({"Year": [1, 2, 2], "Peril": ["Wind", "WIND", "Quake"], "Loss": [4, 6, 1]})
    found = allocate(scenarios=table, data={"periods": 10}, measure="es", level=0.8)
    assert found.assets == ("Wind", "Quake")
    assert_allclose(found.contribution, [5, 0.5])


def test_periods_of_unequal_weight():
    table = pd.DataFrame(
        {
            "Year": [1, 1, 2],
            "PeriodWeight": [0.05, 0.05, 0.1],
            "Wind": [4, 6, 2],
            "Quake": [0, 1, 0],
        }
    )
    found = allocate(scenarios=table, data={"periods": 5}, **ES)
    assert_allclose(found.contribution, [6, 0.5])


def test_an_event_loss_table_is_a_compound_poisson_sum():
    Path("elt.csv").write_text("EventID,Rate,Loss\n1,0.3,10\n2,0.2,10\n")
    found = allocate(scenarios="elt.csv", data={"periods": 50_000}, measure="es", level=0.95)
    counts, law = np.arange(3, 30), stats.poisson(0.5)
    assert_within_errors(found, [20 + 10 * (counts - 2) @ law.pmf(counts) / 0.05])
