"""Every example job runs, and the methods that it compares agree."""

import pytest
from support import ROOT, assert_agree

from riskalloc.pipeline import run

EXAMPLES = sorted((ROOT / "examples").rglob("*.toml"))


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_examples(path):
    allocations = run(path).allocations
    assert not next(iter(allocations.values())).warnings
    for name in allocations.keys() & {"ibp", "importance", "window"}:
        assert_agree(allocations["auto"], allocations[name])
