"""A job has one identity on every CPU, although NumPy's logs differ between them."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__
from support import synthetic_prices, write_job

IDENTIFYING = """
import json, sys
from pathlib import Path
from riskalloc.pipeline.job.job import read_job
from riskalloc.pipeline.workflows.inputs import read_inputs
print(json.dumps([read_inputs(read_job(Path(name))).identity for name in sys.argv[1:]]))
"""
LOGS = {"returns": "log"}
FOREIGN = {"currency": "USD", "exchange_rates": "rates.csv"}
JOBS = [
    {"data": {"prices": "prices.csv"}},
    {"data": {"prices": "prices.csv"}, "fit": LOGS},
    {"data": {"prices": "prices.csv", **FOREIGN}, "fit": LOGS},
    {"data": {"returns": "returns.csv", **FOREIGN}, "fit": LOGS},
    {"data": {"returns": "returns.csv"}},
    {"data": {"prices": "prices.csv"}, "portfolio": {"factors": "factors.csv"}},
    {"data": {"prices": "prices.csv"}, "portfolio": {"factors": "factors.csv"}, "fit": LOGS},
    {"data": {"scenarios": "events.csv", "periods": 1000}},
]


@pytest.mark.slow
def test_the_identity_is_the_same_without_the_wider_instructions():
    if not (wider := [name for name in __cpu_dispatch__ if __cpu_features__[name]]):
        pytest.skip("this CPU has only the baseline")
    prices = synthetic_prices(12, 600)
    prices.iloc[300:, 0] /= 4
    prices.iloc[:, :8].to_csv("prices.csv")
    prices.iloc[:, :8].pct_change().iloc[1:].to_csv("returns.csv")
    prices.iloc[:, 8:11].to_csv("factors.csv")
    ((prices.iloc[:, 11] / prices.iloc[0, 11]) ** 0.3).rename("EURUSD").to_csv("rates.csv")
    rates, means = np.random.default_rng(0).uniform([[0.001], [1e5]], [[0.01], [1e6]], (2, 200))
    table = np.column_stack([np.arange(200), rates, means, means / 2, means / 3, 9 * means])
    heading = "EventId,Rate,PerspValue,StdDevI,StdDevC,ExpValue"
    np.savetxt("events.csv", table, "%.10g", ",", header=heading, comments="")
    asked = {"allocate": {"es": {"measure": "es", "level": 0.9}}}
    names = [write_job(f"{k}.json", job | asked) for k, job in enumerate(JOBS)]
    here, there = (
        subprocess.check_output([sys.executable, "-c", IDENTIFYING, *names], env=os.environ | own)
        for own in ({}, {"NPY_DISABLE_CPU_FEATURES": " ".join(wider)})
    )
    assert json.loads(here) == json.loads(there)
    assert len({json.dumps(identity) for identity in json.loads(here)}) == len(JOBS)
