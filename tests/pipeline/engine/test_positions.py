"""Several positions on one asset, from the holdings to the result."""

import json
from dataclasses import dataclass
from pathlib import Path

import exact
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from support import ROOT, assert_agree, assert_within_errors, riskalloc, synthetic_prices

from riskalloc.models import InputError, Model, Normal, StudentT, TCopula
from riskalloc.models.positions import POSITIONS, Position
from riskalloc.pipeline import allocate, backtest, load, report, run, whatif

CORR = np.array([[1, 0.5], [0.5, 1]])
MODEL = Model({"A": StudentT(5), "B": StudentT(5, 0, 2)}, TCopula(CORR, 5))
ROWS = pd.DataFrame(MODEL.sample(4000, 0), columns=["A", "B"])
COES = {"statistic": {"measure": "es", "level": 0.9}, "tolerance": 0.02}


def desks(first, second, other=1.0):
    held = [("other", "B", other), ("first", "A", first), ("second", "A", second)]
    return [{"position": p, "asset": a, "exposure": x, "desk": p[0]} for p, a, x in held]


def per_unit(net, measure="es"):
    """The mean losses of B, A and A in the event, where A's net exposure may be 0."""
    held = np.array([net or 1e-9, 1])
    return (exact.elliptical(measure, 0.975, held, 0, np.array([1, 2]), CORR, 5) / held)[[1, 0, 0]]


def test_the_reference_case():
    cases = json.loads((ROOT / "tests/reference/positions.json").read_text())
    (case,) = (case for case in cases if case["id"] == "two-desks-es")
    found = run(case["job"])["case"]
    assert (found.positions, found.assets) == (
        ("long desk", "short desk", "other desk"),
        tuple("AAB"),
    )
    assert_within_errors(found, case["contribution"], case["abs_error"])


@pytest.mark.slow
@pytest.mark.parametrize("second", [-1, -3], ids=["netted", "cancelled"])
@pytest.mark.parametrize(
    "method", ["exact", "line", "importance", "mc", "gibbs", "mh", "hmc", "smc"]
)
def test_each_position_has_its_share_of_the_assets_loss(method, second):
    found = allocate(MODEL, desks(3, second), method=method, draws=32_768)
    assert_within_errors(found, per_unit(3 + second) * [1, 3, second], 1e-6)
    alone = [
        allocate(MODEL, {a: x}).total for a, x in zip(found.assets, found.exposure, strict=True)
    ]
    assert_allclose(found.standalone, alone)


def test_splitting_a_position_changes_nothing_else():
    whole, split = (
        allocate(MODEL, held, method="line", draws=4000)
        for held in ({"A": 2, "B": 1}, desks(3, -1))
    )
    by_asset = split.by({"A": "A", "B": "B"})
    assert_allclose(by_asset["contribution"], whole.contribution)
    assert_allclose(by_asset["se"], whole.se, rtol=0.01)


def test_a_book_that_cancels_has_only_its_means():
    found = allocate(Model({"A": Normal(0.5), "B": Normal()}), desks(2, -2, 0))
    assert (found.total, found.contribution.tolist()) == (0, [0, 1, -1])


@pytest.mark.parametrize("asked", [{"measure": "var", "level": 0.95}, COES])
def test_on_scenarios_a_position_is_a_column_of_its_own(asked):
    found = allocate(None, desks(3, -1), scenarios=ROWS, **asked)
    columns = allocate(scenarios=ROWS[["B", "A", "A"]].to_numpy() * [1, 3, -1], **asked)
    assert_allclose(found.contribution, columns.contribution)
    assert_allclose(found.se, columns.se)


def test_statistics_scale_and_an_event_on_a_loss_that_cancels_is_refused():
    found, whole = (allocate(MODEL, held, **COES) for held in (desks(1.5, 0.5), {"A": 2, "B": 1}))
    assert_allclose(found.contribution, whole.contribution[[1, 0, 0]] * [1, 0.75, 0.25], rtol=0.02)
    with pytest.raises(InputError, match=r"positions cancel.* A is always 0"):
        allocate(MODEL, desks(1, -1), event=[{"asset": "A", "level": 0.9}])


def test_a_shortfall_follows_the_order_that_was_given():
    asked = {"measure": "shortfall", "loss": "quadratic", "threshold": 1, "out": "run.zarr"}
    usual = allocate(None, {"A": 3, "B": 1}, scenarios=ROWS, **asked)
    listed = [{"asset": "B", "exposure": 1}, {"asset": "A", "exposure": 3}]
    assert_allclose(
        allocate(None, listed, scenarios=ROWS, **asked).contribution, usual.contribution[::-1]
    )


