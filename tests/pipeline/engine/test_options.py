"""Options, ladders and functions, against exact answers and plain revaluation."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from revaluation import beside_a_normal, loss_of, losses_of, option, stock, straddles, worth
from scipy import stats
from support import (
    LOOPBACK,
    ROOT,
    assert_agree,
    assert_cover,
    assert_within_errors,
    holdings_over_seeds,
    page_of,
    synthetic_prices,
)

from riskalloc.models import InputError, Model
from riskalloc.pipeline import allocate, backtest, fit, load, run, whatif

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

CASES = {
    case["id"]: case
    for case in json.loads((ROOT / "tests/reference/positions.json").read_text())
    if case["topic"] == "positions"
}
CORR = [[1, 0.4, 0.3], [0.4, 1, 0.5], [0.3, 0.5, 1]]
COPULAS = {
    "gaussian": {"family": "gaussian", "corr": CORR},
    "t": {"family": "t", "df": 5, "corr": CORR},
    "skew_t": {"family": "skew_t", "df": 6, "corr": CORR, "skew": 0.5},
    "clayton": {"family": "clayton", "theta": 2},
    "gumbel": {"family": "gumbel", "theta": 1.6, "survival": True},
}
LAW = stats.t(5, scale=0.015)
SPIKE = {
    "asset": "A",
    "kind": "ladder",
    "moves": [-0.1, 0.02, 0.0202, 0.0204, 0.1],
    "profits": [0, 0, -3000, 0, 0],
}
ON_ONE_ASSET = {
    "straddle": straddles("A"),
    "delta-hedged": [option("A", "call", -300, 102), stock("A", 13_000)],
    "bought straddle": straddles("A", 300),
    "expiring spread": [option("A", "put", -300, 97, 0.003), option("A", "put", 300, 94, 0.003)],
    "spike": [SPIKE],
    "digital": [{"asset": "A", "function": lambda loss: 300.0 * (loss > 0.03)}],
}
BOOK = [*straddles("AB"), option("C", "call", -200, 102), stock("C", 9000), stock("A", -1500)]


def model(copula="t", **tables):
    margins = {a: {"family": "student_t", "df": 5 + k, "scale": 0.015} for k, a in enumerate("ABC")}
    return Model.from_dict({"copula": COPULAS[copula], "margins": margins, **tables})


def pair():
    """A is a t loss, and B a normal one."""
    margins = {"A": {"family": "student_t", "df": 5, "scale": 0.015}, "B": {"family": "normal"}}
    copula = {"family": "gaussian", "corr": [[1, 0.3], [0.3, 1]]}
    return Model.from_dict({"copula": copula, "margins": margins})


def revalued(law, positions, draws=400_000, **keys):
    """The allocation of plain draws, made by the margins' exact quantiles and valued here."""
    return allocate(scenarios=losses_of(positions, law.assets, law.sample(draws, 1)), **keys)


@pytest.mark.parametrize("method", ["auto", pytest.param("mc", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name, method):
    case = CASES[name]
    asked = case["job"]["allocate"]["case"] | {"method": method, "max_draws": 12_000_000}
    found = run(case["job"] | {"allocate": {"case": asked}})["case"]
    assert_within_errors(found, case["contribution"], case["abs_error"])
    assert method == "mc" or not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["var", "es"])
@pytest.mark.parametrize("name", ON_ONE_ASSET)
def test_every_root_and_side_is_found(name, measure):
    book = ON_ONE_ASSET[name]
    found = allocate(pair(), [*book, stock("B", 40)], measure=measure, level=0.995, draws=65536)
    assert_within_errors(found, beside_a_normal(book, LAW, 0.3, 40, measure, 0.995), 0.02)
    assert found.total_se < 0.005 * found.total


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["var", "es"])
@pytest.mark.parametrize("name", ["straddle", "delta-hedged"])
def test_intervals_cover(name, measure):
    book = ON_ONE_ASSET[name]
    asked = {"measure": measure, "level": 0.99, "draws": 2048}
    estimates = holdings_over_seeds(pair(), [*book, stock("B", 40)], range(400), 40, **asked)
    assert_cover(estimates, beside_a_normal(book, LAW, 0.3, 40, measure, 0.99))


