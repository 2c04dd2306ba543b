"""Fits to claims with zeros, policy limits and a tail of their own."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import page_of, real_data, riskalloc, write_job

from riskalloc.models import (
    ClaytonCopula,
    Gamma,
    GaussianCopula,
    InputError,
    Lognormal,
    Model,
    Spliced,
    TCopula,
    ZeroInflated,
)
from riskalloc.pipeline import allocate, fit, load
from riskalloc.tasks.fit.claims import Claims
from riskalloc.tasks.fit.loss_margins import fit_margin

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("lognormal", stats.lognorm(1.2, scale=3)),
        ("gamma", stats.gamma(0.7, scale=5)),
        ("gpd", stats.genpareto(0.4, scale=2)),
        ("exponential", stats.expon(scale=4)),
    ],
)
def test_a_censored_fit_is_scipys(family, law):
    losses, limits = law.rvs(3000, random_state=0), np.resize([3.0, 8.0, 50.0], 3000)
    paid, hidden = np.minimum(losses, limits), losses >= limits
    twin = law.dist(*law.dist.fit(stats.CensoredData.right_censored(paid, hidden), floc=0))
    claims = Claims.of(paid, hidden)
    found = fit_margin(claims, [family])
    assert found.fitted_q99 == pytest.approx(twin.ppf(0.99), rel=1e-3)
    observed = stats.ecdf(stats.CensoredData.right_censored(paid, hidden)).sf.evaluate(10)
    assert claims.share_above(10) == pytest.approx(observed)


@pytest.mark.parametrize("censored", [4, "limit", "flag"])
def test_a_censored_fit_recovers_the_parameters(censored):
    losses = np.random.default_rng(0).lognormal(1, 1, 4000)
    table = pd.DataFrame({"paid": losses.clip(0, 4), "limit": 4.0, "flag": losses >= 4})
    data = {"losses": table, "columns": ["paid"], "censored": {"paid": censored}}
    margin = fit({"data": data, "fit": {"margin": "lognormal"}}).model.margins["paid"]
    # With a third censored, each standard error is below 1.2/√n.
    assert [margin.mu, margin.sigma] == pytest.approx([1, 1], abs=4 * 1.2 / np.sqrt(4000))
    with pytest.raises(InputError, match="give that as `censored`"):
        fit({"data": {"losses": table[["paid"]]}})


def test_a_spliced_fit_recovers_its_tail():
    truth = Spliced(Lognormal(0, 0.5), 2, 0.1, 0.5, 1.5)
    losses = truth.quantile(np.random.default_rng(0).random(10_000))
    found = fit_margin(Claims.of(losses), ["lognormal", "gpd", "spliced"]).margin
    assert found.shape == pytest.approx(0.5, abs=4 * 1.5 / np.sqrt(1000))
    assert found.body.sigma == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(9000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "key", "truth", "error"),
    [
        (GaussianCopula([[1, 0.6], [0.6, 1]]), "corr", 0.6, 0.02),
        (TCopula([[1, 0.6], [0.6, 1]], 3), "corr", 0.6, 0.025),
        (ClaytonCopula(1.5, survival=True), "theta", 1.5, 0.08),
    ],
    ids=["gaussian", "t", "clayton"],
)
def test_zeros_and_limits_do_not_bias_the_copula(copula, key, truth, error):
    margins = {"A": ZeroInflated(Lognormal(), 0.7), "B": ZeroInflated(Gamma(2), 0.3)}
    table = pd.DataFrame(Model(margins, copula).sample(2500, 0), columns=["A", "B"]).clip(
        0, [99, 4]
    )
    settings = {"margins": {"A": "lognormal", "B": "gamma"}, "copula": [copula.family, "frank"]}
    model = fit({"data": {"losses": table, "censored": {"B": 4}}, "fit": settings}).model
    assert model.copula.family == copula.family
    assert np.min(model.copula.to_table()[key]) == pytest.approx(truth, abs=4 * error)
    assert model.margins["A"].zero == pytest.approx((table["A"] == 0).mean())


@pytest.mark.slow
def test_refits_keep_the_zeros_and_the_limits():
    losses = Model({"A": ZeroInflated(Lognormal(), 0.5)}).sample(2000, 0).clip(0, 3)
    keys = {"data": {"censored": {"X1": 3}}, "fit": {"margin": "lognormal"}, "draws": 4096}
    found = allocate(losses=losses, refits=12, out="a.zarr", **keys)
    assert found.failed_refits == 0
    assert 0.02 < found.total_estimation_se / found.total < 0.15
    truth = np.exp(0.5) * stats.norm.sf(stats.norm.isf(0.05) - 1) / 0.05
    assert abs(found.total - truth) < 4 * found.total_estimation_se
    assert load("a.zarr")["es975"].total_interval == found.total_interval
    assert "The tails against the data" in page_of("a.zarr")


@pytest.mark.slow
def test_the_danish_fire_losses():
    data = {"losses": str(real_data("danish_multi.csv")), "sign": "loss"}
    data["columns"] = ["Building", "Contents", "Profits"]
    found, rows = fit({"data": data}), pd.read_csv(data["losses"])[data["columns"]]
    assert found.to_frame()["zero"].tolist() == pytest.approx((rows == 0).mean().tolist())
    above, expected = found.tails["losses_above"], found.tails["expected_above"]
    assert (np.abs(above - expected) < 4 * np.sqrt(expected)).all()
    assert all(margin.support[0] == 0 for margin in found.model.margins.values())


@pytest.mark.slow
def test_losses_and_their_expenses_have_the_published_copula():
    """Frees and Valdez (1998) find Gumbel's, with θ = 1.453 ± 0.034."""
    data = {"losses": str(real_data("loss_alae.csv")), "columns": ["loss", "alae"]}
    write_job("job.json", {"data": data | {"censored": {"loss": "censored"}}})
    printed = riskalloc("fit", "job.json").stdout
    assert "losses above" in printed
    assert float(printed.partition("copula gumbel, theta ")[2].split()[0]) == pytest.approx(
        1.453, abs=0.034
    )
