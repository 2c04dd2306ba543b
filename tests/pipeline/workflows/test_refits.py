"""Estimation error, against known models, closed forms and separate runs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from known_market import KnownMarket
from support import riskalloc, snapshot, synthetic_prices

from riskalloc.models import GaussianCopula, InputError, Model, Normal
from riskalloc.pipeline import allocate, load, run, whatif
from riskalloc.pipeline.fitting.refitter import Refitter
from riskalloc.pipeline.workflows import refits

MARKET = KnownMarket(4, 500, 0)
BOOK = pd.DataFrame(
    {"exposure": [4e6, 2e6, 1e6, -1e6], "desk": ["a", "a", "b", "b"]}, MARKET.returns.columns
)
NORMAL = {"margin": "normal", "copula": "gaussian"}


def allocated(**keys):
    usual = {"returns": MARKET.returns, "holdings": BOOK, "group_by": "desk", "draws": 8192}
    return allocate(**usual | {"refits": 20} | keys)


def normal_losses(rows, seed=0):
    values = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 1], [1, 4]], rows)
    return pd.DataFrame(values, columns=["A", "B"])


def assert_cover(held):
    """Of 84 to 95%, within 3 standard errors. Only the histories are independent."""
    rates = np.mean(held, axis=1)
    error = rates.std(ddof=1) / np.sqrt(len(rates))
    assert 0.84 - 3 * error <= rates.mean() <= 0.95 + 3 * error, (rates.mean(), error)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["static", "dynamic"])
def test_the_intervals_hold_the_true_contributions(model):
    held, scores = [], []
    for seed in range(24):
        market = KnownMarket(6, 500, seed, moving=model == "dynamic")
        book = market.book(("long", "hedged")[seed % 2])
        keys = {"fit": {"model": model}, "refits": 20, "draws": 8192, "workers": 1}
        found = allocate(returns=market.returns, holdings=book, **keys)
        held.append(market.covered(found, book))
        scores.append((found.contribution - market.contributions(book)) / found.estimation_se)
    assert_cover(held)
    sizes = np.abs(scores).mean(axis=1)  # errors that are too large would cover as well
    assert abs(sizes.mean() - np.sqrt(2 / np.pi)) < 4 * sizes.std(ddof=1) / np.sqrt(len(sizes))


@pytest.mark.slow
def test_the_errors_of_std_for_normal_losses_have_their_closed_form():
    """The sample covariance's, and what Kendall's tau loses against Pearson's correlation."""
    rows, count, rho, scales = 4000, 300, 0.5, np.array([1.0, 2.0])
    found = allocate(losses=normal_losses(rows), measure="std", fit=NORMAL, refits=count)
    total = np.sqrt(scales @ scales + 2 * rho * scales.prod())
    parts = (scales**2 + rho * scales.prod()) / total
    by_rho = scales.prod() / total * (1 - parts / total)
    lost = (1 - rho**2) * (np.pi**2 / 9 - 4 * np.arcsin(rho / 2) ** 2 - (1 - rho**2))
    variances = (
        np.r_[scales**2 - parts**2 / 2, total**2 / 2] + np.r_[by_rho, by_rho.sum()] ** 2 * lost
    )
    ratios = np.r_[found.estimation_se, found.total_estimation_se] / np.sqrt(variances / rows)
    assert (np.abs(ratios - 1) < 4 * np.sqrt(1 / (2 * count) + 4 / rows)).all(), ratios


@pytest.mark.slow
def test_the_refits_draws_do_not_inflate_the_error(monkeypatch):
    keys = {"measure": "var", "level": 0.99, "holdings": MARKET.book("hedged"), "group_by": ()}
    errors = []
    for draws in (512, 65_536):
        monkeypatch.setattr(refits, "_enough_draws", lambda *_, draws=draws: draws)
        errors.append(allocated(**keys).estimation_se)
    # Four standard errors of a spread of 20, although the two share their resamples.
    assert (np.abs(np.log(errors[0] / errors[1])) < 4 / np.sqrt(2 * 20)).all()
    assert abs(np.log(errors[0] / errors[1]).mean()) < 1 / np.sqrt(2 * 20)


def test_refits_change_no_other_figure():
    plain, found = allocated(refits=0).to_dict(), allocated().to_dict()
    assert "estimation_se" not in json.dumps(plain)
    groups = found.pop("groups")["desk"]
    assert plain.pop("groups")["desk"].items() <= groups.items()
    assert plain.items() <= found.items()


