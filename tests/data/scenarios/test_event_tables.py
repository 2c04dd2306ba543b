"""The standard deviations, samples and views of catastrophe models' tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from riskalloc.data.scenarios.rows import Roles, read_rows
from riskalloc.models import InputError
from riskalloc.pipeline import allocate, whatif

ES = {"measure": "es", "level": 0.95}
EXHAUSTIVE = pytest.mark.exhaustive


def rows_of(table, periods, columns=None):
    return read_rows(pd.DataFrame(table), "scenarios", Roles(columns, periods=periods))


def beta(mean, deviation, value):
    size = mean * (value - mean) / deviation**2 - 1
    return stats.beta(mean / value * size, (1 - mean / value) * size, scale=value)


def test_an_event_table_with_spread_matches_a_plain_simulation():
    rng = np.random.default_rng(0)
    mean, rate = rng.lognormal(3, 1, 150), rng.uniform(0.001, 0.01, 150)
    table = {"EventId": range(150), "Rate": rate, "MeanLoss": mean, "ExposureValue": 3000}
    table = pd.DataFrame(table | {"StdDevI": 0.45 * mean, "StdDevC": 0.45 * mean})
    counts = rng.poisson(rate.sum(), 200_000)
    means = mean[rng.choice(150, counts.sum(), p=rate / rate.sum())]
    losses = beta(means, 0.9 * means, 3000).rvs(random_state=rng)
    years = np.bincount(np.arange(len(counts)).repeat(counts), losses, len(counts))
    found = allocate(scenarios=table, data={"periods": 200_000}, measure="es", level=0.995)
    assert abs(found.total - np.sort(years)[-1000:].mean()) < 4 * np.sqrt(2) * found.total_se


@pytest.mark.parametrize(
    ("columns", "law"),
    [
        ({"PERSPVALUE": 20, "STDDEVI": 10, "STDDEVC": 5, "EXPVALUE": 80}, beta(20, 15, 80)),
        ({"MeanLoss": 20, "SDLoss": 15, "MaxLoss": 80, "FootprintExposure": 900}, beta(20, 15, 80)),
        ({"mean": 20, "standard_deviation": 15, "exposure_value": 80}, beta(20, 15, 80)),
        ({"GrossLoss": 20, "GrossSD": 15, "GrossMaxLoss": 80}, beta(20, 15, 80)),
        ({"Wind": 20, "Std Dev": 15, "Exposure": 80}, beta(20, 15, 80)),
        ({"Loss": 20, "StdDev": 10}, stats.gamma(4, scale=5)),
        ({"Loss": 20, "StdDev": 10, "ExpValue": 0}, stats.gamma(4, scale=5)),
    ],
)
def test_each_vendors_headings_give_the_events_law(columns, law):
    rows = rows_of({"Year": range(1, 301), "EventID": 7} | columns, 300)
    assert rows.values.shape == (300 * rows.samples, 1)
    assert stats.kstest(rows.values[:, 0], law.cdf).pvalue > 1e-4


def test_a_spread_too_wide_for_its_exposure_keeps_the_mean_and_the_bound():
    losses = rows_of({"Year": range(1, 301), "Loss": 20, "SD": 90, "Exposure": 80}, 300).values
    assert losses.min() >= 0 and losses.max() <= 80
    assert abs(losses.mean() - 20) < 4 * stats.sem(losses[:, 0])


@pytest.mark.parametrize("correlated", [(0, 0, 0), (4, 6, 2), (1, 5, 1), (2, 3, 1)])
def test_lines_of_an_event_share_the_correlated_part(correlated):
    deviations, correlated = np.array([4, 6, 2]), np.array(correlated)
    lines = {"LOB": list("abc"), "Loss": 100, "SDI": deviations - correlated, "SDC": correlated}
    table = pd.DataFrame({"Year": range(1, 501), "EventId": 1}).merge(pd.DataFrame(lines), "cross")
    losses = rows_of(table, 500).values
    whole = correlated.sum() + np.linalg.norm(deviations - correlated)
    found = [*losses.std(axis=0), losses.sum(axis=1).std()]
    assert_allclose(found, [*deviations, whole], 4 / np.sqrt(2 * len(losses)))


def sampled_periods(rng, periods=600, samples=10):
    shared = rng.gamma(2, size=(periods, 1, 2)) * rng.gamma(20, 0.05, (periods, samples, 2))
    index = pd.MultiIndex.from_product(
        [range(1, periods + 1), range(1, samples + 1)], names=["Period", "SampleId"]
    )
    return pd.DataFrame(shared.reshape(-1, 2), index, ["Wind", "Quake"]).reset_index()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "es", "level": 0.9},
        pytest.param({"measure": "es", "level": 0.5, "net_of_mean": True}, marks=EXHAUSTIVE),
        {"measure": "var", "level": 0.9},
        pytest.param({"measure": "std"}, marks=EXHAUSTIVE),
        {"measure": "shortfall", "loss": "quadratic", "threshold": 1},
    ],
    ids=["es", "net", "var", "std", "shortfall"],
)
def test_errors_of_samples_match_the_spread_between_tables(keys):
    rng = np.random.default_rng(0)
    found = [
        allocate(scenarios=sampled_periods(rng), data={"periods": 600}, **keys) for _ in range(80)
    ]
    spread = np.std([[*x.contribution, x.total] for x in found], axis=0, ddof=1)
    stated = np.sqrt(np.mean(np.square([[*x.se, x.total_se] for x in found]), axis=0))
    assert_allclose(np.log(stated / spread), 0, atol=4 / np.sqrt(2 * 79))


def test_repeating_each_periods_sample_leaves_the_errors_as_they_were():
    once = sampled_periods(np.random.default_rng(0), 2000, 1)
    repeated = pd.concat([once.assign(SampleId=k) for k in range(1, 17)], ignore_index=True)
    errors = []
    for name, table in (("once", once), ("repeated", repeated)):
        found = allocate(scenarios=table, data={"periods": 2000}, out=f"{name}.zarr", **ES)
        change = whatif(f"{name}.zarr", trades={"Wind": 0.5}, hedges=0)[found.name].difference
        errors.append([*found.se, found.total_se, change.total_se])
    assert_allclose(*errors, rtol=4 / np.sqrt(200))  # each rests on 200 resamples


def viewed(heading, labels):
    table = pd.DataFrame({"Year": [1, 2, 3], "EventId": [7, 8, 9], "Loss": [10.0, 20, 30]})
    parts = [table.assign(**{heading: x}, Loss=table["Loss"] / 2**k) for k, x in enumerate(labels)]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("PERSPCODE", ["GU", "GR", "RL"]),
        ("Financial Perspective", ["A", "B"]),
        ("Loss Type", ["Before cover", "After cover"]),
        ("Anything", ["Ground Up", "Gross"]),
        ("Portfolio", ["Gross", "Net"]),
        ("SampleType", ["3", "1"]),
    ],
)
def test_views_are_refused_until_one_is_named(heading, labels):
    with pytest.raises(InputError, match=f"{heading}.*--columns"):
        rows_of(viewed(heading, labels), 3)
    assert_allclose(rows_of(viewed(heading, labels), 3, [labels[1]]).values[:, 0], [5, 10, 15])


@pytest.mark.parametrize(
    ("heading", "labels"),
    [("SampleType", [1, 2]), ("type", [1, 2]), ("CatalogTypeCode", ["RDS", "STC", "HIST"])],
)
def test_the_view_of_simulated_years_is_taken(heading, labels):
    assert_allclose(rows_of(viewed(heading, labels), 3).values[:, 0], [5, 10, 15])


def test_parts_of_a_loss_are_summed():
    assert_allclose(rows_of(viewed("State", ["IL", "RI"]), 3).values[:, 0], [15, 30, 45])


@pytest.mark.parametrize("periods", [3, None])
def test_a_table_of_quantiles_is_refused(periods):
    table = viewed("Quantile", [0.9, 0.5])
    with pytest.raises(InputError, match="'Quantile'" if periods else "loss table"):
        rows_of(table if periods else table.drop(columns="Year"), periods)


def test_a_periods_weight_is_no_risk():
    rows = rows_of({"Year": [1, 2], "Probability": [0.1, 0.3], "Wind": [5, 7]}, 3)
    assert rows.assets == ("Wind",)
    assert_allclose(rows.chances, [0.1, 0.3, 0.6])