@pytest.mark.slow
@pytest.mark.parametrize("copula", COPULAS)
def test_every_copula(copula):
    assert_agree(allocate(model(copula), BOOK, draws=32768), revalued(model(copula), BOOK))


@pytest.mark.slow
@pytest.mark.parametrize(
    "asked",
    [
        {"measure": "rvar", "level": [0.95, 0.99]},
        {"measure": "gini", "loading": 0.3},
        {"measure": "es", "level": 0.95, "statistic": {"measure": "es", "level": 0.8}},
        {"event": [{"min": 250}]},
    ],
    ids=["rvar", "gini", "statistic", "event"],
)
def test_other_questions(asked):
    found = allocate(model(), BOOK, draws=32768, **asked)
    assert found.method == "line"
    assert_agree(found, revalued(model(), BOOK, 200_000, **asked))


def test_an_event_on_one_assets_positions():
    losses = losses_of(BOOK, "ABC", model().sample(400_000, 2))
    net = losses[:, [0, 1, 6]].sum(axis=1)
    inside = losses[net > np.quantile(net, 0.95)]
    found = allocate(model(), BOOK, event={"asset": "A", "level": 0.95}, draws=32768)
    errors = np.hypot(found.se, inside.std(axis=0) / np.sqrt(len(inside)))
    assert np.all(np.abs(found.contribution - inside.mean(axis=0)) < 4 * errors)


def test_the_standard_deviation():
    margins = {asset: {"family": "normal", "scale": 0.02} for asset in "ABC"}
    law = Model.from_dict({"copula": COPULAS["t"], "margins": margins})
    assert_agree(allocate(law, BOOK, measure="std"), revalued(law, BOOK, measure="std"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["line", "mc"])
@pytest.mark.parametrize("copula", ["t", "skew_t"])
def test_a_horizon_compounds_the_moves_and_adds_the_decay(copula, method):
    law = model(copula)
    days = law.sample(4 * 200_000, 3).reshape(4, -1, 3)
    held = [any(p["asset"] == asset and "strike" in p for p in BOOK) for asset in "ABC"]
    moves = np.where(held, 1 - np.prod(1 - days, axis=0), days.sum(axis=0))
    expected = allocate(scenarios=losses_of(BOOK, "ABC", moves, elapsed=4 / 252))
    assert_agree(allocate(law, BOOK, horizon=4, method=method, draws=100_000), expected)


@pytest.mark.slow
def test_compounded_garch_paths():
    garch = {a: {"variance": 3.5e-4, "omega": 1e-5, "alpha": 0.1, "beta": 0.85} for a in "ABC"}
    asked = {"horizon": 5, "compound": True, "max_return": 0.06, "measure": "var", "level": 0.95}
    line = allocate(model(garch=garch), BOOK, draws=50_000, **asked)
    assert_agree(line, allocate(model(garch=garch), BOOK, method="mc", draws=800_000, **asked))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["line", "mc"])
def test_an_atom_at_var(method):
    """Below the strike the put makes up for the stock. Far below, a further short put loses."""
    law = Model.from_dict({"margins": {"A": {"family": "normal", "scale": 0.02}}})
    book = [
        stock("A", 10_000),
        option("A", "put", 100, 98, 0.002),
        option("A", "put", -100, 95, 0.002),
    ]
    grid = stats.norm.ppf((np.arange(2_000_000) + 0.5) / 2_000_000) * 0.02
    losses = losses_of(book, "A", grid[:, None])
    atom, beyond = losses[(grid > 0.02) & (grid < 0.05)].mean(axis=0), losses[grid > 0.05]
    share = len(beyond) / len(grid) / 0.025
    for measure, expected in (
        ("var", atom),
        ("es", share * beyond.mean(axis=0) + (1 - share) * atom),
    ):
        found = allocate(law, book, measure=measure, method=method, draws=200_000)
        assert_within_errors(found, expected, 0.01)
        assert "probability above zero" in found.warnings[-1]


