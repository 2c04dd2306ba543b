"""No answer goes unchecked, `auto` changes method when it should, and no guess is printed."""

import json

import numpy as np
import pytest
from scipy import stats
from support import assert_within_errors, page_of, riskalloc, write_job

from riskalloc.models import Exponential, InputError, Model
from riskalloc.models.measures.risk import RiskMeasure
from riskalloc.pipeline import allocate, load, whatif
from riskalloc.tasks.conflicts import presample_range
from riskalloc.tasks.methods.line.method import LineSampling
from riskalloc.tasks.tally.sketch import Sketch

MODEL = Model({"A": Exponential(), "B": Exponential()})
VAR = stats.gamma(2).isf(0.025)
ES = 2 * stats.gamma(3).sf(VAR) / 0.025


def break_lines(monkeypatch, change):
    right = LineSampling.contributions
    monkeypatch.setattr(LineSampling, "contributions", lambda *given: change(right(*given)))


@pytest.mark.parametrize(
    ("keys", "change", "words", "total"),
    [
        ({"measure": "var"}, lambda x: x + np.array([4, -4]), "lies between 0 and", VAR),
        ({"measure": "var"}, lambda x: 1.2 * x, "plain draws put that below", VAR),
        ({"measure": "es"}, lambda x: x * VAR / ES, "plain draws put that above", ES),
        ({"measure": "es"}, lambda x: x + np.array([2, -2]), "risk by itself", ES),
        ({"event": [{"min": VAR}]}, lambda x: x / 2, "the event's own constraints", ES),
    ],
)
def test_a_conflict_moves_auto_on_and_stops_a_named_method(keys, change, words, total, monkeypatch):
    break_lines(monkeypatch, change)
    found = allocate(MODEL, **keys, tolerance=0.01, out="run.zarr")
    assert_within_errors(found, [total / 2] * 2)
    (warning,) = found.warnings
    assert found.method == "importance" and words in warning and "took over from 'line'" in warning
    assert load("run.zarr")[found.name].warnings == found.warnings
    with pytest.raises(InputError, match=f"method 'line' failed: .*{words}"):
        allocate(MODEL, **keys, method="line")


def test_auto_goes_on_when_a_method_can_make_no_plan(monkeypatch):
    def lost(*_):
        raise InputError("it could not locate VaR. Try again.")

    monkeypatch.setattr(LineSampling, "tune", lost)
    found = allocate(MODEL)
    assert_within_errors(found, [ES / 2] * 2)
    assert found.warnings[0].endswith("since it could not locate VaR.")


@pytest.mark.parametrize("law", [stats.norm(), stats.t(1.5), stats.binom(20, 0.05)])
def test_the_presamples_range_holds_the_truth_and_is_narrow_for_var(law):
    rng = np.random.default_rng(0)
    for level in (0.5, 0.9, 0.99, 0.9999):
        sketch = Sketch.pooled([Sketch.of(1.0 * law.rvs(4096, rng)) for _ in range(8)])
        low, high = presample_range(RiskMeasure("var", (level,)), sketch)
        assert low <= law.ppf(level) <= high
        assert level > 0.99 or law.isf(1.6 * (1 - level)) <= low <= high <= law.isf((1 - level) / 2)


def test_auto_leaves_a_method_that_its_first_round_shows_to_be_slow(monkeypatch):
    keys = {"measure": "var", "level": 0.9, "tolerance": 0.002}
    assert allocate(MODEL, **keys).method == "line"
    monkeypatch.setattr(LineSampling, "unseen_deviations", lambda *_: [np.array([0.1, -0.1])])
    found = allocate(MODEL, **keys, out="run.zarr")
    assert found.method != "line" and not found.warnings
    assert_within_errors(found, [stats.gamma(2).ppf(0.9) / 2] * 2)
    assert allocate(MODEL, **keys, out="run.zarr").to_dict() == found.to_dict()
    change = whatif(found, {"A": 1.01, "B": 1}, hedges=0)["var90"]
    assert change.before.method == change.after.method == found.method


def test_a_run_that_stops_far_from_its_tolerance_prints_no_figure():
    asked = {"measure": "var", "level": 0.999, "method": "mc", "max_draws": 150_000}
    write_job("job.json", {"model": MODEL.to_dict(), "allocate": {"far": asked}})
    done = riskalloc("run", "job.json", "--out", "run.zarr", status=4)
    assert "far: VaR 99.9% has no answer" in done.stdout and "contribution" not in done.stdout
    shown = riskalloc("show", "run.zarr", "--json", status=4)
    assert json.loads(shown.stdout)["allocations"]["far"]["converged"] is False
    assert "no answer" in page_of("run.zarr")
    assert allocate(MODEL, **asked | {"max_draws": None, "draws": 150_000}).converged
