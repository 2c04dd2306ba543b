"""Options with moving volatility, bonds and swaps under stated models."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_agree, assert_cover, assert_within_errors, holdings_over_seeds

from riskalloc.models import InputError, Model
from riskalloc.models.positions.base import revalue
from riskalloc.pipeline import load, run

CASES = {c["id"]: c for c in json.loads((ROOT / "tests/reference/instruments.json").read_text())}


def case_job(name, **settings):
    job = CASES[name]["job"]
    return job | {"allocate": {"case": job["allocate"]["case"] | settings}}


@pytest.mark.parametrize("method", ["auto", "mc"])
@pytest.mark.parametrize("name", CASES)
def test_the_reference_answers(name, method):
    found = run(case_job(name, method=method, tolerance=0.005 if method == "auto" else 0.02))[
        "case"
    ]
    assert found.method == ("line" if method == "auto" else "mc")
    assert_within_errors(found, CASES[name]["contribution"], CASES[name]["abs_error"])


@pytest.mark.parametrize("name", ["sold-straddle-es", "barbell-es"])
def test_standalone_risks_and_risk_classes_agree_with_a_plain_simulation(name):
    job = case_job(name)
    found, model = run(job, out="run.zarr")["case"], Model.from_dict(job["model"])
    draws, positions = model.sample(400_000, rng=5), found.holdings.positions
    losses, tail = revalue(positions, model.assets, draws), round(400_000 * (1 - found.level))
    tops = np.sort(losses, axis=0)[-tail:]
    assert np.all(np.abs(found.standalone - tops.mean(axis=0)) < 6 * tops.std(axis=0) / tail**0.5)
    rows = np.argsort(losses.sum(axis=1))[-tail:]
    still = draws[rows] * [asset not in ("V", "IG") for asset in model.assets]
    first = revalue(positions, model.assets, still).sum(axis=1)
    parts = np.column_stack([first, losses[rows].sum(axis=1) - first])
    classes, errors = found.risk_classes, 1.5 * parts.std(axis=0) / tail**0.5
    assert list(classes.index) in (["prices", "volatility"], ["rates", "spreads"])
    assert np.all(
        np.abs(classes["contribution"] - parts.mean(axis=0)) < 4 * np.hypot(errors, classes["se"])
    )
    assert classes["contribution"].sum() == pytest.approx(found.total)
    assert load("run.zarr")["case"].to_dict() == found.to_dict()


@pytest.mark.parametrize("name", ["dispersion-es", "barbell-var"])
def test_lines_agree_with_plain_paths_over_a_horizon(name):
    asked = {"horizon": 5, "measure": "es", "level": 0.95}
    lines = run(case_job(name, method="line", draws=20_000, **asked))["case"]
    assert_agree(lines, run(case_job(name, method="mc", draws=400_000, **asked))["case"])


def test_fixed_volatility_leaves_a_named_factor_out():
    job = case_job("bought-straddle-var")
    fixed = run(job | {"portfolio": job["portfolio"] | {"implied_volatility": "fixed"}})
    assert fixed["case"].total < 0.1 * CASES["bought-straddle-var"]["total"]
    assert "held fixed" in fixed.warnings[0]


def test_a_book_is_worth_its_market_values_and_sums_keep_to_one_kind():
    job = case_job("barbell-es", tolerance=0.05)
    more = [
        {"kind": "swap", "curve": "GOV", "notional": -3e6, "fixed_rate": 0.04, "maturity": 10},
        {"position": "key rate", "asset": "y10", "exposure": -80_000},
    ]
    positions = [p | {"desk": "rates"} for p in (*job["portfolio"]["positions"], *more)]
    found = run(job | {"portfolio": {"positions": positions}})["case"]
    rows, desk = found.to_frame(), found.by("desk").iloc[0]
    assert 5.8e6 < rows.loc["p0", "value"] == rows.loc["p0", "exposure"] < 6e6
    assert rows.loc["key rate", ["value", "dv01"]].tolist() == [0, 800]
    assert abs(rows.loc["GOV swap 4% 10y", "value"]) < 3e4
    assert found.to_dict()["total_value"] == pytest.approx(rows["value"].sum())
    assert desk["exposure"] == pytest.approx(rows["exposure"].drop("key rate").sum())
    assert list(found.underlyings.index) == ["GOV", "y10"]


BOND = {"kind": "bond", "curve": "GOV", "face": 1e6, "coupon": 0.04, "maturity": 5}
CALL = {"asset": "IG", "kind": "call", "quantity": 1, "price": 100, "strike": 100, "expiry": 1}


@pytest.mark.parametrize(
    ("curve", "position", "words"),
    [
        ({"tenors": {"y2": 2}, "rates": {"y2": 4}}, BOND, "curves.GOV.*fewer than two tenors"),
        ({"rates": {"y2": 4, "y10": 4}}, BOND, "curves.GOV.*no rate for y30"),
        ({"tenors": {"y2": 2, "y7": 7}}, BOND, "the tenor 'y7' has no margin"),
        ({}, BOND | {"maturity": -0.5}, "position 1.*has matured"),
        ({}, BOND | {"curve": "GILT"}, "position 1.*no curve 'GILT'"),
        ({}, BOND | {"coupon": 4}, "position 1.*as a fraction"),
        ({}, BOND | {"spread_factor": "HY"}, "position 1.*'HY' has no margin"),
        ({}, BOND | {"price": 1e4}, "position 1.*per 100"),
        ({}, BOND | {"maturity": "2030-01-15"}, "position 1.*as_of"),
        ({}, CALL, "position 1.*needs a 'volatility'"),
        ({}, CALL | {"volatility": 0.2, "volatility_factor": "V"}, "'V' has no margin"),
    ],
)
def test_bad_terms_are_refused_with_their_place(curve, position, words):
    job = case_job("barbell-es")
    job |= {"curves": {"GOV": job["curves"]["GOV"] | curve}, "portfolio": {"positions": [position]}}
    with pytest.raises(InputError, match=words):
        run(job, out="run.zarr")
    assert not Path("run.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sold-straddle-es", "bought-straddle-var"])
def test_intervals_cover(name):
    job, asked = CASES[name]["job"], CASES[name]["job"]["allocate"]["case"]
    truth = run(case_job(name, draws=1_000_000))["case"]
    assert_within_errors(truth, CASES[name]["contribution"], CASES[name]["abs_error"])
    model, positions = Model.from_dict(job["model"]), job["portfolio"]["positions"]
    estimates = holdings_over_seeds(model, positions, np.arange(400), 10, draws=2048, **asked)
    assert_cover(estimates, truth.contribution)