@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_call_less_a_put_is_a_forward(measure):
    """The forward's strike is paid a period sooner, which is a certain loss."""
    keys = {"measure": measure, "level": 0.99, "portfolio": {"rate": 0.05, "period": 0.02}}
    legs = [option("A", "call", 100, 95, 0.5), option("A", "put", -100, 95, 0.5), stock("B", 4000)]
    options = allocate(model(), legs, **keys)
    forward = allocate(model(), [stock("A", 10_000, kind="forward"), stock("B", 4000)], **keys)
    carry = 100 * 95 * (np.exp(-0.05 * 0.48) - np.exp(-0.05 * 0.5))
    found = options.by({"A": "A", "B": "B"})
    assert options.exposure[:2].sum() == pytest.approx(10_000)
    misses = found["contribution"] - forward.contribution - [carry, 0]
    assert np.all(np.abs(misses) < 4 * np.hypot(found["se"], forward.se))


def test_splitting_a_position_changes_nothing_else():
    whole = allocate(model(), BOOK, draws=8192)
    parts = [BOOK[0] | {"quantity": x, "position": f"part {x}"} for x in (-150, 50)]
    split = allocate(model(), [*parts, *BOOK[1:]], draws=8192)
    assert_allclose(split.contribution[2:], whole.contribution[1:], rtol=1e-12)
    assert_allclose(split.contribution[:2], whole.contribution[0] * np.array([1.5, -0.5]))


def test_options_that_cancel_keep_their_own_contributions():
    held = [option("A", "put", x, 99, position=f"desk {x}") for x in (100, -100)]
    found = allocate(pair(), [*held, stock("B", 40)], draws=32768)
    assert_within_errors(found, beside_a_normal(held, LAW, 0.3, 40, "es", 0.975))
    alone = allocate(pair(), held, draws=32768)
    assert abs(alone.total) < 1e-9


@pytest.mark.parametrize("measure", ["var", "es"])
def test_stand_alone_risks(measure):
    book = [
        *straddles("A"),
        option("A", "call", 50, 101),
        SPIKE | {"profits": [-900, 0, 5, 0, -500]},
    ]
    book += [option("A", "put", -50, 96, 0.002), SPIKE | {"profits": [-900, 0, 5, 9, 500]}]
    found = allocate(model(), book, measure=measure, level=0.99, draws=4096)
    chances = (np.arange(1_000_000) + 0.5) / 1_000_000
    worst = np.sort(losses_of(book, "A", LAW.ppf(chances)[:, None]), axis=0)[-10_000:]
    assert_allclose(
        found.standalone, worst[0] if measure == "var" else worst.mean(axis=0), rtol=1e-3
    )


def test_a_bought_option_has_an_es_where_its_asset_has_none():
    law = Model.from_dict({"margins": {"A": {"family": "student_t", "df": 0.9, "scale": 0.01}}})
    found = allocate(law, [option("A", "put", 100, 100)], draws=16384)
    assert 0 < found.total <= 100 * worth("put", 100, 100, 0.1, 0.3)
    with pytest.raises(InputError, match="ES is infinite, because the loss of A call"):
        allocate(law, [option("A", "call", -100, 100)])


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_conversion_has_no_risk(measure, horizon):
    law = Model.from_dict({"margins": {"A": {"family": "normal", "scale": 0.03}}})
    book = [
        stock("A", 1e5),
        option("A", "put", 1000, 100, 0.003 * horizon),
        option("A", "call", -1000, 100, 0.003 * horizon),
    ]
    found = allocate(law, book, measure=measure, horizon=horizon, draws=20_000)
    # Given the price before the last day, the put's mean payout is Bachelier's.
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    before, chances = np.full(1, 100.0), np.ones(1)
    for _ in range(horizon - 1):
        before = np.outer(before, 1 + 0.03 * nodes).ravel()
        chances = np.outer(chances, weights / weights.sum()).ravel()
    scores = (100 - before) / (0.03 * before)
    payout = chances @ (0.03 * before * (scores * stats.norm.cdf(scores) + stats.norm.pdf(scores)))
    decay = 1000 * (worth("put", 100, 100, 0.003 * horizon, 0.3) - payout)
    assert_within_errors(found, [0, decay, -decay], 1e-3)


