"""The chain methods, through the whole pipeline."""

import re
from pathlib import Path

import exact
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import CASES, PAPER_CASES, assert_within_errors, case_job

from riskalloc.models import Exponential, InputError, Model, Normal, StudentT, TCopula
from riskalloc.pipeline import allocate, load, run

CHAIN_CASES = [
    (method, name)
    for method in ("mh", "hmc", "gibbs")
    for name in PAPER_CASES
    if re.match("koike-(hofert|minami)", name)
    and not (method == "gibbs" and re.search("-var-0|given-var", name))
]


def run_case(method, name, draws, **changes):
    options = {"gibbs": {"thinning": 1}, "hmc": {"steps": 4} if "m3" in name else {}}.get(
        method, {}
    )
    allocation = run(case_job(name, method=method, draws=draws, options=options, **changes))["case"]
    assert allocation.draws == draws
    return allocation


def assert_right_or_without_errors(allocation, truth, slack):
    """X1 of M3 has no variance, so given the ES event its mean and ES get no standard error."""
    known = np.isfinite(allocation.se)
    assert known.all() or any("infinite variance for X1" in text for text in allocation.warnings)
    assert known[1:].all()
    assert (np.abs(allocation.contribution - truth) <= 4 * allocation.se + slack)[known].all()
    if allocation.total_se is not None:
        assert_within_errors(allocation, truth, slack)


def speed(name):
    if "given" in name:
        return [pytest.mark.slow, pytest.mark.exhaustive]
    return [pytest.mark.slow] * (not re.search("m1-(var|rvar)-0", name))


@pytest.mark.parametrize(
    ("method", "name"), [pytest.param(*case, marks=speed(case[1])) for case in CHAIN_CASES]
)
def test_reference_cases(method, name):
    allocation = run_case(method, name, 400_001 if "given" in name else 40_001)
    assert_right_or_without_errors(
        allocation, CASES[name]["contribution"], CASES[name]["abs_error"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "name"), [case for case in CHAIN_CASES if "coes" in case[1]])
def test_all_statistics_come_from_the_same_chains(method, name):
    """Each position has its own statistic, so one run meets a position of each of three cases."""
    assets = CASES[name]["job"]["model"]["margins"]
    cases = [CASES[name.replace("coes", kind)] for kind in ("covar", "coes", "corvar")][
        : len(assets)
    ]
    statistics = {
        asset: case["job"]["allocate"]["case"]["statistic"]
        for asset, case in zip(assets, cases, strict=True)
    }
    allocation = run_case(method, name, 400_001, statistics=statistics)
    truth = [case["contribution"][position] for position, case in enumerate(cases)]
    assert_within_errors(allocation, truth, np.array([case["abs_error"] for case in cases]))


@pytest.mark.parametrize("method", ["mh", "hmc", "gibbs"])
@pytest.mark.slow
def test_a_mean_with_no_variance_gets_no_standard_error(method):
    allocation = run(case_job("koike-hofert-m3-es-0.99", method=method, draws=4096))["case"]
    assert allocation.total_se is None
    assert any("infinite variance for X1" in text for text in allocation.warnings)


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("koike-minami-model4-es-0.999", "hmc", "heavy-tailed"),
        ("koike-minami-model2-var-0.999", "hmc", "lower tail dependence"),
    ],
)
def test_a_missing_central_limit_theorem_is_reported(name, method, words):
    warnings = run(case_job(name, method=method, draws=2048))["case"].warnings
    assert any(words in text and "central limit" in text for text in warnings)


