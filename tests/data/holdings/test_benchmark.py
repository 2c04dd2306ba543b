"""Benchmarks that hold contracts, against the same active book typed by hand."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from revaluation import option, stock, worth
from support import synthetic_prices

from riskalloc.data.holdings.benchmark import Benchmark
from riskalloc.models.holdings import Holdings
from riskalloc.pipeline import allocate, load, whatif

PRICES = synthetic_prices(3).set_axis(list("ABC"), axis=1)
KEYS = {"fit": {"model": "static"}, "method": "mc", "draws": 8192}
LADDER = {"asset": "C", "kind": "ladder", "moves": [-0.1, 0, 0.1], "profits": [-30, 0, 10]}
FUNCTION = {"asset": "B", "function": np.arcsinh}
HELD = [stock("A", 1500), stock("B", 500)]


def index(size):
    """A covered call and two notes, which are worth 1,000 times the size."""
    premium = worth("call", 100, 105, 0.25, 0.3)
    return [
        stock("A", size * (1000 + 4 * premium)),
        option("A", "call", -4 * size, 105, 0.25, 0.3),
        LADDER | {"quantity": size},
        FUNCTION | {"quantity": 50 * size},
    ]


def assert_same(found, expected):
    assert found.total == pytest.approx(expected.total, rel=1e-9)
    assert_allclose(found.exposure, expected.exposure, rtol=1e-7)
    assert_allclose(found.contribution, expected.contribution, rtol=1e-7)


def test_a_benchmarks_contracts_are_scaled_and_sold():
    found = allocate(PRICES, HELD, portfolio={"benchmark": index(1)}, out="run.zarr", **KEYS)
    assert_same(found, allocate(PRICES, HELD + index(-2), **KEYS))
    assert found.positions[3:] == ("C ladder (benchmark)", "B function (benchmark)")
    taken = np.array(found.to_dict()["benchmark_exposure"])
    assert_allclose(found.exposure + taken, [1500, 500, 0, 0, 0], atol=1e-9)
    assert_same(load("run.zarr")["es975"], found)

    # A trade raises the book's value from 2,000 to 3,000, and the benchmark with it.
    after = whatif("run.zarr", trades={"B": 1000})["es975"].after
    by_hand = whatif("run.zarr", [stock("A", 1500), stock("B", 1500)], hedges=0)["es975"].after
    assert after.positions == found.positions
    assert_allclose(after.exposure[2:], 1.5 * found.exposure[2:], rtol=1e-7)
    assert after.total == pytest.approx(by_hand.total)


def test_a_book_that_is_its_benchmark_has_no_risk():
    found = allocate(PRICES, index(3), portfolio={"benchmark": index(1)}, **KEYS)
    assert found.total == pytest.approx(0, abs=1e-6)


def test_a_record_with_no_contracts_is_as_archives_have_always_kept_it():
    record = json.loads('{"source": "index.csv", "weights": {"A": 0.75, "B": 0.25}, "labels": {}}')
    benchmark, book = Benchmark(**record), Holdings.of({"A": 100})
    active = benchmark.active(book, 100)
    assert active.net_exposures == {"A": 25, "B": -25}
    assert Benchmark.restored(active).net_exposures == {"A": 100, "B": 0}
    assert benchmark.record() == record


def test_a_benchmark_may_hold_nothing_linear():
    call = option("C", "call", 1, 100, 0.25, 0.3)
    count = 2000 / worth("call", 100, 100, 0.25, 0.3)
    found = allocate(PRICES, HELD, portfolio={"benchmark": [call]}, **KEYS)
    assert_same(found, allocate(PRICES, [*HELD, call | {"quantity": -count}], **KEYS))