def test_a_constant_asset_only_decays():
    law = Model.from_dict(
        {
            "copula": {"family": "independence"},
            "margins": {"A": {"family": "constant"}, "B": {"family": "normal"}},
        }
    )
    put = option("A", "put", 100, 100)
    found = allocate(law, [put, stock("B", 1)], draws=4096)
    assert_within_errors(
        found, [loss_of(put, np.zeros(1))[0], stats.norm.pdf(stats.norm.isf(0.025)) / 0.025], 1e-9
    )
    assert allocate(law, [put]).total == pytest.approx(found.contribution[0])


def test_scenarios_of_assets_are_revalued():
    rows = pd.DataFrame(model().sample(2000, 4), columns=list("ABC"))
    found = allocate(None, [*BOOK, SPIKE], scenarios=rows)
    losses = losses_of([*BOOK, SPIKE], "ABC", rows.to_numpy())
    assert_allclose(
        found.contribution, losses[np.argsort(-losses.sum(axis=1))[:50]].mean(axis=0), atol=1e-6
    )


@pytest.mark.parametrize("method", ["exact", "hmc", "smc", "ibp", "gibbs"])
def test_other_methods_are_refused_with_those_that_apply(method):
    with pytest.raises(
        InputError, match=r"linear positions only.*Use 'line' or 'importance' or 'mc'"
    ):
        allocate(model(), BOOK, measure="var", method=method)


def test_a_method_is_refused_before_the_fit():
    prices = synthetic_prices(3)
    with pytest.raises(InputError, match="Use 'line' or 'importance' or 'mc'"):
        allocate(prices, straddles(prices.columns), method="gibbs", out="run.zarr")
    assert not Path("run.zarr").exists()


def cubic(loss):
    return 4e6 * loss**3


@pytest.mark.slow
def test_the_archive_names_a_function_and_holds_no_code():
    held = [
        {"position": "note", "asset": "A", "function": cubic},
        stock("B", 40),
        {"kind": "cash", "exposure": 5},
    ]
    found = allocate(pair(), held, measure="var", draws=16384, out="run.zarr")
    assert_within_errors(found, [*beside_a_normal(held[:1], LAW, 0.3, 40, "var", 0.975), 0])
    tree = xarray.open_datatree("run.zarr", engine="zarr")
    recorded = tree["allocations/var975"].attrs["positions"][0]
    assert (recorded["function"], len(recorded["digest"])) == ("cubic", 64)
    loaded = load("run.zarr")["var975"]
    assert_array_equal(loaded.contribution, found.contribution)
    assert_array_equal(loaded.standalone, found.standalone)
    assert "note" in page_of("run.zarr")
    held[0]["function"] = lambda loss: 2 * cubic(loss)
    assert (
        allocate(pair(), held, measure="var", draws=16384, out="run.zarr").total > 1.3 * found.total
    )


@pytest.mark.slow
def test_processes_give_the_same_bits():
    held = [*BOOK, {"asset": "B", "function": lambda loss: 500 * np.abs(loss)}]
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        there = allocate(model(), held, draws=8192, cluster=client, out="run.zarr")
    assert_array_equal(there.contribution, allocate(model(), held, draws=8192).contribution)


