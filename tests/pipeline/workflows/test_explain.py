"""Why a risk changed, against Shapley's rule applied to closed forms."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from normal_laws import CORR, SCALES, assert_near, held, normal_model, tail_means
from support import riskalloc, snapshot, synthetic_prices

from riskalloc.models import ClaytonCopula, Exponential, InputError, Model, SkewTCopula
from riskalloc.models.blending import add_assets
from riskalloc.pipeline import allocate, explain, load, run

CAUSES = ("positions", "margins", "dependence")
OLD = np.array([2, 1, 0.5, 0]), SCALES, CORR
NEW = np.array([2.2, 1, 0, 1]), SCALES * [1.1, 0.9, 1, 1.2], 0.8 * CORR + 0.2


def allocated(exposures, scales, corr, simulated=True, **keys):
    model = normal_model(corr, scales, simulated=simulated)
    return allocate(model, held(exposures), draws=8192, **keys)


def shapley(old, new):
    def value(moved):
        exposures, scales, corr = (new[k] if k in moved else old[k] for k in range(3))
        return exposures * tail_means(exposures, corr, scales)

    causes = np.zeros((3, 4))
    for order in permutations(range(3)):
        for step, cause in enumerate(order):
            causes[cause] += (value(order[: step + 1]) - value(order[:step])) / 6
    return causes


@pytest.mark.parametrize("simulated", [False, True])
def test_the_causes_match_the_closed_form_and_add_up(simulated):
    found = explain(allocated(*OLD, simulated), allocated(*NEW, simulated))["es975"]
    assert found.positions == tuple("ABCD")
    assert (found.after.method, found.parts) == ("line" if simulated else "exact", {})
    for name, truth in zip(CAUSES, shapley(OLD, NEW), strict=True):
        cause = found.causes[name]
        assert_near(cause.contribution, cause.se, truth)
        assert_near(cause.total, cause.total_se, truth.sum())
    frame = found.to_frame()
    assert frame[["before", *CAUSES]].sum(axis=1).tolist() == pytest.approx(frame["after"], 1e-12)


def test_a_small_change_has_a_small_error():
    new = OLD[0] * [1.001, 1, 1, 1], SCALES * 1.001, 0.999 * CORR + 0.001
    old, truths = allocated(*OLD), shapley(OLD, new).sum(axis=1)
    found = explain(old, allocated(*new))["es975"]
    assert old.total_se > 0.02 * truths.max()  # which separate runs could not beat
    for name, truth in zip(CAUSES, truths, strict=True):
        assert_near(found.causes[name].total, found.causes[name].total_se, truth)
        assert found.causes[name].total_se < 0.02 * truths.max()


@pytest.mark.parametrize("moved", [None, 0, 1, 2])
def test_a_cause_that_did_not_change_is_exactly_zero(moved):
    new = [NEW[k] if k == moved else OLD[k] for k in range(3)]
    found = explain(allocated(*OLD), allocated(*new))["es975"]
    for number, name in enumerate(CAUSES):
        cause = found.causes[name]
        assert cause.contribution.any() == cause.se.any() == (number == moved)


def test_an_asset_that_one_model_lacks_counts_as_a_position():
    whole = normal_model()
    old = allocate(whole.select(list("ABC")), held(OLD[0]))
    found = explain(old, allocate(whole.select(list("DBA")), held(NEW[0])))
    own = found["es975"]
    assert [text[:2] for text in found.warnings] == ["D:", "C:"]
    truth = pd.Series(shapley(OLD, (NEW[0], SCALES, CORR))[0], list("ABCD"))
    assert own.to_frame()["positions"].to_dict() == pytest.approx(truth.to_dict())
    assert own.to_frame()[["margins", "dependence"]].abs().max(axis=None) < 1e-8


def test_a_widened_model_keeps_its_own_and_the_others_regression():
    margins, skew = normal_model().margins, np.array([0.3, 0.4, 0, 0.2])
    other = Model(margins, SkewTCopula(CORR, 5, skew))
    model = Model(margins, SkewTCopula(NEW[2], 7, skew / 2)).select(list("ABC"))
    found = add_assets(model, other, list("ABCD")).copula
    assert (found.df, found.corr[:3, :3]) == (7, pytest.approx(model.copula.corr))
    slopes = [
        np.linalg.solve(joint[np.ix_([0, 1, 2, 4], [0, 1, 2, 4])], joint[3, [0, 1, 2, 4]])
        for joint in (copula.latent_correlation(4) for copula in (found, other.copula))
    ]
    assert slopes[0] / slopes[0][0] == pytest.approx(slopes[1] / slopes[1][0])


def test_trades_are_told_from_price_moves():
    """Risk is homogeneous, and two causes that each scale it share their product equally."""

    def book(quantity, price):
        rows = {"quantity": quantity * np.array([2, 1]), "price": price, "desk": ["x", "y"]}
        return allocate(normal_model(), pd.DataFrame(rows, list("AB")), group_by="desk")

    old = book(10, 5)
    found = explain(old, book(12, 5.5))["es975"]
    assert found.parts["trades"].contribution == pytest.approx(0.2 * 1.05 * old.contribution)
    assert found.parts["prices"].contribution == pytest.approx(0.1 * 1.1 * old.contribution)
    assert found.by("desk")["positions"].tolist() == pytest.approx(0.32 * old.contribution)
    assert not explain(old, book(10, 5.5))["es975"].parts["trades"].contribution.any()


def test_an_option_that_only_aged_was_not_traded():
    def book(price, expiry, *more):
        put = {"position": "put", "asset": "A", "kind": "put", "quantity": 5, "strike": 95}
        terms = {"price": price, "expiry": expiry, "volatility": 0.3}
        model = normal_model(scales=SCALES / 100, simulated=True)
        return allocate(model, [put | terms, *(put | terms | own for own in more)], draws=8192)

    old, new = book(100, 0.5), book(98, 0.49, {"position": "new", "asset": "B"})
    assert not explain(old, book(98, 0.49))["es975"].parts["trades"].contribution.any()
    found = explain(old, new)["es975"]
    for side, own in ((found.before, old), (found.after, new)):
        assert_near(side.total, np.hypot(side.total_se, own.total_se), own.total)


@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "std"},
        {"measure": "var", "level": 0.99, "method": "mc"},
        {"measure": "es", "statistic": {"measure": "var", "level": 0.9}},
    ],
    ids=str,
)
def test_other_questions_and_copulas(keys):
    """Doubling every margin doubles the risk."""
    old, new = (
        allocate(
            Model(dict.fromkeys("AB", Exponential(rate)), ClaytonCopula(2)), draws=16_384, **keys
        )
        for rate in (2, 1)
    )
    cause = explain(old, new)[old.name].causes["margins"]
    assert_near(cause.contribution, np.hypot(cause.se, old.se), old.contribution)


def test_scenarios_have_margins_and_ranks():
    rows = pd.DataFrame(normal_model().sample(4000, 0), columns=list("ABCD"))
    old, new = (allocate(scenarios=x) for x in (rows, rows.assign(A=2 * rows["A"])))
    causes = explain(old, new)["es975"].causes
    assert causes["margins"].contribution == pytest.approx(new.contribution - old.contribution)
    assert (causes["positions"].total, causes["dependence"].total) == (0, 0)


@pytest.mark.slow
def test_a_daily_update_over_a_horizon_with_a_new_asset():
    prices, asked = synthetic_prices(), {"fit": {"model": "dynamic"}, "horizon": 3, "draws": 8192}
    old = allocate(prices.iloc[:-1, :4], dict.fromkeys(prices.columns[:4], 1), **asked)
    new = allocate(prices, dict.fromkeys(prices.columns[1:], 1), **asked)
    found = explain(old, new)["es975"]
    assert_near(found.before.total, np.hypot(found.before.total_se, old.total_se), old.total)


@pytest.mark.slow
def test_the_daily_commands(prices_file):
    job = '[data]\nprices = "prices.csv"\n[fit]\nmodel = "static"\n'
    job += '[allocate.es]\nmeasure = "es"\nlevel = 0.975\nrefits = 2'
    prices_file.with_name("job.toml").write_text(job)
    day = synthetic_prices().index[-2].date()
    old = run("job.toml", as_of=day, out="old.zarr")
    done = riskalloc("run", "job.toml", "--parameters", "old.zarr", "--out", "new.zarr")
    assert "an update keeps its parameters" in done.stderr
    stored = snapshot("old.zarr")
    printed = json.loads(riskalloc("explain", "old.zarr", "new.zarr", "--json").stdout)
    assert printed == explain(old, load("new.zarr")).to_dict()
    assert snapshot("old.zarr") == stored
    own = printed["explanations"]["es"]
    assert own["after"]["total"] == load("new.zarr")["es"].total
    assert own["causes"]["margins"]["total"] == pytest.approx(
        own["after"]["total"] - own["before"]["total"]
    )
    assert (own["causes"]["dependence"]["total"], own["before"]["as_of"]) == (0, str(day))


def test_runs_with_nothing_in_common():
    one = allocate(normal_model())
    for other, words in (
        (allocate(normal_model(), level=0.99), "no allocation in common"),
        (allocate(Model({"Z": Exponential()})), "no asset in common"),
        (allocate(normal_model(), pd.Series({"A": 1.0}, name="weight")), "different units"),
        (one.to_frame(), "not DataFrame"),
    ):
        with pytest.raises(InputError, match=words):
            explain(one, other)
