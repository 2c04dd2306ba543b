"""Over 400 seeds, 95% intervals hold the exact answer 92–98% of the time."""

import numpy as np
import pytest
from support import CASES, assert_cover

from riskalloc.models import Model
from riskalloc.pipeline import run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        pytest.param("armenti-t6-rho0.5", None, marks=pytest.mark.exhaustive),
        ("armenti-t6-rho0.5", {"method": "mc"}),
        ("armenti-sensitivity-rho0.5-alpha1", {"method": "mc"}),
        pytest.param(
            "armenti-t6-rho0.9",
            {"method": "chebyshev", "options": {"source": "draws"}},
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["scenarios", "mc", "sensitivity", "chebyshev"],
)
def test_coverage(name, settings):
    job, estimates = CASES[name]["job"], []
    model, table = Model.from_dict(job["model"]), job["allocate"]["case"]
    for seed in range(400):
        if settings is None:
            rows = model.sample(2000, np.random.default_rng(seed))
            source, own = {"data": {"scenarios": rows}}, {}
        else:
            source = {"model": model, "seed": seed, "archive": {"keep_samples": 0}}
            own = settings | {"draws": 16_000}
        found = run(source | {"allocate": {"case": table | own}}, workers=1)["case"]
        estimates.append((found.sensitivity or found).estimate)
    assert_cover(estimates, CASES[name]["contribution"])
