"""An allocation's samples, against its own contributions and exact conditional laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import synthetic_prices

from riskalloc.models import (
    Exponential,
    GumbelCopula,
    InputError,
    Lognormal,
    Model,
    Normal,
    ZeroInflated,
)
from riskalloc.pipeline import allocate, load
from riskalloc.pipeline.results import samples as sample_results

NORMAL = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
LINES = Model({"fire": Lognormal(0, 0.6), "motor": Exponential()}, GumbelCopula(1.5))
COVERED = [
    {"position": "gross motor", "asset": "motor", "exposure": 3},
    {
        "position": "cover",
        "asset": "fire",
        "kind": "layer",
        "exposure": -2,
        "attachment": 2,
        "limit": 3,
    },
    {"position": "gross fire", "asset": "fire", "exposure": 2},
    {"position": "more fire", "asset": "fire", "exposure": 1},
]


def assert_samples_give_the_contributions(found):
    samples = found.samples()
    assert tuple(samples["position"].values) == found.positions
    assert_allclose(samples["weight"].sum(), 1)
    means = samples["weight"].values @ samples["loss"].values
    for name, mean, wanted, error in zip(
        found.positions, means, found.contribution, found.se, strict=True
    ):
        own = found.statistic(lambda losses, name=name: losses[name])
        assert_allclose(own.value, mean, atol=1e-12)
        assert abs(mean - wanted) <= 4 * np.hypot(own.se, error) + 1e-9


@pytest.mark.parametrize("out", [None, "a.zarr"])
@pytest.mark.parametrize(
    ("method", "measure"),
    [
        ("line", "es"),
        ("line", "var"),
        ("importance", "es"),
        ("mc", "es"),
        ("kernel", "var"),
        ("ibp", "var"),
        *(pytest.param(x, "es", marks=pytest.mark.slow) for x in ("hmc", "gibbs", "smc")),
        pytest.param("mh", "var", marks=pytest.mark.slow),
    ],
)
def test_every_method_has_samples_in_the_results_order_and_units(method, measure, out):
    book = pd.DataFrame({"asset": ["motor", "CASH", "fire"], "exposure": [2.0, 5.0, 3.0]})
    keys = {"method": method, "measure": measure, "level": 0.95, "draws": 32768, "out": out}
    found = allocate(LINES, book, **keys)
    assert_samples_give_the_contributions(load(out)[found.name] if out else found)


@pytest.mark.parametrize(
    "keys",
    [{}, {"net_of_mean": True}, {"horizon": 2}, {"event": {"asset": "motor", "level": 0.9}}],
    ids=str,
)
def test_layers_and_repeated_assets_keep_their_places(keys):
    assert_samples_give_the_contributions(
        allocate(LINES, COVERED, tolerance=0.02, out="a.zarr", **keys)
    )


def test_groups_atoms_and_linked_assets():
    book = pd.DataFrame({"asset": list("ABC"), "exposure": [1, 2, -3], "desk": list("xyx")})
    linked = Model(NORMAL.margins, combinations={"C": {"A": 0.5, "B": 0.25}})
    rare = Model({x: ZeroInflated(Exponential(), 0.995) for x in "ABC"})
    for model, keys in ((linked, {}), (linked, {"by": "desk"}), (rare, {})):
        assert_samples_give_the_contributions(allocate(model, book, tolerance=0.03, **keys))


@pytest.mark.parametrize(
    "keys", [{}, {"measure": "rvar", "level": [0.9, 0.99]}, {"event": {"min": 4}}]
)
def test_the_samples_of_scenarios_give_their_contributions_exactly(keys):
    rows = pd.DataFrame(LINES.sample(3001, 0).round(1), columns=LINES.assets)
    rows["p"] = np.random.default_rng(0).dirichlet(np.full(len(rows), 9))
    found = allocate(
        scenarios=rows, holdings=COVERED, data={"probability": "p"}, out="a.zarr", **keys
    )
    for own in (found, load("a.zarr")[found.name]):
        samples = own.samples()
        assert_allclose(samples["weight"].values @ samples["loss"].values, found.contribution)


def test_filtered_history_and_shortfall_have_samples():
    found = allocate(synthetic_prices(3), method="fhs")
    samples = found.samples()
    assert_allclose(samples["weight"].values @ samples["loss"].values, found.contribution)
    loss = {"family": "quadratic", "alpha": 1}
    found = allocate(NORMAL, {"B": 2, "A": 1}, measure="shortfall", loss=loss, threshold=1)
    square = found.statistic(lambda losses: losses["B"] ** 2)
    assert abs(square.value - 64) < 4 * square.se


def test_a_conditional_quantile_is_that_of_the_normal_law():
    found = allocate(NORMAL, measure="var", level=0.99)
    assert found.method == "exact"
    own = found.statistic(
        lambda losses: losses["A"],
        lambda values, weights: np.quantile(values, 0.9, weights=weights, method="inverted_cdf"),
    )
    assert abs(own.value - stats.norm.ppf(0.9, found.contribution[0], 2.4)) < 4 * own.se < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["line", "mc", "importance"])
def test_a_statistics_error_is_honest(method):
    truth, seeds = 5 * stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025, 60
    found = (allocate(NORMAL, method=method, draws=16384, seed=k) for k in range(seeds))
    own = [x.statistic(lambda losses: losses.sum(axis=1), draws=16384) for x in found]
    assert abs(np.log(np.mean([((x.value - truth) / x.se) ** 2 for x in own]))) < 4 * np.sqrt(
        2 / seeds
    )


def test_many_samples_stay_on_disk(monkeypatch):
    found = allocate(LINES, out="a.zarr", draws=300_000, keep_samples=300_000)
    eager = found.samples()
    monkeypatch.setattr(sample_results, "_MOST_EAGER", 1000)
    lazy = found.samples()
    assert lazy["loss"].chunks and not eager["loss"].chunks and lazy.sizes["draw"] > 290_000
    assert lazy.compute().equals(eager)
    assert found.samples(400_000).sizes["draw"] > 390_000


def test_the_plot_and_the_refusals():
    book = pd.DataFrame({"asset": ["fire", "motor"], "exposure": [1, 2], "desk": ["x", "x"]})
    found = allocate(LINES, book, tolerance=0.02)
    axes = found.plot_distribution("x", by="desk")
    assert sum(bar.get_height() for bar in axes.patches) == pytest.approx(0.998, abs=0.002)
    assert axes.lines[0].get_xdata()[0] == pytest.approx(found.total, rel=0.02)
    with pytest.raises(InputError, match="no position 'fir'"):
        found.plot_distribution("fir")
    with pytest.raises(InputError, match="a value for each row"):
        found.statistic(lambda losses: losses.mean())
    with pytest.raises(InputError, match="whole number"):
        found.samples(0.5)
