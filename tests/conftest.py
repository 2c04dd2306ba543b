import gc

import pytest
from hypothesis import settings
from support import synthetic_prices

from riskalloc.cluster import executors
from riskalloc.cluster.blas import single_threaded_blas
from riskalloc.pipeline.job import job

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
single_threaded_blas()  # the tests already fill the cores
# Refits take seconds, so in this process only tests marked `default_refits` get them unasked.
DEFAULT_REFITS, job.DEFAULT_REFITS = job.DEFAULT_REFITS, 0


def pytest_collection_finish():
    gc.freeze()  # or else each full collection goes through every library and test again


@pytest.fixture(autouse=True)
def one_thread_in_slow_tests(request, monkeypatch):
    """Where the tests fill the cores, more threads only contend. The quick tests keep them."""
    if request.node.get_closest_marker("slow") and hasattr(request.config, "workerinput"):
        monkeypatch.setattr(executors, "CPU_COUNT", 1)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def refits_only_on_request(request, monkeypatch):
    if request.node.get_closest_marker("default_refits"):
        monkeypatch.setattr(job, "DEFAULT_REFITS", DEFAULT_REFITS)


@pytest.fixture
def prices_file(tmp_path):
    path = tmp_path / "prices.csv"
    synthetic_prices().to_csv(path)
    return path
