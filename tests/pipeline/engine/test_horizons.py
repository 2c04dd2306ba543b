from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import (
    assert_agree,
    assert_cover,
    assert_within_errors,
    estimates_over_seeds,
    riskalloc,
    synthetic_prices,
)

from riskalloc.models import (
    ClaytonCopula,
    Constant,
    GaussianCopula,
    InputError,
    Model,
    Normal,
    SkewT,
    StudentT,
    TCopula,
)
from riskalloc.models.dynamics import Horizon
from riskalloc.models.measures.risk import RiskMeasure
from riskalloc.models.portfolio import Portfolio
from riskalloc.models.positions import Linear
from riskalloc.pipeline import allocate, explain, fit, load, report, run, whatif
from riskalloc.tasks.methods.empirical import over_paths
from riskalloc.tasks.methods.empirical.over_paths import answer_over
from riskalloc.tasks.question import Question
from riskalloc.tasks.simulate.historical_paths import HistoricalPaths

CORR = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
HELD = {"A": 1, "B": 2, "C": -0.7}
NORMAL = Model({name: Normal(0, 0.01 * k) for k, name in enumerate("ABC", 1)}, GaussianCopula(CORR))
TERMS = {"variance": 4e-4, "omega": 1e-5, "alpha": 0.05, "beta": 0.8, "gamma": 0.15}
GARCH = Model(
    {"A": StudentT(5, -0.001, 0.02 * 0.6**0.5), "B": SkewT(6, 1.1, 0, 0.016), "C": Normal(0, 0.02)},
    TCopula(CORR, 6),
    dict.fromkeys("ABC", TERMS),
)
FUND = {"measure": "shortfall", "loss": {"family": "quadratic", "alpha": 1}, "threshold": 0.001}


def by_hand(periods, count, bound=None):
    """The positions' losses on paths, in terms of returns, from the exact quantile functions."""
    rng, means = np.random.default_rng(0), -np.array([m.mean for m in GARCH.margins.values()])
    variance, returns = np.full((count, 3), TERMS["variance"]), []
    for _ in range(periods):
        innovations = (-GARCH.sample(count, rng) - means) / np.sqrt(TERMS["variance"])
        returns.append(
            np.clip(means + np.sqrt(variance) * innovations, -(bound or 99), bound or 99)
        )
        shocks = returns[-1] - means
        news = (TERMS["alpha"] + TERMS["gamma"] * (shocks < 0)) * shocks**2
        variance = TERMS["omega"] + news + TERMS["beta"] * variance
    gains = np.sum(returns, axis=0) if bound is None else np.prod(np.add(1, returns), axis=0) - 1
    return -gains * list(HELD.values())


@pytest.mark.parametrize("measure", ["var", "es"])
def test_independent_normal_periods_scale_with_the_square_root_of_time(measure):
    day = allocate(NORMAL, HELD, measure=measure, level=0.999)
    found = allocate(NORMAL, HELD, measure=measure, level=0.999, horizon=10)
    assert (day.method, found.method, found.standalone) == ("exact", "line", None)
    assert_within_errors(found, np.sqrt(10) * day.contribution)
    assert found.warnings == (
        "The model has no GARCH terms, so the periods are independent and alike.",
    )


def test_paths_have_the_variance_that_garch_forecasts():
    model = Model({"A": Normal(0.001, 0.02)}, garch={"A": TERMS})
    persistence = TERMS["alpha"] + TERMS["gamma"] / 2 + TERMS["beta"]
    lasting = TERMS["omega"] / (1 - persistence)
    variances = lasting + (TERMS["variance"] - lasting) * persistence ** np.arange(20)
    found = allocate(model, measure="std", horizon=20, tolerance=0.002)
    assert_within_errors(found, [np.sqrt(variances.sum())])


@pytest.mark.slow
@pytest.mark.parametrize("bound", [None, 0.05])
def test_garch_paths_agree_with_a_plain_simulation(bound):
    rows = by_hand(5, 100_000, bound)
    keys = {"horizon": 5} | ({"compound": True, "max_return": bound} if bound else {})
    for asked in ({"measure": "es", "level": 0.975}, {"measure": "rvar", "level": [0.985, 0.995]}):
        expected = allocate(scenarios=rows, **asked)
        assert_agree(allocate(GARCH, HELD, **asked, **keys), expected)
    found = allocate(GARCH, HELD, measure="var", level=0.99, **keys)
    assert_agree(
        found, allocate(GARCH, HELD, measure="var", level=0.99, method="mc", tolerance=0.01, **keys)
    )
    beyond = np.mean(rows.sum(axis=1) > found.total)
    assert abs(beyond - 0.01) < 4 * np.sqrt(0.01 / len(rows))
    assert any("cuts off" in text for text in found.warnings) == bool(bound)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["var", pytest.param("es", marks=pytest.mark.exhaustive)])
