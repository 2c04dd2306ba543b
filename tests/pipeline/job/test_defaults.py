"""What a job gets without asking: the dynamic model, refits, and no needless draws."""

import json

import numpy as np
import pytest
from support import riskalloc, synthetic_prices

from riskalloc.models import Model, Normal
from riskalloc.pipeline import allocate, fit, load, run

pytestmark = pytest.mark.default_refits
ES = {"measure": "es", "level": 0.975}


def test_the_command_gives_the_dynamic_model_with_its_error_and_no_advice(prices_file):
    done = riskalloc("allocate", prices_file, "--json")
    (found,) = json.loads(done.stdout)["allocations"].values()
    named = allocate(prices_file, fit={"model": "dynamic"}, refits=20)
    assert (found["total"], found["refits"]) == (named.total, 20)
    assert found["total_estimation_se"] == named.total_estimation_se > 5 * named.total_se
    assert "--" not in done.stderr and not found["warnings"]
    bare = json.loads(riskalloc("allocate", prices_file, "--refits", 0, "--json").stdout)
    assert "total_estimation_se" not in bare["allocations"]["es975"]


@pytest.mark.parametrize(
    ("keys", "family"),
    [
        ({}, "skew_t"),
        ({"window": 300}, "skew_t"),
        ({"model": "static"}, "t"),
        ({"volatility": "gjr"}, "t"),
        ({"copula_likelihood": "pairwise"}, "t"),
        ({"copula": "independence"}, "independence"),
    ],
)
def test_a_key_that_only_the_static_model_has_selects_it(keys, family):
    model = fit({"data": {"prices": synthetic_prices(3)}, "fit": keys}).model
    assert model.copula.to_table()["family"] == family
    assert bool(model.factor_garch) == (family == "skew_t")


def test_what_cannot_have_refits_gets_none_and_no_warning():
    prices = synthetic_prices(3)
    job = {"data": {"prices": prices}, "allocate": {"fhs": ES | {"method": "fhs"}}}
    found = list(run(job, out="run.zarr").allocations.values())
    found.append(allocate(prices, fit={"parameters": "run.zarr"}))
    found.append(allocate(Model({"A": Normal()})))
    found.append(allocate(scenarios=prices.pct_change().dropna()))
    assert not any(own.refits or "refits" in " ".join(own.warnings) for own in found)


def test_a_shortfall_gets_refits_too():
    found = allocate(synthetic_prices(2), measure="shortfall", loss="quadratic", threshold=1e-4)
    assert found.refits == 20 and found.total_estimation_se > found.total_se


def test_simulation_stops_at_a_fifth_of_the_estimation_error():
    prices, keys = synthetic_prices(3), {"method": "mc", "measure": "es", "level": 0.99}
    usual = allocate(prices, **keys, out="run.zarr")
    stated = allocate(prices, **keys, out="stated.zarr", tolerance=0.005, refits=0)
    assert usual.draws < stated.draws and not usual.warnings
    assert 0.005 * usual.total < usual.total_se < usual.total_estimation_se / 5
    assert np.linalg.norm(usual.se) < np.linalg.norm(usual.estimation_se) / 5
    assert load("run.zarr")["es99"].to_dict() == usual.to_dict()
    assert allocate(prices, **keys, out="run.zarr", tolerance=0.005).total == stated.total