@pytest.mark.slow
def test_a_file_with_two_desks_from_the_command_to_the_report(prices_file):
    Path("held.csv").write_text(
        "desk,asset,exposure,lot\nCore,SYN002,200,a\nCore,SYN001,150,b\nMacro,SYN002,-100,c\n"
        "core,SYN002,100,d\n"
    )
    arguments = ["--holdings", "held.csv", "--group-by", "desk", "--out", "run.zarr"]
    assert "SYN002 (Macro)" in riskalloc("allocate", prices_file, *arguments).stdout
    found = load("run.zarr")["es975"]
    assert found.positions == ("SYN002 (Core)", "SYN001", "SYN002 (Macro)")
    summed = allocate(prices_file, "held.csv")
    assert summed.positions == summed.assets == ("SYN001", "SYN002")
    assert_allclose(found.contribution, summed.contribution[[1, 0, 1]] * [1.5, 1, -0.5])
    assert list(found.to_frame().columns[:2]) == ["asset", "exposure"]
    stored = xarray.open_datatree("run.zarr", engine="zarr")["allocations/es975"]
    assert tuple(stored["position"].values) == found.positions
    report("run.zarr", "run.html")
    assert "SYN002 (Macro)" in Path("run.html").read_text()


@pytest.mark.parametrize("cells", [("Long", "Long"), ("100", "250"), ("Core", "Core")])
def test_a_position_column_of_sides_sizes_or_labels_names_nothing(cells):
    held = pd.DataFrame({"asset": ["B", "A"], "exposure": [1, 2], "position": cells})
    assert allocate(MODEL, held).positions == ("A", "B")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kind": "cap"}, "position 1: unknown kind 'cap'"),
        ({"strike": 95}, "strike must be text"),
        ({"asset": "Z"}, "'Z' has no margin"),
        ({"exposure": "a lot"}, "exposure must be a finite number"),
        ({"exposure": float("nan")}, "exposure must be a finite number"),
        ({"position": "first"}, "already a position 'first'"),
    ],
)
def test_a_bad_position_is_named(change, words):
    first, *rest = desks(1, 2)
    with pytest.raises(InputError, match=words):
        allocate(MODEL, portfolio={"positions": [first | change, *rest]})


def test_whatif_moves_a_position_between_desks():
    allocate(MODEL, desks(3, -1), group_by="desk", out="run.zarr")
    new = [*desks(2, -1)[:2], {"position": "third", "asset": "A", "exposure": -1, "desk": "t"}]
    (change,) = whatif("run.zarr", new).allocations.values()
    assert change.after.positions == ("other", "first", "second", "third")
    assert_allclose(change.before.contribution, [*per_unit(2) * [1, 3, -1], 0])
    assert_allclose(change.after.contribution, per_unit(1)[[0, 1, 1, 1]] * [1, 2, 0, -1])
    assert_allclose(change.to_frame()["marginal_after"], per_unit(1)[[0, 1, 1, 1]])
    assert list(change.difference.by("desk")["exposure"]) == [-1, 0, 1, -1]


def test_a_backtest_splits_each_forecast():
    job = {"data": {"prices": synthetic_prices(2, 260)}, "backtest": {"window": 250}}
    job["allocate"] = {"es": {"measure": "es", "level": 0.975, "draws": 1024}}
    held = [p | {"asset": {"A": "SYN001", "B": "SYN002"}[p["asset"]]} for p in desks(3, -1)]
    split = backtest(job | {"portfolio": {"positions": held}})["es"]
    whole = backtest(job | {"portfolio": {"exposures": {"SYN001": 2, "SYN002": 1}}})["es"]
    assert_allclose(split.contribution, whole.contribution[:, [1, 0, 0]] * [1, 1.5, -0.5])
    assert_allclose(split.loss, whole.loss)
    assert_allclose(split.to_xarray()["contribution"].sum("position"), whole.to_frame()["forecast"])


def test_results_as_xarray():
    tables = {"es": {"measure": "es", "level": 0.975}, "var": {"measure": "var", "level": 0.975}}
    found = run(
        {"model": MODEL, "portfolio": {"positions": desks(3, -1)}, "allocate": tables}, out="x.zarr"
    )
    dataset = found.to_xarray()
    assert dataset["contribution"].dims == ("allocation", "position")
    assert list(dataset["asset"].values) == ["B", "A", "A"]
    assert_allclose(dataset["contribution"].sum("position"), dataset["total"])
    assert dataset["contribution"].sel(allocation="var", position="second") == pytest.approx(
        -per_unit(2, "var")[2]
    )
    changes = whatif("x.zarr", desks(3, -2)).to_xarray()
    assert changes["exposure_difference"].sel(allocation="es", position="second") == -1


def test_a_new_kind_of_position_needs_only_its_class_and_its_line(monkeypatch):
    @dataclass(frozen=True)
    class Floored(Position):
        kind, size_key = "floored", "exposure"
        exposure: float
        floor: float = 0.0

        def loss(self, asset_loss):
            return self.exposure * np.maximum(asset_loss, self.floor)

    monkeypatch.setitem(POSITIONS, "floored", Floored)
    held = [{"kind": "floored", "asset": "A", "exposure": 2, "floor": 1}, *desks(1, 1)[:2]]
    allocate(None, held, scenarios=ROWS, out="run.zarr")
    expected = allocate(scenarios=np.column_stack([2 * ROWS["A"].clip(1), ROWS["B"], ROWS["A"]]))
    assert_allclose(load("run.zarr")["es975"].contribution, expected.contribution)
    assert_agree(allocate(MODEL, held), allocate(MODEL, held, method="mc"))