def test_errors_cover(measure):
    held, asked = Portfolio.of(GARCH, HELD), {"measure": measure, "level": 0.99, "horizon": 5}
    (truth,) = estimates_over_seeds(held, [10_000], draws=2_000_000, **asked)
    assert_cover(estimates_over_seeds(held, range(400), 20, draws=4096, **asked), truth.values)


@pytest.mark.slow
def test_a_fitted_model_keeps_its_dynamics_in_the_archive_and_in_json():
    tables = {
        "day": {"measure": "es", "level": 0.99},
        "week": {"measure": "es", "level": 0.99, "horizon": 5},
    }
    job = {"data": {"prices": synthetic_prices(3)}, "fit": {"volatility": "gjr"}}
    result = run(job | {"allocate": tables}, out="run.zarr")
    assert 1.5 < result["week"].total / result["day"].total < 3.5
    assert load("run.zarr").to_dict() == result.to_dict()
    again = run(fit(job).to_dict() | {"allocate": tables})
    assert (again["week"].total, again["week"].warnings) == (result["week"].total, ())


def test_a_certain_loss_adds_up_or_compounds():
    model = Model(
        {"cash": Constant(-0.01), "A": Normal(0, 0.01), "B": Normal(0, 0.01)}, ClaytonCopula(1)
    )
    asked = {"horizon": 3, "tolerance": 0.05}
    assert allocate(model, **asked).contribution[0] == pytest.approx(-0.03)
    found = allocate(model, compound=True, max_return=0.5, **asked)
    assert (found.method, found.contribution[0]) == ("mc", pytest.approx(1 - 1.01**3))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        *(
            ({"method": name}, f"'{name}' does not apply.*joint density.*'line' or 'mc'")
            for name in ("mh", "hmc", "gibbs", "smc", "exact", "importance")
        ),
        ({"compound": True}, "go together.*ES infinite"),
        (FUND | {"method": "chebyshev"}, "'chebyshev' does not apply.*Use 'mc'"),
        (FUND | {"loss": {"family": "exponential"}}, "GARCH paths have no exponential moment"),
    ],
)
def test_what_paths_cannot_do_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        allocate(GARCH, horizon=10, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["line", "mc"])
@pytest.mark.parametrize(
    "asked",
    [
        {"event": [{"min": 0.25}]},
        {"event": [{"weights": {"B": 1}, "max": -0.1}, {"weights": {"A": 1}, "min": -0.05}]},
        {"event": [{"asset": "A", "level": 0.95}], "statistic": {"measure": "es", "level": 0.8}},
    ],
)
def test_events_on_paths_agree_with_a_plain_simulation(asked, method):
    expected = allocate(scenarios=pd.DataFrame(by_hand(5, 100_000), columns=[*HELD]), **asked)
    found = allocate(GARCH, HELD, horizon=5, method=method, tolerance=0.02, **asked)
    assert_agree(found, expected)
    assert found.title.endswith("given the event over 5 periods")


def test_an_event_on_paths_counts_every_period_of_a_certain_or_bounded_loss():
    model = Model({"fee": Constant(1), "A": stats.uniform(), "B": stats.uniform()})
    found = allocate(model, horizon=4, event=[{"weights": {"A": 1, "fee": 1}, "min": 7}])
    # The sum of four uniforms has density (4 − x)³/6 beyond 3.
    assert_within_errors(found, [4, 3.2, 2])
    with pytest.raises(InputError, match="event is empty"):
        allocate(model, horizon=4, event=[{"weights": {"A": 1}, "min": 4.1}])


@pytest.mark.slow
def test_a_shortfall_on_normal_paths_is_that_of_their_sum():
    def model(periods):
        margins = {a: Normal(0, periods**0.5 * m.scale) for a, m in NORMAL.margins.items()}
        corr = linalg.block_diag(CORR, 1)
        return Model(margins | {"fee": Constant(0.01 * periods)}, GaussianCopula(corr))

    held = HELD | {"fee": 1}
    expected = allocate(model(4), held, **FUND)
    found = allocate(model(1), held, horizon=4, draws=100_000, **FUND)
    assert (expected.method, found.method) == ("fourier", "mc")
    assert_within_errors(found, expected.contribution)


@pytest.mark.slow
def test_a_shortfall_on_garch_paths_agrees_with_a_plain_simulation():
    keys = {"horizon": 5, "compound": True, "max_return": 0.1}
    expected = allocate(scenarios=by_hand(5, 100_000, 0.1), **FUND)
    assert_agree(allocate(GARCH, HELD, tolerance=0.02, **FUND, **keys), expected)
    heavy = Model({"A": StudentT(3.5, 0, 0.01), "B": Normal(0, 0.01)})
    assert "no variance" in " ".join(allocate(heavy, horizon=2, draws=5000, **FUND).warnings)