def test_groups_shares_and_ranks():
    found = allocated(holdings=BOOK.assign(all="one"), group_by=["desk", "all"])
    whole, frame = found.by("all").iloc[0], found.to_frame()
    assert whole["estimation_se"] == pytest.approx(found.total_estimation_se)
    assert whole[["interval_low", "interval_high"]].tolist() == pytest.approx(found.total_interval)
    assert whole[["share_low", "share_high"]].tolist() == pytest.approx([1, 1])
    assert frame["rank"].tolist() == frame["contribution"].rank(ascending=False).tolist()
    assert frame.iloc[-1][["rank_low", "rank_high", "rank_probability"]].tolist() == [4, 4, 1]
    for middle, ends in (("contribution", "interval"), ("share", "share"), ("rank", "rank")):
        assert frame[middle].between(frame[f"{ends}_low"], frame[f"{ends}_high"]).all()
    content = found.to_dict()
    assert content["interval"] == found.interval.tolist()
    assert content["total_interval"] == list(found.total_interval)
    assert content["groups"]["desk"]["estimation_se"] == found.by("desk")["estimation_se"].tolist()


def test_twins_have_no_sure_rank():
    losses = normal_losses(500) / [1, 2]
    losses = pd.concat([losses, losses.rename(columns={"A": "B", "B": "A"})], ignore_index=True)
    frame = allocate(losses=losses, fit=NORMAL, refits=100).to_frame()
    assert frame[["rank_low", "rank_high"]].to_numpy().tolist() == [[1, 2], [1, 2]]
    assert (abs(frame["rank_probability"] - 0.5) < 4 * 0.5 / np.sqrt(100)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "var", "level": 0.999},
        {"measure": "rvar", "level": [0.95, 0.99]},
        {"measure": "std"},
        {"measure": "es", "horizon": 5, "fit": {"model": "dynamic"}},
        {"measure": "es", "method": "mc", "fit": {"factors": 1, "volatility": "gjr"}},
        {"event": [{"asset": "A000", "level": 0.95}]},
        {"measure": "es", "statistic": {"measure": "var", "level": 0.9}, "group_by": ()},
    ],
    ids=str,
)
def test_every_question_has_errors_of_a_likely_size(keys):
    found = allocated(**keys | {"refits": 8})
    assert (found.refits, found.failed_refits) == (8, 0)
    relative = np.linalg.norm(found.estimation_se) / np.linalg.norm(found.contribution)
    assert 0.5 < relative * np.sqrt(len(MARKET.returns)) < 10
    whole = "total" if found.total is not None else "portfolio_statistic"
    low, high = found.to_dict()[f"{whole}_interval"]
    assert low < found.to_dict()[whole] < high


@pytest.mark.parametrize("model", ["static", "dynamic"])
def test_a_ragged_history_with_a_twin_and_a_constant(model):
    prices = (
        synthetic_prices(4).set_axis(list("ABCD"), axis=1).assign(cash=1.0, twin=lambda x: x["A"])
    )
    prices.iloc[:330, 1] = prices.iloc[50:53, 2] = np.nan
    found = allocate(prices, fit={"model": model}, refits=6, draws=8192)
    errors = found.to_frame()["estimation_se"]
    assert (found.failed_refits, errors["cash"]) == (0, 0)
    assert errors["twin"] == pytest.approx(errors["A"], rel=0.01)
    assert (errors.drop("cash") > 0).all()
    unseen = any(text.startswith("B: the fit rests on a fallback") for text in found.warnings)
    assert unseen == (model == "static")  # the dynamic model's refits draw B's terms and tail


def test_refits_are_archived_extended_and_repaired(monkeypatch):
    made, refit = [], Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *x: made.append(x[2]) or refit(*x))
    expected = allocated(refits=7).to_dict()
    made.clear()
    allocated(refits=4, out="run.zarr")
    assert allocated(refits=7, out="run.zarr").to_dict() == expected
    assert sorted(made) == list(range(7))
    assert load("run.zarr")["es975"].to_dict() == expected
    stored = xarray.open_datatree("run.zarr", engine="zarr")["allocations/es975"]
    assert stored["interval"].values.tolist() == expected["interval"]
    assert not Path("run.zarr/earlier").exists()

    next(Path("run.zarr/stages").glob("refits-*/sums/single/c.5.*")).write_bytes(b"damaged")
    made.clear()
    assert allocated(refits=7, out="run.zarr").to_dict() == expected
    assert not made  # its model is stored too
    for damaged in ("stages/refits-*/sums/single/c.5.*", "refits/5/corr_triangle/c.*"):
        next(Path("run.zarr").glob(damaged)).write_bytes(b"damaged")
    assert allocated(refits=7, out="run.zarr").to_dict() == expected
    assert made == [5]


