"""The 504 stocks of 2016 to 2021."""

import numpy as np
import pytest
from scipy import stats
from support import installed_riskalloc, real_data, riskalloc

from riskalloc.pipeline import allocate, fit, run


@pytest.fixture(scope="module")
def fitted():
    return fit(
        {"data": {"prices": real_data("sp500_2016_2021.csv.gz")}, "fit": {"model": "static"}}
    )


@pytest.mark.slow
def test_the_main_job():
    prices = real_data("sp500_2016_2021.csv.gz")
    done = installed_riskalloc("allocate", prices, "--out", "run.zarr")
    assert "90% interval" in done.stdout.splitlines()[0]
    assert "504 positions, method line" in done.stdout and "20 refits" in done.stdout
    assert "warning" not in done.stderr and "--" not in done.stdout + done.stderr
    assert done.stdout.startswith(riskalloc("show", "run.zarr").stdout)


def test_the_fit(fitted):
    assert fitted.to_frame()["status"].value_counts().to_dict() == {"converged": 503, "short": 1}
    assert 7 < fitted.model.copula.df < 9
    assert fitted.model.select(["GOOG", "GOOGL"]).copula.corr[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("book", ["equal", "market-neutral", "one-stock"])
def test_line_agrees_with_mc(fitted, book):
    size = len(fitted.model.assets)
    exposures = {
        "equal": np.ones(size),
        "market-neutral": (-1.0) ** np.arange(size),
        "one-stock": np.where(np.array(fitted.model.assets) == "TSLA", 4.0 * size, 1),
    }[book]
    asked = {"var": {"measure": "var", "level": 0.99}, "es": {"measure": "es", "level": 0.975}}
    asked["far"] = {"measure": "var", "level": 0.999}
    tables = {name: table | {"draws": 50_000} for name, table in asked.items()}
    tables |= {
        f"{name}-mc": table | {"method": "mc", "draws": 600_000} for name, table in asked.items()
    }
    portfolio = {"exposures": dict(zip(fitted.model.assets, exposures / size, strict=True))}
    result = run({"model": fitted.model, "portfolio": portfolio, "allocate": tables})
    for name in asked:
        line, crude = result[name], result[f"{name}-mc"]
        scores = (line.contribution - crude.contribution) / np.hypot(line.se, crude.se)
        assert abs(line.total - crude.total) < 4 * np.hypot(line.total_se, crude.total_se)
        assert np.abs(scores).max() < stats.t.isf(stats.norm.sf(4) / size, 127)
        groups = dict(zip(line.assets, np.arange(size) % 6, strict=True))
        by_line, by_mc = line.by(groups), crude.by(groups)
        gaps = (by_line["contribution"] - by_mc["contribution"]).abs()
        assert (gaps < 4 * np.hypot(by_line["se"], by_mc["se"])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "level"), [("mh", 0.99), ("hmc", 0.99), ("gibbs", 0.99), ("smc", 0.9999)]
)
def test_chains_and_particles_agree_with_line(fitted, method, level):
    model = fitted.model
    line, chains = (allocate(model, level=level, method=m, draws=4096) for m in ("line", method))
    assert abs(line.total - chains.total) < 4 * np.hypot(line.total_se, chains.total_se)
    bound = stats.t.isf(stats.norm.sf(4) / len(model.assets), 127)
    assert np.all(
        np.abs(line.contribution - chains.contribution) < bound * np.hypot(line.se, chains.se)
    )


@pytest.mark.slow
def test_shortfall_by_draws_and_by_interpolation(fitted):
    table = {"measure": "shortfall", "loss": "quadratic", "threshold": 1, "draws": 16_384}
    tables = {method: table | {"method": method} for method in ("mc", "chebyshev")}
    portfolio = {"exposures": dict.fromkeys(fitted.model.assets, 100)}
    result = run({"model": fitted.model, "portfolio": portfolio, "allocate": tables})
    sampled, interpolated = result.allocations.values()
    assert not result.all_warnings()
    assert abs(sampled.total - interpolated.total) < sampled.total_se < 0.01 * sampled.total
    assert (np.abs(sampled.contribution - interpolated.contribution) < 2 * sampled.se).all()