def historical(prices, model="static", **asked):
    table = {"measure": "es", "level": 0.975, "method": "fhs", "horizon": 5} | asked
    return {"data": {"prices": prices}, "fit": {"model": model}, "allocate": {"x": table}}


def test_historical_paths_follow_the_fitted_recursion():
    prices = synthetic_prices(3)
    found, table = run(historical(prices))["x"], fit(historical(prices)).to_frame()
    mu, omega, alpha, beta, today = (
        table[["mu", "omega", "alpha", "beta", "volatility"]].to_numpy().T
    )
    shocks = prices.pct_change().to_numpy()[1:] - mu
    variance, residuals = omega + (alpha + beta) * np.mean(shocks**2, axis=0), []
    for shock in shocks:
        residuals.append(shock / np.sqrt(variance))
        variance = omega + alpha * shock**2 + beta * variance
    rng, variance, losses = np.random.default_rng(0), today**2, 0
    for _ in range(5):
        shock = rng.choice(residuals, 400_000) * np.sqrt(variance)
        losses, variance = losses - mu - shock, omega + alpha * shock**2 + beta * variance
    expected = allocate(scenarios=losses * found.exposure, measure="es", level=0.975)
    # On one history, only the paths' own noise lies between the two.
    noise = expected.se * np.sqrt(1 + 400_000 / found.draws)
    assert (np.abs(found.contribution - expected.contribution) < 4 * noise).all()
    assert (found.se > 2 * noise).all()


@pytest.mark.slow
@pytest.mark.parametrize("measure", [pytest.param("var", marks=pytest.mark.exhaustive), "es"])
def test_the_error_of_historical_paths_is_that_between_histories(measure):
    rng, question = (
        np.random.default_rng(0),
        Question(RiskMeasure(measure, (0.95,)), horizon=Horizon(4)),
    )
    estimates = []
    for seed in range(200):
        paths = HistoricalPaths(NORMAL.sample(500, rng), NORMAL, question.horizon, seed, 20_000)
        blocks = partial(paths.blocks, [Linear(asset, asset, 1.0) for asset in "ABC"])
        estimates.append(answer_over(question, blocks, 500, [seed]).estimate)
    day = allocate(NORMAL, measure=measure, level=0.95)
    assert_cover(estimates, 2 * day.contribution)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["static", "dynamic"])
def test_historical_paths_are_near_the_models_and_serve_every_workflow(model):
    job = historical(synthetic_prices(3), model)
    job["allocate"]["fitted"] = job["allocate"]["x"] | {"method": "auto", "tolerance": 0.02}
    result = run(job, out="run.zarr")
    assert_agree(result["x"], result["fitted"])
    assert load("run.zarr").to_dict() == result.to_dict() == run(job, out="run.zarr").to_dict()
    held = dict(zip(result["x"].assets, 1.1 * result["x"].exposure, strict=True))
    change = whatif("run.zarr", held)["x"].difference
    assert change.total == pytest.approx(result["x"].total / 10)
    assert change.total_se == pytest.approx(result["x"].total_se / 10, rel=1e-3)
    report("run.zarr", "report.html")
    assert "historical paths" in Path("report.html").read_text(encoding="utf-8")
    assert "x cannot be explained" in " ".join(explain("run.zarr", "run.zarr").warnings)


def test_a_simulated_level_warns_of_a_tolerance_that_it_cannot_keep():
    asked = {"event": [{"asset": "A", "level": 0.9}], "horizon": 2, "draws": 2000}
    for tolerance, warned in ((0.001, True), (0.05, False)):
        found = allocate(NORMAL, HELD, tolerance=tolerance, **asked)
        assert any("give `min`" in text for text in found.warnings) == warned


def test_historical_paths_keep_enough_of_the_tail_for_every_weighting(monkeypatch):
    rows = Model({"A": StudentT(4), "B": StudentT(4)}).sample(300, 0)
    question = Question(RiskMeasure("es", (0.999,)), horizon=Horizon(2))
    paths = HistoricalPaths(rows, NORMAL.select("AB"), question.horizon, 0, 50_000)
    blocks = partial(paths.blocks, [Linear(asset, asset, 1.0) for asset in "AB"])
    error = partial(answer_over, question, blocks, len(rows), [0])
    screened = error().estimate.total_error
    monkeypatch.setattr(over_paths, "_DEPTH", 100)
    assert screened == pytest.approx(error().estimate.total_error, rel=1e-3)


@pytest.mark.slow
def test_the_command_says_that_historical_paths_come_from_few_rows():
    prices = synthetic_prices(3)
    prices.to_csv("prices.csv")
    printed = riskalloc("allocate", "prices.csv", "--method", "fhs", "--horizon", "5").stdout
    assert f"paths from {len(prices) - 1:,} rows" in printed
    assert "worst single days" in printed
