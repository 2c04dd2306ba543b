"""Any damage is found, and a rerun repairs it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import riskalloc, synthetic_prices

from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files.location import Location
from riskalloc.pipeline import run

ES = {"measure": "es", "level": 0.99}
JOB = {
    "data": {"prices": synthetic_prices(3, 300)},
    "portfolio": {"exposures": dict.fromkeys(synthetic_prices(3, 300), 100)},
    "allocate": {
        "line": ES | {"draws": 2**18},  # two bundles
        "chains": ES | {"method": "mh", "draws": 1024, "options": {"proposal": "line"}},
        "fund": {
            "measure": "shortfall",
            "loss": "quadratic",
            "threshold": 1,
            "method": "chebyshev",
            "draws": 2000,
        },
    },
}
HARMS = {
    "is missing": lambda path: path.unlink(),
    "is truncated": lambda path: path.write_bytes(path.read_bytes()[:3]),
    "fails its checksum": lambda path: path.write_bytes(
        bytes([(b := path.read_bytes())[0] ^ 1]) + b[1:]
    ),
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "run.zarr"
    return path, run(JOB, out=path).to_dict()


@pytest.fixture
def expected(original):
    shutil.copytree(original[0], "run.zarr")
    return original[1]


def chunks():
    return sorted(path for path in Path("run.zarr").rglob("c*") if path.is_file())


@pytest.mark.parametrize("fault", HARMS)
@pytest.mark.slow
def test_every_chunk_is_watched(expected, fault):
    """One chunk of each array. A lost record only means an unfinished batch, so it is left out."""
    location, rng, by_array = Location.of("run.zarr"), np.random.default_rng(0), {}
    assert not find_damage(location)
    for path in chunks():
        by_array.setdefault(path.parent, []).append(path)
    harmed = [
        paths[rng.integers(len(paths))]
        for array, paths in by_array.items()
        if array.name != "single"
    ]
    for path in harmed:
        HARMS[fault](path)
    found = {(damage.key, damage.fault) for damage in find_damage(location)}
    assert found == {(path.relative_to("run.zarr").as_posix(), fault) for path in harmed}
    assert run(JOB, out="run.zarr").to_dict() == expected
    assert not find_damage(location)


@pytest.mark.parametrize(
    "pattern",
    [
        "stages/line-*/samples/loss/c.0.0",
        "stages/line-*/sums/single/c.1.0",
        "stages/mh-*/chains/state/c.0.3.0.0",
        "stages/line-*/sums/single/zarr.json",
        "stages/line-*/plan/zarr.json",
        "stages/shortfall-*/answer/zarr.json",
        "model/zarr.json",
    ],
)
@pytest.mark.parametrize("fault", ["is missing", "is truncated"])
@pytest.mark.slow
def test_a_rerun_repairs_one_object(expected, pattern, fault):
    (path,) = Path("run.zarr").glob(pattern)
    HARMS[fault](path)
    assert find_damage(Location.of("run.zarr"))
    again = run(JOB, out="run.zarr")
    assert again.to_dict() == expected
    assert ("8 batches of line" in again.reused) == ("line-" in pattern and "/c." in pattern)
    assert not find_damage(Location.of("run.zarr"))


def test_a_changed_digit_among_the_attributes_is_found(expected):
    path = Path("run.zarr/model/zarr.json")
    node = json.loads(path.read_text())
    node["attributes"]["copula"]["df"] += 1
    path.write_text(json.dumps(node))
    assert list(map(str, find_damage(Location.of("run.zarr")))) == ["model/zarr.json is corrupt"]


@pytest.mark.slow
def test_the_command_exits_with_its_verdict(expected):
    assert "intact" in riskalloc("verify", "run.zarr").stdout
    Path("run.zarr/model/corr/c.0.0").unlink()
    assert "model/corr/c.0.0 is missing" in riskalloc("verify", "run.zarr", status=1).stdout
