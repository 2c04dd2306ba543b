"""Thin densities, ties, jointly rare events and bounded margins, against exact answers."""

import copy
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, assert_within_errors

from riskalloc.models import Independence, InputError, Model
from riskalloc.pipeline import allocate, run

CASES = {c["id"]: c for c in json.loads((ROOT / "tests/reference/faults.json").read_text())}


def answer(name, seed=0, **keys):
    for file, text in CASES[name].get("files", {}).items():
        Path(file).write_text(text)
    job = copy.deepcopy(CASES[name]["job"]) | {"seed": seed}
    job["allocate"]["case"] |= keys
    return run(job)["case"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_auto_is_right_and_has_no_warning(name):
    allocation = answer(name)
    assert not allocation.warnings
    if CASES[name]["topic"] == "ties":
        np.testing.assert_allclose(allocation.contribution, CASES[name]["contribution"], rtol=1e-12)
    assert_within_errors(allocation, CASES[name]["contribution"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "smc", "gibbs"])
@pytest.mark.parametrize("name", ["covar-two-lomax-median", "covar-ten-lomax"])
def test_every_sampler_finds_a_quantile_between_two_modes(name, method):
    assert_within_errors(answer(name, method=method, draws=200_000), CASES[name]["contribution"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["covar-two-lomax-median", "covar-two-lomax-on-the-plane"])
def test_its_intervals_cover(name):
    runs = [answer(name, seed, draws=65536) for seed in range(100)]
    misses = [
        abs(a.contribution[0] - CASES[name]["contribution"][0]) > 1.96 * a.se[0] for a in runs
    ]
    assert np.mean(misses) < 0.05 + 3 * math.sqrt(0.05 * 0.95 / 100)


@pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")
def test_rows_in_single_precision_are_on_the_bound_too():
    rows = pd.DataFrame({"A": [0.1, 0.2, 0.1], "B": [0.2, 0.1, 0.2001], "C": [1, 3, 50]})
    event = [{"weights": {"A": 1, "B": 1}, "max": 0.3}]
    found = allocate(scenarios=pd.concat([rows] * 50).astype("float32"), event=event)
    assert found.contribution[2] == 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mh", "gibbs"])
def test_chains_return_for_a_density_that_is_infinite_at_its_bound(method):
    model = Model(dict.fromkeys("AB", stats.beta(1, 0.5)), Independence())
    found = allocate(model, measure="es", level=0.99, method=method)
    assert_within_errors(found, [1 - 0.01 / math.pi] * 2)  # the tail is a quarter disc


def test_chains_refuse_a_loss_that_cannot_be_told_from_its_bound():
    model = Model(dict.fromkeys("AB", stats.beta(1, 0.15)), Independence())
    with pytest.raises(InputError, match="crowds at its bound"):
        allocate(model, measure="es", level=0.9, method="mh")
