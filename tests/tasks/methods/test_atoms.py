"""Losses with atoms, jumps and far tails, against exact answers."""

import json

import numpy as np
import pytest
from scipy import stats
from support import ROOT, assert_within_errors, holdings_over_seeds

from riskalloc.models import InputError, Model
from riskalloc.pipeline import allocate, run

STEPS = {case["id"]: case for case in json.loads((ROOT / "tests/reference/steps.json").read_text())}
EXPONENTIAL = {"family": "exponential"}
MIDDLES = (np.arange(10**6) + 0.5) / 10**6


def independent(**margins):
    return Model.from_dict({"copula": {"family": "independence"}, "margins": margins})


def capped(limit, rate=1.0):
    return EXPONENTIAL | {"rate": rate, "layer": {"attachment": 0, "limit": limit}}


def loan(chance):
    return {"family": "constant", "value": 1, "zero": 1 - chance}


@pytest.mark.parametrize("method", ["auto", pytest.param("mc", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", STEPS)
def test_a_book_of_loans(name, method):
    case = STEPS[name]
    asked = case["job"]["allocate"]["case"] | {"method": method, "tolerance": 0.04}
    found = run(case["job"] | {"allocate": {"case": asked}})["case"]
    assert_within_errors(found, case["contribution"], case["abs_error"])
    assert found.converged


def test_lines_refuse_a_loss_that_only_jumps():
    with pytest.raises(InputError, match="moves in jumps"):
        allocate(independent(A=loan(0.1), B=loan(0.2)), method="line")


@pytest.mark.parametrize("method", ["importance", "mc"])
def test_var_of_loans_is_the_mean_on_its_atom(method):
    """Two defaults or more have a chance of 3.8%, and three of 0.2%."""
    model = independent(A=loan(0.1), B=loan(0.1), C=loan(0.15))
    pairs = np.array([0.9 * 0.1 * 0.15, 0.9 * 0.1 * 0.15, 0.1 * 0.1 * 0.85])  # all but that loan
    found = allocate(model, measure="var", level=0.99, method=method)
    assert_within_errors(found, 1 - pairs / pairs.sum())


def test_var_that_could_lie_on_either_of_two_atoms_is_no_answer():
    found = allocate(independent(A=loan(0.01)), measure="var", level=0.99, max_draws=500_000)
    assert not found.converged and found.total_se > 0.2


@pytest.mark.parametrize("method", ["auto", "importance", "mc"])
@pytest.mark.parametrize(
    ("statistic", "wanted"),
    [
        ({"measure": "var", "level": 0.95}, [2 * np.log(20), 6]),
        ({"measure": "es", "level": 0.95}, [2 * np.log(20) + 1, 6]),
        ({"measure": "var", "level": 0.5}, [np.log(40), 6]),
        ({"measure": "es", "level": 0.5}, [np.log(40) + 1, 6]),
    ],
)
def test_a_statistic_on_an_atom(statistic, wanted, method):
    """B is at its limit with a chance of 55%, whatever A does."""
    model = independent(A=EXPONENTIAL, B=capped(6, rate=0.1))
    keys = {"statistic": statistic, "method": method, "tolerance": 0.01}
    found = allocate(model, event=[{"asset": "A", "level": 0.95}], **keys)
    assert_within_errors(found, wanted)
    assert found.converged


def test_coes_with_an_atom_above_its_level():
    model, keys = independent(A=EXPONENTIAL, B=capped(1.0)), {"measure": "es", "level": 0.5}
    found = allocate(model, event=[{"asset": "A", "level": 0.95}], statistic=keys)
    assert_within_errors(found, [np.log(40) + 1, np.log(2) + 1 - 2 / np.e])


@pytest.mark.parametrize("method", ["auto", "mc"])
@pytest.mark.parametrize("limit", [2.0, 3.0])
def test_gini_with_an_atom_in_the_tail(limit, method):
    tail = np.minimum(-np.log(0.1 * (1 - MIDDLES)), limit)
    keys = {"measure": "gini", "level": 0.9, "loading": 0.4, "method": method}
    found = allocate(independent(A=capped(limit)), **keys)
    assert_within_errors(found, [tail.mean() + 1.6 * np.mean(tail * (MIDDLES - 0.5))], 1e-6)


@pytest.mark.parametrize(("sigma", "loading"), [(1.5, 2.5), (2, 3), (2, 4), (3, 4)])
def test_wang_far_out(sigma, loading):
    model = independent(A={"family": "lognormal", "sigma": sigma})
    found = allocate(model, measure="wang", loading=loading)
    assert_within_errors(found, [np.exp(sigma * loading + sigma**2 / 2)])
    assert found.method == "importance" and found.total_se < 0.03 * found.total


@pytest.mark.parametrize("chance", [1e-5, 1e-9])
def test_a_very_rare_line_keeps_its_whole_contribution(chance):
    model = independent(A=EXPONENTIAL, B=EXPONENTIAL | {"rate": chance, "zero": 1 - chance})
    assert_within_errors(allocate(model), [1 - np.log(0.025), 40], 2e-3)


def test_the_mean_and_the_risk_of_a_position_that_jumps():
    book = [{"asset": "A", "function": lambda loss: np.where(loss > 2.2, 100.0, 0)}]
    found = allocate(independent(A={"family": "normal"}), book, net_of_mean=True)
    wanted = 100 * stats.norm.sf(2.2) * (1 / 0.025 - 1)
    assert found.standalone[0] == pytest.approx(wanted, rel=1e-4)
    assert_within_errors(found, [wanted])


@pytest.mark.slow
def test_the_quadratic_through_the_cells_covers_where_the_mean_is_curved():
    """Given A + B = v, the exponential B is a truncated exponential law, and so bends in v."""
    model = independent(A=EXPONENTIAL | {"rate": 0.5}, B=EXPONENTIAL)
    var = -2 * np.log(1 - np.sqrt(0.9))
    second = 2 - var / np.expm1(var / 2)
    book = [{"asset": a, "exposure": 1} for a in "AB"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("riskalloc.tasks.methods.line.method.LineSampling.automatic", False)
        keys = {"measure": "var", "level": 0.9, "method": "auto", "draws": 100_000}
        estimates = holdings_over_seeds(model, book, np.arange(300), **keys)
    misses = np.array([x.contribution - [var - second, second] for x in estimates])
    scores = misses / [x.errors() for x in estimates]
    assert np.all(np.abs(misses.mean(axis=0)) < 4 * misses.std(axis=0) / np.sqrt(300))
    assert 0.93 < np.mean(np.abs(scores) < 1.96) < 0.995  # the bias's bound adds to the error