def test_chains_that_hardly_move_say_so_and_keep_honest_errors():
    name = "koike-hofert-m2-var-0.99"
    options = {"proposal": "mpcn", "rho": 0.9999, "collective": False}
    allocation = run(case_job(name, method="mh", draws=20_000, options=options))["case"]
    assert "have not mixed" in allocation.warnings[0]
    assert_within_errors(allocation, CASES[name]["contribution"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mh", "hmc"])
def test_chains_mix_between_the_modes_of_model_2(method):
    name = "koike-minami-model2-var-0.999"
    allocation = run(case_job(name, method=method, draws=40_000))["case"]
    assert not any("not mixed" in text for text in allocation.warnings)
    assert_within_errors(allocation, CASES[name]["contribution"], CASES[name]["abs_error"])


def test_gini_from_chains():
    model = Model({asset: StudentT(6) for asset in "AB"}, TCopula([[1, 0.3], [0.3, 1]], 6))
    allocation = allocate(
        model, measure="gini", level=0.9999, loading=0.5, method="mh", draws=100_000
    )
    truth = exact.elliptical("gini", 0.9999, np.ones(2), 0, 1, model.copula.corr, 6, loading=0.5)
    assert_within_errors(allocation, truth)


@pytest.mark.slow
def test_auto_takes_chains_where_several_constraints_are_rare():
    event = [
        {"weights": {"A": 1}, "min": 5},
        {"weights": {"B": -1}, "min": 4, "max": 4.5},
        {"weights": {"C": 1}, "min": 9},
    ]
    allocation = allocate(Model({"A": Normal(), "B": Normal(), "C": Exponential()}), event=event)
    assert allocation.method == "gibbs"
    assert not allocation.warnings
    assert_within_errors(
        allocation, [stats.truncnorm(5, np.inf).mean(), stats.truncnorm(-4.5, -4).mean(), 10]
    )
    probability = stats.norm.sf(5) * (stats.norm.sf(4) - stats.norm.sf(4.5)) * np.exp(-9)
    assert 1 / 3 < allocation.diagnostics["rough_event_probability"] / probability < 3


@pytest.mark.slow
def test_chains_are_continued_and_open_in_arviz():
    def job(tolerance):
        return case_job("koike-hofert-m1-var-0.99", method="mh", tolerance=tolerance)

    loose = run(job(0.005), out="run.zarr")["case"]
    tight = run(job(0.9 * loose.total_se / loose.total), out="run.zarr", workers=1)["case"]
    assert tight.draws > loose.draws
    (stage,) = Path("run.zarr/stages").glob("mh-*")
    (stage / f"sums/single/c.{tight.diagnostics['batches'] - 3}.0").unlink()
    again = run(job(0.9 * loose.total_se / loose.total), out="run.zarr")["case"]
    assert again.to_dict() == tight.to_dict() == load("run.zarr")["case"].to_dict()

    tree = xr.open_datatree("run.zarr", engine="zarr")["stages"][stage.name]
    losses = tree["posterior"]["loss"]
    assert losses.dims == ("chain", "draw", "asset")
    assert tree["sample_stats"]["acceptance_rate"].shape == losses.shape[:2]
    assert float(losses.sum("asset").std()) < 1e-5
    import arviz  # slow to import

    opened = tree if arviz.__version__ >= "1" else arviz.from_datatree(tree)
    r_hat = arviz.rhat(opened.isel(draw=slice(-512, None)))["loss"].max()
    assert tight.diagnostics["r_hat"] == pytest.approx(float(r_hat))
    assert len(arviz.summary(opened)) == 3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "gibbs"}, "on a plane.*Use"),
        ({"method": "mh", "options": {"proposal": "dirichlet"}}, "bounded on one side"),
        ({"method": "mh", "options": {"proposal": "mpnc"}}, "Did you mean 'mpcn'"),
        ({"method": "hmc", "options": {"steps": 2.5}}, "whole number"),
        ({"method": "hmc", "draws": 100}, "draws or more"),
    ],
)
def test_what_a_chain_cannot_do_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        run(case_job("koike-hofert-m2-var-0.99", **settings))


@pytest.mark.slow
def test_mpcn_mixes_on_many_unlike_margins():
    size = 100
    margins = {f"X{k}": StudentT(3) if k % 2 else Normal() for k in range(size)}
    model = Model(margins, TCopula(0.5 + 0.5 * np.eye(size), 12))
    asked = {"measure": "var", "level": 0.999, "draws": 60_000}
    chains = allocate(model, method="mh", options={"proposal": "mpcn"}, **asked)
    assert chains.diagnostics["latent"]
    assert not chains.warnings
    line, bound = allocate(model, **asked), stats.t.isf(stats.norm.sf(4) / size, 127)
    assert np.all(
        np.abs(chains.contribution - line.contribution) < bound * np.hypot(chains.se, line.se)
    )


def test_too_few_states_beyond_a_statistics_level_are_reported():
    job = case_job("koike-hofert-m2-coes-given-esevent", method="mh", draws=20_000)
    assert any("beyond a statistic's level" in text for text in run(job)["case"].warnings)
