import numpy as np
import pytest
from support import (
    assert_agree,
    assert_cover,
    assert_within_errors,
    estimates_over_seeds,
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
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import allocate, fit, load, run

CORR = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
HELD = {"A": 1, "B": 2, "C": -0.7}
NORMAL = Model({name: Normal(0, 0.01 * k) for k, name in enumerate("ABC", 1)}, GaussianCopula(CORR))
TERMS = {"variance": 4e-4, "omega": 1e-5, "alpha": 0.05, "beta": 0.8, "gamma": 0.15}
GARCH = Model(
    {"A": StudentT(5, -0.001, 0.02 * 0.6**0.5), "B": SkewT(6, 1.1, 0, 0.016), "C": Normal(0, 0.02)},
    TCopula(CORR, 6),
    dict.fromkeys("ABC", TERMS),
)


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
        ({"event": [{"weights": {"A": 1}, "min": 0}]}, "'horizon' is for the measures"),
    ],
)
def test_what_paths_cannot_do_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        allocate(GARCH, horizon=10, **keys)
