import pytest
from hypothesis import settings
from support import synthetic_prices

from riskalloc.cluster.blas import single_threaded_blas

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
single_threaded_blas()  # the tests already fill the cores


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def prices_file(tmp_path):
    path = tmp_path / "prices.csv"
    synthetic_prices().to_csv(path)
    return path