@pytest.mark.slow
def test_what_if_a_put_is_bought():
    allocate(pair(), [stock("A", 10_000), stock("B", 40)], draws=32768, out="run.zarr")
    hedged = [stock("A", 10_000), option("A", "put", 100, 99)]
    found = whatif("run.zarr", [*hedged, stock("B", 40)])
    change = found["es975"]
    before, after = (beside_a_normal(x, LAW, 0.3, 40, "es", 0.975) for x in (hedged[:1], hedged))
    assert_within_errors(change.difference, after[[0, 2, 1]] - np.r_[before, 0])
    assert change.marginal.loc["A", "after"] == pytest.approx(change.after.contribution[0] / 10_000)
    assert "implied volatility held fixed" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["static", "dynamic"])
def test_fitted_models_and_their_stated_form(kind):
    prices = synthetic_prices(3)
    held = [
        {k: x for k, x in p.items() if k != "price"} | {"strike": prices[p["asset"]].iloc[-1]}
        for p in straddles(prices.columns)
    ]
    job = {"data": {"prices": prices}, "fit": {"model": kind}, "portfolio": {"positions": held}}
    asked = {"measure": "es", "level": 0.95}
    moving, stated = (
        run(own | {"allocate": {"es": asked}})["es"]
        for own in (job, {key: fit(job).to_dict()[key] for key in ("model", "portfolio")})
    )
    assert_agree(moving, stated)
    job["portfolio"]["implied_volatility"] = "fixed"
    found = run(
        job | {"allocate": {"es": asked | {"draws": 16384}, "fhs": asked | {"method": "fhs"}}}
    )
    stated = json.loads(json.dumps(fit(job).to_dict()))
    law = Model.from_dict(stated["model"])
    assert_agree(found["es"], revalued(law, stated["portfolio"]["positions"], 200_000, **asked))
    assert_agree(found["es"], found["fhs"])
    assert moving.total > found["es"].total + 10 * found["es"].total_se
    assert "implied volatility held fixed" in " ".join(found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["static", "dynamic"])
def test_a_backtest_revalues_the_book_each_day(kind):
    prices = synthetic_prices(3, 330)
    held = [
        *straddles(prices.columns[:2]),
        stock(prices.columns[2], 2000),
        {"kind": "cash", "exposure": 1},
    ]
    asked = {"measure": "es", "level": 0.95, "tolerance": 0.02}
    job = {"data": {"prices": prices}, "fit": {"model": kind}, "portfolio": {"positions": held}}
    job["allocate"] = {"es": asked, "fhs": asked | {"method": "fhs"}}
    job["portfolio"] |= (fixed := {"implied_volatility": "fixed"})
    found = backtest(job | {"backtest": {"window": 320}})
    losses = losses_of(held[:-1], prices.columns, -prices.pct_change().to_numpy()[321:])
    assert_allclose(found["es"].loss, losses.sum(axis=1), atol=1e-9)
    first = run(job | {"data": {"prices": prices.iloc[:321]}})
    assert_allclose(found["fhs"].contribution[0], first["fhs"].contribution[:-1], rtol=1e-6)
    errors = np.hypot(found["es"].se[0], first["es"].total_se)
    assert abs(found["es"].contribution[0].sum() - first["es"].total) < 4 * errors
    allocate(prices.iloc[:321], held, fit={"model": kind}, draws=1024, out="fit.zarr")
    last = allocate(
        prices.iloc[:-1], held, fit={"parameters": "fit.zarr"}, level=0.95, portfolio=fixed
    )
    assert abs(found["es"].contribution[-1].sum() - last.total) < 4 * np.hypot(
        found["es"].se[-1], last.total_se
    )


def test_a_backtest_at_an_atom():
    prices = synthetic_prices(1, 330)
    held = [option(prices.columns[0], "call", 100, 100, 0.002)]
    job = {
        "data": {"prices": prices},
        "portfolio": {"positions": held},
        "backtest": {"window": 320},
    }
    found = backtest(job | {"allocate": {"es": {"measure": "es", "level": 0.95}}})["es"]
    assert_allclose(found.contribution, 100 * worth("call", 100, 100, 0.002, 0.3), rtol=1e-6)
    assert found.exceedances == 0