def test_a_jobs_allocations_share_each_refit(monkeypatch):
    made, refit = [], Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *x: made.append(x[2]) or refit(*x))
    asked = {"level": 0.99, "draws": 8192}
    tables = {name: asked | {"measure": name, "refits": k} for name, k in (("es", 5), ("var", 3))}
    found = run({"data": {"returns": MARKET.returns}, "allocate": tables})
    assert (found["es"].refits, found["var"].refits, sorted(made)) == (5, 3, list(range(5)))


@pytest.mark.parametrize(("failing", "usable"), [({1, 4}, True), (set(range(5)), False)])
def test_failed_refits_are_counted_and_reported(failing, usable, monkeypatch):
    def refit(self, seed, number, whole=Refitter.refit):
        if number in failing:
            raise np.linalg.LinAlgError("no convergence")
        return whole(self, seed, number)

    monkeypatch.setattr(Refitter, "refit", refit)
    allocated(refits=8, out="run.zarr")
    found = load("run.zarr")["es975"]
    assert (found.refits, found.to_dict()["failed_refits"]) == (8, len(failing))
    assert (
        f"{len(failing)} of 8 refits failed, most often with: no convergence" in found.warnings[0]
    )
    assert (found.estimation_se is not None) == usable


@pytest.mark.slow
def test_any_workers_give_the_same_bits():
    keys = {"refits": 6, "fit": {"model": "dynamic"}}
    expected = allocated(**keys, workers=1).to_dict()
    assert allocated(**keys, workers=3).to_dict() == expected
    assert allocated(**keys, cluster="local", workers=2).to_dict() == expected


@pytest.mark.slow
def test_a_small_trade_has_a_small_estimation_error():
    """Scaling the book scales every refit's figures."""
    before = allocated(out="run.zarr")
    stored = snapshot("run.zarr")
    change = whatif("run.zarr", BOOK.assign(exposure=BOOK["exposure"] * 1.01))["es975"]
    assert snapshot("run.zarr") == stored
    assert change.before.estimation_se == pytest.approx(before.estimation_se, rel=0.1)
    assert change.difference.estimation_se == pytest.approx(change.before.estimation_se / 100, 0.01)
    per_unit = change.before.estimation_se / BOOK["exposure"].abs()
    assert change.marginal["before_estimation_se"].tolist() == pytest.approx(per_unit.tolist())


def test_a_stated_model_and_scenarios_say_why_they_have_none():
    model = Model({"A": Normal(), "B": Normal()}, GaussianCopula(np.eye(2)))
    for source, words in (
        ({"prices": model}, "a stated model"),
        ({"scenarios": normal_losses(2000)}, "sampling error"),
        ({"returns": MARKET.returns, "method": "fhs"}, "sampling error"),
    ):
        found = allocate(**source, refits=20)
        assert (found.refits, found.interval, found.total_interval) == (0, None, None)
        assert words in found.warnings[-1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"refits": 1}, "one refit has no spread"),
        ({"refits": -5}, "refits"),
        ({"refits": 2.5}, "refits"),
    ],
)
def test_bad_requests(keys, words):
    with pytest.raises(InputError, match=words):
        allocated(**keys)


@pytest.mark.slow
def test_an_optimised_book_is_detected_and_others_are_not():
    market = KnownMarket(60, 300, 0)

    def is_warned(book):
        found = allocate(returns=market.returns, holdings=book, refits=4, draws=8192)
        return any("looks optimised" in text for text in found.warnings)

    assert is_warned(market.least_variance())
    assert not is_warned(market.book("long"))
    assert not is_warned(market.book("hedged"))


@pytest.mark.slow
def test_the_command_leads_with_estimation_error_and_rounds_to_it():
    MARKET.returns.to_csv("returns.csv")
    BOOK.to_csv("book.csv")
    command = ("allocate", "returns.csv", "--kind", "returns", "--holdings", "book.csv")
    assert "was not measured" in riskalloc(*command, "--out", "run.zarr", "--refits", 0).stdout
    text = riskalloc(*command, "--out", "run.zarr", "--refits", 20, "--export", "all.csv").stdout
    found = load("run.zarr")["es975"]
    digits = 1 - int(np.log10(found.total_estimation_se))
    figures = (found.total, found.total_estimation_se, *found.total_interval)
    assert digits < 0
    assert (
        "= {:,.0f} ± {:,.0f} (90% interval {:,.0f} to {:,.0f})".format(*np.round(figures, digits))
        in text
    )
    assert "give --refits" not in text
    exported = pd.read_csv("all.csv")
    assert exported["estimation_se"].tolist() == pytest.approx(found.estimation_se, 1e-14)
    assert "its 90% interval" in riskalloc("whatif", "run.zarr", "--holdings", "book.csv").stdout
